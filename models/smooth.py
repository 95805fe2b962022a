"""The smooth protocol: collocation at one λ, and the search for the λ that meets a target.

All in reduced units.
"""

from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING, NamedTuple

from ocp.curve import Curve
from ocp.errors import ConvergenceError, InfeasibleError
from ocp.models import harmonic_theory as theory
from ocp.models.reduced import Target

if TYPE_CHECKING:
    from ocp.solvers import CollocationSolution

_MOST_SOLVES = 100
_MET = 2e-12


class Found(NamedTuple):
    """The multiplier, J, and the solver's estimate of its relative error."""

    lam: float
    cost: float
    error_estimate: float


def design_smooth(
    ratio: float, eps: float, target: Target, optimal_lam: float, show: Callable[[Target], str]
) -> tuple[Curve, Found]:
    """Return κ(t). `optimal_lam` meets the target at ε = 0; `show` words a target for the user."""
    solve = _solver(ratio, eps)
    lam = target.value
    if target.name != "lam":

        @cache
        def slack(lam: float) -> float:
            return _slack(_measure(solve(lam), target.name), target)

        # At λ = 0 the work is free of charge: no smooth protocol is faster or costs more.
        if slack(0.0) >= 0:
            limit = Target(target.name, _measure(solve(0.0), target.name))
            raise InfeasibleError(_beyond(limit, target, eps, show))
        lam = _root(slack, optimal_lam)
    solution = solve(lam)
    if not solution.is_minimum:
        raise ConvergenceError(f"the smooth protocol found is no minimum: {solution.reason}")
    breaks, kappa_of_t = solution.against(theory.TIME_DENSITY)
    curve = Curve.fit(kappa_of_t, breaks, tol=1e-12)
    return curve, Found(lam, solution.cost, solution.error_estimate)


def _solver(ratio: float, eps: float) -> Callable[[float], "CollocationSolution"]:
    from ocp.solvers import collocate

    @cache
    def solve(lam: float) -> "CollocationSolution":
        return collocate(
            theory.lagrangian(ratio > 1, smooth=True),
            span=(1.0, 1 / ratio),
            boundary=(1.0, ratio),
            params={theory.lam: lam, theory.eps: eps},
        )

    return solve


def _measure(solution: "CollocationSolution", name: str) -> float:
    density = theory.TIME_DENSITY if name == "duration" else theory.EXCESS_DENSITY
    return float(solution.integral(density))


def _slack(value: float, target: Target) -> float:
    """Rises with λ, in a straight line if ε = 0, and is zero where the target is met."""
    ratio = value / target.value if target.name == "duration" else target.value / value
    return ratio * ratio - 1


def _root(slack: Callable[[float], float], start: float) -> float:
    """The secant method, kept in a bracket. To import scipy.optimize takes longer than it does."""
    low, high, before, lam = 0.0, float("inf"), 0.0, start
    for _ in range(_MOST_SOLVES):
        low, high = (lam, high) if slack(lam) < 0 else (low, lam)
        if abs(slack(lam)) <= _MET or high - low <= _MET * lam:
            return lam
        rate = (slack(lam) - slack(before)) / (lam - before)
        ahead = lam - slack(lam) / rate if rate > 0 else low
        before, lam = lam, ahead if low < ahead < high else min((low + high) / 2, 4 * lam)
    raise ConvergenceError("no λ was found that meets the target; give lam itself instead")


def _beyond(limit: Target, target: Target, eps: float, show: Callable[[Target], str]) -> str:
    if target.name == "duration":
        return (
            f"a duration of {show(target)} is below {show(limit)}, the shortest that a smooth "
            f"protocol allows at ε = {eps:g}; lower eps, or allow more time"
        )
    return (
        f"a work of {show(target)} is above {show(limit)}, the most that a smooth protocol "
        f"spends at ε = {eps:g}; lower eps, or ask for less work"
    )
