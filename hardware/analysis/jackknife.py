"""Errors from the scatter between blocks of cycles, with every correlation carried along."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ocp.curve import Array
from ocp.hardware.analysis.energetics import Energetics
from ocp.hardware.analysis.moments import Sums
from ocp.hardware.analysis.trap import Trap


class Scatter(NamedTuple):
    """A row for each block and a column for each number, scaled so that AᵀA is a covariance.

    Attributes:
        statistical: when a block is left out of the ensemble of cycles.
        calibration: when it is left out of the calibration.
        curves: the standard errors of the variance, the work and the heat, from both together.
    """

    statistical: Array
    calibration: Array
    curves: Array


def jackknife(
    blocks: Sums, calibrate: Callable[[Sums], Trap], estimate: Callable[[Sums, Trap], Energetics]
) -> Scatter:
    """Estimate again without each block in turn."""
    total, count = blocks.total(), len(blocks.cycles)
    trap = calibrate(total)
    whole = np.array(estimate(total, trap)[:3])
    numbers, shifts, squares = [], np.zeros_like(whole), np.zeros_like(whole)
    for index in range(count):
        rest = total.without(blocks, index)
        both = estimate(rest, trap), estimate(total, calibrate(rest))
        numbers.append([list(result.numbers.values()) for result in both])
        shift = np.array(both[0][:3]) + np.array(both[1][:3]) - 2 * whole
        shifts, squares = shifts + shift, squares + shift**2
    scale = (count - 1) / count
    deviations = np.sqrt(scale) * (np.array(numbers) - np.mean(numbers, axis=0))
    curves = np.sqrt(scale * np.maximum(squares - shifts**2 / count, 0))
    return Scatter(deviations[:, 0], deviations[:, 1], curves)
