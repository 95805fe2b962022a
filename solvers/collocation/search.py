"""The order of attempts: descent, Newton for any extremal, continuation in a parameter."""

from contextlib import suppress

import numpy as np

from ocp.errors import ConvergenceError, OcpError
from ocp.solvers.collocation.audit import Survey
from ocp.solvers.collocation.curve import Curve, from_curve
from ocp.solvers.collocation.feasible import feasible_starts, prepared, refuse_hopeless
from ocp.solvers.collocation.mesh import Mesh
from ocp.solvers.collocation.pole import beside_pole
from ocp.solvers.collocation.problem import Problem, Statement
from ocp.solvers.collocation.quadrature import with_switches
from ocp.solvers.collocation.refine import (
    DegenerateError,
    Effort,
    Extremal,
    UnresolvedError,
    newton,
    refine,
)
from ocp.solvers.collocation.remedies import LOWER, bent_line, mended, middles, pushed

FIRST_ELEMENTS = 16

_GRADED_ELEMENTS = 32
_EASIER = (0.5, 2.0, 0.1, 10.0, 1e-3, 1e3, 1e-6, 1e6)
_PATH_TOL = 1e-4
_PATH_ELEMENTS = 128
_PATH_SOLVES = 60
_LEAST_STRIDE = 1 / 256
_NEAR = 0.3
_ARRIVED = 1e-3
_HOARD = 48
_STARTS = 4
_LONG_SHOT = 120


def first_mesh(problem: Problem, earlier: Mesh | None = None) -> Mesh:
    """Return a coarse mesh with an edge wherever L switches its formula."""
    mesh = Mesh.uniform(problem.powers(), FIRST_ELEMENTS)
    if earlier is not None and np.array_equal(earlier.powers, mesh.powers):
        # Thinned, so that a long chain of warm starts does not hoard elements.
        mesh = earlier.thinned() if earlier.size > _HOARD else earlier
    level = np.zeros((LOWER.degree + 1, len(problem.anchors), mesh.size, 1))
    flat = Curve(mesh, problem.anchors, level, 0 * problem.targets)
    return with_switches(problem, problem.integrand.fixed_switches, flat)


def warm_start(problem: Problem, earlier: Curve, max_elements: int) -> Curve:
    mesh = first_mesh(problem, earlier.mesh)
    mesh = mesh if mesh.size <= max_elements else first_mesh(problem)
    return from_curve(problem, mesh, LOWER, earlier)


def search(stated: Statement, problem: Problem, guess: Curve | None, effort: Effort) -> Extremal:
    """Return an extremal: the one next to the guess if there is one, else a minimum if any."""
    if guess is not None:
        with suppress(ConvergenceError):
            guess = mended(problem, guess)
            if stated.constraints and not guess.multipliers.any():
                guess = prepared(problem, guess).curve
            return _from_guess(problem, guess, effort)
    try:
        return _unaided(stated, problem, effort)
    except (DegenerateError, UnresolvedError):
        raise  # a better start cures neither
    except ConvergenceError:
        for index in np.flatnonzero(problem.values[: len(stated.parameters)]):
            with suppress(ConvergenceError):
                return _by_continuation(stated, problem, int(index), effort)
        raise


def _from_start(problem: Problem, start: Curve, effort: Effort) -> Extremal:
    try:
        return refine(problem, start, effort, descend=True)
    except UnresolvedError:
        raise
    except ConvergenceError:
        return refine(problem, start, effort, descend=False)


def _from_guess(problem: Problem, guess: Curve, effort: Effort) -> Extremal:
    # Descent would slide off a saddle that the guess was meant to pick.
    nearest = newton(problem, guess, 24, False, Survey(problem, guess).sense, last_step=_ARRIVED)
    effort.iterations += int(nearest.iterations[0])
    before, after = middles(guess), middles(nearest.curve)
    moved, sizes = (np.abs(values).max(axis=1) for values in (after - before, before))
    if nearest.converged and np.all((moved <= _NEAR * sizes) | (sizes == 0) & sizes.any()):
        return refine(problem, nearest.curve, effort, descend=not nearest.negatives)
    return _from_start(problem, guess, effort)


def _unaided(stated: Statement, problem: Problem, effort: Effort) -> Extremal:
    if stated.constraints:
        return _along_constraints(stated, problem, effort)
    if problem.vanishing.any() and problem.integrand.fixed_switches is None:
        elements = min(_GRADED_ELEMENTS, effort.max_elements)
        graded = beside_pole(problem, problem.powers(), elements, LOWER)
        with suppress(ConvergenceError):
            if graded and graded[1]:
                found = refine(problem, graded[0], effort, descend=True, sense=1.0)
                if not found.negatives:
                    return found
    return _off_saddles(problem, bent_line(problem, first_mesh(problem)), effort)


def _along_constraints(stated: Statement, problem: Problem, effort: Effort) -> Extremal:
    """Return the first minimum reached from the starts, or else the first extremal."""
    starts = feasible_starts(problem, first_mesh(problem))
    if starts[0].miss:
        # The shapes are few, so Newton may meet a constraint that they cannot; it gets a short try.
        if not newton(problem, starts[0].curve, _LONG_SHOT, True, 1.0).converged:
            refuse_hopeless(stated, problem, starts[0])
    else:
        refuse_hopeless(stated, problem, starts[0])
    others: list[Extremal] = []
    failures: list[ConvergenceError] = []
    for start in [start for start in starts if not start.miss][:_STARTS] or starts[:1]:
        try:
            found = _off_saddles(problem, start.curve, effort)
        except UnresolvedError as error:
            failures.append(error)
            break
        except ConvergenceError as error:
            failures.append(error)
            continue
        if found.sense > 0 and not found.negatives:
            return found
        others.append(found)
    if others:
        return others[0]
    refuse_hopeless(stated, problem, starts[0])
    raise failures[0]


def _off_saddles(problem: Problem, start: Curve, effort: Effort) -> Extremal:
    found = _from_start(problem, start, effort)
    if found.negatives:
        with suppress(ConvergenceError):
            lower = refine(problem, pushed(problem, found.curve), effort, descend=True)
            return found if lower.negatives else lower
    return found


def _by_continuation(stated: Statement, problem: Problem, index: int, effort: Effort) -> Extremal:
    """Scale one parameter until the problem solves, then walk it back, each step from the last."""
    rough = Effort(max(_PATH_TOL, effort.tol), min(_PATH_ELEMENTS, effort.max_elements))

    def scaled(factor: float) -> Problem:
        values = problem.values.copy()
        values[index] *= factor
        return Problem(problem.form, problem.numbers._replace(values=values))

    def step(target: Problem, earlier: Extremal, effort: Effort) -> Extremal:
        start = mended(target, warm_start(target, earlier.curve, effort.max_elements))
        return refine(target, start, effort, descend=earlier.negatives == 0)

    try:
        for factor in _EASIER:
            with suppress(OcpError):
                found = _unaided(stated, scaled(factor), rough)
                break
        else:
            raise ConvergenceError("no easier value of the parameter was found")
        left, stride = 1.0, 0.5
        for _ in range(_PATH_SOLVES):
            ahead = max(left - stride, 0.0)
            try:
                found = step(scaled(factor**ahead), found, rough)
                left, stride = ahead, 1.5 * stride
            except ConvergenceError:
                stride = min(stride, left) / 2
            if left == 0:
                return step(problem, found, effort)
            if stride < _LEAST_STRIDE:
                break
        raise ConvergenceError("the branch of solutions ends before the value asked")
    finally:
        effort.iterations += rough.iterations
