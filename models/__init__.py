"""Physics: the harmonic trap and its protocols, and stochastic simulation."""

from typing import TYPE_CHECKING

from ocp.lazy import lazy_exports

if TYPE_CHECKING:
    from ocp.models.bead import Bead
    from ocp.models.comparison import Comparison, compare
    from ocp.models.ensemble import Ensemble, simulate
    from ocp.models.harmonic import HarmonicTrap

__all__ = ["Bead", "Comparison", "Ensemble", "HarmonicTrap", "compare", "simulate"]

__getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "bead": ("Bead",),
        "comparison": ("Comparison", "compare"),
        "ensemble": ("Ensemble", "simulate"),
        "harmonic": ("HarmonicTrap",),
    },
)
