"""At a kink no gradient is small, but a mix of the gradients around it is (Lewis and Overton)."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ..problem.arrays import EPS, Matrix, Vector, dot, largest, norm, pseudo_random, row_norms
from ..problem.objective import Objective, Point
from ..problem.probes import lowest_along

NEAR = 1e-5  # of each variable's size: gradients this near are taken to meet at the point
STREWN = 0.1  # of that distance
SHORT = 1e-3  # a mix that changes f by this share of its scale, over x's size, counts as zero
CANCELLED = 1e-4  # and so does one that is this much shorter than the gradients


def shortest_in_hull(rows: Matrix) -> tuple[Vector, Vector]:
    """Return the shortest convex combination of the rows, and its weights (Wolfe, 1976)."""
    lengths = row_norms(rows)
    weights = np.zeros(len(rows))
    weights[lengths.argmin()] = 1.0
    for _ in range(3 * len(rows)):
        shortest = weights @ rows
        heights = rows @ shortest
        entering = int(heights.argmin())
        if weights[entering] or not heights[entering] < (1 - 1e3 * EPS) * dot(shortest, shortest):
            break
        used = np.append(np.flatnonzero(weights), entering)
        while (aim := _shortest_in_span(rows[used])).min() < 0:
            now = weights[used]
            shares = np.where(aim < 0, now / np.where(aim < 0, now - aim, 1.0), np.inf)
            weights[used] = np.maximum(now + shares.min() * (aim - now), 0.0)
            weights[used[shares.argmin()]] = 0.0
            used = np.delete(used, shares.argmin())
        weights[used] = aim
    return weights @ rows, weights


def _shortest_in_span(rows: Matrix) -> Vector:
    """Return the weights, of any sign and with sum 1, that make the combination shortest."""
    others = np.linalg.lstsq((rows[1:] - rows[0]).T, -rows[0], rcond=None)[0]
    return np.append(1 - others.sum(), others)


def descent_at_kink(
    objective: Objective, point: Point, nearby: Iterable[Point], enough: float, budget: int
) -> Point | None:
    """Return the point itself if it is a minimiser at a kink, a lower one, or None for neither.

    The gradients of `nearby` iterates are used if they are near enough. While the shortest mix
    is not short, a small step against it either lowers f by `enough` or brings a new gradient.
    That may be done `budget` times.
    """
    sizes, scale = objective.size(point.x), objective.scale(point.value)
    bundle = [each for each in (point, *nearby) if largest((each.x - point.x) / sizes) <= NEAR]
    # Differences at a kink mix its sides, so theirs are taken only at points strewn around it.
    strewn = 0.0 if objective.differences is None else STREWN
    shortest, bundle = point.reduced * sizes, [] if strewn else bundle
    offsets = pseudo_random(budget * sizes.size if strewn else budget)
    start = point
    for count in range(budget + 1):
        if bundle:
            gradients = np.array([point.face.project(each.gradient) * sizes for each in bundle])
            shortest, weights = shortest_in_hull(gradients)
            if norm(shortest) <= max(SHORT * scale, CANCELLED * row_norms(gradients).max()):
                harmless = SHORT**2 * scale if budget else 0.0
                return point if _tangents_meet(point, bundle, weights, harmless) else None
        step = point.face.project(-NEAR * sizes * shortest / largest(shortest))
        if count == budget:
            break
        aside = point.face.project(strewn * NEAR * sizes * offsets[count::budget])
        x = objective.feasible.move(point.x, step + aside)[0]
        if not (
            (value := objective.value(x)) < np.inf and (new := objective.point(x, value)).finite
        ):
            return None
        if value < point.value - enough:
            start = new
            break
        bundle.append(new)
    if budget and (
        found := lowest_along(objective, start, step, enough, -dot(shortest, step / sizes))
    ):
        return objective.point(*found)
    return None if start is point else start


def _tangents_meet(point: Point, bundle: list[Point], weights: Vector, harmless: float) -> bool:
    """On the sides of a kink f is linear, so each side's tangent passes through the point."""
    rises = np.array([each.value - point.value for each in bundle])
    tangents = [dot(each.gradient, each.x - point.x) for each in bundle]
    return bool(weights @ np.abs(tangents - rises) <= max(harmless, 0.1 * weights @ np.abs(rises)))
