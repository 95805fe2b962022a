"""Solve, audit the error and bisect, until the tolerance is met."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ocp.errors import ConvergenceError
from ocp.solvers.arrays import Array
from ocp.solvers.collocation.action import Action
from ocp.solvers.collocation.audit import Survey, audit
from ocp.solvers.collocation.core import Attempt, Plan, multiplier_error, solve
from ocp.solvers.collocation.curve import Curve, from_curve
from ocp.solvers.collocation.mesh import Mesh
from ocp.solvers.collocation.newton import Outcome, iterate
from ocp.solvers.collocation.problem import Problem
from ocp.solvers.collocation.remedies import LOWER, UPPER, expand_on, mended

_PLAN = Plan(LOWER, UPPER, passes=(600, 600))
_MAX_ROUNDS = 120
_LAST_STEP = 1e-9  # the step after one of this size is at rounding level
_SINGULAR_SHIFT = 1e-8
_ONE = np.ones(1, dtype=bool)

_DEGENERATE = (
    "the second variation is singular, so the problem has no solution or no unique one "
    "(a resonance, or free ends with nothing in L to set the level of κ)"
)
_AT_THE_LIMIT = (
    "rounding leaves a multiplier undetermined: a constraint asks for the extreme value of its "
    "integral, or nearly, as a taut chain does; move the value away from that limit, or raise tol"
)


class DegenerateError(ConvergenceError):
    """The Hessian of the action is singular."""


class UnresolvedError(ConvergenceError):
    """Newton converges, but no mesh within the limits meets the tolerance."""


@dataclass
class Effort:
    """What the caller allows, and the Newton steps spent so far."""

    tol: float
    max_elements: int
    iterations: int = 0


class Extremal(NamedTuple):
    curve: Curve
    lower: Curve
    survey: Survey
    cost: float
    error: float
    sense: float
    negatives: int


def newton(
    problem: Problem,
    start: Curve,
    passes: int,
    descend: bool,
    sense: float,
    shift: float = 0.0,
    last_step: float = _LAST_STEP,
) -> Outcome:
    """Take a few steps on the mesh of `start`, at its degree."""
    scheme = LOWER if start.degree == LOWER.degree else UPPER
    action = Action(problem, start.mesh, scheme, sense)
    return iterate(action, start, _ONE, passes, last_step, descend, shift)


def refine(
    problem: Problem, start: Curve, effort: Effort, descend: bool, sense: float | None = None
) -> Extremal:
    """Return the extremal that Newton reaches from an admissible start."""
    sense, first = sense or Survey(problem, start).sense, start.of_degree(LOWER.degree)
    last_steps = (
        0.03 * min(effort.tol, 1e-8) ** 0.5,
        np.clip(effort.tol, _LAST_STEP / 10, _LAST_STEP),
    )
    for _ in range(_MAX_ROUNDS):
        found = solve(problem, first, _PLAN, effort.tol, last_steps, _ONE, descend, sense)
        effort.iterations += int(found.iterations[0])
        if not found.upper.converged:
            raise _diverged(problem, first, sense, effort.tol)
        curve, negatives = found.upper.curve, int(found.upper.negatives[0])
        survey = Survey(problem, curve)
        error, by_element = audit(survey, found, effort.tol)
        if error <= effort.tol:
            if not survey.is_convex and _is_degenerate(problem, curve, sense):
                raise DegenerateError(_DEGENERATE)
            if (error := max(error, _rounding_error(problem, found, sense))) > effort.tol:
                raise DegenerateError(_AT_THE_LIMIT)
            cost = float(found.parts[0].sum())
            return Extremal(curve, found.lower, survey, cost, error, sense, negatives)
        mesh = _finer(curve.mesh, by_element, effort)
        if mesh.size == curve.mesh.size:
            break
        signs = [np.sign(barrier[0, 0]) for barrier, _ in survey.local.barriers]
        first = mended(problem, from_curve(problem, mesh, LOWER, curve), signs)
        descend = negatives == 0
    raise _unresolved(problem, curve.mesh, error, by_element, effort)


def _is_degenerate(problem: Problem, curve: Curve, sense: float) -> bool:
    """Whether the Hessian has an eigenvalue so near zero that a slight shift flips it."""
    shifts = -_SINGULAR_SHIFT, _SINGULAR_SHIFT
    below, above = (newton(problem, curve, 1, False, sense, shift).negatives for shift in shifts)
    return bool(below != above)


def _diverged(problem: Problem, start: Curve, sense: float, tol: float) -> ConvergenceError:
    if _is_degenerate(problem, start, sense):
        return DegenerateError(_DEGENERATE)
    action = Action(problem, start.mesh, LOWER)
    local = expand_on(action, start._replace(multipliers=0 * start.multipliers))
    pairs = zip(start.multipliers, local.constraints, strict=True)
    terms = sum(abs(multiplier) * action.modulus(g[1]) for multiplier, g in pairs)
    # The multipliers may be so large that the constraints' rounding outweighs the cost.
    if np.finfo(float).eps * terms > tol * action.modulus(local.magnitude):
        return DegenerateError(_AT_THE_LIMIT)
    return ConvergenceError(
        "Newton's method found no extremal: there may be none for these parameters "
        "and ends, or it needs a guess that is closer"
    )


def _rounding_error(problem: Problem, found: Attempt, sense: float) -> float:
    """Return how far the multipliers move when a target does so by its rounding."""
    worst, curve = 0.0, found.upper.curve
    for nudge in np.diag(2 * np.finfo(float).eps * found.upper.miss_scales[:, 0]):
        moved = problem.numbers._replace(targets=problem.targets + nudge[:, None])
        nudged = newton(Problem(problem.form, moved), curve, 4, False, sense)
        if not nudged.converged:
            return np.inf
        shifts = nudged.curve.multipliers - curve.multipliers
        worst = max(worst, float(multiplier_error(shifts, found.upper)[0]))
    return worst


def _finer(mesh: Mesh, errors: Array, effort: Effort) -> Mesh:
    # Errors far below the worst are often its echo, and go when it does.
    threshold = min(max(effort.tol / 4, errors.max() / 1000), errors.max() / 4)
    marked = errors >= threshold
    marked[np.argsort(-errors)[effort.max_elements - mesh.size :]] = False
    return mesh.bisected(marked)


def _unresolved(
    problem: Problem, mesh: Mesh, error: float, by_element: Array, effort: Effort
) -> UnresolvedError:
    where = problem.s_at(mesh, *mesh.points(0.5))[np.argmax(by_element), 0]
    remedy = "raise max_elements or tol" if mesh.size >= effort.max_elements else "raise tol"
    return UnresolvedError(
        f"the error estimate is still {error:.1e} on {mesh.size} elements, above "
        f"tol = {effort.tol:g}, and is worst near s = {where:.6g}; {remedy}, "
        "unless the solution jumps or the cost is infinite there"
    )
