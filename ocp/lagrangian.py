"""A Lagrangian L(s, κ, κ′) and what the calculus of variations says about it."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property, lru_cache
from typing import Any

import sympy as sp

from ocp.errors import InputError
from ocp.expressions import as_expression, parameters_of


class Kind(StrEnum):
    """What sort of equation the Euler–Lagrange equation is."""

    SECOND_ORDER = "second order"
    ALGEBRAIC = "algebraic"
    IDENTICALLY_TRUE = "identically true"
    IMPOSSIBLE = "impossible"


@dataclass(frozen=True, init=False, repr=False)
class Lagrangian:
    """The integrand of J[κ] = ∫ L(s, κ, κ′) ds.

    Args:
        expr: L, as a sympy expression. Every other symbol in it is a parameter.
        variable: the symbol of the independent variable s.
        unknown: the symbol of the unknown function κ.
        slope: the symbol of its derivative κ′ = dκ/ds; may be left out if L has none.

    All symbols are taken to be real.
    """

    expr: sp.Expr
    variable: sp.Symbol
    unknowns: tuple[sp.Symbol, ...]
    slopes: tuple[sp.Symbol, ...]
    parameters: tuple[sp.Symbol, ...]

    def __init__(
        self,
        expr: sp.Expr,
        variable: sp.Symbol,
        unknown: sp.Symbol,
        slope: sp.Symbol | None = None,
    ) -> None:
        expr = as_expression(expr, "the Lagrangian")
        slope = sp.Symbol(f"{unknown}'") if slope is None else slope
        parameters = parameters_of([expr], [variable, unknown, slope])
        vars(self).update(
            expr=expr,
            variable=variable,
            unknowns=(unknown,),
            slopes=(slope,),
            parameters=parameters,
        )

    @cached_property
    def kind(self) -> Kind:
        """Second order, algebraic, identically true (every κ is stationary) or impossible."""
        (unknown,), (slope,) = self.unknowns, self.slopes
        if not _vanishes(self._derivative(self.expr, slope, slope)):
            return Kind.SECOND_ORDER
        residual = self._real(self._residual)
        if _vanishes(residual):
            return Kind.IDENTICALLY_TRUE
        numerator = sp.numer(sp.together(residual))
        if _vanishes(numerator.diff(self._real(unknown))) or numerator.is_zero is False:
            return Kind.IMPOSSIBLE
        return Kind.ALGEBRAIC

    def euler_lagrange(self) -> sp.Eq:
        """Return ∂L/∂κ − d/ds ∂L/∂κ′ = 0, for the function κ(s). It is never dropped."""
        residual = 0 if self.kind is Kind.IDENTICALLY_TRUE else self._residual
        return self._equation(sp.S(residual))

    def natural_boundary_condition(self) -> sp.Eq:
        """Return ∂L/∂κ′ = 0, which holds at an end where κ is left free."""
        return self._equation(self._derivative(self.expr, *self.slopes))

    def first_integrals(self) -> dict[str, sp.Expr]:
        """Return what is constant along every solution, by name.

        "energy" is κ′ ∂L/∂κ′ − L, where L does not depend on s. "momentum" is ∂L/∂κ′, where L
        does not depend on κ.
        """
        (unknown,), (slope,) = self.unknowns, self.slopes
        momentum = self._derivative(self.expr, slope)
        candidates = {
            "energy": (self.variable, slope * momentum - self.expr),
            "momentum": (unknown, momentum),
        }
        return {
            name: self._along_path(integral)
            for name, (absent, integral) in candidates.items()
            if _vanishes(self._derivative(self.expr, absent)) and not _vanishes(integral)
        }

    def legendre_condition(self, span: tuple[Any, Any]) -> sp.Basic:
        """Return the condition that a minimum of the integral over `span` must meet.

        It is ∂²L/∂κ′² ≥ 0 for a rising span and ≤ 0 for a falling one, where ds is negative.
        An algebraic equation has no such term, so the curvature in κ takes its place. The
        result is `sympy.true` or `sympy.false` where the symbols' assumptions decide it.
        """
        curvature = self._unreal(self._real(self._curvature(span)) >= 0)
        return self._along_path(curvature)

    def closed_forms(self, span: tuple[Any, Any] | None = None) -> tuple[sp.Expr, ...]:
        """Return each κ(s) that solves an algebraic Euler–Lagrange equation.

        Given a `span`, leave out those that are shown to be no minimum over it.
        """
        if self.kind is not Kind.ALGEBRAIC:
            remedy = "; solve it with ocp.solvers.collocate" * (self.kind is Kind.SECOND_ORDER)
            raise InputError(
                f"closed forms need an algebraic Euler–Lagrange equation, but this one is "
                f"{self.kind}{remedy}"
            )
        unknown, residual = self._real(self.unknowns[0]), self._real(self._residual)
        try:
            roots = sp.solve(sp.simplify(residual), unknown)
        except NotImplementedError:
            roots = []
        if not roots:
            raise InputError(f"sympy finds no real closed form that solves {self._residual} = 0")
        if span is not None:
            curvature = self._real(self._curvature(span))
            roots = [r for r in roots if not sp.simplify(curvature.subs(unknown, r)).is_negative]
        return tuple(self._unreal(root) for root in roots)

    def to_jax(self) -> Callable[..., Any]:
        """Return L as a jitted function of (s, κ, κ′, *parameters), in the caller's precision.

        Equal expressions share one function, and new parameter values do not recompile it.
        """
        return _jitted(self.expr, (self.variable, *self.unknowns, *self.slopes, *self.parameters))

    def __repr__(self) -> str:
        return f"Lagrangian({self.expr}, {self.variable}, {self.unknowns[0]}, {self.slopes[0]})"

    def _repr_latex_(self) -> str:
        return (
            rf"$$\begin{{gathered}} L = {sp.latex(self.expr)} \\ "
            rf"{sp.latex(self.euler_lagrange())} \quad \text{{({self.kind})}} \end{{gathered}}$$"
        )

    @cached_property
    def _second_derivative(self) -> sp.Dummy:
        return sp.Dummy(f"{self.unknowns[0]}''", real=True)

    @cached_property
    def _residual(self) -> sp.Expr:
        (unknown,), (slope,) = self.unknowns, self.slopes
        momentum = self._derivative(self.expr, slope)
        return (
            self._derivative(self.expr, unknown)
            - self._derivative(momentum, self.variable)
            - self._derivative(momentum, unknown) * slope
            - self._derivative(momentum, slope) * self._second_derivative
        )

    def _curvature(self, span: tuple[Any, Any]) -> sp.Expr:
        if self.kind is Kind.SECOND_ORDER:
            return _direction(span) * self._derivative(self.expr, *self.slopes, *self.slopes)
        return _direction(span) * self._derivative(self._residual, *self.unknowns)

    @cached_property
    def _real_twins(self) -> dict[sp.Symbol, sp.Dummy]:
        """sympy's symbols are complex by default, which spoils the derivative of Abs and sign."""
        symbols = (self.variable, *self.unknowns, *self.slopes, *self.parameters)
        return {
            symbol: sp.Dummy(symbol.name, real=True) for symbol in symbols if not symbol.is_real
        }

    def _real(self, expr: sp.Basic) -> sp.Basic:
        return expr.xreplace(self._real_twins)

    def _unreal(self, expr: sp.Basic) -> sp.Basic:
        return expr.xreplace({twin: symbol for symbol, twin in self._real_twins.items()})

    def _derivative(self, expr: sp.Expr, *symbols: sp.Symbol) -> sp.Expr:
        return self._unreal(self._real(expr).diff(*map(self._real, symbols)))

    def _along_path(self, expr: sp.Basic) -> sp.Basic:
        path = sp.Function(self.unknowns[0].name)(self.variable)
        return expr.xreplace(
            {
                self.unknowns[0]: path,
                self.slopes[0]: path.diff(self.variable),
                self._second_derivative: path.diff(self.variable, 2),
            }
        )

    def _equation(self, residual: sp.Expr) -> sp.Eq:
        return sp.Eq(self._along_path(residual), 0, evaluate=False)


