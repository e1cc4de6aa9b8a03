"""The default line searches: they interpolate, and trust slopes where f is flat to rounding.

A search takes a line and a first step length. It returns the new point or raises `Stalled`.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from ..problem.objective import Point, Stalled
from ..problem.refinement import note_jump
from .line import Line, LineTrial, interpolate
from .textbook import BisectionWeakWolfe

Search = Callable[[Line, float], Point]

TRIALS = 60  # the most step lengths that one search tries
LEAST_GROWTH, MOST_GROWTH = 1.5, 10.0  # of the step, while no upper end is known
MARGIN = 0.099  # of an interval; a round 0.1 would take a start of 0.1 to 0, where formulas divide
INEXACT = 0.05  # a smaller c2 asks for the minimum along the line, even at a kink
# f has a jump, or a kink, if the change in f, or in its slope, over an interval stays the same
# while the interval shrinks by this factor.
JUMP_ZOOM, KINK_ZOOM = 100.0, 10.0
VALUE_ONLY_TRIALS = 3  # moves made on values alone, before the gradient is asked for
FLAT_TRIALS = 6  # slopes that do not settle in so many trials where f is flat are noise

GROWTH = 4  # each return to a kink multiplies the searches by bisection by this


@dataclass(frozen=True)
class Backtracking:
    """Shorten the step until f falls enough, each time by a factor between 0.1 and `shrink`."""

    c1: float = 1e-4
    shrink: float = 0.5
    trials: int = TRIALS

    def __call__(self, line: Line, step: float) -> Point:
        line.require_descent()
        for _ in range(self.trials):
            trial = line.probe(step, is_wary=True)
            if line.is_flat(trial):  # the Armijo condition as it reads for a parabola
                good = line.slope(trial) <= (2 * self.c1 - 1) * line.origin.slope
            else:
                good = line.decreases_enough(trial, self.c1)
            if good and (point := line.usable(trial)):
                return point
            guess = interpolate(line.origin, trial, line.noise)
            step = min(self.shrink * step, max(0.1 * step, guess))
            if line.negligible(step):
                break
        raise Stalled


@dataclass(frozen=True)
class StrongWolfe:
    """Find a step where f has fallen enough and the slope has shrunk by the factor `c2`.

    A tiny `c2` makes this an exact search, and `longest` a limited one. The gradient is evaluated
    only where the Armijo condition holds, or f is flat to rounding. If no step meets both
    conditions, the lowest one that meets the first is returned. At a kink no slope is small, so a
    step just beyond it is returned, from which a quasi-Newton model can learn.
    """

    c1: float = 1e-4
    c2: float = 0.9
    trials: int = TRIALS
    longest: float = math.inf

    def __call__(self, line: Line, step: float) -> Point:
        line.require_descent()
        trial = self._first_trial(line, step if step < self.longest else self.longest)
        return self._acceptable(line, trial, line.origin) or self._bracket_and_zoom(line, trial)

    def _acceptable(self, line: Line, trial: LineTrial, low: LineTrial) -> Point | None:
        """Return the trial's point if it meets both conditions."""
        low_enough = line.decreases_enough(trial, self.c1) or line.is_flat(trial)
        if not (low_enough and trial.value <= low.value + line.noise):
            return None
        slope = line.slope(trial)
        # Where the line meets a bound the slope jumps, and may never be small.
        ends = trial.stopped is not None if slope > 0 else slope < 0 and trial.step >= self.longest
        return trial.point if abs(slope) <= -self.c2 * line.origin.slope or ends else None

    def _bracket_and_zoom(self, line: Line, trial: LineTrial) -> Point:
        """Lengthen the step until it overshoots, then narrow the interval around the minimum."""
        before = low = line.origin
        high: LineTrial | None = None
        widths = (math.inf, math.inf)
        flat_trials = 0
        discontinuities = _Discontinuities(line.noise)
        for remaining in range(self.trials - 1, -1, -1):
            if trial.slope < 0:
                before, low = low, trial
            else:
                high = trial
            if high is None:
                step = min(_extrapolated(before, low, line.noise), self.longest)
            else:
                width = high.step - low.step
                flat_trials += 1 if line.is_flat(trial) else 0  # adding a NumPy bool is slow
                if line.negligible(width) or flat_trials > FLAT_TRIALS:
                    break
                if discontinuities.is_jump(low, high):
                    note_jump(line.objective, line.start, low.x, high.x)
                    break
                line.has_kink |= (is_kink := discontinuities.is_kink(low, high))
                if is_kink and self.c2 >= INEXACT and line.decreases_enough(high, self.c1):
                    return line.usable(high) or _lowest(line, low, high, line.noise)
                slow = width > 0.5 * widths[0] and low is not line.origin
                step = low.step + width / 2 if slow else _inside(low, high, line.noise)
                widths = (widths[1], width)
            if remaining and (
                point := self._acceptable(line, trial := line.probe(step, is_wary=True), low)
            ):
                return point
        return _lowest(line, low, high, line.noise)

    def _first_trial(self, line: Line, step: float) -> LineTrial:
        """Probe `step`. While values alone show that the slope is too steep, move on."""
        trial = line.probe(step, is_wary=True)
        for _ in range(VALUE_ONLY_TRIALS):
            decrease = line.start.value - trial.value
            # The slope at the trial over that at the start, for the parabola through the values.
            slope_ratio = -2 * decrease / line.linear_change(trial) - 1
            if abs(slope_ratio) <= self.c2 or not decrease > 100 * line.noise:
                break
            if slope_ratio >= 1 or (slope_ratio > self.c2 and trial.stopped is not None):
                step = MOST_GROWTH * trial.step
            elif trial.stopped is None:
                step = trial.step * min(1 / (1 - slope_ratio), MOST_GROWTH)
            else:
                break
            if step > self.longest or line.has_ended(trial):
                break
            if not (other := line.probe(step, is_wary=True)).value < trial.value:
                break
            trial = other
        return trial


