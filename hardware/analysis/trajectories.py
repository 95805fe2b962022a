"""The last pass, over the window alone: each cycle's own work, and where the bead was."""

import math
from typing import NamedTuple

import numpy as np

from ocp.curve import Array
from ocp.estimate import Estimate
from ocp.hardware.analysis.cycles import Survey
from ocp.hardware.analysis.drive import Drive
from ocp.hardware.analysis.energetics import Model
from ocp.hardware.analysis.moments import Sums, batches, centred
from ocp.hardware.analysis.record import Record
from ocp.hardware.analysis.trap import Trap


class Trajectories(NamedTuple):
    """For each cycle: ½∫x² dκ, and x just before the protocol and just after it.

    The bead moves between a jump and the sample that stands for it. That leaves the mean work
    alone but widens its distribution, which shifts Jarzynski's ΔF by `sampling_bias`.
    """

    work: Array
    positions: Array
    sampling_bias: float


def follow(
    record: Record, found: Survey, drive: Drive, sums: Sums, trap: Trap, model: Model
) -> Trajectories:
    """Read each cycle's window again, now that β is known."""
    window, width = drive.window, len(drive.level)
    mean, beta = sums.first[window] / sums.cycles, trap.beta(drive.level)
    expected, noise = model.variance[:width], trap.noise_at(drive.level) * beta**2
    # The same for every cycle: the detector's noise, and what the bins do not sample.
    shared = drive.integral(expected)[-1] + model.unsampled[-1]
    shared -= drive.weights @ (expected + noise)
    half_step = (trap.kappa[1] - trap.kappa[0]) / 2
    weights, shared = drive.weights * half_step, shared * half_step
    work, positions = [], []
    for batch in batches(np.arange(len(found.starts)), width):
        x = (centred(record, found, batch, width, window.start) - mean) * beta
        work.append(x**2 @ weights + shared)
        positions.append(x[:, [0, -1]])
    memory = np.exp(-2 * trap.stiffness(drive.mean_level))
    sampled = shared + _sampled_free_energy(weights, expected, memory, noise)
    bias = sampled - math.log(trap.kappa[1] / trap.kappa[0]) / 2
    return Trajectories(np.concatenate(work), np.concatenate(positions), bias)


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
    return Estimate(float(value), float(np.sqrt(blocks - 1) * without.std()))
