"""Text that is not one plain table: doubled separators, several segments, a channel in each row."""

from collections.abc import Iterator, Sequence
from itertools import pairwise, zip_longest
from typing import NamedTuple

from ocp.hardware.readers.cells import Row, kind
from ocp.hardware.readers.dialect import SPACES, find_separator, split
from ocp.hardware.readers.headers import NAMES_LINE
from ocp.hardware.readers.table import MOST_COLUMNS, too_large

_FEWEST_IN_A_ROW = 64
_LARGEST_TRANSPOSED = 2**27
_MOST_SEGMENTS = 256
_LOOK = 2**12


class Transposed(NamedTuple):
    """A table with a sample to a line, below so many lines of `header`."""

    text: str
    header: int


def one_separator(text: str) -> str:
    """LabVIEW's export parts its cells by a comma and a tab."""
    end = text[-_LOOK:].partition("\n")[2]
    for doubled in (",\t", ";\t", ", \t"):
        if 0 < end.count("\t") == end.count(doubled):
            return text.replace(doubled, "\t")
    return text


def segments(text: str) -> Iterator[tuple[str, int]]:
    """Each part that lists its columns anew, with the number of its first line."""
    cuts = [0]
    second_header = any(text.find(mark, _LOOK) > 0 for mark in "#%!/") or len(text) < 2**20
    for match in list(NAMES_LINE.finditer(text) if second_header else ())[1:]:
        start = match.start()
        # The header reaches back to the last row of numbers.
        while start > cuts[-1]:
            before = text.rfind("\n", 0, start - 1) + 1
            if text[before:start].lstrip()[:1] not in ("", *"#%!/"):
                cuts.append(start)
                break
            start = before
        if len(cuts) > _MOST_SEGMENTS:
            raise too_large("it has too many segments", _MOST_SEGMENTS)
    line = 1
    for start, stop in pairwise([*cuts, len(text)]):
        yield text[start:stop], line
        line += text.count("\n", start, stop) if stop < len(text) else 0


def transposed(text: str) -> Transposed | None:
    """The text turned on its side, if time runs along its few rows."""
    if text.count("\n") > MOST_COLUMNS:
        return None
    lines = text.rstrip("\0\x1a").split("\n")
    longest = max(lines, key=len)
    if len(longest) < 2 * _FEWEST_IN_A_ROW:
        return None
    separator = find_separator([longest[:_LOOK].rpartition(" ")[0] or longest[:_LOOK]] * 2)[0]
    if len(text) > _LARGEST_TRANSPOSED:
        raise too_large("it has too many characters for a channel in each row", _LARGEST_TRANSPOSED)
    rows = transposed_rows([split(line, separator or SPACES) for line in lines])
    if rows is None:
        return None
    # The closing tab keeps one channel's decimal comma from passing for a separator.
    typed = ["\t".join(str(cell).strip() for cell in row) + "\t" for row in rows]
    return Transposed("\n".join(typed) + "\n", len(rows) - len(split(longest, separator or SPACES)))


def transposed_rows(rows: Sequence[Row]) -> list[Row] | None:
    """Rows of cells turned on their side, below the short ones, if time runs along the rows."""
    width = max(map(len, rows), default=0)
    long = [row for row in rows if len(row) >= _FEWEST_IN_A_ROW]
    if not long or width < 4 * len(rows):
        return None
    if any(kind(row[_FEWEST_IN_A_ROW // 2]) == "text" for row in long):
        return None  # names over a wide table, or a long comment
    header = [row for row in rows if len(row) < _FEWEST_IN_A_ROW and any(row)]
    return [*header, *zip_longest(*long, fillvalue="")]
