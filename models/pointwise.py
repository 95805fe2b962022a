"""An algebraic Euler–Lagrange equation, solved at each s for the best speed |ds/dt|."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp

from ocp.curve import Array
from ocp.errors import InfeasibleError, InputError
from ocp.models.cost import Cost, speed
from ocp.models.paths import Path, top_speed
from ocp.models.terms import s

# The scan picks the lowest of several minima. Bisection then finds the root.
_SPEEDS = np.geomspace(1e-10, 1e10, 201)
_BISECTIONS = 52


class NoMinimumError(InfeasibleError):
    """The cost has no minimum, by this route or by any other."""


def best_path(
    cost: Cost, values: tuple[float, ...], s_f: float, limits: tuple[float, float]
) -> Path:
    """Minimise the cost per |ds| at each s, within the limits on κ."""
    rate, gradient = numeric(cost)

    def best_speed(variances: Array) -> Array:
        speeds = np.minimum(_SPEEDS, top_speed(variances, limits, cost.compression)[:, None])
        with np.errstate(all="ignore"):
            costs = rate(variances[:, None], speeds, *values) / speeds
        if np.isnan(costs).all(axis=1).any():
            raise InputError("the cost is not defined for some variance between s_i and s_f")
        best, rows = np.nanargmin(costs, axis=1), np.arange(len(speeds))
        _check_bounded(speeds[rows, best])
        low, high = (speeds[rows, np.clip(best + step, 0, len(_SPEEDS) - 1)] for step in (-1, 1))
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            falling = gradient(variances, middle, *values) < 0
            low, high = np.where(falling, middle, low), np.where(falling, high, middle)
        return np.asarray((low + high) / 2)

    return Path(best_speed, s_f, tol=1e-11)


@lru_cache(maxsize=64)
def numeric(cost: Cost) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """The cost's rate, and the derivative of rate/speed, as functions of (s, speed, *values)."""
    arguments = [s, speed, *cost.parameters]
    real = {symbol: sp.Dummy(real=True) for symbol in cost.parameters if not symbol.is_real}
    rate = cost.by_speed(cost.rate()).xreplace(real)
    # Expanded, so that the terms which cancel do so exactly.
    gradient = sp.expand_mul(sp.expand_mul(rate / speed).diff(speed))
    gradient = gradient.replace(sp.DiracDelta, lambda *_: sp.S.Zero)
    first, second = (
        sp.lambdify([real.get(a, a) for a in arguments], expr, ["scipy", "numpy"], dummify=True)
        for expr in (rate, gradient)
    )
    return first, second


def _check_bounded(speeds: Array) -> None:
    if speeds.min() <= _SPEEDS[10]:
        raise NoMinimumError(
            "the cost has no minimum: it falls for ever as the protocol slows down; fix the "
            "duration, or give the duration more weight"
        )
    if speeds.max() >= _SPEEDS[-11]:
        raise NoMinimumError(
            "the cost is unbounded, or has no minimum: it falls for ever as the protocol speeds "
            "up; give the work a positive weight, or limit the stiffness"
        )
