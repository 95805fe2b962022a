"""The errors and the warning that the project raises."""

import inspect
import warnings
from contextlib import AbstractContextManager


class OcpError(Exception):
    """Base of every error of the project's own."""


class InputError(OcpError, ValueError):
    """An argument, an expression or a file is not usable as given."""


class InfeasibleError(InputError):
    """The request is well formed, but nothing can meet it."""


class ConvergenceError(OcpError, RuntimeError):
    """A solver did not reach the accuracy asked, so it has no result to give."""


class InstrumentError(OcpError, RuntimeError):
    """An instrument cannot be reached, or did not do what it was told."""


class OcpWarning(UserWarning):
    """The result stands, but needs the reader's attention."""


def warn(message: str) -> None:
    """Issue an `OcpWarning` that points at the user's line, however deep the call."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("ocp."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, OcpWarning, stacklevel=level)


def quietly() -> AbstractContextManager[object]:
    """Silence the warnings about an intermediate result that the user never sees."""
    return warnings.catch_warnings(action="ignore", category=OcpWarning)
