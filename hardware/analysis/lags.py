"""The lags at which the detector shows the bead as it is, whatever filter it has.

A free bead's steps are independent. White noise or a camera's blur correlates each with the next,
and a filter with the next few. Beyond those, only the trap and the fluid correlate them, and both
smoothly. So the detector's reach is the lag from which smooth terms describe the correlation.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ocp.curve import Array
from ocp.errors import InputError
from ocp.hardware.analysis.record import Singles

_LONGEST = 4096
_CHANCE = 1e-3
_HARMLESS = 2e-3
"""Of the mean square step over the long lag: a ripple this small biases nothing."""


class Fluid(NamedTuple):
    """What is known of the fluid's memory beforehand.

    Attributes:
        corrected: the user's word. `None` leaves it to the data.
        expected: ε, by the bead's size, which is only a guess unless `sized`.
    """

    corrected: bool | None
    expected: float
    sized: bool


class Lags(NamedTuple):
    """In samples, and all beyond the detector's reach.

    Attributes:
        near, middle, long: three lags, the last about an eighth of the correlation time.
        far: a fourth, which only checks what those give.
        reach: zero if the detector shows no smoothing at all.
        memory: whether the steps show the memory that is expected of the fluid.
    """

    near: int
    middle: int
    long: int
    far: int
    reach: int
    memory: bool

    @property
    def short(self) -> int:
        """The partner of `long` in the calibration."""
        return self.near if 4 * self.near >= self.long else self.middle


class _Steps(NamedTuple):
    """The autocovariance of `pairs` of steps between neighbouring samples, and the variance."""

    covariance: Array
    pairs: int
    variance: float

    @property
    def mean_square(self) -> Array:
        """Of the step over each lag."""
        slopes = 2 * np.cumsum(self.covariance) - self.covariance[0]
        return np.append(0.0, np.cumsum(slopes))


def choose_lags(pilot: Singles, stretches: Sequence[slice], fluid: Fluid) -> Iterator[Lags]:
    """From a few cycles, a row for each; then ever longer ones, in case the whole record objects.

    Raises if no lag is clear of the detector.
    """
    from scipy.special import chdtrc

    room = min(stretch.stop - stretch.start for stretch in stretches)
    longest = sorted(stretches, key=lambda stretch: stretch.start - stretch.stop)[:2]
    steps = [_steps(pilot[:, stretch], min(_LONGEST, room // 2)) for stretch in longest]
    times = [_correlation_time(each) for each in steps]
    long = max(2, int(min(*times, room, 2 * _LONGEST) / 8))
    # Beyond the nearest lag there must be room, and something left to measure.
    furthest = max(1, int(min(room / 5, *times, _LONGEST / 8)))

    def misfit(last: int, ripple: float, memory: float) -> Any:
        pairs = zip(steps, times, strict=True)
        return np.sum([_misfit(*pair, last, long, ripple, memory) for pair in pairs], axis=0)

    # A filter's tail looks much like the fluid's, so only the expected memory may explain one.
    memories = {None: (0.0, fluid.expected), True: (fluid.expected,), False: (0.0,)}
    lasts = [n for n in _ladder(_LONGEST).tolist() if n == 1 or 1.25 * n <= furthest]
    for ripple, last, memory in product((0.0, _HARMLESS), lasts, memories[fluid.corrected]):
        chi_squared, freedom, blur = misfit(last, ripple, memory)
        if freedom < 1 or chdtrc(freedom, chi_squared) > _CHANCE:
            break
    else:
        raise InputError(
            f"the detector's signal is not that of a diffusing bead at any lag up to {furthest}"
            " samples, so it cannot be corrected and gives no work. A filter may be too slow for "
            "this trap or cycle, a vibration strong, or the bath elastic; look at its spectrum "
            "with ocp calibrate"
        )
    # A filter's tail goes on below what a few cycles can show.
    reach = min(2 * last, furthest) if last > 1 else int(blur > 4 * math.sqrt(len(steps)))
    while True:
        near = max(reach, 4 if long >= 32 else 1)
        span = math.ceil(min((3 if memory else 1) * near, min(times) / 2, room / 6))
        longer = max(long, near + span, 3 * (room >= 24))
        middle = min(max(round(math.sqrt(near * longer)), near + 1), longer)
        far = longer + max(1, int(min(min(times) / 2, room / 8)))
        yield Lags(near, middle, longer, far, reach, memory > 0)
        if near >= furthest:
            return
        reach = min(max(3 * near, longer), furthest)


def _ladder(top: int) -> np.ndarray:
    return np.unique(
        np.rint(1.25 ** np.arange(math.log(top + 1, 1.25) + 1)).clip(1, top + 1)
    ).astype(int)


def _steps(rows: Singles, lags: int) -> _Steps:
    from scipy import fft

    rows = rows - rows.mean(axis=0)
    steps = np.diff(rows)
    size = fft.next_fast_len(steps.shape[1] + lags, real=True)
    parts = fft.rfft(steps, size).view(np.float32)
    squares = np.einsum("ij,ij->j", parts, parts).astype(float)
    pairs = len(rows) * (steps.shape[1] - np.arange(lags + 1))
    covariance = fft.irfft(squares[::2] + squares[1::2], size)[: lags + 1] / pairs
    variance = float(np.vecdot(rows, rows).sum(dtype=float)) / rows.size
    return _Steps(covariance, int(pairs[lags // 2]), variance)


def _correlation_time(steps: _Steps) -> float:
    """From the longest lag at which the correlation is still above 1/e."""
    correlation = steps.variance - steps.mean_square[1:] / 2
    faded = np.flatnonzero(correlation <= correlation[0] / math.e)
    lag = max(1, faded[0] - 1) if len(faded) else len(correlation) - 1
    significant = correlation[0] > 3 * steps.variance / math.sqrt(steps.pairs)
    if not (significant and 0 < correlation[lag] < correlation[0]):
        raise InputError(
            "the detector shows no trapped bead: its signal has no correlation time that the "
            "samples resolve; check the column, the bead and the sample rate"
        )
    # Slow noise draws the decay out, but leaves its steepest part as it was.
    lags = 2 ** np.arange(max(1, int(math.log2(lag + 1))))
    slopes = (correlation[lags - 1] - correlation[2 * lags - 1]) / lags
    steepest = 1.2 * correlation[0] / slopes.max() if slopes.max() > 0 else math.inf
    return float(min(lag / math.log(correlation[0] / correlation[lag]), steepest))


def _misfit(
    steps: _Steps, time: float, last: int, long: int, ripple: float, memory: float
) -> tuple[float, int, float]:
    """χ² of the trap and the fluid beyond the lag `last`, and its degrees of freedom.

    Third, by how many standard errors the covariance at `last` lies above what they give.
    """
    top = min(len(steps.covariance) - 1, max(8 * last, 2 * long, 16))
    edges = np.append(last, _ladder(top)[_ladder(top) > last])
    if len(edges) < 3:
        return 0.0, 0, 0.0
    lags = np.arange(top + 1)
    groups = 1.0 * ((lags >= edges[:-1, None]) & (lags < edges[1:, None]))
    trap = -steps.variance / time**2 * np.exp(-lags / time)
    roots = np.array([-1, 2, -1]) @ np.sqrt(np.abs(lags + np.arange(-1, 2)[:, None]))
    fluid = memory * 2 / math.sqrt(math.pi) * steps.variance / time * roots
    misses = groups @ (steps.covariance[: top + 1] - trap - fluid)
    # Bartlett's covariance of an autocovariance, through the spectrum of the steps.
    size = 4 * top
    spectrum = 2 * np.fft.rfft(steps.covariance[: top + 1], size).real - steps.covariance[0]
    curvature = (2 * np.sin(np.pi * np.arange(len(spectrum)) / size)) ** 4
    density = spectrum**2 / steps.pairs + curvature * (ripple * steps.mean_square[long] / 2) ** 2
    density[[0, -1]] /= 2
    waves = np.fft.rfft(groups, size).real
    # The two smooth terms are known only roughly.
    rough = groups @ np.column_stack([0.5 * trap, 0.5 * trap * lags / time, 0.25 * fluid])
    covariance = 4 * (waves * density) @ waves.T / size + rough @ rough.T
    beyond = misses[1:] @ np.linalg.solve(covariance[1:, 1:], misses[1:])
    inverse = np.linalg.inv(covariance)[0]
    return float(beyond), len(misses) - 1, float(inverse @ misses / math.sqrt(inverse[0]))
