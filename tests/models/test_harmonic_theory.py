"""The corrections to the paper, derived with sympy."""

import pytest
import sympy as sp

from ocp import Lagrangian
from ocp.models.harmonic import theory
from ocp.models.harmonic.theory import eps, kappa, lam, s, s_f, slope, t

both_ways = pytest.mark.parametrize(("compression", "sign"), [(True, 1), (False, -1)])


@both_ways
def test_the_square_root_law(compression, sign):
    law = theory.optimal_law(compression)
    assert sp.simplify(s * law.kappa_of_s - 1 - sign * sp.sqrt(s) / sp.sqrt(lam)) == 0
    assert sp.simplify(law.s_of_t - (1 - sign * t / sp.sqrt(lam)) ** 2) == 0


@both_ways
def test_the_bound_has_no_factor_of_one_half(compression, sign):
    law = theory.optimal_law(compression)
    assert sp.simplify(law.duration * law.excess_work - (1 - sp.sqrt(s_f)) ** 2) == 0


@both_ways
def test_the_smooth_equation_changes_sign_with_the_direction(compression, sign):
    path = sp.Function("kappa")(s)
    (curvature,) = sp.solve(theory.lagrangian(compression, True).euler_lagrange(), path.diff(s, 2))
    assert sp.simplify(2 * eps * curvature - sign * (lam - s / (1 - s * path) ** 2)) == 0


def test_equation_11_as_printed_is_no_minimum_in_compression():
    printed = Lagrangian(1 / (1 - s * kappa) - lam * kappa + slope**2, s, kappa, slope)
    assert printed.legendre_condition((1, 0.5)) is sp.false
    assert theory.lagrangian(True, True).legendre_condition((1, 0.5)) is sp.true


def test_the_work_between_the_jumps():
    law = theory.optimal_law(True)
    primitive = sp.integrate(sp.expand(s * law.kappa_of_s.diff(s) / 2), s)
    between = primitive.subs(s, s_f) - primitive.subs(s, 1)
    assert sp.simplify(between + sp.log(s_f) / 2 - (1 - sp.sqrt(s_f)) / sp.sqrt(lam) / 2) == 0
    opening = (law.kappa_of_s.subs(s, 1) - 1) / 2
    closing = s_f * (1 / s_f - law.kappa_of_s.subs(s, s_f)) / 2
    assert sp.simplify(opening + between + closing + sp.log(s_f) / 2 - law.excess_work) == 0
