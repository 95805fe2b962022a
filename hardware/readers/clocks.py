"""Which column tells a signal's time. A name is evidence; that a column rises is only a guess."""

import math
import re
from collections.abc import Sequence

import numpy as np

from ocp.errors import InputError
from ocp.hardware.readers.choice import (
    asked_for,
    counts_samples,
    has_name,
    is_counter,
    is_even,
    is_time,
    listed,
    names_place,
)
from ocp.hardware.readers.labels import SECONDS, folded, letters, names_counter, split_label
from ocp.hardware.readers.table import Column

TIME_UNITS = {"s": 1.0, "ms": 1e-3, "µs": 1e-6, "ns": 1e-9}
_ROUGHLY = 0.02


def choose_clock(
    columns: list[Column],
    signal: Column,
    others: Sequence[Column],
    wanted: str | int | None,
    rate: float | None,
    notes: list[str],
) -> Column | None:
    """The time stamps, or else the sample numbers, that belong to the signal.

    `others` are in use as signals too, and `rate` is the user's.
    """
    at = columns.index(signal)
    # Where each channel has its own time column, that is the nearest on its left.
    beside = [
        column
        for column in [*reversed(columns[:at]), *columns[at + 1 :]]
        if column.read and column.length == signal.length and column not in others
    ]
    if wanted is not None:
        return _checked(asked_for(columns, wanted, "--time-column"), beside, columns)
    beside = [column for column in beside if column.group == signal.group]
    stated = [rate] if rate else [each.hertz for each in signal.rates]
    if named := [column for column in beside if is_time(column)]:
        named.sort(key=lambda c: (folded(c.unit) not in SECONDS, _is_absolute(c)))
        rivals = [named[0], *(c for c in named if _family(c) != _family(named[0]))]
        return _only_clock([c for c in rivals if _agrees(c, stated)] or rivals, columns)
    rising = [column for column in beside if is_counter(column)]
    counters = sorted(filter(counts_samples, rising), key=lambda c: not names_counter(c.name))
    guesses = [
        column
        for column in rising
        if column not in counters
        and (not has_name(column) or (is_even(column.head) and not names_place(column)))
    ]
    if stated:
        agreeing = [column for column in guesses if _agrees(column, stated)]
        if not (agreeing or any(names_counter(column.name) for column in counters)):
            notes += [_overruled(c, columns, stated[0]) for c in guesses if _is_clocklike(c)]
        return next(iter(agreeing + counters), None)
    return _only_clock(guesses, columns) if guesses else next(iter(counters), None)


def time_unit(column: Column) -> str:
    """The unit of a clock, as the file spells it."""
    return column.unit or column.shared_time_unit


def _checked(column: Column, beside: list[Column], columns: list[Column]) -> Column:
    if column not in beside or not _step(column) > 0:
        raise InputError(
            f"column {listed(columns, [column])} cannot tell the signal's time: it must be another "
            "column of the same length, whose numbers rise; check --time-column"
        )
    return column


def _only_clock(candidates: list[Column], columns: list[Column]) -> Column:
    first, *rest = candidates
    if all(_agrees(column, _rates(first)) or not _rates(column) for column in rest):
        return first
    ordered = sorted(candidates, key=columns.index)
    choices = ", ".join(
        f"{listed(columns, [column])} ({_rates(column)[0]:.4g} Hz"
        f"{'' if len(_rates(column)) == 1 else ' if in s'})"
        for column in ordered
        if _rates(column)
    )
    raise InputError(
        f"several columns could be the time, and they disagree: {choices}; choose one with "
        "--time-column"
    )


def _step(column: Column) -> float:
    """Over stretches long enough to bridge rounded stamps, and short enough to miss the gaps."""
    head = column.head
    if len(head) < 2:
        return math.nan
    steps = np.diff(head)
    lag = 1 if is_even(head) else max(1, len(steps) // 4)
    return float(np.median(head[lag:] - head[:-lag])) / lag


def _rates(column: Column) -> list[float]:
    """The rate for each unit that the column may have."""
    known, step = SECONDS.get(folded(time_unit(column))), _step(column)
    sizes = [known] if known else TIME_UNITS.values()
    return [1 / (step * size) for size in sizes] if step > 0 else []


def _agrees(column: Column, rates: Sequence[float]) -> bool:
    return any(abs(own / rate - 1) < _ROUGHLY for own in _rates(column) for rate in rates)


def _is_clocklike(column: Column) -> bool:
    """Whether it steps by a round time or at a round rate, as a stage rarely does."""
    step = float(np.ptp(column.head)) / (len(column.head) - 1)
    return column.head[0] >= 0 and any(
        abs(float(f"{number:.3g}") / number - 1) < 1e-5 for number in (step, 1 / step)
    )


def _overruled(column: Column, columns: list[Column], rate: float) -> str:
    return (
        f"the stated {rate:g} Hz is used, although column {listed(columns, [column])} rises evenly "
        f"and gives {1 / _step(column):.4g} Hz if it is the time in seconds; if it is, name it "
        "with --time-column"
    )


def _family(column: Column) -> str:
    """Time columns that differ only by a number belong to a channel each."""
    return re.sub(r"\d", "", letters(split_label(column.name)[0]))


def _is_absolute(column: Column) -> bool:
    return bool(len(column.head) and abs(column.head[0]) > 1e8)
