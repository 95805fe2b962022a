"""Other laboratories' files, read in place."""

from pathlib import Path

import numpy as np
import pytest

from ocp import InputError, OcpWarning
from ocp.hardware.readers import read_trace
from ocp.units import BOLTZMANN

TRACES = Path(__file__).parents[3] / "shared" / "traces"
pytestmark = pytest.mark.skipif(not TRACES.is_dir(), reason="the measured traces are not here")


def test_bluelake():
    path = TRACES / "bluelake/reference_spectrum.npz"
    with np.load(path) as archive:
        assert np.array_equal(read_trace(path, rate=78125).values, archive["arr_0"])


def test_pybisp_gives_its_authors_stiffness():
    trace = read_trace(TRACES / "pybisp/optical-trap.xlsx", rate=1500, position_unit="um")
    assert len(trace.values) == 30_000
    assert BOLTZMANN * 300 / trace.values.var() == pytest.approx(4.718e-6, rel=1e-3)


def test_a_header_that_contradicts_itself():
    path = TRACES / "mpicbg/14_e.txt"
    with pytest.raises(InputError, match=r"10000 Hz.* 1000 Hz.*--rate"):
        read_trace(path, "PMxdiff")
    with pytest.warns(OcpWarning, match="states 10000 Hz"):
        trace = read_trace(path, "PMxdiff", rate="1kHz")
    assert (len(trace.values), trace.values[0], trace.unit) == (8230, -0.119022, "V")


def test_hdf5_with_a_time_dataset():
    path = TRACES / "mpicbg/FUSpolyN_012-000.h5"
    with pytest.raises(InputError, match=r"--column.*pmXDiff"):
        read_trace(path)
    trace = read_trace(path, "/0/data/pmXDiff")
    assert (len(trace.values), trace.rate) == (5478, 1000)


def test_tdms_without_timing():
    path = TRACES / "mpicbg/34_2013_05_19_02_34_37.tdms"
    with pytest.raises(InputError, match="--rate"):
        read_trace(path, 0)
    assert len(read_trace(path, 11, rate=1000).values) == 9370


def test_labview():
    with pytest.warns(OcpWarning, match="Newtons"):
        trace = read_trace(TRACES / "lvm/short.lvm", "Excitation")
    assert (len(trace.values), trace.values[0], trace.rate) == (10, 0.914018, 25600)
    with pytest.warns(OcpWarning, match="promises 51200 samples"):
        trace = read_trace(TRACES / "lvm/multi_time_column.lvm", "Voltage")
    assert (trace.values[2], trace.rate, trace.unit) == (-0.034191, 51200, "V")


def test_labview_with_uneven_time():
    path = TRACES / "lvm/with_comments.lvm"
    with pytest.raises(InputError, match="not evenly spaced"):
        read_trace(path, "Pressão ABS.")
    with pytest.warns(OcpWarning, match="even|MPa"):
        assert read_trace(path, 1, rate=1).values[[0, 8]].tolist() == [1.833787, 1.717152]
