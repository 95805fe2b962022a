"""The arguments of `collocate` and `collocate_traced`, checked and turned into a problem."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from ocp.checks import finite_number
from ocp.errors import InputError
from ocp.expressions import as_expression, in_order, parameters_of, value_of
from ocp.formulas import Formula, Symbols
from ocp.lagrangian import Kind, Lagrangian
from ocp.solvers.collocation.problem import Problem, Statement

MAX_UNKNOWNS = 6
MAX_CONSTRAINTS = 8
MAX_ELEMENTS = 8192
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


class Arguments(NamedTuple):
    """What `Statement.stated` takes, beside the statement."""

    statement: Statement
    span: list[Any]
    anchors: list[tuple[Any, Any]]
    values: list[Any]
    targets: list[Any]

    def problem(self) -> Problem:
        return Problem(*self.statement.stated(np, *self[1:]))


def arguments_of(
    lagrangian: Lagrangian,
    span: Any,
    boundary: Any,
    params: Any,
    constraints: Any,
    extras: tuple[sp.Expr, ...] | None,
    number: Callable[[Any, str], Any],
) -> Arguments:
    """Check the form of the arguments, and each of their numbers by `number(value, what)`."""
    if not isinstance(lagrangian, Lagrangian):
        raise InputError(
            f"collocate needs a Lagrangian(expr, s, kappa, slope), not {type(lagrangian).__name__}"
        )
    constraints = {} if constraints is None else constraints
    if not isinstance(constraints, Mapping):
        raise InputError(
            f"constraints must map each integrand to its integral, not be {constraints!r}"
        )
    integrands, parameters = _checked(lagrangian, tuple(constraints), extras or ())
    targets = [number(value, "the value of each constraint") for value in constraints.values()]
    edges = [number(s, "each end of the span") for s in _pair(span, "span")]
    ends = [_ends(lagrangian, given, number) for given in _pair(boundary, "boundary")]
    pairs = list(zip(*ends, strict=True))
    known = [[value for value in pair if value is not None] or [0.0] for pair in pairs]
    given = tuple((first is not None, last is not None) for first, last in pairs)
    named = zip(parameters, in_order(parameters, params), strict=True)
    values = [number(value, f"the parameter {symbol.name}") for symbol, value in named]
    statement = Statement(lagrangian, integrands, extras, parameters, given)
    return Arguments(statement, edges, [(pair[0], pair[-1]) for pair in known], values, targets)


def known_arguments(
    lagrangian: Lagrangian, span: Any, boundary: Any, params: Any, constraints: Any
) -> Arguments:
    """As `arguments_of`, with all that can be checked of numbers that are not traced."""
    found = arguments_of(lagrangian, span, boundary, params, constraints, None, finite_number)
    (first, last), (_, integrands, _, parameters, _) = found.span, found.statement
    if not 1e-100 < abs(last - first) < 1e100:
        raise InputError(f"the span needs a length from 1e-100 to 1e100, but is {first} to {last}")
    values = map(value_of, parameters, found.values)
    if zeros := tuple(p for p, value in zip(parameters, values, strict=True) if value == 0):
        at = ", ".join(f"{p} = 0" for p in zeros)
        left = sp.Tuple(lagrangian.expr, *integrands).xreplace(dict.fromkeys(zeros, sp.S.Zero))
        if left.has(sp.zoo, sp.nan):
            raise InputError(f"L is not finite at {at}")
        if (kind := _kind(lagrangian, integrands, zeros)) in _NOT_SECOND_ORDER:
            raise InputError(f"at {at}, {_NOT_SECOND_ORDER[kind]}")
    return found


@lru_cache(maxsize=128)
def _checked(
    lagrangian: Lagrangian, constraints: tuple[Any, ...], extras: tuple[sp.Expr, ...]
) -> tuple[tuple[sp.Expr, ...], Symbols]:
    """Return the integrands of the constraints and all parameters, if the problem is usable."""
    if (count := len(lagrangian.unknowns)) > MAX_UNKNOWNS:
        raise InputError(f"collocate takes at most {MAX_UNKNOWNS} unknown functions, not {count}")
    if (count := len(constraints)) > MAX_CONSTRAINTS:
        raise InputError(f"collocate takes at most {MAX_CONSTRAINTS} constraints, not {count}")
    integrands = tuple(as_expression(g, "the integrand of a constraint") for g in constraints)
    for expr in integrands:
        if not expr.has(*lagrangian.unknowns, *lagrangian.slopes):
            raise InputError(f"the constraint on {expr} holds no unknown, so no curve changes it")
    variables = (lagrangian.variable, *lagrangian.unknowns, *lagrangian.slopes)
    expressions = (lagrangian.expr, *integrands, *extras)
    parameters = parameters_of(expressions, variables)
    Formula(expressions, (*variables, *parameters))  # to refuse in the user's names
    if (kind := _kind(lagrangian, integrands, ())) in _NOT_SECOND_ORDER:
        raise InputError(_NOT_SECOND_ORDER[kind])
    return integrands, parameters


@lru_cache(maxsize=128)
def _kind(given: Lagrangian, integrands: tuple[sp.Expr, ...], zeros: tuple[sp.Symbol, ...]) -> Kind:
    """The kind of L + Σ multiplier × constraint, with some parameters at zero."""
    expr = given.expr + sum(sp.Dummy(f"multiplier{k}") * g for k, g in enumerate(integrands))
    expr = expr.xreplace(dict.fromkeys(zeros, sp.S.Zero))
    return Lagrangian(expr, given.variable, given.unknowns, given.slopes).kind


def _ends(lagrangian: Lagrangian, given: Any, number: Callable[[Any, str], Any]) -> list[Any]:
    if given is None:
        return [None] * len(lagrangian.unknowns)
    return [
        None if value is None else number(value, "a boundary value other than None")
        for value in for_each_unknown(lagrangian, given, "each end of the boundary")
    ]


def guessed_at(lagrangian: Lagrangian, guess: Any, s: Any, what: str) -> list[Any]:
    """Return what a number, a function, or a sequence of them gives for each unknown at s."""

    def called(entry: Any) -> Any:
        return entry(s) if callable(entry) and not isinstance(entry, sp.Expr) else entry

    return [called(entry) for entry in for_each_unknown(lagrangian, called(guess), what)]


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


def _pair(value: Any, name: str) -> tuple[Any, Any]:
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
