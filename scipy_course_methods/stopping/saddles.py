"""Leaves a saddle along its negative curvature."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..curvature.model import Model
from ..problem.arrays import dot, largest, norm
from ..problem.objective import Objective, Point

ESCAPE_TRIALS = 25


def escape_lengths(point: Point, curvature: float, noise: float) -> Iterator[float]:
    """Yield the ever shorter lengths to try along a unit direction with this curvature.

    Beside a valley of minimisers the curvature is slightly negative too. A saddle's curvature
    outweighs both the noise and the gradient that remains, within a distance like x's own.
    """
    shortest = max(np.sqrt(-20 * noise / curvature), -2 * norm(point.reduced) / curvature)
    length = max(1.0, largest(point.x))
    for _ in range(ESCAPE_TRIALS if curvature < 0 else 0):
        if length >= shortest:
            yield length
        length /= 4


def leave_saddle(objective: Objective, point: Point, model: Model) -> Point | None:
    """Return a lower point along a direction of negative curvature, if there is one."""
    direction = model.restrict(point.face).negative_curvature()
    if direction is None:
        return None
    direction = point.face.project(direction)
    direction *= np.copysign(1 / norm(direction), -dot(point.reduced, direction))
    curvature, noise = dot(direction, model.times(direction)), objective.resolution(point.value)
    for length in escape_lengths(point, curvature, noise):
        for sign in (1.0, -1.0):
            x, stopped = objective.feasible.move(point.x, sign * length * direction)
            promised = -0.5 * curvature * length**2
            if stopped is not None:
                promised = -0.5 * dot(x - point.x, model.times(x - point.x))
            value = objective.value(x) if promised > noise else np.inf
            if value < point.value - 0.1 * promised and (new := objective.point(x, value)).finite:
                return new
            if stopped is None:  # with no bound in the way, the other side is much the same
                break
    return None
