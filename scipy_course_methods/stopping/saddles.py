"""Leaves a saddle along its negative curvature."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..curvature.model import Model
from ..problem.arrays import Vector, dot, largest, norm
from ..problem.feasible import Face
from ..problem.objective import Objective, Point

MOST_TRIALS, FACTOR = 25, 4.0  # lengths, and the ratio between them


def negative_curvature(model: Model, face: Face) -> Vector | None:
    """Return a unit direction on a face along which the model curves downwards, if one is found.

    A matrix is first scaled to a unit diagonal, so that the units of x cannot hide one.
    """
    lengths = np.ones(model.size)
    if model.matrix is not None:
        diagonal = np.abs(model.matrix.diagonal())
        lengths = np.where(diagonal > 0, diagonal, largest(diagonal) or 1.0) ** -0.5
        model, face = model.scaled(lengths), face.scaled(lengths)
    if (found := model.restrict(face).negative_curvature()) is None:
        return None
    direction: Vector = lengths * face.project(found)
    return direction / norm(direction)


def escape_lengths(
    objective: Objective, point: Point, direction: Vector, curvature: float, noise: float
) -> Iterator[float]:
    """Yield ever shorter lengths t to try along a unit direction p with this curvature.

    The first moves x by its size. If p leads along a variable that started at 0, whose size is a
    guess, the predicted decrease -t^2 curvature / 2 is kept between the noise and |f|. Beside a
    valley of minimisers the curvature is slightly negative too, so t ends where that decrease no
    longer outweighs both the noise and t |g^T p|.
    """
    visible = np.sqrt(-20 * noise / curvature)
    shortest = max(visible, -2 * abs(dot(point.reduced, direction)) / curvature)
    length = max(largest(point.x), 1 / largest(direction / objective.size(point.x)))
    if not objective.x0[np.abs(direction).argmax()]:
        whole = np.sqrt(-2 * max(abs(point.value), abs(objective.start_value)) / curvature)
        length = max(min(length, whole or length), FACTOR * visible)
    for _ in range(MOST_TRIALS if curvature < 0 else 0):
        if length >= shortest:
            yield length
        length /= FACTOR


def leave_saddle(objective: Objective, point: Point, model: Model) -> Point | None:
    """Return a lower point along a direction of negative curvature, if there is one."""
    if (direction := negative_curvature(model, point.face)) is None:
        return None
    direction *= np.copysign(1.0, -dot(point.reduced, direction))
    curvature, noise = dot(direction, model.times(direction)), objective.resolution(point.value)
    for length in escape_lengths(objective, point, direction, curvature, noise):
        for sign in (1.0, -1.0):
            x, stopped = objective.feasible.move(point.x, sign * length * direction)
            predicted = -0.5 * curvature * length**2
            if stopped is not None:
                predicted = -0.5 * dot(x - point.x, model.times(x - point.x))
            value = objective.value(x) if predicted > noise else np.inf
            if value < point.value - 0.1 * predicted:
                new = objective.point(*_extended(objective, point, x, value))
                if new.finite:
                    return new
            if stopped is None:  # with no bound in the way, the other side is much the same
                break
    return None


def _extended(objective: Objective, point: Point, x: Vector, value: float) -> tuple[Vector, float]:
    """Lengthen a step while f falls faster than linearly, since the size of x may be far off."""
    for _ in range(MOST_TRIALS):
        further = objective.feasible.move(point.x, FACTOR * (x - point.x))[0]
        if not (found := objective.value(further)) < point.value - FACTOR * (point.value - value):
            break
        x, value = further, found
    return x, value
