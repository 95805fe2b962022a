"""Tuning, judged by the simulator's truth."""

import json
import math

import numpy as np
import pytest

from ocp import ConvergenceError, InputError, Protocol
from ocp.hardware import Rig, VoltageCalibration, tune
from ocp.hardware.analysis.lag_fit import identify
from ocp.hardware.simulation import digitiser, optics
from ocp.hardware.simulation.rig import Simulation

LAGGING = {"laser_bandwidth": 1 / (2 * math.pi * 30e-6)}
SHORT = {"cycle": {"period": "22ms", "lead": "12ms"}, "digitiser": {"rate": "131kHz"}}


def felt(rig, protocol):
    waveform = rig.waveform(protocol)
    with rig.connect() as bench:
        bench.play(waveform)
        return bench.simulation.truth(waveform.lead)


def worst_miss(truth):
    return np.abs(
        truth.variance(np.linspace(347e-6, 2e-3, 500)) * truth.kappa_f / truth.kT - 1
    ).max()


def test_a_lagging_rig_with_the_wrong_gain_through_the_two_interfaces(optimal, tmp_path):
    rig = Rig.simulated(laser_gain=1.1, **LAGGING).updated(**SHORT)
    blind = Rig(rig.settings.model_copy(update={"simulation": None}), rig.calibration)
    with Simulation(rig.settings) as world:
        instruments = {"generator": world.generator, "digitiser": world.digitiser}
        tuning = tune(blind, optimal, tmp_path, 15_000, **instruments)
    assert 0.1 - 1e-9 <= np.min(world.emulator.swings) <= np.max(world.emulator.swings) <= 5 + 1e-9
    assert len(list(tmp_path.glob("round-*/recording.h5"))) == len(tuning.rounds) > 1
    assert tuning.gain.value == pytest.approx(1.1, abs=3 * tuning.gain.error)
    assert tuning.calibration.lag == pytest.approx(30e-6, abs=2e-6)

    saved = rig.calibrated(VoltageCalibration.load(tmp_path / "calibration.json"))
    truth = felt(saved, Protocol.load(tmp_path / "protocol.json"))
    least = rig.trap().limited(kappa_min=0.88e-6, kappa_max=44e-6, lag=30e-6).direct(347e-6)
    assert worst_miss(truth) < 0.01 < 0.04 < worst_miss(felt(rig, optimal))
    assert truth.excess_work == pytest.approx(least.excess_work, rel=0.03, abs=0)
    measured = tuning.rounds[-1].analysis.work
    assert measured.value == pytest.approx(truth.work, abs=3 * measured.error)


def test_the_lag_shows_in_the_dynamics_alone(optimal, tmp_path):
    rig = Rig.simulated(sensitivity_change=0, **LAGGING).updated(**SHORT)
    with rig.connect() as bench:
        recording = bench.record(rig.waveform(optimal), 12_000, tmp_path / "r.h5")
    lag = identify(recording, lambda *_: None).lag
    assert abs(lag.value - 30e-6) < 3 * lag.error < 25e-6


def test_on_an_ideal_rig_it_does_no_harm(ocp, optimal, tmp_path):
    result = ocp("tune --cycles 1500 --period 22ms --lead 12ms --json --out t").json
    assert len(result["rounds"]) == 1
    assert Protocol.load(tmp_path / "t" / "protocol.json") == optimal
    stored = json.loads((tmp_path / "t" / "calibration.json").read_text())
    assert (stored["slope"], stored["lag"]) == (8e-6, 0)
    assert "never overwritten" in ocp("tune --out t").err


def test_it_stops_when_the_model_does_not_fit(optimal, tmp_path, monkeypatch):
    def sagging(output, truth):
        """Constant levels are right, but brief peaks reach only part of the way."""
        light = optics.shine(output, truth)
        brief = len(light.kappa) > 1
        return light._replace(kappa=np.minimum(light.kappa, 10e-6)) if brief else light

    monkeypatch.setattr(digitiser, "shine", sagging)
    rig = Rig.simulated().updated(**SHORT)
    with pytest.raises(ConvergenceError, match=r"not improving.*Every record is in"):
        tune(rig, optimal, tmp_path, 3000)
    assert len(list(tmp_path.glob("round-*/recording.h5"))) < 5


def test_a_protocol_that_misses_by_design_is_refused(rig, tmp_path):
    with pytest.raises(InputError, match="ends in equilibrium"):
        tune(rig, rig.trap().step(), tmp_path)
