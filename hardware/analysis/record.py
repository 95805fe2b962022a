"""A driven record, read in parts, whether it is one of our files or traces in memory."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from ocp.curve import Array
from ocp.errors import InputError, warn
from ocp.hardware.interfaces import Channel
from ocp.hardware.readers import Trace
from ocp.hardware.recording import Recording

Singles = NDArray[np.float32]

_LARGEST_READ, _SKIPPED = 2**23, 2**11


@dataclass(frozen=True)
class Record:
    """Raw samples on demand.

    Attributes:
        read: from (start, stop) to a row for each sample, with the detector and the monitor.
        unit: the detector's own unit, per unit of its scaled samples.
        is_length: whether that unit is the metre.
        zero: in that unit, where the scaled samples are zero.
        monitor_unit, monitor_zero, monitor_symbol: the same for the monitor, with its SI symbol.
        skipped: the detector's samples that precede the record.
    """

    samples: int
    rate: float
    read: Callable[[int, int], NDArray[Any]]
    detector: Channel
    monitor: Channel | None
    unit: float = 1.0
    is_length: bool = False
    zero: float = 0.0
    monitor_unit: float = 1.0
    monitor_zero: float = 0.0
    monitor_symbol: str | None = None
    skipped: int = 0

    def rows(self, starts: NDArray[np.intp], length: int, column: int = 0) -> Singles:
        """One channel, scaled: `length` samples from each start, in rising order."""
        first, span = int(starts[0]), int(starts[-1] - starts[0]) + length
        # Neighbouring rows are read together, and scattered ones by themselves.
        if span <= len(starts) * (length + _SKIPPED) and span <= _LARGEST_READ:
            block, offsets = self.read(first, first + span), starts - first
        else:
            block = np.concatenate([self.read(start, start + length) for start in starts.tolist()])
            offsets = length * np.arange(len(starts))
        samples = channel_of(block, column)
        if length < _SKIPPED:
            raw = sliding_window_view(samples, length)[offsets].astype(np.float32, copy=False)
        else:
            raw = np.empty((len(starts), length), dtype=np.float32)
            for row, offset in zip(raw, offsets.tolist(), strict=True):
                row[:] = samples[offset : offset + length]
        return scaled(raw, self.monitor if column and self.monitor else self.detector)

    def stiffness_at(self, monitor: Array) -> Array | None:
        """In N/m, if the monitor is the stiffness."""
        is_stiffness = self.monitor_symbol == "N/m"
        return self.monitor_zero + self.monitor_unit * monitor if is_stiffness else None


def channel_of(block: NDArray[Any], column: int) -> NDArray[Any]:
    """One column of raw samples, contiguous."""
    if block.dtype == "<i2" and block.shape[1] == 2 and block.flags.c_contiguous:
        # As halves of 32-bit words, which vectorises as a strided copy does not.
        words = block.view("<i4")[:, 0]
        return (words >> 16 if column else words).astype(np.int16)
    return np.ascontiguousarray(block[:, column])


def scaled(raw: Singles, channel: Channel) -> Singles:
    """Apply a channel's polynomial, by Horner's rule. `raw` may be overwritten."""
    if channel.scaling == (0, 1):
        return raw
    *lower, highest = channel.scaling
    values = np.multiply(raw, np.float32(highest), out=raw if len(lower) == 1 else None)
    for coefficient in lower[:0:-1]:
        values += np.float32(coefficient)
        values *= raw
    if lower[0]:
        values += np.float32(lower[0])
    return values


class Overlap(NamedTuple):
    """The samples that two traces have in common.

    Attributes:
        skew: how much later the drive is sampled, in samples: half of one at most.
        skipped: the detector's samples before these.
    """

    detector: Array
    drive: Array
    skew: float
    skipped: int


def lined_up(detector: Trace, drive: Trace) -> Overlap:
    """By the time at which each began, where their file gives that."""
    counts = len(detector.values), len(drive.values)
    # Rows of one table are simultaneous, even if their rates come from different stamps.
    same_clock = detector.origin is not None and detector.origin == drive.origin
    allowed = 1e-4 if same_clock else 0.1 / max(counts)
    if abs(drive.rate / detector.rate - 1) > allowed:
        raise InputError(
            f"the detector and the drive differ in rate ({detector.rate:.9g} and {drive.rate:.9g} "
            "Hz), so they cannot be lined up; resample the drive at the detector's times"
        )
    if detector.origin is not None and drive.origin is not None:
        late = (drive.origin - detector.origin) * detector.rate + drive.skipped - detector.skipped
        whole = round(late)
        first, stop = max(0, whole), min(counts[0], whole + counts[1])
        if stop - first >= min(counts) / 10:
            shared = detector.values[first:stop], drive.values[first - whole : stop - whole]
            return Overlap(*shared, late - whole, first)
        gap = f"by their file's times the drive starts {late / detector.rate:.6g} s after the bead"
        if same_clock or counts[0] != counts[1]:
            raise InputError(f"{gap}, so they have too few samples in common; check the columns")
        warn(f"{gap}; as they are equally long, they are taken to start together")
    if counts[0] != counts[1]:
        raise InputError(
            "the detector and the drive differ in length, so they cannot be lined up; cut both to "
            "one unbroken stretch"
        )
    return Overlap(detector.values, drive.values, 0.0, 0)


@contextmanager
def opened(source: Recording | Trace, monitor: Trace | None) -> Iterator[Record]:
    """The record in a recording, or in a detector's trace and perhaps a monitor's."""
    if isinstance(source, Trace):
        yield in_memory(source, monitor)
        return
    acquisition = source.acquisition
    with source.reader() as read:
        yield Record(source.samples, source.rate, read, acquisition.detector, acquisition.monitor)


def in_memory(detector: Trace, monitor: Trace | None) -> Record:
    """The traces, centred and of order one, so that single precision loses nothing."""
    overlap = lined_up(detector, monitor or detector)
    columns = [overlap.detector, overlap.drive][: 2 if monitor else 1]
    samples, moments = np.empty((len(columns), len(overlap.detector)), dtype=np.float32), []
    for row, values in zip(samples, columns, strict=True):
        probe = values[np.random.default_rng(0).integers(len(values), size=4096)]
        mean, spread = float(probe.mean()), float(probe.std() or values.std() or 1.0)
        for start in range(0, len(values), 2**15):
            part = slice(start, start + 2**15)
            np.multiply(values[part] - mean, 1 / spread, out=row[part], casting="same_kind")
        moments.append((mean, spread))
    return Record(
        len(overlap.detector),
        detector.rate,
        lambda start, stop: samples[:, start:stop].T,
        Channel("detector"),
        Channel("monitor", delay=overlap.skew / detector.rate) if monitor else None,
        unit=moments[0][1],
        is_length=detector.unit == "m",
        zero=moments[0][0],
        monitor_unit=moments[-1][1],
        monitor_zero=moments[-1][0],
        monitor_symbol=monitor.unit if monitor else None,
        skipped=overlap.skipped,
    )
