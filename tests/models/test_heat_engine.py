"""The cycle itself is solved and checked in the examples."""

import pytest

from ocp import InputError
from ocp.models.heat_engine import PROBLEM, equilibrium, s


def test_equilibrium_is_at_rest_and_obeys_equipartition():
    state = equilibrium(variance=4, bath=3)
    assert float(PROBLEM.dynamics[s].subs(state)) == 0
    assert float(PROBLEM.energy.subs(state)) == 1.5


@pytest.mark.parametrize(("variance", "bath"), [(0, 1), (1, -1)])
def test_equilibrium_needs_positive_values(variance, bath):
    with pytest.raises(InputError, match="positive variance and temperature"):
        equilibrium(variance, bath)
