"""The decrease in f that is too small to matter."""

from __future__ import annotations

from typing import NamedTuple

from .tolerances import Tolerances

SCIPYS_GTOL = 1e-5
SHORT_STEP = 5e-3  # of each variable's size: a longer step matters, however little it lowers f
FTOL_OF_DESCENT = 1e-4  # ftol is absolute below |f| = 1, so it counts only up to this share of D


class Remainder(NamedTuple):
    """What a model says that the step p to its minimiser would still do."""

    decrease: float
    move: float  # max |p_i| / size_i


class Level(NamedTuple):
    """Shares, without units, that do not matter. D = |f(x0) - f(x)| is the descent so far.

    The tolerance is `relative` min(|f|, D). That vanishes where f goes to 0, so it rises to
    `of_descent` D once the step moves x by at most `short`, and to `relative` D at `tiny`.
    """

    relative: float
    of_descent: float
    short: float
    tiny: float


# A run always reaches the first level. It goes on towards the second for as long as SciPy's
# default test of the gradient would.
LOOSE = Level(1e-7, 1e-11, SHORT_STEP, 1e-7)
TIGHT = Level(1e-11, 1e-24, 1e-5, 1e-10)


class Accuracy:
    """Says how much decrease a run may leave, from the caller's tolerances or by default."""

    def __init__(self, tolerances: Tolerances, start_value: float) -> None:
        self._asked, self._start_value = tolerances, start_value

    def tolerance(self, value: float, gradient_norm: float, move: float) -> float:
        """Return the decrease that does not matter at a point, for a step of length `move`."""
        if self._asked.replaces_default_test:
            return 0.0
        level = LOOSE if gradient_norm <= SCIPYS_GTOL else TIGHT
        descent = abs(self._start_value - value)
        tolerance = level.relative * min(abs(value), descent)
        if move <= level.short:
            tolerance = max(tolerance, level.of_descent * descent)
        if move <= level.tiny:
            tolerance = level.relative * descent
        return min(tolerance, self._ftol(value)) if self._asked.ftol else tolerance

    def upper_bound(self, value: float) -> float:
        """Return a bound on `tolerance` that is quick to work out."""
        return LOOSE.relative * abs(self._start_value - value)

    def by_ftol(self, value: float, last_change: float = 0.0) -> float:
        """Return the decrease that the caller's `ftol` accepts; 0 unless the last change met it."""
        if not abs(last_change) < (tolerance := self._ftol(value)):
            return 0.0
        return min(tolerance, FTOL_OF_DESCENT * abs(self._start_value - value))

    def _ftol(self, value: float) -> float:
        return self._asked.ftol * max(abs(value), 1.0)
