"""Header lines that list the columns behind a key, as in "# columns: x y z"."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from ocp.hardware.readers.labels import folded, letters, tidy

_NAMES = (
    r"(?:data[ _]?)?(?:col(?:umn)?|channel|field|variable)(?:s|[ _]?(?:names|labels|headers))"
    r"|names|labels|headers?|spalten|colonnes"
)
_UNITS = re.compile(r"(?:column|channel|field)?units|einheiten")
_KEYED = re.compile(r"([^\W\d][\w .-]{0,40}?)\s*[:=]\s*(.+)")
_BARE_KEY = re.compile(rf"((?i:{_NAMES}|units)|L)\s+(.+)")
_NUMBERED = re.compile(r"col(?:umn)?(\d{1,4})")
# Keeps a quoted name, or "x (nm)", in one piece.
WORD = re.compile(r'"[^"]*"|[^ \t]+(?: [(\[][^\d()\[\]]{1,20}[)\]])?')
NAMES_LINE = re.compile(rf"^[#%!/]+[ \t]*(?:{_NAMES})[ \t]*[:=]", re.I | re.M)


class Listed(NamedTuple):
    """What the keyed lines give.

    Attributes:
        keyed: the lines that have a key, and so are no plain row of names.
        unplaced: lists of names that are too long or too short for the table.
    """

    names: list[str]
    units: list[str]
    keyed: set[int]
    unplaced: list[str]


def listed_columns(lines: Sequence[str], width: int) -> Listed:
    """Only a list with one entry for each of the table's `width` columns is believed."""
    found, numbered = Listed([], [], set(), []), {}
    unknown: list[str] = []
    for index, line in enumerate(lines):
        text = line.replace("\xa0", " ").strip(' \t,;"').lstrip("#%!/ \t")
        if not (match := _KEYED.fullmatch(text) or _BARE_KEY.fullmatch(text)):
            continue
        key, entries = letters(match[1]), _entries(match[2], width)
        if number := _NUMBERED.fullmatch(key):
            numbered[int(number[1])] = tidy(match[2])
        elif entries and _UNITS.fullmatch(key):
            found.units[:] = entries
        elif entries and (match[1] == "L" or re.fullmatch(_NAMES, folded(match[1]))):
            found.names[:] = found.names or entries
        elif entries and width > 1 and index == len(lines) - 1 and not re.search(r" \d", text):
            unknown = entries
        elif match.re is _KEYED and re.fullmatch(_NAMES, folded(match[1])):
            found.unplaced.append(line)
        elif not (match.re is _KEYED and re.fullmatch(r"[^\s,;]+ ?[:=] .*", text)):
            continue
        found.keyed.add(index)
    if not found.names:
        in_order = [numbered[number] for number in sorted(numbered)]
        found.names[:] = in_order if len(in_order) == width else unknown
    return found


def _entries(text: str, width: int) -> list[str]:
    """Split in whichever way gives `width` entries: a header need not use the table's separator."""
    text = re.sub(r"^[\[({](.*)[\])}]$", r"\1", text) if text.count(text[:1]) == 1 else text
    for parts in (*(text.split(mark) for mark in "\t,;|"), WORD.findall(text)):
        entries = [entry for part in parts if (entry := tidy(part.strip(" \t,;|\"'")))]
        if len(entries) == width:
            return entries
    return []
