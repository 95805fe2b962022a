"""A cost solved through its Euler–Lagrange equation, with the multiplier that meets a target."""

import math
from collections.abc import Callable, Mapping
from functools import cache
from typing import NamedTuple

import numpy as np
import sympy as sp

from ocp.curve import Curve
from ocp.errors import ConvergenceError, InfeasibleError, InputError, quietly
from ocp.lagrangian import Kind
from ocp.models import harmonic_theory as theory
from ocp.models import terms
from ocp.models.cost import Cost
from ocp.models.pointwise import best_path, numeric
from ocp.models.reduced import Reduced, Target

multiplier = sp.Dummy("multiplier", real=True)
_MOST_STEPS = 14


class Extremal(NamedTuple):
    """A minimum of one cost. κ(t) is built only when it is asked for."""

    cost: float
    duration: float
    excess_work: float
    curve: Callable[[], Curve]


def extremal(trap: Reduced, cost: Cost, values: Mapping[sp.Symbol, float]) -> Extremal:
    """By a pointwise root if the cost holds no derivative of κ, and by collocation if it does."""
    lagrangian, s_f = cost.lagrangian(), 1 / trap.ratio
    if not lagrangian.expr.has(terms.slope):
        numbers = tuple(values[symbol] for symbol in cost.parameters)
        path = best_path(cost, numbers, s_f, trap.limits.inside)
        total = path.total(lambda s, speed: numeric(cost)[0](s, speed, *numbers))
        return Extremal(total, path.duration, path.excess_work, path.curve)
    if lagrangian.kind is not Kind.SECOND_ORDER:
        raise InputError(
            "the cost is linear in the rate of change of κ, so a jump has a price that the "
            "Euler–Lagrange equation does not see; square that term, or write it with terms.heat"
        )
    from ocp.solvers import collocate

    params = {symbol: values[symbol] for symbol in lagrangian.parameters}
    with quietly():
        found = collocate(lagrangian, (1.0, s_f), (1.0, trap.ratio), params)
    duration = float(found.integral(theory.TIME_DENSITY))
    if not found.is_minimum or duration <= 0:
        reason = found.reason or "time runs backwards on it"
        raise ConvergenceError(f"the extremal of this cost is no protocol of least cost: {reason}")

    def curve() -> Curve:
        breaks, kappa_of_t = found.against(theory.TIME_DENSITY)
        return Curve.fit(kappa_of_t, breaks, tol=1e-12)

    return Extremal(found.cost, duration, float(found.integral(theory.EXCESS_DENSITY)), curve)


def meeting(
    trap: Reduced, cost: Cost, values: Mapping[sp.Symbol, float], target: Target
) -> tuple[Extremal, float]:
    """The minimum at a fixed duration or work, and the weight added to that term to reach it."""
    from scipy.optimize import brentq

    term = terms.duration if target.name == "duration" else terms.work
    own = float(cost.constant_weight(term).subs(values))
    weighted = cost.plus(term, multiplier - cost.constant_weight(term))
    floor = _least_weight(trap, weighted, values) if target.name == "duration" else 0.0

    @cache
    def solve(x: float) -> Extremal:
        return extremal(trap, weighted, {**values, multiplier: floor + math.exp(x)})

    def miss(x: float) -> float:
        """Falls as the weight rises."""
        return math.log(getattr(solve(x), target.name) / target.value)

    # The weight that the plain optimum would need is a fair start.
    start = math.log(abs(1 - trap.ratio**-0.5) / target.value) * 2
    start += math.log(abs(float(cost.constant_weight(terms.work).subs(values))) or 1) * (
        term is terms.duration
    )
    # Nearer to the floor than this, rounding decides the speed.
    least = math.log(2e-4 * abs(floor)) if floor else -math.inf
    end = max(start, least)
    step = math.copysign(1.5, miss(end))
    for _ in range(_MOST_STEPS):
        start, end = end, max(end + step, least)
        if miss(end) * step <= 0:
            x = brentq(miss, *sorted((start, end)), xtol=1e-12)
            break
    else:
        raise InfeasibleError(_out_of_reach(trap, target, getattr(solve(end), target.name)))
    if abs(miss(x)) > 1e-7:
        raise ConvergenceError(
            f"no multiplier meets {trap.show(target)}: the optimum jumps over it, as it can when "
            "the cost is not convex; use the direct route"
        )
    weight = floor + math.exp(x)
    fixed = target.value + (trap.free_energy if term is terms.work else 0)
    return solve(x)._replace(cost=solve(x).cost - (weight - own) * fixed), weight - own


def _least_weight(trap: Reduced, cost: Cost, values: Mapping[sp.Symbol, float]) -> float:
    """Below this weight on time, resting in some equilibrium would pay for ever."""
    still, kept = {terms.slope: 0, terms.kappa_dot: 0}, (terms.duration, terms.dose)
    weights = tuple((term, weight.xreplace(still)) for term, weight in cost.weights if term in kept)
    resting = Cost(weights, cost.compression)
    numbers = [{**values, multiplier: 0.0}[symbol] for symbol in resting.parameters]
    variances = np.geomspace(1, 1 / trap.ratio, 2001)
    return -float(np.min(numeric(resting)[0](variances, 0 * variances, *numbers)))


def _out_of_reach(trap: Reduced, target: Target, reached: float) -> str:
    nearest = trap.show(Target(target.name, reached))
    if target.name == "duration" and reached < target.value:
        return (
            f"beyond {nearest} this cost's optimum nearly stops, and then would rest, which this "
            f"route cannot follow; for {trap.show(target)}, use the direct route"
        )
    return f"no optimum of this cost reaches {trap.show(target)}; the nearest has {nearest}"
