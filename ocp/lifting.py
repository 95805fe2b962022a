"""Numbers taken out of expressions, so that what differs only in them is derived once."""

from functools import cache, lru_cache
from typing import NamedTuple

import sympy as sp
from sympy.core.relational import Relational
from sympy.functions.elementary.piecewise import ExprCondPair

_TAKE_ANY_NUMBER = (sp.Mul, Relational, sp.Min, sp.Max, ExprCondPair)


class Lifted(NamedTuple):
    """The expressions with a positive symbol for each number, and those symbols' values."""

    expressions: tuple[sp.Expr, ...]
    symbols: tuple[sp.Symbol, ...]
    values: tuple[float, ...]


@lru_cache(maxsize=512)
def lift(expressions: tuple[sp.Expr, ...], family: str = "number") -> Lifted:
    """Replace each number by a symbol. Signs, exponents and the integers 0 and 1 are form.

    Expressions that already hold lifted symbols need another `family`.
    """
    lifter = _Lifter(family)
    forms = tuple(lifter.total(expr, sp.S.One) for expr in expressions)
    symbols = tuple(_symbol(family, index) for index in range(len(lifter.values)))
    return Lifted(forms, symbols, tuple(lifter.values))


@cache
def _symbol(family: str, index: int) -> sp.Dummy:
    return sp.Dummy(f"{family}{index}", positive=True)


@lru_cache(maxsize=4096)
def _skeleton(expr: sp.Basic) -> str:
    """A key that no number changes. sympy's own order of terms depends on their coefficients."""
    if not expr.args:
        return "" if expr.is_Number else str(expr)
    parts = [_skeleton(part) for part in expr.args]
    if expr.is_Pow:
        parts[1] = str(expr.exp) if expr.exp.is_Number else parts[1]
    return f"{type(expr).__name__}({','.join(sorted(parts))})"


class _Lifter:
    def __init__(self, family: str) -> None:
        self.values: list[float] = []
        self._family = family
        self._done: dict[sp.Basic, sp.Basic] = {}

    def total(self, expr: sp.Expr, unit: sp.Expr | None) -> sp.Expr:
        """Lift a sum. Its leading coefficient goes in front, so that 2 − 2sκ still shows 1 − sκ."""
        terms = [term.as_coeff_Mul() for term in sp.Add.make_args(expr)]
        terms.sort(key=lambda term: (term[1] == 1, _skeleton(term[1])))
        unit = abs(terms[0][0]) if unit is None else unit
        sizes = dict.fromkeys(abs(number) for number, _ in terms)
        shares = {size: sp.S.One if size == unit else self._number(size / unit) for size in sizes}
        parts = [sp.sign(number) * shares[abs(number)] * self._part(rest) for number, rest in terms]
        return self._number(unit) * sp.Add(*parts)

    def _part(self, expr: sp.Basic) -> sp.Basic:
        if expr not in self._done:
            self._done[expr] = self._rebuilt(expr)
        return self._done[expr]

    def _rebuilt(self, expr: sp.Basic) -> sp.Basic:
        if not expr.args or not expr.free_symbols or isinstance(expr, sp.Sum):
            return expr
        if expr.is_Add:
            return self.total(expr, None)
        if expr.is_Pow:
            return self._part(expr.base) ** expr.exp
        takes_numbers = isinstance(expr, _TAKE_ANY_NUMBER)
        parts = list(expr.args)
        for index in sorted(range(len(parts)), key=lambda index: _skeleton(parts[index])):
            is_lifted = parts[index].is_Number and takes_numbers
            parts[index] = (self._number if is_lifted else self._part)(parts[index])
        return expr.func(*parts)

    def _number(self, number: sp.Expr) -> sp.Expr:
        if number.is_zero or (number.is_Integer and abs(number) == 1):
            return number
        self.values.append(abs(float(number)))
        return sp.sign(number) * _symbol(self._family, len(self.values) - 1)
