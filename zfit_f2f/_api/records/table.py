"""Tables for the terminal and for notebooks."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

_TEXT_WIDTH = 100
_NARROWEST_PROSE = 30  # characters
_GAP = "  "  # between columns


@dataclass(frozen=True)
class Table:
    """A titled table with notes and warnings below. The first column is set left and the others right.

    If it `ends_in_prose`, its last column is set left too, and is wrapped. An `appendix` comes last.
    """

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    ends_in_prose: bool = False
    appendix: Table | None = None

    @property
    def _below(self) -> list[str]:
        return [*self.notes, *(f"Warning: {sentence}" for sentence in self.warnings)]

    def text(self) -> str:
        """Return the table as plain text."""
        widths = [max(map(len, column)) for column in zip(self.header, *self.rows, strict=True)]
        last_indent = sum(width + len(_GAP) for width in widths[:-1])
        if self.ends_in_prose:
            widths[-1] = min(widths[-1], max(_TEXT_WIDTH - last_indent, _NARROWEST_PROSE))

        def line(cells: Sequence[str]) -> str:
            padded = [cell.rjust(width) for cell, width in zip(cells, widths, strict=True)]
            padded[0] = cells[0].ljust(widths[0])
            if self.ends_in_prose:
                padded[-1] = ("\n" + " " * last_indent).join(textwrap.wrap(cells[-1], widths[-1]))
            return _GAP.join(padded).rstrip()

        rule = line(["-" * width for width in widths])
        notes = (textwrap.fill(note, _TEXT_WIDTH, subsequent_indent="  ") for note in self._below)
        lines = [self.title, rule, line(self.header), rule, *map(line, self.rows), rule, *notes]
        if self.appendix is not None:
            lines += ["", self.appendix.text()]
        return "\n".join(lines)

    def html(self) -> str:
        """Return the table as HTML, with all of its text escaped."""
        styles = [""] * len(self.header)
        if self.ends_in_prose:
            styles[-1] = ' style="text-align: left"'

        def line(cells: Sequence[str], tag: str) -> str:
            pairs = zip(cells, styles, strict=True)
            return (
                "<tr>"
                + "".join(f"<{tag}{style}>{html.escape(cell)}</{tag}>" for cell, style in pairs)
                + "</tr>"
            )

        body = "".join(line(row, "td") for row in self.rows)
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self._below)
        appendix = "" if self.appendix is None else self.appendix.html()
        return (
            f"<div><p><b>{html.escape(self.title)}</b></p><table><thead>{line(self.header, 'th')}</thead>"
            f"<tbody>{body}</tbody></table>{notes}{appendix}</div>"
        )


class TableDisplay:
    """A result that shows as its `_table()`, in the terminal and in notebooks."""

    def _table(self) -> Table:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()