def _extrapolated(before: LineTrial, low: LineTrial, noise: float) -> float:
    guess = interpolate(before, low, noise)
    if not guess > low.step:
        return MOST_GROWTH * low.step
    return min(max(guess, LEAST_GROWTH * low.step), MOST_GROWTH * low.step)


class _Discontinuities:
    """Watches a shrinking interval for a change in f, or in its slope, that does not shrink too."""

    def __init__(self, noise: float) -> None:
        self._noise = noise
        # Each change is kept with the width over which it was seen.
        self._rise = self._slope_change = (math.nan, math.inf)

    def is_jump(self, low: LineTrial, high: LineTrial) -> bool:
        rise, width = high.value - low.value, high.step - low.step
        if not 0.8 * self._rise[0] < rise < 1.25 * self._rise[0]:
            self._rise = rise, width
        return width < self._rise[1] / JUMP_ZOOM and rise > 100 * self._noise

    def is_kink(self, low: LineTrial, high: LineTrial) -> bool:
        slope_change, width = high.slope - low.slope, high.step - low.step
        if high.slope > 0 and self._slope_change[1] == math.inf:
            self._slope_change = slope_change, width
        return (
            high.slope > 0
            and width < self._slope_change[1] / KINK_ZOOM
            and slope_change > 0.7 * self._slope_change[0]
        )


def _inside(low: LineTrial, high: LineTrial, noise: float) -> float:
    """Interpolate, but keep clear of the ends; less so if both slopes are known."""
    width = high.step - low.step
    margin = (MARGIN if math.isnan(high.slope) else 1e-3) * width
    return min(high.step - margin, max(low.step + margin, interpolate(low, high, noise)))


def _lowest(line: Line, low: LineTrial, high: LineTrial | None, noise: float) -> Point:
    if high is not None and high.slope > 0 and high.value < low.value:
        low = high
    if low.point is None or not low.value < line.start.value - noise:
        raise Stalled
    return low.point


class BisectingAtKinks:
    """A strong Wolfe search, which gives way to bisection for a while after it has met a kink.

    Interpolation closes in on the kink itself, where differences mix its sides and the next step
    is blocked. Bisection to the weak Wolfe conditions steps over it (Lewis and Overton, 2013).
    """

    def __init__(self, smooth: StrongWolfe) -> None:
        self._smooth, self._bisection = smooth, BisectionWeakWolfe(smooth.c1, smooth.c2)
        self._left, self._next_spell = 0, 1

    def __call__(self, line: Line, step: float) -> Point:
        if self._left:
            self._left -= 1
            with suppress(Stalled):
                return self._bisection(line, step)
            self._left = 0
        try:
            return self._smooth(line, step)
        finally:
            if line.has_kink:
                self._left, self._next_spell = self._next_spell, GROWTH * self._next_spell
