"""From a file to a trace."""

import os
from pathlib import Path

from ocp.errors import InputError, warn
from ocp.files import PathLike
from ocp.hardware.readers.choice import choose_clock, choose_signal
from ocp.hardware.readers.defects import defects
from ocp.hardware.readers.formats import open_columns
from ocp.hardware.readers.labels import (
    ARBITRARY,
    folded,
    is_signal_unit,
    same_unit,
    shown,
    signal_unit,
)
from ocp.hardware.readers.rates import decide_rate
from ocp.hardware.readers.stamps import fit_clock
from ocp.hardware.readers.stretch import longest_stretch
from ocp.hardware.readers.table import Column
from ocp.hardware.readers.trace import Trace
from ocp.units import FREQUENCY, Value, positive_si


def read_trace(
    path: PathLike,
    column: str | int | None = None,
    *,
    rate: "Value | None" = None,
    position_unit: str | None = None,
    monitor: bool = False,
) -> Trace:
    """Read one signal from a recording, or a text, .xlsx, NumPy, HDF5, MATLAB or TDMS file.

    Whatever is doubtful is issued as an `OcpWarning` and kept in `Trace.warnings`.

    Args:
        column: a name, or a position from 0 among all columns, time included. It is needed
            only where several columns could be the signal.
        rate: samples a second. It wins over the file, with a warning if they disagree.
        position_unit: the unit of the file's numbers, such as "nm" or "V". It wins likewise.
        monitor: the signal is the generator's, whose flat plateaus are no sign of clipping.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(
            "read_trace needs the path of a file; for an array use Trace(values, rate)"
        )
    given = None if rate is None else positive_si(rate, FREQUENCY, "--rate")
    if position_unit is not None:
        signal_unit(position_unit, "--position-unit")
    is_detector = not monitor
    with open_columns(Path(path)) as columns:
        signal = choose_signal(columns, column, "--monitor-column" if monitor else "--column")
        times = choose_clock(columns, signal)
        notes = [*signal.notes, *(times.notes if times else [])]
        stretch = longest_stretch(signal, times, given is not None, notes)
        clock = fit_clock(times.values[stretch]) if times else None
        hertz = decide_rate(given, signal.rates, times, clock, notes)
        unit = _decide_unit(signal, position_unit, is_detector, notes)
        values = signal.values[stretch]
        if is_detector:
            notes += defects(values, lambda index: signal.place(stretch.start + index))
        label = shown(signal.path) if signal.name else f"column {columns.index(signal)}"
    name = f"{path}, {label}" if len(columns) > 1 else str(path)
    trace = Trace(values, hertz, unit, name, [f"{name}: {note}" for note in dict.fromkeys(notes)])
    for message in trace.warnings:
        warn(message)
    return trace


def _decide_unit(
    signal: Column, given: str | None, is_detector: bool, notes: list[str]
) -> str | None:
    own = signal.unit or signal.shared_unit
    own = "" if folded(own) in ARBITRARY else own
    if given is not None:
        notes += [
            f"--position-unit {given} is used, but the file says {shown(unit)!r}"
            for unit in (own, signal.rival_unit)
            if unit and not same_unit(unit, str(given))
        ]
        return given
    if signal.rival_unit and is_detector:
        raise InputError(
            f"the unit is given both as {shown(own)!r} and as {shown(signal.rival_unit)!r}; "
            "choose with --position-unit"
        )
    if is_signal_unit(own) and not signal.rival_unit:
        return own
    if own and is_detector:
        notes.append(
            f"the unit {shown(own)!r} is not a known length or voltage, so the values are in "
            "arbitrary units; if it is one, give it with --position-unit"
        )
    return None
