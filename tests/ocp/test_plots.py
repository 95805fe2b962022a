import dataclasses

import matplotlib as mpl
import numpy as np
import pytest

from ocp import InputError
from ocp.hardware import Recording, Rig
from ocp.models import HarmonicTrap, simulate, terms
from ocp.plots import plot, save_figures
from ocp.solvers import collocate, optimize


def test_jumps_are_upright_and_axes_have_units():
    figure = plot(HarmonicTrap().optimal("347us"))
    path = max((line.get_xydata() for line in figure.axes[0].lines), key=len)
    upright = np.flatnonzero(np.abs(np.diff(path[:, 1])) > 1)
    np.testing.assert_allclose(path[upright, 0], [0, 347])
    assert np.array_equal(path[upright, 0], path[upright + 1, 0])
    assert [axis.get_xlabel()[-4:] for axis in figure.axes] == ["(µs)"] * 3 + ["nm²)"]


@pytest.mark.parametrize("duration", [347e-6, np.nextafter(347e-6, 1), 2e-4, 7.7e-4])
def test_only_jumps_are_marked(duration):
    def marked(*protocols):
        lines = [line for line in plot(protocols).axes[0].lines if line.get_marker() == "o"]
        return sorted(time * 1e-6 for line in lines for time in line.get_xdata())

    optimal, ese = HarmonicTrap().optimal(duration), HarmonicTrap().ese(duration)
    assert marked(ese) == []
    assert marked(optimal, ese) == pytest.approx([0, 0, duration, duration])


def test_saving_keeps_names_as_text_and_settings_as_they_were(tmp_path):
    settings = dict(mpl.rcParams.copy())
    png, pdf = save_figures(
        dataclasses.replace(HarmonicTrap().step(), name=r"$\nonsense$"), tmp_path
    )
    assert (png.read_bytes()[1:4], pdf.read_bytes()[1:4]) == (b"PNG", b"PDF")
    assert dict(mpl.rcParams.copy()) == settings


def results(data):
    trap, rig = HarmonicTrap(), Rig.simulated()
    s, kappa = trap.lagrangian().variable, trap.lagrangian().unknowns[0]
    yield collocate(trap.lagrangian(True), (1, 0.5), (1, 2), {"lambda": 1, "epsilon": 1e-4})
    yield optimize(trap.control_problem(), 1, {s: 1, kappa: 1}, {s: 0.5, kappa: 2})
    yield trap.minimize(terms.work, "1ms", route="euler-lagrange")
    yield simulate(trap.step(), 50)
    yield [trap.step(), trap.ese("1ms")]
    yield rig.waveform(trap.step())
    yield Recording.load(data / "recording-v1.h5")


def test_each_result_shows_itself_and_plots_in_one_call(data):
    for result in results(data):
        assert " object at " not in repr(result)
        assert len(repr(result)) < 1000
        figure = plot(result)
        assert figure._repr_png_()[1:4] == b"PNG"
        assert all(axis.get_ylabel() and axis.has_data() for axis in figure.axes)


def test_what_cannot_be_drawn_is_named():
    with pytest.raises(InputError, match="no figure of a HarmonicTrap"):
        plot(HarmonicTrap())
    with pytest.raises(InputError, match="choose from protocols"):
        plot(HarmonicTrap().step(), "spectrum")
