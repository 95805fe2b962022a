"""JAX numerics that know no physics: collocation, direct optimisation, and batches of either."""

from typing import TYPE_CHECKING

from ocp.lazy import lazy_exports

if TYPE_CHECKING:
    from ocp.solvers.batch import map_batch
    from ocp.solvers.collocation import (
        CollocationSolution,
        TracedCollocation,
        collocate,
        collocate_traced,
    )
    from ocp.solvers.direct import DirectSolution, TracedDirect, optimize, optimize_traced
    from ocp.solvers.status import Status

__all__ = [
    "CollocationSolution",
    "DirectSolution",
    "Status",
    "TracedCollocation",
    "TracedDirect",
    "collocate",
    "collocate_traced",
    "map_batch",
    "optimize",
    "optimize_traced",
]

__getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "batch": ("map_batch",),
        "collocation": (
            "CollocationSolution",
            "TracedCollocation",
            "collocate",
            "collocate_traced",
        ),
        "direct": ("DirectSolution", "TracedDirect", "optimize", "optimize_traced"),
        "status": ("Status",),
    },
)
