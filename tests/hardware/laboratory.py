"""Records whose answers are known, made with nothing of the project. Benchmarks use them too.

Times are in samples, D = kT = 1, and a stiffness is a rate of relaxation.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import linalg, signal

RATE = 20e3
KT, GAMMA = 1.380649e-23 * 297, 8.4e-9
NEWTONS, METRES = GAMMA * RATE, np.sqrt(KT / (GAMMA * RATE))
"""The units of stiffness and of length."""
FINE = 4
"""Steps in a sample."""

SHAPES = {
    "sine": lambda u: np.sin(np.pi * u) ** 2,
    "triangle": lambda u: np.interp(u, [0, 0.3, 1], [0, 1, 0]),
    "sawtooth": lambda u: u,
    "slow return": lambda u: np.interp(u, [0, 0.45, 0.5, 0.75, 1], [0, 0, 1, 1, 0]),
    "stairs": lambda u: np.array([0, 0.6, 1, 0.3])[(4 * u).astype(int)],
    "two lobes": lambda u: (np.sin(2 * np.pi * u) ** 2 + np.sin(np.pi * u) ** 2) / 1.5625,
}


class Driven(NamedTuple):
    """`x` and `drive` are on the fine steps; `works` is the mean work at each step of a cycle."""

    x: np.ndarray
    drive: np.ndarray
    works: np.ndarray


def wave(shape, samples, low=0.02, high=0.06):
    """One period, which is no whole number of samples."""
    steps = samples * FINE + 1
    return low + (high - low) * SHAPES[shape]((np.arange(steps) + 0.5) / steps)


def compression(samples, duration, low=0.03, high=0.06):
    """One period with the optimal protocol in it, and the steps at which that does work."""
    kappa, first = np.full(samples * FINE + 1, high), samples * FINE * 3 // 5
    spread = np.interp(
        np.arange(duration * FINE) + 0.5, [0, duration * FINE], [low**-0.5, high**-0.5]
    )
    kappa[:first] = low
    kappa[first:][: len(spread)] = 1 / spread**2 + (low**-0.5 - high**-0.5) / duration / spread
    return kappa, slice(first, first + len(spread) + 1)


def stiffened(seed, kappa, cycles):
    """A bead under this periodic stiffness."""
    kept = np.exp(-kappa / FINE)
    fresh = (1 - kept**2) / kappa
    # x = shrunk · (start + Σ kick/shrunk) within each cycle, and the same for the variance.
    shrunk = np.cumprod(kept)
    grown = shrunk**2 * np.cumsum(fresh / shrunk**2)
    variance = np.roll(grown + shrunk**2 * grown[-1] / (1 - shrunk[-1] ** 2), 1)
    random = np.random.default_rng(seed)
    x = random.standard_normal((cycles, len(kappa)), dtype=np.float32) * (np.sqrt(fresh) / shrunk)
    x = np.cumsum(x, axis=1, out=x)
    first = [random.normal() * np.sqrt(variance[0])]
    starts = signal.lfilter([1], [1, -shrunk[-1]], np.append(first, shrunk[-1] * x[:-1, -1]))
    x = np.append(first, ((x + starts[:, None]) * shrunk).ravel()[:-1])
    return Driven(x, np.tile(kappa, cycles), variance * (kappa - np.roll(kappa, 1)) / 2)


def moved(seed, centre, kappa=0.04):
    """A bead in a trap at these places. `works` spans the whole record."""
    kept = np.exp(-kappa / FINE)
    kicks = np.random.default_rng(seed).standard_normal(len(centre)) / np.sqrt(kappa)
    kicks[1:] *= np.sqrt(1 - kept**2)
    steps = np.diff(centre, prepend=centre[0])
    behind = signal.lfilter([1], [1, -kept], steps)
    works = kappa * steps * (behind - steps / 2)
    return Driven(centre - behind + signal.lfilter([1], [1, -kept], kicks), centre, works)


def sampled(values, kind="ideal"):
    """Through a detector."""
    if kind == "exposure":
        values = signal.lfilter(np.ones(FINE) / FINE, 1, values)
    elif kind == "diode":
        values = 0.4 * values + 0.6 * signal.lfilter([0.2], [1, -0.8], values)
    elif kind != "ideal":
        design = {"butterworth": signal.butter, "bessel": signal.bessel}[kind]
        values = signal.sosfilt(design(4, 0.3, fs=FINE, output="sos"), values)
    return values[::FINE]


def with_memory(edges, kappa, viscous, inertial):
    """The variance at each edge but the last of a periodic stiffness, in a fluid with inertia.

    The mobility 1/(1 + √(z · viscous) + z · inertial) is a sum over independent modes of the
    velocity, so the covariance of the position and those modes has exact steps.
    """
    rates = np.exp(np.arange(-20, 12, 0.8)) / viscous
    shares = (
        0.8 / np.pi * np.sqrt(rates * viscous) / ((1 - rates * inertial) ** 2 + rates * viscous)
    )
    coupling = np.sqrt(shares * rates / shares.sum())
    drift = np.diag(np.append(0.0, -rates))
    steps = []
    for width, rate in zip(np.diff(edges), kappa, strict=True):
        drift[0, 1:], drift[1:, 0] = coupling, -rate * coupling
        steps.append(
            (linalg.expm(drift * width), np.diag(np.append(1 / rate, np.ones(len(rates)))))
        )
    covariance, variances = steps[0][1], []
    for decay, settled in steps * (2 + int(8 / (np.diff(edges) @ kappa))):
        variances.append(covariance[0, 0])
        covariance = settled + decay @ (covariance - settled) @ decay.T
    return np.array(variances[-len(steps) :])


@cache
def work_with_memory(protocol, viscosity=0.914e-3):
    """In joules, for a polystyrene bead of the protocol's friction in water."""
    radius, unit = protocol.gamma / (6 * np.pi * viscosity), protocol.gamma / protocol.kappa_i
    viscous = 998 * radius**2 / viscosity / unit
    times = np.linspace(0, protocol.duration, 201)
    during = protocol.kappa((times[1:] + times[:-1]) / 2)
    kappa = np.concatenate([[protocol.kappa_i], during, [protocol.kappa_f]]) / protocol.kappa_i
    edges = np.concatenate([[-20], times / unit, [20]])
    variance = with_memory(edges, kappa, viscous, viscous * (2 * 1050 / 998 + 1) / 9)
    return protocol.kT * variance[1:] @ np.diff(kappa) / 2


