"""Stiffness against voltage, from results and from a rig."""

import dataclasses

import numpy as np
import pytest
from scipy.signal import lfilter

from ocp import InputError
from ocp.errors import OcpWarning
from ocp.estimate import Estimate
from ocp.hardware import Recording, Rig, VoltageCalibration
from ocp.hardware.calibration import calibrate, calibrate_rig, fit_voltage_calibration, stepping
from ocp.hardware.readers import Trace
from ocp.models.bead import Bead
from ocp.plots import plot

VOLTS = np.array([0.3, 0.6, 1.0, 2.0, 4.0])
SLOW = {"rate": "20kHz"}


@pytest.fixture(scope="module")
def results():
    """Make results with these stiffnesses, in pN/µm."""
    values = lfilter([1], [1, -0.9], np.random.default_rng(0).standard_normal(5000))
    one = calibrate(Trace(values, 1e3, "V"), Bead(friction_error=0.03))
    return lambda kappas, errors=0.1: [
        dataclasses.replace(one, stiffness=Estimate(k, e).over(1e6))
        for k, e in np.broadcast(kappas, errors)
    ]


def test_the_line_is_weighted_least_squares(results, tmp_path):
    errors = 0.1 * np.sqrt(VOLTS)
    kappas = 1 + 8 * VOLTS + errors * np.random.default_rng(0).standard_normal(5)
    line = fit_voltage_calibration(VOLTS, results(kappas, errors))
    best, covariance = np.polyfit(VOLTS, kappas, 1, w=1 / errors, cov="unscaled")
    assert [line.slope * 1e6, line.intercept * 1e6] == pytest.approx(best)
    assert np.array(line.covariance) * 1e12 == pytest.approx(covariance)
    assert (line.friction_error, line.measured_range) == (0.03, (0.3, 4.0))
    line.save(tmp_path / "line.json")
    assert VoltageCalibration.load(tmp_path / "line.json") == line
    assert "3.0%" in str(line) and "<table>" in line._repr_html_()
    assert plot(line).axes[0].get_xlabel() == "voltage (V)"


def test_a_curve_warns_and_widens_the_errors(results):
    straight = fit_voltage_calibration(VOLTS, results(8 * VOLTS))
    with pytest.warns(OcpWarning, match="a line does not fit"):
        curved = fit_voltage_calibration(VOLTS, results(8 * VOLTS + VOLTS**2))
    assert curved.error(1) > 5 * straight.error(1)


def test_doubtful_lines_warn(results):
    with pytest.warns(OcpWarning, match="two points"):
        fit_voltage_calibration(["1V", "2V"], results([8, 16]))
    with pytest.warns(OcpWarning, match="does not clearly change"):
        fit_voltage_calibration(VOLTS, results(8 + 0.01 * VOLTS))


@pytest.mark.parametrize(
    "volts, kappas, message",
    [
        ([1, 2], [1, 2, 3], "one for each"),
        ([1, 1], [1, 2], "two different"),
        ([1, 2], [1, 1], "same"),
    ],
)
def test_impossible_lines_are_refused(results, volts, kappas, message):
    with pytest.raises(InputError, match=message):
        fit_voltage_calibration(volts, results(kappas))


def test_a_rig_finds_its_true_line(tmp_path):
    rig = Rig.simulated(laser_gain=1.2, laser_offset="-2pN/um")
    stages = set()
    with dataclasses.replace(rig, calibration=None).connect() as bench:
        line = calibrate_rig(bench, tmp_path, duration="3s", progress=lambda s, *_: stages.add(s))
        with pytest.raises(InputError, match="never overwritten"):
            calibrate_rig(bench, tmp_path)
    volts = np.array([0.5, 1.7, 5])
    assert np.all(abs(line.stiffness(volts) - (9.6 * volts - 2) * 1e-6) < 3 * line.error(volts))
    levels = sorted(Recording.load(path).level for path in tmp_path.iterdir())
    assert levels == [point[0] for point in line.points] and len(stages) == len(levels)
    assert 1.5 < 9.6 * levels[0] - 2 < 2.77 and levels[-1] == 5


def test_a_rigs_errors_are_its_scatter(tmp_path):
    scores = []
    for seed in range(12):
        with Rig.simulated(seed=seed).updated(digitiser=SLOW).connect() as bench:
            line = calibrate_rig(bench, tmp_path / str(seed), levels=[0.3, 1, 2], duration=3)
        scores.append((line.stiffness(0.65) - 5.2e-6) / line.error(0.65))
    # Three standard errors, for 12 normal numbers.
    assert abs(np.mean(scores)) < 0.87 and 0.39 < np.std(scores) < 1.61


@pytest.mark.parametrize("hold", [0.1, 1.5, 3.0, 5.0])
@pytest.mark.parametrize("slope, dark", [(8, 0), (30, 0.09), (0.5, -1), (-8, 5.2), (-8, 5.02)])
def test_default_levels_never_darken_the_trap(results, hold, slope, dark):
    """Whichever way the laser responds, and though the rig has no calibration."""
    rig = Rig.simulated().updated(limits={"hold_voltage": hold})
    volts, found = [], []
    for level in stepping._safe_levels(dataclasses.replace(rig, calibration=None), volts, found):
        kappa = slope * (level - dark)
        assert 0.1 <= level <= 5 and kappa > 0.8 * min(2, slope * (hold - dark))
        volts.append(level)
        found += results([kappa], 0.01 * kappa)
    assert len(set(volts)) >= 3


@pytest.mark.parametrize(
    "levels, message",
    [
        ([1], "different levels"),
        ("1V", "different levels"),
        ([1, 6], "outside"),
        ([1, 0.1], "lost"),
    ],
)
def test_bad_levels_are_refused_before_any_is_recorded(tmp_path, levels, message):
    rig = Rig.simulated().calibrated(VoltageCalibration(8e-6, -1e-6, (0.2, 5)))
    with rig.connect() as bench, pytest.raises(InputError, match=message):
        calibrate_rig(bench, tmp_path, levels=levels)
    assert not list(tmp_path.iterdir())


def test_an_empty_trap_stops_at_the_first_level(tmp_path):
    rig = Rig.simulated(laser_offset="-50pN/um").updated(digitiser={"detector_range": "10V"})
    with rig.connect() as bench, pytest.raises(InputError, match=r"at 0\.5 V.*no resolvable"):
        calibrate_rig(bench, tmp_path, duration=0.3)
    assert len(list(tmp_path.iterdir())) == 1


def test_a_record_of_cycles_is_refused(tmp_path):
    rig = Rig.simulated()
    with rig.connect() as bench:
        recording = bench.record(rig.waveform(rig.trap().optimal("347us")), 1, tmp_path / "r.h5")
    with pytest.raises(InputError, match="ocp analyze"):
        calibrate(recording)
