"""Design, run and verify optimal protocols on a trapped Brownian particle."""

from typing import TYPE_CHECKING

from ocp.errors import (
    ConvergenceError,
    InfeasibleError,
    InputError,
    InstrumentError,
    OcpError,
    OcpWarning,
)
from ocp.lazy import lazy_exports

if TYPE_CHECKING:
    from ocp.control import ControlProblem
    from ocp.estimate import Estimate
    from ocp.lagrangian import Lagrangian
    from ocp.protocol import Protocol

__all__ = [
    "ControlProblem",
    "ConvergenceError",
    "Estimate",
    "InfeasibleError",
    "InputError",
    "InstrumentError",
    "Lagrangian",
    "OcpError",
    "OcpWarning",
    "Protocol",
]

__getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "control": ("ControlProblem",),
        "errors": [name for name in __all__ if name.endswith(("Error", "Warning"))],
        "estimate": ("Estimate",),
        "lagrangian": ("Lagrangian",),
        "protocol": ("Protocol",),
        **{name: (name,) for name in ("hardware", "models", "plots", "solvers")},
    },
)
