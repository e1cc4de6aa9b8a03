"""Runs several methods on one problem, and judges their answers by one standard."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..interface import checks
from ..interface.arguments import list_constraints
from ..interface.monitor import History, Iteration
from ..problem.arrays import Vector, as_vector, finite_vector, largest, norm
from ..problem.calls import Calls
from ..stopping.taylor import slope_mismatch
from .comparison import Comparison, Row
from .entrants import read_entrants, suitable_methods
from .optimality import NOT_STATIONARY, TOL, examine
from .real_scipy import real_scipy
from .subject import Statement, Subject
from .trial import Trial

HISTORY_UP_TO = 100  # variables; a history holds every iterate
# The second-order conditions take 4 n gradients, so 8 n^2 calls of f if there is no gradient.
SECOND_ORDER_UP_TO, SECOND_ORDER_BY_VALUES_UP_TO = 200, 10
WRONG_JAC = "jac disagrees with fun at x0, so the verdicts do without it. See check_derivatives."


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
