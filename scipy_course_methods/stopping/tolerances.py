"""What the caller asks of a run, and the decrease in f that is then too small to matter."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..problem.arrays import Vector
from ..problem.objective import Point

SCIPYS_GTOL = 1e-5  # the largest entry of a gradient at which SciPy's methods stop by default
SHORT_STEP = 5e-3  # of each variable's size: a longer step matters, however little it lowers f
GOOD_START = 1e-8  # of |f|: it does not matter if the step is short, however small the descent
KEPT_ENTRIES = 1000  # of the iterates that wait to be taken in together
FTOL_OF_DESCENT = 1e-4  # ftol is absolute below |f| = 1, so it counts only up to this share of D


class DefaultFtol(NamedTuple):
    """The change in f at which SciPy's twin stops by default: max(absolute, relative |f|)."""

    absolute: float = 0.0
    relative: float = 0.0

    def at(self, value: float) -> float:
        return max(self.absolute, self.relative * abs(value))


LBFGSB_FTOL, SLSQP_FTOL = DefaultFtol(2.2e-9, 2.2e-9), DefaultFtol(1e-6)


class Tolerances(NamedTuple):
    """The caller's tolerances, in the caller's units. The defaults leave the choice to us."""

    gtol: float | None = None
    gtol_rel: float | None = None
    norm: float = math.inf  # in which those two measure the gradient
    ftol: float = 0.0
    xtol: float | None = None
    xrtol: float = 0.0
    replaces_default_test: bool = False
    textbook_steps: bool = False  # every step must be the algorithm's own, so no rule moves x
    closing_step: bool = False  # one more step follows the caller's gtol or ftol
    is_patient: bool = False  # the caller's own limit or test says when a slow run ends
    twins_ftol: DefaultFtol = DefaultFtol()


class Remainder(NamedTuple):
    """What a model says that the step p to its minimiser would still do."""

    decrease: float
    move: float  # max |p_i| / size_i


class Level(NamedTuple):
    """Shares, without units, that do not matter. D = |f(x0) - f(x)| is the descent so far.

    The tolerance is `relative` min(|f|, D). That vanishes where f goes to 0, so it rises to
    `of_descent` D once the step moves x by at most `short`, and to `relative` D at `tiny`. If
    D is 0, a tiny step and a gradient that SciPy calls small show that x0 is the answer.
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
    """Says how much decrease a run may leave, from the caller's tolerances or by default.

    After a good start the descent is next to nothing, and so would be a share of it. Once SciPy's
    twin would have stopped, two other scales count: |f| if the step is short, and the range of f
    over the `span` of the bounds, which is the largest s^T y / |s / span|^2 of the steps.
    """

    def __init__(self, tolerances: Tolerances, start_value: float, span: Vector | None) -> None:
        self._asked, self._start_value, self._span = tolerances, start_value, span
        self.has_met_ftol = False  # whether some step met the default ftol of SciPy's twin
        self.has_met_gtol = False  # whether a noted gradient was within SciPy's default
        self._steps: list[tuple[Point, Point]] = []  # that `_range` has yet to take in
        self._range = 0.0  # of f over the span

    def note_gradient(self, gradient_norm: float) -> None:
        """Take in a gradient by the caller's own differences, which SciPy's test would see too.

        Once that is small, a better gradient that is larger does not tighten the tolerance again.
        """
        if gradient_norm <= SCIPYS_GTOL:
            self.has_met_gtol = True

    def note_step(self, previous: Point, point: Point) -> None:
        """Take in a step to a feasible point."""
        if self._span is not None:
            self._steps.append((previous, point))
        if abs(previous.value - point.value) < self._asked.twins_ftol.at(point.value):
            self.has_met_ftol = True
        if self._steps and (self.has_met_ftol or len(self._steps) * point.x.size > KEPT_ENTRIES):
            self._note_range()

    def _note_range(self) -> None:
        """Take in the steps so far, all at once. Only those that end within the span count."""
        ends = np.array([[a.x, b.x, a.gradient, b.gradient] for a, b in self._steps])
        s, y = ends[:, 1] - ends[:, 0], ends[:, 3] - ends[:, 2]
        inside = (np.abs(ends[:, 1]) <= self._span).all(axis=1)
        ranges = (s * y).sum(axis=1) / ((s / self._span) ** 2).sum(axis=1)
        self._range = np.fmax.reduce(ranges[inside], initial=self._range)
        self._steps.clear()

    def tolerance(self, value: float, gradient_norm: float, move: float) -> float:
        """Return the decrease that does not matter at a point, for a step of length `move`."""
        if self._asked.replaces_default_test:
            return 0.0
        level = LOOSE if gradient_norm <= SCIPYS_GTOL or self.has_met_gtol else TIGHT
        descent = abs(self._start_value - value)
        tolerance = level.relative * min(abs(value), descent)
        if move <= level.short:
            tolerance = max(tolerance, level.of_descent * descent)
        if move <= level.tiny:
            tolerance = level.relative * descent if descent or level is TIGHT else math.inf
        if self.has_met_ftol:
            tolerance = max(tolerance, self._after_good_start(value, move))
        return min(tolerance, self._ftol(value)) if self._asked.ftol else tolerance

    def upper_bound(self, value: float) -> float:
        """Return a bound on `tolerance` that is quick to work out."""
        by_descent = LOOSE.relative * abs(self._start_value - value)
        return max(by_descent, self._asked.twins_ftol.at(value))

    @property
    def least_scale(self) -> float:
        """The scale of f that the span implies, over a hundredth of it; 0 while SciPy goes on."""
        return self._range / 100 if self.has_met_ftol else 0.0

    def is_settled(self, decrease: float) -> bool:
        """Return whether a decrease is nothing beside f's range, so that no slope need be asked."""
        return self.has_met_ftol and decrease <= LOOSE.relative * self._range

    def _after_good_start(self, value: float, move: float) -> float:
        """Return a tolerance that does not vanish with the descent, and is within the twin's."""
        by_value = GOOD_START * abs(value) if move <= SHORT_STEP else 0.0
        return min(max(by_value, LOOSE.relative * self._range), self._asked.twins_ftol.at(value))

    def by_ftol(self, value: float, last_change: float = 0.0) -> float:
        """Return the decrease that the caller's `ftol` accepts; 0 unless the last change met it."""
        if not abs(last_change) < (tolerance := self._ftol(value)):
            return 0.0
        return min(tolerance, FTOL_OF_DESCENT * abs(self._start_value - value))

    def _ftol(self, value: float) -> float:
        return self._asked.ftol * max(abs(value), 1.0)
