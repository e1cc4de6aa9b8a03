"""Gauss-Newton steps along a kink of the cost, as where a breakpoint lies on an observation."""

from __future__ import annotations

import numpy as np

from ...problem.arrays import Vector, dot, largest, norm
from ...stopping.hull import shortest_in_hull
from ..linear.linearised import Factored
from ..residuals.cost import Cost, FitPoint

NEAREST, FARTHEST = 1e-6, 1e-4  # of x: how far from the point its sides are sampled
CLEAR = 30.0  # difference steps: a sample this far away has a Jacobian of one side only
DIFFERENT = 0.1  # the sides' gradients differ by more than this share, or there is no kink
MOST_SIDES = 8
SHARES = (1.0, 0.3, 0.1, 1e-2, 1e-3)  # of a step along the kink


def sample_sides(cost: Cost, point: FitPoint, enough: float) -> FitPoint | float | None:
    """Return a lower point, or the decrease left at a kink if that is within `enough`, or None.

    The shortest convex combination v of the sides' gradients, in the metric (J^T J)^-1, takes the
    gradient's place. Its Gauss-Newton step runs along the kink, and predicts |v|^2 / 2.
    """
    model = point.model
    if not (isinstance(model, Factored) and model.gauss_newton.step.any()):
        return None
    if snapped := at_zero(cost, point):
        return snapped
    nearest = NEAREST
    if cost.differences is not None:
        nearest = max(nearest, CLEAR * largest(cost.differences.steps * model.scale))
    distance = max(nearest, min(4 * (point.radius or 0.0), FARTHEST))
    root = np.zeros((model.size, model.root.shape[1]))
    root[model.free] = model.root / model.errors[model.free, None]

    def side(direction: Vector) -> Vector:
        step = direction * (distance / largest(direction * model.scale))
        return cost.point(cost.feasible.move(point.x, step)[0], None).gradient @ root

    sides = [side(model.gauss_newton.step), side(-model.gauss_newton.step)]
    if not norm(sides[0] - sides[1]) > DIFFERENT * max(map(norm, sides)):
        return None
    while len(sides) <= MOST_SIDES and np.isfinite(sides).all():
        shortest = shortest_in_hull(np.array(sides))[0]
        if (decrease := 0.5 * dot(shortest, shortest)) <= enough:
            return decrease if distance == nearest else None
        if lower := _lower(cost, point, -root @ shortest, decrease, enough):
            return lower
        sides.append(side(-root @ shortest))  # the step has met another kink
    return None


def at_zero(cost: Cost, point: FitPoint) -> FitPoint | None:
    """Return the point with its vanishing variables at 0, where most kinks lie, if no higher."""
    x = cost.feasible.nearest(np.where(np.abs(point.x) * point.model.scale < NEAREST, 0.0, point.x))
    if np.array_equal(x, point.x) or not (trial := cost.trial(x)).value <= point.value:
        return None
    cost.refresh(trial)
    return trial if trial.finite else None


def _lower(
    cost: Cost, point: FitPoint, step: Vector, decrease: float, enough: float
) -> FitPoint | None:
    """Return the end of the longest share of the step that brings a fair part of its decrease."""
    reach = min(1.0, 1 / largest(step * point.model.scale))
    for share in (reach * share for share in SHARES if 2 * reach * share * decrease > enough):
        trial = cost.trial(cost.feasible.move(point.x, share * step)[0])
        if trial.value < point.value - 0.2 * share * decrease:
            cost.refresh(trial)
            return trial if trial.finite else None
    return None
