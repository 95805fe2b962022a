"""An expression in (s, κ, κ′), rewritten in offsets from an end and compiled."""

from collections.abc import Iterator
from functools import cached_property, lru_cache
from itertools import chain, combinations

import sympy as sp
from sympy.core.relational import Relational

from ocp.jax_bridge import JaxFunction, to_jax

Symbols = tuple[sp.Symbol, ...]


def magnitude(expr: sp.Expr) -> sp.Expr:
    """Return the size `expr` would have if no sum in it cancelled: its rounding scales with it."""
    if expr.is_Add or expr.is_Mul:
        return expr.func(*map(magnitude, expr.args))
    if expr.is_Pow and expr.exp.is_Integer and expr.exp > 0:
        return magnitude(expr.base) ** expr.exp
    return abs(expr) if expr.is_number else sp.Abs(expr, evaluate=False)


def _factors(expr: sp.Expr) -> Iterator[sp.Expr]:
    for factor in sp.Mul.make_args(expr):
        yield from _factors(factor.base) if factor.is_Pow else [factor]


def _bases(expr: sp.Expr) -> Iterator[sp.Expr]:
    """Yield what must not vanish for `expr` to be smooth: the bases of poles, roots and logs."""
    for power in expr.atoms(sp.Pow):
        if not (power.exp.is_integer and power.exp.is_nonnegative):
            yield from _factors(power.base)
    for logarithm in expr.atoms(sp.log):
        yield from _factors(logarithm.args[0])


def _jumps(expr: sp.Expr) -> Iterator[sp.Expr]:
    """Yield functions that change sign where `expr` may jump."""
    yield from (relation.lhs - relation.rhs for relation in expr.atoms(Relational))
    yield from (step.args[0] for step in expr.atoms(sp.Heaviside, sp.sign))
    yield from (sp.sin(sp.pi * stair.args[0]) for stair in expr.atoms(sp.floor, sp.ceiling))
    yield from (sp.sin(sp.pi * saw.args[0] / saw.args[1]) for saw in expr.atoms(sp.Mod))


def _kinks(expr: sp.Expr) -> Iterator[sp.Expr]:
    yield from (absolute.args[0] for absolute in expr.atoms(sp.Abs))
    for extreme in expr.atoms(sp.Min, sp.Max):
        yield from (a - b for a, b in combinations(extreme.args, 2))


def _derivative(expr: sp.Expr, symbol: sp.Symbol) -> sp.Expr:
    return expr.diff(symbol).replace(sp.DiracDelta, lambda *_: sp.S.Zero)


def _constant_ratio(total: sp.Expr, base: sp.Expr) -> sp.Expr | None:
    """Return the number by which one sum is a multiple of another, if there is one."""
    ours, theirs = total.as_coefficients_dict(), base.as_coefficients_dict()
    if ours.keys() != theirs.keys():
        return None
    ratios = {ours[term] / theirs[term] for term in ours}
    return ratios.pop() if len(ratios) == 1 else None


def _reals(name: str, count: int) -> Symbols:
    return tuple(sp.Dummy(f"{name}{index}", real=True) for index in range(count))


