"""The state of a fit, as its stopping rules see it."""

from __future__ import annotations

import contextlib
import math
from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...problem.arrays import EPS, Matrix, Vector, dot, largest
from ...problem.calls import LimitReached
from ...problem.interruptions import Progress
from ...problem.objective import RESOLUTION, Point
from ...stopping.actions import CONTINUE, Estimate, Outcome
from ...stopping.criteria import Criterion
from ...stopping.kinks import LENIENCE
from ...stopping.merit import SAMPLING_RADIUS, Combination, Merit, shortest_in_hull
from ...stopping.progress import RECORD, Stagnation
from ...stopping.run import MeritRun
from ...stopping.sequence import TerminationTest
from ...stopping.statuses import Status
from ...stopping.taylor import refute_gradient
from ...stopping.tolerances import SHORT_STEP, TIGHT, Remainder, Tolerances
from ..linear.iterative import Iterative
from ..linear.jacobians import term_sizes
from ..linear.linearised import Factored
from ..residuals.cost import Cost, FitPoint
from . import criteria
from .difference_errors import NEGLIGIBLE, differences_suffice, noise_floor, refine_jacobian
from .null_space import Valleys, have_no_effect, zero_columns

UNREACHABLE = 3.0  # times the resolution: under noise, no step can be sure to show such a decrease
PATIENCE = 3  # iterations, with the cost flat to rounding, in which the next step does not shrink
POOR = 1e-3  # a step is poor if it brings less than this share of the predicted decrease
MOST_POOR = 5  # such steps, and one for each variable, before the run counts as stalled
FORWARD_ERROR = 4.0  # times xtol: the error in x that forward differences may leave
LAST_MOVE = 1e-6  # of x: over such a step J, and so the covariance, keeps about 6 digits
LAST_MOVE_BY_FTOL = 1e-4  # of x: MINPACK's covariance, too, is that before a last step this long
FAST = 0.5  # the most that a step may be of the one before, for their rate to be believed
FAILED = 0.1  # a step that brings less than this share of its predicted decrease has failed
LATE = 1e-6  # of the cost: from a predicted decrease this small, the next step may be the last
CLEAR_OF_KINK = 30.0  # difference steps: a sample this far from a kink has the Jacobian of one side


class CostMerit(Merit[FitPoint]):
    """The cost. Gradients are measured in the metric (J^T J)^-1, so that v predicts |v|^2 / 2."""

    def __init__(self, cost: Cost) -> None:
        super().__init__(cost)
        self._cost = cost

    def trial(self, point: FitPoint, step: Vector) -> FitPoint:
        return self._cost.trial(self._cost.feasible.move(point.x, step)[0])

    def differentiated(self, trial: FitPoint) -> FitPoint | None:
        self._cost.refresh(trial)
        return trial if trial.finite else None

    def shortest(self, bundle: Sequence[FitPoint], point: FitPoint) -> Combination:
        gradients = np.array([each.gradient for each in bundle])
        return Combination(*shortest_in_hull(gradients @ self._root(point)))

    def step_against(self, point: FitPoint, combination: Vector) -> Vector:
        return -self._root(point) @ combination

    def descent_along(self, point: FitPoint, combination: Vector, step: Vector) -> float:
        return dot(combination, combination)

    def sampling_radius(self, point: FitPoint) -> float:
        if (differences := self._cost.differences) is None:
            return SAMPLING_RADIUS
        return max(SAMPLING_RADIUS, CLEAR_OF_KINK * largest(differences.steps / self.sizes(point)))

    def sampled(self, trial: FitPoint) -> FitPoint | None:
        sample = self._cost.point(trial.x, None)
        return sample if sample.finite else None

    @staticmethod
    def _root(point: FitPoint) -> Matrix:
        """Return R with R R^T = (J^T J)^-1 on the free variables."""
        model = point.model
        assert isinstance(model, Factored)
        root = np.zeros((model.size, model.root.shape[1]))
        root[model.free] = model.root / model.errors[model.free, None]
        return root


