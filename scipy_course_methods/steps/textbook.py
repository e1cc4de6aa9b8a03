"""Step-length rules exactly as the texts print them, with guards that end their loops."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..problem.objective import Point, Stalled
from .line import Line

TRIALS = 200  # halvings or doublings: a factor of 1e60


@dataclass(frozen=True)
class PlainBacktracking:
    """Text 1, Algorithm 2: multiply the step by `shrink` until f falls enough."""

    c1: float = 1e-4
    shrink: float = 0.5

    def __call__(self, line: Line, step: float) -> Point:
        line.require_descent()
        while step < math.inf:
            trial = line.probe(step)
            if line.decreases_enough(trial, self.c1) and (point := line.usable(trial)):
                return point
            step *= self.shrink
            if line.negligible(step):
                break
        raise Stalled


@dataclass(frozen=True)
class BisectionStrongWolfe:
    """Text 1, Algorithm 8: double the step until it brackets a strong Wolfe step, then bisect."""

    c1: float = 1e-4
    c2: float = 0.9

    def __call__(self, line: Line, step: float) -> Point:
        line.require_descent()
        low, high = line.origin, math.inf
        for _ in range(TRIALS):
            trial = line.probe(step)
            if not line.decreases_enough(trial, self.c1) or trial.value > low.value:
                high = step
            elif abs(line.slope(trial)) < -self.c2 * line.origin.slope:
                assert trial.point is not None
                return trial.point
            elif not trial.slope < 0:
                high = step
            elif high < math.inf:  # the first loop leaves the lower end at 0
                low = trial
            step = 2 * step if high == math.inf else (low.step + high) / 2
            if line.negligible(high - low.step):
                break
        last = trial if high == math.inf else low
        if last.point is None or not last.value < line.start.value:
            raise Stalled
        return last.point


@dataclass(frozen=True)
class BisectionWeakWolfe:
    """Text 2, Algorithm 3.5: bisect until f has fallen enough and the slope has risen enough."""

    c1: float = 1e-4
    c2: float = 0.9

    def __call__(self, line: Line, step: float) -> Point:
        line.require_descent()
        low, high = line.origin, math.inf
        for _ in range(TRIALS):
            trial = line.probe(step)
            if not (line.decreases_enough(trial, self.c1) and (point := line.usable(trial))):
                high = step
            elif trial.slope >= self.c2 * line.origin.slope:
                return point
            else:
                low = trial
            step = 2 * step if high == math.inf else (low.step + high) / 2
            if line.negligible(high - low.step):
                break
        if low.point is None:
            raise Stalled
        return low.point


@dataclass
class FixedSteps:
    """Text 4, 3.3: the k-th step is `length`, or `length` / k if `diminishing`.

    f may rise. A step is halved only where f or its gradient is not finite.
    """

    length: float
    diminishing: bool = False
    taken: int = 0

    def __call__(self, line: Line, step: float) -> Point:
        self.taken += 1
        step = self.length / self.taken if self.diminishing else self.length
        for _ in range(TRIALS):
            if point := line.usable(line.probe(step)):
                return point
            step /= 2
        raise Stalled
