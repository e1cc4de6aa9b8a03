"""A table with notes beneath it, as text and as HTML. Whatever a cell holds stays text."""

from __future__ import annotations

import html
import math
from collections.abc import Sequence
from typing import Any, NamedTuple


class Column(NamedTuple):
    """A heading, a format and values. A column with the format "s" is aligned left."""

    heading: str
    form: str
    values: Sequence[Any]

    def cells(self) -> list[str]:
        """Return the heading and each value as text."""
        return [self.heading, *(_cell(value, self.form) for value in self.values)]


def as_text(columns: Sequence[Column], notes: Sequence[str]) -> str:
    """Return the table for a terminal."""
    padded = []
    for column in columns:
        cells = column.cells()
        pad, width = str.ljust if column.form == "s" else str.rjust, max(map(len, cells))
        padded.append([pad(cell, width) for cell in cells])
    lines = ["  ".join(cells).rstrip() for cells in zip(*padded, strict=True)]
    return "\n".join([*lines, "", *map(_one_line, notes)] if notes else lines)


def as_html(columns: Sequence[Column], notes: Sequence[str]) -> str:
    """Return the table for a notebook."""
    tagged = []
    for column in columns:
        heading, *cells = map(html.escape, column.cells())
        style = f'style="text-align: {"left" if column.form == "s" else "right"}"'
        tagged.append([f"<th {style}>{heading}</th>", *(f"<td {style}>{c}</td>" for c in cells)])
    head, *rows = (f"<tr>{''.join(cells)}</tr>" for cells in zip(*tagged, strict=True))
    below = "".join(f"<p>{html.escape(_one_line(note))}</p>" for note in notes)
    table = f"<table><thead>{head}</thead><tbody>{''.join(rows)}</tbody></table>"
    # The classes keep a notebook from reading dollar signs as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{table}{below}</div>'


def _cell(value: Any, form: str) -> str:
    if form == "s":
        return _one_line(str(value))
    return "-" if value is None or math.isnan(value) else format(value, form)


def _one_line(text: str) -> str:
    """Return text without line breaks or the control codes that a terminal would obey."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in " ".join(text.split()))
