"""The KKT conditions as a stopping test, and the signs that a run will not meet them."""

from __future__ import annotations

import math

import numpy as np

from ...problem.arrays import EPS, Vector, dot, largest
from ...stopping import statuses
from ...stopping.goal import ENOUGH, NEAR, SCIPYS_GTOL, Goal, Remainder
from ...stopping.statuses import Status
from ...stopping.tolerances import Tolerances
from ..point import ConstrainedPoint
from ..program import Program

FEASIBLE = 1e-8  # the default tolerance on each constraint; less for one with a small span
NEARLY_FEASIBLE = 1e-6  # enough where no further progress is possible
ROUGHLY_FEASIBLE = 1e-4  # below this, a run's trouble is not with feasibility
EXPLORED = 1e-4  # a slope has been worked on once it is this share of what it was, or of its terms
MODEST, SMALL, TINY = 1e-5, 1e-6, 1e-7  # slopes of the Lagrangian, as shares of the scale of f
ORDINARY = 1e3  # a larger f, such as a sum over many rows, is held to no absolute slope
UNMOVED = 1e-13  # a step of this share of x is lost in its rounding, and so is the gain
PATIENCE = 25  # iterations without a record in f, the violation or the KKT error
CRAWL = 3  # short steps in a row that hardly lower the violation, or are blocked
BLOCKED = 1e-5  # a step length that no poor model accounts for, time after time
REGULAR = 1e6  # multipliers above this many times the gradient show dependent constraints
BLOWN_UP = 1e9  # and those above this many will not come back


