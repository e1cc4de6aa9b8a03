"""The heavy-ball method: gradient steps with momentum (text 4, section 7.6)."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from ..curvature.source import gradient_change
from ..interface import checks
from ..interface.method import Method, Plan, Problem, scipy_method
from ..interface.options import option
from ..interface.step_options import (
    LINE_SEARCH_OPTIONS,
    LineSearchOptions,
)
from ..problem.arrays import Vector, dot
from ..problem.objective import Objective, Point
from ..steps.line import Line, first_step
from ..steps.searches import Search
from ..steps.textbook import FixedSteps

# (iterate, its last move, the change in the gradient over that move) -> (step, momentum)
PairRule = Callable[[Point, Vector, Vector], tuple[float, float]]


def heavy_ball(
    objective: Objective, pair: PairRule, search: Search, point: Point
) -> Iterator[Point]:
    """Take x+ = x + t (-step g + momentum (x - x_old)), with t from a search that starts at 1."""
    previous = point
    while True:
        last = point.face.project(point.x - previous.x)
        step, momentum = pair(point, last, point.gradient - previous.gradient)
        downhill = objective.sizing.steepest(point.face, point.reduced)
        move = objective.feasible.inward(point.x, momentum * last + step * downhill)
        previous, point = point, search(Line(objective, point, move), 1.0)
        yield point


def optimal_pair(
    objective: Objective, point: Point, last: Vector, change: Vector
) -> tuple[float, float]:
    """Return the pair that minimises the local quadratic model. On a quadratic, that is CG.

    The curvature along the last move is known from `change`; along g it costs one gradient.
    """
    g = -objective.sizing.steepest(point.face, point.reduced)
    along_g = gradient_change(objective, point, g)
    gg, gl = dot(point.reduced, g), dot(point.reduced, last)
    g_curvature, cross, last_curvature = dot(g, along_g), dot(g, change), dot(last, change)
    if not 0 < g_curvature < math.inf:
        return first_step(objective, point, -g), 0.0
    # Solve the 2 x 2 system in ratios, which cannot overflow.
    coupling = cross / last_curvature
    schur_complement = g_curvature - coupling * cross
    if not (last_curvature > 0 and schur_complement > 1e-10 * g_curvature):
        return gg / g_curvature, 0.0
    step = (gg - coupling * gl) / schur_complement
    return step, step * coupling - gl / last_curvature


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class HeavyBallOptions(LineSearchOptions):
    momentum: float | None = option(None, checks.number("in [0, 1)", lambda value: 0 <= value < 1))

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.momentum is not None and self.step is None:
            raise ValueError(f"momentum needs step as well, got only momentum={self.momentum}")


DEFAULT_MOMENTUM = 0.9  # the share of the last step that the next one keeps


def plan(problem: Problem, options: HeavyBallOptions) -> Plan:
    objective = problem.objective
    if options.step is None:
        return Plan(
            partial(heavy_ball, objective, partial(optimal_pair, objective), options.search())
        )
    given = options.step, DEFAULT_MOMENTUM if options.momentum is None else options.momentum
    return Plan(partial(heavy_ball, objective, lambda *_: given, FixedSteps(1.0)), in_units=False)


METHOD = Method("course_heavy_ball", HeavyBallOptions, plan)


@scipy_method(line_search=LINE_SEARCH_OPTIONS)
def course_heavy_ball(
    fun: Callable[..., Any], x0: ArrayLike, args: Any = (), **options: Any
) -> OptimizeResult:
    """Minimise by ``x - step * g + momentum * (x - x_old)``.

    By default each iteration takes the pair that is optimal for the local quadratic model, and a
    line search makes sure that f falls. On a quadratic these are the steps of conjugate gradients.

    Parameters
    ----------
    {arguments}
    momentum : float, default 0.9
        With the option `step`, the fixed pair to use instead. There is then no line search, and
        f may rise.
    line_search : str, default "strong_wolfe"
        Or "weak_wolfe", "armijo", "exact" or "limited".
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
    ...                   method=course_heavy_ball, options={"step": 0.1, "momentum": 0.3})
    >>> result.success, abs(result.x.round(3)).tolist()
    (True, [1.0, 0.0])
    """
    return METHOD.solve(fun, x0, args, options)
