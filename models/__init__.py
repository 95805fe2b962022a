"""Physics: the harmonic trap and its protocols, and stochastic simulation."""

from typing import TYPE_CHECKING

from ocp.lazy import lazy_exports

if TYPE_CHECKING:
    from ocp.models import breathing_trap, heat_engine, moving_trap, terms
    from ocp.models.bead import Bead
    from ocp.models.comparison import Comparison, compare
    from ocp.models.ensemble import Ensemble, simulate
    from ocp.models.functional import CostSolution
    from ocp.models.harmonic import HarmonicTrap

__all__ = [
    "Bead",
    "Comparison",
    "CostSolution",
    "Ensemble",
    "HarmonicTrap",
    "breathing_trap",
    "compare",
    "heat_engine",
    "moving_trap",
    "simulate",
    "terms",
]

__getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "bead": ("Bead",),
        "comparison": ("Comparison", "compare"),
        "ensemble": ("Ensemble", "simulate"),
        "functional": ("CostSolution",),
        **{name: (name,) for name in ("breathing_trap", "heat_engine", "moving_trap", "terms")},
        "harmonic": ("HarmonicTrap",),
    },
)
