"""Leaves a saddle along its negative curvature."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..curvature.model import Model
from ..problem.arrays import Vector, dot, largest, norm
from ..problem.feasible import Face
from ..problem.objective import Objective, Point
from .actions import P
from .merit import EXPANSION, Merit, extended

MOST_LENGTHS = 25  # the most step lengths that are tried along a direction
FAIR_SHARE = 0.01  # of the predicted decrease, which a step off a saddle must bring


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


def leave_saddle(merit: Merit[P], point: P, model: Model, face: Face, noise: float) -> P | None:
    """Return a lower point along negative curvature on a face, if there is one.

    A decrease up to `noise` does not count.
    """
    if (direction := negative_curvature(model, face)) is None:
        return None
    direction *= np.copysign(1.0, -dot(point.reduced, direction))
    curvature = dot(direction, model.times(direction))
    for length in _escape_lengths(merit.objective, point, direction, curvature, noise):
        enough = noise - FAIR_SHARE * 0.5 * curvature * length**2
        for step in (length * direction, -length * direction):
            trial = merit.trial(point, step)
            if merit.rise(trial, point) < -enough:
                return merit.differentiated(extended(merit, point, trial))
            if np.allclose(trial.x - point.x, step):  # unhindered, the other side is much the same
                break
    return None


def _escape_lengths(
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
        length = max(min(length, whole or length), EXPANSION * visible)
    for _ in range(MOST_LENGTHS if curvature < 0 else 0):
        if length >= shortest:
            yield length
        length /= EXPANSION
