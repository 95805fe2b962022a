"""The longest stretch of a signal with no missing sample."""

import numpy as np
from numpy.typing import NDArray

from ocp.errors import InputError
from ocp.hardware.readers.choice import counts_samples
from ocp.hardware.readers.stamps import find_gaps, fit_clock
from ocp.hardware.readers.table import Column

_LEAST_SHARE = 0.1


def longest_stretch(
    signal: Column, clock: Column | None, rate_given: bool, notes: list[str]
) -> slice:
    """Samples are never joined across a gap or filled in: either would change the spectrum."""
    valid = np.isfinite(signal.values)
    if clock:
        valid &= np.isfinite(clock.values)
    faults = []
    if not valid.all():
        faults.append(
            f"{_count(np.count_nonzero(~valid), 'sample')} empty, NaN or unreadable, "
            f"first at {signal.place(int(valid.argmin()))}"
        )
    cuts = _interruptions(signal, clock is not None, faults, notes)
    if clock:
        gaps = _gaps(clock)
        if len(gaps):
            jump = f"{clock.values[gaps[0] - 1]:.12g} to {clock.values[gaps[0]]:.12g}"
            what = "sample numbers" if counts_samples(clock) else "time stamps"
            fault = (
                f"{_count(len(gaps), 'gap')} in the {what}, first at {signal.place(gaps[0])} "
                f"(from {jump})"
            )
            overruled = rate_given and not counts_samples(clock)
            if overruled and not _is_usable(clock, _longest(valid, gaps)):
                notes.append(
                    f"{fault}; as --rate is given, the samples are taken to be even, and if "
                    "they were not, the spectrum is wrong"
                )
            else:
                faults.append(fault)
                cuts += gaps
    stretch = _longest(valid, cuts)
    count = stretch.stop - stretch.start
    if _is_too_short(stretch, int(np.count_nonzero(valid))):
        raise InputError(
            f"{'; '.join(faults) or 'it is too short'}. The longest unbroken stretch has only "
            f"{count} of {signal.length} samples; record again, or save an unbroken part as a "
            "file of its own"
        )
    if faults:
        notes.append(
            f"{'; '.join(faults)}. The longest unbroken stretch is used: {count} of "
            f"{signal.length} samples, from {signal.place(stretch.start)} to "
            f"{signal.place(stretch.stop - 1)}"
        )
    return stretch


def _gaps(clock: Column) -> list[int]:
    stamps, finite = clock.values, np.isfinite(clock.values)
    kept = None if finite.all() else np.flatnonzero(finite)
    stamps = stamps if kept is None else stamps[kept]
    if counts_samples(clock):
        gaps = np.flatnonzero(np.diff(stamps) != np.median(np.diff(clock.head))) + 1
    else:
        gaps = find_gaps(stamps)
    # A missing stamp is reported as such, not a second time as a gap.
    return list(map(int, gaps if kept is None else kept[gaps][finite[kept[gaps] - 1]]))


def _interruptions(signal: Column, timed: bool, faults: list[str], notes: list[str]) -> list[int]:
    """Time stamps show whether a line of text took a sample's place. Without them, it may have."""
    texts = [row for row in signal.interruptions if row.text]
    inside = [row for row in signal.interruptions if 0 < row.sample < signal.length]
    blanks = [row for row in inside if not row.text]
    cuts = [] if timed else [row.sample for row in inside if row.text]
    if texts:
        found = f"text in place of numbers, first at {texts[0].place}: {texts[0].text!r}"
        if cuts:
            faults.append(f"there is {found}")
        else:
            notes.append(f"left out {found}")
    double_spaced = len(blanks) >= min(signal.length - 1, 10_000)
    if blanks and not timed and not double_spaced:
        notes.append(
            f"blank or comment rows among the samples are skipped, first at {blanks[0].place}; "
            "there are no time stamps to show whether samples are missing there"
        )
    return cuts


def _longest(valid: NDArray[np.bool_], cuts: list[int]) -> slice:
    changes = np.flatnonzero(valid[1:] != valid[:-1]) + 1
    edges = np.unique(np.concatenate([[0, len(valid)], changes, cuts]).astype(np.intp))
    lengths = np.diff(edges) * valid[edges[:-1]]
    start = int(edges[lengths.argmax()])
    return slice(start, start + int(lengths.max()))


def _is_usable(clock: Column, stretch: slice) -> bool:
    return not _is_too_short(stretch, clock.length) and fit_clock(clock.values[stretch]).even


def _is_too_short(stretch: slice, length: int) -> bool:
    return bool(stretch.stop - stretch.start < max(2, _LEAST_SHARE * length))


def _count(number: int | np.integer, noun: str) -> str:
    return f"there is 1 {noun}" if number == 1 else f"there are {number} {noun}s"
