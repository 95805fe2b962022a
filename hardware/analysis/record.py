"""A record of cycles, read in parts, whether it is one of our files or traces in memory."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ocp.errors import InputError
from ocp.hardware.interfaces import Channel
from ocp.hardware.readers import Trace
from ocp.hardware.recording import Recording

Singles = NDArray[np.float32]


@dataclass(frozen=True)
class Record:
    """Raw samples on demand.

    Attributes:
        read: from (start, stop) to a row for each sample, with the detector and the monitor.
        unit: the detector's own unit, per unit of its scaled samples.
        is_length: whether that unit is the metre.
    """

    samples: int
    rate: float
    read: Callable[[int, int], NDArray[Any]]
    detector: Channel
    monitor: Channel | None
    unit: float = 1.0
    is_length: bool = False

    def rows(self, starts: NDArray[np.intp], length: int, column: int = 0) -> Singles:
        """One channel, scaled: `length` samples from each start."""
        raw = np.empty((len(starts), length), dtype=np.float32)
        for row, start in zip(raw, starts.tolist(), strict=True):
            row[:] = self.read(start, start + length)[:, column]
        return scaled(raw, self.monitor if column and self.monitor else self.detector)


def scaled(raw: Singles, channel: Channel) -> Singles:
    """Apply a channel's polynomial, by Horner's rule."""
    *lower, highest = channel.scaling
    values = raw * np.float32(highest)
    for coefficient in lower[:0:-1]:
        values += np.float32(coefficient)
        values *= raw
    values += np.float32(lower[0])
    return values


@contextmanager
def opened(source: Recording | Trace, monitor: Trace | None) -> Iterator[Record]:
    """The record in a recording, or in a detector's trace and perhaps a monitor's."""
    if isinstance(source, Recording):
        acquisition = source.acquisition
        with source.reader() as read:
            yield Record(
                source.samples, source.rate, read, acquisition.detector, acquisition.monitor
            )
        return
    traces = [source] if monitor is None else [source, monitor]
    if len({(len(trace.values), trace.rate) for trace in traces}) > 1:
        raise InputError(
            "the detector and the monitor differ in length or in rate, so they cannot be lined up; "
            "cut both to one unbroken stretch"
        )
    # Centred and of order one, so that single precision loses nothing.
    moments = [(trace.values.mean(), trace.values.std() or 1.0) for trace in traces]

    def read_traces(start: int, stop: int) -> NDArray[Any]:
        pairs = zip(traces, moments, strict=True)
        return np.column_stack([(t.values[start:stop] - mean) / std for t, (mean, std) in pairs])

    yield Record(
        len(source.values),
        source.rate,
        read_traces,
        Channel("detector"),
        None if monitor is None else Channel("monitor"),
        float(moments[0][1]),
        source.unit == "m",
    )
