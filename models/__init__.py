"""Physics: the harmonic trap and its protocols."""

from typing import TYPE_CHECKING

from ocp.lazy import lazy_exports

if TYPE_CHECKING:
    from ocp.models.comparison import Comparison, compare
    from ocp.models.harmonic import HarmonicTrap

__all__ = ["Comparison", "HarmonicTrap", "compare"]

__getattr__, __dir__ = lazy_exports(
    __name__, {"Comparison": "comparison", "compare": "comparison", "HarmonicTrap": "harmonic"}
)
