"""The state of a minimisation, as its stopping rules see it."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ...curvature.secant import SecantModel
from ...curvature.source import Hessians
from ...problem.arrays import Mask, Vector, dot, largest, norm
from ...problem.calls import LimitReached
from ...problem.objective import Objective, Point
from ...problem.refinement import refine_gradient, update_noise
from .. import criteria, statuses
from ..actions import Estimate, Outcome
from ..merit import Merit
from ..run import MeritRun
from ..saddles import leave_saddle
from ..statuses import Status
from ..taylor import fails_trapezoid_rule, is_borne_out, refute_gradient, wrong_jac
from ..tolerances import LOOSE, Tolerances
from .decrement import Decrement

PATIENCE = 20  # iterations that lower neither f nor the gradient before a run counts as stalled
HARMLESS = 0.1  # of the default tolerance: a resolution of f below this is as good as rounding
STEEP = 1e-3  # a gradient that keeps this share of its first norm may belong to a kink
SHORT_COMBINATION = 1e-5  # of the scale of f: scaled gradients that combine to less have cancelled


class OwnTest(NamedTuple):
    """A method's own stopping test, measure(point) <= tolerance, under the name of its option."""

    option: str
    measure: Callable[[Point], float]
    tolerance: float


# Why a method's own step fails at a point where it has stalled, if the method can tell.
OwnFailure = Callable[[Point], Status | None]


class _ObjectiveMerit(Merit[Point]):
    """f, whose polls share the workers of its finite differences."""

    def rises(self, point: Point, steps: Iterable[Vector]) -> Iterator[float]:
        objective = self.objective
        if objective.differences is None:
            return super().rises(point, steps)
        points = (objective.feasible.move(point.x, step)[0] for step in steps)
        return (value - point.value for value in objective.function.values(points, point.x.size))


