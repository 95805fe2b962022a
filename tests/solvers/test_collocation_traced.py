"""`collocate_traced`. Compiling is the cost, so each compiled function serves many checks."""

import csv
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sympy as sp
from numpy.testing import assert_allclose

from ocp import InputError, Lagrangian
from ocp.solvers import Status, collocate
from ocp.solvers.collocation import collocate_traced

s, kappa, slope, lam, eps = sp.symbols("s kappa kappa' lambda epsilon")
RATE = 1 / (2 * (1 - s * kappa))
# `eps` carries the sign of ds, so that one function serves compression and expansion.
TRAP = Lagrangian(2 * RATE - lam * kappa + eps * slope**2, s, kappa, slope)


@pytest.fixture(autouse=True)
def _double_precision():
    with jax.enable_x64(True):
        yield


def smooth(numbers):
    ratio, weight, roughness = numbers
    params = {lam: weight, eps: roughness * jnp.sign(1 - ratio)}
    return collocate_traced(TRAP, (1, 1 / ratio), (1, ratio), params, integrals=(RATE, -kappa / 2))


def figures(numbers):
    """Duration, work, J and κ at one s, then the same with the result beside them."""
    result = smooth(numbers)
    values = jnp.append(result.integrals, jnp.array([result.cost, result(numbers[0] ** -0.3)]))
    return values, (values, result)


BATCH = 12
SLOPES = jax.vmap(jax.jacrev(figures, has_aux=True))


@pytest.fixture(scope="module")
def solve():
    # The tests do little work, so optimised machine code would not repay its compilation.
    compiled = jax.jit(SLOPES, compiler_options={"xla_backend_optimization_level": 0})

    def padded(problems):
        problems = np.array(problems, dtype=float)
        slopes, (values, results) = compiled(np.resize(problems, (BATCH, 3)))
        return jax.tree.map(lambda x: np.asarray(x)[: len(problems)], (values, slopes, results))

    return padded


def test_reference_rows_and_the_slope_of_the_cost(solve, data):
    with (data / "smooth.csv").open() as file:
        rows = np.array([list(map(float, row.values())) for row in csv.DictReader(file)])
    values, slopes, results = solve(rows[:, :3])
    assert_allclose(values[:, :3], rows[:, 3:], rtol=1e-9)
    assert_allclose(slopes[:, 2, 1], 2 * rows[:, 4], rtol=1e-9)
    assert (
        np.abs(values[:, :3] / rows[:, 3:] - 1).max(axis=1) <= results.error_estimate + 2e-11
    ).all()
    assert ((results.status == Status.OK) == (results.error_estimate <= 1e-8)).all()
    assert (results.status == Status.OK).sum() >= len(rows) - 2


def test_estimate_covers_a_layer_too_thin_for_the_end_element(solve):
    problems = [(12, 0.87, 0.099), (17, 0.23, 0.031), (13, 1.8, 0.067)]
    values, _, results = solve(problems)
    exact = [
        collocate(TRAP, (1, 1 / r), (1, r), {lam: weight, eps: -roughness}).integral(RATE)
        for r, weight, roughness in problems
    ]
    assert (np.abs(values[:, 0] / exact - 1) <= results.error_estimate).all()


def test_gradients_match_finite_differences(solve):
    centre = np.array([2, 0.81, 1e-3])
    steps = 1e-4 * np.diag(centre)
    values, slopes, _ = solve([centre, *(centre + steps), *(centre - steps)])
    assert_allclose(slopes[0], (values[1:4] - values[4:]).T / (2 * steps.diagonal()), rtol=1e-6)


def test_a_failure_is_nan_and_spoils_no_other(solve):
    good = [2, 0.81, 1e-5]
    values, slopes, results = solve([good, [2, np.nan, 1e-5], [1, 1, 1e-5], [2, 1, -1e-5]])
    assert results.status.tolist() == [Status.OK] + [Status.NOT_CONVERGED] * 3
    assert np.isnan(values[1:]).all()
    assert np.isnan(slopes[1:]).all()
    alone = solve([good])
    assert (values[0] == alone[0]).all()
    assert (slopes[0] == alone[1]).all()


def test_result_gives_kappa_within_its_span_only(solve):
    results = solve([[2, 0.81, 1e-5]])[2]
    one = jax.tree.map(lambda x: x[0], results)
    assert_allclose(one([1, 0.5, 0.49, 1.01]), [1, 2, np.nan, np.nan], rtol=1e-14)
    with pytest.raises(InputError, match="many problems"):
        results(0.75)


def test_second_derivatives_of_a_nested_batch_with_an_earlier_result_as_its_guess():
    """The least ∫(κ′² + a κ²) ds from 1 to 0 is √a coth √a."""
    lagrangian = Lagrangian(slope**2 + lam * kappa**2, s, kappa, slope)

    def cost(weight):
        first = collocate_traced(lagrangian, (0, 1), (2, 0), {lam: 1.0}, elements=4)
        return collocate_traced(
            lagrangian, (0, 1), (1, 0), {lam: weight}, elements=4, guess=first
        ).cost

    def curvatures(function):
        nested = jax.vmap(jax.vmap(jax.hessian(function)))
        compiled = jax.jit(nested, compiler_options={"xla_backend_optimization_level": 0})
        return compiled(jnp.array([[0.5, 1.0, 2.0], [3.0, 4.0, 5.0]]))

    assert_allclose(curvatures(cost), curvatures(lambda a: a**0.5 / jnp.tanh(a**0.5)), rtol=1e-8)


def test_lowers_for_cuda_without_a_callback():
    exported = jax.export.export(jax.jit(lambda x: SLOPES(x)[0]), platforms=["cuda"])
    module = exported(np.ones((BATCH, 3))).mlir_module()
    assert "stablehlo.while" in module
    assert not re.search(r"custom_call @\w*(callback|lapack)", module)


def test_constraint_with_a_guess_picks_a_mode_and_moves_with_its_end():
    string = Lagrangian(slope**2, s, kappa, slope)

    def mode(length, order):
        def guess(at):
            return jnp.sqrt(2 / length) * jnp.sin(order * jnp.pi * at / length)

        result = collocate_traced(
            string, (0, length), (0, 0), constraints={kappa**2: 1}, guess=guess
        )
        return result.multipliers[0], result

    options = {"xla_backend_optimization_level": 0}
    compiled = jax.jit(jax.grad(mode, has_aux=True), compiler_options=options)
    rate, lowest = compiled(2.0, 1.0)
    assert lowest.status == Status.OK
    assert_allclose([lowest.cost, -lowest.multipliers[0], rate], np.pi**2 / 4, rtol=1e-10)
    assert compiled(2.0, 3.0)[1].status in (Status.NO_MINIMUM, Status.NOT_CONVERGED)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"elements": 15}, "even"),
        ({"params": {lam: 1}}, "epsilon has no value"),
        ({"params": {lam: np.ones(2), eps: 1}}, "use vmap"),
        ({"boundary": (1, np.float32(2))}, "64 bits"),
        ({"span": (1, "0.5")}, "one real number"),
        ({"integrals": RATE}, "list or tuple"),
        ({"tol": 0}, "tol must be"),
    ],
)
def test_unusable_arguments_are_refused(change, message):
    arguments = {"span": (1, 0.5), "boundary": (1, 2), "params": {lam: 1, eps: -1}}
    with pytest.raises(InputError, match=message):
        collocate_traced(TRAP, **arguments | change)


def test_single_precision_is_refused():
    with jax.enable_x64(False), pytest.raises(InputError, match="enable_x64"):
        smooth((2, 0.81, 1e-5))
