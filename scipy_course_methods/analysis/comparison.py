"""The result of `compare`, as text, as HTML and as plain records."""

from __future__ import annotations

import html
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, fields
from typing import Any

from scipy.optimize import OptimizeResult

from ..interface.monitor import Iteration
from ..problem.arrays import Vector, describe

# The attribute, heading and format of each column. Those with the format "s" are aligned left.
COLUMNS = (
    ("method", "method", "s"),
    ("fun", "f", ".7g"),
    ("optimality", "optimality", ".1e"),
    ("constr_violation", "violation", ".1e"),
    ("nit", "nit", "d"),
    ("nfev", "nfev", "d"),
    ("njev", "njev", "d"),
    ("nhev", "nhev", "d"),
    ("time", "seconds", ".3f"),
    ("success", "success", "s"),
    ("verdict", "verdict", "s"),
)
HIDDEN_IF_ZERO = {"constr_violation", "njev", "nhev"}
NOT_PLAIN = {"history", "result", "error"}


@dataclass(frozen=True, eq=False, kw_only=True)
class Row:
    """One method's run. `Comparison` describes the attributes."""

    method: str
    x: Vector | None = None
    fun: float = math.nan
    optimality: float = math.nan
    constr_violation: float = math.nan
    distance: float = math.nan
    verdict: str = "error"
    success: bool = False
    message: str
    nit: int | None = None
    nfev: int
    njev: int
    nhev: int
    time: float
    warnings: list[str]
    history: list[Iteration] = field(default_factory=list, repr=False)
    result: OptimizeResult | None = field(default=None, repr=False)
    error: Exception | None = field(default=None, repr=False)


class Comparison:
    """The rows of `compare`. Iterate over it, or index it by a method's label or position.

    It prints as a table, in notebooks too. Each row has these attributes:

    method
        The label.
    x, success, message, nit
        What the method reported.
    fun, optimality, constr_violation, distance, verdict
        What `check_optimality` finds at x. The verdict is "error" if the run or the check raised.
    nfev, njev, nhev, time
        The calls that `fun`, `jac`, and `hess` or `hessp` received, and the seconds taken.
    warnings
        The text of each warning that the run gave.
    history, result, error
        A list of `Iteration`, the method's own result, and the exception if there was one.
    """

    def __init__(self, rows: list[Row], remarks: list[str]) -> None:
        self._rows, self._remarks = rows, remarks

    def __len__(self) -> int:
        return len(self._rows)

    def __iter__(self) -> Iterator[Row]:
        return iter(self._rows)

    def __getitem__(self, key: int | str) -> Row:
        if not isinstance(key, str):
            return self._rows[key]
        by_label = {row.method: row for row in self}
        if key not in by_label:
            raise KeyError(f"the label must be one of {list(by_label)}, got {describe(key)}")
        return by_label[key]

    def records(self) -> list[dict[str, Any]]:
        """Return a dict of plain Python values for each row, as `pandas.DataFrame` takes them."""
        names = [each.name for each in fields(Row) if each.name not in NOT_PLAIN]
        return [
            {name: getattr(row, name) for name in names}
            | {"x": None if row.x is None else row.x.tolist(), "warnings": list(row.warnings)}
            for row in self
        ]

    def __repr__(self) -> str:
        columns = []
        for left, cells in self._columns():
            width = max(map(len, cells))
            columns.append([cell.ljust(width) if left else cell.rjust(width) for cell in cells])
        lines = ["  ".join(cells).rstrip() for cells in zip(*columns, strict=True)]
        notes = self._notes()
        return "\n".join([*lines, "", *notes] if notes else lines)

    def _repr_html_(self) -> str:
        columns = []
        for left, (heading, *cells) in self._columns():
            style = f'style="text-align: {"left" if left else "right"}"'
            body = [f"<td {style}>{html.escape(cell)}</td>" for cell in cells]
            columns.append([f"<th {style}>{heading}</th>", *body])
        head, *rows = (f"<tr>{''.join(cells)}</tr>" for cells in zip(*columns, strict=True))
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self._notes())
        table = f"<table><thead>{head}</thead><tbody>{''.join(rows)}</tbody></table>"
        # The classes keep a notebook from reading dollar signs as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{table}{notes}</div>'

    def _columns(self) -> Iterator[tuple[bool, list[str]]]:
        """Yield whether each column is aligned left, and its heading and cells."""
        for name, heading, form in COLUMNS:
            values = [getattr(row, name) for row in self]
            if name not in HIDDEN_IF_ZERO or any(value > 0 for value in values):
                yield form == "s", [heading, *(_cell(value, form) for value in values)]

    def _notes(self) -> list[str]:
        notes = list(self._remarks)
        for row in self:
            failed = not row.success or row.error is not None
            texts = [row.message, *row.warnings] if failed else row.warnings
            notes += [_one_line(f"{row.method}: {text}") for text in texts]
        return notes


def _cell(value: Any, form: str) -> str:
    if form == "s":
        return _one_line(str(value))
    return "-" if value is None or math.isnan(value) else format(value, form)


def _one_line(text: str) -> str:
    """Return text without line breaks or the control codes that a terminal would obey."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in " ".join(text.split()))
