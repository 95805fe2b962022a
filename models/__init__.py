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
    from ocp.models.sweep_result import Sweep
    from ocp.models.sweeps import sweep

__all__ = [
    "Bead",
    "Comparison",
    "CostSolution",
    "Ensemble",
    "HarmonicTrap",
    "Sweep",
    "breathing_trap",
    "compare",
    "heat_engine",
    "moving_trap",
    "simulate",
    "sweep",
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
        "sweep_result": ("Sweep",),
        "sweeps": ("sweep",),
        "harmonic": ("HarmonicTrap",),
    },
)
