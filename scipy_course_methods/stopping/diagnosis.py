"""The likely causes of a failure, with and without constraints."""

from __future__ import annotations

from ..problem.arrays import largest
from ..problem.objective import Objective, Point
from ..problem.refinement import has_signal
from . import statuses
from .statuses import Status

DIVERGED_VALUE, DIVERGED_X = 1e40, 1e18  # times max(1, that of the start)


def has_diverged(objective: Objective, point: Point) -> bool:
    """Return whether -f or |x| has grown so far beyond its start that f seems unbounded below."""
    if point.value < -DIVERGED_VALUE * max(1.0, abs(objective.start_value)):
        return True
    size = largest(point.x)
    return size > DIVERGED_X and size > DIVERGED_X * largest(objective.x0)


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
