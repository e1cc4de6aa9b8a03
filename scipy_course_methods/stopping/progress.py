"""The course of a run: its best and latest iterates, and whether it is getting anywhere."""

from __future__ import annotations

import contextlib
import math
from collections import deque

import numpy as np

from ..problem.arrays import dot, largest
from ..problem.calls import LimitReached
from ..problem.feasible import EVERY_DIRECTION
from ..problem.objective import Objective, Point
from ..problem.probes import is_noisy

PATIENCE = 20  # iterations that lower neither f nor the gradient before a run counts as stalled
RECENT_ENTRIES, MOST_RECENT = 30_000, 30  # iterates are kept for their gradients at a kink
LUCK = 3.0  # times the noise
SPIKE = 1e-12  # of the start's value: all that is left of it, and all that its slope explains
CLEAR_CHANGE = 1e-11  # of f
RUNAWAY_VALUE, RUNAWAY_X = 1e40, 1e18  # times max(1, the start's)


def differ_clearly(previous: Point, point: Point) -> bool:
    """Return whether f changed by well above rounding, so that the step can test a gradient."""
    return abs(previous.value - point.value) > CLEAR_CHANGE * abs(point.value)


def left_a_spike(start: Point, point: Point) -> bool:
    """Return whether the start's value was a stand-in like 1e30, and no measure of descent."""
    if not abs(point.value) < SPIKE * start.value:
        return False
    return abs(dot(start.gradient, point.x - start.x)) < SPIKE * start.value


def ran_away(objective: Objective, point: Point) -> bool:
    """Return whether f or x has grown so far beyond its start that f seems unbounded below."""
    if point.value < -RUNAWAY_VALUE * max(1.0, abs(objective.start_value)):
        return True
    size = largest(point.x)
    return size > RUNAWAY_X and size > RUNAWAY_X * largest(objective.x0)


class Progress:
    """Remembers what a judge needs of a run, and notices one that is getting nowhere."""

    def __init__(self, objective: Objective, start: Point) -> None:
        self._objective = objective
        self.start = self._best = self._latest = start
        self.earlier = start  # the iterate before the last step that changed f clearly
        self.recent: deque[Point] = deque(maxlen=min(MOST_RECENT, RECENT_ENTRIES // start.x.size))
        self.iterations = self._idle = 0
        self._mark = self._least_gradient = math.inf

    def note(self, point: Point) -> Point:
        """Take in an iterate, and return the one before it."""
        previous, self._latest = self._latest, point
        if differ_clearly(previous, point):
            self.earlier = previous
        if point.value <= self._best.value:
            self._best = point
        self.recent.append(previous)
        self.iterations += 1
        return previous

    def best(self, latest: Point) -> Point:
        """Return the lowest iterate, or a trial point that is clearly lower still."""
        objective = self._objective
        best = self._best if self._best.value < latest.value else latest
        if not objective.lowest_value < best.value - objective.noise(best.value):
            return best
        unknown = np.full(best.x.size, np.nan)
        lowest = Point(objective.lowest_x, objective.lowest_value, unknown, EVERY_DIRECTION)
        with contextlib.suppress(LimitReached):
            objective.refresh(lowest)
        return lowest

    def undo_climb(self, latest: Point) -> Point:
        """Return the lowest iterate if it is lower than the latest by more than mere luck."""
        luck = LUCK * self._objective.function.noise(latest.value)
        return self._best if self._best.value < latest.value - luck else latest

    def has_ended(self, previous: Point, point: Point) -> bool:
        """Return whether the run has run away, outrun its differences, or long been idle."""
        objective = self._objective
        if point.value < self._mark:
            self._mark = point.value - objective.noise(point.value)
            self._least_gradient, self._idle = point.optimality, 0
        elif is_noisy(objective, point):  # a new low in the gradient would be luck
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
        if objective.differences and objective.differences.are_outrun(previous.x, point.x):
            return True
        return self.iterations % 8 == 0 and ran_away(objective, point)
