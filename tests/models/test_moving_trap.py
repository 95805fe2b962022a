"""The optima are solved and checked in the examples."""

import sympy as sp

from ocp.models.moving_trap import OVERDAMPED, UNDERDAMPED, ends, quality, velocity


def energy_rate(problem):
    return sum(problem.energy.diff(state) * rate for state, rate in problem.dynamics.items())


def test_a_trap_at_rest_loses_energy_only_to_friction():
    (speed,) = OVERDAMPED.dynamics.values()
    assert sp.expand(energy_rate(OVERDAMPED) + speed**2) == 0
    assert sp.expand(energy_rate(UNDERDAMPED) + velocity**2 / quality) == 0


def test_a_move_starts_at_rest_and_leaves_the_particle_free():
    for problem in (OVERDAMPED, UNDERDAMPED):
        initial, final = ends(problem, 5)
        assert all(float(rate.subs(initial)) == 0 for rate in problem.dynamics.values())
        assert final == {problem.controls[0]: 5}
