"""The likely cause of a failure, as both judges report it."""

from __future__ import annotations

from ..problem.arrays import Vector, largest
from ..problem.objective import Objective, Point
from ..problem.probes import is_noisy, slope_mismatch
from . import endings
from .endings import Ending


def wrong_jac(
    objective: Objective, point: Point, direction: Vector, tolerance: float = 0.0
) -> Ending | None:
    """Blame the user's `jac` if, along a direction, it is off by well over the tolerance."""
    if objective.differences is not None:
        return None
    direction = objective.feasible.inward(point.x, direction)
    slopes = slope_mismatch(objective, point, direction, 10 * tolerance)
    return slopes and endings.WRONG_JAC.saying(claimed=slopes[0], shown=slopes[1])


def unbounded(point: Point) -> Ending:
    """Report a run that ran away."""
    return endings.UNBOUNDED.saying(value=point.value, size=largest(point.x))


def no_progress(objective: Objective, point: Point) -> Ending:
    """Report a run that is stuck at a point which is no minimiser."""
    if is_noisy(objective, point):
        return endings.NOISY.saying(noise=objective.function.measured_noise)
    return endings.STUCK.saying(norm=point.optimality)
