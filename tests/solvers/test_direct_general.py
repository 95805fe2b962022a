"""Other systems, each against a known answer."""

import math

import numpy as np
import pytest
import sympy as sp
from scipy.integrate import solve_ivp

from ocp import ControlProblem, ConvergenceError, OcpWarning
from ocp.solvers import optimize

x, v, u, w, t, a, b = sp.symbols("x v u w t a b")


def test_si_units_as_parameters():
    friction, thermal, first, last, duration = 8.4e-9, 4.1e-21, 2.77e-6, 5.22e-6, 347e-6
    trap = ControlProblem({x: 2 * (b - u * x) / a}, [u], energy=u * x / 2)
    ends = [{x: thermal / stiffness, u: stiffness} for stiffness in (first, last)]
    solution = optimize(trap, duration, *ends, params={a: friction, b: thermal})
    work = math.log(last / first) / 2 + friction * (first**-0.5 - last**-0.5) ** 2 / duration
    assert solution.cost / thermal == pytest.approx(work, rel=1e-6)


MOVING = ControlProblem({x: w - u * x, v: 2 * (1 - u * v)}, [u, w], u * (v + x**2) / 2 - w * x)
START, BREATHING = {x: 0, v: 1, u: 1, w: 0}, math.log(2) / 2 + (1 - 0.5**0.5) ** 2


def test_trap_that_moves_and_stiffens():
    """Mean and variance are independent problems, in the stiffness u and the force w."""
    solution = optimize(MOVING, 1, START, {x: 1, v: 0.5, u: 2, w: 2}, starts=2)
    drag, energy_of_mean = 1, -1
    assert solution.cost == pytest.approx(BREATHING + drag + energy_of_mean, rel=1e-6)
    assert solution.states[x] == pytest.approx(solution.times, abs=1e-5)
    assert solution.is_minimum


@pytest.mark.parametrize("seed", range(10))
def test_a_state_and_a_control_that_are_zero_throughout(seed):
    """With the mean at rest the force is zero throughout, and has no size of its own."""
    resting = optimize(MOVING, 1, START, {x: 0, v: 0.5, u: 2, w: 0}, starts=2, seed=seed)
    assert resting.start_costs[1] == pytest.approx(resting.start_costs[0])
    assert resting.cost == pytest.approx(BREATHING, rel=1e-6)
    assert resting.controls[w] == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("unit", [1e-12, 1, 1e9])
@pytest.mark.parametrize("distance", [0, 1])
def test_a_control_that_is_zero_at_both_ends_in_any_unit(unit, distance):
    """The force and the mean in another unit, with a mean that rests or moves."""
    energy = u * (v + (x / a) ** 2) / 2 - w * x / a**2
    problem = ControlProblem(MOVING.dynamics, [u, w], energy)
    final = {x: distance * unit, v: 0.5, u: 2, w: 0}
    solution = optimize(problem, 1, START, final, {a: unit}, starts=2)
    assert solution.cost == pytest.approx(BREATHING + 2 * distance, rel=1e-6)
    assert solution.states[x] / unit == pytest.approx(distance * solution.times, abs=1e-5)


def test_a_state_that_is_zero_only_because_its_terms_cancel():
    problem = ControlProblem(
        {x: w - u / 3, v: 2 * (1 - u * v)}, [u, w], u * v / 2, (w - u / 3) ** 2
    )
    ends = {x: 0, v: 1, u: 1, w: 1 / 3}, {x: 0, v: 0.5, u: 2, w: 2 / 3}
    assert optimize(problem, 1, *ends).cost == pytest.approx(BREATHING, rel=1e-6)


def test_dynamics_that_blow_up_are_refused():
    problem = ControlProblem({x: x**2 + u}, [u], running_cost=u**2)
    with pytest.raises(ConvergenceError, match="not finite"):
        optimize(problem, 3, {x: 1, u: 0}, {u: 0})


