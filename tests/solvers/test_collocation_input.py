"""Each refusal names its cause."""

import dataclasses

import numpy as np
import pytest
import sympy as sp

from ocp import ConvergenceError, InputError, Lagrangian
from ocp.solvers import collocate

x, y, p, a, b = sp.symbols("x y p a b")
LINEAR = Lagrangian(a * p**2 / 2 + b * y**2 / 2, x, y, p)
GOOD = {"lagrangian": LINEAR, "span": (0, 1), "boundary": (1, 0), "params": {a: 1, b: 1}}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"lagrangian": p**2}, "needs a Lagrangian"),
        ({"span": (1, 1)}, "span needs a length"),
        ({"span": (0, np.inf)}, "finite real number"),
        ({"span": 1}, "span must be a pair"),
        ({"boundary": (0, 1, 2)}, "boundary must be a pair"),
        ({"boundary": (np.nan, 1)}, "boundary value"),
        ({"params": {a: 1}}, "symbol b has no value"),
        ({"params": {sp.Symbol("a", positive=True): 1, b: 1}}, "clashes"),
        ({"params": {a: 0, b: 1}}, "algebraic"),
        ({"tol": 1e-16}, "tol must be from"),
        ({"max_elements": 10**6}, "max_elements must be"),
        ({"max_elements": 20.5}, "max_elements must be"),
        ({"guess": "line"}, "guess"),
        ({"guess": lambda at: np.nan}, "guess at s"),
    ],
)
def test_bad_argument(change, message):
    with pytest.raises(InputError, match=message):
        collocate(**GOOD | change)


@pytest.mark.parametrize(
    ("expr", "message"),
    [
        ((y - x) ** 2, "algebraic"),
        (y * p, "total derivative"),
        (y + p, "can never hold"),
        (p**2 + sp.LambertW(y), "JAX cannot run LambertW"),
    ],
)
def test_bad_lagrangian(expr, message):
    with pytest.raises(InputError, match=message):
        collocate(Lagrangian(expr, x, y, p), (0, 1), (0, 1))


def test_ends_on_opposite_sides_of_a_pole():
    with pytest.raises(ConvergenceError, match="one side of each pole"):
        collocate(Lagrangian(p**2 + 1 / y, x, y, p), (0, 1), (-1, 1))


def test_too_few_elements():
    with pytest.raises(ConvergenceError, match="raise max_elements"):
        collocate(**GOOD | {"params": {a: 1e-8, b: 1}}, max_elements=18)


def test_bad_use_of_a_solution():
    solution = collocate(**GOOD)
    for outside in (1.001, [0.5, -1], np.nan):
        with pytest.raises(InputError, match="outside the span"):
            solution(outside)
    with pytest.raises(InputError, match="real number"):
        solution.slope("0.5")
    with pytest.raises(InputError, match="c is not in the Lagrangian"):
        solution.integral(sp.Symbol("c") * y)
    with pytest.raises(InputError, match="outside the span"):
        solution.against(1)[1](2)
    with pytest.raises(dataclasses.FrozenInstanceError):
        solution.cost = 0
    assert solution([]).shape == (0,)
    assert repr(solution).startswith("CollocationSolution(cost=0.6565176427, error_estimate=")
