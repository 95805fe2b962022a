"""One table of results, as text for a terminal or as HTML for a notebook."""

import html
import textwrap
from collections.abc import Sequence
from typing import NamedTuple

_WIDTH = 80


class Table(NamedTuple):
    """Rows of ready-formatted cells. The first column is aligned left, the others right."""

    title: str
    header: Sequence[Sequence[str]]
    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()

    def text(self) -> str:
        """Never narrowed to fit a terminal: a number with digits cut off would mislead."""
        widths = [max(map(len, column)) for column in zip(*self.header, *self.rows, strict=True)]

        def line(cells: Sequence[str]) -> str:
            others = (cell.rjust(width) for cell, width in zip(cells[1:], widths[1:], strict=True))
            return "  ".join([cells[0].ljust(widths[0]), *others]).rstrip()

        rule = ["-" * width for width in widths]
        body = "\n".join(map(line, [*self.header, rule, *self.rows]))
        notes = "\n".join(textwrap.fill(note, _WIDTH) for note in self.notes)
        return "\n\n".join(part for part in (self.title, body, notes) if part)

    def html(self) -> str:
        """The same, with every cell escaped."""

        def lines(tag: str, rows: Sequence[Sequence[str]]) -> str:
            cells = ("".join(f"<{tag}>{html.escape(c)}</{tag}>" for c in row) for row in rows)
            return "".join(f"<tr>{row}</tr>" for row in cells)

        return (
            f"<table><caption>{html.escape(self.title)}</caption>"
            f"<thead>{lines('th', self.header)}</thead><tbody>{lines('td', self.rows)}</tbody>"
            "</table>" + "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        )


class Tabulated:
    """A result that shows itself as a table, in a terminal and in a notebook."""

    def _table(self) -> Table:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()
