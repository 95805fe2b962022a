import jax
import numpy as np
import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st

from ocp import InputError, Lagrangian
from ocp.expressions import bind
from ocp.jax_bridge import to_jax

s, kappa, slope, eps = sp.symbols("s kappa kappa' epsilon")
path = sp.Function("kappa")(s)


def lagrangian(expr):
    return Lagrangian(expr, s, kappa, slope)


@pytest.mark.parametrize(
    "expr",
    [
        eps * slope**2 / 2 + kappa**2 / 2,
        sp.sqrt((1 + slope**2) / kappa),
        sp.exp(s**2 / eps) * slope**2 + s * kappa * slope,
        1 / (1 - s * kappa) - kappa,
    ],
)
def test_equation_agrees_with_sympys_own(expr):
    (theirs,) = sp.euler_equations(expr.subs({slope: path.diff(s), kappa: path}), path, s)
    difference = lagrangian(expr).euler_lagrange().lhs - theirs.lhs
    q, p, y = sp.symbols("q p y", positive=True)
    plain = [(path.diff(s, 2), q), (path.diff(s), p), (path, y)]
    assert sp.simplify(difference.subs(plain)) == 0


@pytest.mark.parametrize(
    ("expr", "kind"),
    [
        (slope**2, "second order"),
        (1e-30 * slope**2 + kappa, "second order"),
        (sp.Abs(slope) ** 2, "second order"),
        ((kappa - s) ** 2, "algebraic"),
        (s * kappa * slope + kappa, "algebraic"),
        (s * slope + kappa, "identically true"),
        (0.1 * s * slope + 0.1 * kappa, "identically true"),
        ((sp.sin(s) ** 2 + sp.cos(s) ** 2 - 1) * slope**2 + kappa * slope, "identically true"),
        (sp.Integer(3), "identically true"),
        (kappa, "impossible"),
        (s * slope, "impossible"),
        (sp.exp(kappa), "impossible"),
        (1 / (1 - s * kappa), "impossible"),
    ],
)
def test_kind_is_named_and_the_equation_is_never_dropped(expr, kind):
    assert lagrangian(expr).kind == kind
    assert isinstance(lagrangian(expr).euler_lagrange(), sp.Eq)


@given(st.lists(st.integers(-3, 3), min_size=4, max_size=4))
def test_a_total_derivative_changes_nothing(c):
    gauge = c[0] * s * kappa + c[1] * kappa**3 + c[2] * sp.sin(s) * kappa**2 + c[3] * s
    total = gauge.diff(s) + gauge.diff(kappa) * slope
    base = slope**2 + sp.cos(kappa)
    difference = (
        lagrangian(base + total).euler_lagrange().lhs - lagrangian(base).euler_lagrange().lhs
    )
    assert sp.expand(difference) == 0


def test_natural_boundary_condition():
    condition = lagrangian(slope**2 / 2 + 3 * kappa * slope).natural_boundary_condition()
    assert condition == sp.Eq(path.diff(s) + 3 * path, 0)


@pytest.mark.parametrize(
    ("expr", "names"),
    [
        (slope**2 / 2 + sp.cos(kappa), {"energy"}),
        (s * slope**2, {"momentum"}),
        (sp.sqrt(1 + slope**2), {"energy", "momentum"}),
        (slope**2 + s * kappa, set()),
    ],
)
def test_first_integrals_are_constant_along_solutions(expr, names):
    integrals = lagrangian(expr).first_integrals()
    assert set(integrals) == names
    (acceleration,) = sp.solve(lagrangian(expr).euler_lagrange(), path.diff(s, 2))
    for integral in integrals.values():
        assert sp.simplify(integral.diff(s).subs(path.diff(s, 2), acceleration)) == 0


def test_legendre_condition_minds_the_direction():
    assert lagrangian(slope**2).legendre_condition((0, 1)) is sp.true
    assert lagrangian(slope**2).legendre_condition((1, 0.5)) is sp.false
    assert lagrangian(-(slope**2)).legendre_condition((1, 0.5)) is sp.true
    undecided = lagrangian(eps * slope**2).legendre_condition((1, 0))
    assert undecided.subs(eps, -1)
    assert not undecided.subs(eps, 1)


def test_closed_forms_keep_the_minimum_for_the_span():
    cubic = lagrangian(kappa**3 / 3 - (1 + s**2) ** 2 * kappa)
    assert set(cubic.closed_forms()) == {1 + s**2, -1 - s**2}
    assert cubic.closed_forms((0, 1)) == (1 + s**2,)
    assert cubic.closed_forms((1, 0)) == (-1 - s**2,)


def test_latex_holds_the_equation_and_its_kind():
    latex = lagrangian(eps * slope**2)._repr_latex_()
    assert r"\frac{d^{2}}{d s^{2}} \kappa" in latex
    assert "second order" in latex


def test_compiles_once_with_parameters_at_run_time():
    compiled = lagrangian(eps * slope**2 + 7 * kappa).to_jax()
    assert lagrangian(eps * slope**2 + 7 * kappa).to_jax() is compiled
    assert [compiled(0.0, 1.0, 2.0, value) for value in (1.0, 3.0)] == [11, 19]
    assert compiled._cache_size() == 1


@pytest.mark.parametrize(
    "expr",
    [
        sp.erf(s),
        10**30 * s,
        sp.Integer(2),
        sp.Max(s, 1 - s, 0.4),
        0.1234567890123456 / s**2,
        sp.Piecewise((sp.sqrt(s - sp.S.Half), s > sp.S.Half), (s**2, True)),
    ],
)
def test_jax_gives_sympys_values_and_slopes(expr):
    points = np.array([0.25, 0.75])
    real = sp.Symbol("s", real=True)
    expr = expr.subs(s, real)
    function = to_jax((expr,), (real,))
    with jax.enable_x64(True):
        values, slopes = function(points)[0], jax.grad(lambda x: function(x)[0].sum())(points)
    for ours, theirs in ((values, expr), (slopes, expr.diff(real))):
        np.testing.assert_allclose(ours, [float(theirs.subs(real, x)) for x in points], rtol=2e-15)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lagrangian("__import__('os')"), "sympy expression, not str"),
        (lambda: lagrangian(path**2), "no formula"),
        (lambda: lagrangian(sp.I * slope**2), "real and finite"),
        (lambda: Lagrangian(slope**2, s, kappa, kappa), "two roles"),
        (lambda: Lagrangian(slope**2, "s", kappa, slope), "sympy Symbol"),
        (lambda: lagrangian(slope**2 + sp.Symbol("s", positive=True)), "both named s"),
        (lambda: lagrangian(sp.LambertW(kappa) + slope**2).to_jax(), "cannot run LambertW"),
        (lambda: lagrangian(sp.DiracDelta(s) * kappa).to_jax(), "cannot run DiracDelta"),
        (lambda: lagrangian(slope**2).closed_forms(), "collocate"),
        (lambda: lagrangian(sp.sin(kappa) + s * kappa**2).closed_forms(), "no real closed form"),
        (lambda: lagrangian(slope**2).legendre_condition((1, 1)), "rises or falls"),
        (lambda: bind([eps], {}), "epsilon has no value"),
        (lambda: bind([eps], {eps: 1, "mu": 2}), "mu, which is no parameter"),
        (lambda: bind([eps], {sp.Symbol("epsilon", real=True): 1}), "clashes"),
        (lambda: bind([eps], {eps: float("nan")}), "finite"),
        (lambda: bind([sp.Symbol("a", positive=True)], {"a": -1}), "declared positive"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
