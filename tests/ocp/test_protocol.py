import copy
import csv
import dataclasses
import json
import math

import numpy as np
import pint
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ocp import InputError, Protocol
from ocp.curve import Curve
from ocp.files import whole_file
from ocp.models import HarmonicTrap


@pytest.fixture(scope="module")
def optimal():
    return HarmonicTrap().optimal(347e-6)


def test_it_cannot_be_changed(optimal):
    for protocol in (optimal, copy.deepcopy(optimal)):
        assert protocol == optimal
        with pytest.raises(dataclasses.FrozenInstanceError):
            protocol.kappa_f = 1
        with pytest.raises(ValueError, match="read-only"):
            protocol.curve.coefficients[0] = 0
        with pytest.raises(TypeError):
            protocol.details["lam"] = 0


def test_functions_of_time_hold_before_and_after(optimal):
    assert optimal.kappa([-1, 347e-6, 1]).tolist() == [2.77e-6, 5.22e-6, 5.22e-6]
    assert optimal.kappa(0) == pytest.approx(9.343e-6, rel=1e-4)
    assert optimal.cumulative_work(-1) == optimal.cumulative_heat(-1) == 0
    assert optimal.cumulative_work(math.inf) == optimal.work
    assert optimal.kappa(pint.Quantity(0.125, "ms")) == optimal.kappa(125e-6)
    with pytest.raises(InputError, match="NaN"):
        optimal.variance([0, math.nan])


@given(st.lists(st.floats(-1, 9), min_size=1, max_size=12), st.text(max_size=9))
def test_a_file_loads_back_unchanged(levels, name):
    curve = Curve.staircase(np.linspace(0, 0.7, len(levels) + 1), levels)
    protocol = Protocol(name=name, kappa_i=1, kappa_f=3, gamma=1, kT=1, curve=curve)
    loaded = Protocol.from_json(protocol.to_json())
    assert loaded == protocol
    assert loaded.work == protocol.work


def test_the_stored_sample_of_version_1_opens(data):
    protocol = Protocol.load(data / "protocol-v1.json")
    assert protocol.work / protocol.kT == pytest.approx(0.961207, abs=5e-7)
    assert (protocol.name, protocol.duration, len(protocol.jumps)) == ("optimal", 347e-6, 2)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_again_on_windows_opens(optimal, tmp_path, encoding):
    (tmp_path / "p.json").write_text(optimal.to_json(), encoding=encoding, newline="\r\n")
    assert Protocol.load(tmp_path / "p.json") == optimal


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 2}, "upgrade"),
        ({"format": "other"}, "not a protocol file"),
        ({"gamma": "8.4e-9"}, '"gamma" is missing or is not a float'),
        ({"gamma": -1}, "gamma must be positive"),
        ({"kappa_f": 6e-6}, "was edited"),
        ({"breaks": [0, 1, 2, 3, 4, 5, 6, 7]}, "damaged"),
        ({"coefficients": [[math.nan]]}, "finite"),
        ({"details": {"lam": []}}, "damaged"),
    ],
)
def test_a_damaged_file_is_refused(optimal, change, message):
    with pytest.raises(InputError, match=message):
        Protocol.from_json(json.dumps(json.loads(optimal.to_json()) | change))


def test_missing_cut_and_oversized_files_are_refused(optimal, tmp_path):
    path = tmp_path / "p.json"
    with pytest.raises(InputError, match="cannot read"):
        Protocol.load(path)
    path.write_text(optimal.to_json()[:200])
    with pytest.raises(InputError, match="cut short"):
        Protocol.load(path)
    with path.open("wb") as file:
        file.truncate(129 * 2**20)
    with pytest.raises(InputError, match="128 MiB"):
        Protocol.load(path)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "kept"
    path.write_bytes(b"old")
    with pytest.raises(InputError, match="No space"), whole_file(path) as file:
        file.write(b"new")
        raise OSError(28, "No space left on device")
    assert [(p.name, p.read_bytes()) for p in tmp_path.iterdir()] == [("kept", b"old")]


def test_csv_has_units_and_both_sides_of_each_jump(optimal, tmp_path):
    optimal.to_csv(tmp_path / "p.csv", points=11)
    header, *rows = csv.reader((tmp_path / "p.csv").read_text().splitlines())
    assert header == ["time [s]", "kappa [N/m]", "variance [m^2]", "work [kT]", "heat [kT]"]
    ends = np.array(rows, dtype=float)[[0, 1, -2, -1]]
    assert ends[:, 0].tolist() == [0, 0, 347e-6, 347e-6]
    np.testing.assert_allclose(ends[:, 1] * 1e6, [2.77, 9.343, 14.244, 5.22], atol=5e-4)
    np.testing.assert_allclose(ends[[0, -1], 3], [0, 0.961207], atol=5e-7)


def test_a_curve_finds_a_jump_that_nobody_declared():
    curve = Curve.fit(lambda t: np.where(t < 0.50001, np.sin(t), 2 - (t - 0.8) ** 2), [0, 1])
    assert curve([0.50001 - 1e-12, 0.50001 + 1e-12]) == pytest.approx([0.479434, 1.910006], 1e-6)
    assert curve.extremes() == pytest.approx((0, 2), abs=1e-13)
