"""Which column is the signal, and which one tells its time."""

import numpy as np

from ocp.curve import Array
from ocp.errors import InputError
from ocp.hardware.readers.labels import (
    SECONDS,
    folded,
    letters,
    names_counter,
    names_time,
    shown,
    split_label,
)
from ocp.hardware.readers.table import Column

_MOST_LISTED = 40


def choose_signal(columns: list[Column], wanted: str | int | None, flag: str) -> Column:
    """The column asked for, or else the only one that can be a signal."""
    if not any(column.read and column.length > 1 for column in columns):
        raise InputError(
            "it holds no column of numbers; a trace needs one sample to a row, in two or more rows"
        )
    if wanted is None:
        return _only_signal(columns, flag)
    column = _asked_for(columns, wanted, flag)
    if column.read is None or is_time(column) or is_counter(column):
        content = "times or sample numbers" if column.read else "no numbers"
        raise InputError(
            f"column {_listed(columns, [column])} holds {content}; positions count from 0, so "
            f"give {flag} one of: {_listed(columns, _signals(columns) or columns)}"
        )
    return column


def choose_clock(columns: list[Column], signal: Column) -> Column | None:
    """The time stamps, or else the sample numbers, that belong to the signal."""
    at = columns.index(signal)
    # Where each channel has its own time column, that is the nearest on its left.
    beside = [
        column
        for column in [*reversed(columns[:at]), *columns[at + 1 :]]
        if column.read and (column.group, column.length) == (signal.group, signal.length)
    ]
    if named := [column for column in beside if is_time(column)]:
        return min(named, key=lambda c: (folded(c.unit) not in SECONDS, _is_absolute(c)))
    rising = [column for column in beside if is_counter(column)]
    # A rising column with a name of its own could be anything, such as another device's clock.
    usable = [c for c in rising if not has_name(c) or names_counter(c.name) or _is_even(c.head)]
    return min(usable, key=counts_samples, default=None)


def is_time(column: Column) -> bool:
    """Whether the name or the unit marks the column as time stamps."""
    if folded(column.unit) in SECONDS:
        return names_time(column.name) or _rises(column.head)
    if not names_time(column.name):
        return False
    # "T" is as often a temperature.
    return letters(split_label(column.name)[0]) != "t" or (not column.unit and _rises(column.head))


def is_counter(column: Column) -> bool:
    """Whether the column only ever rises, as no signal of a trapped bead does."""
    return (not column.unit or names_counter(column.name)) and _rises(column.head)


def counts_samples(column: Column) -> bool:
    """Whether a rising column numbers the samples, and so says nothing of the rate."""
    if is_time(column):
        return False
    return names_counter(column.name) or float(np.median(np.diff(column.head))) == 1


def has_name(column: Column) -> bool:
    """Whether a person named the column, as against a library."""
    name = folded(column.name)
    return bool(name) and ":" not in name and not name.startswith(("arr_", "untitled", "unnamed"))


def _is_absolute(column: Column) -> bool:
    return bool(len(column.head) and abs(column.head[0]) > 1e8)


def _rises(values: Array) -> bool:
    steps = np.diff(values)
    if len(steps) < 8:
        return len(steps) > 1 and _is_even(values)
    up, down = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    # A monitor without noise may only rise too, but all in one place.
    throughout = all(part.max() > 0 for part in np.array_split(steps, 4))
    return bool(throughout and down <= up / 16)


def _is_even(values: Array) -> bool:
    steps = np.diff(values)
    usual = np.median(steps)
    return bool(np.quantile(np.abs(steps - usual), 0.9) < 0.1 * usual)


def _signals(columns: list[Column]) -> list[Column]:
    return [c for c in columns if c.read and not is_time(c) and not is_counter(c)]


def _varies(column: Column) -> bool:
    if len(column.head) and np.ptp(column.head) > 0:
        return True
    return bool(np.fmax.reduce(column.values) > np.fmin.reduce(column.values))


def _only_signal(columns: list[Column], flag: str) -> Column:
    signals = _signals(columns)
    if len(signals) > 1:
        signals = [c for c in signals if folded(split_label(c.name)[0]) != "monitor"] or signals
    if len(signals) > 1:
        signals = [column for column in signals if _varies(column)] or signals
    if len(signals) == 1:
        return signals[0]
    if not signals:
        raise InputError(
            f"it holds no signal, only times, sample numbers or text: {_listed(columns, columns)}; "
            "export it again with the positions"
        )
    raise InputError(
        f"{len(signals)} columns could be the signal; choose one with {flag}, by name or "
        f"position: {_listed(columns, signals)}"
    )


def _asked_for(columns: list[Column], wanted: str | int, flag: str) -> Column:
    text = str(wanted).strip()
    matches: list[Column] = []
    if text.isascii() and text.isdigit():
        matches = columns[int(text[:18]) :][:1]
    elif isinstance(wanted, str) and text:
        path = text.strip("/")
        matches = [c for c in columns if path in (c.name, c.path)] or [
            c for c in columns if _answers_to(c, folded(path))
        ]
    if len(matches) == 1:
        return matches[0]
    problem = f"{len(matches)} columns are called" if matches else "there is no column"
    raise InputError(
        f"{problem} {shown(text)!r}; give {flag} a name or a position from: "
        f"{_listed(columns, matches or columns)}"
    )


def _answers_to(column: Column, name: str) -> bool:
    paths = (column.path, f"{column.group}/{split_label(column.name)[0]}", column.group)
    endings = (f"/{name}", f"/{name.replace('.', '/')}")  # MATLAB writes data.x
    return any(f"/{folded(path)}".endswith(endings) for path in paths)


def _listed(columns: list[Column], some: list[Column]) -> str:
    entries = [
        f"{columns.index(c)} {shown(c.path)!r}" if c.path else str(columns.index(c))
        for c in some[:_MOST_LISTED]
    ]
    more = len(some) - len(entries)
    return ", ".join(entries) + (f" and {more} more" if more else "")
