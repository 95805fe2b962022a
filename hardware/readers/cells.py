"""The number in a cell, however it was typed."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from datetime import date
from functools import lru_cache
from typing import NamedTuple

from ocp.hardware.readers.labels import folded, is_unit, shown, tidy

Cell = str | float
Row = Sequence[Cell]

_LONGEST_NUMBER = 64
_MISSING = re.compile(
    r"[-+]?(?:nan|inf|infinity|∞|1\.#\w+)|n/?a|null|none|#(?:n/a|[a-z/0]+[!?])|#{3,}"
)
# A date with its year last may begin with the day or the month, so only its time of day is used.
_CLOCK = re.compile(
    r"(?:(\d{4})[-/](\d\d)[-/](\d\d)[t ]|\d\d?[-/.]\d\d?[-/.]\d\d(?:\d\d)? )?"
    r"(\d\d?):(\d\d):(\d\d(?:[.,]\d+)?)(?: ?([ap]m))?(?:z|[-+]\d\d:?\d\d)?"
)


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"[1-9]\d{{0,2}}(?:[{thousands} '’]\d{{3}})+|\d+"
    digits = rf"(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[ed][-+]?\d+)?"
    return re.compile(rf"([-+(]?)({digits})([-)]?) ?([^\W\d_]*)")


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_SIGNS = {("", ""): 1, ("+", ""): 1, ("-", ""): -1, ("", "-"): -1, ("(", ")"): -1}


def parse(cell: Cell, decimal: str) -> tuple[float, str] | None:
    """A cell's number and the unit typed beside it, or `None` if it holds no number."""
    if not isinstance(cell, str):
        return cell, ""
    return None if len(cell := cell.strip()) > _LONGEST_NUMBER else _parsed(cell, decimal)


# Finding a table's layout asks about each of its first cells several times.
@lru_cache(maxsize=2**15)
def _parsed(cell: str, decimal: str) -> tuple[float, str] | None:
    text = folded(cell).replace("−", "-").replace("–", "-").removeprefix("'")
    if match := _NUMBER[decimal].fullmatch(text):
        sign = _SIGNS.get((match[1], match[3]))
        if sign is None or (match[4] and not is_unit(match[4])):
            return None
        digits = re.sub(rf"[^\d{decimal}ed+-]", "", match[2]).replace(",", ".").replace("d", "e")
        return sign * float(digits), match[4]
    if match := _CLOCK.fullmatch(text):
        try:
            days = (date(*map(int, match.groups()[:3])) - date(2020, 1, 1)).days if match[1] else 0
        except ValueError:
            return None
        hours = int(match[4]) % 12 + 12 * (match[7] == "pm") if match[7] else int(match[4])
        minutes = (days * 24 + hours) * 60 + int(match[5])
        return minutes * 60 + float(match[6].replace(",", ".")), "s"
    return None


def kind(cell: Cell) -> str:
    """One of "number", "missing" (NaN, n/a, a spreadsheet's error), "empty" and "text"."""
    if isinstance(cell, str) and not cell.strip():
        return "empty"
    if parse(cell, ".") or parse(cell, ","):
        return "number"
    return "missing" if _MISSING.fullmatch(folded(str(cell))) else "text"


def cell_at(row: Row, position: int) -> Cell:
    """A cell, or an empty one past the end of the row."""
    return row[position] if 0 <= position < len(row) else ""


def decimal_mark(cells: Sequence[Cell]) -> str:
    """The mark that these cells prove, or "" if they read both ways, as "1,234" does."""
    votes = sum(bool(parse(cell, ".")) - bool(parse(cell, ",")) for cell in cells)
    return "." if votes > 0 else "," if votes < 0 else ""


class Style(NamedTuple):
    """How the numbers of one column are written, and what had to be guessed about that."""

    decimal: str
    unit: str
    doubt: str

    @classmethod
    def of(cls, cells: Sequence[Cell], mark_elsewhere: str) -> "Style":
        """The style of these cells, given the decimal mark that the other columns prove."""
        decimal, doubt = decimal_mark(cells), ""
        if not decimal:
            twofold = next((str(c) for c in cells if parse(c, ".") != parse(c, ",")), "")
            decimal = mark_elsewhere or ("," if "," in twofold else ".")
            if twofold and (decimal not in twofold or (decimal == "," and not mark_elsewhere)):
                number, _ = parse(twofold, decimal) or (math.nan, "")
                doubt = (
                    f"{shown(tidy(twofold))!r} is read as {number:g}, but its mark could be a "
                    "decimal or a thousands mark; if that is wrong, save with decimal points only"
                )
        units = Counter(found[1] for cell in cells if (found := parse(cell, decimal)))
        return cls(decimal, max(units, key=units.__getitem__, default=""), doubt)

    def number(self, cell: Cell) -> float:
        """The cell's value; NaN if it is no number in this style."""
        if not isinstance(cell, str):
            return cell
        if "_" not in cell and (self.decimal == "." or "." not in cell):
            try:
                return float(cell.replace(",", ".") if self.decimal == "," else cell)
            except ValueError:
                pass
        found = parse(cell, self.decimal)
        return found[0] if found and found[1] in ("", self.unit) else math.nan
