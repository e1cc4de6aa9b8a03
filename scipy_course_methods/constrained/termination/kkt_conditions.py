"""The KKT conditions as a stopping test."""

from __future__ import annotations

import math

import numpy as np

from ...problem.arrays import EPS, Vector, dot, largest
from ...stopping.actions import Estimate
from ...stopping.tolerances import LOOSE, SCIPYS_GTOL, SHORT_STEP, Accuracy, Remainder, Tolerances
from ..point import ConstrainedPoint
from ..program import Program

FEASIBLE = 1e-8  # the default tolerance on each constraint; less for one with a small scale
NEARLY_FEASIBLE = 1e-6  # enough where no further progress is possible
REDUCED = 1e-4  # an entry of the Lagrangian's gradient is small at this share of its terms
# The Lagrangian's scaled gradient must be below a share of the scale of f: SMALL_SLOPE where SciPy
# would call it small too, LARGE_F_SLOPE where |f| exceeds LARGE_F, and otherwise TINY_SLOPE.
SMALL_SLOPE, LARGE_F_SLOPE, TINY_SLOPE = 1e-6, 1e-5, 1e-7
LARGE_F = 1e3  # a larger f, such as a sum over many rows, is held to no absolute slope
UNMOVED = 1e-13  # a step of this share of x is lost in its rounding, and so is the decrease
REGULAR = 1e6  # multipliers above this many times the gradient show dependent constraints


