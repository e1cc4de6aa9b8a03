"""At a kink no gradient is small, but a convex combination of the nearby ones is.

The test is Lewis and Overton's (2013), and the samples follow Burke, Lewis and Overton (2005).
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ...problem.arrays import Vector, dot, largest, norm, pseudo_random, row_norms
from ...problem.objective import Objective, Point
from ..direct_search import lowest_along
from ..hull import shortest_in_hull
from ..sampling import CANCELLED, RADIUS, SPREAD, Stationary, sample_gradient

SHORT = 1e-3  # a combination v with |D v| below this share of the scale of f counts as zero
DIFFERENT = 0.5  # at a kink, the combination is at most this share of the gradients' mean length


def sample_gradients(
    objective: Objective, point: Point, nearby: Iterable[Point], enough: float, budget: int
) -> Stationary | Point | None:
    """Show that a point is stationary at a kink, or find a lower one, or return None.

    The bundle starts with those of the `nearby` iterates that lie within the radius. While its
    shortest combination is not short, a step of that radius against it either lowers f by `enough`
    or is a null step, which adds a gradient. That may be done `budget` times.
    """
    sizes, scale = objective.size(point.x), objective.scale(point.value)
    bundle = [each for each in (point, *nearby) if largest((each.x - point.x) / sizes) <= RADIUS]
    # Differences across a kink mix its sides, so theirs are taken only at the samples.
    spread = 0.0 if objective.differences is None else SPREAD
    shortest, bundle = point.reduced * sizes, [] if spread else bundle
    offsets = pseudo_random(budget * sizes.size if spread else budget)
    start = point
    for count in range(budget + 1):
        if bundle:
            gradients = np.array([point.face.project(each.gradient) * sizes for each in bundle])
            shortest, weights = shortest_in_hull(gradients)
            bound = max(SHORT * scale, CANCELLED * row_norms(gradients).max())
            if norm(shortest) <= bound < np.inf:
                if not norm(shortest) < DIFFERENT * (weights @ row_norms(gradients)):
                    return None  # they are short themselves: f is smooth here
                harmless = SHORT**2 * scale if budget else 0.0
                meet = _tangents_meet(point, bundle, weights, harmless)
                return Stationary(norm(shortest), bound) if meet else None
        step = point.face.project(-RADIUS * sizes * shortest / largest(shortest))
        if count == budget:
            break
        aside = point.face.project(spread * RADIUS * sizes * offsets[count::budget])
        x = objective.feasible.move(point.x, step + aside)[0]
        if not (value := objective.value(x)) < np.inf:
            return None
        if value < point.value - enough:
            start = objective.point(x, value)
            break
        bundle.append(Point(x, value, sample_gradient(objective, x, value), point.face))
        if not bundle[-1].finite:
            return None
    if not start.finite:
        return None
    if budget and (
        found := lowest_along(objective, start, step, enough, -dot(shortest, step / sizes))
    ):
        return objective.point(*found)
    return None if start is point else start


def _tangents_meet(point: Point, bundle: list[Point], weights: Vector, harmless: float) -> bool:
    """Return whether the linearisation errors f(x) - f(y) - g(y)^T (x - y) are small.

    On each side of a kink f is linear, so they are far below f(y) - f(x), unlike on a parabola.
    """
    rises = np.array([each.value - point.value for each in bundle])
    tangents = [dot(each.gradient, each.x - point.x) for each in bundle]
    return bool(weights @ np.abs(tangents - rises) <= max(harmless, 0.1 * weights @ np.abs(rises)))
