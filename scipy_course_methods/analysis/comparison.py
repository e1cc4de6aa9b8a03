"""`compare` and its table: several methods on one problem, judged by one standard."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from ..interface import checks
from ..interface.arguments import list_constraints
from ..interface.monitor import History, Iteration
from ..problem.arrays import Vector, as_vector, describe, finite_vector, largest, norm
from ..problem.calls import Calls
from ..stopping.taylor import slope_mismatch
from .entrants import Trial, read_entrants, real_scipy, suitable_methods
from .optimality import NOT_STATIONARY, TOL, examine
from .subject import Statement, Subject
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
# The columns that are left out unless some row has a positive value.
HIDDEN_IF_ZERO = {"constr_violation", "njev", "nhev"}
# The attributes of a row that `records` leaves out, as they are not plain Python values.
NOT_PLAIN = {"history", "result", "error"}

# The most variables for which histories are kept by default; they hold every iterate.
HISTORY_UP_TO = 100
SECOND_ORDER_UP_TO = 200  # the most variables for a second-order verdict, which takes 4 n gradients
# The most variables for a second-order verdict without `jac`, which takes 8 n^2 calls of f.
SECOND_ORDER_BY_VALUES_UP_TO = 10
# The note under the table when the gradient fails its test at the start.
WRONG_JAC = "jac disagrees with fun at x0, so the verdicts do without it. See check_derivatives."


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


def compare(
    fun: Callable[..., Any],
    x0: ArrayLike,
    methods: Any = None,
    *,
    args: Any = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
    x_scale: ArrayLike | None = None,
) -> Comparison:
    """Run course methods and SciPy's side by side, count their calls, and judge their answers.

    Each method gets the derivatives that it can use, and its own copy of everything but `args`.
    A method that raises becomes a row, and its warnings become notes under the table.

    Parameters
    ----------
    fun, x0, args, jac, hess, hessp, bounds, constraints, tol, callback
        As in `scipy.optimize.minimize`.
    methods : sequence or mapping, optional
        Each is a callable, the name of a course or SciPy method, or a pair (method, options).
        The keys of a mapping are the labels. The default is each course method that suits the
        problem, with its twin in SciPy.
    options : dict, optional
        For every method. `history`, which the plots need, works for SciPy's methods too unless
        there is a callback. It is on by default for up to 100 variables.
    x_scale : float or array_like, optional
        For the verdicts; see `check_optimality`. The default is 1, or the largest entry of x0
        if that lies between 0 and 1 in size.

    Returns
    -------
    Comparison

    Notes
    -----
    The verdicts make calls of their own, which are not counted. They cover the second-order
    conditions for up to 200 variables, or 10 without `jac`. Beyond that, the best verdict is
    "stationary".

    Examples
    --------
    >>> from scipy.optimize import rosen, rosen_der
    >>> table = compare(rosen, [-1.2, 1], ["course_bfgs", "BFGS"], jac=rosen_der)
    >>> [(row.method, row.verdict) for row in table]
    [('course_bfgs', 'strict minimum'), ('BFGS', 'strict minimum')]
    """
    x0 = finite_vector("x0", x0)
    if not isinstance(options, Mapping | None):
        checks.refuse("options", "a dict", options)
    options = dict(options or {})
    history = checks.history("history", options.pop("history", x0.size <= HISTORY_UP_TO))
    statement = Statement(fun, args, jac, hess, hessp, bounds, list_constraints(constraints))
    entrants = read_entrants(suitable_methods(statement, x0.size) if methods is None else methods)
    if x_scale is None:
        x_scale = min(1.0, largest(x0)) or 1.0
    sound = _jac_is_sound(statement, x0, x_scale)
    referee = _Referee(statement if sound else _by_values(statement), x0, x_scale)
    rows = []
    for entrant in entrants:
        trial = Trial(entrant, statement)
        with real_scipy():
            trial.run(x0, {"tol": tol, "callback": callback, "options": options}, history)
        rows.append(referee.row(trial))
    return Comparison(rows, [] if sound else [WRONG_JAC])


def _jac_is_sound(statement: Statement, x0: Vector, x_scale: Any) -> bool:
    """Test the gradient along itself. A problem that is badly stated raises here, once."""
    with Calls() as calls:
        subject = Subject(statement, x0, calls, x_scale)
        value = subject.objective.function(subject.x)
        if not statement.has_gradient:
            return True
        point = subject.objective.point(subject.x, value)
        return not point.finite or slope_mismatch(subject.objective, point, -point.reduced) is None


def _by_values(statement: Statement) -> Statement:
    fun = (lambda *at: statement.fun(*at)[0]) if statement.jac is True else statement.fun
    return replace(statement, fun=fun, jac=None, hess=None, hessp=None)


@dataclass(frozen=True)
class _Referee:
    """Makes the row of each trial."""

    statement: Statement
    x0: Vector
    x_scale: Any

    def row(self, trial: Trial) -> Row:
        nfev, njev, nhev = trial.counts
        row = Row(
            method=trial.entrant.label,
            message="",
            nfev=nfev,
            njev=njev,
            nhev=nhev,
            time=trial.seconds,
            warnings=trial.warnings,
            result=trial.result,
        )
        error = trial.error
        if trial.result is not None:
            try:
                with np.errstate(all="ignore"):
                    return self._judged(row, trial)
            except Exception as raised:  # f may refuse a point that a method has strayed to
                error = raised
        return replace(row, message=f"{type(error).__name__}: {error}", error=error)

    def _judged(self, row: Row, trial: Trial) -> Row:
        result: Any = trial.result
        x = as_vector("the result's x", result.x, self.x0.size)
        row = replace(
            row,
            x=x,
            success=bool(result.get("success")),
            message=str(result.get("message", "")),
            nit=int(result.nit) if "nit" in result else None,
            history=result.get("history") or self._history(trial),
        )
        if not np.isfinite(x).all():
            return replace(row, verdict=NOT_STATIONARY)
        most = SECOND_ORDER_UP_TO if self.statement.has_gradient else SECOND_ORDER_BY_VALUES_UP_TO
        report = examine(self.statement, x, TOL, self.x_scale, x.size <= most)
        found = ("fun", "optimality", "constr_violation", "distance", "verdict")
        return replace(row, **{name: getattr(report, name) for name in found})

    def _history(self, trial: Trial) -> History:
        """Return the history of a method that keeps none, from what its callback was shown."""
        history, previous = History(), self.x0
        if not trial.trace:
            return history
        with Calls() as calls:
            subject = Subject(self.statement, self.x0, calls)
            objective = subject.objective
            has_norm = self.statement.has_gradient and not self.statement.constraints
            for nit, (x, counts, seconds) in enumerate(trial.trace):
                inside = subject.box.nearest(x)
                value = float(objective.function(inside))
                slope = float(objective.point(inside, value).optimality) if has_norm else math.nan
                measures = value, slope, subject.violation(x), float(norm(x - previous))
                history.append(Iteration(nit, x.copy(), *measures, None, None, *counts, seconds))
                previous = x
        return history
