"""The filter line search of Waechter and Biegler (2006).

A step must lower the violation or the barrier function. Near the constraints, a direction of
clear descent must lower the barrier function as Armijo asks.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...problem.arrays import EPS, Vector, dot, is_finite
from ..point import ConstrainedPoint
from .barrier import Barrier, Direction, Iterate, Scale, longest_step
from .schedule import Aim

TO_BOUNDARY, NEAREST = 0.99, 1e-8  # the share of a gap that a step may take rises to 1 - NEAREST
MARGIN, ARMIJO = 1e-5, 1e-8  # by which the violation, and the barrier function, must fall
SLOPE_POWER, VIOLATION_POWER = 2.3, 1.1  # with which descent is weighed against violation
NEARLY_FEASIBLE, MOST_VIOLATION = 1e-4, 1e4  # times the first violation, or 1
MOST_RISE = 100.0  # in the barrier function, over what the violation could be worth
CORRECTIONS, CORRECTION_GAIN = 4, 0.99
HALVINGS = 14


class Trial(NamedTuple):
    """A point along a direction."""

    point: ConstrainedPoint
    w: Vector
    violation: float
    height: float  # of the barrier function


class FilterSearch:
    """Keeps pairs of violation and height. No later point may be as bad as a pair in both."""

    def __init__(self, barrier: Barrier, iterate: Iterate, scale: Scale) -> None:
        self._barrier, self._program, self._unit = barrier, barrier.program, scale.f
        self.units = scale.w[: barrier.rows]
        first = max(1.0, self.violation(iterate.miss))
        self.small, self._most = NEARLY_FEASIBLE * first, MOST_VIOLATION * first
        self._pairs: list[tuple[float, float]] = []
        self._mu = math.nan

    def take_up(self, mu: float) -> None:
        """Measure heights with this mu. Pairs that were made with another say nothing."""
        if mu != self._mu:
            self._mu, self._pairs = mu, []
            self._share = max(TO_BOUNDARY, 1 - max(mu / self._unit, NEAREST))

    def violation(self, miss: Vector) -> float:
        """Return the sum of |c(x) - s|, each in its unit."""
        return float((np.abs(miss) / self.units).sum())

    def measured(self, iterate: Iterate) -> Trial:
        """Return an iterate with its violation and height."""
        height = iterate.point.value + self._barrier.height(iterate.gaps, self._mu)
        return Trial(iterate.point, iterate.w, self.violation(iterate.miss), height)

    def bar(self, trial: Trial) -> None:
        """Keep later points from being as bad as this one."""
        self._pairs.append(self._just_better(trial))

    def admits(self, trial: Trial, noise: float = 0.0) -> bool:
        """Return whether a point is better than each pair in one respect."""
        return math.isfinite(trial.height) and all(
            trial.violation < violation or trial.height < height + noise
            for violation, height in self._pairs
        )

    def trial(self, w: Vector, values: Vector | None = None) -> Trial:
        """Evaluate at w; f only if the violation is tolerable."""
        barrier, program, m = self._barrier, self._program, self._barrier.rows
        w = np.fmin(np.fmax(w, program.lower), program.upper)
        values = program.constraints.values(w[m:]) if values is None else values
        w = barrier.slacks(values, w)
        violation = self.violation(values - w[:m])
        ceiling = program.most_violation if violation <= self._most else -math.inf
        point = program.trial(w[m:].copy(), values, ceiling)
        return Trial(point, w, violation, point.value + barrier.height(barrier.gaps(w), self._mu))

    def __call__(self, aim: Aim) -> Iterate | None:
        """Return the next iterate, or None if no step along the direction is acceptable."""
        old, barrier = aim.equations.iterate, self._barrier
        here, slope = self.measured(old), barrier.slope(old, aim.direction, self._mu)
        noise = self._program.objective.noise(old.point.value) + 10 * EPS * abs(here.height)
        noise += dot(np.abs(old.y), old.point.rounding) / 10
        for trial, direction, length, planned in self._trials(aim, here):
            if self._accepts(here, trial, slope, planned, noise):
                z = old.z + longest_step(old.z, direction.z, self._share) * direction.z
                trial.point.step, y = length, old.y + length * direction.y
                return barrier.iterate(trial.point, trial.w, y, z, self._mu)
        return None

    def _trials(self, aim: Aim, here: Trial) -> Iterator[tuple[Trial, Direction, float, float]]:
        """Yield points, each with its direction, its length, and the length that it stands for."""
        old, direction, m = aim.equations.iterate, aim.direction, self._barrier.rows
        length = longest_step(old.gaps, direction.gaps, self._share)
        if not is_finite(direction.w):
            return
        yield (trial := self.trial(old.w + length * direction.w)), direction, length, length
        miss, reach, before = old.miss, length, math.inf
        bends = trial.violation >= max(here.violation, self.violation(old.point.rounding))
        for _ in range(CORRECTIONS * bends):  # for the curvature of the constraints
            if not trial.violation < CORRECTION_GAIN * before:
                break
            miss, before = reach * miss + trial.point.values - trial.w[:m], trial.violation
            bent = aim.equations.direction(aim.products, miss)
            reach = longest_step(old.gaps, bent.gaps, self._share)
            yield (trial := self.trial(old.w + reach * bent.w)), bent, reach, length
        for _ in range(HALVINGS):
            length /= 2
            if self._program.objective.negligible(length * direction.w[m:], old.point.x):
                return
            yield self.trial(old.w + length * direction.w), direction, length, length

    def _accepts(
        self, here: Trial, trial: Trial, slope: float, length: float, noise: float
    ) -> bool:
        """Judge a point. One that passes gets its derivatives, and may add `here` to the pairs."""
        if not self.admits(trial, noise):
            return False
        rise, violation = trial.height - here.height - noise, here.violation
        falls = rise <= ARMIJO * length * min(slope, 0.0)
        descends = slope < 0 and (
            length * np.float64(-slope / self._unit) ** SLOPE_POWER > violation**VIOLATION_POWER
        )
        if violation <= self.violation(here.point.rounding) or (
            descends and violation <= self.small
        ):
            return falls and self._program.differentiate(trial.point)
        worth = max(slope, 0.0) + violation * self._unit + self._mu * self._barrier.count
        less_violation, less_height = self._just_better(here)
        better = trial.violation <= less_violation or trial.height <= less_height + noise
        if not (better and rise <= MOST_RISE * worth and self._program.differentiate(trial.point)):
            return False
        if not (descends and falls):
            self.bar(here)
        return True

    def _just_better(self, trial: Trial) -> tuple[float, float]:
        return (1 - MARGIN) * trial.violation, trial.height - ARMIJO * trial.violation * self._unit
