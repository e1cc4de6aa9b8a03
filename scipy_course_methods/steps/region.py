"""The parts of a trust-region iteration. Their loop is in `methods/trust_region.py`."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..curvature.model import Model
from ..curvature.sparse import SparseModel
from ..problem.arrays import Vector, dot, norm
from ..problem.feasible import Box
from ..problem.objective import Objective, Point, Stalled, StepRecord
from ..subproblems.ball import BallSolution, solve_by_bisection
from .faces import feasible_step
from .line import VISIBLE

POOR, GOOD = 0.25, 0.75  # ratios of actual to predicted decrease that shrink and grow the radius
REJECTIONS = 100  # so many rejected steps in a row are a stall; the radius has shrunk by 1e60
FLAT_REJECTIONS = 5  # more rejections than this, with f flat to rounding, are a stall


@dataclass(slots=True)
class RegionTrial:
    """The solution p of the subproblem, and f at x + p."""

    step: Vector
    length: float  # |p|, in the region's metric
    on_boundary: bool  # whether the radius limited p
    predicted: float  # m(0) - m(p), which is positive
    x: Vector
    value: float  # inf where f is not finite
    point: Point | None = None  # x with its gradient, once that has been evaluated and is finite


class TrustRegion:
    """The radius, with the subproblem solver and the factors of text 1, Algorithms 12 and 13."""

    def __init__(
        self, objective: Objective, eta: float, first_radius: float | None, max_radius: float
    ) -> None:
        self.objective, self.eta, self.max_radius = objective, eta, max_radius
        self.radius = math.nan
        self.metric: Vector | None = None  # the region is a ball in x / metric
        self._first_radius = first_radius
        self._rejections = 0

    def start(self, point: Point, model: Model | None = None) -> None:
        """Set the radius for a run that starts, or starts again, at a point."""
        if self._first_radius is None and self.max_radius == math.inf:  # given radii are in x
            self.metric = self.objective.sizing.metric
        self.radius = min(self._first_radius or self._guess_radius(point, model), self.max_radius)
        self._rejections = 0

    def try_step(self, point: Point, model: Model) -> RegionTrial:
        """Minimise m(p) = f + g^T p + p^T B p / 2 over |p| <= radius, and evaluate f at x + p."""
        step, length, predicted, on_boundary = self._best_step(point, model)
        if not 0 < predicted < math.inf:
            raise Stalled
        x = self.objective.feasible.move(point.x, step)[0]
        return RegionTrial(step, length, on_boundary, predicted, x, self.objective.value(x))

    def safeguard(self, ratio: float, point: Point, trial: RegionTrial) -> float:
        """Return the ratio to act on. If it exceeds eta, `trial.point` is the next iterate.

        It is -inf if the gradient there is not finite. Raise `Stalled` if rejections go on and on,
        or a rejected step is too short to change x. The trial is recorded for the history.
        """
        ratio = self._corrected_ratio(ratio, point, trial)
        if ratio > self.eta and not self.differentiate(trial):
            ratio = -math.inf
        accepted = trial.point if ratio > self.eta else None
        self._rejections = 0 if accepted else self._rejections + 1
        if not accepted and (
            self._rejections > REJECTIONS or self.objective.negligible(trial.step, trial.x)
        ):
            raise Stalled
        iterate = accepted or point
        iterate.radius = self.radius
        iterate.record = StepRecord(trial.step, None, ratio, None if accepted else trial.x)
        return ratio

    def differentiate(self, trial: RegionTrial) -> Point | None:
        """Return the trial's point with its gradient, unless that is not finite."""
        if trial.point is None:
            point = self.objective.point(trial.x, trial.value)
            trial.point = point if point.finite else None
        return trial.point

    def shrink_factor(self, point: Point, trial: RegionTrial) -> float:
        """Return the next radius over |p|, after a poor ratio."""
        return 0.25

    def growth_factor(self, ratio: float) -> float:
        """Return the factor on the radius, after a good ratio on the boundary."""
        return 2.0

    def _best_step(self, point: Point, model: Model) -> tuple[Vector, float, float, bool]:
        """Return the step, its length, its predicted decrease, and whether the radius held it."""
        feasible, metric = self.objective.feasible, self.metric
        if metric is not None:
            if feasible.has_bounds:
                feasible = Box(feasible.lower / metric, feasible.upper / metric)
            face = point.face.scaled(metric)
            point = Point(point.x / metric, point.value, point.reduced * metric, face)
            model = model.scaled(metric)
        step, predicted, on_boundary = feasible_step(
            feasible, point, model, self.radius, self._solve
        )
        return step if metric is None else metric * step, norm(step), predicted, on_boundary

    def _guess_radius(self, point: Point, model: Model | None) -> float:
        return 1.0

    def _solve(self, model: Model, gradient: Vector, radius: float) -> BallSolution:
        return solve_by_bisection(model.to_array(), gradient, radius)

    def _corrected_ratio(self, ratio: float, point: Point, trial: RegionTrial) -> float:
        return ratio


class TunedTrustRegion(TrustRegion):
    """The same scheme, made free of the problem's scale and safe where f is flat to rounding."""

    _first_slope = 0.0
    _flat_rejections = 0

    def shrink_factor(self, point: Point, trial: RegionTrial) -> float:
        """Shrink to the minimiser of the parabola through f along the step, within limits."""
        slope = dot(point.reduced, trial.step)
        return min(0.5, max(0.2, -0.5 * slope / (trial.value - point.value - slope)))

    def growth_factor(self, ratio: float) -> float:
        return 4.0 if abs(ratio - 1) < 0.05 else 2.0

    def _guess_radius(self, point: Point, model: Model | None) -> float:
        """Return 1 where that suits the size of x, and a radius over which f changes visibly."""
        shape = np.ones(1) if self.metric is None else self.metric
        size = self.objective.sizing.length(point.x, shape)
        radius = min(max(1.0, 0.1 * size), size) if self.metric is None else 0.5 * size
        if isinstance(model, SparseModel):  # its many variables may each move about as far
            radius *= math.sqrt(point.x.size)
            if (model := model.restrict(point.face)).is_cheap_to_factorise and model.solve:
                radius = max(radius, 2 * norm(model.solve(point.reduced) / shape))  # Newton's step
        visible = VISIBLE * self.objective.resolution(point.value) / norm(point.reduced * shape)
        return max(radius, min(1.0, visible))

    def _solve(self, model: Model, gradient: Vector, radius: float) -> BallSolution:
        slope = norm(gradient)
        self._first_slope = max(self._first_slope, slope)
        forcing = min(0.1, math.sqrt(slope / self._first_slope)) if slope else 0.0
        return model.ball_step(gradient, radius, forcing)

    def _corrected_ratio(self, ratio: float, point: Point, trial: RegionTrial) -> float:
        """Where the decrease in f is lost in noise, take it as -(g + g+)^T p / 2 instead."""
        objective = self.objective
        noise = objective.resolution(point.value)
        if trial.predicted > 10 * noise or trial.value < point.value - 10 * noise:
            self._flat_rejections = 0
            return ratio
        if objective.is_no_higher(trial.value, point) and ratio > -math.inf:
            if new := self.differentiate(trial):
                slopes = point.reduced + point.face.project(new.gradient)
                ratio = -0.5 * dot(slopes, new.x - point.x) / trial.predicted
            else:
                ratio = -math.inf
        self._flat_rejections = 0 if ratio > self.eta else self._flat_rejections + 1
        if self._flat_rejections > FLAT_REJECTIONS:
            self._flat_rejections = 0
            raise Stalled
        return ratio
