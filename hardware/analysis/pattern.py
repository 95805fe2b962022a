"""The shape of a cycle, from a first look at the monitor: two plateaus, and which comes first."""

from typing import NamedTuple

import numpy as np

from ocp.curve import Array
from ocp.errors import InputError, warn
from ocp.hardware.analysis.record import Record

LONGEST_CYCLE = 2**19
_LOOKS = (2**17, 2**19, 4 * LONGEST_CYCLE)
NO_CYCLES = (
    "the monitor does not show cycles of two plateaus (of at most "
    f"{LONGEST_CYCLE:,} samples, three or more of them); check the column and the wiring"
)


class Pattern(NamedTuple):
    """Levels in the monitor's raw numbers, and lengths in samples."""

    initial: float
    final: float
    lead: float
    period: float


class _Plateau(NamedTuple):
    level: float
    starts: Array
    ends: Array

    @property
    def length(self) -> float:
        return float(np.median(self.ends - self.starts))


def find_pattern(
    record: Record, period: float | None, lead: float | None, compression: bool | None
) -> Pattern:
    """`period` and `lead`, in samples, and `compression` are hints, where they are known."""
    looks = [int(min(4 * period, _LOOKS[-1])) + 8] if period else []
    for look in [*looks, *_LOOKS]:
        monitor = record.read(0, min(look, record.samples))[:, 1].astype(float)
        if plateaus := _plateaus(monitor):
            break
    else:
        raise InputError(NO_CYCLES)
    low, high = plateaus
    found = float(np.median(np.diff(low.ends)))
    if period and abs(found / period - 1) > 0.01:
        raise InputError(
            f"the monitor repeats every {found / record.rate:.6g} s, not every "
            f"{period / record.rate:.6g} s; check the period and the sample rate"
        )
    first, last = (low, high) if _low_is_first(low, high, lead, compression) else (high, low)
    return Pattern(first.level, last.level, first.length, found)


def _plateaus(monitor: Array) -> tuple[_Plateau, _Plateau] | None:
    """The two levels at which the monitor spends most of its time, the lower first."""
    if len(monitor) < 64:
        return None
    steps = np.abs(np.diff(monitor))
    tolerance = float(max(4 * np.quantile(steps, 0.75), 0.004 * np.ptp(monitor)))
    if np.ptp(monitor) > 30 and np.array_equal(monitor, monitor.round()):
        # A quiet digitiser mostly repeats its code, but still flickers by one.
        tolerance = max(tolerance, 1.5)
    remaining, found = np.sort(monitor[:: max(1, len(monitor) // 2**15)]), []
    for _ in range(2):
        if not remaining.size:
            return None
        reach = np.searchsorted(remaining, remaining + tolerance, side="right")
        densest = int(np.argmax(reach - np.arange(len(remaining))))
        level = float(np.median(remaining[densest : reach[densest]]))
        remaining = remaining[np.abs(remaining - level) > 2 * tolerance]
        found.append(_long_runs(monitor, level, tolerance))
    low, high = sorted(found, key=lambda plateau: plateau.level)
    if min(len(low.ends), len(high.ends)) < 2 or min(low.length, high.length) < 8:
        return None
    covered = (low.length + high.length) / np.median(np.diff(low.ends))
    return (low, high) if 0.05 < covered < 1.05 else None


def _long_runs(monitor: Array, level: float, tolerance: float) -> _Plateau:
    away = np.abs(monitor - level) > tolerance
    # One stray sample does not end a plateau.
    away[1:-1] &= away[:-2] | away[2:]
    edges = np.flatnonzero(np.diff(away, prepend=True, append=True)).astype(float)
    starts, ends = edges[::2], edges[1::2]
    whole = (starts > 0) & (ends < len(monitor))
    starts, ends = starts[whole], ends[whole]
    long = ends - starts >= 0.7 * np.max(ends - starts, initial=0)
    return _Plateau(level, starts[long], ends[long])


def _low_is_first(
    low: _Plateau, high: _Plateau, lead: float | None, compression: bool | None
) -> bool:
    """An amplifier may invert the monitor, so its sign is the last thing to go by."""
    if lead and abs(low.length - high.length) > 0.05 * lead:
        return abs(low.length - lead) < abs(high.length - lead)
    up, down = _transition(low, high), _transition(high, low)
    if max(up, down) > 2 * min(up, down) + 2:
        return up > down
    if compression is None:
        warn(
            "both changes of the monitor look alike, so the rising one is taken as the protocol; "
            "give --lead or --protocol if it is the other"
        )
    return compression is not False


def _transition(before: _Plateau, after: _Plateau) -> float:
    gaps = after.starts[None, :] - before.ends[:, None]
    return float(np.min(gaps[gaps >= -1], initial=np.inf))
