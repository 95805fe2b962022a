import dataclasses

import matplotlib as mpl
import numpy as np
import pytest

from ocp import InputError
from ocp.models import HarmonicTrap
from ocp.plots import plot_protocols, save_figure


def test_jumps_are_upright_and_axes_have_units():
    figure = plot_protocols(HarmonicTrap().optimal("347us"))
    path = max((line.get_xydata() for line in figure.axes[0].lines), key=len)
    upright = np.flatnonzero(np.abs(np.diff(path[:, 1])) > 1)
    np.testing.assert_allclose(path[upright, 0], [0, 347])
    assert np.array_equal(path[upright, 0], path[upright + 1, 0])
    assert [axis.get_xlabel()[-4:] for axis in figure.axes] == ["(µs)"] * 3 + ["nm²)"]


def test_a_protocol_without_jumps_has_no_marks():
    figure = plot_protocols(HarmonicTrap().ese("347us"))
    assert (
        sum(len(line.get_xdata()) for line in figure.axes[0].lines if line.get_marker() == "o") == 0
    )


def test_saving_keeps_names_as_text_and_settings_as_they_were(tmp_path):
    settings = dict(mpl.rcParams.copy())
    figure = plot_protocols(dataclasses.replace(HarmonicTrap().step(), name=r"$\nonsense$"))
    png, pdf = save_figure(figure, tmp_path / "figure")
    assert (png.read_bytes()[1:4], pdf.read_bytes()[1:4]) == (b"PNG", b"PDF")
    assert dict(mpl.rcParams.copy()) == settings
    with pytest.raises(InputError, match=r"as \.doc"):
        save_figure(figure, tmp_path / "figure.doc")
