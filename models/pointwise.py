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

# A scan in steps of about 1% finds the wells. The lowest few are searched, and a root ends it.
_SPEEDS = np.geomspace(1e-10, 1e10, 4001)
_WELLS, _ZOOMS, _BISECTIONS, _ROWS = 4, 24, 44, 128
_SHARES = np.linspace(0, 1, 9)


class NoMinimumError(InfeasibleError):
    """The cost has no minimum, by this route or by any other."""


def best_path(
    cost: Cost, values: tuple[float, ...], s_f: float, limits: tuple[float, float]
) -> Path:
    """Minimise the cost per |ds| at each s, within the limits on κ."""
    rate, gradient = numeric(cost)

    def per_distance(variances: Array, speeds: Array) -> Array:
        costs = rate(variances, speeds, *values) / speeds
        return np.where(np.isnan(costs), np.inf, costs)

    def best_speed(variances: Array) -> Array:
        top = top_speed(variances, limits, cost.compression)
        found = _lowest(per_distance, variances, top)
        least = per_distance(variances, found)
        ceiling = least + 1e-13 * (np.abs(least) + 1 / variances)
        # Values place a smooth minimum only to half the digits; the derivative gives the rest.
        low, high = found * (1 - 1e-3), np.minimum(found * (1 + 1e-3), top)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            # The derivative cannot see a step, so a value that is clearly worse overrules it.
            worse = per_distance(variances, middle) > ceiling
            falling = np.where(worse, middle < found, gradient(variances, middle, *values) < 0)
            low, high = np.where(falling, middle, low), np.where(falling, high, middle)
        return np.where(per_distance(variances, low) <= ceiling, low, high)

    def in_parts(variances: Array) -> Array:
        with np.errstate(all="ignore"):
            parts = np.array_split(variances, -(-len(variances) // _ROWS))
            return np.concatenate([best_speed(part) for part in parts])

    return Path(in_parts, s_f, tol=1e-11)


def _lowest(cost: Callable[[Array, Array], Array], variances: Array, top: Array) -> Array:
    """By values alone, so that a minimum at a step or a kink of the cost is found too."""
    speeds = np.minimum(_SPEEDS, top[:, None])
    costs = cost(variances[:, None], speeds)
    if not (costs < np.inf).any(axis=1).all():
        raise InputError("the cost is not defined for some variance between s_i and s_f")
    around = np.pad(costs, ((0, 0), (1, 1)), constant_values=np.inf)
    wells = np.where((costs < around[:, :-2]) & (costs <= around[:, 2:]), costs, np.inf)
    chosen = np.argpartition(wells, _WELLS, axis=1)[:, :_WELLS]
    for _ in range(_ZOOMS):
        last = speeds.shape[-1] - 1
        grid = speeds if speeds.ndim == 3 else speeds[:, None]
        low, high = (
            np.take_along_axis(grid, np.clip(chosen + side, 0, last)[..., None], 2)
            for side in (-1, 1)
        )
        speeds = np.minimum(low + (high - low) * _SHARES, high)
        costs = cost(variances[:, None, None], speeds)
        chosen = costs.argmin(axis=2)
    rows = np.arange(len(variances))
    found = speeds.reshape(len(rows), -1)[rows, costs.reshape(len(rows), -1).argmin(axis=1)]
    _check_bounded(found)
    return np.asarray(found)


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
    if speeds.min() <= 10 * _SPEEDS[0]:
        raise NoMinimumError(
            "the cost has no minimum: it falls for ever as the protocol slows down; fix the "
            "duration, or give the duration more weight"
        )
    if speeds.max() >= _SPEEDS[-1] / 10:
        raise NoMinimumError(
            "the cost is unbounded, or has no minimum: it falls for ever as the protocol speeds "
            "up; give the work a positive weight, or limit the stiffness"
        )
