"""The errors and the warning that the project raises."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

_collectors: ContextVar[tuple[list[str], ...]] = ContextVar("collectors", default=())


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
    for collected in _collectors.get():
        collected.append(message)
    warnings.warn(message, OcpWarning, stacklevel=level)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Yield a list of the warnings issued inside the block, for a result to carry with it."""
    collected: list[str] = []
    token = _collectors.set((*_collectors.get(), collected))
    try:
        yield collected
    finally:
        _collectors.reset(token)


@contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Yield a list that alone gets the warnings, for a result that may yet be dropped."""
    held: list[str] = []
    token = _collectors.set((held,))
    try:
        with quietly():
            yield held
    finally:
        _collectors.reset(token)


def quietly() -> AbstractContextManager[object]:
    """Silence the warnings about an intermediate result that the user never sees."""
    return warnings.catch_warnings(action="ignore", category=OcpWarning)