class KKTTest:
    """Says what a point lacks: feasibility, and a fall in f that matters and can be seen."""

    def __init__(self, program: Program, tolerances: Tolerances, start: ConstrainedPoint) -> None:
        self._program, self._scales, self._tolerances = program, program.scales, tolerances
        self._goal = Goal(tolerances, start.value)
        self.by_default = not tolerances.replaces_default_test
        given = [each for each in (tolerances.gtol, tolerances.ftol or None) if each is not None]
        self._feasible = min(*given, NEARLY_FEASIBLE) if given else FEASIBLE
        self._gtol = max(
            tolerances.gtol or 0.0,
            tolerances.gtol_rel * self._slope(start) if tolerances.gtol_rel else 0.0,
        )
        # An x that runs away must not excuse any violation as rounding.
        first = start.rounding + EPS * (np.abs(start.excess) + start.scaled_row_norms)
        first[program.constraints.linear] = np.inf
        self._most_rounding = np.maximum(NEARLY_FEASIBLE / 2, 1e6 * first)
        self._measured: tuple[ConstrainedPoint | None, float] = None, 0.0

    def infeasibility(self, point: ConstrainedPoint) -> float:
        """Return the largest violation beyond rounding, each over its span if that is below 1."""
        if point is not self._measured[0]:
            worst = point.violation
            if worst:
                beyond = np.abs(point.excess) - np.minimum(point.rounding, self._most_rounding)
                worst = largest(
                    np.fmax(beyond / np.minimum(self._scales.scaled_row_norms, 1.0), 0.0)
                )
            self._measured = point, worst
        return self._measured[1]

    def is_feasible(self, point: ConstrainedPoint, tolerance: float | None = None) -> bool:
        """Return whether each constraint holds to a tolerance, by default the final one."""
        return self.infeasibility(point) <= (self._feasible if tolerance is None else tolerance)

    def remainder(self, point: ConstrainedPoint) -> Remainder:
        """Return what the algorithm's model expects, or else what a round model of f would."""
        if not point.scaled_gradient_norm:  # with no multipliers at all, the Lagrangian is flat
            return Remainder(0.0, 0.0)
        if point.prediction is not None:
            move = largest(point.prediction.step / point.sizes)
            return Remainder(0.0 if move < UNMOVED else point.prediction.decrease, move)
        slopes = point.reduced * point.sizes
        bend = max(
            point.scaled_gradient_norm, abs(self._program.objective.start_value - point.value)
        )
        return Remainder(dot(slopes, slopes) / bend, largest(slopes) / bend)

    def noise(self, point: ConstrainedPoint) -> float:
        """Return the gain that errors in f and in the constraints would hide."""
        blur = dot(np.abs(point.multipliers[: point.values.size]), point.rounding)
        return self._program.objective.noise(point.value) + blur

    def violation_worth(self, point: ConstrainedPoint) -> float:
        """Return by how much f would change if the violations were mended."""
        return dot(np.abs(point.multipliers[: point.values.size]), np.abs(point.excess))

    def allowance(self, point: ConstrainedPoint, move: float = 1.0) -> float:
        """Return the gain that is too small to matter or to see, for a step of this length."""
        allowed = self._goal.allowance(point.value, 0.0, move)
        if self.by_default:  # an infeasible start may have f's final value by chance
            allowed = max(
                allowed,
                min(
                    ENOUGH.settled_share * point.scaled_gradient_norm,
                    ENOUGH.share * self._scales.value_range,
                ),
            )
        return max(min(allowed, self._tolerances.ftol or math.inf), self.noise(point))

    def callers_ending(self, point: ConstrainedPoint, last_change: float) -> Status | None:
        """Return the ending that the caller's `gtol` or `ftol` asks for at a feasible point."""
        ftol = self._tolerances.ftol  # absolute, as SLSQP has it
        if not self.by_default and self._slope(point) <= self._gtol:
            return statuses.CONVERGED
        if abs(last_change) < ftol:
            left = (
                self.remainder(point).decrease + point.complementarity + self.violation_worth(point)
            )
            if left < min(ftol, self._goal.ftol_allowance(point.value)):
                return statuses.WITHIN.format(name="ftol")
        return None

    def is_enough(self, point: ConstrainedPoint) -> bool:
        """Return whether what is left is too small to matter or to see."""
        decrease, move = self.remainder(point)
        allowed = self.allowance(point, move)
        return not point.scaled_gradient_norm or (
            decrease <= allowed and decrease + point.complementarity <= allowed
        )

    def is_ample(self, point: ConstrainedPoint) -> bool:
        """Return whether, beyond that, x is accurate and the violation is worth next to nothing.

        For an f of ordinary size, that takes a slope which SciPy's methods would call small.
        """
        if not point.scaled_gradient_norm:
            return True
        (decrease, move), objective = self.remainder(point), self._program.objective
        if self.violation_worth(point) > self.allowance(point, move):
            return False
        height, descent = abs(point.value), abs(objective.start_value - point.value)
        slope, scale = largest(point.reduced * point.sizes), max(point.scaled_gradient_norm, height)
        if point.optimality <= SCIPYS_GTOL and slope <= SMALL * max(scale, descent):
            return True
        blurred = self._program.differences or objective.function.measured_noise
        return slope <= (MODEST if height > ORDINARY else TINY) * scale or bool(
            blurred and decrease <= self.noise(point)
        )

    def is_explored(self, point: ConstrainedPoint, slopes: Vector | None = None) -> bool:
        """Return whether the model can be believed: it is blind to a slope that has never moved.

        Each entry of the Lagrangian's gradient must have shrunk or cancelled, as far as noise
        allows, or be so small that it would not matter over the variable's whole size.
        """
        slopes = np.abs(point.reduced if slopes is None else slopes) * point.sizes
        before = np.maximum(self._scales.slopes, point.terms()) * point.sizes
        allowed = np.maximum(EXPLORED * before, 3 * np.sqrt(self.noise(point) * before))
        return not (
            point.scaled_gradient_norm
            and (slopes > np.maximum(allowed, self.allowance(point))).any()
        )

    def can_bear(self, point: ConstrainedPoint, slope: float, decrease: float) -> bool:
        """Return whether an error of this slope, which could hide this gain, does no harm."""
        if not self.by_default and self._slope(point) <= self._gtol:
            return slope <= self._gtol
        return decrease < max(self.allowance(point, NEAR), self._tolerances.ftol)

    def is_degenerate(self, point: ConstrainedPoint) -> bool:
        """Return whether the multipliers show that the active constraints are dependent."""
        return self.multiplier_ratio(point) > REGULAR

    def multiplier_ratio(self, point: ConstrainedPoint) -> float:
        """Return the pull of the strongest constraint over the steepest slope of f so far."""
        pulls = point.multipliers[: point.values.size] * point.scaled_row_norms
        return (
            largest(pulls) / self._scales.largest_gradient_norm
            if self._scales.largest_gradient_norm
            else 0.0
        )

    def _slope(self, point: ConstrainedPoint) -> float:
        if self._tolerances.norm == math.inf:
            return point.optimality
        return max(point.optimality, float(np.linalg.norm(point.reduced, self._tolerances.norm)))


class Progress:
    """Notices a run that goes on taking steps without getting anywhere."""

    def __init__(self, program: Program, test: KKTTest) -> None:
        self._program, self._test = program, test
        self._value = self._violation = self._error = self._latest = math.inf
        self._idle = self._crawl = 0

    def has_ended(self, point: ConstrainedPoint) -> bool:
        """Return whether the run has stopped making progress. Every iterate must come by."""
        violation = self._test.infeasibility(point)
        near = violation <= ROUGHLY_FEASIBLE
        margin = self._program.objective.noise(point.value) if near else 1e-3 * abs(point.value)
        self._idle += 1
        if point.value < self._value - margin:
            self._value, self._idle = point.value, 0
        if 1.1 * violation < self._violation:
            self._violation, self._idle = violation, 0
        may_count = self._idle and (near or violation < 10 * self._violation)
        if may_count and 1.1 * point.optimality < self._error:
            self._error, self._idle = point.optimality, 0
        length = point.step or 1.0
        crawling = length < BLOCKED if near else length < 0.1 and violation > 0.9 * self._latest
        from_inside = self._program.land is not None  # then steps are short, and f rises with mu
        crawling &= not from_inside
        self._crawl, self._latest = self._crawl + 1 if crawling else 0, violation
        blown_up = self._test.multiplier_ratio(point) > BLOWN_UP
        return self._idle > PATIENCE * (3 if from_inside else 1) or self._crawl >= CRAWL or blown_up
