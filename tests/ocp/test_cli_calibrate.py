import math
import shlex
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import lfilter

from ocp.hardware import VoltageCalibration

TRACES = Path(__file__).parents[3] / "shared" / "traces"
measured = pytest.mark.skipif(not TRACES.is_dir(), reason="the measured traces are absent")
READ = "--rate 5kHz --position-unit V"
BEAD = "--radius 500nm --temperature 25degC"
GAMMA = 6 * math.pi * 5e-7 * 0.890e-3


@pytest.fixture
def traces(tmp_path):
    """50.npy, 100.npy and 200.npy, named for their corners."""
    for corner in (50, 100, 200):
        kicks = np.random.default_rng(corner).standard_normal(40_000)
        path = lfilter([1], [1, -math.exp(-2 * math.pi * corner / 5e3)], kicks)
        np.save(tmp_path / f"{corner}.npy", path)


def agrees(estimate, truth):
    return abs(estimate["value"] - truth) < 3 * estimate["error"]


def test_one_file_gives_json_and_nothing_else(ocp, traces):
    done = ocp(f"calibrate 50.npy {READ} {BEAD} --fit-range 1Hz 2kHz --exclude 90Hz:99Hz --json")
    result = done.json
    assert (done.status, done.err, result["warnings"]) == (0, "", [])
    assert agrees(result["stiffness"], 2 * math.pi * GAMMA * 50)
    assert (result["samples"], result["rate"], result["fit_range"]) == (40_000, 5e3, [1, 2e3])
    assert {"diffusion", "sensitivity"} < result.keys() and "equipartition_stiffness" not in result
    assert not Path("ocp-out").exists()


def test_one_file_gives_a_table_and_a_figure(ocp, traces):
    done = ocp(f"calibrate 50.npy {READ} {BEAD}")
    assert "viscosity is water's: 0.89" in done.out and "stiffness (pN/µm)" in done.out
    assert {path.suffix for path in Path("ocp-out").glob("spectrum.*")} == {".csv", ".png", ".pdf"}


@pytest.mark.parametrize(
    "flags, missing",
    [("", "no bead"), ("--temperature 300K", "no friction"), ("--radius 0.5um", "no temperature")],
)
def test_what_is_assumed_of_the_bead_warns(ocp, traces, flags, missing):
    done = ocp(f"calibrate 50.npy {READ} {flags} --json")
    assert missing in done.err and missing in done.json["warnings"][0]


def test_several_files_give_the_line(ocp, traces):
    volts = "--voltage 0.5V --voltage 1V --voltage 2V"
    line = f"calibrate 50.npy 100.npy 200.npy {volts} {READ} {BEAD} --friction-error 0.02"
    result = ocp(f"{line} --out line --json").json
    assert agrees(result["slope"], 2 * math.pi * GAMMA * 100) and agrees(result["intercept"], 0)
    saved = VoltageCalibration.load("line/calibration.json")
    assert (saved.slope, saved.friction_error) == (result["slope"]["value"], 0.02)
    assert "may rely on it" in ocp(f"{line} --out line").err


def test_no_file_steps_the_rig_and_its_recordings_give_the_line_again(ocp):
    done = ocp(
        "calibrate --seed 3 --duration 1s --voltage 1V --voltage 2V --gamma 1e-8N*s/m --json"
    )
    assert agrees(done.json["slope"], 8e-6) and "two points" in done.json["warnings"][0]
    assert "simulated" in done.err and Path("ocp-out/calibration-001/calibration.json").is_file()
    files = " ".join(f"ocp-out/calibration-001/level-0{n}.h5" for n in (1, 2))
    assert ocp(f"calibrate {files} --json").json == done.json


@pytest.mark.parametrize(
    "line, message",
    [
        ("50.npy", "--rate"),
        (f"50.npy 100.npy {READ}", "--voltage 2 times"),
        (f"50.npy {READ} --voltage 1V", "leave out --voltage"),
        (f"50.npy {READ} --rig rig.toml", "leave out --rig"),
        (f"50.npy {READ} --viscosity 1mPa*s", "--radius"),
        (f"50.npy {READ} {BEAD} --gamma 1e-8N*s/m", "either as gamma"),
        (f"50.npy {READ} --exclude 50Hz", "48Hz:52Hz"),
        (f"50.npy {READ} --fit-range 1 2000", "needs a unit"),
        ("--rate 1kHz", "leave out --rate"),
        ("--hydrodynamics", "give its radius"),
        ("--fit-range 2kHz 1kHz", "must rise"),
    ],
)
def test_refusals_come_before_any_work(ocp, traces, line, message):
    done = ocp(f"calibrate {line}")
    assert (done.status, done.out) == (1, "") and message in done.err
    assert not Path("ocp-out").exists()


def shared(name):
    return shlex.quote(str(TRACES / name))


@measured
@pytest.mark.parametrize(
    "flags, corner, within",
    [
        ("", 656.9, 32.2),
        ("--diode --hydrodynamics", 748.4, 31.2),
        ("--diode --fit-range 100Hz 23kHz", 656.9, 0.02 * 656.9),
    ],
)
def test_the_bluelake_trace(ocp, flags, corner, within):
    trace = f"{shared('bluelake/reference_spectrum.npz')} --rate 78125Hz"
    result = ocp(f"calibrate {trace} --radius 2.2um --temperature 20degC {flags} --json").json
    assert result["corner_frequency"]["value"] == pytest.approx(corner, abs=within)


@measured
def test_the_pybisp_trace_with_the_published_model(ocp):
    trace = f"{shared('pybisp/optical-trap.xlsx')} --rate 1500Hz --position-unit um"
    result = ocp(
        f"calibrate {trace} --radius 1.5um --temperature 300K --no-noise-floor --json"
    ).json
    assert result["equipartition_stiffness"]["value"] == pytest.approx(4.718e-6, rel=1e-3)
    assert result["corner_frequency"]["value"] == pytest.approx(39.4, rel=0.1)


@measured
def test_a_measured_trace_with_no_corner_is_called_that(ocp):
    done = ocp(f"calibrate {shared('mpicbg/34_2013_05_19_02_34_37.tdms')} --rate 1kHz --column 0")
    assert (done.status, done.out) == (1, "") and "no resolvable corner" in done.err
