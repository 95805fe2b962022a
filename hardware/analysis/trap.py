"""The trap and the detector, calibrated from the record itself.

Units here are the sample for time and kT for energy, with γ = 1: so D = 1, a stiffness is a rate
of relaxation, and its inverse is the equilibrium variance. The real γ enters no energy.
"""

from typing import NamedTuple

import numpy as np

from ocp.curve import Array
from ocp.errors import InputError
from ocp.hardware.analysis.drive import Drive
from ocp.hardware.analysis.moments import Sums
from ocp.models.ornstein_uhlenbeck import constant_steps

_BINS_A_TERM = 12
_RIDGE = 1e-3


class Trap(NamedTuple):
    """Each array of two is for the first and the last plateau.

    Attributes:
        sensitivity: β, length for each unit of the detector.
        noise: the detector's variance, in its own units.
        sharpness: the measured step between two samples over that of free diffusion.
        bend: how far β departs from a line in the level, as terms in u(u − 1) and u²(u − 1).
    """

    kappa: Array
    sensitivity: Array
    noise: Array
    sharpness: Array
    bend: Array

    def stiffness(self, level: Array) -> Array:
        """κ, taken to be linear in the generator's voltage."""
        return np.asarray(self.kappa[0] + (self.kappa[1] - self.kappa[0]) * level)

    def beta(self, level: Array) -> Array:
        """β at any level."""
        first, last = self.sensitivity
        bent = first + (last - first) * level + _bends(level, len(self.bend)) @ self.bend
        return np.asarray(np.maximum(bent, 0.02 * first))

    def noise_at(self, level: Array) -> Array:
        """That of the nearer plateau."""
        return np.asarray(np.where(level < 0.5, self.noise[0], self.noise[1]))


def calibrate_trap(sums: Sums, lags: list[tuple[int, int]], drive: Drive) -> Trap:
    """Calibrate on both plateaus, then measure β in between."""
    plateaus = [_plateau(sums.plateaus[j] / sums.cycles, *lags[j]) for j in (0, 1)]
    kappa, sensitivity, noise, sharpness = np.array(plateaus).T
    return _with_bend(Trap(kappa, sensitivity, noise, sharpness, np.zeros(0)), sums, drive)


def _plateau(means: Array, short: int, long: int) -> tuple[float, float, float, float]:
    """⟨v[n] v[n + k]⟩ = ⟨x²⟩ exp(−κk)/β² for k > 0, whether or not the bead is in equilibrium."""
    start, end = means[6:]
    ends = start + (end - start) * np.array([0, 1, 2, short, long]) / long
    at_0, at_1, at_2, at_short, at_long = means[:5] - start * ends
    if not 0 < at_long < at_short:
        raise InputError(
            "the detector shows no trapped bead on a plateau: its signal has no correlation time "
            "that the samples resolve; check the column, the bead and the sample rate"
        )
    kappa = np.log(at_short / at_long) / (long - short)
    signal = at_short * np.exp(kappa * short)
    noise = at_0 - signal
    decay, exposure = constant_steps(kappa, np.array([1.0, long]))
    fresh = means[5] - end**2 - noise - decay[1] ** 2 * signal
    if not fresh > 0:
        raise InputError("the detector's signal on a plateau is not that of a diffusing bead")
    squared = 2 * exposure[1] / fresh
    # As in the window, where S[n] = C₁²/C₂, but with the slow change of variance added.
    step = at_1**2 / at_2 - at_2 + (means[5] - end**2 - at_0) / long
    return kappa, np.sqrt(squared), noise, step * squared / (2 * exposure[0])


def _with_bend(trap: Trap, sums: Sums, drive: Drive) -> Trap:
    """The protocol goes far beyond the plateaus, so β is measured there, not extrapolated.

    The bead's random step between samples is set by D alone, so its size in the detector gives β.
    For a Markov signal in white noise, the variance without the noise is
    S[n] = C[n − 1, n] C[n, n + 1] / C[n − 1, n + 1]. That of the step is
    S[n + 1] − C[n, n + 1]²/S[n].
    """
    first = sums.first[drive.window]
    adjacent = sums.covariance(sums.next, first[:-1], first[1:])
    signal = adjacent[:-1] * adjacent[1:] / sums.covariance(sums.second_next, first[:-2], first[2:])
    steps = signal[1:] - adjacent[1:-1] ** 2 / signal[:-1]
    level = drive.level[2:-1]
    sharp = np.convolve(drive.blurred, np.ones(4), "valid") == 0
    usable = sharp & (np.abs(level * (level - 1)) > 0.1) & np.isfinite(steps)
    terms = min(2, int(usable.sum()) // _BINS_A_TERM)
    if not terms:
        return trap
    exposure = constant_steps(trap.stiffness(drive.mean_level[1:-1]), 1.0)[1]
    measured, level = (steps / (2 * exposure * trap.sharpness.mean()))[usable], level[usable]
    trap = trap._replace(bend=np.zeros(terms))
    for _ in range(6):
        beta = trap.beta(level)
        slopes, misses = 2 * _bends(level, terms) / beta[:, None], 1 - measured * beta**2
        change = np.linalg.lstsq(slopes, misses, rcond=_RIDGE)[0]
        damping = max(1.0, 2 * np.abs(slopes @ change).max())
        trap = trap._replace(bend=trap.bend + change / damping)
    return trap


def _bends(level: Array, terms: int) -> Array:
    return np.asarray((level * (level - 1))[:, None] * level[:, None] ** np.arange(terms))