class MinimumRun(MeritRun[Point]):
    """`hessians` is given by second-order methods, and `secant_model` by quasi-Newton ones."""

    def __init__(
        self,
        objective: Objective,
        asked: Tolerances,
        hessians: Hessians | None = None,
        secant_model: SecantModel | None = None,
        own_test: OwnTest | None = None,
        own_failure: OwnFailure | None = None,
    ) -> None:
        super().__init__(_ObjectiveMerit(objective), asked)
        self.hessians = hessians if hessians is not None and hessians.exact else None
        self.secant_model, self.own_test, self.own_failure = secant_model, own_test, own_failure
        self.levelling: Vector | None = None  # the latest step along which f was levelling off
        self._levelling_decrease = 0.0  # in f, over that step
        self.polish: tuple[Point, float] | None = None  # where it began, and iterations left
        self.has_sought_noise = False  # at some stall
        self.refined: Point | None = None  # whose gradient is new since the algorithm was there

    def prepare(self, start: Point) -> Status | None:
        objective = self.objective
        if conflict := objective.feasible.conflict(start.x):
            return statuses.INCONSISTENT.format(detail=conflict)
        if failure := super().prepare(start):
            return failure
        objective.refresh(start)
        models = self.hessians, self.secant_model
        self.decrement = Decrement(objective, self.asked, start.value, *models)
        self.gtol = self.asked_gtol(start)  # by default 0, which holds in a corner of a box
        return None if start.finite else statuses.BAD_START.format(what="The gradient")

    def observe(self, point: Point) -> None:
        history = self.history
        history.note(point)
        if history.previous is not point:
            self.decrement.observe(history.previous, point)
            self._watch_levelling(point, history.previous.value - point.value)

    def _watch_levelling(self, point: Point, decrease: float) -> None:
        """Note whether f is levelling off. Once it has, guard against cancellation for good."""
        if (step := self.history.levelling_step()) is not None:
            self.levelling, self._levelling_decrease = step, decrease
        elif self.levelling is not None and decrease > self._levelling_decrease:
            self.levelling = None
        if self._levelling_decrease:
            self.objective.guard.arm(point.x, point.value, decrease)

    def observe_stall(self, point: Point) -> None:
        if self.polish is None:
            super().observe_stall(point)

    def has_stagnated(self, previous: Point, point: Point) -> bool:
        objective, error, weight = self.objective, point.optimality, 1.0
        noise = objective.resolution(point.value)
        if not point.value < previous.value - noise:
            if objective.is_noisy(point):  # a new low in the gradient would be luck
                error, weight = math.inf, PATIENCE / 4
            elif objective.negligible(point.x - previous.x, point.x):
                weight = PATIENCE / 2
        idle = self.stagnation.count(point.value, noise, error, weight)
        if idle > PATIENCE + self.history.iterations // 10:
            return True
        differences = objective.differences
        return differences is not None and differences.exceed_step(previous.x, point.x)

    def best(self, latest: Point) -> Point:
        """Return the lowest iterate, or a trial point that is clearly lower still."""
        objective, best = self.objective, super().best(latest)
        if not objective.lowest_value < best.value - objective.resolution(best.value):
            return best
        lowest = Point.without_gradient(objective.lowest_x, objective.lowest_value)
        with contextlib.suppress(LimitReached):
            objective.refresh(lowest)
        return lowest

    def predict(self, point: Point) -> Estimate[Point] | None:
        """Have the decrease measured once the last step and the model both predict little."""
        decrement, previous, own = self.decrement, self.history.previous, self.own_test
        if own is not None and (value := own.measure(point)) <= own.tolerance:
            criterion = criteria.DECREASE._replace(name=own.option, is_callers=True)
            return Estimate(point, False, value, own.tolerance).meets(criterion)
        differences = self.objective.differences
        if differences is not None and differences.all_lost and not differences.is_final:
            return Estimate(point)  # a step along rounding errors would be in vain
        if self.asked.replaces_default_test and not decrement.option_met():
            return None
        if previous is point:
            little, self.refined = self.refined is point, None
        else:
            little = decrement.last_step_predicts_little(previous, point)
            little = little and decrement.is_affordable()
        return Estimate(point) if little and decrement.model_predicts_little(point) else None

    def measure(self, estimate: Estimate[Point], briefly: bool = False) -> Estimate[Point]:
        point = estimate.point
        self.limit_unknown_sizes(point)
        estimate = self.decrement.measure(point, estimate.stalled, briefly)
        short_of_gtol = estimate.stalled and self.gtol  # a step may still lower the gradient
        converged = estimate.is_small and estimate.reliable and not short_of_gtol
        if self.noise_matters(point) and self.can_use_values(point):
            converged = False  # differences of noise prove nothing
        return self.claim(estimate) if converged else estimate

    def limit_unknown_sizes(self, point: Point) -> None:
        """Take a variable that started at 0 to be no larger than x, to keep the probes near x."""
        sizing = self.objective.sizing
        if np.count_nonzero(sizing.unknown):
            sizing.limit(largest(point.x), sizing.unknown)

    def claim(self, estimate: Estimate[Point]) -> Estimate[Point]:
        """Claim that the estimate's decrease is within its tolerance."""
        if not estimate.stalled and (option := self.decrement.option_met()):
            return estimate.meets(criteria.within(option))
        if estimate.stalled or self.objective.is_noisy(estimate.point):
            return estimate.meets(self.too_small_to_see(estimate.point))
        return estimate.meets(criteria.DECREASE)

    def meets_gtol(self, point: Point, norm: float) -> Estimate[Point] | None:
        is_noise = self.objective.differences is not None and self.objective.is_noisy(point)
        return None if is_noise else super().meets_gtol(point, norm)

    def tolerance(self, point: Point) -> float:
        """The gradient does not tighten this one: at a kink it never shrinks."""
        loose = super().tolerance(point)
        if self.asked.ftol:
            loose = min(loose, self.asked.ftol * max(abs(point.value), 1.0))
        return max(loose, self.decrement.tolerance(point, None, stalled=True))

    def noise_matters(self, point: Point) -> bool:
        """Return whether f is noisy, and not far less so than the decrease that would matter."""
        objective = self.objective
        if not objective.is_noisy(point):
            return False
        matters = self.decrement.accuracy.tolerance(point.value, 0.0, 1.0)
        return objective.resolution(point.value) > HARMLESS * matters

    def can_use_values(self, point: Point) -> bool:
        """Return whether a run on differences can afford the n^2 / 2 calls of a whole Hessian."""
        objective = self.objective
        if not objective.differences or self.asked.textbook_steps or self.decrement.option_met():
            return False
        return point.x.size**2 / 2 <= objective.calls.nfev

    def update_noise(self, point: Point) -> bool:
        differences, self.has_sought_noise = self.objective.differences, True
        was_corrected = differences is not None and differences.allow_correction(False)
        again = self.measure_noise(point) or was_corrected
        return refine_gradient(self.objective, point, again)

    def measure_noise(self, point: Point) -> bool:
        """Measure the noise, and jumps along the model's step; return whether it has changed."""
        return update_noise(self.objective, point, self.decrement.model_step(point)(point.reduced))

    def errors_could_mislead(self, estimate: Estimate[Point]) -> bool:
        """Forward differences are off by h f'' / 2, which shifts the minimiser, and by rounding.

        f'' is that of the poll, or until then the largest that the steps have shown. They are not
        believed, either, after a stall, if the last step contradicts them, or if the poll has found
        f flat in a free variable. Whoever gives `ftol` or `xtol` is spared all but the first.
        """
        point, differences = estimate.point, self.objective.differences
        if differences is None or differences.is_final:
            return False
        if estimate.stalled:
            return not estimate.claim
        if self.decrement.option_met():
            return False
        by_gtol = estimate.claim is not None and estimate.claim.criterion is self.GTOL
        if differences.user_fixed:
            return not (by_gtol and differences.can_resolve(point.value, self.gtol))
        objective, previous, tolerance = (
            self.objective,
            self.history.previous,
            self.tolerance(point),
        )
        if previous is not point and fails_trapezoid_rule(objective, previous, point, tolerance):
            return True
        is_polled = point is self.polled and self.curvatures is not None
        curvatures = self.curvatures if is_polled else self._secant_curvatures(point)
        assert curvatures is not None
        noise, sizes = objective.function.noise(point.value), self.merit.sizes(point)
        errors = point.face.project(differences.errors(noise, curvatures, sizes))
        if is_polled and (errors * (np.abs(curvatures) * sizes**2 <= tolerance)).any():
            return True
        return (
            not norm(errors) <= self.gtol / 2
            if self.gtol
            else self.decrement.hidden_by(point, errors)
        )

    def _secant_curvatures(self, point: Point) -> Vector:
        """Return |D y|^2 / s^T y for the latest steps, over the squares of the sizes D."""
        sizes, most = self.objective.size(point.x), 0.0
        for each in list(self.history.recent)[-2:]:
            change = point.reduced - each.reduced
            if (curvature := dot(point.x - each.x, change)) > 0:
                most = max(most, norm(change * sizes) ** 2 / curvature)
        return most / sizes**2

    def refine_derivatives(self, point: Point) -> bool:
        """Take central differences. Nearby gradients are `CorrectedForward` ones until a stall."""
        objective, differences = self.objective, self.objective.differences
        if differences is None:
            return False
        forward, was_forward = point.gradient, differences.scheme == "2-point"
        seems_smooth = was_forward and not (self.has_sought_noise or objective.is_noisy(point))
        if was_forward:
            differences.allow_correction(seems_smooth)
        self.refined = point if refine_gradient(objective, point) else None
        if seems_smooth and differences.show_noise(point.value, forward, point.gradient):
            self.update_noise(point)
        return self.refined is point

    def refute_derivatives(self, point: Point) -> Status | None:
        objective = self.objective
        scale = objective.least_scale(point.value) or abs(point.value)
        if objective.differences or is_borne_out(objective, [*self.history.recent, point], scale):
            return None
        return refute_gradient(objective, point, scale)

    def off_saddle(self, point: Point) -> Point | None:
        if self.hessians is None:
            return None
        descent = self.objective.start_value - point.value
        noise = max(self.merit.resolution(point), LOOSE.of_descent * descent)
        return leave_saddle(self.merit, point, self.hessians.at(point), point.face, noise)

    def unproven_variables(self, point: Point) -> Mask | bool:
        """Forward differences prove no slope, and central ones none on a bound or under noise."""
        if (differences := self.objective.differences) is None or differences.user_fixed:
            return False
        free = np.ones(point.x.size, bool) if point.face.free is None else point.face.free
        return ~free | (differences.scheme == "2-point" or self.objective.is_noisy(point))

    def may_be_at_kink(self, estimate: Estimate[Point]) -> bool:
        if estimate.stalled:
            return True
        steep = estimate.point.optimality > STEEP * self.history.start.optimality
        return (steep or not estimate.reliable) and not (self.hessians and self.hessians.given)

    def negligible_slope(self, point: Point) -> float:
        return SHORT_COMBINATION * self.objective.scale(point.value)

    def reset_model(self, point: Point) -> None:
        """Make the method forget its model, but not the variables' sizes that the steps showed."""
        if self.secant_model is not None:
            self.secant_model.reset()
            self.objective.learn_metric(self.history.recent)

    def after_climb(self, estimate: Estimate[Point]) -> Outcome[Point] | None:
        """Plain Newton is drawn to a maximum as much as to a minimum."""
        is_maximum = self.asked.textbook_steps and self.off_saddle(estimate.point)
        return statuses.SADDLE if is_maximum else self.no_progress(estimate.point)

    def diagnose(self, estimate: Estimate[Point]) -> Status:
        assert estimate.step is not None
        point = estimate.point
        return wrong_jac(self.objective, point, estimate.step) or self.no_progress(point)
