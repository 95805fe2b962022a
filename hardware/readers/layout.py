"""Where the numbers begin in rows of cells, and what the rows above say about them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import zip_longest

from ocp.hardware.readers.cells import Row, Style, cell_at, decimal_mark, kind, parse
from ocp.hardware.readers.headers import listed_columns
from ocp.hardware.readers.labels import ARBITRARY, folded, is_unit, shown, split_label, tidy
from ocp.hardware.readers.settings import (
    Settings,
    settings_in,
    stated_rates,
    stated_start,
    stated_unit,
)
from ocp.hardware.readers.table import MOST_COLUMNS, StatedRate, too_large

HEAD_ROWS = 2000
"""How many rows decide the layout. The header may take up to half of them."""
_MOST_NOTES = 50
"""A column with more numbers than this is data, even if it ends early."""
_SETTING = re.compile(r".*(?:[:=]\s*[-+]?\d.*|\s[-+]?\d*[.,]\d+)")


@dataclass
class Layout:
    """The shape of a table.

    Attributes:
        start: the first row of numbers.
        styles: for each position that holds numbers, how they are written.
        visible: the positions that a person would count as columns.
        key: the position where text marks a row as not being data.
        rates, starts: by position, where the header has a cell for each column.
        unplaced: why a line of names was not used.
    """

    start: int
    styles: dict[int, Style]
    visible: range
    key: int
    names: list[str] = field(default_factory=list)
    units: list[str] = field(default_factory=list)
    settings: Settings = field(default_factory=list)
    rates: dict[int, list[StatedRate]] = field(default_factory=dict)
    starts: dict[int, float] = field(default_factory=dict)
    unplaced: str = ""
    notes: list[str] = field(default_factory=list)


def find_layout(
    rows: Sequence[Row], start: int | None = None, lines: Sequence[str] = (), spaced: bool = False
) -> Layout | None:
    """The layout of a table with these first rows, or `None` if it holds no numbers.

    `lines` are the rows as typed, and `spaced` says that nothing but spaces parts their cells.
    """
    width = max(map(len, rows), default=0)
    if width > MOST_COLUMNS:
        raise too_large(f"a row has {width} cells (samples must run down a column)", MOST_COLUMNS)
    kinds = [[kind(cell_at(row, j)) for j in range(width)] for row in rows]
    late = [row for row in kinds[start:] if "number" in row]
    late = late[len(late) // 2 :]
    numeric = [j for j in range(width) if 2 * _count(late, j, "number", "missing") > len(late)]
    if start is None:
        start = _first_data_row(rows, kinds, numeric, late) if numeric else None
    if start is None or not numeric:
        return None
    main = numeric
    numeric = [
        j for j in range(width) if j in main or _count(kinds[start:], j, "number") > _MOST_NOTES
    ]
    cells = {j: [cell_at(row, j) for row in rows[start:]] for j in numeric}
    marks = {decimal_mark(column) for column in cells.values()} - {""}
    mark = marks.pop() if len(marks) == 1 else ""
    styles = {j: Style.of(column, mark) for j, column in cells.items()}
    layout = Layout(start, styles, range(width), key=main[0])
    typed = lines[:start] or ["\t".join(map(str, row)) for row in rows[:start]]
    above = [i for i, line in enumerate(typed) if line.strip(" \t,;#%!/")]
    # Comments among the rows may be wider than the table.
    data = [
        row for row, cells in zip(kinds[start:], rows[start:], strict=True) if not is_comment(cells)
    ]
    filled = [j for j in range(width) if 2 * _count(data, j, "empty") < len(data) or j in styles]
    keyed = listed_columns([typed[i] for i in above], len(filled))
    plain = [i for place, i in enumerate(above) if place not in keyed.keyed]
    if not keyed.names:
        _read_header(layout, rows, kinds, main, plain)
        _check_surplus(layout, filled[-1] + 1, spaced)
    if keyed.unplaced and not (keyed.names or layout.names):
        layout.unplaced = f"{shown(keyed.unplaced[0])!r} does not list {len(filled)} columns"
    layout.names = _placed(keyed.names, filled) or layout.names
    layout.units = _placed(keyed.units, filled) or layout.units
    _read_channel_rows(layout, rows)
    used = [
        j
        for j in range(width)
        if cell_at(layout.names, j) or _count(kinds[start:], j, "empty") < len(rows) - start
    ]
    layout.visible = range(used[0], used[-1] + 1)
    for row in rows[:start]:
        layout.settings += settings_in(map(str, row))
    for row in rows[start : start + _MOST_NOTES]:
        layout.settings += settings_in(str(c) for j, c in enumerate(row) if j not in styles)
    return layout


def _count(kinds: list[list[str]], position: int, *wanted: str) -> int:
    return sum(row[position] in wanted for row in kinds)


def _first_data_row(
    rows: Sequence[Row], kinds: list[list[str]], numeric: list[int], late: list[list[str]]
) -> int | None:
    left = numeric[0] - 1
    # Above one indented column, "rate <tab> 1000" has its number just where a sample would be.
    indented = len(numeric) == 1 and left >= 0 and _count(late, left, "empty") == len(late)
    all_text = [all(row[j] == "text" for j in numeric) for row in kinds]
    for i, row in enumerate(kinds):
        found = {row[j] for j in numeric}
        if "text" in found or found == {"empty"} or (indented and row[left] == "text"):
            continue
        if is_comment(rows[i]) or _numbers_the_columns(rows, i):
            continue
        names_follow = any(
            all_text[k] and not is_comment(rows[k]) for k in range(i, min(i + 4, len(rows) // 2))
        )
        if not names_follow or any(all_text[:i]):
            return i
    return None


def is_comment(row: Row) -> bool:
    """Whether the row is marked as a comment."""
    first = str(cell_at(row, 0)).lstrip()
    return first.startswith(("#", "%", "//", "!", "```")) and kind(first) == "text"


def _numbers_the_columns(rows: Sequence[Row], i: int) -> bool:
    """pandas names columns 0, 1, 2 when they have no names."""
    cells = list(rows[i][1:] if cell_at(rows[i], 0) == "" else rows[i])
    if i or len(rows) < 2 or len(rows[0]) < 2 or cells != list(map(str, range(len(cells)))):
        return False
    return len(cells) > 2 or parse(cell_at(rows[1], 0), ".") == (0, "")


def _read_header(
    layout: Layout,
    rows: Sequence[Row],
    kinds: list[list[str]],
    numeric: list[int],
    above: list[int],
) -> None:
    skipped = 0
    for i in reversed(above[-4:]):
        if stated_unit(settings_in(map(str, rows[i][:2])), of_time=True) and not any(rows[i][2:]):
            continue
        words = [tidy(str(cell)) for cell in rows[i]]
        words[0] = words[0].lstrip("#%!/ ")
        if (
            numeric[0] == 0
            and is_comment(rows[i])
            and not words[0]
            and any(words[numeric[-1] + 1 :])
        ):
            del words[0]  # the comment's mark has a cell of its own
        if len(words) == 1 and numeric[-1] > 0 and is_comment(rows[i]):
            words = [word.strip() for word in re.split("[,;]", words[0])]
        own = [str(cell_at(words, j)) for j in numeric]
        filled = sum(map(bool, own))
        if any(kinds[i][j] == "number" for j in numeric) or any(map(_SETTING.fullmatch, own)):
            skipped = skipped or (0 if is_comment(rows[i]) else i + 1)
        elif filled and not layout.units and all(map(_is_unit_cell, own)):
            layout.units = [word.strip("()[] ") for word in words]
        elif filled and filled >= len(numeric) - 1 and not words[0].startswith("``"):
            if filled == 1 < len(numeric) and own[0] and not _counts_rows(rows, layout.start):
                continue  # a title
            layout.names = words
            break
    if not layout.names:
        last = " ".join(map(str, rows[skipped - 1])) if skipped == layout.start > 0 else ""
        if re.fullmatch(r"[^\W\d]+\.? [-+]?\d+[.,]\d+[-+\d.,eE ]*", last):
            layout.notes.append(f"row {skipped}, {shown(last)!r}, is taken for a title")
        return
    if skipped and any(split_label(name)[1] for name in layout.names):
        layout.notes.append(f"row {skipped}, below the names, is not a row of numbers: left out")
    if len(layout.names) <= numeric[-1]:
        if len(layout.names) == numeric[-1] and _counts_rows(rows, layout.start):
            layout.names.insert(0, "")  # R gives its row numbers no name
        else:
            layout.notes.append(
                f"there are {len(layout.names)} names over {numeric[-1] + 1} columns; they are "
                "matched from the left, so check that the right column was read"
            )
    pairs = zip_longest(layout.names, layout.units, fillvalue="")
    layout.settings += [pair for j, pair in enumerate(pairs) if j not in layout.styles]


def _check_surplus(layout: Layout, width: int, spaced: bool) -> None:
    """A word too many, before the names or inside one, would shift them onto other columns."""
    surplus = [name for name in layout.names[width:] if name]
    if surplus and spaced:
        layout.unplaced = (
            f"the line {shown(' '.join(layout.names))!r} has {len(layout.names)} words over "
            f"{width} columns, so it cannot name them"
        )
        layout.names = []


def _placed(entries: list[str], positions: list[int]) -> list[str]:
    at = dict(zip(positions, entries, strict=False))
    return [at.get(j, "") for j in range(positions[-1] + 1)] if entries else []


def _read_channel_rows(layout: Layout, rows: Sequence[Row]) -> None:
    """LabVIEW's export gives each channel's start and time step in a row of its own."""
    for row in rows[: layout.start]:
        key = folded(str(cell_at(row, 0)))
        for j in layout.styles if key in ("t0", "delta t") else ():
            cell = str(cell_at(row, j))
            if (start := stated_start([(key, cell)])) is not None:
                layout.starts[j] = start
            if rates := stated_rates([(f"{key} (s)", cell)]):
                layout.rates[j] = rates


def _counts_rows(rows: Sequence[Row], start: int) -> bool:
    return [str(cell_at(row, 0)) for row in rows[start : start + 3]] == ["1", "2", "3"]


def _is_unit_cell(text: str) -> bool:
    bracketed = re.fullmatch(r"[(\[].*[)\]]", text)
    return bool(bracketed) or is_unit(text) or folded(text) in {*ARBITRARY, "px", "pn", "counts"}
