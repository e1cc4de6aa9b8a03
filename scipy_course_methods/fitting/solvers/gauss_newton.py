"""The Gauss-Newton method with a line search (text 4, 6.2)."""

from __future__ import annotations

from collections.abc import Iterator
from typing import cast

from ...curvature.metrics import DirectionRule
from ...steps.faces import feasible_direction
from ...steps.line import Line
from ...steps.searches import Backtracking
from ..residuals.cost import Cost, FitPoint
from .region import ScalingRule


def gauss_newton(
    cost: Cost, scaling: ScalingRule, first_step: float, point: FitPoint
) -> Iterator[FitPoint]:
    """Take x+ = x + t p, where p minimises |r + J p| and t meets the Armijo condition."""
    search, length = Backtracking(), min(first_step, 1.0)
    while True:
        direction = feasible_direction(cost.feasible, point, _gauss_newton_rule(scaling, point))
        new = cast(FitPoint, search(Line(cost, point, direction), length))
        cost.loss.adapt(
            (point.value - new.value) / point.model.gauss_newton.decrease if new.step == 1 else 0.0
        )
        point, length = new, 1.0
        yield point


def _gauss_newton_rule(scaling: ScalingRule, point: FitPoint) -> DirectionRule:
    model = point.model.rescaled(scaling(point))
    return lambda face, gradient: model.restrict(face).gauss_newton.step
