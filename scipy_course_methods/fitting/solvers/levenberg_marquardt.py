"""The Levenberg-Marquardt method (text 4, 6.3), with the damping set by a trust region."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...curvature.model import Model
from ...problem.arrays import Vector, dot, norm
from ...problem.feasible import Box
from ...problem.objective import Point, Stalled
from ...steps.faces import feasible_step
from ...steps.region import GOOD, POOR, REJECTIONS
from ...subproblems.ball import BallSolution
from ..linear.linearised import Linearised
from ..residuals.cost import Cost, FitPoint
from .residual_curvature import ResidualCurvature
from .scaling import Scaling

FIRST_STEP = 0.1  # of x: a longer one may leave the well, or the domain, that the start is in
WIDEST = 1.5  # of x: no step is longer unless a shorter one has just shown the residuals linear
ACCEPTED = 1e-4  # the least ratio of actual to predicted decrease
CURVED = 0.3  # a step is lengthened until the residuals miss their forecast by this share of it
LEAST_GROWTH, MOST_GROWTH = 2.0, 10.0  # of a step that is lengthened
SHRUNK, PARALLEL = (0.04, 0.16), 0.95  # Newton's step leaves 1/16 to 1/e^2 of the cost there
STRETCH = 1.9  # exactly 2 would land where J is singular
CORRECTIONS = 3  # of one step; each costs one call, where a new Jacobian costs n
LONGEST_CORRECTION = 0.5  # as a share of the step; beyond it the parabola is not to be trusted
LEVEL_REJECTIONS = 2  # in a row with the cost flat to rounding: the gradient is noise too


@dataclass(slots=True)
class Attempt:
    """A step that was tried."""

    step: Vector
    length: float
    damping: float
    predicted: float  # the fall in the cost, by the model
    trial: FitPoint
    ratio: float  # of the actual fall to that


def levenberg_marquardt(
    cost: Cost, scaling: Scaling, first_step: float, point: FitPoint
) -> Iterator[FitPoint]:
    """Take p = -(J^T J + damping I)^-1 J^T r, damped just enough to stay within the radius."""
    unit = (scaling(point) / point.model.scale).min() * math.sqrt(point.x.size)
    radius, longest = min(first_step, FIRST_STEP) * unit, first_step * unit
    curvature = ResidualCurvature(cost)
    while True:
        model = curvature.added_to(point.model.rescaled(scaling(point)))
        if radius > WIDEST * unit:
            radius = min(radius, WIDEST * norm(model.scale / point.model.scale))
        tried = _descend(cost, point, model, radius, longest)
        curvature.learn(point, tried.trial, tried.ratio)
        radius, longest = _next_radius(tried), math.inf
        if (
            point.by_forward_differences and not tried.trial.by_forward_differences
        ):  # errors in J may have shrunk the region
            radius = max(radius, FIRST_STEP * unit)
        point = tried.trial
        yield point


def _descend(
    cost: Cost, point: FitPoint, model: Linearised, radius: float, longest: float
) -> Attempt:
    """Shrink the radius until a step is accepted. Its trial then has a model."""
    noise, level_rejections = cost.noise(point.value), 0
    for rejections in range(REJECTIONS):
        tried = _attempt(cost, point, model, radius)
        if tried.predicted <= 10 * noise and tried.trial.value >= point.value - 10 * noise:
            tried.ratio = _fall_by_gradients(cost, point, tried.trial) / tried.predicted
            level_rejections += 1
        elif not tried.ratio > GOOD:
            _look_for_noise(cost, point, tried)
            _follow_the_bend(cost, point, model, tried)
        elif tried.damping and not rejections:
            tried = _lengthen(cost, point, model, tried, longest)
        elif not tried.damping:
            _stretch(cost, point, tried)
        trial = tried.trial
        if tried.ratio > ACCEPTED and trial.jacobian is None:
            cost.loss.adapt(0.0 if rejections else tried.ratio)
            cost.refresh(trial)
        if tried.ratio > ACCEPTED and trial.finite:
            trial.radius = max(radius, tried.length)
            return tried
        radius = _shrinkage(point, tried) * tried.length
        if level_rejections > LEVEL_REJECTIONS or cost.negligible(tried.step, point.x):
            break
    raise Stalled


def _attempt(cost: Cost, point: FitPoint, model: Linearised, radius: float) -> Attempt:
    """Try the Gauss-Newton step if the region and the bounds allow it, or else a damped one."""
    (step, predicted, _), damping = model.gauss_newton, 0.0
    length = norm(step * model.scale)
    fits = length <= radius and predicted < math.inf
    if not (fits and cost.feasible.reach(point.x, step) is None):
        step, predicted, damping = _damped_step(cost, point, model, radius)
        length = norm(step * model.scale)
    if not 0 < predicted < math.inf:
        raise Stalled
    trial = cost.trial(cost.feasible.move(point.x, step)[0])
    return Attempt(step, length, damping, predicted, trial, (point.value - trial.value) / predicted)


def _damped_step(
    cost: Cost, point: FitPoint, model: Linearised, radius: float
) -> tuple[Vector, float, float]:
    """Return the model's best step in the region and the bounds, its decrease and its damping."""
    step, damping, _ = model.ball_step(model.gradient, radius, 0.0)
    box, scale = cost.feasible, model.scale
    if box.reach(point.x, move := step / scale) is None:
        return move, 0.5 * (damping * dot(step, step) - dot(model.gradient, step)), damping

    def solve(restricted: Model, gradient: Vector, room: float) -> BallSolution:
        nonlocal damping
        found = restricted.ball_step(model.gradient if restricted is model else gradient, room, 0.0)
        damping = found.multiplier
        return found

    box = Box(scale * (box.lower - point.x), scale * (box.upper - point.x))
    origin = Point(np.zeros(model.size), point.value, model.gradient, point.face)
    step, predicted, _ = feasible_step(box, origin, model, radius, solve)
    return step / scale, predicted, damping


