"""The filter line search of Waechter and Biegler (2006).

A step must lower the violation theta or the barrier objective phi. If theta is small and the
switching condition holds (the slope of phi outweighs theta), phi must meet the Armijo condition.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...problem.arrays import EPS, Vector, dot, is_finite
from ...problem.objective import StepRecord
from ..point import ConstrainedPoint
from .barrier import Barrier, Direction, Iterate, Sizes, longest_step
from .barrier_update import NewtonStep

# The share of each distance to a bound that a step may always use up. It rises to 1 - mu / size(f)
# as mu falls.
TO_BOUNDARY = 0.99
NEAREST = 1e-8  # the share of each distance to a bound that a step must leave, however small mu is
# The share of the violation theta that a step must remove to count as progress in theta.
MARGIN = 1e-5
# The factor of sufficient decrease in phi, relative to its slope or to theta * size(f).
ARMIJO = 1e-8
# The exponent of phi's slope in the switching condition of Waechter and Biegler (2006).
SLOPE_POWER = 2.3
# The exponent of theta in the switching condition of Waechter and Biegler (2006).
VIOLATION_POWER = 1.1
# An iterate is nearly feasible if theta is below this share of max(1, the first theta).
NEARLY_FEASIBLE = 1e-4
# No step is accepted whose theta exceeds this many times max(1, the first theta).
MOST_VIOLATION = 1e4
MOST_RISE = 100.0  # a step may raise phi by this many times what theta and mu could account for
CORRECTIONS = 4  # the most second-order corrections of one step
# Second-order corrections go on only while each cuts theta to this share.
CORRECTION_DECREASE = 0.99
HALVINGS = 14  # the most step lengths that one search tries, each half the one before


class FilterTrial(NamedTuple):
    """A point along a direction."""

    point: ConstrainedPoint
    w: Vector
    violation: float
    phi: float  # the barrier objective


class FilterSearch:
    """Keeps the filter: pairs (theta, phi). No later point may be as bad as a pair in both."""

    def __init__(self, barrier: Barrier, iterate: Iterate, sizes: Sizes) -> None:
        self._barrier, self._program, self._f_size = barrier, barrier.program, sizes.f
        self.row_sizes = sizes.w[: barrier.rows]
        first = max(1.0, self.violation(iterate.primal_residual))
        self.small, self._most = NEARLY_FEASIBLE * first, MOST_VIOLATION * first
        self._filter: list[tuple[float, float]] = []
        self._mu = math.nan

    def set_mu(self, mu: float) -> None:
        """Use this mu in phi. A change of mu empties the filter."""
        if mu != self._mu:
            self._mu, self._filter = mu, []
            self._to_boundary = max(TO_BOUNDARY, 1 - max(mu / self._f_size, NEAREST))

    def violation(self, residual: Vector) -> float:
        """Return theta: the sum of |c(x) - s|, each relative to its row's size."""
        return float((np.abs(residual) / self.row_sizes).sum())

    def measured(self, iterate: Iterate) -> FilterTrial:
        """Return an iterate with its theta and phi."""
        phi = iterate.point.value + self._barrier.term(iterate.distances, self._mu)
        return FilterTrial(iterate.point, iterate.w, self.violation(iterate.primal_residual), phi)

    def add_to_filter(self, trial: FilterTrial) -> None:
        """Add a point to the filter, so that no later one may be as bad."""
        self._filter.append(self._with_margins(trial))

    def admits(self, trial: FilterTrial, noise: float = 0.0) -> bool:
        """Return whether a point is better than each pair in one respect."""
        return math.isfinite(trial.phi) and all(
            trial.violation < violation or trial.phi < phi + noise
            for violation, phi in self._filter
        )

    def trial(self, w: Vector, values: Vector | None = None) -> FilterTrial:
        """Evaluate at w; f only if the violation is tolerable."""
        barrier, program, m = self._barrier, self._program, self._barrier.rows
        w = np.fmin(np.fmax(w, program.lower), program.upper)
        values = program.constraints.values(w[m:]) if values is None else values
        w = barrier.slacks(values, w)
        violation = self.violation(values - w[:m])
        ceiling = program.most_violation if violation <= self._most else -math.inf
        point = program.trial(w[m:].copy(), values, ceiling)
        return FilterTrial(
            point, w, violation, point.value + barrier.term(barrier.distances(w), self._mu)
        )

    def __call__(self, newton_step: NewtonStep) -> Iterate | None:
        """Return the next iterate, or None if no step along the direction is acceptable."""
        old, barrier = newton_step.equations.iterate, self._barrier
        here, slope = self.measured(old), barrier.slope(old, newton_step.direction, self._mu)
        noise = self._program.objective.resolution(old.point.value) + 10 * EPS * abs(here.phi)
        noise += dot(np.abs(old.y), old.point.rounding) / 10
        tried: list[float] = []
        for trial, direction, length, armijo_length in self._trials(newton_step, here):
            tried.append(length)
            if self._accepts(here, trial, slope, armijo_length, noise):
                z = old.z + longest_step(old.z, direction.z, self._to_boundary) * direction.z
                trial.point.step, y = length, old.y + length * direction.y
                trial.point.record = StepRecord(direction.w[barrier.rows :], tried)
                return barrier.iterate(trial.point, trial.w, y, z, self._mu)
        return None

    def _trials(
        self, newton_step: NewtonStep, here: FilterTrial
    ) -> Iterator[tuple[FilterTrial, Direction, float, float]]:
        """Yield points, each with its direction, its length, and the length for the Armijo test."""
        old, direction, m = newton_step.equations.iterate, newton_step.direction, self._barrier.rows
        length = longest_step(old.distances, direction.distances, self._to_boundary)
        if not is_finite(direction.w):
            return
        yield (trial := self.trial(old.w + length * direction.w)), direction, length, length
        residual, corrected_length, before = old.primal_residual, length, math.inf
        needs_correction = trial.violation >= max(
            here.violation, self.violation(old.point.rounding)
        )
        for _ in range(CORRECTIONS * needs_correction):  # second-order corrections
            if not trial.violation < CORRECTION_DECREASE * before:
                break
            residual = corrected_length * residual + trial.point.values - trial.w[:m]
            before = trial.violation
            corrected = newton_step.equations.direction(newton_step.products, residual)
            corrected_length = longest_step(old.distances, corrected.distances, self._to_boundary)
            trial = self.trial(old.w + corrected_length * corrected.w)
            yield trial, corrected, corrected_length, length
        for _ in range(HALVINGS):
            length /= 2
            if self._program.objective.negligible(length * direction.w[m:], old.point.x):
                return
            yield self.trial(old.w + length * direction.w), direction, length, length

    def _accepts(
        self, here: FilterTrial, trial: FilterTrial, slope: float, length: float, noise: float
    ) -> bool:
        """Test a point. One that passes gets its derivatives, and may add `here` to the filter."""
        if not self.admits(trial, noise):
            return False
        rise, violation = trial.phi - here.phi - noise, here.violation
        armijo_holds = rise <= ARMIJO * length * min(slope, 0.0)
        switching = slope < 0 and (
            length * np.float64(-slope / self._f_size) ** SLOPE_POWER > violation**VIOLATION_POWER
        )
        if violation <= self.violation(here.point.rounding) or (
            switching and violation <= self.small
        ):
            return armijo_holds and self._program.differentiate(trial.point)
        explained_rise = max(slope, 0.0) + violation * self._f_size + self._mu * self._barrier.count
        less_violation, less_phi = self._with_margins(here)
        better = trial.violation <= less_violation or trial.phi <= less_phi + noise
        if not (
            better
            and rise <= MOST_RISE * explained_rise
            and self._program.differentiate(trial.point)
        ):
            return False
        if not (switching and armijo_holds):
            self.add_to_filter(here)
        return True

    def _with_margins(self, trial: FilterTrial) -> tuple[float, float]:
        return (1 - MARGIN) * trial.violation, trial.phi - ARMIJO * trial.violation * self._f_size
