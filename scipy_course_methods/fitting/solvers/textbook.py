"""The methods of text 4 for residuals, as printed: nothing is scaled, and no step is corrected."""

from __future__ import annotations

from collections.abc import Iterator
from typing import cast

import numpy as np

from ...curvature.metrics import DirectionRule
from ...problem.arrays import norm
from ...steps.faces import feasible_direction
from ...steps.line import Line
from ...steps.searches import Search
from ...steps.textbook import FixedSteps, PlainBacktracking
from ..residuals.cost import Cost, FitPoint


def gauss_newton(cost: Cost, point: FitPoint) -> Iterator[FitPoint]:
    """Text 4, 6.2: take x+ = x + p with J^T J p = -J^T r, whether or not |r| falls.

    For a square J that is J p = -r: Newton's method for r(x) = 0 (text 4, 5.3).
    """
    while True:
        point = _step(cost, point, _undamped(point), FixedSteps(1.0))
        yield point


def levenberg_marquardt(cost: Cost, point: FitPoint) -> Iterator[FitPoint]:
    """Text 4, 6.3: take x+ = x + t p with (J^T J + shift I) p = -J^T r, and t by the Armijo rule.

    The text asks only for a positive shift. min(1, |J^T r|) is one that vanishes at a solution, so
    that the last steps are as fast as those of Gauss-Newton.
    """
    while True:
        shift = min(1.0, norm(point.reduced))
        point = _step(cost, point, _damped(point, shift), PlainBacktracking())
        yield point


def _step(cost: Cost, point: FitPoint, rule: DirectionRule, search: Search) -> FitPoint:
    direction = feasible_direction(cost.feasible, point, rule)
    return cast(FitPoint, search(Line(cost, point, direction), 1.0))


def _undamped(point: FitPoint) -> DirectionRule:
    """Where J is singular, the rule gives the shortest p that minimises |r + J p|."""
    model = point.model.rescaled(np.ones(point.x.size))
    return lambda face, gradient: model.restrict(face).gauss_newton.step


def _damped(point: FitPoint, shift: float) -> DirectionRule:
    model = point.model.rescaled(np.ones(point.x.size))
    return lambda face, gradient: model.restrict(face).damped_step(gradient, shift)
