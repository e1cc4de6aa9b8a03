"""The likely causes of a failure, with and without constraints."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..problem.arrays import Vector, largest
from ..problem.objective import Objective, Point
from ..problem.refinement import has_signal
from . import statuses
from .statuses import Status

DIVERGED_VALUE, DIVERGED_X = 1e40, 1e100  # times max(1, that of the start)
RAY = (1.0, 1e2, 1e4, 1e8, 1e12, 1e20, 1e30)  # multiples of x - x0, beyond x
FAR_OUT = 1e18  # the same for an x that may have diverged, or may just be in small units


def has_diverged(objective: Objective, point: Point) -> bool:
    """Return whether -f or |x| has grown so far beyond its start that f must be unbounded below."""
    if point.value < -DIVERGED_VALUE * max(1.0, abs(objective.start_value)):
        return True
    return _exceeds(objective, point, DIVERGED_X)


def falls_outwards(
    objective: Objective, point: Point, allowed: Callable[[Vector], bool] | None = None
) -> bool:
    """Return whether x is 1e18 times its start, and f never rises on the ray from x0 beyond it."""
    if not _exceeds(objective, point, FAR_OUT):
        return False
    step = point.x - objective.x0
    step, value = step * (np.abs(step) > largest(step) / FAR_OUT**0.5), point.value
    for factor in RAY:
        x, stopped = objective.feasible.move(
            point.x, factor * objective.feasible.inward(point.x, step)
        )
        if stopped is not None or np.array_equal(x, point.x) or not (allowed is None or allowed(x)):
            return False
        last, value = value, objective.value(x)
        if value > last + objective.resolution(last):
            return False
        if value < -DIVERGED_VALUE * max(1.0, abs(objective.start_value)):
            break
    return True


def _exceeds(objective: Objective, point: Point, factor: float) -> bool:
    size = largest(point.x)
    return size > factor and size > factor * largest(objective.x0)


def unbounded(point: Point) -> Status:
    """Report a run that has diverged."""
    return statuses.UNBOUNDED.format(value=point.value, size=largest(point.x))


def too_noisy(objective: Objective, point: Point) -> Status | None:
    """Report noise so large that a small predicted decrease means nothing."""
    noise = objective.function.noise(point.value)
    return None if has_signal(objective, point, noise) else statuses.NOISY.format(noise=noise)


def no_progress(objective: Objective, point: Point) -> Status:
    """Report a run that is stuck at a point which is no minimiser."""
    if objective.is_noisy(point):
        return statuses.NOISY.format(noise=objective.function.noise.measured)
    return statuses.STUCK.format(norm=point.optimality)
