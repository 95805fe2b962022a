"""The last pass, over the window alone: each cycle's own work, and where the bead was."""

import math
from typing import NamedTuple

import numpy as np

from ocp.curve import Array
from ocp.estimate import Estimate, jackknifed
from ocp.hardware.analysis.cycles import Survey
from ocp.hardware.analysis.drive import Drive, Transfer
from ocp.hardware.analysis.energetics import Model
from ocp.hardware.analysis.moments import Sums, batches, centred
from ocp.hardware.analysis.record import Record


class Trajectories(NamedTuple):
    """For each cycle: ½∫x² dκ, and x just before the protocol and just after it.

    The bead moves between a jump and the sample that stands for it. That leaves the mean work
    alone but widens its distribution, which shifts Jarzynski's ΔF by `sampling_bias`.
    """

    work: Array
    positions: Array
    sampling_bias: float


def follow(record: Record, found: Survey, drive: Drive, sums: Sums, model: Model) -> Trajectories:
    """Read each cycle's window again, now that β is known."""
    window, width, trap = drive.window, len(drive.level), model.trap
    mean, squared = (sums.first[window] / sums.cycles).astype(np.float32), model.squared[:width]
    weights = drive.weights * trap.slope(drive.level) / 2
    expected = model.work[-1] if isinstance(drive, Transfer) else model.motion.work_per_cycle
    # The same for every cycle: the detector's noise, and what the bins do not sample.
    shared = expected - weights @ model.background[:width]
    work, positions = [], []
    for batch in batches(np.arange(len(found.starts)), width):
        rows = centred(record, found, batch, width, window.start)
        rows -= mean
        positions.append(rows[:, [0, -1]] * np.sqrt(squared[[0, -1]]))
        work.append(np.square(rows, out=rows) @ (weights * squared).astype(np.float32) + shared)
    bias = math.nan
    if isinstance(drive, Transfer):
        variance, kept = model.variance[:width], np.exp(-2 * trap.stiffness(drive.mean_level))
        noise = model.background[:width] - variance
        bias = float(shared) + _sampled_free_energy(weights, variance, kept, noise)
        bias -= math.log(trap.kappa[1] / trap.kappa[0]) / 2
    return Trajectories(np.concatenate(work, dtype=float), np.concatenate(positions), bias)


def _sampled_free_energy(weights: Array, variance: Array, memory: Array, noise: Array) -> float:
    """−ln⟨exp(−Σ w y²)⟩ for noisy samples y of the model's bead: Gaussian integrals, one by one."""
    fresh = np.append(variance[1:] - memory * variance[:-1], 0)
    spread, total = float(variance[0]), 0.0
    for weight, kept, added, blur in np.column_stack(
        [weights, [*memory, 0], fresh, noise]
    ).tolist():
        if (factor := 1 + 2 * weight * (spread + blur)) <= 0:
            return -math.inf
        total += math.log(factor) / 2
        spread = kept * (spread - 2 * weight * spread**2 / factor) + added
    return total


def jarzynski(work: Array, blocks: int) -> Estimate:
    """−ln⟨exp(−W)⟩, which should be ΔF, with its jackknife error at a fixed calibration."""
    least = work.min()
    parts = np.array(
        [(len(part), np.exp(least - part).sum()) for part in np.array_split(work, blocks)]
    )
    counts, totals = (parts.sum(axis=0) - parts).T
    without = -np.log(np.maximum(totals, 1e-300) / counts)
    value = least - np.log(parts[:, 1].sum() / len(work))
    return jackknifed(value, without)