def test_oscillator_is_stepped_exactly():
    """Over whole periods the least ∫u² dt that stops it is 2x²/duration."""
    oscillator = ControlProblem({x: v, v: u - x}, [u], running_cost=u**2)
    ends = {x: 1, v: 0, u: 0}, {x: 0, v: 0, u: 0}
    solution = optimize(oscillator, 4 * math.pi, *ends, starts=1)
    assert solution.cost == pytest.approx(1 / (2 * math.pi), rel=1e-6)
    assert solution.least_curvature == pytest.approx(8 * math.pi, rel=1e-4)

    coarse, phasor = optimize(oscillator, 40, *ends, intervals=32, starts=1), 1
    for force in coarse.controls[u]:
        phasor = force + (phasor - force) * np.exp(-1j * 40 / 32)
    assert abs(phasor) < 1e-12


def test_nonlinear_dynamics():
    """The harmonic trap, with the width √s as its state."""
    trap = ControlProblem({x: 1 / x - u * x}, [u], energy=u * x**2 / 2)
    ends = {x: 1, u: 1}, {x: 0.5, u: 4}
    assert optimize(trap, 1, *ends).cost == pytest.approx(math.log(2) + 0.25, rel=1e-6)

    width = [1.0]
    for level in optimize(trap, 1, *ends, intervals=32).controls[u]:
        step = solve_ivp(
            lambda _, y, k=level: 1 / y - k * y, (0, 1 / 32), width, "DOP853", rtol=1e-13, atol=0
        )
        width = step.y[:, -1]
    assert width == pytest.approx([0.5], abs=1e-11)


def test_running_cost_of_state_and_time():
    """The regulator y′ = u − 1 with cost ∫(y′² + y²) dt, for y = x − t."""
    problem = ControlProblem({x: u}, [u], running_cost=(u - 1) ** 2 + (x - t) ** 2, time=t)
    solution = optimize(problem, 1, {x: 1, u: 0}, {u: 0}, starts=1)
    assert solution.cost == pytest.approx(math.tanh(1), rel=1e-6)


WELLS = ControlProblem({x: u}, [u], running_cost=u**2 + a * x**2 + b * x**4)


def test_random_starts_leave_a_saddle():
    """About x = 0 the second variation 2∫(u² − 20x²) dt has least eigenvalue 2(1 − 20/π²)."""
    arguments = WELLS, 1, {x: 0, u: 0}, {x: 0, u: 0}, {a: -20, b: 10}
    with pytest.warns(OcpWarning, match="no minimum"):
        saddle = optimize(*arguments, intervals=128, starts=1)
    assert not saddle.is_minimum
    assert saddle.least_curvature == pytest.approx(2 * (1 - 20 / math.pi**2), rel=1e-3)

    solution = optimize(*arguments, intervals=128)
    assert solution.is_minimum
    assert solution.start_costs[0] == 0
    assert solution.start_costs[1:] == pytest.approx([solution.start_costs[1]] * 3, rel=1e-12)
    # Bounded by the bottom of the wells, and by the best multiple of sin πt.
    assert -10 < solution.cost < -((20 - math.pi**2) ** 2) / 60


@pytest.mark.parametrize("seed", range(6))
def test_a_symmetric_optimum_is_a_minimum_whatever_the_rounding(seed):
    """With its end left free, its second half is on the edge of stability, so a pivot is zero."""
    ends = {x: 0, u: 0}, {x: 0, u: 0}
    even, odd = (
        optimize(WELLS, 1, *ends, {a: -20, b: 10}, intervals=n, seed=seed) for n in (128, 127)
    )
    assert even.least_curvature == pytest.approx(odd.least_curvature, rel=1e-3)
    assert even.is_minimum


def test_unbounded_cost_raises():
    with pytest.raises(ConvergenceError, match="is unbounded below"):
        optimize(WELLS, 1, {x: 0, u: 0}, {x: 0, u: 0}, {a: -20, b: 0}, starts=2)


def test_cost_that_is_not_finite_raises():
    problem = ControlProblem({x: u}, [u], running_cost=sp.log(u))
    with pytest.raises(ConvergenceError, match="not finite"):
        optimize(problem, 1, {x: 0, u: -1}, {u: -1})


def test_declared_sign_is_no_limit():
    push = sp.Symbol("u", positive=True)
    problem = ControlProblem({x: push}, [push], running_cost=push**2)
    with pytest.warns(OcpWarning, match="against the sign"):
        solution = optimize(problem, 1, {x: 0, push: 1}, {x: -2, push: 1}, starts=1)
    assert solution.cost == pytest.approx(4)
