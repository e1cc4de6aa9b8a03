"""The Levenberg-Marquardt method (text 4, 6.3), with the damping set by a trust region."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...curvature.model import Model
from ...problem.arrays import Vector, dot, largest, norm
from ...problem.feasible import Box, FeasibleSet
from ...problem.objective import Point, Stalled, StepRecord
from ...steps.faces import feasible_step
from ...steps.region import GOOD, POOR, REJECTIONS
from ...subproblems.ball import BallSolution
from ..linear.linearised import Linearised
from ..residuals.cost import Cost, FitPoint
from .region import MOST_TESTED, Boundary, FarStarts, ScalingRule
from .residual_curvature import ResidualCurvature

FIRST_STEP = 0.1  # of x: a longer one may leave the start's basin, or the model's domain
WIDEST = 1.5  # of x: no step is longer unless a shorter one has just shown the residuals linear
ACCEPTED = 1e-4  # the least ratio of actual to predicted decrease
LONG = 0.3  # of a variable's size: a longer step is accepted only if its ratio is not poor
NONLINEARITY = 0.3  # a step p is lengthened until |r(x + p) - r - J p| is about this share of |J p|
LEAST_GROWTH, MOST_GROWTH = 2.0, 10.0  # of a step that is lengthened
# A Gauss-Newton step multiplies the cost by 1/16 for r = x^2, and by 1/e^2 for r = exp(x).
SINGULAR_COST_RATIOS = (0.04, 0.16)  # a range that holds both factors
PARALLEL = 0.95  # the least cosine between the residuals before and after such a step
OVER_RELAXATION = 1.9  # exactly 2 would end where J is singular
CORRECTIONS = 3  # the most corrections of a step; each costs 1 call, where a Jacobian costs n
LONGEST_CORRECTION = 0.5  # a correction is at most this share of its step, or the parabola fails
FLAT_REJECTIONS = 2  # more rejections than this, with the cost flat to rounding, are a stall


@dataclass(slots=True)
class DampedTrial:
    """A step that was tried."""

    step: Vector
    length: float
    damping: float
    predicted: float  # the model's decrease in the cost
    trial: FitPoint
    ratio: float  # of the actual decrease to that


def levenberg_marquardt(
    cost: Cost, scaling: ScalingRule, first_step: float, point: FitPoint
) -> Iterator[FitPoint]:
    """Take p = -(J^T J + damping I)^-1 J^T r, damped just enough to stay within the radius."""
    unit = (scaling(point) / point.model.scale).min() * math.sqrt(point.x.size)
    radius, longest = min(first_step, FIRST_STEP) * unit, first_step * unit
    curvature, far_starts, is_damped = ResidualCurvature(cost), FarStarts(cost), False
    boundary = Boundary(cost.feasible)
    while True:
        if is_damped:  # and so never before the first step, which is a modest one
            far_starts.widen(point, radius)
        model = curvature.added_to(point.model.rescaled(scaling(point)))
        if radius > WIDEST * unit:
            radius = min(radius, WIDEST * norm(model.scale / point.model.scale))
        tried = _descend(cost, boundary.around(point.x), point, model, radius, longest)
        curvature.learn(point, tried.trial, tried.ratio)
        radius, longest = _next_radius(tried), math.inf
        # The errors of forward differences may have shrunk the region.
        if point.by_forward_differences and not tried.trial.by_forward_differences:
            radius = max(radius, FIRST_STEP * unit)
        point, is_damped = tried.trial, tried.damping > 0
        yield point


def _descend(
    cost: Cost, box: FeasibleSet, point: FitPoint, model: Linearised, radius: float, longest: float
) -> DampedTrial:
    """Shrink the radius until a step is accepted. Its trial then has a model."""
    noise, flat_rejections = cost.resolution(point.value), 0
    for rejections in range(REJECTIONS):
        tried = _try_step(cost, box, point, model, radius)
        if tried.predicted <= 10 * noise and tried.trial.value >= point.value - 10 * noise:
            tried.ratio = _decrease_by_gradients(cost, point, tried.trial) / tried.predicted
            flat_rejections += 1
        elif not tried.ratio > GOOD:
            with cost.calls.probing():
                _look_for_noise(cost, point, tried)
            _correct_second_order(cost, box, point, model, tried)
        elif tried.damping and not rejections:
            tried = _lengthen(cost, box, point, model, tried, longest)
        elif not tried.damping:
            _over_relax(cost, box, point, tried)
        if tried.ratio < POOR and largest(tried.step * point.model.scale) > LONG:
            tried.ratio = 0.0  # its decrease is luck, and may lie in another basin
        trial = tried.trial
        if tried.ratio > ACCEPTED and trial.jacobian is None:
            cost.loss.adapt(0.0 if rejections else tried.ratio)
            cost.refresh(trial)
        if tried.ratio > ACCEPTED and trial.finite:
            trial.radius = max(radius, tried.length)
            trial.record = StepRecord(trial.x - point.x, None, tried.ratio)
            return tried
        radius = _shrinkage(point, tried) * tried.length
        if flat_rejections > FLAT_REJECTIONS or cost.negligible(tried.step, point.x):
            break
    raise Stalled


def _try_step(
    cost: Cost, box: FeasibleSet, point: FitPoint, model: Linearised, radius: float
) -> DampedTrial:
    """Try the Gauss-Newton step if the region and the bounds allow it, or else a damped one."""
    (step, predicted, _), damping = model.gauss_newton, 0.0
    length = norm(step * model.scale)
    fits = length <= radius and predicted < math.inf
    if not (fits and box.reach(point.x, step) is None):
        step, predicted, damping = _damped_step(box, point, model, radius)
        length = norm(step * model.scale)
    if not 0 < predicted < math.inf:
        raise Stalled
    trial = cost.trial(box.move(point.x, step)[0])
    return DampedTrial(
        step, length, damping, predicted, trial, (point.value - trial.value) / predicted
    )


def _damped_step(
    box: FeasibleSet, point: FitPoint, model: Linearised, radius: float
) -> tuple[Vector, float, float]:
    """Return the model's best step in the region and the bounds, its decrease and its damping."""
    step, damping, _ = model.ball_step(model.gradient, radius, 0.0)
    scale = model.scale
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
    cost: Cost,
    box: FeasibleSet,
    point: FitPoint,
    model: Linearised,
    tried: DampedTrial,
    longest: float,
) -> DampedTrial:
    """Go further for as long as the residuals stay close to r + J p, at one call each.

    Where `FarStarts` can test each variable singly, none is taken through 0. One with a large
    effect can hide that another is far from linear, and has crossed a pole.
    """
    while tried.damping and tried.ratio > GOOD:
        change = point.jacobian @ tried.step
        linearisation_error = norm(tried.trial.residuals - point.residuals - change)
        growth = min(
            NONLINEARITY * norm(change) / linearisation_error,
            MOST_GROWTH,
            longest / tried.length,
        )
        if point.x.size <= MOST_TESTED:
            inwards = tried.step * (tried.step * point.x < 0)
            growth = min(growth, 1 / largest(inwards * point.model.scale))
        if not growth > LEAST_GROWTH:
            break
        further = _try_step(cost, box, point, model, growth * tried.length)
        if not (further.trial.value < tried.trial.value and further.ratio > POOR):
            break
        tried = further
    return tried


