"""How often the 95% intervals hold the truth, and the bias, over many simulated experiments.

python benchmarks/intervals.py [EXPERIMENTS [CYCLES [METHOD]]]

Each experiment has its own seed, laser gain and offset, clock error and real friction, with the
detector's noise, drift and power-dependent sensitivity on. The analysis sees only the recording.
"""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

from ocp import OcpWarning
from ocp.estimate import Z95
from ocp.hardware import Rig, analyze

NAMES = ("work", "heat", "excess_work", "kappa_i", "kappa_f")


def experiment(seed: int, cycles: int, method: str) -> tuple[np.ndarray, tuple[str, ...]]:
    """A row of (measured, error, true) for each name, energies in kT; and the warnings."""
    random = np.random.default_rng(seed)
    rig = Rig.simulated(
        seed=seed,
        laser_gain=random.normal(1, 0.01),
        laser_offset=random.normal(0, 0.02e-6),
        clock_drift_ppm=random.uniform(-70, 70),
        friction_factor=random.normal(1, 0.028),
        sensitivity_exponent=random.uniform(0.5, 1.2),
    )
    design = getattr(rig.trap(), method)
    waveform = rig.waveform(design() if method == "step" else design("347us"))
    with tempfile.TemporaryDirectory() as folder:
        with rig.connect() as bench:
            bench.play(waveform)
            truth = bench.simulation.truth(waveform.lead)
            recording = bench.record(waveform, cycles, Path(folder, "recording.h5"))
        with warnings.catch_warnings(action="ignore", category=OcpWarning):
            analysis = analyze(recording.path)
    rows = np.array([(*getattr(analysis, name), getattr(truth, name)) for name in NAMES])
    rows[:3] /= truth.kT
    return rows, analysis.warnings


def main(experiments: str = "200", cycles: str = "500", method: str = "optimal") -> None:
    results = [experiment(seed, int(cycles), method) for seed in range(int(experiments))]
    measured, error, true = np.array([rows for rows, _ in results]).transpose(2, 1, 0)
    print(f"{experiments} experiments of {cycles} cycles, {method} protocol")
    for name, value, sigma, truth in zip(NAMES, measured, error, true, strict=True):
        miss = value / truth - 1
        print(
            f"{name:12} coverage {np.mean(np.abs(value - truth) <= Z95 * sigma):6.1%}   "
            f"bias {miss.mean():+.2%} ± {miss.std(ddof=1) / np.sqrt(len(miss)):.2%}   "
            f"95% interval ±{Z95 * sigma.mean():.3g}, widest ±{Z95 * sigma.max():.3g}"
        )
    warned = [message for _, messages in results for message in messages]
    print(f"{len(warned)} warnings", *(message[:70] for message in warned[:8]), sep="\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
