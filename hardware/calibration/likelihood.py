"""Whittle's likelihood: a mean of n periodogram bins is gamma-distributed about the spectrum."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from ocp.curve import Array
from ocp.hardware.calibration.model import Model, Parameters
from ocp.hardware.calibration.spectrum import Band, Blocks, Periodogram, merged

Bounds = dict[str, tuple[float, float]]
Shape = Callable[[Parameters], Array]

POOR_FIT = 1e-3
"""The chance of so large a χ² below which a model is said not to fit."""

_MOST_STEPS = 100
_NUDGE = 1e-6


@dataclass(frozen=True, eq=False)
class Fit:
    """A model at its most likely parameters."""

    model: Model
    blocks: Blocks
    parameters: Parameters
    bounds: Bounds
    deviance: float

    @cached_property
    def covariance(self) -> Array:
        """The inverse of Fisher's information, in the order of `parameters`."""
        slopes = _slopes(lambda p: self.model.power(self.blocks.frequency, p), self.parameters)
        information = (slopes * self.blocks.weight) @ slopes.T
        # A parameter that the data leave open is still confined to its bounds.
        widths = np.array([np.ptp(self.bounds[name]) for name in self.parameters])
        return np.asarray(np.linalg.inv(information + np.diag(widths**-2.0)), dtype=float)

    def error(self, name: str) -> float:
        """The standard error of one parameter."""
        index = list(self.parameters).index(name)
        return math.sqrt(abs(self.covariance[index, index]))

    @property
    def corner(self) -> float:
        """In hertz."""
        return math.exp(self.parameters["corner"])

    @cached_property
    def chi_squared(self) -> tuple[float, int]:
        """χ² and its degrees of freedom, over groups wide enough to show a smooth misfit."""
        frequency, power, count = self.blocks
        starts = merged(self.blocks, 20, self.model.grouping)
        n = np.add.reduceat(count, starts)
        ratio = power / self.model.power(frequency, self.parameters)
        ratio = np.add.reduceat(count * ratio, starts) / n
        # Wilson and Hilferty: the cube root of a gamma variable is nearly normal.
        scores = (np.cbrt(ratio) - 1 + 1 / (9 * n)) * np.sqrt(9 * n)
        return float(scores @ scores), max(1, len(n) - len(self.parameters))

    @property
    def reduced_chi_squared(self) -> float:
        """χ² over its degrees of freedom."""
        return self.chi_squared[0] / self.chi_squared[1]

    @property
    def widening(self) -> float:
        """The factor on the covariance: χ² over its degrees of freedom, if the fit is poor."""
        return self.reduced_chi_squared if self.p_value < POOR_FIT else 1.0

    @property
    def p_value(self) -> float:
        """The chance of a χ² as large, if the model is right."""
        return float(special.chdtrc(self.chi_squared[1], self.chi_squared[0]))


class Outcome(NamedTuple):
    """A fit with the part of the spectrum that it used. `cuts` part further blocks there."""

    found: Fit
    periodogram: Periodogram
    band: Band
    exclude: list[Band]
    warnings: list[str]
    cuts: Array | None = None


def fit(model: Model, blocks: Blocks, start: Parameters, bounds: Bounds) -> Fit:
    """Vary the parameters that `start` names."""
    best, least = maximise(lambda p: model.power(blocks.frequency, p), blocks, start, bounds)
    return Fit(model, blocks, best, bounds, least)


def deviance(expected: Array, blocks: Blocks) -> float:
    """−2 ln L, counted from a perfect fit."""
    ratio = blocks.power / expected
    return float(2 * blocks.weight @ (ratio - 1 - np.log(ratio)))


def maximise(
    shape: Shape, blocks: Blocks, start: Parameters, bounds: Bounds
) -> tuple[Parameters, float]:
    """Fisher scoring, damped as by Levenberg and Marquardt. Also returns the deviance."""
    names = list(start)
    low, high = np.array([bounds[name] for name in names]).T
    point = np.clip(list(start.values()), low, high)

    def named(values: Array) -> Parameters:
        return dict(zip(names, values.tolist(), strict=True))

    expected = shape(named(point))
    least, damping, stalls = deviance(expected, blocks), 1e-4, 0
    for _ in range(_MOST_STEPS):
        slopes = _slopes(shape, named(point), expected)
        score = slopes @ (blocks.weight * (blocks.power / expected - 1))
        free = ~((point <= low) & (score < 0) | (point >= high) & (score > 0))
        information = (slopes[free] * blocks.weight) @ slopes[free].T
        scales = np.diag(information.diagonal())
        while True:
            step = np.zeros(len(names))
            damped = information + damping * scales + (1e-3 + damping) * np.eye(len(scales))
            step[free] = np.linalg.solve(damped, score[free])
            trial = np.clip(point + step / max(1, np.abs(step).max() / 2), low, high)
            tried = shape(named(trial))
            gain = least - deviance(tried, blocks)
            if gain > 0:
                break
            damping = max(10 * damping, 1e-6)
            if damping > 1e6:
                return named(point), least
        point, expected, least = trial, tried, least - gain
        # A model that is far off will be rejected or warned of, and needs less polish.
        stalls = stalls + 1 if gain < 1e-3 * max(1, least - 3 * len(expected)) else 0
        if stalls > (0 if damping < 1e-5 else 4):
            break
        damping /= 10
    return named(point), least


def _slopes(shape: Shape, p: Parameters, here: Array | None = None) -> Array:
    """Of ln(spectrum), a row for each parameter."""
    here = shape(p) if here is None else here
    nudged = np.array([shape({**p, name: value + _NUDGE}) for name, value in p.items()])
    return np.asarray((nudged / here - 1) / _NUDGE)
