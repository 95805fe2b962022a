"""`collocate`: checks the input, finds an extremal and judges whether it is a minimum."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import sympy as sp

from ocp.checks import finite_number, whole_number
from ocp.errors import ConvergenceError, InputError, warn
from ocp.expressions import Params, bind
from ocp.lagrangian import Lagrangian
from ocp.solvers.collocation.curve import GAUSS_POINTS, Curve
from ocp.solvers.collocation.discrete import CAPACITIES
from ocp.solvers.collocation.estimate import PANELS
from ocp.solvers.collocation.mesh import Floats, gauss_rule
from ocp.solvers.collocation.problem import Problem
from ocp.solvers.collocation.refine import Effort, Extremal
from ocp.solvers.collocation.search import FIRST_ELEMENTS, first_mesh, search, warm_start
from ocp.solvers.collocation.solution import CollocationSolution
from ocp.solvers.collocation.start import default_start, from_function

_TOLERANCES = (1e-12, 1e-3)

_NOT_SECOND_ORDER = {
    "algebraic": "the Euler–Lagrange equation is algebraic, so it fixes κ at each s and cannot "
    "meet boundary values; solve lagrangian.euler_lagrange() for κ and let κ jump at the ends, "
    "or add a term such as ε κ′² to L",
    "identically true": "L is a total derivative, so every curve between the same ends costs the "
    "same; integrate it along any of them, or add a term that depends on the path",
    "impossible": "the Euler–Lagrange equation can never hold, so the cost has no extremal; "
    "add a term that bounds it, such as ε κ′²",
}

Guess = float | Callable[[Any], Any] | CollocationSolution


def collocate(
    lagrangian: Lagrangian,
    span: Sequence[float],
    boundary: Sequence[float | None],
    params: Params | None = None,
    *,
    guess: Guess | None = None,
    tol: float = 1e-9,
    max_elements: int = 2048,
) -> CollocationSolution:
    """Find the κ(s) that makes ∫ L ds, from span[0] to span[1], least or else stationary.

    Args:
        lagrangian: L(s, κ, κ′), with an Euler–Lagrange equation of second order.
        span: the first and last s. It may fall, which turns the sign of ds.
        boundary: κ at span[0] and at span[1]; None leaves that end free.
        params: the value of each parameter of L, by symbol or by name.
        guess: a number, a function of s or an earlier solution. It need not meet the ends.
        tol: the bound on the solution's `error_estimate`, from 1e-12 to 1e-3.
        max_elements: the bound on the mesh, from 16 to 8192.

    Raises:
        InputError: an argument is not usable.
        ConvergenceError: no extremal was found to that tolerance.

    An extremal that is no minimum is returned with an `OcpWarning`.
    """
    problem = _problem(lagrangian, span, boundary, params)
    effort = _effort(tol, max_elements)
    if (needed := len(first_mesh(problem))) > max_elements:
        raise InputError(
            f"L switches its formula so often that it needs {needed} elements, "
            f"above max_elements = {max_elements}"
        )
    try:
        found = search(problem, _guessed(problem, guess, max_elements), effort)
    except ConvergenceError as error:
        raise ConvergenceError(_with_legendre(problem, str(error))) from None
    _refuse_moving_jumps(problem, found.curve)
    if reason := _why_no_minimum(problem, found):
        warn(f"this extremal is no minimum: {reason}")
    return CollocationSolution(
        found.cost,
        found.error,
        reason,
        effort.iterations,
        problem,
        found.curve,
        found.lower,
        effort.tol,
    )


def _problem(lagrangian: Lagrangian, span: Any, boundary: Any, params: Params | None) -> Problem:
    if not isinstance(lagrangian, Lagrangian):
        raise InputError(
            f"collocate needs a Lagrangian(expr, s, kappa, slope), not {type(lagrangian).__name__}"
        )
    if lagrangian.kind in _NOT_SECOND_ORDER:
        raise InputError(_NOT_SECOND_ORDER[lagrangian.kind])
    first, last = (finite_number(s, "each end of the span") for s in _pair(span, "span"))
    if not 1e-100 < abs(last - first) < 1e100:
        raise InputError(f"the span needs a length from 1e-100 to 1e100, but is {first} to {last}")
    start, end = (
        None if value is None else finite_number(value, "a boundary value other than None")
        for value in _pair(boundary, "boundary")
    )
    values = bind(lagrangian.parameters, params)
    if any(value == 0 for value in values):
        zeros = {p: sp.S.Zero for p, v in zip(lagrangian.parameters, values, strict=True) if v == 0}
        left, at = lagrangian.expr.xreplace(zeros), ", ".join(f"{p} = 0" for p in zeros)
        if left.has(sp.zoo, sp.nan):
            raise InputError(f"L is not finite at {at}")
        if left.diff(lagrangian.slopes[0], 2) == 0:
            raise InputError(f"at {at}, {_NOT_SECOND_ORDER['algebraic']}")
    return Problem(lagrangian, lagrangian.expr, (first, last), (start, end), values)


def _pair(value: Any, name: str) -> tuple[Any, Any]:
    if not isinstance(value, str | bytes | set | dict):
        with suppress(TypeError, ValueError):
            first, second = value
            return first, second
    raise InputError(f"{name} must be a pair (start, end), not {value!r}")


def _effort(tol: float, max_elements: int) -> Effort:
    tol = finite_number(tol, "tol")
    if not _TOLERANCES[0] <= tol <= _TOLERANCES[1]:
        raise InputError(f"tol must be from {_TOLERANCES[0]:g} to {_TOLERANCES[1]:g}, not {tol:g}")
    return Effort(tol, whole_number(max_elements, "max_elements", FIRST_ELEMENTS, CAPACITIES[-1]))


def _guessed(problem: Problem, guess: Guess | None, max_elements: int) -> Curve | None:
    if guess is None:
        return None
    if isinstance(guess, CollocationSolution):
        return warm_start(problem, guess._curve, max_elements)

    def values(s: Floats) -> Floats:
        if isinstance(guess, sp.Expr) or not callable(guess):
            return np.full_like(s, finite_number(guess, "a guess that is no function of s"))
        each = [finite_number(guess(float(at)), f"the guess at s = {at:g}") for at in s.flat]
        return np.reshape(each, s.shape)

    return from_function(problem, first_mesh(problem), values)


def _refuse_moving_jumps(problem: Problem, curve: Curve) -> None:
    """A jump of L along the curve exerts a point force, which no derivative of L shows."""
    if (jumps := problem.integrand.moving_jumps) is not None:
        values = problem.evaluate(jumps, curve.sample(gauss_rule(GAUSS_POINTS, PANELS)[0]))
        if ((values > 0).any(axis=(1, 2)) & (values < 0).any(axis=(1, 2))).any():
            raise InputError(
                "the solution crosses a condition on κ or κ′ at which L may jump, and the "
                "Euler–Lagrange equation does not hold there; smooth the jump, or write L with "
                "Abs, Min or Max if it is continuous"
            )


def _legendre_failure(problem: Problem, curve: Curve, panels: int = 1) -> str:
    x, _ = gauss_rule(GAUSS_POINTS, panels)
    failing = problem.direction * problem.expand(curve.sample(x)).by_slope_twice < 0
    if not failing.any():
        return ""
    s = curve.mesh.s_at(*curve.mesh.points(x))[failing]
    where = "everywhere" if failing.all() else f"between s = {s.min():.4g} and {s.max():.4g}"
    signs = "negative while s rises" if problem.direction > 0 else "positive while s falls"
    return (
        f"the Legendre condition fails {where}: ∂²L/∂κ′² is {signs}, so roughness lowers the "
        "cost; check the sign of the κ′ term against the direction of the span"
    )


def _why_no_minimum(problem: Problem, found: Extremal) -> str:
    if legendre := _legendre_failure(problem, found.curve, PANELS):
        return legendre
    if found.negatives or found.sense < 0:
        return (
            "the span holds a conjugate point, so it is a saddle: "
            f"the cost falls in {found.negatives} independent direction(s)"
        )
    return ""


def _with_legendre(problem: Problem, message: str) -> str:
    with suppress(ConvergenceError):
        if legendre := _legendre_failure(problem, default_start(problem, first_mesh(problem))):
            return f"{message}. On the starting curve {legendre}"
    return message
