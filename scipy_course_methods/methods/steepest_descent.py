"""Steepest descent (text 1, Algorithms 3 and 11), in several norms (text 3)."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from ..curvature.metrics import METRICS, Metric, quadratic_metric
from ..interface import checks
from ..interface.method import Method, Plan, Problem, scipy_method
from ..interface.options import TextbookOptions, option
from ..interface.step_options import (
    EVERY_SEARCH,
    LINE_SEARCH_OPTIONS,
    LineSearchOptions,
)
from ..problem.arrays import Vector, dot
from ..problem.objective import Objective, Point
from ..steps.faces import feasible_direction
from ..steps.line import Line, first_step
from ..steps.searches import Search


def steepest_descent(
    objective: Objective, metric: Metric, search: Search, guess: StepGuess, point: Point
) -> Iterator[Point]:
    """Take x+ = x + t p, with t from a search. p = -g, or -P^-1 g in the norm of a matrix P."""
    previous = None
    while True:
        direction = feasible_direction(objective.feasible, point, metric(objective, point))
        line = Line(objective, point, direction)
        previous, point = point, search(line, guess(previous, point, direction))
        yield point


# (previous iterate, iterate, direction) -> the first step length to try
StepGuess = Callable[[Point | None, Point, Vector], float]


def always_one(previous: Point | None, point: Point, direction: Vector) -> float:
    """The guess of text 3, Algorithm 9.2."""
    return 1.0


def longer_than_last(shrink: float, previous: Point | None, point: Point, _: Vector) -> float:
    """The guess of text 1: 1 at first, then the last step length divided by `shrink`."""
    return 1.0 if previous is None or point.step is None else point.step / shrink


def from_last_curvature(
    objective: Objective, previous: Point | None, point: Point, direction: Vector
) -> float:
    """The step that would have been exact on the last line (Barzilai and Borwein)."""
    if previous is None or point.step is None:
        return first_step(objective, point, direction)
    s = point.x - previous.x
    curvature = dot(s, point.gradient - previous.gradient)
    return -point.step * dot(s, previous.reduced) / curvature if curvature > 0 else 4 * point.step


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SteepestDescentOptions(LineSearchOptions, TextbookOptions):
    SEARCHES = EVERY_SEARCH
    DEFAULT_SEARCH = "armijo"

    metric: Any = option("euclidean", checks.one_of(*METRICS, or_else=checks.anything))
    first_trial: str | None = option(None, checks.one_of("unit"))


def plan(problem: Problem, options: SteepestDescentOptions) -> Plan:
    if isinstance(options.metric, str):
        metric = METRICS[options.metric]
    else:
        metric = quadratic_metric(options.metric, problem.size)
    guess: StepGuess
    if options.first_trial == "unit":
        guess = always_one
    elif options.textbook:
        guess = partial(longer_than_last, options.shrink)
    else:
        guess = partial(from_last_curvature, problem.objective)
    return Plan(partial(steepest_descent, problem.objective, metric, options.search(), guess))


METHOD = Method("course_steepest_descent", SteepestDescentOptions, plan)


@scipy_method(line_search=LINE_SEARCH_OPTIONS)
def course_steepest_descent(
    fun: Callable[..., Any], x0: ArrayLike, args: Any = (), **options: Any
) -> OptimizeResult:
    """Minimise by steepest descent. Simple, and slow unless the problem is well conditioned.

    Each iteration takes ``x+ = x - t g``, with t from a line search. In the norm of a matrix P,
    the direction is ``-inv(P) @ g``.

    Parameters
    ----------
    {arguments}
    textbook : bool
        Take the steps of text 1, Algorithm 3 (11 with equalities) exactly as printed.
    metric : {"euclidean", "l1", "diagonal"}, array_like or sparse matrix
        The norm in which the descent is steepest. "euclidean" measures each variable in its own
        unit, if they clearly differ. "l1" moves one variable at a time. "diagonal"
        scales by the Hessian's diagonal, at the price of n gradients an iteration. A positive
        definite matrix P, or its diagonal as a vector, gives the norm ``sqrt(p @ P @ p)``.
    first_trial : {"unit"}, optional
        Start every search from t = 1. With `textbook`, that is text 3, Algorithm 9.3 with 9.2.
        The default is the step of Barzilai and Borwein, or in textbook mode the last step divided
        by `shrink`.
    line_search : str, default "armijo"
        Or "strong_wolfe", "weak_wolfe", "exact", "limited", "constant" or "diminishing".
    {line_search}
    {common}

    Returns
    -------
    OptimizeResult
        With the fields of SciPy's CG.

    Examples
    --------
    >>> from scipy.optimize import minimize
    >>> result = minimize(lambda x: (x[0] - 1) ** 2 + 5 * x[1] ** 2, [0, 1],
    ...                   method=course_steepest_descent)
    >>> result.success, abs(result.x.round(3)).tolist()
    (True, [1.0, 0.0])
    """
    return METHOD.solve(fun, x0, args, options)
