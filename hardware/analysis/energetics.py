"""Variance, work and heat from the sums, in the units of `trap`."""

import math
from typing import NamedTuple

import numpy as np

from ocp.curve import Array, Curve
from ocp.hardware.analysis.drive import Drive
from ocp.hardware.analysis.moments import Sums
from ocp.hardware.analysis.trap import Trap
from ocp.protocol import Protocol


class Model(NamedTuple):
    """What the measured κ(t) should do, at each bin from the window's first to the cycle's last.

    It only fills in what happens between the sharp bins, and is the yardstick of the checks.

    Attributes:
        variance: s.
        memory: exp(−2∫κ dt), the share of the starting variance that is left.
        unsampled: the part of ∫s d(level) that straight lines between the bins miss.
    """

    protocol: Protocol
    variance: Array
    memory: Array
    unsampled: Array


def model_of(trap: Trap, drive: Drive) -> Model:
    """Integrate the variance under the measured stiffness."""
    breaks, levels = drive.curve.breaks, drive.curve.coefficients[:, 0]
    protocol = Protocol(
        name="measured",
        kappa_i=float(trap.kappa[0]),
        kappa_f=float(trap.kappa[1]),
        gamma=1.0,
        kT=1.0,
        curve=Curve.staircase(breaks - breaks[0], trap.stiffness(levels)),
        reduced=True,
        staircase=True,
    )
    times = drive.times[drive.window.start :] - breaks[0]
    variance, width = protocol.variance(times), len(drive.level)
    between = trap.stiffness(np.append(drive.mean_level, np.ones(len(times) - width)))
    exact = 2 * protocol.cumulative_work(times[:width]) / (trap.kappa[1] - trap.kappa[0])
    memory = np.exp(-2 * np.append(0.0, np.cumsum(between)))
    return Model(protocol, variance, memory, exact - drive.integral(variance[:width]))


def levels_of(drive: Drive) -> Array:
    """The level at every bin of the cycle."""
    window = drive.window
    return np.concatenate(
        [np.zeros(window.start), drive.level, np.ones(len(drive.times) - window.stop)]
    )


def measured_variance(sums: Sums, trap: Trap, level: Array) -> Array:
    """s in every bin, without the detector's noise."""
    raw = sums.covariance(sums.second, sums.first, sums.first)
    return np.asarray((raw - trap.noise_at(level)) * trap.beta(level) ** 2)


class Energetics(NamedTuple):
    """Curves from the window's first bin on, and single numbers by name."""

    variance: Array
    work: Array
    heat: Array
    numbers: dict[str, float]


def energetics(sums: Sums, trap: Trap, drive: Drive, model: Model, duration: float) -> Energetics:
    """W = ½∫s dκ and Q = −½∫κ ds.

    Most of the scatter of W comes from where each bead happened to start. The plateau gives the
    mean of that far better than the one bin does, so the difference is taken out as it decays:
    a control variate, which changes no expectation.
    """
    level, width = levels_of(drive), len(drive.level)
    variance = measured_variance(sums, trap, level)[drive.window.start :]
    level = level[drive.window.start :]
    kappa_i, kappa_f = trap.kappa
    start = (1 + unrelaxed(trap, drive)) / kappa_i
    surplus = variance - model.memory * (variance[0] - start) - model.variance
    surplus[:width] = surplus[drive.stand_ins]
    variance = model.variance + surplus
    during = (kappa_f - kappa_i) * (drive.integral(variance[:width]) + model.unsampled) / 2
    work = np.append(during, np.full(len(variance) - width, during[-1]))
    heat = work - (trap.stiffness(level) * variance - kappa_i * start) / 2

    free_energy = math.log(kappa_f / kappa_i) / 2
    bound = (kappa_i**-0.5 - kappa_f**-0.5) ** 2 / duration
    end = end_bin(drive, duration)
    numbers = {
        "work": work[-1],
        # Once relaxed, the bead's energy is kT/2 again.
        "heat": work[-1] - (1 - kappa_i * start) / 2,
        "excess_work": work[-1] - free_energy,
        "kappa_i": kappa_i,
        "kappa_f": kappa_f,
        "free_energy": free_energy,
        "bound": bound,
        "bound_ratio": (work[-1] - free_energy) / bound,
        "heat_at_end": heat[end],
        "variance_miss": variance[end] * kappa_f - 1,
        "sensitivity_i": trap.sensitivity[0],
        "sensitivity_f": trap.sensitivity[1],
    }
    return Energetics(variance, work, heat, numbers)


def end_bin(drive: Drive, duration: float) -> int:
    """The first bin at the end of the protocol or after it, counted from the window's first."""
    times = drive.times[drive.window.start : -2]
    return min(int(np.searchsorted(times, drive.start + duration)), len(times) - 1)


def unrelaxed(trap: Trap, drive: Drive) -> float:
    """s/s_i − 1 as the protocol starts: what is left of the return from the last plateau."""
    kappa_i, kappa_f = trap.kappa
    return float((kappa_i / kappa_f - 1) * np.exp(-2 * kappa_i * drive.times[drive.window.start]))