class FitRun(MeritRun[FitPoint]):
    """The estimate is the Gauss-Newton step and its decrease |Q^T r|^2 / 2, which cost nothing.

    The last step taken would not do: it may be short for other reasons. Over a step of `last_move`
    times x, the result's Jacobian may be stale.
    """

    GTOL, KINK = criteria.GTOL, criteria.KINK

    def __init__(self, cost: Cost, asked: Tolerances, last_move: float = 0.0) -> None:
        super().__init__(CostMerit(cost), asked, remembers=False)
        self.cost, self._last_move = cost, last_move
        self.ftol, self.xtol = asked.ftol, asked.xtol or 0.0
        self.gtol = asked.gtol / cost.unit / cost.unit if asked.gtol else -math.inf
        self.valleys = Valleys(cost)
        self.least_share = max(self.ftol, TIGHT.relative)  # of the cost, to refute a claim
        self.has_sought_linear = False
        self.idle_at: FitPoint | None = None  # where J's null space was shown to have no effect
        self.general: tuple[Any, TerminationTest[Point]] | None = None
        self.was_creeping = False  # whether the poor steps that made a stall still lowered the cost
        self._decreases = deque([0.0], maxlen=MOST_POOR)  # in the cost, over the latest steps
        self._left = self._left_before = Remainder(math.inf, math.inf)
        self._poor, self._most_poor = 0, MOST_POOR + min(cost.x0.size, 100)

    def prepare(self, start: FitPoint) -> None:
        if not math.isfinite(start.value):
            raise ValueError(
                "The residuals must be finite at x0, and so must their cost, got NaN or inf. "
                "Check the data, or start elsewhere."
            )
        self.cost.refresh(start)
        if not start.finite:
            raise self.cost.calls.blocking_error() or ValueError(
                "The Jacobian must be finite at x0, got NaN or inf. Start elsewhere."
            )

    def observe(self, point: FitPoint) -> None:
        """Measure each move against the variable itself, until the residuals have all but gone."""
        cost, previous = self.cost, self.history.latest
        self.history.note(point)
        if previous is not point:
            previous.jacobian = None  # the largest thing in memory, and no longer needed
            self._decreases.append(previous.value - point.value)
        cost.accept(point)
        step, decrease, _ = point.model.gauss_newton
        vanished = point.value <= EPS**2 * cost.start_value
        move = largest(
            step / np.maximum(np.abs(point.x), cost.sizing.least_sizes * (vanished or EPS))
        )
        self._left = Remainder(decrease, move if decrease < math.inf else math.inf)

    def observe_stall(self, point: FitPoint) -> None:
        """A fit may stall any number of times, as along a kink. Its iteration limit ends it."""
        self.was_creeping = self._poor >= self._most_poor and sum(self._decreases) > max(
            self.merit.resolution(point) / 2, NEGLIGIBLE * point.value
        )
        if self._poor >= self._most_poor:
            self._most_poor *= 2  # the rules for a stall are dear, so they are asked ever less
        self.stagnation, self._poor = Stagnation(), 0

    def has_stagnated(self, previous: FitPoint, point: FitPoint) -> bool:
        if previous is point:
            return False
        if point.by_forward_differences != previous.by_forward_differences:
            self.stagnation, self._poor = Stagnation(), 0
        decrease, move = self._left_before = self._left
        if decrease > (noise := self.cost.resolution(point.value)):
            self._poor += self._decreases[-1] < POOR * decrease
            return self._poor >= self._most_poor
        weight = PATIENCE if self.cost.residual_noise.beyond_rounding else 1
        return self.stagnation.count(point.value, noise, move, weight) >= PATIENCE

    def best(self, latest: FitPoint) -> FitPoint:
        cost = self.cost
        if not cost.lowest.value < latest.value - cost.resolution(latest.value):
            return latest
        with contextlib.suppress(LimitReached):
            cost.refresh(cost.lowest)
        return cost.lowest

    def progress(self) -> Progress:
        lowest, unit = self.cost.lowest, self.cost.unit
        return Progress(lowest.x, lowest.value * unit * unit, 0.0, lowest.residuals * unit)

    def predict(self, point: FitPoint) -> Outcome[FitPoint] | None:
        """Claim by SciPy's `ftol` or `xtol`, or a short step whose decrease cannot be seen.

        With a singular J, LSMR's steps are too inexact to meet `xtol`, so there ftol is at least
        1e-8. Without a claim, the next Jacobian is prepared for being the last.
        """
        (decrease, move), value, ftol = self._left, point.value, self.ftol
        is_far = decrease > max(LATE * value, ftol * value, point.cost_error) and move > SHORT_STEP
        if is_far and move >= self.xtol and not point.model.deficient:
            return None  # as at most iterates
        if not (value or point.residuals.any()):
            return Estimate(point, False, decrease).meets(criteria.EXACT, 0.0, 0.0)
        if isinstance(point.model, Iterative) and point.model.deficient:
            ftol = max(ftol, NEGLIGIBLE)
        by_xtol = move < self.xtol and self._would_not_show(point)
        if (change := max(decrease, self._decreases[-1])) < ftol * value:
            estimate = Estimate(point, False, decrease, ftol * value)
            return estimate.meets(criteria.BOTH if by_xtol else criteria.FTOL, change, ftol * value)
        if by_xtol:
            criterion = criteria.with_noise(criteria.XTOL, self.cost, point)
            return Estimate(point, False, decrease).meets(criterion, move, self.xtol)
        if (found := self._unseen(point)) and _is_short(point):
            criterion, left, tolerance = found
            criterion = criteria.with_noise(criterion, self.cost, point)
            return Estimate(point, False, decrease, tolerance).meets(criterion, left, tolerance)
        return CONTINUE if self.cost.differences and self._plan_last_jacobian(point) else None

    def _would_not_show(self, point: FitPoint) -> bool:
        """Return whether the Gauss-Newton step would show neither in the cost nor in r."""
        decrease, xtol, value = self._left.decrease, self.xtol, point.value
        if value < min(2 * decrease, xtol * self.cost.start_value):  # a root: one such step will do
            errors = RESOLUTION * self.cost.function.precision * term_sizes(point.jacobian, point.x)
            return self._left_before.move < xtol or not (np.abs(point.residuals) > errors).any()
        return not decrease > max(xtol * value, point.cost_error)

    def _unseen(self, point: FitPoint) -> tuple[Criterion, float, float] | None:
        """Return why the predicted decrease cannot be had, with the two numbers that show it.

        At a root where J is singular, the cost is below 1e-24 of the first and no longer halves.
        Otherwise the decrease is below 1e-8 of the cost. Either the errors in r and J account for
        it, or the last step predicted as much and did not bring it, as under Huber's loss.
        """
        cost, (decrease, move), value = self.cost, self._left, point.value
        last, vanished = self._decreases[-1], TIGHT.of_descent * cost.start_value
        if last < value < min(2 * decrease, vanished):
            return criteria.SINGULAR_ROOT, value, vanished
        if not decrease <= (tolerance := max(point.cost_error, NEGLIGIBLE * value)):
            return None
        within_error = point.by_forward_differences and move < FORWARD_ERROR * self.xtol
        if move >= self.xtol and (within_error or decrease <= noise_floor(cost, point)):
            return criteria.ROUNDING, decrease, tolerance
        previous, before = self.history.previous, self._left_before.decrease
        if not RECORD * before < decrease < NEGLIGIBLE * value or previous is point:
            return None
        if point.by_forward_differences != previous.by_forward_differences:
            return None
        explicable = RESOLUTION * max(cost.resolution(value), noise_floor(cost, point))
        failed = max(last, explicable) < FAILED * before or decrease < TIGHT.relative * value
        return (criteria.NOT_SMOOTH, decrease, NEGLIGIBLE * value) if failed else None

    def _plan_last_jacobian(self, point: FitPoint) -> bool:
        """Spare the next iterate a forward Jacobian if it will be the last; say if that was done.

        It keeps the present one if the step is short, and meets `ftol`, or is followed by one that
        meets `xtol` at the rate at which the steps have shrunk. If forward differences would not
        do there, or noise makes J look singular, it gets central ones at once.
        """
        cost, (decrease, move), (earlier, moved) = self.cost, self._left, self._left_before
        assert cost.differences is not None
        ftol, xtol, value = self.ftol, self.xtol, point.value
        if decrease < NEGLIGIBLE * value and 0 < (rate := move / moved) < FAST:
            by_ftol = decrease < ftol * value
            by_xtol = move < self._last_move and rate * move < FORWARD_ERROR * xtol
            is_last = by_xtol or (by_ftol and move < LAST_MOVE_BY_FTOL)
            if is_last and differences_suffice(cost, point, ftol * by_ftol, xtol):
                cost.keep_jacobian(point)
                return True
        if self.history.previous is point or not point.by_forward_differences:
            return False
        needed = bool(point.model.deficient and cost.residual_noise.beyond_rounding)
        if not needed and decrease < LATE * value and zero_columns(point) is None:
            rate = min(1.0, decrease / earlier)
            is_last = move * math.sqrt(rate) < xtol or decrease * rate < noise_floor(cost, point)
            needed = is_last and not differences_suffice(cost, point, ftol, xtol)
        return needed and cost.differences.use_central()

    def measure(self, estimate: Estimate[FitPoint]) -> Estimate[FitPoint]:
        cost, point = self.cost, estimate.point
        step, decrease, _ = point.model.gauss_newton
        is_noisy = estimate.stalled and cost.residual_noise.beyond_rounding
        noise = cost.resolution(point.value) * (UNREACHABLE if is_noisy else 1.0)
        if decrease <= noise:
            found = Estimate(point, estimate.stalled, decrease, noise, step)
            return found.meets(self.too_small_to_see(point))
        return Estimate(point, estimate.stalled, decrease, self.tolerance(point), step)

    def tolerance(self, point: FitPoint) -> float:
        return max(max(self.ftol, NEGLIGIBLE) * point.value, self.merit.resolution(point))

    def scale(self, point: FitPoint) -> float:
        return point.value

    def too_small_to_see(self, point: FitPoint) -> Criterion:
        return criteria.with_noise(criteria.ROUNDING, self.cost, point)

    def is_exact(self, point: FitPoint) -> bool:
        return point.value <= self.merit.resolution(point)

    def update_noise(self, point: FitPoint) -> bool:
        """The algorithm measures it too, and stalls, when a short step misses its linear model."""
        cost = self.cost
        is_news = point.noise_revision != cost.residual_noise.revision
        if not (is_news or (not self._is_flat(point) and cost.measure_noise(point))):
            return False
        cost.fit_sizes.start_afresh()
        cost.refresh(point)
        return True

    def errors_could_mislead(self, estimate: Estimate[FitPoint]) -> bool:
        """Two calls settle whether zero columns of J are true, so that no difference would help."""
        cost, point = self.cost, estimate.point
        if cost.differences is None:
            return False
        if estimate.claim is None:
            was_measured = not math.isnan(estimate.decrease)  # and is a decrease that would show
            return (was_measured or self._is_flat(point)) and not self.is_exact(point)
        zero = None if cost.residual_noise.beyond_rounding else zero_columns(point)
        if zero is not None and have_no_effect(cost, point, zero):
            self.idle_at = point
        if estimate.claim.criterion in (criteria.GTOL, criteria.EXACT, criteria.NOT_SMOOTH):
            return False
        ftol = self.ftol * (estimate.decrease < self.ftol * point.value)
        return not differences_suffice(cost, point, ftol, self.xtol, self.idle_at is point)

    def refine_derivatives(self, point: FitPoint) -> bool:
        return refine_jacobian(self.cost, point)

    def refute_derivatives(self, point: FitPoint) -> Status | None:
        if self.cost.differences is not None or self.is_exact(point):
            return None
        return refute_gradient(self.cost, point, point.value)

    def may_be_at_kink(self, estimate: Estimate[FitPoint]) -> bool:
        model = estimate.point.model
        if estimate.is_small or self.cost.residual_noise.beyond_rounding:
            return False
        return isinstance(model, Factored) and bool(model.gauss_newton.step.any())

    def negligible_slope(self, point: FitPoint) -> float:
        return math.sqrt(2 * self.tolerance(point)) / LENIENCE

    def _is_flat(self, point: FitPoint) -> bool:
        return point.model.gauss_newton.decrease <= self.merit.resolution(point)


def _is_short(point: FitPoint) -> bool:
    """Return whether the step is short. A long one matters, however little it lowers the cost."""
    return largest(point.model.gauss_newton.step * point.model.scale) < SHORT_STEP
