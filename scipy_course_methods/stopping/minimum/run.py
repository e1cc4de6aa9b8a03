"""The state of a minimisation, as its stopping rules see it."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...curvature.secant_model import SecantModel
from ...curvature.source import Hessians
from ...problem.arrays import Vector
from ...problem.interruptions import Progress
from ...problem.objective import Objective, Point
from .. import criteria, statuses
from ..actions import Estimate
from ..creeping import Creeping
from ..diagnosis import falls_outwards, has_diverged, no_progress, unbounded
from ..history import History
from ..statuses import Status
from ..taylor import wrong_jac
from ..tolerances import Tolerances
from .decrement import Decrement

MOST_RESTARTS = 20
HARMLESS = 0.1  # of the default tolerance: a resolution of f below this is as good as rounding


class OwnTest(NamedTuple):
    """A method's own stopping test, measure(point) <= tolerance, under the name of its option."""

    option: str
    measure: Callable[[Point], float]
    tolerance: float


# Why a method's own step fails at a point where it has stalled, if the method can tell.
OwnFailure = Callable[[Point], Status | None]


class MinimumRun:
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
        self.objective, self.asked = objective, asked
        self.hessians = hessians if hessians is not None and hessians.exact else None
        self.secant_model, self.own_test, self.own_failure = secant_model, own_test, own_failure
        self.levelling: Vector | None = None  # the latest step along which f was levelling off
        self._levelling_decrease = 0.0  # in f, over that step
        self.has_stalled = False
        self.value_at_reset = math.inf  # f when the model was last given up
        self.polish: tuple[Point, float] | None = None  # where it began, and iterations left

    def begin(self, start: Point) -> Status | None:
        objective, asked = self.objective, self.asked
        self.history, self._restarts = History(objective, start), 0
        if conflict := objective.feasible.conflict(start.x):
            return statuses.INCONSISTENT.format(detail=conflict)
        if not math.isfinite(start.value):
            return statuses.BAD_START.format(what="f")
        objective.refresh(start)
        self.creeping = Creeping(start.x.size)
        self.decrement = Decrement(objective, asked, start.value, self.hessians, self.secant_model)
        self.gtol = max(asked.gtol or 0.0, (asked.gtol_rel or 0.0) * self.gradient_norm(start))
        return None if start.finite else statuses.BAD_START.format(what="The gradient")

    def observe(self, point: Point) -> None:
        history = self.history
        history.note(point)
        if self.creeping.is_due(calls := self.objective.calls.nfev):
            self.creeping.note(calls, history.lowest.value, self.objective.scale(point.value))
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
            self.count_restart()

    def track_progress(self) -> bool:
        history, differences = self.history, self.objective.differences
        if history.count_idle():
            return True
        if differences and differences.exceed_step(history.previous.x, history.latest.x):
            return True
        return history.iterations % 8 == 0 and has_diverged(self.objective, history.latest)

    def measure(self, estimate: Estimate[Point]) -> Estimate[Point]:
        estimate = self.decrement.measure(estimate.point, estimate.stalled)
        short_of_gtol = estimate.stalled and self.gtol  # a step may still lower the gradient
        converged = estimate.is_small and estimate.reliable and not short_of_gtol
        if self.noise_matters(estimate.point) and self.can_use_values(estimate.point):
            converged = False  # differences of noise prove nothing
        return self.claim(estimate) if converged else estimate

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

    def claim(self, estimate: Estimate[Point]) -> Estimate[Point]:
        """Claim that the estimate's decrease is within its tolerance."""
        option = None if estimate.stalled else self.decrement.option_met()
        if option:
            return estimate.meets(criteria.within(option))
        if estimate.stalled or self.objective.is_noisy(estimate.point):
            return estimate.meets(criteria.too_small_to_see(self.objective, estimate.point))
        return estimate.meets(criteria.DECREASE)

    def diagnose(self, estimate: Estimate[Point]) -> Status:
        assert estimate.step is not None
        objective, point = self.objective, estimate.point
        if falls_outwards(objective, point):
            return unbounded(point)
        return wrong_jac(objective, point, estimate.step) or no_progress(objective, point)

    def best(self, latest: Point) -> Point:
        return self.history.best(latest)

    def progress(self) -> Progress:
        return Progress(self.objective.lowest_x, self.objective.lowest_value)

    def gradient_norm(self, point: Point) -> float:
        """Return the norm of the projected gradient, of the order that the caller chose."""
        order = self.asked.norm
        return (
            point.optimality if order == math.inf else float(np.linalg.norm(point.reduced, order))
        )

    def count_restart(self) -> None:
        """Charge the budget that makes every run end."""
        self._restarts += 1

    @property
    def may_restart(self) -> bool:
        return self._restarts <= MOST_RESTARTS

    @property
    def may_move(self) -> bool:
        """Whether a rule may restart the algorithm at another point."""
        return self.may_restart and not self.asked.textbook_steps

    def reset_model(self) -> None:
        """Make the method forget its model, but not the variables' sizes that the steps showed."""
        if self.secant_model is not None:
            self.secant_model.reset()
            self.objective.learn_metric(self.history.recent)
