"""The stiffness through one cycle, as a level that is 0 on the first plateau and 1 on the last.

Times are in samples from the start of the cycle. A bin is the samples nearest to one such time.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ocp.curve import Array, Curve
from ocp.errors import InputError
from ocp.hardware.analysis.cycles import Survey
from ocp.hardware.analysis.pattern import densest_level
from ocp.hardware.analysis.record import Record
from ocp.hardware.lag import lagged
from ocp.protocol import Protocol

Indices = NDArray[np.intp]

_MARGIN = 4
_SETTLED_LAGS = 8
_MOST_PIECES = 50_000
_TEMPLATE_SAMPLES = 2**23
# A bin is blurred if the level moves by this share of its range from just before to just after.
_STEEP, _BEFORE, _AFTER = 0.15, 1.25, 1.0


class WrongWayRound(Exception):
    """What was taken for the return is the longer change, and so is the protocol."""


@dataclass(frozen=True)
class Drive:
    """The level on a staircase finer than the samples, from just before the protocol to after it.

    Attributes:
        command: the level on each step of `curve` before the laser's lag.
        times: of the bins.
        start, end: of the protocol.
        settling: how long the return to the first plateau takes.
        resolution: the widest gap between the times at which the monitor was seen.
    """

    curve: Curve
    command: Array
    times: Array
    start: float
    end: float
    settling: float
    resolution: float

    def __post_init__(self) -> None:
        if min(plateau.stop - plateau.start for plateau in self.plateaus) < 8:
            raise InputError("a plateau has under 8 samples, too few to calibrate on")

    @cached_property
    def window(self) -> slice:
        """The bins from the last that precedes the protocol to the first that follows it."""
        first, stop = np.searchsorted(self.times, self.curve.breaks[[0, -1]])
        return slice(int(first), int(stop))

    @cached_property
    def plateaus(self) -> tuple[slice, slice]:
        """The bins of constant stiffness."""
        return (
            slice(math.ceil(self.settling) + 2, self.window.start + 1),
            slice(self.window.stop - 1, len(self.times) - 2),
        )

    @cached_property
    def level(self) -> Array:
        """At each bin of the window."""
        return self.curve(self.times[self.window])

    @cached_property
    def mean_level(self) -> Array:
        """Between each two bins of the window."""
        return self.curve.means(self.times[self.window])

    @cached_property
    def blurred(self) -> NDArray[np.bool_]:
        """The bins of the window so near a jump that their detector's sensitivity is unknown."""
        nearby = self.times[self.window, None] + np.linspace(-_BEFORE, _AFTER, 10)
        steep = np.ptp(self.curve(nearby), axis=1) > _STEEP * np.ptp(self.level)
        steep[[0, -1]] = False
        return np.asarray(steep)

    @cached_property
    def stand_ins(self) -> Indices:
        """For each bin of the window, itself or the nearest sharp one, on a plateau if possible."""
        index = np.arange(len(self.blurred))
        earlier = np.maximum.accumulate(np.where(self.blurred, 0, index))
        later = np.minimum.accumulate(np.where(self.blurred, index[-1], index)[::-1])[::-1]
        closing = (np.abs(self.level[later] - 1) < 0.02) & (np.abs(self.level[earlier]) > 0.02)
        return np.where(closing, later, earlier)

    def with_lag(self, lag: float) -> "Drive":
        """The same command and window, through another lag."""
        return replace(self, curve=_felt(self.curve.breaks, self.command, lag))

    def integral(self, values: Array) -> Array:
        """∫ values d(level) up to each bin of the window, with straight lines between bins."""
        early, late = self.mean_level - self.level[:-1], self.level[1:] - self.mean_level
        return np.append(0.0, np.cumsum(values[:-1] * early + values[1:] * late))

    @cached_property
    def weights(self) -> Array:
        """What each bin adds to the whole `integral`, blurred ones through their stand-ins."""
        own = np.diff([self.level[0], *self.mean_level, self.level[-1]])
        return np.asarray(np.bincount(self.stand_ins, own, len(own)))


