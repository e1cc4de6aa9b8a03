"""Nonlinear conjugate gradients (text 4, section 7.5)."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from ..interface import checks
from ..interface.method import Method, Plan, Problem, scipy_method
from ..interface.options import option
from ..interface.step_options import (
    LINE_SEARCH_OPTIONS,
    LineSearchOptions,
)
from ..problem.arrays import Vector, dot, norm
from ..problem.objective import Objective, Point
from ..steps.line import Line, first_step
from ..steps.searches import Search

# (gradient, previous gradient, previous direction) -> the weight of that direction in the next
BetaRule = Callable[[Vector, Vector, Vector], float]


ORTHOGONAL = 0.2  # Powell's bound on g^T g_old / |g|^2
DESCENT = 1e-3  # a direction must keep this share of the steepest one's slope
LEARN_FROM, LEARN_UP_TO = 10, 3000  # iterates that test the metric, and variables
MOST_GROWTH = 10.0  # a first trial goes at most this many times as far as the last step


def conjugate_descent(
    objective: Objective, beta: BetaRule, restart: int, search: Search, point: Point
) -> Iterator[Point]:
    """Take x+ = x + t d and d+ = -g+ + beta d. Restart from -g every `restart` steps, or sooner."""
    sizing = objective.sizing
    path: list[Point] = []
    gradient = sizing.scaled_gradient(point.face, point.reduced)  # directions are scaled likewise
    direction, age = -gradient, 0
    step = first_step(objective, point, sizing.unscaled(direction))
    while True:
        line = Line(objective, point, sizing.unscaled(direction))
        point = search(line, step)
        yield point
        rescaled = _revises_metric(objective, path, point)
        previous, gradient = gradient, sizing.scaled_gradient(point.face, point.reduced)
        last, kept, age = direction, _free_part(point, direction), age + 1
        direction = beta(gradient, _free_part(point, previous), kept) * kept - gradient
        if objective.feasible.has_bounds:
            direction = objective.feasible.inward(point.x, direction)
        if rescaled or age >= restart or has_lost_conjugacy(gradient, previous, direction):
            direction, age = -gradient, 0
        # The first trial has the same t g^T d as the last step.
        same_decrease = line.origin.slope / dot(gradient, direction)
        most_growth = math.inf if rescaled else MOST_GROWTH * norm(last) / norm(direction)
        step = (point.step or 1.0) * min(same_decrease, most_growth)


def _revises_metric(objective: Objective, path: list[Point], point: Point) -> bool:
    """Add an iterate to the path, and test the metric on the path once that is full."""
    if point.x.size <= LEARN_UP_TO:
        path.append(point)
    if len(path) < LEARN_FROM:
        return False
    revised = objective.learn_metric(path)
    path.clear()
    return revised


def _free_part(point: Point, vector: Vector) -> Vector:
    """Return a vector without the variables that bounds hold at a point."""
    return vector if point.face.free is None else vector * point.face.free


def has_lost_conjugacy(gradient: Vector, previous: Vector, direction: Vector) -> bool:
    """On a quadratic, successive gradients are orthogonal and each direction descends."""
    squared = dot(gradient, gradient)
    orthogonal = abs(dot(gradient, previous)) < ORTHOGONAL * squared
    return not (orthogonal and dot(direction, gradient) < -DESCENT * squared)


def fletcher_reeves(gradient: Vector, previous: Vector, direction: Vector) -> float:
    """|g|^2 / |g_old|^2."""
    return dot(gradient, gradient) / dot(previous, previous)


def polak_ribiere_plus(gradient: Vector, previous: Vector, direction: Vector) -> float:
    """g^T (g - g_old) / |g_old|^2, or 0 if that is negative."""
    return max(0.0, dot(gradient, gradient - previous) / dot(previous, previous))


def hager_zhang(gradient: Vector, previous: Vector, direction: Vector) -> float:
    """(y - d |y|^2 / d^T y)^T g / d^T y, with y = g - g_old, bounded below to ensure descent."""
    y = gradient - previous
    dy = dot(direction, y)
    weight = (dot(y, gradient) - dot(y, y) / dy * dot(direction, gradient)) / dy
    return max(weight, 0.4 * dot(direction, previous) / dot(direction, direction))


BETAS: dict[str, BetaRule] = {
    "hager_zhang": hager_zhang,
    "polak_ribiere": polak_ribiere_plus,
    "fletcher_reeves": fletcher_reeves,
}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class CGOptions(LineSearchOptions):
    SEARCHES = ("strong_wolfe", "weak_wolfe", "exact", "limited")
    DEFAULT_C2 = 0.1

    beta: str = option("polak_ribiere", checks.one_of(*BETAS))
    restart: int | None = option(None, checks.count(1))


def plan(problem: Problem, options: CGOptions) -> Plan:
    restart = options.restart or 6 * problem.size
    beta = BETAS[options.beta]
    return Plan(partial(conjugate_descent, problem.objective, beta, restart, options.search()))


METHOD = Method("course_cg", CGOptions, plan)


@scipy_method(line_search=LINE_SEARCH_OPTIONS)
def course_cg(
    fun: Callable[..., Any], x0: ArrayLike, args: Any = (), **options: Any
) -> OptimizeResult:
    """Minimise by nonlinear conjugate gradients, in the least memory. Replaces SciPy's CG.

    Each iteration takes ``x+ = x + t d``, with t from a line search, and then the direction
    ``d+ = -g+ + beta d``. By default ``beta = max(0, g+ @ (g+ - g) / (g @ g))``.

    Parameters
    ----------
    {arguments}
    beta : {"polak_ribiere", "hager_zhang", "fletcher_reeves"}
        The rule for the weight of the last direction. Polak-Ribiere's is cut off at 0.
    restart : int, default 6 n
        The most steps between restarts from steepest descent.
    line_search : str, default "strong_wolfe" with c2 = 0.1
        Or "weak_wolfe", "exact" or "limited".
    {line_search}
    {common}

    Returns
    -------
    OptimizeResult
        With the fields of SciPy's CG.

    Examples
    --------
    >>> from scipy.optimize import minimize, rosen, rosen_der
    >>> result = minimize(rosen, [-1.2, 1], jac=rosen_der, method=course_cg)
    >>> result.success, result.x.round(3).tolist()
    (True, [1.0, 1.0])
    """
    return METHOD.solve(fun, x0, args, options)
