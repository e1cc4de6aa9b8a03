"""The result of `compare`, as text, as HTML and as plain records."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, fields
from typing import Any

from scipy.optimize import OptimizeResult

from ..interface.monitor import Iteration
from ..problem.arrays import Vector, describe
from .table import Column, as_html, as_text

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
        return as_text(self._columns(), self._notes())

    def _repr_html_(self) -> str:
        return as_html(self._columns(), self._notes())

    def _columns(self) -> list[Column]:
        return [
            Column(heading, form, [getattr(row, name) for row in self])
            for name, heading, form in COLUMNS
            if name not in HIDDEN_IF_ZERO or any(getattr(row, name) > 0 for row in self)
        ]

    def _notes(self) -> list[str]:
        notes = list(self._remarks)
        for row in self:
            failed = not row.success or row.error is not None
            texts = [row.message, *row.warnings] if failed else row.warnings
            notes += [f"{row.method}: {text}" for text in texts]
        return notes
