"""Notices a fit that still takes steps but gets nowhere."""

from __future__ import annotations

import math
from collections import deque

from ...stopping.goal import AMPLE, Remainder
from .difference_errors import NEGLIGIBLE

PATIENCE = 3  # iterations on level ground in which the step that is left does not shrink
SHRINKS, SHRINKS_IN_NOISE = 0.9, 0.5  # what counts as shrinking
FAILED = 0.1  # a step that brings less than this share of its promise has failed
CRAWL = 1e-3  # a step that gains less than this share of what the model offers is a crawl
LONGEST_CRAWL = 5  # such steps, and one for each variable, before the run counts as stalled


class Pace:
    """Keeps the latest steps' record. `fall` and `left` are what the last one gained and left."""

    def __init__(self, size: int) -> None:
        self.fall, self.left = 0.0, Remainder(math.inf, math.inf)
        self._falls: deque[float] = deque(maxlen=LONGEST_CRAWL)
        self._longest_crawl = LONGEST_CRAWL + min(size, 100)
        self._shortest, self._idle, self._crawled = math.inf, 0, 0
        self._is_moving = False

    def is_spent(self, value: float, left: Remainder, explicable: float) -> bool:
        """Return whether the gain is too small to matter, and the last step failed to bring it.

        Known errors could explain the loss of an `explicable` gain.
        """
        before = self.left.decrease
        if not SHRINKS * before < left.decrease < NEGLIGIBLE * value:
            return False
        return left.decrease < AMPLE.share * value or max(self.fall, explicable) < FAILED * before

    def has_stalled(self, value: float, left: Remainder, noise: float, is_noisy: bool) -> bool:
        """Note a step. `noise` is the cost's, and `is_noisy` says it is more than rounding."""
        self.left = left
        self._falls.append(self.fall)
        if left.decrease <= noise:
            shrinks = left.move < (SHRINKS_IN_NOISE if is_noisy else SHRINKS) * self._shortest
            self._idle = 0 if shrinks else self._idle + 1
            self._shortest = min(self._shortest, left.move)
            return self._idle >= (1 if is_noisy else PATIENCE)
        self._shortest, self._idle = math.inf, 0
        self._crawled += self.fall < CRAWL * left.decrease
        if self._crawled < self._longest_crawl:
            return False
        self._longest_crawl *= 2  # a second opinion is dear: ask ever more rarely
        self._is_moving = sum(self._falls) > max(noise / 2, NEGLIGIBLE * value)
        return True

    def restart(self) -> bool:
        """Begin a new count after a stall; return whether that was a crawl that still gained."""
        was_moving, self._is_moving = self._is_moving, False
        self._shortest, self._idle, self._crawled = math.inf, 0, 0
        return was_moving
