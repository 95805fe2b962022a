"""The traceable direct solver. Compiling is dear, so the tests share a few compiled functions."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sympy as sp

from ocp import ControlProblem, InputError
from ocp.solvers import Status
from ocp.solvers.direct import optimize_traced

s, kappa, x, u, w, t, a = sp.symbols("s kappa x u w t a")
gamma = sp.Symbol("gamma", positive=True)
TRAP = ControlProblem({s: 2 * (1 - kappa * s) / gamma}, [kappa], energy=kappa * s / 2)


@pytest.fixture(autouse=True)
def _x64():
    with jax.enable_x64(True):
        yield


def trap(numbers, **options):
    duration, friction, s_i, kappa_i, s_f, kappa_f = numbers
    ends = {s: s_i, kappa: kappa_i}, {s: s_f, kappa: kappa_f}
    return optimize_traced(TRAP, duration, *ends, {gamma: friction}, **options)


def outputs(numbers):
    found = trap(numbers)
    picked = [found.cost, *found.controls[kappa][::400], *found.states[s][::400], found.times[9]]
    return jnp.stack(picked), found


@jax.jit
def batch(rows):
    """Values, and derivatives in reverse mode, for 36 problems."""
    return jax.vmap(jax.jacrev(outputs, has_aux=True))(rows)


def solve_all(rows):
    """Fill the batch, so that it is compiled once."""
    results = batch(np.resize(np.array(rows, dtype=float), (36, 6)))
    return jax.tree.map(lambda leaf: np.asarray(leaf)[: len(rows)], results)


def between_equilibria(ratio, duration):
    return [duration, 1, 1, 1, 1 / ratio, ratio]


def test_the_ramp_leads_to_the_closed_form_with_an_honest_error():
    cases = list(itertools.product((0.2, 0.5, 0.9, 2, 5, 10), (0.02, 0.1, 0.5, 2, 5, 10)))
    _, found = solve_all([between_equilibria(*case) for case in cases])
    ratio, duration = np.transpose(cases)
    work = np.log(ratio) / 2 + (1 - ratio**-0.5) ** 2 / duration
    assert found.error_estimate == pytest.approx(found.cost - work, rel=0.15)
    assert found.constraint_residual.max() < 1e-11
    is_accurate = found.error_estimate <= 1e-6 * np.abs(work)
    assert 18 < is_accurate.sum() < 36
    assert list(found.status) == list(np.where(is_accurate, Status.OK, Status.INACCURATE))
    widths = 1 + (ratio[:, None] ** -0.5 - 1) * found.times / duration[:, None]
    assert found.states[s][is_accurate] == pytest.approx(widths[is_accurate] ** 2, rel=1e-4)


@pytest.mark.parametrize("point", [[0.3, 1.2, 0.9, 1.1, 0.5, 2.1], [2, 0.7, 1, 1, 3, 0.3]])
def test_derivatives_match_finite_differences(point):
    step = 1e-3
    shifts = [k * step * np.diag(point) for k in (-2, -1, 1, 2)]
    derivatives, found = solve_all(np.vstack([point, *(point + shift for shift in shifts)]))
    columns = [found.controls[kappa][:, ::400], found.states[s][:, ::400], found.times[:, 9]]
    values = np.column_stack([found.cost, *columns])[1:].reshape(4, 6, -1)
    differences = np.tensordot([1, -8, 8, -1], values, 1).T / (12 * step * np.array(point))
    assert derivatives[0] == pytest.approx(differences, rel=1e-7, abs=1e-9)


def test_a_failure_is_nan_and_spoils_no_other():
    good = between_equilibria(2, 1)
    bad = [[-1, *good[1:]], [1, -1, *good[2:]], [*good[:5], np.nan], [1, 1, 1, 1, -0.5, 2]]
    alone, mixed = solve_all([good]), solve_all([good, *bad])
    derivatives, found = mixed
    assert list(found.status) == [Status.OK] + [Status.NOT_CONVERGED] * 4
    for leaf in (derivatives, *jax.tree.leaves(found)[:-1]):
        assert np.isnan(leaf[1:]).all()
    for one, other in zip(jax.tree.leaves(alone), jax.tree.leaves(mixed), strict=True):
        assert np.array_equal(one[0], other[0])


def test_nonlinear_dynamics_a_bound_and_a_free_end():
    """A trap in its width, beside a regulator in y = x − t that has no minimum for a < −π²/4."""
    running = (u - 1) ** 2 + a * (x - t) ** 2
    problem = ControlProblem({w: 1 / w - kappa * w, x: u}, [kappa, u], kappa * w**2 / 2, running, t)

    @jax.jit
    def solve(limit, duration, weight):
        ends = {w: 1, x: 1, kappa: 1, u: 0}, {w: 0.5**0.5, kappa: 2, u: 0}
        options = {"intervals": 64, "tol": 1e-3, "guess": {kappa: [1, 2, 2], u: 1}}

        def bounded(high):
            bounds = {kappa: (None, high), w: (0.1, None)}
            return optimize_traced(problem, duration, *ends, {a: weight}, bounds=bounds, **options)

        return jax.jvp(bounded, (limit,), (1.0,))

    # √s falls linearly to the corner, and from there κ rests on its limit of 3.
    corner = 0.85
    speed = 1 / corner - 3 * corner
    duration = (corner - 1) / speed + math.log((1 - 3 * corner**2) / (1 - 3 / 2)) / 6
    work = -math.log(corner) + speed * (corner - 1) + 3 * (corner**2 - 1 / 2) / 2
    found, slopes = jax.device_get(solve(3.0, duration, 1.0))
    assert found.status == Status.OK
    assert found.error_estimate / 3 < found.cost - work - math.tanh(duration) < found.error_estimate
    assert 3 - 1e-6 < found.controls[kappa].max() < 3
    assert found.states[x][-1] == pytest.approx(duration + 1 / math.cosh(duration), rel=1e-5)

    low, high = (jax.device_get(solve(3 + step, duration, 1.0)[0]) for step in (-1e-5, 1e-5))
    assert slopes.cost == pytest.approx((high.cost - low.cost) / 2e-5, rel=1e-6)
    assert slopes.states[w] == pytest.approx((high.states[w] - low.states[w]) / 2e-5, abs=1e-7)

    outside, too_short, unbounded = (1.5, duration, 1.0), (3.0, 0.1, 1.0), (3.0, 1.0, -4.0)
    for arguments in (outside, too_short, unbounded):
        assert solve(*arguments)[0].status == Status.NOT_CONVERGED


def test_a_long_grid_from_a_guess_has_an_honest_error():
    found = trap(between_equilibria(2, 0.5), intervals=1500, guess={kappa: [1.5, 2, 3]})
    work = math.log(2) / 2 + (1 - 2**-0.5) ** 2 / 0.5
    assert found.status == Status.OK
    assert found.controls[kappa].shape == (1500,)
    assert float(found.error_estimate) == pytest.approx(float(found.cost) - work, rel=0.05)


def test_it_lowers_for_cuda_without_the_host():
    function = jax.jit(jax.value_and_grad(lambda numbers: trap(numbers).cost))
    text = jax.export.export(function, platforms=["cuda"])(np.ones(6)).mlir_module()
    assert "stablehlo.while" in text
    assert not any(word in text for word in ("callback", "custom_call", "xla_cpu"))


def test_32_bit_is_refused():
    with jax.enable_x64(False), pytest.raises(InputError, match="enable_x64"):
        trap(np.ones(6))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda v: trap([-1, *v[1:]]), "duration must be positive"),
        (lambda v: trap([v[0], -1, *v[2:]]), "declared positive"),
        (lambda v: trap([v, *v[1:]]), "one real number"),
        (lambda v: trap(v, bounds={s: (1, 0)}), "must lie below"),
        (lambda v: trap(v, bounds={kappa: v[0]}), "must be a pair"),
        (lambda v: trap(v, intervals=0), "intervals must be"),
        (lambda v: trap(v, guess={kappa: "ramp"}), "the guess for kappa"),
        (lambda v: optimize_traced(TRAP, 1, {s: 1, kappa: 1}, {kappa: 2}), "gamma"),
        (
            lambda v: optimize_traced(
                ControlProblem({x: u}, [u], running_cost=lambda _, c, __: v[0] * c[0] ** 2),
                1,
                {x: 0, u: 0},
                {x: 1, u: 0},
            ),
            "reads a value that JAX is tracing",
        ),
    ],
)
def test_bad_arguments_are_refused_while_tracing(call, message):
    with pytest.raises(InputError, match=message):
        jax.eval_shape(call, np.ones(6))
