"""Integral constraints, against closed forms."""

import numpy as np
import pytest
import sympy as sp
from scipy.optimize import brentq

from ocp import ConvergenceError, InfeasibleError, InputError, Lagrangian, OcpWarning
from ocp.solvers import collocate

x, y, p, a, b = sp.symbols("x y p a b")
X = np.linspace(0, 1, 201)
ARC = sp.sqrt(1 + p**2)
STRING = Lagrangian(p**2, x, y, p)


def rope(weight, area, length, boundary=(0, 0), **options):
    """A hanging chain and Dido's problem, in one expression so that it compiles once."""
    lagrangian, params = Lagrangian(a * y * ARC - b * y, x, y, p), {a: weight, b: area}
    return collocate(lagrangian, (0, 1), boundary, params, constraints={ARC: length}, **options)


def mode(norm=1, boundary=(0, 0), span=(0, 1), **options):
    return collocate(STRING, span, boundary, constraints={y**2: norm}, **options)


def assert_close(actual, expected, atol=1e-9):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=atol)


@pytest.mark.parametrize(("length", "rise"), [(1.0001, 0), (1.2, 0), (2, 0.5), (20, 0)])
def test_chain_hangs_as_a_catenary(length, rise):
    chord = np.sqrt(length**2 - rise**2)
    c = brentq(lambda c: 2 * c * np.sinh(0.5 / c) - chord, 0.01, 100, xtol=1e-15)
    lowest = 0.5 - c * np.arctanh(rise / length)
    depth = c * np.cosh(lowest / c)
    solution = rope(1, 0, length, (0, rise))
    assert_close(solution(X), c * np.cosh((X - lowest) / c) - depth)
    assert solution.multipliers == {ARC: pytest.approx(depth, rel=1e-9)}
    assert solution.integral(ARC) == pytest.approx(length, rel=1e-12)
    assert solution.is_minimum


@pytest.mark.parametrize("angle", [0.2, 1.3])
def test_dido_encloses_a_circular_segment(angle):
    radius = 0.5 / np.sin(angle)
    solution = rope(0, 1, 2 * angle * radius)
    assert_close(solution(X), np.sqrt(radius**2 - (X - 0.5) ** 2) - radius * np.cos(angle))
    assert solution.cost == pytest.approx(radius**2 * (np.sin(2 * angle) / 2 - angle), rel=1e-10)
    assert solution.multipliers[ARC] == pytest.approx(radius, rel=1e-9)


def test_multiplier_is_minus_the_slope_of_the_cost_and_warm_starts_save_steps():
    middle = rope(1, 0, 5)
    below, above = (rope(1, 0, 5 + change, guess=middle) for change in (-1e-4, 1e-4))
    assert (below.cost - above.cost) / 2e-4 == pytest.approx(middle.multipliers[ARC], rel=1e-8)
    assert above.iterations < middle.iterations


def test_arch_is_no_minimum():
    with pytest.warns(OcpWarning, match="Legendre"):
        arch = rope(1, 0, 1.5, guess=lambda at: 2 * at * (1 - at))
    assert_close(arch(X), -rope(1, 0, 1.5)(X))


@pytest.mark.parametrize("norm", [1e-12, 1, 1e8])
@pytest.mark.parametrize(("end", "wave"), [(0, np.pi), (None, np.pi / 2)])
def test_lowest_mode(norm, end, wave):
    solution = mode(norm, (0, end))
    assert_close(solution(X) / np.sqrt(2 * norm), np.sin(wave * X))
    assert solution.cost / norm == pytest.approx(wave**2, rel=1e-12)
    assert solution.multipliers[y**2] == pytest.approx(-(wave**2), rel=1e-12)
    assert solution.is_minimum


def test_lowest_mode_with_free_ends_costs_nothing():
    solution = mode(4, (None, None))
    assert_close(solution(X), 2)
    assert_close([solution.cost, solution.multipliers[y**2]], 0)


def test_higher_mode_is_a_saddle_along_the_constraint():
    with pytest.warns(OcpWarning, match="falls in 2 independent"):
        solution = mode(guess=lambda at: np.sin(3 * np.pi * at))
    assert_close(solution(X), np.sqrt(2) * np.sin(3 * np.pi * X))


def test_falling_span_turns_the_sign_of_the_constraint_too():
    with pytest.warns(OcpWarning, match="Legendre"):
        solution = mode(-1, span=(1, 0), guess=lambda at: at * (1 - at))
    assert_close([solution.cost, solution.multipliers[y**2]], -(np.pi**2))


def test_second_mode_is_the_minimum_once_the_first_is_ruled_out():
    constraints = {y**2: 1, y * sp.sin(a * x): 0}
    solution = collocate(STRING, (0, 1), (0, 0), {a: np.pi}, constraints=constraints)
    assert_close(np.abs(solution(X)), np.sqrt(2) * np.abs(np.sin(2 * np.pi * X)))
    assert_close(list(solution.multipliers.values()), [-4 * np.pi**2, 0])
    assert solution.is_minimum


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: rope(1, 0, 0.9), InfeasibleError, r"ds = 0\.9; the closest gives 1\."),
        (lambda: mode(-1), InfeasibleError, "ds = -1; the closest"),
        (lambda: rope(1, 0, 1), ConvergenceError, "extreme value"),
    ],
)
def test_impossible_constraint(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        ([y], "must map each integrand"),
        ({"y": 1}, "sympy expression"),
        ({y: np.nan}, "finite real number"),
        ({x: 0.5}, "holds no unknown"),
        ({a * y: 1}, "symbol a has no value"),
        ({y * x**k: 0 for k in range(9)}, "at most 8"),
        ({p: 1}, "follows from the ends"),
        ({y: 1, 2 * y: 2}, "from the others"),
    ],
)
def test_bad_constraints(constraints, message):
    with pytest.raises(InputError, match=message):
        collocate(STRING, (0, 1), (0, 1), constraints=constraints)
