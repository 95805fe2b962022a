import os
import signal
import subprocess
import sys

import h5py
import numpy as np
import pytest

from ocp import InputError, InstrumentError, OcpWarning
from ocp.hardware import Recording

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and limits")
BLOCK = 26316


@pytest.fixture(scope="module")
def whole(rig, waveform, tmp_path_factory):
    """The rig is seeded, so a run that is cut short must hold the start of this one."""
    with rig.connect() as bench:
        return bench.record(waveform, 40, tmp_path_factory.mktemp("whole") / "r.h5")


def assert_starts_like(whole, path, samples, reason):
    with pytest.warns(OcpWarning, match=f"incomplete.*{reason}"):
        recording = Recording.load(path)
    assert not recording.complete
    assert recording.waveform.protocol == whole.waveform.protocol
    assert np.array_equal(recording.raw(), whole.raw(0, samples))


def test_a_recording_holds_what_is_needed_later(rig, waveform, whole):
    assert (whole.complete, whole.cycles, whole.is_simulated) == (True, 40, True)
    assert whole.duration > 41 * 0.05
    assert np.array_equal(whole.waveform.volts, waveform.volts)
    assert (whole.waveform.protocol, whole.waveform.lead) == (waveform.protocol, waveform.lead)
    assert (whole.calibration, whole.bead) == (rig.calibration, rig.bead)
    assert "33220A" in whole.about["generator"]
    assert "simulation" not in whole.about["rig"]


def test_the_stored_sample_of_version_1_opens(data):
    recording = Recording.load(data / "recording-v1.h5")
    assert (recording.samples, recording.rate, recording.cycles) == (1501, 10_000, 2)
    assert recording.waveform.protocol.work / recording.bead.kT == pytest.approx(0.961207, abs=1e-6)
    assert np.median(recording.monitor()) == pytest.approx(0.346, abs=2e-3)
    assert 0.01 < recording.detector().std() < 0.05


def test_a_recording_is_never_overwritten(rig, waveform, whole):
    before = whole.path.read_bytes()
    with rig.connect() as bench, pytest.raises(InputError, match="never overwritten"):
        bench.record(waveform, 1, whole.path)
    assert whole.path.read_bytes() == before


def test_one_that_cannot_fit_is_refused_at_once(rig, tmp_path):
    with rig.connect() as bench, pytest.raises(InputError, match="GB free"):
        bench.record_level(0.5, "1000year", tmp_path / "r.h5")
    assert list(tmp_path.iterdir()) == []


def child(tmp_path, after_seven_blocks):
    code = f"""
import os, resource, signal
from ocp.hardware import Rig
from ocp.cli.output import plain_messages, stoppable

def progress(stage, done, total):
    if done == {7 * BLOCK}:
        {after_seven_blocks}

rig = Rig.simulated()
with plain_messages(), stoppable():
    try:
        with rig.connect() as bench:
            bench.record(rig.waveform(rig.trap().optimal("347us")), 40, "r.h5", progress)
    finally:
        print(bench.simulation.emulator.output.volts.round(6))
"""
    return subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True
    )


@posix
def test_after_kill_9(whole, tmp_path):
    assert child(tmp_path, "os.kill(os.getpid(), 9)").returncode == -signal.SIGKILL
    assert_starts_like(whole, tmp_path / "r.h5", 7 * BLOCK, "killed")


@posix
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_after_ctrl_c(whole, tmp_path, name):
    default = "signal.signal(2, signal.default_int_handler)"
    done = child(tmp_path, f"{default}; signal.raise_signal(signal.{name})")
    assert (done.returncode, done.stdout) == (130, "[0.5]\n")
    assert done.stderr == "Stopped; the 0.7 s recorded so far are in r.h5\n"
    assert_starts_like(whole, tmp_path / "r.h5", 7 * BLOCK, "interrupted")


@posix
def test_after_the_disk_fills(whole, tmp_path):
    """The kernel refuses each write past a limit, part of the way through a block."""
    limit = f"os.path.getsize('r.h5') - 4 * (total - {9 * BLOCK + 999})"
    done = child(tmp_path, f"resource.setrlimit(resource.RLIMIT_FSIZE, ({limit},) * 2)")
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (1, "[0.5]\n", 1)
    assert_starts_like(whole, tmp_path / "r.h5", 9 * BLOCK, "too large")


def test_after_a_dropped_connection(rig, waveform, whole, tmp_path):
    rig = rig.updated(generator={"timeout": "0.5s"})
    with pytest.raises(InstrumentError, match="no answer"), rig.connect() as bench:
        bench.record(
            waveform, 40, tmp_path / "r.h5", lambda *_: bench.simulation.server.drop_client()
        )
    assert bench.simulation.emulator.output.volts == pytest.approx([0.5])
    assert_starts_like(whole, tmp_path / "r.h5", 10 * BLOCK, "no answer")


def test_other_files_are_named_for_what_they_are(whole, tmp_path):
    path = tmp_path / "r.h5"
    path.write_bytes(whole.path.read_bytes()[:-1000])
    with pytest.raises(InputError, match="cut short"):
        Recording.load(path)
    path.write_bytes(whole.path.read_bytes())
    for key, value, message in [("version", 2, "upgrade"), ("format", "x", "not a recording")]:
        with h5py.File(path, "r+") as file:
            file.attrs[key] = value
        with pytest.raises(InputError, match=message):
            Recording.load(path)
