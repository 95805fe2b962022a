"""Formulas and lifted numbers, against sympy's own evaluation."""

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from ocp.formulas import Formula
from ocp.lifting import lift

x, y = sp.symbols("x y", real=True)
numbers = st.sampled_from([2, -3, sp.Rational(1, 3), 0.1, -0.25, 1.0, 7.5]).map(sp.S)
powers = st.sampled_from([-3, -1, 2, 5, sp.S.Half, -sp.S.Half, sp.Rational(-3, 2), 0.3])


def grown(parts):
    return st.one_of(
        st.builds(sp.Add, parts, parts, numbers),
        st.builds(sp.Mul, parts, parts, numbers),
        st.builds(lambda base, power: (1 + base**2) ** power, parts, powers),
        st.builds(lambda f, part: f(part), st.sampled_from([sp.sin, sp.atan, sp.Abs]), parts),
        st.builds(lambda a, b: sp.Piecewise((a, x > b), (b, True)), parts, numbers),
    )


@settings(max_examples=60)
@given(st.recursive(st.sampled_from([x, y]), grown, max_leaves=5))
def test_a_lifted_formula_keeps_its_value(expr):
    (form,), symbols, values = lift((expr,))
    exact = float(expr.subs({x: sp.Float(0.37, 30), y: sp.Float(-1.21, 30)}))
    ours = Formula(form, (x, y, *symbols))(np, np.float64(0.37), np.float64(-1.21), *values)
    assert ours == pytest.approx(exact, rel=1e-10, abs=1e-12)


@given(st.lists(st.floats(0.01, 100), min_size=8, max_size=8, unique=True))
def test_other_numbers_give_the_same_form(draws):
    def form(a, b, c, d):
        return lift((a * x**2 + b * sp.exp(c * y) + sp.Max(x, d),)).expressions

    assert form(*draws[:4]) == form(*draws[4:])


def test_a_multiple_of_a_sum_still_shows_that_sum():
    (form,), _, values = lift((1 / (2 - 2 * x * y),))
    assert form.has(1 - x * y)
    assert values == (2,)


def test_a_name_never_reaches_the_code():
    hostile = sp.Symbol("__import__('os').abort()")
    assert Formula(hostile**2, (hostile,))(np, 3.0) == 9
