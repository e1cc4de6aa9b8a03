"""Notices a long run whose calls buy next to nothing."""

from __future__ import annotations

from bisect import bisect_right

LEAST_CALLS, CALLS_PER_VARIABLE = 3000, 300  # before a run can be said to creep
LITTLE = 1e-4  # of the scale of f
STEADY = 0.1  # a run that converges gains less than this share of the quarter before
SPACING = 1.05  # the factor between the counts at which f is noted


class Creeping:
    """A run creeps if the latter half of its calls gained little, with no sign of an end.

    So it does along a curved valley to infinity, or along a kink.
    """

    def __init__(self, size: int) -> None:
        self._least = max(LEAST_CALLS, CALLS_PER_VARIABLE * size)
        self._calls: list[int] = []
        self._values: list[float] = []
        self._next = self._least / 4
        self.gain: float | None = None  # of the latter half, if the run creeps

    def note(self, calls: int, value: float, scale: float) -> None:
        """Take in the calls so far, the lowest f, and the scale of f."""
        self._next = SPACING * calls
        self._calls.append(calls)
        self._values.append(value)
        half, later = (bisect_right(self._calls, share * calls) - 1 for share in (0.5, 0.75))
        if calls >= self._least and half >= 0:
            gain, last = self._values[half] - value, self._values[later] - value
            self.gain = gain if STEADY * (gain - last) <= last and gain < LITTLE * scale else None

    def is_due(self, calls: int) -> bool:
        """Return whether it is time for the next `note`."""
        return calls >= self._next
