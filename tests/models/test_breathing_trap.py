import math

import numpy as np
import pytest

from ocp import InputError
from ocp.models.breathing_trap import PROBLEM, equilibrium, friction, kappa
from ocp.solvers import optimize

LIMITS = (0.2, 5)


def compress(damping, duration, intervals):
    ends = equilibrium(1), equilibrium(2)
    options = {"bounds": {kappa: LIMITS}, "intervals": intervals, "starts": 1}
    return optimize(PROBLEM, duration, *ends, {friction: damping}, **options)


def test_it_agrees_with_ipopt():
    """The peer steps the covariance matrix by Runge–Kutta, and counts the heat, not the work."""
    casadi = pytest.importorskip("casadi", reason="the peer, CasADi, is not installed")
    damping, duration, count, substeps = 1.0, 3.0, 40, 8
    y, k = casadi.SX.sym("y", 5), casadi.SX.sym("k")
    covariance = casadi.reshape(y[:4], 2, 2)
    drift = casadi.blockcat([[0, 1], [-k, -damping]])
    change = drift @ covariance + covariance @ drift.T + np.diag([0, 2 * damping])
    heating = damping * (covariance[1, 1] - 1)
    rates = casadi.Function("rates", [y, k], [casadi.vertcat(casadi.vec(change), heating)])
    after, h = y, duration / count / substeps
    for _ in range(substeps):
        a = rates(after, k)
        b = rates(after + h * a / 2, k)
        c = rates(after + h * b / 2, k)
        after = after + h * (a + 2 * b + 2 * c + rates(after + h * c, k)) / 6
    step = casadi.Function("step", [y, k], [after])

    peer = casadi.Opti()
    path, levels = peer.variable(5, count + 1), peer.variable(1, count)
    peer.subject_to(path[:, 0] == [1, 0, 0, 1, 0])
    peer.subject_to(path[:, 1:] == step.map(count)(path[:, :-1], levels))
    peer.subject_to(path[[0, 1, 3], -1] == [0.5, 0, 1])
    peer.subject_to(peer.bounded(LIMITS[0], levels, LIMITS[1]))
    peer.minimize(path[4, -1])
    peer.set_initial(path, np.tile([[1], [0], [0], [1], [0]], count + 1))
    peer.set_initial(levels, 1.5)
    peer.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes", "tol": 1e-11})
    theirs = peer.solve()

    ours = compress(damping, duration, count)
    assert ours.cost == pytest.approx(theirs.value(path[4, -1]), rel=1e-7)
    assert ours.controls[kappa] == pytest.approx(theirs.value(levels), abs=1e-2)
    assert ours.is_minimum


def test_high_friction_gives_the_overdamped_work():
    overdamped = math.log(2) / 2 + (1 - 0.5**0.5) ** 2  # for a duration of γ/κ_i
    works = [compress(damping, damping, n).cost for damping, n in ((3, 64), (10, 128), (30, 512))]
    excess = np.array(works) / overdamped - 1
    assert np.all(excess[1:] < excess[:-1] / 3)
    assert 0 < excess[-1] < 2e-3


def test_an_inverted_trap_has_no_equilibrium():
    with pytest.raises(InputError, match="positive stiffness"):
        equilibrium(-1)
