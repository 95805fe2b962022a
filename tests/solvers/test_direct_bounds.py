"""Bounds on controls and states, against closed forms and shooting."""

import math
import re

import numpy as np
import pytest
import sympy as sp
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve

from ocp import ControlProblem, InfeasibleError
from ocp.solvers import optimize

s, kappa, u, gain, leak = sp.symbols("s kappa u gain leak")
TRAP = ControlProblem({s: 2 * (1 - kappa * s)}, [kappa], energy=kappa * s / 2)
# A slew limit has no leak, and a lag has gain = leak. One problem serves both, compiled once.
DRIVEN = ControlProblem(
    {s: 2 * (1 - kappa * s), kappa: gain * u - leak * kappa},
    [u],
    running_cost=kappa * (kappa * s - 1),
)
RATIO, DURATION = 1.8845, 0.1144


def solve(ratio, duration, bounds, **options):
    ends = {s: 1, kappa: 1}, {s: 1 / ratio, kappa: ratio}
    return optimize(TRAP, duration, *ends, bounds=bounds, **options)


def test_reference_works(bounded_row):
    row = bounded_row
    side = 1 if row["bound"] == "kappa_max" else -1
    solution = solve(row["kappa_f"], row["duration"], {kappa: (None, row["limit"])[::side]})
    assert solution.cost == pytest.approx(row["work"], rel=1e-6)
    assert abs(solution.cost - row["work"]) <= solution.error_estimate
    assert 0 <= np.min(side * (row["limit"] - solution.controls[kappa])) < 1e-6
    assert solution.is_minimum


def test_idle_bounds_change_nothing():
    bounded = solve(2, 1, {kappa: (0, 50), s: (0, math.inf)}, intervals=32)
    free = solve(2, 1, None, intervals=32)
    assert bounded.cost == pytest.approx(free.cost, rel=1e-10)
    assert bounded.least_curvature == pytest.approx(free.least_curvature, rel=1e-4)


def test_free_end_stops_at_the_bound_of_its_state():
    solution = optimize(TRAP, 1, {s: 1, kappa: 1}, {kappa: 2}, bounds={s: (0.9, None)})
    work = -math.log(0.9) / 2 + (1 - 0.9**0.5) ** 2 + (2 * 0.9 - 1) / 2
    assert solution.cost == pytest.approx(work, rel=1e-6)
    assert solution.states[s].min() >= 0.9


def test_state_may_start_and_end_on_its_bounds():
    solution = solve(2, 1, {s: (0.5, 1)})
    assert solution.cost == pytest.approx(math.log(2) / 2 + (1 - 0.5**0.5) ** 2, rel=1e-6)
    assert 0.5 <= solution.states[s].min() < solution.states[s].max() <= 1


def test_curvature_leaves_out_the_controls_at_a_bound():
    solution = solve(2, 0.11, {kappa: (None, 5)}, intervals=32)
    levels, delta = solution.controls[kappa], 1e-2
    steps = delta * np.eye(32)[levels < 5 - 1e-5]
    assert 2 <= len(steps) < 32

    def end_and_work(change):
        variances = [1.0]
        for level in levels + change:
            variances.append(1 / level + (variances[-1] - 1 / level) * math.exp(-level * 0.11 / 16))
        return np.array([variances[-1], np.diff([1, *(levels + change), 2]) @ variances / 2])

    def slope(at, along):
        return (end_and_work(at + along) - end_and_work(at - along)) / (2 * delta)

    normal, gradient = np.transpose([slope(0, a) for a in steps])
    hessians = np.array([[slope(a, b) - slope(-a, b) for a in steps] for b in steps]) / (2 * delta)
    lagrangian = hessians @ [-(gradient @ normal) / (normal @ normal), 1]
    tangents = np.linalg.svd(normal[None])[2][1:].T
    least = np.linalg.eigvalsh(tangents.T @ lagrangian @ tangents)[0]
    assert solution.least_curvature == pytest.approx(32 * least, rel=1e-3)


