import math

import numpy as np
import pytest

from ocp import InputError
from ocp.models import HarmonicTrap, simulate


@pytest.mark.filterwarnings("ignore:.*negative stiffness")
@pytest.mark.parametrize(("kappa_f", "method"), [(5.22e-6, "optimal"), (2e-6, "ese")])
def test_variance_work_and_jarzynski(kappa_f, method):
    protocol = getattr(HarmonicTrap(kappa_f=kappa_f), method)("1ms")
    count = 100_000
    ensemble = simulate(protocol, count, steps=100)
    expected = protocol.variance(ensemble.times)
    np.testing.assert_allclose(ensemble.variance, expected, rtol=4 * math.sqrt(2 / count))
    work = ensemble.works / protocol.kT
    for values, exact in [
        (work, protocol.work / protocol.kT),
        (np.exp(-work), math.sqrt(2.77e-6 / kappa_f)),
    ]:
        assert values.mean() == pytest.approx(exact, abs=4 * values.std() / math.sqrt(count))


def test_it_is_seeded_and_bounded():
    step = HarmonicTrap().step()
    assert np.array_equal(simulate(step, 5, seed=1).works, simulate(step, 5, seed=1).works)
    assert not np.array_equal(simulate(step, 5, seed=1).works, simulate(step, 5, seed=2).works)
    with pytest.raises(InputError, match="trajectories must be"):
        simulate(step, 10**7)
