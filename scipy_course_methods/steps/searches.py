"""The default line searches: they interpolate, and trust slopes where f is flat to rounding.

A search takes a line and a first step length. It returns the new point or raises `Stalled`.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

from ..problem.objective import Point, Stalled
from .line import Line, Trial, interpolate

Search = Callable[[Line, float], Point]

TRIALS = 60
LEAST_GROWTH, MOST_GROWTH = 1.5, 10.0  # of the step, while no upper end is known
LEVEL_TRIALS = 6  # slopes that do not settle in so many trials on level ground are noise


@dataclass(frozen=True)
class Backtracking:
    """Shorten the step until f falls enough, each time by a factor between 0.1 and `shrink`."""

    c1: float = 1e-4
    shrink: float = 0.5
    trials: int = TRIALS

    def __call__(self, line: Line, step: float) -> Point:
        line.require_descent()
        for _ in range(self.trials):
            trial = line.probe(step)
            if line.is_level(trial):  # the Armijo condition as it reads for a parabola
                good = line.slope(trial) <= (2 * self.c1 - 1) * line.origin.slope
            else:
                good = line.decreases_enough(trial, self.c1)
            if good and (point := line.usable(trial)):
                return point
            guess = interpolate(line.origin, trial, line.objective.noise(line.start.value))
            step = min(self.shrink * step, max(0.1 * step, guess))
            if line.negligible(step):
                break
        raise Stalled


@dataclass(frozen=True)
class StrongWolfe:
    """Find a step where f has fallen enough and the slope has shrunk by the factor `c2`.

    A tiny `c2` makes this an exact search, and `longest` a limited one. The gradient is evaluated
    only where the value leaves hope. If no step meets both conditions, the lowest one that meets
    the first is returned.
    """

    c1: float = 1e-4
    c2: float = 0.9
    trials: int = TRIALS
    longest: float = math.inf

    def __call__(self, line: Line, step: float) -> Point:
        line.require_descent()
        origin, noise = line.origin, line.objective.noise(line.start.value)
        flat_enough = -self.c2 * origin.slope
        before = low = origin
        high: Trial | None = None
        widths = (math.inf, math.inf)
        level_trials = 0
        trial = self._first_trial(line, min(step, self.longest), noise)
        for _ in range(self.trials):
            level = line.is_level(trial)
            if (
                level or line.decreases_enough(trial, self.c1)
            ) and trial.value <= low.value + noise:
                slope = line.slope(trial)
                # At a bend in the line the slope jumps, and may never be small.
                ends = trial.stopped is not None if slope > 0 else trial.step >= self.longest
                if (abs(slope) <= flat_enough or ends) and (point := line.usable(trial)):
                    return point
            if trial.slope < 0:
                before, low = low, trial
            else:
                high = trial
            if high is None:
                step = min(_extrapolated(before, low, noise), self.longest)
            else:
                width = high.step - low.step
                level_trials += level
                if line.negligible(width) or level_trials > LEVEL_TRIALS:
                    break
                slow = width > 0.5 * widths[0] and low is not origin
                step = low.step + width / 2 if slow else _inside(low, high, noise)
                widths = (widths[1], width)
            trial = line.probe(step)
        return _lowest(line, low, high, noise)

    def _first_trial(self, line: Line, step: float, noise: float) -> Trial:
        """Probe `step`. If its value shows that the slope will be too steep, move on at once."""
        trial = line.probe(step)
        fall, linear = line.start.value - trial.value, -step * line.origin.slope
        if trial.stopped is not None or not 100 * noise < fall < linear:
            return trial
        if abs(2 * fall / linear - 1) <= self.c2:  # the parabola's slope there, over the first
            return trial
        guess = interpolate(line.origin, trial, noise)
        other = line.probe(min(guess, MOST_GROWTH * step, self.longest))
        return other if other.value <= trial.value else trial


def _extrapolated(before: Trial, low: Trial, noise: float) -> float:
    guess = interpolate(before, low, noise)
    if not guess > low.step:
        return MOST_GROWTH * low.step
    return min(max(guess, LEAST_GROWTH * low.step), MOST_GROWTH * low.step)


def _inside(low: Trial, high: Trial, noise: float) -> float:
    """Interpolate, but keep clear of the ends; less so if both slopes are known."""
    width = high.step - low.step
    margin = (0.1 if math.isnan(high.slope) else 1e-3) * width
    return min(high.step - margin, max(low.step + margin, interpolate(low, high, noise)))


def _lowest(line: Line, low: Trial, high: Trial | None, noise: float) -> Point:
    if high is not None and high.slope > 0 and high.value < low.value:
        low = high
    if low.point is None or not low.value < line.start.value - noise:
        raise Stalled
    return low.point
