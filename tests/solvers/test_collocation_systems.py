"""Several unknown functions, against closed forms."""

import numpy as np
import pytest
import sympy as sp

from ocp import InputError, Lagrangian, OcpWarning
from ocp.solvers import collocate

s, x, y, p, q, a, b, c = sp.symbols("s x y p q a b c")
S = np.linspace(0, 1, 201)
# Normal modes x ± y/c, of which the difference has the stiffness a and the spring b.
MODES = (p + q / c) ** 2 + a * (p - q / c) ** 2 + b * (x - y / c) ** 2
COUPLED = Lagrangian(MODES, s, [x, y], [p, q])


def coupled(boundary, a_value=1, b_value=4, unit=1, **options):
    return collocate(COUPLED, (0, 1), boundary, {a: a_value, b: b_value, c: unit}, **options)


def assert_close(actual, expected, atol=1e-9):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=atol)


@pytest.mark.parametrize(("rate", "unit"), [(2, 1), (100, 1), (100, 1e-12)])
def test_normal_modes_in_any_units(rate, unit):
    solution = coupled(((1, 0), (2, 2 * unit)), b_value=rate**2, unit=unit)
    first, second = solution(S)
    assert_close(first + second / unit, 1 + 3 * S)
    assert_close(first - second / unit, np.sinh(rate * (1 - S)) / np.sinh(rate))
    assert solution.cost == pytest.approx(9 + rate / np.tanh(rate), rel=1e-12)
    assert solution.integral(p * x) == pytest.approx(1.5, rel=1e-12)
    assert solution.is_minimum


def test_free_ends():
    first, second = coupled(((1, 0), None))(S)
    assert_close(first + second, 1)
    assert_close(first - second, np.cosh(2 * (1 - S)) / np.cosh(2))
    one_free = coupled(([1, 0], [2, None]))
    assert_close(one_free(1)[0], 2)
    assert_close(one_free.slope(1)[1], 0)


def test_unknown_that_is_zero_throughout():
    assert_close(coupled(((1, 0), (2, 0)), b_value=0, guess=[0, np.sin])(S), [1 + S, 0 * S])


def test_shapes_and_guesses():
    ends = ((1, 0), (2, 2))
    solution = coupled(ends)
    assert (solution(0.5).shape, solution.slope([[0, 1, 1]]).shape) == ((2,), (2, 1, 3))
    assert_close(solution.against(2)[1](2 * S), solution(S))
    for guess in (solution, (1, np.cos), lambda at: (at, 1 - at), np.zeros(2)):
        assert_close(coupled(ends, guess=guess)(S), solution(S))


def test_legendre_condition_is_on_the_matrix():
    # Both entries on the diagonal are positive.
    with pytest.warns(OcpWarning, match="Legendre.*eigenvalue"):
        solution = coupled(((1, 0), (2, 2)), a_value=-0.5, b_value=-2)
    assert_close(np.subtract(*solution(S)), np.sinh(2 * (1 - S)) / np.sinh(2))


def test_singular_end_in_one_unknown():
    """The quickest descent in three dimensions is a cycloid in a vertical plane."""
    angles = 2 * S
    along, down = angles - np.sin(angles), 1 - np.cos(angles)
    lagrangian = Lagrangian(sp.sqrt((1 + p**2 + q**2) / y), s, [x, y], [p, q])
    solution = collocate(lagrangian, (0, 0.8 * along[-1]), ((0, 0), (0.6 * along[-1], down[-1])))
    assert solution.singular_ends == (True, False)
    assert_close(solution(0.8 * along), [0.6 * along, down])


def test_system_with_a_constraint():
    """For a given area ½∫(x dy − y dx), the least action is that of a circle run evenly."""
    area, turn = (x * q - y * p) / 2, 4.0
    lagrangian = Lagrangian(p**2 + q**2, s, [x, y], [p, q])
    ends = ((1, 0), (np.cos(turn), np.sin(turn)))
    solution = collocate(lagrangian, (0, 1), ends, constraints={area: turn / 2})
    assert_close(solution(S), [np.cos(turn * S), np.sin(turn * S)])
    assert solution.multipliers[area] == pytest.approx(-2 * turn, rel=1e-10)
    assert solution.is_minimum


MANY = sp.symbols("y:7")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"boundary": (0, 1)}, "one entry for each of the unknowns x, y"),
        ({"boundary": ((0, 0, 0), None)}, "one entry for each"),
        ({"guess": 1}, "one entry for each"),
        ({"guess": lambda at: (at, np.nan)}, "guess at s"),
        ({"params": {a: 0, b: 1, c: 1}}, "at a = 0.*singular"),
        ({"lagrangian": Lagrangian(p**2 + (x - y) ** 2, s, [x, y], [p, q])}, "algebraic or undet"),
        ({"lagrangian": Lagrangian(x * q - x**2, s, [x, y], [p, q])}, "first order"),
        ({"lagrangian": Lagrangian(sum(MANY), s, MANY)}, "at most 6"),
    ],
)
def test_bad_argument(change, message):
    good = {"lagrangian": COUPLED, "boundary": ((0, 0), (1, 1)), "params": {a: 1, b: 1, c: 1}}
    with pytest.raises(InputError, match=message):
        collocate(span=(0, 1), **good | change)