def monitored(record: Record, found: Survey, lead: float | None, lag: float, doubt: bool) -> Drive:
    """Average the monitor over cycles. They fall between samples differently, which resolves it.

    With `doubt`, raise if the average shows that the plateaus were taken in the wrong order.
    """
    assert record.monitor
    length = int(found.period)
    every = max(1, len(found.starts) * length // _TEMPLATE_SAMPLES)
    # At random, so that the choice cannot beat against the sampling.
    chosen = np.sort(np.random.default_rng(0).permutation(found.starts)[::every])
    rows = record.rows(np.rint(chosen).astype(np.intp), length, column=1)
    skew = (record.monitor.delay - record.detector.delay) * record.rate
    offsets = np.rint(chosen) - chosen + skew
    mean = rows.mean(axis=0, dtype=float)
    noise = float(np.median(np.abs(np.diff(mean))))
    (settled, first), (last, _) = _plateau_bins(mean, max(8 * noise, 2e-3 * np.ptp(mean)))
    if doubt and settled > 2 * (last - first) + 3 and not (lead and abs(first - lead) < 3):
        raise WrongWayRound
    # The monitor's own drift would otherwise differ between the finer steps below.
    rows -= rows[:, settled:first].mean(axis=1, keepdims=True)
    gap = np.median(mean[last:]) - mean[settled:first].mean()
    start, end = first - 0.5 + offsets.mean(), last - 0.5 + offsets.mean()

    edges = _fine_edges(start, end, lag)
    near = slice(max(0, first - 2 * _MARGIN), min(length, last + 2 * _MARGIN))
    when = (np.arange(near.start, near.stop) + offsets[:, None]).ravel()
    counts = np.histogram(when, edges)[0]
    sums = np.histogram(when, edges, weights=rows[:, near].ravel().astype(float))[0]
    centres, seen = (edges[1:] + edges[:-1]) / 2, counts > 0
    # Steps that no sample fell in copy the nearest, which keeps a jump a jump.
    nearest = np.searchsorted((centres[seen][1:] + centres[seen][:-1]) / 2, centres)
    level = (sums[seen] / counts[seen])[nearest] / gap
    level[centres < start - 1.5], level[centres > end + 1.5] = 0, 1

    # The finer staircase places the ends better than the bins did.
    tolerance = max(0.01 * np.ptp(level), 6 * noise * math.sqrt(8) / abs(gap))
    left, arrived = np.abs(level) > tolerance, np.abs(level - 1) <= tolerance
    if left[centres < start + 2].any():
        start = edges[np.argmax(left)]
    if not arrived[centres > end - 2].all():
        end = edges[len(level) - np.argmin(arrived[::-1])]
    if lead and abs(lead - start) > 2 + 0.05 * (end - start) + 1e-3 * lead:
        raise InputError(
            f"the monitor's protocol starts {start / record.rate:.6g} s into the cycle, not at the "
            f"stated lead of {lead / record.rate:.6g} s; check the lead, and the monitor's noise"
        )
    resolution = float(np.diff(centres[seen]).max())
    return _drive(edges, level, found, lead or start, end, settled, lag, resolution)


def stated(protocol: Protocol, rate: float, found: Survey, lead: float, lag: float) -> Drive:
    """Take the level from a protocol, where there is no monitor."""
    end = lead + protocol.duration * rate
    edges = _fine_edges(lead, end, lag)
    return _drive(edges, level_of(protocol, (edges - lead) / rate), found, lead, end, 1, lag, 0.0)


def level_of(protocol: Protocol, edges: Array) -> Array:
    """A protocol's mean level between times in seconds."""
    kappa = protocol.kappa(np.linspace(edges[:-1], edges[1:], 33)[1::2]).mean(axis=0)
    return np.asarray((kappa - protocol.kappa_i) / (protocol.kappa_f - protocol.kappa_i))


def _plateau_bins(mean: Array, tolerance: float) -> list[tuple[int, int]]:
    """The first and the stop of the two longest level stretches, in order."""
    taken, found = np.zeros(len(mean), dtype=bool), []
    for _ in range(2):
        near = np.abs(mean - densest_level(np.sort(mean[~taken]), tolerance)) <= tolerance
        edges = np.flatnonzero(np.diff(near, prepend=False, append=False)).reshape(-1, 2)
        first, stop = edges[np.argmax(np.diff(edges))]
        found.append((int(first), int(stop)))
        taken |= near
    return sorted(found)


def _fine_edges(start: float, end: float, lag: float) -> Array:
    first, last = start - _MARGIN, end + _MARGIN + _SETTLED_LAGS * lag
    step = max(1 / 8, (last - first) / _MOST_PIECES)
    return first + step * np.arange(math.ceil((last - first) / step) + 1)


def _drive(
    edges: Array,
    level: Array,
    found: Survey,
    start: float,
    end: float,
    settled: int,
    lag: float,
    resolution: float,
) -> Drive:
    times = np.arange(int(found.period)) + np.mean(np.rint(found.starts) - found.starts)
    curve = _felt(edges, level, lag)
    return Drive(
        curve, level, times, float(start), float(end), settled + _SETTLED_LAGS * lag, resolution
    )


def _felt(edges: Array, command: Array, lag: float) -> Curve:
    return Curve.staircase(edges, lagged(command, (edges[1] - edges[0]) / lag) if lag else command)
