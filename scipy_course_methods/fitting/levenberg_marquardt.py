"""The Levenberg-Marquardt method (text 4, 6.3), with the damping set by a trust region."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ..curvature.model import Model
from ..problem.arrays import Vector, dot, norm
from ..problem.feasible import Box
from ..problem.objective import Point, Stalled
from ..steps.faces import feasible_step
from ..steps.region import GOOD, POOR, REJECTIONS
from ..subproblems.ball import BallSolution
from .cost import Cost, FitPoint
from .linearised import Linearised
from .scaling import Scaling

ACCEPTED = 1e-4  # the least ratio of actual to predicted decrease
CORRECTIONS = 3  # of one step; each costs one call, where a new Jacobian costs n
LONGEST_CORRECTION = 0.5  # as a share of the step; beyond it the parabola is not to be trusted
LEVEL_REJECTIONS = 2  # in a row with the cost flat to rounding: the gradient is noise too


def levenberg_marquardt(
    cost: Cost, scaling: Scaling, first_step: float, point: FitPoint
) -> Iterator[FitPoint]:
    """Take p = -(J^T J + damping I)^-1 J^T r, damped just enough to stay within the radius."""
    radius = min(first_step, 1.0) * norm(scaling(point) * cost.size(point.x))
    while True:
        model = point.linearised(scaling(point), cost.trust)
        point, radius = _descend(cost, point, model, radius)
        yield point


def _descend(
    cost: Cost, point: FitPoint, model: Linearised, radius: float
) -> tuple[FitPoint, float]:
    """Shrink the radius until a step is accepted. Return the new point and the next radius."""
    level_rejections = 0
    for _ in range(REJECTIONS):
        step, predicted, damping = _damped_step(cost, point, model, radius)
        if not 0 < predicted < math.inf:
            break
        trial = cost.trial(cost.feasible.move(point.x, step)[0])
        noise = cost.noise(point.value)
        level = predicted <= 10 * noise and trial.value >= point.value - 10 * noise
        if level:
            ratio = _fall_by_gradients(cost, point, trial) / predicted
        else:
            trial = _follow_the_bend(cost, point, model, damping, trial, predicted)
            ratio = (point.value - trial.value) / predicted
            if ratio > ACCEPTED:
                cost.refresh(trial)
        length, trial.radius = norm(model.scale * step), radius
        if ratio > ACCEPTED and trial.finite:
            return trial, _next_radius(radius, length, ratio)
        radius = _shrinkage(point, trial, step) * length
        level_rejections += level
        if level_rejections > LEVEL_REJECTIONS or cost.negligible(step, point.x):
            break
    raise Stalled


def _damped_step(
    cost: Cost, point: FitPoint, model: Linearised, radius: float
) -> tuple[Vector, float, float]:
    """Return the model's best step in the region and the bounds, its decrease and its damping."""
    damping = 0.0

    def solve(restricted: Model, gradient: Vector, room: float) -> BallSolution:
        nonlocal damping
        found = restricted.ball_step(gradient, room, 0.0)
        damping = found.multiplier
        return found

    box, scale = cost.feasible, model.scale
    if isinstance(box, Box):
        box = Box(scale * (box.lower - point.x), scale * (box.upper - point.x))
    origin = Point(np.zeros(model.size), point.value, model.gradient, point.face)
    step, predicted, _ = feasible_step(box, origin, model, radius, solve)
    return step / scale, predicted, damping


def _follow_the_bend(
    cost: Cost,
    point: FitPoint,
    model: Linearised,
    damping: float,
    trial: FitPoint,
    predicted: float,
) -> FitPoint:
    """Correct a disappointing step for the curvature that its residuals have revealed.

    The residuals missed their linear forecast. A second damped step cancels what it can of the
    miss, which bends the step along a curved valley instead of shortening it.
    """
    goal = point.value - GOOD * predicted
    if not goal < trial.value < math.inf:
        return trial
    jacobian, step = point.jacobian, trial.x - point.x
    forecast = point.residuals + jacobian @ step
    for _ in range(CORRECTIONS):
        pull = cost.loss.derivatives(trial.residuals, 1)[0] - cost.loss.derivatives(forecast, 1)[0]
        correction = model.damped_step(jacobian.T @ pull / model.scale, damping)
        if not norm(correction) <= LONGEST_CORRECTION * norm(model.scale * step):
            break
        x = cost.feasible.move(trial.x, correction / model.scale)[0]
        hoped = cost.loss.cost(trial.residuals + jacobian @ (x - trial.x))
        if not hoped < (trial.value + goal) / 2:
            break
        corrected = cost.trial(x)
        if not corrected.value < trial.value:
            break
        trial = corrected
        if trial.value <= goal:
            break
    return trial


def _fall_by_gradients(cost: Cost, point: FitPoint, trial: FitPoint) -> float:
    """Return the decrease in the cost where that is lost in rounding, by the trapezoid rule."""
    if not cost.level_with(trial.value, point):
        return -math.inf
    cost.refresh(trial)
    return -0.5 * dot(point.gradient + trial.gradient, trial.x - point.x)


def _next_radius(radius: float, length: float, ratio: float) -> float:
    """Adapt the radius to an accepted step of this length."""
    if ratio < POOR:
        return length / 2
    return max(radius, 2 * length) if ratio > GOOD else radius


def _shrinkage(point: FitPoint, trial: FitPoint, step: Vector) -> float:
    """Shrink to the minimiser of the parabola through the cost along the step, within limits."""
    slope = dot(point.gradient, step)
    return min(0.5, max(0.25, -0.5 * slope / (trial.value - point.value - slope)))