def _lengthen(
    cost: Cost, point: FitPoint, model: Linearised, tried: Attempt, longest: float
) -> Attempt:
    """Go further for as long as the residuals keep to their linear forecast, at one call each."""
    while tried.damping and tried.ratio > GOOD:
        change = point.jacobian @ tried.step
        miss = norm(tried.trial.residuals - point.residuals - change)
        growth = min(CURVED * norm(change) / miss, MOST_GROWTH, longest / tried.length)
        if not growth > LEAST_GROWTH:
            break
        further = _attempt(cost, point, model, growth * tried.length)
        if not (further.trial.value < tried.trial.value and further.ratio > POOR):
            break
        tried = further
    return tried


def _stretch(cost: Cost, point: FitPoint, tried: Attempt) -> None:
    """Go nearly twice as far if the residuals have only shrunk in proportion.

    That is how Newton's method nears a double root, or comes down an exponential.
    """
    before, after = point.residuals, tried.trial.residuals
    left = tried.trial.value / point.value
    if not (SHRUNK[0] < left < SHRUNK[1] and tried.predicted > point.value * (1 - SHRUNK[0])):
        return
    if dot(before, after) > PARALLEL * norm(before) * norm(after):
        further = cost.trial(cost.feasible.move(point.x, STRETCH * tried.step)[0])
        tried.trial = further if further.value < tried.trial.value / 2 else tried.trial


def _look_for_noise(cost: Cost, point: FitPoint, tried: Attempt) -> None:
    """Raise `Stalled` if a step disappointed because the residuals are noisier than was assumed."""
    scatter, at = cost.scatter, (point.x, point.residuals, point.jacobian, tried.step)
    if cost.differences and not cost.differences.user_fixed and scatter.spoils_differences(*at):
        is_noisy = scatter.measure(*at)
    elif tried.ratio < POOR and tried.trial.value < math.inf:
        is_noisy = scatter.explains(*at, tried.trial.residuals) and scatter.measure(
            *at, finely=False
        )
    else:
        is_noisy = False
    if is_noisy:
        raise Stalled


def _follow_the_bend(cost: Cost, point: FitPoint, model: Linearised, tried: Attempt) -> None:
    """Correct a disappointing step for the curvature that its residuals have revealed.

    The residuals missed their linear forecast. A second damped step cancels what it can of the
    miss, which bends the step along a curved valley instead of shortening it.
    """
    jacobian, trial = point.jacobian, tried.trial
    goal = point.value - GOOD * tried.predicted
    forecast = cost.loss.derivatives(point.residuals + jacobian @ (trial.x - point.x), 1)[0]
    for _ in range(CORRECTIONS):
        if not goal < trial.value < math.inf:
            break
        pull = cost.loss.derivatives(trial.residuals, 1)[0] - forecast
        correction = model.damped_step(jacobian.T @ pull / model.scale, tried.damping)
        if not norm(correction) <= LONGEST_CORRECTION * tried.length:
            break
        x = cost.feasible.move(trial.x, correction / model.scale)[0]
        hoped = cost.loss.cost(trial.residuals + jacobian @ (x - trial.x))
        if not hoped < (trial.value + goal) / 2:
            break
        if not (corrected := cost.trial(x)).value < trial.value:
            break
        trial = corrected
    tried.trial, tried.ratio = trial, (point.value - trial.value) / tried.predicted


def _fall_by_gradients(cost: Cost, point: FitPoint, trial: FitPoint) -> float:
    """Return the decrease in the cost where that is lost in rounding, by the trapezoid rule."""
    if not cost.level_with(trial.value, point):
        return -math.inf
    cost.refresh(trial)
    return -0.5 * dot(point.gradient + trial.gradient, trial.x - point.x)


def _next_radius(tried: Attempt) -> float:
    """Adapt the radius to an accepted step."""
    radius = tried.trial.radius or 0.0
    if tried.ratio < POOR:
        return tried.length / 2
    return max(radius, 2 * tried.length) if tried.ratio > GOOD else radius


def _shrinkage(point: FitPoint, tried: Attempt) -> float:
    """Shrink to the minimiser of the parabola through the cost along the step, within limits."""
    slope = dot(point.gradient, tried.step)
    return min(0.5, max(0.25, -0.5 * slope / (tried.trial.value - point.value - slope)))
