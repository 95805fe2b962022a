"""The one solve: Newton at a low degree, then at a higher one, which measures the error."""

from typing import NamedTuple

import numpy as np

from ocp.solvers.arrays import Array, fold, numbers
from ocp.solvers.collocation.action import LEAST_SHARE, Action
from ocp.solvers.collocation.curve import Curve, at_an_end
from ocp.solvers.collocation.newton import Outcome, iterate
from ocp.solvers.collocation.problem import Problem
from ocp.solvers.collocation.shapes import Scheme
from ocp.solvers.status import Status

_ROUNDING = 4e-15
_FLOOR = 1e-14
_SLOPE_ROUNDING = 1e-12
_AT_AN_END = 10  # a layer too thin for the end element gains little from two more degrees


class Plan(NamedTuple):
    """The two schemes, and the most passes of Newton's method in each."""

    lower: Scheme
    upper: Scheme
    passes: tuple[int, int]


class Attempt(NamedTuple):
    """What one mesh gives. Where `status` is NOT_CONVERGED, the rest means nothing."""

    status: Array
    lower: Curve
    upper: Outcome
    iterations: Array
    parts: Array  # (integral, element): the cost, then the integrand's extras
    scales: Array  # (integral,): what each one's error counts against
    floor: Array  # the part of the cost's scale that is owed to rounding
    errors: Array  # (element,): relative, in the worst of the integrals
    error: Array


def solve(
    problem: Problem,
    start: Curve,
    plan: Plan,
    tol: Array,
    last_steps: tuple[Array, Array],
    is_wanted: Array,
    descend: bool = True,
    sense: float = 1.0,
) -> Attempt:
    """Solve on the mesh of `start`. Each stage ends on a step that is below its `last_steps`."""
    xp, mesh = problem.xp, start.mesh
    coarse, fine = (Action(problem, mesh, scheme, sense) for scheme in plan[:2])
    lower = iterate(coarse, start, is_wanted, plan.passes[0], last_steps[0], descend)
    raised = lower.curve.of_degree(plan.upper.degree)
    upper = iterate(fine, raised, lower.converged, plan.passes[1], last_steps[1], descend)

    before, after = (integrals(*pair) for pair in ((coarse, lower.curve), (fine, upper.curve)))
    parts, moduli, magnitudes = after
    # An integral that cancels to nothing is known only to the rounding of its parts, and on a
    # level curve κ′² is nothing but the square of a rounding error.
    floors = (_FLOOR * magnitudes + _SLOPE_ROUNDING**2 * upper.roughness) / tol
    scales = moduli + floors
    # Element by element, so that errors of opposite sign cannot hide each other.
    caution = np.where(at_an_end(mesh.size), _AT_AN_END, 1.0)
    errors = ratio((parts - before[0]) * caution, scales[:, None])
    error = (fold("add", errors, 1) + ratio(_ROUNDING * magnitudes, scales)).max(axis=0)
    if len(problem.targets):
        shifts = upper.curve.multipliers - lower.curve.multipliers
        error = xp.maximum(error, multiplier_error(shifts, upper))
    status = xp.where(error <= tol, int(Status.OK), int(Status.INACCURATE))
    status = xp.where(upper.negatives > 0, int(Status.NO_MINIMUM), status)
    status = xp.where(upper.converged, status, int(Status.NOT_CONVERGED))
    estimate = sense * parts, scales, floors[0], errors.max(axis=0), error
    return Attempt(status, lower.curve, upper, lower.iterations + upper.iterations, *estimate)


def integrals(action: Action, curve: Curve) -> tuple[Array, Array, Array]:
    """Return the cost and the extras on each element, then their moduli and their magnitudes."""
    fields, formula = action.fields(curve.coefficients), action.problem.integrand.integrals
    results = action.evaluate(formula, fields, numbers(curve.multipliers))
    each = [
        (
            fold("add", (action.weights * value)[:, None], 0, 1),
            action.modulus(value),
            action.modulus(size),
        )
        for value, size in results
    ]
    parts, moduli, magnitudes = map(action.xp.asarray, zip(*each, strict=True))
    return parts, moduli, magnitudes


def multiplier_error(shifts: Array, at: Outcome) -> Array:
    """A multiplier may be zero, so its term counts against all of L, which may be zero too."""
    return ratio(shifts * at.miss_scales, at.magnitude + LEAST_SHARE * at.roughness).max(axis=0)


def ratio(error: Array, scale: Array) -> Array:
    """Return |error|/scale, with 0/0 as 0 and anything not finite as infinite."""
    share = abs(error) / (scale + 1e-300)
    return share.__array_namespace__().where(share < np.inf, share, np.inf)
