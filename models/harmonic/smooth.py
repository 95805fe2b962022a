"""The smooth protocol: collocation at one λ, and the search for the λ that meets a target.

All in reduced units.
"""

from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ocp.curve import Array, Curve, nodes
from ocp.errors import ConvergenceError, InfeasibleError
from ocp.models.harmonic import theory
from ocp.models.harmonic.batches import Collocation
from ocp.models.harmonic.reduced import Target

if TYPE_CHECKING:
    from ocp.solvers import CollocationSolution

_MOST_SOLVES = 60
_MET = 1e-11
_SURVEYED = 1.6 ** nodes(13)
_NEXT_TO = 1 + 1e-5


class Found(NamedTuple):
    """The multiplier, J, and the solver's estimate of its relative error."""

    lam: float
    cost: float
    error_estimate: float


class Goal(NamedTuple):
    """Durations or excess works to meet, and what λ = 0 gives.

    At λ = 0 the work is free of charge, so no smooth protocol is faster or costs more. From there,
    √(Δt² − floor²) is close to proportional to √λ, and so is the like for 1/ΔW.
    """

    name: str
    values: Array
    floors: Array

    def rise(self, measured: Array, rows: Any = slice(None)) -> Array:
        """The function of a duration or a work that is close to proportional to √λ."""
        power = 2 if self.name == "duration" else -2
        return np.asarray(np.sqrt(np.maximum(measured**power - self.floors[rows] ** power, 0)))

    def first_guess(self, ratio: Any) -> Array:
        """√λ, as if ε were 0."""
        spread = np.abs(1 - ratio**-0.5)
        return np.asarray(
            self.rise(self.values) * (1 / spread if self.name == "duration" else spread)
        )

    def meet(
        self, measure: Callable[[Any, Array], Array], x: Array, before: tuple[Any, Any], tol: float
    ) -> Array:
        """Return the λ for each value, or NaN, by the secant method in x = √λ.

        `measure(rows, lam)` gives the durations or works of those rows. `before` is a first point
        (x, rise) of the secant.
        """
        wanted, lam = self.rise(self.values), np.full(len(x), np.nan)
        rows: Any = np.flatnonzero(wanted > 0)
        x, old_x, old_y = (np.broadcast_to(part, wanted.shape)[rows] for part in (x, *before))
        for _ in range(_MOST_SOLVES):
            if not rows.size:
                break
            measured = measure(rows, x**2)
            is_met, y = np.abs(measured / self.values[rows] - 1) <= tol, self.rise(measured, rows)
            lam[rows[is_met]] = x[is_met] ** 2
            with np.errstate(all="ignore"):
                ahead = x + (wanted[rows] - y) * (x - old_x) / (y - old_y)
            ahead = np.clip(np.nan_to_num(ahead, nan=np.inf), x / 4, 4 * x)
            goes_on = ~is_met & np.isfinite(measured)
            rows, x, old_x, old_y = (part[goes_on] for part in (rows, ahead, x, y))
        return lam


def design_smooth(
    ratio: float, eps: float, target: Target, show: Callable[[Target], str]
) -> tuple[Curve, Found]:
    """Return κ(t). `show` words a target for the user."""
    from ocp.solvers import collocate

    @cache
    def solve(lam: float) -> "CollocationSolution":
        lagrangian, params = theory.lagrangian(ratio > 1, True), {theory.lam: lam, theory.eps: eps}
        return collocate(lagrangian, (1.0, 1 / ratio), (1.0, ratio), params)

    def measure(_: Any, lam: Any) -> Array:
        density = theory.TIME_DENSITY if target.name == "duration" else theory.EXCESS_DENSITY
        return np.array([solve(float(lam[0])).integral(density)])

    lam = target.value
    if target.name != "lam":
        goal, x, before = _surveyed(ratio, eps, target)
        if not goal.rise(goal.values)[0] > 1e-3 * goal.values[0] ** (
            1 if target.name == "duration" else -1
        ):
            goal = goal._replace(floors=measure(None, [0.0]))
            x, before = goal.first_guess(ratio), (0.0, 0.0)
        if not goal.rise(goal.values)[0] > 0:
            raise InfeasibleError(_beyond(Target(target.name, goal.floors[0]), target, eps, show))
        if np.isnan(lam := float(goal.meet(measure, x, before, _MET)[0])):
            raise ConvergenceError("no λ was found that meets the target; give lam itself instead")
    solution = solve(lam)
    if not solution.is_minimum:
        raise ConvergenceError(f"the smooth protocol found is no minimum: {solution.reason}")
    return stiffness_in_time(solution), Found(lam, solution.cost, solution.error_estimate)


def stiffness_in_time(solution: "CollocationSolution") -> Curve:
    """From κ(s) to κ(t)."""
    breaks, kappa_of_t = solution.against(theory.TIME_DENSITY)
    return Curve.fit(kappa_of_t, breaks, tol=1e-12)


def _surveyed(ratio: float, eps: float, target: Target) -> tuple[Goal, Array, tuple[Any, Any]]:
    """Solve for many λ at once, which takes hardly longer than one, and interpolate between them.

    Returns the goal, a √λ that nearly meets it, and a point beside that for the secant.
    """
    goal = Goal(
        target.name,
        np.array([target.value]),
        np.array([0.0 if target.name == "duration" else np.inf]),
    )
    x = np.append(0.0, 0.75 * goal.first_guess(ratio) * _SURVEYED)
    values = {theory.lam: x**2, theory.eps: np.full(len(x), eps)}
    batch = Collocation(theory.lagrangian(ratio > 1, True), False, 16, 1e-8)
    found = batch.on_host(batch.inputs(np.full(len(x), ratio), values, None))
    measured = np.where(found["error_estimate"] < 1e-5, found[target.name], np.nan)
    goal = goal._replace(floors=measured[:1])
    x, y, wanted = x[1:], goal.rise(measured[1:]), goal.rise(goal.values)
    if not (y[0] <= wanted <= y[-1] and np.all(np.diff(y) > 0)):
        return goal, goal.first_guess(ratio), (0.0, 0.0)
    # Lagrange's polynomial through x/y, against the logarithm of y.
    logs, asked = np.log(y), wanted * np.array([1, _NEXT_TO])
    shares = (np.log(asked)[:, None, None] - logs) / (logs[:, None] - logs + np.eye(len(y)))
    near, beside = asked * (np.where(np.eye(len(y)), 1.0, shares).prod(axis=2) @ (x / y))
    return goal, np.array([near]), (beside, asked[1])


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