class KKTTest:
    """Says what a point lacks: feasibility, and a decrease that matters and can be seen."""

    def __init__(
        self, program: Program, tolerances: Tolerances, start: ConstrainedPoint, gtol: float
    ) -> None:
        self._program, self._scales, self._tolerances = program, program.scales, tolerances
        self.accuracy = Accuracy(tolerances, start.value, program.objective.sizing.span)
        self.by_default = not tolerances.replaces_default_test
        given = [each for each in (tolerances.gtol, tolerances.ftol or None) if each is not None]
        self._feasible = min(*given, NEARLY_FEASIBLE) if given else FEASIBLE
        self._gtol = gtol
        # An x that runs away must not excuse any violation as rounding.
        first = start.rounding + EPS * (np.abs(start.excess) + start.row_scales)
        first[program.constraints.linear] = np.inf
        self._most_rounding = np.maximum(NEARLY_FEASIBLE / 2, 1e6 * first)
        self._measured: tuple[ConstrainedPoint | None, float] = None, 0.0

    def infeasibility(self, point: ConstrainedPoint) -> float:
        """Return the largest violation beyond rounding, each over its scale if that is below 1."""
        if point is not self._measured[0]:
            worst = point.violation
            if worst:
                excess = np.abs(point.excess) - np.minimum(point.rounding, self._most_rounding)
                worst = largest(np.fmax(excess / np.minimum(self._scales.row_scales, 1.0), 0.0))
            self._measured = point, worst
        return self._measured[1]

    def is_feasible(self, point: ConstrainedPoint, tolerance: float | None = None) -> bool:
        """Return whether each constraint holds to a tolerance, by default the final one."""
        return self.infeasibility(point) <= (self._feasible if tolerance is None else tolerance)

    def remainder(self, point: ConstrainedPoint) -> Remainder:
        """Return what the algorithm's model expects, or else |D grad L|^2 / scale(f)."""
        if not point.gradient_scale:  # with no multipliers at all, the Lagrangian is flat
            return Remainder(0.0, 0.0)
        if point.prediction is not None:
            move = largest(point.prediction.step / point.sizes)
            return Remainder(0.0 if move < UNMOVED else point.prediction.decrease, move)
        slopes = point.reduced * point.sizes
        curvature = max(
            point.gradient_scale, abs(self._program.objective.start_value - point.value)
        )
        return Remainder(dot(slopes, slopes) / curvature, largest(slopes) / curvature)

    def noise(self, point: ConstrainedPoint) -> float:
        """Return the decrease that errors in f and in the constraints would hide."""
        of_constraints = dot(np.abs(point.multipliers[: point.values.size]), point.rounding)
        return self._program.objective.resolution(point.value) + of_constraints

    def violation_cost(self, point: ConstrainedPoint) -> float:
        """Return |multipliers|^T |violation|: the change in f if the violations were removed."""
        return dot(np.abs(point.multipliers[: point.values.size]), np.abs(point.excess))

    def tolerance(self, point: ConstrainedPoint, move: float = 1.0) -> float:
        """Return the decrease that is too small to matter or to see, for a step of this length."""
        allowed = self.accuracy.tolerance(point.value, 0.0, move)
        if self.by_default:  # an infeasible start may have f's final value by chance
            allowed = max(
                allowed,
                min(
                    LOOSE.of_descent * point.gradient_scale,
                    LOOSE.relative * self._scales.value_range,
                ),
            )
        return max(min(allowed, self._tolerances.ftol or math.inf), self.noise(point))

    def ftol_tolerance(self, point: ConstrainedPoint) -> float:
        """Return the decrease that the caller's `ftol` accepts. It is absolute, as in SLSQP."""
        return min(self._tolerances.ftol, self.accuracy.by_ftol(point.value))

    def may_be_small(self, point: ConstrainedPoint) -> bool:
        """Return False if the default test is off, or a quick bound shows that it is not met."""
        if not (self.by_default and point.prediction and point.gradient_scale):
            return self.by_default
        most = max(self.accuracy.upper_bound(point.value), LOOSE.of_descent * point.gradient_scale)
        decrease = point.prediction.decrease
        return decrease <= most or self.remainder(point).decrease <= self.noise(point)

    def estimate(
        self, point: ConstrainedPoint, stalled: bool = False
    ) -> Estimate[ConstrainedPoint]:
        """Return the model's decrease plus the complementarity, and the tolerance on that."""
        decrease, move = self.remainder(point)
        decrease += point.complementarity if point.gradient_scale else 0.0
        return Estimate(point, stalled, decrease, self.tolerance(point, move))

    def is_accurate(self, point: ConstrainedPoint) -> bool:
        """Return whether the Lagrangian's gradient is small too, and |multipliers|^T violation.

        For an f of ordinary size, that takes a slope which SciPy's methods would call small.
        """
        if not point.gradient_scale:
            return True
        (decrease, move), objective = self.remainder(point), self._program.objective
        if self.violation_cost(point) > self.tolerance(point, move):
            return False
        if self.accuracy.is_settled(decrease):
            return True
        height, descent = abs(point.value), abs(objective.start_value - point.value)
        slope, scale = largest(point.reduced * point.sizes), max(point.gradient_scale, height)
        if point.optimality <= SCIPYS_GTOL and slope <= SMALL_SLOPE * max(scale, descent):
            return True
        inexact = self._program.differences or objective.function.noise.measured
        return slope <= (LARGE_F_SLOPE if height > LARGE_F else TINY_SLOPE) * scale or bool(
            inexact and decrease <= self.noise(point)
        )

    def is_reliable(self, point: ConstrainedPoint, slopes: Vector | None = None) -> bool:
        """Return whether every entry of the Lagrangian's gradient is small, whatever B says.

        A quasi-Newton B may be far too large in directions that no step has taken. So with T_i the
        larger of entry i's terms and of the largest |g_i| so far, all times the variable's size,
        the entry must be within max(1e-4 T_i, 3 sqrt(noise T_i), tolerance).
        """
        slopes = np.abs(point.reduced if slopes is None else slopes) * point.sizes
        before = np.maximum(self._scales.slopes, point.terms()) * point.sizes
        before = np.maximum(before, self.accuracy.least_scale)
        allowed = np.maximum(REDUCED * before, 3 * np.sqrt(self.noise(point) * before))
        return not (
            point.gradient_scale and (slopes > np.maximum(allowed, self.tolerance(point))).any()
        )

    def tolerates(self, point: ConstrainedPoint, slope: float, decrease: float) -> bool:
        """Return whether an error of this slope, which could hide this decrease, does no harm."""
        if point.optimality <= self._gtol:
            return slope <= self._gtol
        return decrease < max(self.tolerance(point, SHORT_STEP), self._tolerances.ftol)

    def is_degenerate(self, point: ConstrainedPoint) -> bool:
        """Return whether the multipliers show that the active constraints are dependent."""
        return self.multiplier_ratio(point) > REGULAR

    def multiplier_ratio(self, point: ConstrainedPoint) -> float:
        """Return max |multiplier_i| |D grad c_i| over the largest |D g| so far."""
        terms = point.multipliers[: point.values.size] * point.row_scales
        return largest(terms) / self._scales.gradient_scale if self._scales.gradient_scale else 0.0
