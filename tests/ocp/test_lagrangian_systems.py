import pytest
import sympy as sp

from ocp import InputError, Lagrangian

s, x, y, p, q, a = sp.symbols("s x y p q a")
X, Y = sp.Function("x")(s), sp.Function("y")(s)
KEPLER = (p**2 + x**2 * q**2) / 2 + a / x


def system(expr):
    return Lagrangian(expr, s, [x, y], [p, q])


@pytest.mark.parametrize("expr", [KEPLER, s * p * q + sp.sin(x * y) * p**2, x * q - y**2])
def test_equations_agree_with_sympys_own(expr):
    theirs = sp.euler_equations(expr.subs({p: X.diff(s), q: Y.diff(s), x: X, y: Y}), [X, Y], s)
    for ours, other in zip(system(expr).euler_lagrange(), theirs, strict=True):
        assert sp.expand(ours.lhs - other.lhs) == 0


@pytest.mark.parametrize(
    ("expr", "kind", "algebraic"),
    [
        (KEPLER, "second order", ()),
        (p * q, "second order", ()),
        (p**2 + (y - x) ** 2, "degenerate", (y,)),
        ((0.1 * p + 0.3 * q) ** 2 + x**2, "degenerate", ()),
        (sp.sqrt(p**2 + q**2), "degenerate", ()),
        ((x - y) ** 2, "degenerate", (x, y)),
        (x**2, "degenerate", (x, y)),
        (x * q - x**2 - y**2, "first order", (x,)),
        (x**2 + (y - s) ** 2 + x * y, "algebraic", (x, y)),
        (x * q + y * p, "identically true", ()),
        (p**2 + y, "impossible", (y,)),
    ],
)
def test_kind(expr, kind, algebraic):
    assert (system(expr).kind, system(expr).algebraic_unknowns) == (kind, algebraic)
    assert len(system(expr).euler_lagrange()) == 2


def test_natural_conditions_and_first_integrals():
    kepler = system(KEPLER)
    assert [c.lhs for c in kepler.natural_boundary_condition()] == [X.diff(s), X**2 * Y.diff(s)]
    assert set(kepler.first_integrals()) == {"energy", "momentum y"}
    accelerations = sp.solve(kepler.euler_lagrange(), [X.diff(s, 2), Y.diff(s, 2)])
    for integral in kepler.first_integrals().values():
        assert sp.simplify(integral.diff(s).subs(accelerations)) == 0


def test_legendre_condition_is_on_the_matrix():
    condition = system(p**2 + q**2 + a * p * q).legendre_condition((0, 1))
    assert [bool(condition.subs(a, value)) for value in (1.9, 2.1)] == [True, False]
    assert system(-(p**2) - q**2).legendre_condition((1, 0)) is sp.true
    assert system(p**2 - y**2).legendre_condition((0, 1)) is sp.false
    assert system(x * q + x**2 + y**2).legendre_condition((0, 1)) is sp.false


def test_closed_forms():
    cubic = system(x**3 / 3 - x + (y - s * x) ** 2)
    assert set(cubic.closed_forms()) == {(1, s), (-1, -s)}
    assert cubic.closed_forms((0, 1)) == ((1, s),)
    assert cubic.closed_forms((1, 0)) == ()


def test_latex_jax_and_a_list_of_one():
    assert system(KEPLER)._repr_latex_().count("= 0") == 2
    assert system(KEPLER).to_jax()(0.0, 2.0, 9.0, 4.0, 3.0, 6.0) == 29
    assert Lagrangian(p**2, s, [x], [p]).euler_lagrange() == (sp.Eq(-2 * X.diff(s, 2), 0),)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Lagrangian(p**2, s, [x, y], [p]), "one slope each"),
        (lambda: Lagrangian(p**2, s, [x, y], p), "one slope each"),
        (lambda: Lagrangian(p**2, s, x, [p]), "sympy Symbol"),
        (lambda: Lagrangian(p**2, s, [x, x], [p, q]), "two roles"),
        (lambda: Lagrangian(p**2, s, []), "at least one"),
        (lambda: system((x - y) ** 2).closed_forms(), "degenerate"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
