"""Checks on the sympy expressions, symbols and parameter values that users hand in."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef

from ocp.checks import finite_number
from ocp.errors import InputError

Params = Mapping[sp.Symbol, float] | Mapping[str, float]
"""Values of parameters, by symbol or by name."""


def as_expression(value: Any, what: str) -> sp.Expr:
    """Return `value` as a real scalar expression. Text is refused: parsing it would run it."""
    if isinstance(value, int | float) and not isinstance(value, bool):
        value = sp.Integer(value) if isinstance(value, int) else sp.Float(value)
    if not isinstance(value, sp.Expr) or value.is_Matrix:
        raise InputError(
            f"{what} must be a scalar sympy expression, not {type(value).__name__}; "
            "build it from sympy.symbols(...)"
        )
    if value.has(sp.nan, sp.zoo, sp.oo, -sp.oo, sp.I):
        raise InputError(f"{what} must be real and finite, but is {value}")
    if unknown := value.atoms(AppliedUndef, sp.Derivative):
        raise InputError(
            f"{what} holds {_names(unknown)}, which has no formula; "
            "write an unknown function and its derivative as two plain symbols"
        )
    return value


def parameters_of(
    expressions: Iterable[sp.Expr], variables: Sequence[sp.Symbol]
) -> tuple[sp.Symbol, ...]:
    """Return the symbols other than `variables`, by name, after checking that none clash."""
    for variable in variables:
        if not isinstance(variable, sp.Symbol):
            raise InputError(f"a variable must be a sympy Symbol, not {variable!r}")
    if repeated := [symbol for symbol, count in Counter(variables).items() if count > 1]:
        raise InputError(f"the symbol {_names(repeated)} has two roles; give each its own symbol")
    symbols = set(variables).union(*(expression.free_symbols for expression in expressions))
    if clashing := [name for name, count in Counter(map(str, symbols)).items() if count > 1]:
        raise InputError(
            f"two different symbols are both named {_names(clashing)}: sympy tells them apart by "
            "their assumptions (such as positive=True); create the symbol once and reuse it"
        )
    return tuple(sorted(symbols - set(variables), key=str))


def bind(parameters: Sequence[sp.Symbol], params: Params | None) -> tuple[float, ...]:
    """Return the value of each parameter, in order."""
    if params is not None and not isinstance(params, Mapping):
        raise InputError(f"params must map each symbol to its value, not be {params!r}")
    by_name = {str(symbol): symbol for symbol in parameters}
    values: dict[sp.Symbol, float] = {}
    for key, value in (params or {}).items():
        symbol = by_name.get(str(key))
        if symbol is None:
            raise InputError(
                f"params gives {key}, which is no parameter here; "
                f"the parameters are: {_names(parameters) or 'none'}"
            )
        if not isinstance(key, str) and key != symbol:
            raise InputError(
                f"the symbol {key} in params clashes with another of that name in the expression: "
                "their assumptions differ; create the symbol once and reuse it"
            )
        if symbol in values:
            raise InputError(f"params gives {symbol} twice")
        values[symbol] = _value_of(symbol, value)
    if unbound := [symbol for symbol in parameters if symbol not in values]:
        raise InputError(
            f"the symbol {_names(unbound)} has no value; pass params={{{unbound[0]}: ...}}"
        )
    return tuple(values[symbol] for symbol in parameters)


def _value_of(symbol: sp.Symbol, value: Any) -> float:
    number = finite_number(value, f"the parameter {symbol}")
    # sympy has already simplified by these assumptions, so a value against them gives nonsense.
    signs = {
        "positive": number > 0,
        "negative": number < 0,
        "nonnegative": number >= 0,
        "nonpositive": number <= 0,
        "integer": number.is_integer(),
    }
    for assumption, holds in signs.items():
        if symbol.assumptions0.get(assumption) and not holds:
            raise InputError(f"the symbol {symbol} is declared {assumption}, but is given {number}")
    return number


def _names(items: Iterable[Any]) -> str:
    return ", ".join(sorted(map(str, items)))
