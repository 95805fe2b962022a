"""From a user's own κ(t), as a function, an expression or samples, to a curve."""

from collections.abc import Callable
from typing import Any

import numpy as np
import sympy as sp

from ocp.curve import MOST_PIECES, Array, Curve
from ocp.errors import InputError
from ocp.expressions import as_expression
from ocp.units import STIFFNESS, TIME, Dimension, magnitude_in

_FIRST_PIECES = 128
_MOST_SAMPLES = MOST_PIECES * 4 // 5


def curve_from(kappa: Any, duration: float | None, breaks: Any, scale: float) -> Curve:
    """Return κ(t) from 0 to the duration. Errors far below the stiffness `scale` do not matter."""
    if isinstance(kappa, tuple | list) and len(kappa) == 2:
        return _from_samples(kappa[0], kappa[1], duration)
    if isinstance(kappa, sp.Expr):
        kappa = _from_expression(kappa)
    if not callable(kappa):
        raise InputError(
            "kappa must be a function of time, a sympy expression or a pair (times, values), "
            f"not {type(kappa).__name__}"
        )
    if duration is None:
        raise InputError("give the duration over which κ(t) runs")
    inner = _numbers(breaks, TIME, "the breaks")
    if np.any((inner < 0) | (inner > duration)):
        raise InputError(f"the breaks must lie between 0 and the duration, {duration:g}")
    edges = np.union1d(np.linspace(0, duration, _FIRST_PIECES + 1), inner)
    return Curve.fit(lambda times: _values(kappa, times), edges, tol=1e-12, floor=scale)


def _from_samples(times: Any, values: Any, duration: float | None) -> Curve:
    times, values = _numbers(times, TIME, "the times"), _numbers(values, STIFFNESS, "κ(t)")
    if times.ndim != 1 or times.shape != values.shape or not 2 <= times.size <= _MOST_SAMPLES:
        raise InputError(
            f"the times and the values must be two lists of one length, from 2 to "
            f"{_MOST_SAMPLES:,}, not of shapes {times.shape} and {values.shape}"
        )
    if times[0] != 0:
        raise InputError(f"the samples must start at t = 0, not {times[0]:g}")
    if duration is not None and not np.isclose(duration, times[-1], rtol=1e-9, atol=0):
        raise InputError(f"the samples end at {times[-1]:g}, not at the duration {duration:g}")
    return Curve.through(times, values)


def _from_expression(expr: sp.Expr) -> Callable[..., Any]:
    symbols = sorted(as_expression(expr, "κ(t)").free_symbols, key=str)
    if len(symbols) > 1:
        raise InputError(
            f"κ(t) may hold one symbol, the time, but holds {', '.join(map(str, symbols))}; "
            "substitute values for the others"
        )
    function: Callable[..., Any] = sp.lambdify(symbols or [sp.Dummy()], expr, ["scipy", "numpy"])
    return function


def _values(kappa: Callable[..., Any], times: Array) -> Array:
    with np.errstate(all="ignore"):
        try:
            values = kappa(times)
        except (TypeError, ValueError):
            values = None
        # A function written for one time fails on many, or gives one value for them all.
        if values is None or np.shape(values) != times.shape:
            values = [magnitude_in(kappa(time), STIFFNESS, "κ(t)") for time in times.tolist()]
    numbers = _numbers(values, STIFFNESS, "κ(t)")
    if numbers.shape != times.shape:
        raise InputError("κ(t) must return one number for each time")
    return numbers


def _numbers(values: Any, dimension: Dimension, what: str) -> Array:
    numbers = np.asarray(magnitude_in(values, dimension, what))
    if numbers.dtype.kind not in "fiu" or not np.isfinite(numbers).all():
        raise InputError(f"{what} must be real and finite everywhere")
    return numbers.astype(float)