def test_the_optax_search_keeps_the_bounds(monkeypatch):
    from ocp.solvers.direct import search

    reached, descend = [], search.descend

    def recording(*arguments):
        reached.append(descend(*arguments))
        return reached[-1]

    monkeypatch.setattr(search, "descend", recording)
    solution = solve(2, 0.11, {kappa: (0.5, 5)}, intervals=32, guess={kappa: 9})
    ((found, *_),) = reached
    assert found.controls.shape[-1] == 5
    for levels in found.controls.T:
        assert 0.5 <= levels.min() < levels.max() <= 5
        assert levels[:, 0] == pytest.approx(solution.controls[kappa], rel=0.05)


def test_shortest_duration_divides_feasible_from_infeasible():
    shortest = math.log(0.8 / 0.3) / 10
    assert solve(2, 1.0001 * shortest, {kappa: (None, 5)}).cost == pytest.approx(1.25, rel=1e-3)
    with pytest.raises(InfeasibleError, match="closest attempt") as refusal:
        solve(2, 0.9999 * shortest, {kappa: (None, 5)})
    closest = float(re.search(r"s = (\S+) instead of 0.5", str(refusal.value))[1])
    assert closest == pytest.approx(0.2 + 0.8 * math.exp(-10 * 0.9999 * shortest), rel=1e-6)


def bang_singular_bang(rate, low, high, cap):
    """Shoot for the two switching times. Between them κ = 1/s + c/√s, clipped at `cap`."""

    def flow(y, span, stiffness, drive):
        def rates(_, y):
            k = stiffness(y)
            return [2 * (1 - k * y[0]), rate(drive, k), k * (k * y[0] - 1)]

        y = solve_ivp(rates, span, y, "DOP853", rtol=1e-12, atol=1e-13).y[:, -1]
        return [y[0], stiffness(y), y[2]]

    def end(switches):
        y = flow([1, 1, 0], (0, switches[0]), lambda y: y[1], high)
        c = (y[1] - 1 / y[0]) * y[0] ** 0.5
        y = flow(y, switches, lambda y: min(1 / y[0] + c / y[0] ** 0.5, cap), 0)
        return flow(y, (switches[1], DURATION), lambda y: y[1], low)

    switches = fsolve(lambda times: np.subtract(end(times)[:2], [1 / RATIO, RATIO]), [0.008, 0.1])
    return switches, end(switches)[2]


@pytest.mark.parametrize(
    ("drive", "decay", "low", "high", "cap"),
    [(1, 0, -200, 200, math.inf), (1, 0, -200, 200, 4.8), (101, 101, 0.29, 14.4, math.inf)],
    ids=["slew", "slew-and-cap", "lag"],
)
def test_bang_singular_bang(drive, decay, low, high, cap):
    ends = {s: 1, kappa: 1, u: 1}, {s: 1 / RATIO, kappa: RATIO, u: 1}
    bounds = {u: (low, high), kappa: (None, cap)}
    solution = optimize(DRIVEN, DURATION, *ends, {gain: drive, leak: decay}, bounds=bounds)
    switches, work = bang_singular_bang(lambda x, k: drive * x - decay * k, low, high, cap)
    assert solution.cost == pytest.approx(work, rel=1e-6)
    assert solution.is_minimum
    levels = solution.controls[u]
    assert low <= levels.min() < levels.max() <= high
    assert solution.states[kappa].max() <= cap

    arc = np.flatnonzero(np.minimum(levels - low, high - levels) > 0.01 * (high - low))
    assert solution.times[[arc[0], arc[-1] + 1]] == pytest.approx(switches, abs=1e-3 * DURATION)
    if cap == math.inf:  # the control rises along the whole arc, so any fall is ringing
        assert np.diff(levels[arc]).min() > -1e-3 * (high - low)