def _over_relax(cost: Cost, box: FeasibleSet, point: FitPoint, tried: DampedTrial) -> None:
    """Go nearly twice as far if the residuals have only shrunk in proportion.

    That is the sign of a double root or of an exponential, where Gauss-Newton converges linearly.
    """
    before, after = point.residuals, tried.trial.residuals
    cost_ratio = tried.trial.value / point.value
    if not (
        SINGULAR_COST_RATIOS[0] < cost_ratio < SINGULAR_COST_RATIOS[1]
        and tried.predicted > point.value * (1 - SINGULAR_COST_RATIOS[0])
    ):
        return
    if dot(before, after) > PARALLEL * norm(before) * norm(after):
        further = cost.trial(box.move(point.x, OVER_RELAXATION * tried.step)[0])
        tried.trial = further if further.value < tried.trial.value / 2 else tried.trial


def _look_for_noise(cost: Cost, point: FitPoint, tried: DampedTrial) -> None:
    """Raise `Stalled` if a step disappointed because the residuals are noisier than was assumed."""
    detector, at = cost.noise_detector, (point.x, point.residuals, point.jacobian, tried.step)
    if cost.differences and not cost.differences.user_fixed and detector.try_short_step(*at):
        is_noisy = detector.measure(*at)
    elif tried.ratio < POOR and tried.trial.value < math.inf:
        is_noisy = detector.suggests_noise(*at, tried.trial.residuals) and detector.measure(
            *at, finely=False
        )
    else:
        is_noisy = False
    if is_noisy:
        raise Stalled


def _correct_second_order(
    cost: Cost, box: FeasibleSet, point: FitPoint, model: Linearised, tried: DampedTrial
) -> None:
    """Add second-order corrections to a step p with a poor ratio.

    With e = r(x + p) - r - J p, the correction is -(J^T J + damping I)^-1 J^T e. Like geodesic
    acceleration, it turns the step along a curved valley instead of shortening it.
    """
    jacobian, trial = point.jacobian, tried.trial
    target = point.value - GOOD * tried.predicted
    linear_slopes = cost.loss.derivatives(point.residuals + jacobian @ (trial.x - point.x), 1)[0]
    for _ in range(CORRECTIONS):
        if not target < trial.value < math.inf:
            break
        error = cost.loss.derivatives(trial.residuals, 1)[0] - linear_slopes
        correction = model.damped_step(jacobian.T @ error / model.scale, tried.damping)
        if not norm(correction) <= LONGEST_CORRECTION * tried.length:
            break
        x = box.move(trial.x, correction / model.scale)[0]
        predicted_value = cost.loss.cost(trial.residuals + jacobian @ (x - trial.x))
        if not predicted_value < (trial.value + target) / 2:
            break
        if not (corrected := cost.trial(x)).value < trial.value:
            break
        trial = corrected
    tried.trial, tried.ratio = trial, (point.value - trial.value) / tried.predicted


def _decrease_by_gradients(cost: Cost, point: FitPoint, trial: FitPoint) -> float:
    """Return the decrease in the cost where that is lost in rounding, by the trapezoid rule."""
    if not cost.is_no_higher(trial.value, point):
        return -math.inf
    cost.refresh(trial)
    return -0.5 * dot(point.gradient + trial.gradient, trial.x - point.x)


def _next_radius(tried: DampedTrial) -> float:
    """Adapt the radius to an accepted step."""
    radius = tried.trial.radius or 0.0
    if tried.ratio < POOR:
        return tried.length / 2
    return max(radius, 2 * tried.length) if tried.ratio > GOOD else radius


def _shrinkage(point: FitPoint, tried: DampedTrial) -> float:
    """Shrink to the minimiser of the parabola through the cost along the step, within limits."""
    slope = dot(point.gradient, tried.step)
    return min(0.5, max(0.25, -0.5 * slope / (tried.trial.value - point.value - slope)))
