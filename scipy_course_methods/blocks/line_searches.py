"""The line searches as public functions."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..interface import checks
from ..interface.arguments import make_objective
from ..interface.options import Options
from ..problem.arrays import (
    Vector,
    dot,
    finite_vector,
)
from ..problem.calls import Calls
from ..problem.feasible import FeasibleSet
from ..problem.objective import Stalled
from ..steps.line import Line
from ..steps.searches import Search, StrongWolfe
from ..steps.textbook import BisectionStrongWolfe, PlainBacktracking


class _LineSearchFields(NamedTuple):
    step: float
    x: Vector
    fun: float
    jac: Vector
    nfev: int
    njev: int
    success: bool
    """Whether the step meets the conditions of the search."""


class LineSearchResult(_LineSearchFields):
    """What a line search found. If no lower point was found, `step` is 0.

    A named tuple ``(step, x, fun, jac, nfev, njev, success)``, with one more attribute.
    """

    trials: tuple[float, ...] = ()
    """The step lengths that were tried, in order."""


def backtracking_search(
    fun: Callable[[Vector], Any],
    jac: Callable[[Vector], Any] | None,
    x: ArrayLike,
    direction: ArrayLike,
    *,
    step: float = 1.0,
    c1: float = 1e-4,
    shrink: float = 0.5,
) -> LineSearchResult:
    """Multiply `step` by `shrink` until the Armijo condition holds (text 1, Algorithm 2).

    Parameters
    ----------
    fun, jac : callable
        f and its gradient. With ``jac=None`` the gradient comes from finite differences.
    x, direction : array_like
        The start, and a direction along which f falls.
    step : float
        The first step length to try.
    c1, shrink : float
        Between 0 and 1. The condition is ``f(x + t p) <= f(x) + c1 * t * g @ p``.

    Examples
    --------
    >>> found = backtracking_search(lambda x: x @ x, lambda x: 2 * x, [1.0], [-4.0])
    >>> found.step, found.trials
    (0.25, (1.0, 0.5, 0.25))
    """
    search = PlainBacktracking(checks.fraction("c1", c1), checks.fraction("shrink", shrink))
    return _run_search(search, fun, jac, x, direction, step, np.inf)


def strong_wolfe_search(
    fun: Callable[[Vector], Any],
    jac: Callable[[Vector], Any] | None,
    x: ArrayLike,
    direction: ArrayLike,
    *,
    step: float = 1.0,
    c1: float = 1e-4,
    c2: float = 0.9,
    textbook: bool = False,
) -> LineSearchResult:
    """Find a step length that meets the strong Wolfe conditions (text 1, section 4.3).

    Parameters
    ----------
    fun, jac, x, direction, step
        As in `backtracking_search`.
    c1, c2 : float
        With ``0 < c1 < c2 < 1``. The slope must shrink in size by the factor `c2`.
    textbook : bool
        Double and bisect the step as in text 1, Algorithm 8. The default interpolates, which takes
        fewer trials.

    Examples
    --------
    >>> strong_wolfe_search(lambda x: x @ x, lambda x: 2 * x, [1.0], [-4.0]).step
    0.25
    """
    if checks.fraction("c1", c1) >= checks.fraction("c2", c2):
        raise ValueError(f"c1 must be below c2, got c1={c1}, c2={c2}")
    kind = BisectionStrongWolfe if checks.flag("textbook", textbook) else StrongWolfe
    return _run_search(kind(c1, c2), fun, jac, x, direction, step, c2)


def _run_search(
    search: Search, fun: Any, jac: Any, x: Any, direction: Any, step: float, c2: float
) -> LineSearchResult:
    x = finite_vector("x", x)
    direction = finite_vector("direction", direction, x.size)
    step = checks.positive_finite("step", step)
    with Calls() as calls:
        objective = make_objective(fun, x, (), jac, FeasibleSet(), Options(), calls)
        point = objective.start()
        objective.refresh(point)
        slope = dot(point.gradient, direction)
        if not (point.finite and slope < 0):
            raise ValueError(
                "direction must be a descent direction from a point where f is finite, "
                f"got f = {point.value:.3g} and the slope {slope:.3g}"
            )
        line = Line(objective, point, direction)
        try:
            point = search(line, step)
            success = bool(abs(dot(point.gradient, direction)) <= -c2 * slope)
        except Stalled:
            success = False
    length, value = float(point.step or 0.0), float(point.value)
    found = LineSearchResult(
        length, point.x, value, point.gradient, calls.nfev, calls.njev, success
    )
    found.trials = tuple(map(float, line.tried))
    return found
