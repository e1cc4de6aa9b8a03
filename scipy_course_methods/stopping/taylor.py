"""The Taylor test: does f(x + h p) - f(x) agree with h g^T p, for the gradient g that was given?"""

from __future__ import annotations

import numpy as np

from ..problem.arrays import Vector, dot, largest, pseudo_random
from ..problem.objective import Objective, Point
from ..problem.refinement import update_noise
from . import statuses
from .statuses import Status

AGREEMENT = 0.1  # two slopes that differ by less than this share are the same


def slope_mismatch(
    objective: Objective, point: Point, direction: Vector, tolerance: float = 0.0
) -> tuple[float, float] | None:
    """Return the slope that `jac` claims and the one that f shows, if they clearly differ.

    With d(h) = f(x + h p) - f(x), both 2 d(h) - d(2h) / 2 and d(2h) - d(4h) / 4 are h g^T p to
    second order. A mismatch is believed only if the two agree. An error of `tolerance` in each
    entry of g is too small to report. A right gradient costs one call, as a rule.
    """
    relative = largest(direction / objective.size(point.x))
    step = direction * (objective.function.precision ** (1 / 3) / relative)
    if not np.isfinite(step).all() or objective.feasible.reach(point.x, 4 * step) is not None:
        return None
    length, claimed = largest(step), dot(point.gradient, step)
    harmless = max(
        AGREEMENT * abs(claimed),
        tolerance * float(np.abs(step).sum()),
        10 * objective.resolution(point.value),
    )

    def changes(*multiples: int) -> list[float]:
        points = (objective.feasible.move(point.x, k * step)[0] for k in multiples)
        return [value - point.value for value in objective.function.values(points, step.size)]

    (near,) = changes(1)
    if abs(near - claimed) <= harmless:
        return None
    middle, far = changes(2, 4)
    shown, shown_wide = 2 * near - middle / 2, middle - far / 4
    mismatch = abs(shown - claimed)
    least = max(abs(shown - shown_wide) / AGREEMENT, AGREEMENT**2 * abs(far), harmless)
    smooth = abs(shown - shown_wide) <= AGREEMENT * abs(near) + objective.resolution(point.value)
    return (claimed / length, shown / length) if smooth and least < mismatch < np.inf else None


def fails_trapezoid_rule(objective: Objective, old: Point, new: Point) -> bool:
    """Return whether f(new) - f(old) is far from (g_old + g_new)^T s / 2. This costs no call."""
    step = new.x - old.x
    before, after = (dot(old.face.project(end.gradient), step) for end in (old, new))
    error = abs(new.value - old.value - (before + after) / 2)
    return error > 0.25 * max(abs(before), abs(after)) + 10 * objective.resolution(new.value)


def wrong_jac(
    objective: Objective, point: Point, direction: Vector, tolerance: float = 0.0
) -> Status | None:
    """Blame the user's `jac` if, along a direction, it is off by well over the tolerance."""
    if objective.differences is not None:
        return None
    direction = objective.feasible.inward(point.x, direction)
    relative = largest(direction / objective.size(point.x))
    step = direction * (2 * objective.function.precision ** (1 / 3) / relative)
    if (reach := objective.feasible.reach(point.x, 2 * step)) is not None:
        direction, step = direction * (reach == 1), step * (reach == 1)  # too near a bound to move
    slopes = slope_mismatch(objective, point, direction, 10 * tolerance)
    if slopes and update_noise(objective, point):  # f may have fewer digits than was assumed
        slopes = slope_mismatch(objective, point, direction, 10 * tolerance)
    if not slopes:
        return None
    # Just beyond a kink, a right jac has the slope that f showed.
    further = objective.gradient(objective.feasible.move(point.x, step)[0])
    if abs(dot(further, step) / largest(step) - slopes[1]) < 0.5 * abs(slopes[0] - slopes[1]):
        return None
    return statuses.WRONG_JAC.format(claimed=slopes[0], shown=slopes[1])


def wrong_jac_on_the_way(
    objective: Objective, start: Point | None, earlier: Point, point: Point, tolerance: float
) -> Status | None:
    """Test `jac` at a point if no step has: it is the `start`, or the last step contradicts it."""
    if point is start:
        direction = point.gradient + pseudo_random(point.x.size) * (point.gradient == 0)
        return wrong_jac(objective, point, direction, tolerance)
    if fails_trapezoid_rule(objective, earlier, point):
        return wrong_jac(objective, point, earlier.x - point.x, tolerance)
    return None
