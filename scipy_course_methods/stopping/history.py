"""The course of a run: its best and latest iterates, and whether it is getting anywhere."""

from __future__ import annotations

import contextlib
import math
from collections import deque

import numpy as np

from ..problem.arrays import Vector, dot, norm
from ..problem.calls import LimitReached
from ..problem.feasible import EVERY_DIRECTION
from ..problem.objective import Objective, Point

PATIENCE = 20  # iterations that lower neither f nor the gradient before a run counts as stalled
RECENT_ENTRIES, MOST_RECENT = 30_000, 30
SHRINKS, PARALLEL, STEADY = 0.8, 0.95, 0.75  # ratios of decreases, a cosine, a ratio of lengths
SENTINEL = 1e-12
CLEAR_CHANGE = 1e-11  # of f


def differ_clearly(previous: Point, point: Point) -> bool:
    """Return whether f changed by well above rounding, so that the step can test a gradient."""
    return abs(previous.value - point.value) > CLEAR_CHANGE * abs(point.value)


def was_sentinel(start: Point, point: Point) -> bool:
    """Return whether the start's value was a sentinel like 1e30 for "undefined".

    That is so if one step s takes away all of it, although the slope explains none:
    max(|f(x0 + s)|, |g0^T s|) < 1e-12 f(x0).
    """
    if not abs(point.value) < SENTINEL * start.value:
        return False
    return abs(dot(start.gradient, point.x - start.x)) < SENTINEL * start.value


def recent_points(size: int) -> deque[Point]:
    """Return a queue for as many of the latest iterates as take little memory."""
    return deque(maxlen=min(MOST_RECENT, RECENT_ENTRIES // size))


class History:
    """Remembers the iterates that the rules need."""

    def __init__(self, objective: Objective, start: Point) -> None:
        self._objective = objective
        self.start = self.previous = self.latest = self.lowest = start
        self.recent = recent_points(start.x.size)
        self.iterations = self._idle = 0
        self._record = self._least_gradient = math.inf

    def note(self, point: Point) -> None:
        """Take in an iterate."""
        previous = self.previous = self.latest
        self.latest = point
        if point.value <= self.lowest.value:
            self.lowest = point
        self.recent.append(previous)
        self.iterations += 1

    def levelling_step(self) -> Vector | None:
        """Return the last step if f is levelling off along it, towards a limit at infinity.

        The last three steps are then parallel and do not shrink, while their decreases do, and the
        variable that moves most moves away from 0.
        """
        if len(self.recent) < 4:
            return None
        a, b, c, d = self.recent[-3], self.recent[-2], self.recent[-1], self.latest
        if (
            not 0
            < c.value - d.value
            < SHRINKS * (b.value - c.value)
            < SHRINKS**2 * (a.value - b.value)
        ):
            return None
        first, last = b.x - a.x, d.x - c.x
        along, lengths = dot(first, last), (norm(first), norm(last))
        if not (along > PARALLEL * lengths[0] * lengths[1] and lengths[1] > STEADY * lengths[0]):
            return None
        main = np.argmax(np.abs(last))
        return last if last[main] * c.x[main] > 0 else None

    def best(self, latest: Point) -> Point:
        """Return the lowest iterate, or a trial point that is clearly lower still."""
        objective = self._objective
        best = self.lowest if self.lowest.value < latest.value else latest
        if not objective.lowest_value < best.value - objective.resolution(best.value):
            return best
        unknown = np.full(best.x.size, np.nan)
        lowest = Point(objective.lowest_x, objective.lowest_value, unknown, EVERY_DIRECTION)
        with contextlib.suppress(LimitReached):
            objective.refresh(lowest)
        return lowest

    def count_idle(self) -> bool:
        """Count the iterations since the last clear record in f or in the gradient's norm.

        Return whether they are too many, and then start again from 0.
        """
        objective, previous, point = self._objective, self.previous, self.latest
        if point.value < self._record:
            self._record = point.value - objective.resolution(point.value)
            self._least_gradient, self._idle = point.optimality, 0
        elif objective.is_noisy(point):  # a new low in the gradient would be luck
            self._idle += PATIENCE // 4
        elif point.optimality < 0.99 * self._least_gradient:
            self._least_gradient, self._idle = point.optimality, 0
        else:
            self._idle += (
                PATIENCE // 2 if objective.negligible(point.x - previous.x, point.x) else 1
            )
        if self._idle > PATIENCE + self.iterations // 10:
            self._idle = 0
            return True
        return False
