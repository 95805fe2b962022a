"""From samples to a periodogram, and from that to blocks that a fit can use."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, special

from ocp.curve import Array

Band = tuple[float, float]

# The share of a segment over which the window rises. A slow rise confines a line's leakage to
# a few bins, and costs 6% in the errors.
QUICK_RISE, SLOW_RISE = 1 / 64, 1 / 8
# Removing the mean and the trend takes power from the bins below this one.
FIRST_BIN = 2
_LINE_MARGIN = 12


class Periodogram(NamedTuple):
    """The one-sided density at multiples of `step`, averaged over `segments`.

    The window correlates neighbours, so a bin counts as `worth` independent values.
    """

    power: Array
    step: float
    rate: float
    segments: int
    worth: float


class Blocks(NamedTuple):
    """Means over neighbouring bins, each of `weight` independent exponential values."""

    frequency: Array
    power: Array
    weight: Array


def segment_length(values: Array) -> int:
    """A thousand correlation times, by a rough guess; short transforms are much the faster."""
    probe = np.linspace(0, len(values) // 2, 2048).astype(int)
    here, lag = values[probe], 32 if len(values) > 2**22 else 64
    while 1000 * lag < len(values) and np.var(values[probe + lag] - here) < 1.2 * np.var(here):
        lag *= 2
    return 1024 * lag


def periodogram(values: Array, rate: float, longest: int, rise: float) -> Periodogram:
    """Average over segments of at most `longest` samples, each detrended and Tukey-windowed."""
    total = len(values)
    # Less a constant and over a scale, the samples lose nothing in single precision.
    probe = values[:: max(1, total // 1024)]
    offset, scale = float(probe.mean()), float(np.ptp(probe) or np.ptp(values))
    scale = 1.0 if 1e-10 < scale < 1e6 else scale
    segments = -(-total // longest)
    length = total // segments
    if total > 2**16:
        length = fft.prev_fast_len(length, real=True)
    ramp = max(1, round(rise * length))
    edge = (np.sin(np.pi / 2 * (np.arange(ramp) + 0.5) / ramp) ** 2).astype(np.float32)
    second, fourth = (length - 2 * ramp + 2 * float(np.sum(edge**n)) for n in (2, 4))
    line = np.linspace(-1, 1, length, dtype=np.float32)
    line /= np.float32(math.sqrt(length * (length + 1) / (3 * (length - 1))))
    basis = np.stack([np.full_like(line, length**-0.5), line])
    squares = np.zeros(length // 2 * 2 + 2)
    # Four rows at once fill the vector registers of the transform.
    batch = np.empty((min(4, segments), length), np.float32)
    trends = np.empty_like(batch)
    for first in range(0, segments, len(batch)):
        rows = batch[: segments - first]
        for index, row in enumerate(rows, start=first):
            segment = values[index * length : (index + 1) * length]
            np.subtract(segment, offset, out=row, casting="same_kind")
            if scale != 1:
                row *= 1 / scale
        rows -= np.matmul(rows @ basis.T, basis, out=trends[: len(rows)])
        rows[:, :ramp] *= edge
        rows[:, -ramp:] *= edge[::-1]
        parts = fft.rfft(rows).view(np.float32)
        squares += np.einsum("ij,ij->j", parts, parts)
    power = squares[::2] + squares[1::2]
    power *= 2 * scale**2 / (rate * second * segments)
    # What detrending took from a flat spectrum.
    power[1:64] /= 1 - 3 / (np.pi * np.arange(1, 64)) ** 2
    # The Nyquist bin is real, and so has another distribution.
    power = power[: (length + 1) // 2]
    worth = segments * second**2 / (length * fourth)
    return Periodogram(power, rate / length, rate, segments, worth)


def blocked(
    spectrum: Periodogram, band: Band, exclude: Sequence[Band] = (), cuts: Array | None = None
) -> Blocks:
    """Blocks so narrow that the model at the middle is its mean, to 2e-4 or better.

    A sharper model needs further `cuts`, in hertz.
    """
    first, stop = bins(spectrum, band)
    if stop <= first:
        return Blocks(*np.empty((3, 0)))
    gaps = np.clip([bins(spectrum, gap) for gap in exclude], first, stop).reshape(-1, 2)
    more = np.zeros(0) if cuts is None else np.clip(cuts / spectrum.step, first, stop)
    places = [_growing(first, stop, 1.03), np.linspace(first, stop, 150), gaps.ravel(), more]
    edges = np.unique(np.concatenate(places).astype(int))
    starts, widths = edges[:-1], np.diff(edges)
    kept = ~((starts >= gaps[:, :1]) & (starts < gaps[:, 1:])).any(axis=0)
    means = np.add.reduceat(spectrum.power[:stop], starts) / widths
    kept &= means > 0
    middles = (starts + (widths - 1) / 2) * spectrum.step
    return Blocks(middles[kept], means[kept], widths[kept] * spectrum.worth)


def merged(blocks: Blocks, least: float, ratio: float) -> NDArray[np.intp]:
    """Where groups of blocks start, each of `least` values and `ratio` in frequency or more."""
    starts, count = [0], 0.0
    for index in range(len(blocks.weight) - 1):
        count += blocks.weight[index]
        if count >= least and blocks.frequency[index + 1] >= ratio * blocks.frequency[starts[-1]]:
            starts.append(index + 1)
            count = 0.0
    return np.array(starts if count + blocks.weight[-1] >= least else starts[:-1] or [0])


def has_cliff(spectrum: Periodogram) -> bool:
    """Whether the top of the band falls faster than f⁻⁴, as only an anti-alias filter makes it."""
    size = len(spectrum.power)
    below = spectrum.power[int(0.6 * size) : int(0.7 * size)]
    top = spectrum.power[int(0.95 * size) :]
    below, top = below[:: 1 + size // 2**14], top[:: 1 + size // 2**14]
    scatter = math.exp(6 / math.sqrt(len(top) * spectrum.worth))
    return bool(np.median(top) * scatter < (0.65 / 0.975) ** 4 * np.median(below))


def lines(spectrum: Periodogram, band: Band, exclude: Sequence[Band]) -> list[Band]:
    """The bands around peaks that stand far above their surroundings, such as mains hum."""
    first, stop = bins(spectrum, band)
    edges = _growing(FIRST_BIN, stop, 1.04)
    edges = np.union1d(np.arange(FIRST_BIN, min(400, stop - 8), 16), edges[edges > 410])
    if len(edges) < 6:
        return []
    power = spectrum.power[: edges[-1]]
    means = np.add.reduceat(power, edges[:-1]) / np.diff(edges)
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(means, 2, "edge"), 5)
    chance = special.gammainccinv(spectrum.segments, 1e-4 / stop) / spectrum.segments
    limits = 1.5 * chance * np.median(windows, axis=1)
    peaks = FIRST_BIN + np.flatnonzero(power[FIRST_BIN:] > np.repeat(limits, np.diff(edges)))
    # Lower down, a peak cannot be told from drift.
    peaks = peaks[peaks >= max(first, 2 * _LINE_MARGIN)]
    for low, high in exclude:
        peaks = peaks[(peaks * spectrum.step < low) | (peaks * spectrum.step > high)]
    groups = np.split(peaks, 1 + np.flatnonzero(np.diff(peaks) > 2 * _LINE_MARGIN))
    return [
        (float(g[0] - _LINE_MARGIN) * spectrum.step, float(g[-1] + _LINE_MARGIN) * spectrum.step)
        for g in groups
        if len(g)
    ]


def share_in(spectrum: Periodogram, bands: Sequence[Band]) -> float:
    """Of the whole power."""
    inside = sum(float(spectrum.power[slice(*bins(spectrum, band))].sum()) for band in bands)
    return inside and inside / float(spectrum.power[FIRST_BIN:].sum())


def bins(spectrum: Periodogram, band: Band) -> tuple[int, int]:
    """The first and the stop of those in the band."""
    low, high = (min(edge / spectrum.step, len(spectrum.power)) for edge in band)
    return max(FIRST_BIN, math.ceil(low)), min(len(spectrum.power), math.floor(high) + 1)


def _growing(first: int, stop: int, ratio: float) -> NDArray[np.intp]:
    count = 2 + int(math.log(max(stop / first, 1)) / math.log(ratio))
    return np.unique(np.rint(np.geomspace(first, max(stop, first), count)).astype(np.intp))
