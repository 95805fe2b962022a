"""The arguments of `collocate`, checked and turned into a problem, an effort and a guess."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp

from ocp.checks import finite_number, whole_number
from ocp.errors import InputError
from ocp.expressions import Params, as_expression, bind, parameters_of
from ocp.lagrangian import Kind, Lagrangian
from ocp.solvers.collocation.curve import Curve
from ocp.solvers.collocation.discrete import CAPACITIES
from ocp.solvers.collocation.mesh import Floats
from ocp.solvers.collocation.problem import Ends, Problem
from ocp.solvers.collocation.refine import Effort
from ocp.solvers.collocation.search import FIRST_ELEMENTS, first_mesh, warm_start
from ocp.solvers.collocation.solution import CollocationSolution
from ocp.solvers.collocation.start import from_function

MAX_UNKNOWNS = 6
MAX_CONSTRAINTS = 8
_TOLERANCES = (1e-12, 1e-3)

_NOT_SECOND_ORDER = {
    "algebraic": "the Euler–Lagrange equation is algebraic, so it fixes κ at each s and cannot "
    "meet boundary values; solve lagrangian.euler_lagrange() for κ and let κ jump at the ends, "
    "or add a term such as ε κ′² to L",
    "identically true": "L is a total derivative, so every curve between the same ends costs the "
    "same; integrate it along any of them, or add a term that depends on the path",
    "impossible": "the Euler–Lagrange equation can never hold, so the cost has no extremal; "
    "add a term that bounds it, such as ε κ′²",
    "first order": "L is linear in the slopes, so its equations are of first order and cannot meet "
    "values at both ends; integrate lagrangian.euler_lagrange() from one end, or add terms such "
    "as ε κ′² to L",
    "degenerate": "the matrix ∂²L/∂κ′² is singular, so some unknown is algebraic or undetermined "
    "and cannot meet boundary values; eliminate it with lagrangian.euler_lagrange(), or give each "
    "unknown a term such as ε κ′²",
}

_OneGuess = float | Callable[[Any], Any]
Guess = _OneGuess | Sequence[_OneGuess] | CollocationSolution


def problem_of(
    lagrangian: Lagrangian, span: Any, boundary: Any, params: Params | None, constraints: Any
) -> Problem:
    integrands, parameters = checked_expressions(lagrangian, constraints)
    given = (constraints or {}).items()
    targets = tuple(finite_number(value, f"the value of ∫ ({g}) ds") for g, value in given)
    first, last = (finite_number(s, "each end of the span") for s in pair_of(span, "span"))
    if not 1e-100 < abs(last - first) < 1e100:
        raise InputError(f"the span needs a length from 1e-100 to 1e100, but is {first} to {last}")
    start, end = (_ends(lagrangian, values) for values in pair_of(boundary, "boundary"))
    values = bind(parameters, params)
    if zeros := tuple(p for p, value in zip(parameters, values, strict=True) if value == 0):
        at = ", ".join(f"{p} = 0" for p in zeros)
        left = sp.Tuple(lagrangian.expr, *integrands).xreplace(dict.fromkeys(zeros, sp.S.Zero))
        if left.has(sp.zoo, sp.nan):
            raise InputError(f"L is not finite at {at}")
        if (kind := _kind(lagrangian, integrands, zeros)) in _NOT_SECOND_ORDER:
            raise InputError(f"at {at}, {_NOT_SECOND_ORDER[kind]}")
    ends = (first, last), (start, end)
    return Problem(lagrangian, lagrangian.expr, *ends, parameters, values, integrands, targets)


def checked_expressions(
    lagrangian: Lagrangian, constraints: Any, extras: tuple[sp.Expr, ...] = ()
) -> tuple[tuple[sp.Expr, ...], tuple[sp.Symbol, ...]]:
    """Return the integrands of the constraints and all parameters, if the problem is usable."""
    if not isinstance(lagrangian, Lagrangian):
        raise InputError(
            f"collocate needs a Lagrangian(expr, s, kappa, slope), not {type(lagrangian).__name__}"
        )
    if (count := len(lagrangian.unknowns)) > MAX_UNKNOWNS:
        raise InputError(f"collocate takes at most {MAX_UNKNOWNS} unknown functions, not {count}")
    integrands = _constraints(lagrangian, constraints)
    variables = (lagrangian.variable, *lagrangian.unknowns, *lagrangian.slopes)
    parameters = parameters_of([lagrangian.expr, *integrands, *extras], variables)
    if (kind := _kind(lagrangian, integrands, ())) in _NOT_SECOND_ORDER:
        raise InputError(_NOT_SECOND_ORDER[kind])
    return integrands, parameters


@lru_cache(maxsize=128)
def _kind(given: Lagrangian, integrands: tuple[sp.Expr, ...], zeros: tuple[sp.Symbol, ...]) -> Kind:
    """The kind of L + Σ multiplier × constraint, with some parameters at zero."""
    expr = given.expr + sum(sp.Dummy(f"multiplier{k}") * g for k, g in enumerate(integrands))
    expr = expr.xreplace(dict.fromkeys(zeros, sp.S.Zero))
    return Lagrangian(expr, given.variable, given.unknowns, given.slopes).kind


def _constraints(lagrangian: Lagrangian, given: Any) -> tuple[sp.Expr, ...]:
    given = {} if given is None else given
    if not isinstance(given, Mapping):
        raise InputError(f"constraints must map each integrand to its integral, not be {given!r}")
    if len(given) > MAX_CONSTRAINTS:
        raise InputError(f"collocate takes at most {MAX_CONSTRAINTS} constraints, not {len(given)}")
    integrands = tuple(as_expression(expr, "the integrand of a constraint") for expr in given)
    for expr in integrands:
        if not expr.has(*lagrangian.unknowns, *lagrangian.slopes):
            raise InputError(f"the constraint on {expr} holds no unknown, so no curve changes it")
    return integrands


def _ends(lagrangian: Lagrangian, given: Any) -> Ends:
    if given is None:
        return (None,) * len(lagrangian.unknowns)
    return tuple(
        None if value is None else finite_number(value, "a boundary value other than None")
        for value in for_each_unknown(lagrangian, given, "each end of the boundary")
    )


def for_each_unknown(lagrangian: Lagrangian, given: Any, what: str) -> list[Any]:
    """Return one entry for each unknown."""
    if not lagrangian.is_system:
        return [given]
    if not isinstance(given, str | bytes | set | Mapping):
        with suppress(TypeError):
            if len(given) == len(lagrangian.unknowns):
                return list(given)
    names = ", ".join(map(str, lagrangian.unknowns))
    raise InputError(f"{what} needs one entry for each of the unknowns {names}, not {given!r}")


def pair_of(value: Any, name: str) -> tuple[Any, Any]:
    if not isinstance(value, str | bytes | set | dict):
        with suppress(TypeError, ValueError):
            first, second = value
            return first, second
    raise InputError(f"{name} must be a pair (start, end), not {value!r}")


def tolerance_of(tol: float) -> float:
    tol = finite_number(tol, "tol")
    if not _TOLERANCES[0] <= tol <= _TOLERANCES[1]:
        raise InputError(f"tol must be from {_TOLERANCES[0]:g} to {_TOLERANCES[1]:g}, not {tol:g}")
    return tol


def effort_of(tol: float, max_elements: int) -> Effort:
    tol = tolerance_of(tol)
    return Effort(tol, whole_number(max_elements, "max_elements", FIRST_ELEMENTS, CAPACITIES[-1]))


def guessed(problem: Problem, guess: Guess | None, max_elements: int) -> Curve | None:
    if guess is None:
        return None
    if isinstance(guess, CollocationSolution):
        if (count := len(guess._curve.anchors)) != len(problem.anchors):
            raise InputError(f"the guess has {count} unknown(s), but L has {len(problem.anchors)}")
        curve = warm_start(problem, guess._curve, max_elements)
        same = guess._problem.constraints == problem.constraints
        return curve if same else curve.with_multipliers(())

    def at(s: float) -> list[float]:
        what = f"the guess at s = {s:g}"
        entries = for_each_unknown(problem.lagrangian, _called(guess, s), what)
        return [finite_number(_called(entry, s), what) for entry in entries]

    def values(s: Floats) -> Floats:
        return np.transpose([at(float(point)) for point in s.flat]).reshape(-1, *s.shape)

    return from_function(problem, first_mesh(problem), values)


def _called(guess: Any, s: float) -> Any:
    return guess(s) if callable(guess) and not isinstance(guess, sp.Expr) else guess