def _direction(span: tuple[Any, Any]) -> int:
    if not isinstance(span, tuple | list) or len(span) != 2:
        raise InputError(f"the span must be a pair (start, end), not {span!r}")
    start, end = (as_expression(edge, "each end of the span") for edge in span)
    if (end - start).is_positive:
        return 1
    if (end - start).is_negative:
        return -1
    raise InputError(
        f"cannot tell whether the span {span} rises or falls; give two unequal numbers"
    )


def _vanishes(expr: sp.Expr) -> bool:
    """Whether `expr` is identically zero. One probe settles most cases; simplifying is slow."""
    if expr == 0:
        return True
    symbols = sorted(expr.free_symbols, key=str)
    if not any(symbol.is_integer for symbol in symbols):
        probe = {
            symbol: sp.Rational(-1 if symbol.is_nonpositive else 1, 7) + sp.Rational(index, 1009)
            for index, symbol in enumerate(symbols)
        }
        value = expr.xreplace(probe).evalf(30)
        if value.is_Float and abs(value) > 1e-12:
            return False
    return bool(sp.simplify(sp.nsimplify(expr, rational=True)) == 0)


@lru_cache(maxsize=256)
def _jitted(expr: sp.Expr, arguments: tuple[sp.Symbol, ...]) -> Callable[..., Any]:
    import jax

    from ocp.jax_bridge import to_jax

    function = to_jax((expr,), arguments)
    return jax.jit(lambda *values: function(*values)[0])