class Integrand:
    """Compiled functions of (δs, δκ…, κ′…, s_end, κ_end…, parameters…, vanishes…, multipliers…).

    Near a singular end a base such as 1 − sκ is far smaller than the rounding of sκ. Each
    polynomial base is therefore also expanded in (δs, δκ) without its constant term, and its
    run-time flag `vanishes` picks that form at an end where the constant is zero.

    With constraints g, what is made stationary is `expr` + Σ multiplier × g. The `extras` are
    only integrated along the curve, and share the rewriting.
    """

    def __init__(
        self,
        expr: sp.Expr,
        constraints: tuple[sp.Expr, ...],
        s: sp.Symbol,
        unknowns: Symbols,
        slopes: Symbols,
        parameters: Symbols,
        extras: tuple[sp.Expr, ...] = (),
    ) -> None:
        self._cost, self._constraints, self._extras = expr, constraints, extras
        multipliers = _reals("multiplier", len(constraints))
        self.expr = expr = sp.Add(expr, *map(sp.Mul, multipliers, constraints))
        self._place, self._moving = (s, *unknowns), (*unknowns, *slopes)
        every = [b for b in sp.ordered(set(_bases(expr))) if b.has(s, *self._moving)]
        self._all = sp.Tuple(expr, *extras)
        self.bases = tuple(
            base
            for base in sp.ordered(set(_bases(self._all)))
            if base.has(*self._place) and not base.has(*slopes)
        )
        # Under a positive power, a base that cannot be negative may touch zero freely.
        poles = {f for p in expr.atoms(sp.Pow) if not p.exp.is_positive for f in _factors(p.base)}
        self._barriers = [
            base
            for base in every
            if base.has(*self._moving) and (base in poles or not base.is_nonnegative)
        ]

        offsets, ends = _reals("offset", len(self._place)), _reals("end", len(self._place))
        rates, values = _reals("slope", len(slopes)), _reals("parameter", len(parameters))
        flags = _reals("vanishes", len(self.bases))
        self._arguments = (*offsets, *rates, *ends, *values, *flags, *multipliers)
        self._varied = (*offsets[1:], *rates)
        self._end_arguments = (*self._place, *parameters)

        renamed = dict(zip((*slopes, *parameters), (*rates, *values), strict=True))
        at_end = renamed | dict(zip(self._place, ends, strict=True))
        moved = renamed | {v: e + d for v, e, d in zip(self._place, ends, offsets, strict=True)}
        self._rewrites = dict(moved)
        for base, vanishes in zip(self.bases, flags, strict=True):
            if base.is_Add and base.is_polynomial(*self._place):
                plain = base.xreplace(moved)
                expanded = sp.expand(plain - base.xreplace(at_end))
                self._rewrites[base] = vanishes * expanded + (1 - vanishes) * plain
                # sympy writes 2(1 − sκ) as 2 − 2sκ, which needs its digits as much.
                for other in self._all.atoms(sp.Add) - set(self.bases):
                    if (ratio := _constant_ratio(other, base)) is not None:
                        self._rewrites[other] = ratio * self._rewrites[base]

    @cached_property
    def bases_at_end(self) -> JaxFunction:
        """Of (s, κ…, parameters…): each base, then the magnitude of each."""
        return to_jax((*self.bases, *map(magnitude, self.bases)), self._end_arguments)

    @cached_property
    def value(self) -> JaxFunction:
        """The expression and its magnitude."""
        return self._compile(self._shifted(self.expr), self._size(self.expr))

    @cached_property
    def expansion(self) -> JaxFunction:
        """L and its derivatives, in the order that `expansion.unpack` reads."""
        for given in (self._cost, *self._constraints):  # to refuse in the user's names
            to_jax((given,), tuple(sp.ordered(given.free_symbols)))
        own, *others = map(self._first_order, (self.expr, *self._constraints))
        hessian = [_derivative(first, z) for first in own[2:] for z in self._varied]
        return self._compile(*own, *hessian, *chain(*others), *map(self._shifted, self._barriers))

    @cached_property
    def terms(self) -> JaxFunction:
        """The cost, each of its additive terms, and each constraint."""
        parts = (self._cost, *self._summands(), *self._constraints)
        return self._compile(*map(self._shifted, parts))

    @cached_property
    def integrals(self) -> JaxFunction:
        """The cost and each of the extras, then the magnitude of each."""
        parts = (self._cost, *self._extras)
        return self._compile(*map(self._shifted, parts), *map(self._size, parts))

    @cached_property
    def switches(self) -> JaxFunction | None:
        """Functions that change sign wherever the expression jumps or has a kink."""
        return self._signs({*_jumps(self._all), *_kinks(self._all)})

    @cached_property
    def fixed_switches(self) -> JaxFunction | None:
        """The switches that depend on s alone."""
        every = {*_jumps(self.expr), *_kinks(self.expr)}
        return self._signs({switch for switch in every if not switch.has(*self._moving)})

    @cached_property
    def moving_jumps(self) -> JaxFunction | None:
        """The jumps whose place depends on the curve."""
        return self._signs({jump for jump in _jumps(self.expr) if jump.has(*self._moving)})

    def _summands(self) -> Iterator[sp.Expr]:
        """Yield the cost's terms. κ′² − sκκ′² counts as one: apart, each has no finite integral."""
        slopes = self._moving[len(self._place) - 1 :]
        groups: dict[sp.Expr, list[sp.Expr]] = {}
        for term in sp.Add.make_args(self._cost):
            factor, rough = term.as_independent(*slopes, as_Add=False)
            groups.setdefault(rough, []).append(factor)
        for rough, factors in groups.items():
            total = sp.Add(*factors)
            whole = rough != 1 and len(factors) > 1 and self._has_base_as_factor(total)
            yield from (factor * rough for factor in ([total] if whole else factors))

    def _has_base_as_factor(self, total: sp.Expr) -> bool:
        return bool(total.is_polynomial(*self._place)) and any(
            sp.rem(total, base, *self._place) == 0
            for base in self.bases
            if base.is_Add and base.is_polynomial(*self._place)
        )

    def _first_order(self, expr: sp.Expr) -> list[sp.Expr]:
        shifted = self._shifted(expr)
        return [shifted, self._size(expr), *(_derivative(shifted, z) for z in self._varied)]

    def _signs(self, switches: set[sp.Expr]) -> JaxFunction | None:
        return self._compile(*map(self._shifted, sp.ordered(switches))) if switches else None

    def _shifted(self, expr: sp.Expr) -> sp.Expr:
        return expr.xreplace(self._rewrites)

    def _size(self, expr: sp.Expr) -> sp.Expr:
        return magnitude(self._shifted(expr))

    def _compile(self, *expressions: sp.Expr) -> JaxFunction:
        return to_jax(expressions, self._arguments)


integrand_of = lru_cache(maxsize=128)(Integrand)
