"""JAX numerics that know no physics: collocation and direct optimisation."""

from typing import TYPE_CHECKING

from ocp.lazy import lazy_exports

if TYPE_CHECKING:
    from ocp.solvers.collocation import CollocationSolution, collocate
    from ocp.solvers.direct import DirectSolution, optimize
    from ocp.solvers.status import Status

__all__ = ["CollocationSolution", "DirectSolution", "Status", "collocate", "optimize"]

__getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "collocation": ("CollocationSolution", "collocate"),
        "status": ("Status",),
        "direct": ("DirectSolution", "optimize"),
    },
)
