"""Second derivatives from differences of the gradient."""

from __future__ import annotations

from typing import cast

import numpy as np

from ..problem.arrays import Matrix, Vector, largest
from ..problem.objective import Objective, Point

LEAST_SIZE = 1e-3


def gradient_change(
    objective: Objective,
    point: Point,
    direction: Vector,
    scheme: str = "2-point",
    size: Vector | None = None,
    least: float = 0.0,
) -> Vector:
    """Return the Hessian times `direction`, from gradients taken inside the bounds.

    They are at least `least` times the direction apart.
    """
    x, feasible = point.x, objective.feasible
    relative = largest(direction / (_sizes(objective, x) if size is None else size))
    if not 0 < relative < np.inf:
        return direction * relative
    if scheme == "cs":
        length = 1e-20 / relative
        return cast(
            Vector, np.imag(np.ravel(objective.call_jac(x + 1j * length * direction))) / length
        )
    length = max(least, _relative_step(objective, point, scheme) / relative)
    step = length * direction

    def change(move: Vector) -> Vector:
        if not move.any():
            return move
        return objective.gradient(feasible.move(x, move)[0]) - point.gradient

    ahead = feasible.reach(x, step)
    if ahead is None:
        forward = change(step)
        if not np.isfinite(forward).all() and feasible.reach(x, -step) is None:
            return -change(-step) / length
        if scheme == "3-point" and feasible.reach(x, -step) is None:
            backward = change(-step)
            if np.isfinite(backward).all():
                return (forward - backward) / (2 * length)
        return forward / length
    # Near bounds, each variable moves to the side where it has more room.
    behind = feasible.reach(x, -step)
    behind = np.ones(x.size) if behind is None else behind
    room = np.maximum(ahead, behind)
    share = room[room > 0].min(initial=1.0)
    forward = share * np.where(ahead >= behind, step, 0.0) * (room > 0)
    backward = share * np.where(ahead >= behind, 0.0, -step)
    return cast(Vector, (change(forward) - change(backward)) / (share * length))


def differenced_hessian(objective: Objective, point: Point, scheme: str = "2-point") -> Matrix:
    """Return the dense Hessian, from one or two gradients per variable."""
    size = _sizes(objective, point.x)
    if scheme == "3-point" and objective.differences is None:
        # These steps are long, and would overshoot a variable that is far smaller than it began.
        size = np.maximum(np.abs(point.x), LEAST_SIZE * size)
    columns = np.array(
        [gradient_change(objective, point, unit, scheme, size) for unit in np.eye(point.x.size)]
    )
    return (columns + columns.T) / 2


def _sizes(objective: Objective, x: Vector) -> Vector:
    """Return each variable's scale. Central differences of f may have shown it to be smaller."""
    size, differences = objective.size(x), objective.differences
    if differences is None or differences.scheme != "3-point":
        return size
    shown = differences.steps / objective.function.precision ** (1 / 3)
    return np.where(shown > 0, np.minimum(size, np.maximum(np.abs(x), shown)), size)


def _relative_step(objective: Objective, point: Point, scheme: str) -> float:
    """Balance the error of the gradient against the truncation error of the scheme."""
    error = objective.function.precision
    if (differences := objective.differences) is not None and differences.scheme != "cs":
        if differences.scheme == "3-point":  # its steps already reflect the noise in f
            return max(float(np.median(differences.steps / objective.size(point.x))), error**0.25)
        error **= 0.5
    return float(error ** (1 / 3 if scheme == "3-point" else 1 / 2))
