"""`collocate`: checks the input, finds an extremal and judges whether it is a minimum."""

from collections.abc import Mapping, Sequence
from contextlib import suppress

import sympy as sp

from ocp.errors import ConvergenceError, InputError, warn
from ocp.expressions import Params
from ocp.lagrangian import Lagrangian
from ocp.solvers.collocation.curve import GAUSS_POINTS, Curve
from ocp.solvers.collocation.estimate import PANELS
from ocp.solvers.collocation.expansion import stiffnesses
from ocp.solvers.collocation.inputs import Guess, effort_of, guessed, problem_of
from ocp.solvers.collocation.mesh import gauss_rule
from ocp.solvers.collocation.problem import Problem
from ocp.solvers.collocation.refine import Extremal
from ocp.solvers.collocation.search import first_mesh, search
from ocp.solvers.collocation.solution import CollocationSolution
from ocp.solvers.collocation.start import default_start


def collocate(
    lagrangian: Lagrangian,
    span: Sequence[float],
    boundary: Sequence[float | Sequence[float | None] | None],
    params: Params | None = None,
    *,
    constraints: Mapping[sp.Expr, float] | None = None,
    guess: Guess | None = None,
    tol: float = 1e-9,
    max_elements: int = 2048,
) -> CollocationSolution:
    """Find the κ(s) that makes ∫ L ds, from span[0] to span[1], least or else stationary.

    Args:
        lagrangian: L(s, κ, κ′), with an Euler–Lagrange equation of second order.
        span: the first and last s. It may fall, which turns the sign of ds.
        boundary: κ at span[0] and at span[1]; None leaves that end free. For a system, each
            is a sequence with an entry for each unknown, or None to leave all free.
        params: the value of each parameter of L and the constraints, by symbol or by name.
        constraints: {g: value} asks for ∫ g ds = value, from span[0] to span[1]; at most 8.
        guess: a number, a function of s or an earlier solution. It need not meet the ends.
            For a system (at most 6 unknowns), a sequence of them or a function that gives one.
        tol: the bound on the solution's `error_estimate`, from 1e-12 to 1e-3.
        max_elements: the bound on the mesh, from 16 to 8192.

    Raises:
        InputError: an argument is not usable.
        InfeasibleError: no curve was found that meets the constraints.
        ConvergenceError: no extremal was found to that tolerance.

    An extremal that is no minimum is returned with an `OcpWarning`.
    """
    problem = problem_of(lagrangian, span, boundary, params, constraints)
    effort = effort_of(tol, max_elements)
    if (needed := len(first_mesh(problem))) > max_elements:
        raise InputError(
            f"L switches its formula so often that it needs {needed} elements, "
            f"above max_elements = {max_elements}"
        )
    try:
        found = search(problem, guessed(problem, guess, max_elements), effort)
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
    failing = (problem.direction * stiffnesses(problem.expand(curve.sample(x))) < 0).any(axis=0)
    if not failing.any():
        return ""
    s = curve.mesh.s_at(*curve.mesh.points(x))[failing]
    where = "everywhere" if failing.all() else f"between s = {s.min():.4g} and {s.max():.4g}"
    signs = "negative while s rises" if problem.direction > 0 else "positive while s falls"
    what = "an eigenvalue of ∂²L/∂κ′²" if problem.lagrangian.is_system else "∂²L/∂κ′²"
    return (
        f"the Legendre condition fails {where}: {what} is {signs}, so roughness lowers the "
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
    if problem.constraints:  # the Legendre condition needs the multipliers
        return f"{message}. Check too that a curve of finite cost can meet the constraints"
    with suppress(ConvergenceError):
        if legendre := _legendre_failure(problem, default_start(problem, first_mesh(problem))):
            return f"{message}. On the starting curve {legendre}"
    return message
