"""Tuning a rig with a hidden 30 µs lag and 10% gain error, judged by the simulator's truth.

python benchmarks/tuning.py [SEEDS [CYCLES]]

The last two rows are an ideal rig, and one whose detector does not depend on the laser's power.
"""

import math
import sys
import tempfile
import warnings

import numpy as np

from ocp import OcpWarning, Protocol
from ocp.hardware import Rig, tune

DURATION, LAG = 347e-6, 30e-6


def judged(rig: Rig, protocol: Protocol, least: float) -> str:
    """The true variance's worst miss from Δt on, and the true excess work over the least."""
    with warnings.catch_warnings(action="ignore", category=OcpWarning):
        waveform = rig.waveform(protocol)
    with rig.connect() as bench:
        bench.play(waveform)
        felt = bench.simulation.truth(waveform.lead)
    misses = felt.variance(DURATION + np.linspace(0, 2e-3, 2001)) * felt.kappa_f / felt.kT - 1
    return (
        f"miss {misses[np.abs(misses).argmax()]:+.2%}, excess {felt.excess_work / least - 1:+.2%}"
    )


def trial(name: str, cycles: int, gain: float, lag: float | None, **truth: float) -> None:
    lagging = {"laser_bandwidth": 1 / (2 * math.pi * lag)} if lag else {}
    rig = Rig.simulated(laser_gain=gain, **lagging, **truth)
    real = rig.trap().limited(kappa_min=0.8e-6 * gain, kappa_max=40e-6 * gain, lag=lag)
    least = (real.direct if lag else real.optimal)(DURATION).excess_work
    design = rig.trap().optimal(DURATION)
    with tempfile.TemporaryDirectory() as folder:
        tuning = tune(rig, design, folder, cycles)
    after = judged(rig.calibrated(tuning.calibration), tuning.protocol, least)
    print(
        f"{name:14} untuned: {judged(rig, design, least)};  after {len(tuning.rounds)} rounds: "
        f"{after};  gain {tuning.gain}, lag {tuning.rounds[-1].lag.over(1e-6)} µs",
        flush=True,
    )


def main(seeds: str = "4", cycles: str = "20000") -> None:
    for seed in range(int(seeds)):
        gain = 0.9 if seed % 2 else 1.1
        trial(f"gain {gain}", int(cycles), gain, LAG, seed=seed)
    trial("ideal", int(cycles), 1.0, None)
    trial("flat detector", int(cycles), 1.1, LAG, sensitivity_change=0.0)


if __name__ == "__main__":
    main(*sys.argv[1:])
