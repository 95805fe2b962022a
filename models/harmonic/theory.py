"""The harmonic trap in symbols, in reduced units (γ = kT = κ_i = 1).

Only the dynamics and the energy are stated. Everything else is derived from them.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from ocp.lagrangian import Lagrangian

s, t, s_f, duration = sp.symbols("s t s_f Delta_t", positive=True)
kappa, slope = sp.symbols("kappa kappa'", real=True)
lam, eps = sp.symbols("lambda epsilon", nonnegative=True)

VARIANCE_RATE = 2 * (1 - kappa * s)
ENERGY = kappa * s / 2

# Both per unit of s. The energy is the same in the two equilibria, so the work equals the heat.
TIME_DENSITY = 1 / VARIANCE_RATE
WORK_DENSITY = -ENERGY.diff(s)
# Along the path of equilibria the work is ΔF.
EXCESS_DENSITY = WORK_DENSITY - WORK_DENSITY.subs(
    kappa, sp.solve_linear(VARIANCE_RATE, symbols=[kappa])[1]
)


@cache
def lagrangian(compression: bool, smooth: bool) -> Lagrangian:
    """The integrand of J = 2Δt + 2λW + ε∫κ′²|ds|, from s_i to s_f."""
    roughness = (-1 if compression else 1) * slope**2 if smooth else 0
    return Lagrangian(2 * TIME_DENSITY + 2 * lam * WORK_DENSITY + eps * roughness, s, kappa, slope)


class OptimalLaw(NamedTuple):
    """The optimum between its two jumps, in terms of `lam` and `s_f`."""

    kappa_of_s: sp.Expr
    s_of_t: sp.Expr
    duration: sp.Expr
    excess_work: sp.Expr


@cache
def optimal_law(compression: bool) -> OptimalLaw:
    """Solve the algebraic Euler–Lagrange equation, then the dynamics along its minimum."""
    weight = sp.Dummy("lambda", positive=True)
    integrand = lagrangian(compression, smooth=False).expr.subs(lam, weight)
    span = (1, 0) if compression else (1, 2)
    (path,) = Lagrangian(integrand, s, kappa, slope).closed_forms(span)
    path = sp.expand(path)

    def from_start(density: sp.Expr) -> sp.Expr:
        primitive = sp.integrate(sp.expand(density), s)
        return primitive - primitive.subs(s, 1)

    elapsed = from_start(TIME_DENSITY.subs(kappa, path))
    spread = sp.Dummy("spread", real=True)
    (spread_of_t,) = sp.solve(elapsed.subs(sp.sqrt(s), spread) - t, spread)
    excess = from_start(EXCESS_DENSITY.subs(kappa, path))
    law = (path, spread_of_t**2, elapsed.subs(s, s_f), excess.subs(s, s_f))
    return OptimalLaw(*(part.subs(weight, lam) for part in law))


@cache
def optimal_kappa(compression: bool) -> Callable[..., Any]:
    """κ(t, λ) between the jumps."""
    law = optimal_law(compression)
    return _numeric((t, lam), law.kappa_of_s.subs(s, law.s_of_t))


@cache
def optimal_speed(compression: bool) -> Callable[..., Any]:
    """|ds/dt| on the optimum, as a function of (s, λ)."""
    rate = VARIANCE_RATE.subs(kappa, optimal_law(compression).kappa_of_s)
    return _numeric((s, lam), sp.Abs(sp.expand(rate)))


@cache
def optimal_at_unit_lam(compression: bool) -> Callable[..., Any]:
    """Δt at λ = 1, as a function of s_f. The excess work there is the same."""
    return _numeric((s_f,), optimal_law(compression).duration.subs(lam, 1))


def free_end_variance(span: float, kappa_f: float) -> float:
    """The final variance of least work: the optimum to there, then a jump to `kappa_f`."""
    compression, spread = kappa_f > 1, sp.Dummy("spread", positive=True)
    law = optimal_law(compression)
    excess = sp.expand(law.excess_work * law.duration) / sp.Rational(span)
    reversible = sp.integrate(WORK_DENSITY - EXCESS_DENSITY, s)
    work = excess.subs(s_f, s) + reversible + ENERGY.subs(kappa, sp.Rational(kappa_f))
    (best,) = sp.solve(work.subs(s, spread**2).diff(spread), spread)
    return float((best**2).evalf(30))


def optimal_lam(compression: bool, target: str, value: float, final_variance: float) -> float:
    """The λ at which the optimum's "duration" or "excess_work" has this value."""
    # Exact inputs, since 1 − √s_f loses its digits when the stiffnesses are close.
    exact = {_target: sp.Rational(value), s_f: sp.Rational(final_variance)}
    return float(_lam_for(compression, target).evalf(20, subs=exact))


def optimal_duration(compression: bool, weight: float, final_variance: float) -> float:
    """Δt of the optimum at λ = `weight`."""
    exact = {lam: sp.Rational(weight), s_f: sp.Rational(final_variance)}
    return float(optimal_law(compression).duration.evalf(20, subs=exact))


@cache
def ese_kappa() -> Callable[..., Any]:
    """κ(t, Δt, s_f) that makes 1/s follow a cubic with level ends (Martínez et al., 2016)."""
    u = t / duration
    variance = 1 / (1 + (1 / s_f - 1) * u**2 * (3 - 2 * u))
    rate = sp.Dummy("rate")
    (needed,) = sp.solve(VARIANCE_RATE - rate, kappa)
    return _numeric((t, duration, s_f), needed.subs({rate: variance.diff(t), s: variance}))


_target = sp.Dummy("target", positive=True)


@cache
def _lam_for(compression: bool, target: str) -> sp.Expr:
    root = sp.Dummy("root", real=True)
    expr = getattr(optimal_law(compression), target).subs(sp.sqrt(lam), root)
    (solution,) = sp.solve(expr - _target, root, simplify=False)
    return solution**2


def _numeric(arguments: tuple[sp.Symbol, ...], expr: sp.Expr) -> Callable[..., Any]:
    function: Callable[..., Any] = sp.lambdify(arguments, expr, np, docstring_limit=0)
    return function
