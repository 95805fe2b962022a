"""A Lagrangian L(s, κ, κ′) and what the calculus of variations says about it."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property, lru_cache
from itertools import combinations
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
    FIRST_ORDER = "first order"
    DEGENERATE = "degenerate"


@dataclass(frozen=True, init=False, repr=False)
class Lagrangian:
    """The integrand of J[κ] = ∫ L(s, κ, κ′) ds.

    Args:
        expr: L, as a sympy expression. Every other symbol in it is a parameter.
        variable: the symbol of the independent variable s.
        unknown: the symbol of the unknown function κ; for a system, a list of symbols.
        slope: the symbol of its derivative κ′ = dκ/ds; may be left out if L has none.
            For a system, a list in the order of the unknowns.

    All symbols are taken to be real. For a system, equations and closed forms come as tuples
    with one entry for each unknown.
    """

    expr: sp.Expr
    variable: sp.Symbol
    unknowns: tuple[sp.Symbol, ...]
    slopes: tuple[sp.Symbol, ...]
    parameters: tuple[sp.Symbol, ...]
    is_system: bool

    def __init__(
        self,
        expr: sp.Expr,
        variable: sp.Symbol,
        unknown: sp.Symbol | Sequence[sp.Symbol],
        slope: sp.Symbol | Sequence[sp.Symbol] | None = None,
    ) -> None:
        expr = as_expression(expr, "the Lagrangian")
        unknowns, slopes = _unknowns_and_slopes(unknown, slope)
        vars(self).update(
            expr=expr,
            variable=variable,
            unknowns=unknowns,
            slopes=slopes,
            parameters=parameters_of([expr], [variable, *unknowns, *slopes]),
            is_system=isinstance(unknown, list | tuple),
        )

    @cached_property
    def kind(self) -> Kind:
        """Second order, algebraic, identically true (every κ is stationary) or impossible.

        A system may also be of first order, or degenerate: its equations are of mixed orders,
        or do not determine every unknown.
        """
        if self._is_regular(self._stiffness):
            return Kind.SECOND_ORDER
        binding = [r for r in self._residuals if not _vanishes(self._real(r))]
        if not binding:
            return Kind.IDENTICALLY_TRUE
        if any(map(self._never_zero, binding)):
            return Kind.IMPOSSIBLE
        if not self._is_zero(self._stiffness):
            return Kind.DEGENERATE
        if not self._is_zero(self._twist):
            return Kind.FIRST_ORDER if self._is_regular(self._twist) else Kind.DEGENERATE
        regular = self._is_regular(self._jacobian(self._residuals, self.unknowns))
        return Kind.ALGEBRAIC if regular or len(self.unknowns) == 1 else Kind.DEGENERATE

    @cached_property
    def algebraic_unknowns(self) -> tuple[sp.Symbol, ...]:
        """The unknowns whose slope is not in L, so that they can meet no boundary value."""
        pairs = zip(self.unknowns, self._momenta, strict=True)
        return tuple(unknown for unknown, momentum in pairs if _vanishes(momentum))

    def euler_lagrange(self) -> Any:
        """Return ∂L/∂κ − d/ds ∂L/∂κ′ = 0, for the function κ(s). It is never dropped."""
        return self._shaped(self._equations())

    def natural_boundary_condition(self) -> Any:
        """Return ∂L/∂κ′ = 0, which holds at an end where κ is left free."""
        return self._shaped(map(self._equation, self._momenta))

    def first_integrals(self) -> dict[str, sp.Expr]:
        """Return what is constant along every solution, by name.

        "energy" is Σ κ′ ∂L/∂κ′ − L, where L does not depend on s. "momentum" is ∂L/∂κ′, where L
        does not depend on κ; in a system, that of the unknown x is "momentum x".
        """
        energy = sp.Add(*map(sp.Mul, self.slopes, self._momenta)) - self.expr
        candidates = {"energy": (self.variable, energy)}
        for unknown, momentum in zip(self.unknowns, self._momenta, strict=True):
            candidates[f"momentum {unknown}" if self.is_system else "momentum"] = unknown, momentum
        return {
            name: self._along_path(integral)
            for name, (absent, integral) in candidates.items()
            if _vanishes(self._derivative(self.expr, absent)) and not _vanishes(integral)
        }

    def legendre_condition(self, span: tuple[Any, Any]) -> sp.Basic:
        """Return the condition that a minimum of the integral over `span` must meet.

        It is ∂²L/∂κ′² ≥ 0 for a rising span and ≤ 0 for a falling one, where ds is negative.
        An algebraic equation has no such term, so the curvature in κ takes its place. For a
        system the matrix must be semidefinite: no principal minor is negative. The result is
        `sympy.true` or `sympy.false` where the symbols' assumptions decide it.
        """
        conditions = [self._real(minor) >= 0 for minor in _minors(self._curvature(span))]
        if len(self.unknowns) > 1 and self._is_zero(self._stiffness):
            # With no stiffness, small fast loops gain from any term such as x y′ − y x′.
            conditions += [sp.Eq(self._real(t), 0) for t in self._twist if not _vanishes(t)]
        return self._along_path(self._unreal(sp.And(*conditions)))

    def closed_forms(self, span: tuple[Any, Any] | None = None) -> tuple[Any, ...]:
        """Return each κ(s) that solves an algebraic Euler–Lagrange equation.

        Given a `span`, leave out those that are shown to be no minimum over it.
        """
        if self.kind is not Kind.ALGEBRAIC:
            remedy = "; solve it with ocp.solvers.collocate" * (self.kind is Kind.SECOND_ORDER)
            raise InputError(
                f"closed forms need an algebraic Euler–Lagrange equation, but this one is "
                f"{self.kind}{remedy}"
            )
        unknowns = [self._real(unknown) for unknown in self.unknowns]
        residuals = [sp.simplify(self._real(residual)) for residual in self._residuals]
        try:
            roots = sp.solve(residuals if len(unknowns) > 1 else residuals[0], unknowns, dict=True)
        except NotImplementedError:
            roots = []
        if not roots:
            equations = ", ".join(f"{residual} = 0" for residual in self._residuals)
            raise InputError(f"sympy finds no real closed form that solves {equations}")
        if any(len(root) < len(unknowns) for root in roots):
            raise InputError("the equations have a family of solutions that leaves an unknown free")
        if span is not None:
            minors = [self._real(minor) for minor in _minors(self._curvature(span))]
            roots = [
                r for r in roots if not any(sp.simplify(m.subs(r)).is_negative for m in minors)
            ]
        return tuple(self._shaped(self._unreal(root[y]) for y in unknowns) for root in roots)

    def to_jax(self) -> Callable[..., Any]:
        """Return L as a jitted function of (s, κ…, κ′…, *parameters), in the caller's precision.

        Equal expressions share one function, and new parameter values do not recompile it.
        """
        return _jitted(self.expr, (self.variable, *self.unknowns, *self.slopes, *self.parameters))

    def __repr__(self) -> str:
        unknowns, slopes = self._shaped(self.unknowns), self._shaped(self.slopes)
        return f"Lagrangian({self.expr}, {self.variable}, {unknowns}, {slopes})"

    def _repr_latex_(self) -> str:
        equations = r" \\ ".join(map(sp.latex, self._equations()))
        return (
            rf"$$\begin{{gathered}} L = {sp.latex(self.expr)} \\ "
            rf"{equations} \quad \text{{({self.kind})}} \end{{gathered}}$$"
        )

    @cached_property
    def _second_derivatives(self) -> tuple[sp.Dummy, ...]:
        return tuple(sp.Dummy(f"{unknown}''", real=True) for unknown in self.unknowns)

    @cached_property
    def _momenta(self) -> tuple[sp.Expr, ...]:
        return tuple(self._derivative(self.expr, slope) for slope in self.slopes)

    @cached_property
    def _stiffness(self) -> sp.Matrix:
        return self._jacobian(self._momenta, self.slopes)

    @cached_property
    def _twist(self) -> sp.Matrix:
        """What multiplies the slopes in the equations of an L that is linear in them."""
        mixed = self._jacobian(self._momenta, self.unknowns)
        return mixed.T - mixed

    @cached_property
    def _residuals(self) -> tuple[sp.Expr, ...]:
        moving = (self.variable, *self.unknowns, *self.slopes)
        rates = (1, *self.slopes, *self._second_derivatives)
        return tuple(
            self._derivative(self.expr, unknown)
            - sum(self._derivative(momentum, z) * v for z, v in zip(moving, rates, strict=True))
            for unknown, momentum in zip(self.unknowns, self._momenta, strict=True)
        )

    def _curvature(self, span: tuple[Any, Any]) -> sp.Matrix:
        """The Hessian in what a curve can change abruptly: slopes, and algebraic unknowns."""
        if self._is_zero(self._stiffness):
            return _direction(span) * self._jacobian(self._residuals, self.unknowns)
        pairs = zip(self.unknowns, self.slopes, strict=True)
        abrupt = [y if y in self.algebraic_unknowns else slope for y, slope in pairs]
        gradient = [self._derivative(self.expr, z) for z in abrupt]
        return _direction(span) * self._jacobian(gradient, abrupt)

    def _jacobian(self, exprs: Sequence[sp.Expr], symbols: Sequence[sp.Symbol]) -> sp.Matrix:
        return sp.Matrix([[self._derivative(expr, z) for z in symbols] for expr in exprs])

    def _is_zero(self, matrix: sp.Matrix) -> bool:
        return all(map(_vanishes, matrix))

    def _is_regular(self, matrix: sp.Matrix) -> bool:
        # In floats, the determinant of a singular matrix need not cancel.
        exact = matrix.xreplace({f: sp.nsimplify(f, rational=True) for f in matrix.atoms(sp.Float)})
        return not _vanishes(_determinant(exact))

    def _never_zero(self, residual: sp.Expr) -> bool:
        numerator = sp.numer(sp.together(self._real(residual)))
        moving = map(self._real, (*self.unknowns, *self.slopes, *self._second_derivatives))
        return numerator.is_zero is False or all(_vanishes(numerator.diff(z)) for z in moving)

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
        along: dict[sp.Symbol, sp.Expr] = {}
        for orders in zip(self.unknowns, self.slopes, self._second_derivatives, strict=True):
            path = sp.Function(orders[0].name)(self.variable)
            along |= {z: path.diff(self.variable, order) for order, z in enumerate(orders)}
        return expr.xreplace(along)

    def _shaped(self, each: Iterable[Any]) -> Any:
        return tuple(each) if self.is_system else next(iter(each))

    def _equations(self) -> list[sp.Eq]:
        trivial = self.kind is Kind.IDENTICALLY_TRUE
        return [self._equation(sp.S.Zero if trivial else r) for r in self._residuals]

    def _equation(self, residual: sp.Expr) -> sp.Eq:
        return sp.Eq(self._along_path(residual), 0, evaluate=False)


def _unknowns_and_slopes(unknown: Any, slope: Any) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
    if not isinstance(unknown, list | tuple):
        return (unknown,), (sp.Symbol(f"{unknown}'") if slope is None else slope,)
    if not unknown:
        raise InputError("a system needs at least one unknown function")
    slopes = [sp.Symbol(f"{each}'") for each in unknown] if slope is None else slope
    if not isinstance(slopes, list | tuple) or len(slopes) != len(unknown):
        raise InputError(f"the unknowns {unknown} need a list of one slope each, not {slope!r}")
    return tuple(unknown), tuple(slopes)


def _determinant(matrix: sp.Matrix) -> sp.Expr:
    """Expand by minors on stand-ins: sympy's own routine simplifies the entries, slowly."""
    names = {entry: sp.Dummy() for entry in matrix if not entry.is_number}
    plain = matrix.applyfunc(lambda entry: names.get(entry, entry))
    return plain.det(method="laplace").xreplace({name: entry for entry, name in names.items()})


def _minors(matrix: sp.Matrix) -> list[sp.Expr]:
    """Return every principal minor."""
    indices = range(matrix.rows)
    subsets = (list(rows) for size in indices for rows in combinations(indices, size + 1))
    return [_determinant(matrix.extract(rows, rows)) for rows in subsets]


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
