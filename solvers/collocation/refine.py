"""Solve, estimate the error and bisect, until the tolerance is met."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ocp.errors import ConvergenceError
from ocp.solvers.collocation.curve import GAUSS_POINTS, LOWER_DEGREE, Curve
from ocp.solvers.collocation.discrete import Discrete
from ocp.solvers.collocation.estimate import Estimate, estimate
from ocp.solvers.collocation.mesh import Mesh, gauss_rule
from ocp.solvers.collocation.problem import Problem
from ocp.solvers.collocation.start import barrier_signs, expand_on, mended, sense_of

_MAX_ROUNDS = 120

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
    cost: float
    error: float
    sense: float
    negatives: int


def refine(problem: Problem, start: Curve, effort: Effort, *, descend: bool) -> Extremal:
    """Return the extremal that Newton reaches from an admissible start."""
    sense, signs = sense_of(problem, start), barrier_signs(problem, start)
    curve = start
    for _ in range(_MAX_ROUNDS):
        discrete = Discrete(problem, curve.mesh, sense)
        first = mended(problem, curve.lowered(), signs)
        lower = discrete.solve(first.lowered(), descend=descend, degree=LOWER_DEGREE)
        upper = discrete.solve(lower.curve, descend=descend) if lower.converged else lower
        effort.iterations += lower.iterations + (upper.iterations if lower.converged else 0)
        if not upper.converged:
            if discrete.is_degenerate(first):
                raise DegenerateError(_DEGENERATE)
            if _drowns_the_cost(problem, first, effort.tol):
                raise DegenerateError(_AT_THE_LIMIT)
            raise ConvergenceError(
                "Newton's method found no extremal: there may be none for these parameters "
                "and ends, or it needs a guess that is closer"
            )
        found = estimate(problem, upper.curve, lower.curve, effort.tol)
        if found.error <= effort.tol:
            if discrete.is_degenerate(upper.curve):
                raise DegenerateError(_DEGENERATE)
            error = max(found.error, _rounding_error(discrete, upper.curve, found))
            if error > effort.tol:
                raise DegenerateError(_AT_THE_LIMIT)
            return Extremal(upper.curve, lower.curve, found.cost, error, sense, upper.negatives)
        mesh = _finer(curve.mesh, found, effort)
        if len(mesh) == len(curve.mesh):
            break
        curve, descend = upper.curve.on(mesh), upper.negatives == 0
    raise _unresolved(upper.curve.mesh, found, effort)


def _drowns_the_cost(problem: Problem, curve: Curve, tol: float) -> bool:
    """Whether the multipliers are so large that the constraints' rounding outweighs the cost."""
    if not curve.multipliers:
        return False
    local = expand_on(problem, curve.with_multipliers(()))
    ds = np.abs(curve.mesh.ds(*gauss_rule(GAUSS_POINTS)))
    terms = np.abs(curve.multipliers) @ np.sum(local.constraint_magnitudes * ds, axis=(1, 2))
    return bool(np.finfo(float).eps * terms > tol * np.sum(local.magnitude * ds))


def _rounding_error(discrete: Discrete, curve: Curve, found: Estimate) -> float:
    """Return how far the multipliers move when a target does so by its rounding."""
    worst = 0.0
    for nudge in np.diag(4 * np.finfo(float).eps * found.constraint_sizes):
        nudged = discrete.solve(curve, descend=False, max_iterations=3, nudge=nudge)
        shifts = np.subtract(nudged.curve.multipliers, curve.multipliers) * found.constraint_sizes
        if not nudged.converged:
            return np.inf
        worst = max(worst, float(np.abs(shifts).max()) / (found.magnitude or np.inf))
    return worst


def _finer(mesh: Mesh, found: Estimate, effort: Effort) -> Mesh:
    errors = found.by_element
    # Errors far below the worst are often its echo, and go when it does.
    threshold = min(max(effort.tol / 4, errors.max() / 1000), errors.max() / 4)
    marked = errors >= threshold
    marked[np.argsort(-errors)[effort.max_elements - len(mesh) :]] = False
    return mesh.bisected(marked)


def _unresolved(mesh: Mesh, found: Estimate, effort: Effort) -> UnresolvedError:
    where = mesh.s_at(*mesh.points(np.array([0.5])))[np.argmax(found.by_element), 0]
    remedy = "raise max_elements or tol" if len(mesh) >= effort.max_elements else "raise tol"
    return UnresolvedError(
        f"the error estimate is still {found.error:.1e} on {len(mesh)} elements, above "
        f"tol = {effort.tol:g}, and is worst near s = {where:.6g}; {remedy}, "
        "unless the solution jumps or the cost is infinite there"
    )
