"""The likely cause of a failure, as both judges report it."""

from __future__ import annotations

from ..problem.arrays import Vector, dot, largest, pseudo_random
from ..problem.objective import Objective, Point
from ..problem.probes import is_legible, is_noisy, is_surprising, note_noise, slope_mismatch
from . import statuses
from .statuses import Status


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
    if slopes and note_noise(objective, point):  # f may have fewer digits than was assumed
        slopes = slope_mismatch(objective, point, direction, 10 * tolerance)
    if not slopes:
        return None
    # Just beyond a kink, a right jac has the slope that f showed.
    beyond = dot(objective.gradient(objective.feasible.move(point.x, step)[0]), step) / largest(
        step
    )
    if abs(beyond - slopes[1]) < 0.5 * abs(slopes[0] - slopes[1]):
        return None
    return statuses.WRONG_JAC.format(claimed=slopes[0], shown=slopes[1])


def wrong_jac_on_the_way(
    objective: Objective, start: Point | None, earlier: Point, point: Point, tolerance: float
) -> Status | None:
    """Test `jac` at a would-be minimiser, if that is the `start` or the last step surprised."""
    if point is start:
        return wrong_jac(
            objective,
            point,
            point.gradient + pseudo_random(point.x.size) * (point.gradient == 0),
            tolerance,
        )
    if is_surprising(objective, earlier, point):
        return wrong_jac(objective, point, earlier.x - point.x, tolerance)
    return None


def at_noise(objective: Objective, point: Point) -> Status:
    """Report a run whose gain is too small to see, which is a failure if nothing else was seen."""
    noise = objective.function.noise(point.value)
    if not is_noisy(objective, point):
        return statuses.AT_ROUNDING.format(norm=point.optimality)
    return (statuses.AT_NOISE if is_legible(objective, point, noise) else statuses.NOISY).format(
        noise=noise
    )


def unbounded(point: Point) -> Status:
    """Report a run that ran away."""
    return statuses.UNBOUNDED.format(value=point.value, size=largest(point.x))


def no_progress(objective: Objective, point: Point) -> Status:
    """Report a run that is stuck at a point which is no minimiser."""
    if is_noisy(objective, point):
        return statuses.NOISY.format(noise=objective.function.measured_noise)
    return statuses.STUCK.format(norm=point.optimality)