def ringing(seed, count, frequency, damping):
    """An underdamped particle of variance 1. The frequency is in cycles a sample."""
    pace = 2 * np.pi * frequency
    step, settled = linalg.expm(np.array([[0, 1], [-(pace**2), -damping]])), np.diag([1, pace**2])
    kicks = np.random.default_rng(seed).standard_normal((2, count))
    kicks[:, 0] = np.sqrt(settled) @ kicks[:, 0]
    kicks[:, 1:] = np.linalg.cholesky(settled - step @ settled @ step.T) @ kicks[:, 1:]
    rates, modes = np.linalg.eig(step)
    parts = zip(modes[0], rates, np.linalg.solve(modes, kicks), strict=True)
    return sum(weight * signal.lfilter([1], [1, -rate], part) for weight, rate, part in parts).real


def wandering(seed, count, energy, reach=2.0, step=0.01):
    """A bead in any potential, as a walk between 400 cells that obeys Boltzmann's law exactly.

    Many walkers are laid end to end, each from equilibrium. `step` is D times a sample's time.
    """
    x, random = np.linspace(-reach, reach, 400), np.random.default_rng(seed)
    weights = np.exp(-energy(x) / 2)
    flow = np.diag(weights[1:] / weights[:-1], 1) + np.diag(weights[:-1] / weights[1:], -1)
    chances = linalg.expm((flow - np.diag(flow.sum(axis=1))) * step / (x[1] - x[0]) ** 2).clip(0)
    table = (
        np.cumsum(chances, axis=1) / chances.sum(axis=1)[:, None] + np.arange(400)[:, None]
    ).ravel()
    cells = np.empty((count // 20, 20), dtype=int)
    cells[0] = random.choice(400, 20, p=weights**2 / np.sum(weights**2))
    for n, draws in enumerate(random.random((len(cells) - 1, 20))):
        cells[n + 1] = np.searchsorted(table, cells[n] + draws) - 400 * cells[n]
    return x[cells.T.ravel()] + random.uniform(-0.5, 0.5, cells.size) * (x[1] - x[0])
