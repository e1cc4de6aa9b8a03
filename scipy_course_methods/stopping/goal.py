"""A run is finished when what it could still gain is too small to matter or too small to see."""

from __future__ import annotations

from typing import NamedTuple

from .tolerances import Tolerances

SCIPYS_GTOL = 1e-5
MOSTLY_DONE = 1e-4  # ftol is absolute below |f| = 1, so the gain must be this share of the descent
NEAR = 5e-3  # a variable that would move by more than this share of its size has not settled


class Remainder(NamedTuple):
    """What a model says that the step to its minimiser would still do."""

    decrease: float
    move: float  # the largest change in a variable, as a share of that variable's size


class Accuracy(NamedTuple):
    """What does not matter. None of these has units."""

    share: float  # a gain of this share of |f| and of the descent made
    settled_share: float  # where f goes to 0, this share of the descent, once x has settled
    settled: float  # which is when no variable would move by this share of its size
    move: float  # once x moves by this share of its size, `share` of the descent alone


# A run always goes on to the first level, and never beyond the second. Between them it goes on
# for as long as SciPy's default test of the gradient would.
ENOUGH = Accuracy(1e-7, 1e-11, NEAR, 1e-7)
AMPLE = Accuracy(1e-11, 1e-24, 1e-5, 1e-10)


class Goal:
    """Says how much gain a run may leave, from the caller's tolerances or by default."""

    def __init__(self, tolerances: Tolerances, start_value: float) -> None:
        self.tolerances, self._start_value = tolerances, start_value

    def allowance(self, value: float, slope: float, move: float) -> float:
        """Return the gain that does not matter at a point, for a step that moves x by `move`.

        `slope` is the largest entry of the gradient there, less what constraints absorb.
        """
        if self.tolerances.replaces_default_test:
            return 0.0
        accuracy = ENOUGH if slope <= SCIPYS_GTOL else AMPLE
        descent = abs(self._start_value - value)
        allowed = accuracy.share * min(abs(value), descent)
        if move <= accuracy.settled:
            allowed = max(allowed, accuracy.settled_share * descent)
        if move <= accuracy.move:
            allowed = accuracy.share * descent
        return min(allowed, self._ftol(value)) if self.tolerances.ftol else allowed

    def most_allowed(self, value: float) -> float:
        """Return a bound on `allowance` that is quick to work out."""
        return ENOUGH.share * abs(self._start_value - value)

    def ftol_allowance(self, value: float, last_change: float = 0.0) -> float:
        """Return the gain that the caller's `ftol` accepts, once the last change is within it."""
        if not abs(last_change) < (allowed := self._ftol(value)):
            return 0.0
        return min(allowed, MOSTLY_DONE * abs(self._start_value - value))

    def _ftol(self, value: float) -> float:
        return self.tolerances.ftol * max(abs(value), 1.0)
