"""The course of a run: its latest iterates, and whether they are getting anywhere."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections import deque
from typing import Generic

import numpy as np

from ..problem.arrays import Vector, dot, norm
from .actions import P

MOST_RECENT = 30  # iterates that are remembered
RECENT_ENTRIES = 30_000  # the most numbers that their x may hold together, to spare memory
RECORD = 0.9  # an error or a violation sets a record if it falls below this share of its least
DYING_AWAY = 0.8  # towards a limit, each decrease in f is at most this share of the one before
PARALLEL = 0.95  # the least cosine between steps that follow one ray
NOT_SHRINKING = 0.75  # steps that converge shrink to less than this share within two iterations
LEAST_CALLS = 3000  # a run with fewer calls than this is not said to creep
CALLS_PER_VARIABLE = 300  # a large problem needs this many calls for each variable before that
LITTLE_GAIN = 1e-4  # of the scale of f: the latter half of a run that creeps has gained less
CONVERGING = 0.1  # a run that converges gains less than this share of the quarter before
SPACING = 1.05  # the factor between the counts of calls at which f is noted


class History(Generic[P]):
    """The iterates that the rules need. `recent` ends with the one before the latest."""

    def __init__(self, start: P, remembers: bool = True) -> None:
        self.start = self.previous = self.latest = self.lowest = start
        memory = min(MOST_RECENT, RECENT_ENTRIES // start.x.size) if remembers else 0
        self.recent: deque[P] = deque(maxlen=memory)
        self.iterations = 0

    def note(self, point: P) -> None:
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
        third, second, first = c.value - d.value, b.value - c.value, a.value - b.value
        if not 0 < third < DYING_AWAY * second < DYING_AWAY**2 * first:
            return None
        early, last = b.x - a.x, d.x - c.x
        before, after = norm(early), norm(last)
        if not (after > NOT_SHRINKING * before and dot(early, last) > PARALLEL * before * after):
            return None
        main = np.argmax(np.abs(last))
        return last if last[main] * c.x[main] > 0 else None


class Stagnation:
    """Counts the iterations since the last record in f, in the violation or in the error."""

    def __init__(self) -> None:
        self._value = self._violation = self._error = math.inf
        self._idle = 0.0

    def count(
        self, value: float, noise: float, error: float, weight: float = 1.0, violation: float = 0.0
    ) -> float:
        """Take in an iterate, and return the count. One without a record adds its `weight`.

        `error` is any measure of the distance from a solution, such as the gradient's norm.
        """
        is_lower, is_nearer = value < self._value, violation < RECORD * self._violation
        if is_lower:
            self._value = value - noise
        if is_nearer:
            self._violation = violation
        if is_lower or is_nearer or error < RECORD * self._error:
            self._error, self._idle = error, 0.0
        else:
            self._idle += weight
        return self._idle


def creeps(halfway: float, later: float, last: float, little: float, steady: float) -> bool:
    """Return whether the latter half of a run changed f by `little`, with no sign of an end.

    The values are those of f after a half, three quarters and all of the run. The last quarter
    must bring the share `steady` of the one before. So a run does along a kink, or along a curved
    valley to infinity.
    """
    before, since = abs(halfway - later), abs(later - last)
    return before + since <= little and since >= steady * before


class Creeping:
    """Applies `creeps` to a long run, by its calls of f."""

    def __init__(self, size: int) -> None:
        self._least = max(LEAST_CALLS, CALLS_PER_VARIABLE * size)
        self._calls: list[int] = []
        self._values: list[float] = []
        self.due = self._least / 4  # the count of calls at which the next `gain` is due

    def gain(self, calls: int, value: float, scale: float) -> float | None:
        """Take in the lowest f so far, and return what the latter half gained if the run creeps."""
        self.due = SPACING * calls
        self._calls.append(calls)
        self._values.append(value)
        half, later = (bisect_right(self._calls, share * calls) - 1 for share in (0.5, 0.75))
        if calls < self._least or half < 0:
            return None
        values = self._values[half], self._values[later], value
        return values[0] - value if creeps(*values, LITTLE_GAIN * scale, CONVERGING) else None
