"""The solve with no policy: one start, and a mesh of fixed size. Sweeps and traces run this."""

from typing import NamedTuple

import numpy as np

from ocp.formulas import Formula
from ocp.solvers.arrays import Array, choose, fold, namespace, numbers
from ocp.solvers.collocation.action import Action, all_points
from ocp.solvers.collocation.core import Plan, solve
from ocp.solvers.collocation.curve import Curve
from ocp.solvers.collocation.mesh import by_element
from ocp.solvers.collocation.problem import Form, Numbers, Problem
from ocp.solvers.collocation.shapes import Scheme, contract, gauss_table
from ocp.solvers.collocation.start import first_curve, is_admissible
from ocp.solvers.status import Status

DEFAULT_ELEMENTS = 16
PLAN = Plan(Scheme(6, 8), Scheme(8, 10), passes=(80, 12))  # a batch waits for its slowest problem


class Found(NamedTuple):
    """What is kept of an `Attempt`."""

    status: Array
    curve: Curve
    totals: Array  # (integral,)
    error: Array
    iterations: Array


def default_start(form: Form, elements: int, given: Numbers) -> Curve:
    return first_curve(Problem(form, given), elements, PLAN.lower)


def on_fixed_mesh(
    form: Form, elements: int, tol: float, given: Numbers, is_valid: Array, *starts: Curve
) -> Found:
    """`starts` may hold the default start, and a guess on its mesh to be taken if usable."""
    problem = Problem(form, given)
    xp, start = problem.xp, starts[0] if starts else first_curve(problem, elements, PLAN.lower)
    if starts:
        action, guess = Action(problem, start.mesh, PLAN.lower), starts[1]
        local = action.expansion(action.fields(guess.coefficients), numbers(guess.multipliers))
        start = choose(is_admissible(action, local), guess, start)
    # Newton squares its last step. The rest enters the estimate, so a finer mesh must leave less.
    last_step = (0.1 if elements <= DEFAULT_ELEMENTS else 0.01) * min(tol, 1e-8) ** 0.5
    is_valid = is_valid & ~problem.straddles_a_pole()
    found = solve(problem, start, PLAN, tol, (last_step, last_step), is_valid)
    status, curve, error = found.status, found.upper.curve, found.error
    if problem.integrand.switches is not None:
        # With no edge where a formula switches, no estimate holds.
        switches = _switches(problem, problem.integrand.switches, curve)
        status = xp.where(switches & (status == Status.OK), int(Status.INACCURATE), status)
        error = xp.where(switches, np.inf, error)
    return Found(status, curve, fold("add", found.parts, 1), error, found.iterations)


def extremes(curve: Curve) -> tuple[Array, Array]:
    """Return the least and the greatest value of each unknown, at its ends and the Gauss points."""
    xp, shapes = namespace(curve.coefficients), gauss_table(PLAN.upper)[0]
    values = contract(shapes, curve.coefficients) + by_element(curve.anchors, curve.mesh.side)
    least, most = fold("minimum", values, 0, 2), fold("maximum", values, 0, 2)
    return xp.minimum(least, curve.anchors.min(axis=1)), xp.maximum(most, curve.anchors.max(axis=1))


def _switches(problem: Problem, formula: Formula, curve: Curve) -> Array:
    action = Action(problem, curve.mesh, PLAN.upper)
    # The first points move to the ends themselves, which no Gauss point reaches.
    is_end = np.zeros(action.s_offsets.shape[:2], dtype=bool)
    is_end[0, [0, -1]] = True
    action.s_offsets = problem.xp.where(is_end[..., None], 0.0, action.s_offsets)
    fields, multipliers = action.fields(curve.coefficients), numbers(curve.multipliers)
    signs = action.evaluate(formula, fields, multipliers)
    return sum(~(all_points(each >= 0) | all_points(each <= 0)) for each in signs) > 0
