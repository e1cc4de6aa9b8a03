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
FAR_OUT = 1e18  # the same for an x that may have diverged, or may just be in small units


def has_diverged(objective: Objective, point: Point) -> bool:
    """Return whether -f or |x| has grown so far beyond its start that f must be unbounded below."""
    if point.value < -DIVERGED_VALUE * max(1.0, abs(objective.start_value)):
        return True
    return _exceeds(objective, point, DIVERGED_X)


def falls_outwards(
    objective: Objective, point: Point, allowed: Callable[[Vector], bool] | None = None
) -> bool:
    """Return whether x is 1e18 times its start, and f is no higher twice as far from x0."""
    if not _exceeds(objective, point, FAR_OUT):
        return False
    step = point.x - objective.x0
    step = objective.feasible.inward(point.x, step * (np.abs(step) > largest(step) / FAR_OUT**0.5))
    x = objective.feasible.move(point.x, step)[0]
    if not step.any() or not (allowed is None or allowed(x)):
        return False
    return objective.value(x) <= point.value + objective.resolution(point.value)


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
