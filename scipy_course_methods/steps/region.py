"""The trust region: trying a step, and adapting the radius (text 1, Algorithm 13)."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..curvature.model import Model
from ..curvature.sparse import SparseModel
from ..problem.arrays import Vector, dot, norm
from ..problem.feasible import Box
from ..problem.objective import Objective, Point, Stalled
from ..subproblems.ball import BallSolution, bisection_root, solve_by_eigenvalues
from ..subproblems.factor import eigen
from .faces import feasible_step
from .line import VISIBLE

POOR, GOOD = 0.25, 0.75  # ratios of actual to predicted decrease that shrink and grow the radius
REJECTIONS = 100  # in a row; the radius has then shrunk by 1e60
LEVEL_REJECTIONS = 5  # in a row with f flat to rounding: the gradient is noise too


@dataclass(slots=True)
class Attempt:
    """A step that was tried."""

    x: Vector
    value: float
    ratio: float  # of the actual decrease to the predicted one; -inf where f is not finite
    point: Point | None  # x with its gradient, if that has been evaluated
    accepted: Point | None = None  # that point, if the step is taken


class TrustRegion:
    """Algorithm 13 as printed: solve the subproblem, compare with f, adapt the radius."""

    def __init__(
        self, objective: Objective, eta: float, first_radius: float | None, max_radius: float
    ) -> None:
        self.objective = objective
        self.radius = math.nan
        self.metric: Vector | None = None  # the region is a ball in x / metric
        self._eta, self._first_radius, self._max_radius = eta, first_radius, max_radius
        self._rejections = 0

    def open(self, point: Point, model: Model | None = None) -> None:
        """Set the radius for a run that starts, or starts again, at a point."""
        if self._first_radius is None and self._max_radius == math.inf:  # given radii are in x
            self.metric = self.objective.units.metric
        self.radius = min(self._first_radius or self._guess_radius(point, model), self._max_radius)
        self._rejections = 0

    def attempt(self, point: Point, model: Model) -> Attempt:
        """Try the model's best step within the region, and adapt the radius to how it went."""
        objective = self.objective
        step, length, predicted, held_back = self._best_step(point, model)
        if not 0 < predicted < math.inf:
            raise Stalled
        x = objective.feasible.move(point.x, step)[0]
        value = objective.value(x)
        attempt = Attempt(x, value, (point.value - value) / predicted, None)
        self._review(attempt, point, predicted)
        if attempt.ratio > self._eta:
            attempt.accepted = self.complete(attempt)
        self._rejections = 0 if attempt.accepted else self._rejections + 1
        if self._rejections > REJECTIONS or (self._rejections and objective.negligible(step, x)):
            raise Stalled
        (attempt.accepted or point).radius = self.radius
        if attempt.ratio < POOR:
            self.radius = self._shrinkage(point, attempt, step) * length
        elif attempt.ratio > GOOD and held_back:
            self.radius = min(self._growth(attempt) * self.radius, self._max_radius)
        return attempt

    def complete(self, attempt: Attempt) -> Point | None:
        """Return the attempt's point with its gradient, unless one of them is not finite."""
        if attempt.point is None and attempt.ratio > -math.inf:
            point = self.objective.point(attempt.x, attempt.value)
            if point.finite:
                attempt.point = point
            else:
                attempt.ratio = -math.inf
        return attempt.point

    def _best_step(self, point: Point, model: Model) -> tuple[Vector, float, float, bool]:
        """Return the step, its length, its predicted decrease, and whether the radius held it."""
        feasible, metric = self.objective.feasible, self.metric
        if metric is not None:
            if feasible.has_bounds:
                feasible = Box(feasible.lower / metric, feasible.upper / metric)
            face = point.face.scaled(metric)
            point = Point(point.x / metric, point.value, point.reduced * metric, face)
            model = model.scaled(metric)
        step, predicted, held_back = feasible_step(feasible, point, model, self.radius, self._solve)
        return step if metric is None else metric * step, norm(step), predicted, held_back

    def _guess_radius(self, point: Point, model: Model | None) -> float:
        return 1.0

    def _solve(self, model: Model, gradient: Vector, radius: float) -> BallSolution:
        return solve_by_eigenvalues(eigen(model.to_array()), gradient, radius, bisection_root)

    def _review(self, attempt: Attempt, point: Point, predicted: float) -> None:
        """Correct the ratio; the text takes it as it is."""

    def _shrinkage(self, point: Point, attempt: Attempt, step: Vector) -> float:
        return 0.25

    def _growth(self, attempt: Attempt) -> float:
        return 2.0


class TunedTrustRegion(TrustRegion):
    """The same scheme, made free of the problem's scale and safe where f is flat to rounding."""

    _first_slope = 0.0
    _level_rejections = 0

    def _guess_radius(self, point: Point, model: Model | None) -> float:
        """Return 1 where that suits the size of x, and a radius over which f changes visibly."""
        shape = np.ones(1) if self.metric is None else self.metric
        size = self.objective.units.length(point.x, shape)
        radius = min(max(1.0, 0.1 * size), size) if self.metric is None else 0.5 * size
        if isinstance(model, SparseModel):  # its many variables may each move about as far
            radius *= math.sqrt(point.x.size)
            if (model := model.restrict(point.face)).is_cheap_to_factorise and model.solve:
                radius = max(radius, 2 * norm(model.solve(point.reduced) / shape))  # Newton's step
        visible = VISIBLE * self.objective.noise(point.value) / norm(point.reduced * shape)
        return max(radius, min(1.0, visible))

    def _solve(self, model: Model, gradient: Vector, radius: float) -> BallSolution:
        slope = norm(gradient)
        self._first_slope = max(self._first_slope, slope)
        forcing = min(0.1, math.sqrt(slope / self._first_slope)) if slope else 0.0
        return model.ball_step(gradient, radius, forcing)

    def _review(self, attempt: Attempt, point: Point, predicted: float) -> None:
        """Where the change in f is lost in rounding, take it from the gradients instead."""
        objective = self.objective
        noise = objective.noise(point.value)
        if predicted > 10 * noise or attempt.value < point.value - 10 * noise:
            self._level_rejections = 0
            return
        if objective.level_with(attempt.value, point) and (new := self.complete(attempt)):
            slopes = point.reduced + point.face.project(new.gradient)
            attempt.ratio = -0.5 * dot(slopes, new.x - point.x) / predicted
        self._level_rejections = 0 if attempt.ratio > self._eta else self._level_rejections + 1
        if self._level_rejections > LEVEL_REJECTIONS:
            self._level_rejections = 0
            raise Stalled

    def _shrinkage(self, point: Point, attempt: Attempt, step: Vector) -> float:
        """Shrink to the minimiser of the parabola through f along the step, within limits."""
        slope = dot(point.reduced, step)
        return min(0.5, max(0.2, -0.5 * slope / (attempt.value - point.value - slope)))

    def _growth(self, attempt: Attempt) -> float:
        return 4.0 if abs(attempt.ratio - 1) < 0.05 else 2.0
