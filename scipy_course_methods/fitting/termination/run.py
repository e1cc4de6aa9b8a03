"""The state of a fit, as its stopping rules see it."""

from __future__ import annotations

import contextlib
import math
from typing import Any, NamedTuple

import numpy as np

from ...problem.arrays import EPS, largest
from ...problem.calls import LimitReached
from ...problem.interruptions import Progress
from ...problem.objective import Point
from ...stopping.accuracy import TIGHT, Remainder
from ...stopping.actions import Estimate
from ...stopping.diagnosis import no_progress
from ...stopping.sequence import TerminationTest
from ...stopping.statuses import Status
from ..residuals.cost import Cost, FitPoint
from . import criteria
from .difference_errors import NEGLIGIBLE
from .stagnation import Stagnation
from .valleys import Valleys

UNREACHABLE = 3.0  # times the resolution: under noise, no step can be sure to show such a decrease


class FitTolerances(NamedTuple):
    """SciPy's three tolerances; 0 turns a test off."""

    ftol: float
    xtol: float
    gtol: float


class FitRun:
    """The estimate is the Gauss-Newton step and its decrease |Q^T r|^2 / 2, which cost nothing.

    The last step taken would not do: it may be short for other reasons.
    """

    def __init__(self, cost: Cost, asked: FitTolerances, last_move: float = 0.0) -> None:
        self.last_move = last_move  # of x: over such a step the result's Jacobian may be stale
        self.cost, self.asked = cost, asked
        self.stagnation, self.valleys = Stagnation(cost.x0.size), Valleys(cost)
        self.least_share = max(asked.ftol, TIGHT.relative)  # of the cost, to refute a claim
        self.has_sought_linear = False
        self.idle_at: FitPoint | None = None  # where J's null space was shown to have no effect
        self.general: tuple[Any, TerminationTest[Point]] | None = None

    def begin(self, start: FitPoint) -> None:
        self.start = self.previous = self.latest = start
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
        previous = self.previous = self.latest
        self.latest = point
        if previous is not point:
            previous.jacobian = None  # the largest thing in memory, and no longer needed
            self.stagnation.note_step(previous.value - point.value)
        self.cost.accept(point)
        self.remainder = self._remainder(point)

    def observe_stall(self, point: FitPoint) -> None:
        self.was_creeping = self.stagnation.is_creeping
        self.stagnation.restart()

    def track_progress(self) -> bool:
        cost, previous, point = self.cost, self.previous, self.latest
        if previous is point:
            return False
        if point.by_forward_differences != previous.by_forward_differences:
            self.stagnation.restart()
        noise, is_noisy = cost.resolution(point.value), cost.residual_noise.beyond_rounding > 0
        return self.stagnation.count(point.value, self.remainder, noise, is_noisy)

    def measure(self, estimate: Estimate[FitPoint]) -> Estimate[FitPoint]:
        cost, point = self.cost, estimate.point
        step, decrease, _ = point.model.gauss_newton
        is_noisy = estimate.stalled and cost.residual_noise.beyond_rounding
        noise = cost.resolution(point.value) * (UNREACHABLE if is_noisy else 1.0)
        if decrease <= noise:
            criterion = criteria.with_noise(criteria.ROUNDING, cost, point)
            return Estimate(point, estimate.stalled, decrease, noise, step).meets(criterion)
        tolerance = max(self.asked.ftol, NEGLIGIBLE) * point.value
        return Estimate(point, estimate.stalled, decrease, tolerance, step)

    def diagnose(self, estimate: Estimate[FitPoint]) -> Status:
        return no_progress(self.cost, estimate.point)

    def best(self, latest: FitPoint) -> FitPoint:
        cost = self.cost
        if not cost.lowest.value < latest.value - cost.resolution(latest.value):
            return latest
        with contextlib.suppress(LimitReached):
            cost.refresh(cost.lowest)
        return cost.lowest

    def progress(self) -> Progress:
        lowest = self.cost.lowest
        return Progress(lowest.x, lowest.value, 0.0, lowest.residuals)

    def _remainder(self, point: FitPoint) -> Remainder:
        """Measure each move against the variable itself, until the residuals have all but gone."""
        step, decrease, _ = point.model.gauss_newton
        vanished = point.value <= EPS**2 * self.cost.start_value
        floor = self.cost.units.typical * (1.0 if vanished else EPS)
        move = largest(step / np.maximum(np.abs(point.x), floor))
        return Remainder(decrease, move if decrease < math.inf else math.inf)
