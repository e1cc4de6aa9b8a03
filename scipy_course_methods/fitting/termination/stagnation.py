"""Notices a fit that still takes steps but gets nowhere."""

from __future__ import annotations

import math
from collections import deque

from ...stopping.accuracy import Remainder
from .difference_errors import NEGLIGIBLE

PATIENCE = 3  # iterations, with the cost flat to rounding, in which the next step does not shrink
SHRINKS, SHRINKS_IN_NOISE = 0.9, 0.5  # what counts as shrinking
POOR = 1e-3  # a step is poor if it brings less than this share of the predicted decrease
MOST_POOR = 5  # such steps, and one for each variable, before the run counts as stalled


class Stagnation:
    """`last_decrease` is that of the latest step, and `predicted` what was left before it."""

    def __init__(self, size: int) -> None:
        self.last_decrease, self.predicted = 0.0, Remainder(math.inf, math.inf)
        self.is_creeping = False  # whether the poor steps that made a stall still lowered the cost
        self._decreases: deque[float] = deque(maxlen=MOST_POOR)
        self._most_poor = MOST_POOR + min(size, 100)
        self._shortest, self._idle, self._poor = math.inf, 0, 0

    def note_step(self, decrease: float) -> None:
        """Take in the decrease that a step has brought."""
        self.last_decrease = decrease

    def count(self, value: float, left: Remainder, noise: float, is_noisy: bool) -> bool:
        """Count a step, and return whether the run has stalled.

        `noise` is the cost's, and `is_noisy` says that it is more than rounding.
        """
        self.predicted = left
        self._decreases.append(self.last_decrease)
        if left.decrease <= noise:
            shrinks = left.move < (SHRINKS_IN_NOISE if is_noisy else SHRINKS) * self._shortest
            self._idle = 0 if shrinks else self._idle + 1
            self._shortest = min(self._shortest, left.move)
            return self._idle >= (1 if is_noisy else PATIENCE)
        self._shortest, self._idle = math.inf, 0
        self._poor += self.last_decrease < POOR * left.decrease
        if self._poor < self._most_poor:
            return False
        self._most_poor *= 2  # the rules for a stall are dear, so they are asked ever more rarely
        self.is_creeping = sum(self._decreases) > max(noise / 2, NEGLIGIBLE * value)
        return True

    def restart(self) -> None:
        """Begin a new count."""
        self.is_creeping = False
        self._shortest, self._idle, self._poor = math.inf, 0, 0
