"""Step 4: the estimate is not small, or not reliable. Find a way on, or a reason for none."""

from __future__ import annotations

import math
from dataclasses import replace

from ...problem.arrays import dot
from ...problem.objective import Point
from ...problem.refinement import find_quantisation, refine_gradient, update_noise
from .. import criteria
from ..actions import Estimate, Restart
from ..diagnosis import no_progress
from ..direct_search import lowest_along
from ..sampling import Stationary, noise_hides_kinks
from ..sequence import Outcome
from ..taylor import wrong_jac
from .gradient_sampling import sample_gradients
from .principal_axes import PrincipalAxes
from .run import MinimumRun

FIRST_TRIAL = 4.0  # along negative curvature, the first step promises this many tolerances
POOR_RATIO = (
    0.01  # a step with less actual than this share of predicted decrease may have met a kink
)
MOST_SAMPLES = 60  # where the run's budget is less; n + 1 gradients may be needed to cancel
STEEP = 1e-3  # and so may a gradient that keeps this share of its first norm


def own_failure(run: MinimumRun, estimate: Estimate[Point]) -> Outcome[Point] | None:
    """Fail at a stall that the method can explain, as unmodified Newton can where B is singular."""
    return run.own_failure(estimate.point) if estimate.stalled and run.own_failure else None


def newton_step(run: MinimumRun, estimate: Estimate[Point]) -> Outcome[Point] | None:
    """Search along the measured Newton step, and go on from a point that is clearly lower.

    This corrects a model that is wrong in some direction. At a stall the model is reset too.
    """
    point, stalled = estimate.point, estimate.stalled
    if estimate.is_small and not stalled:
        return None
    for_gradient, reset = stalled and bool(run.gtol), stalled and not estimate.is_small
    if (lower := search_along(run, estimate, for_gradient, reset)) is None:
        return None
    if stalled and point.value - lower.value < POOR_RATIO * estimate.decrease < math.inf:
        found = _sample(run, estimate.at(lower))
        return Restart(found if isinstance(found, Point) else lower)
    return Restart(lower)


def principal_axes(run: MinimumRun, estimate: Estimate[Point]) -> Outcome[Point] | None:
    """Settle by the values alone whether f can fall further; see `principal_axes`.

    That is needed under noise, and where differences are too coarse for CG to reduce the gradient.
    The search may take as many calls as the run has so far, and then the method goes on.
    """
    objective, point = run.objective, estimate.point
    noisy = run.noise_matters(point) and (estimate.stalled or estimate.is_small)
    unresolved = estimate.stalled and estimate.is_small and not estimate.reliable
    if not ((noisy or unresolved) and run.can_use_values(point)):
        return None
    search = PrincipalAxes(objective, point)
    converged = search.make_passes(objective.calls.nfev)
    found = point if search.x is point.x else objective.point(search.x, search.value)
    noise_differs = found is not point and found.finite and update_noise(objective, found)
    if found.finite and converged and not noise_differs:
        criterion = criteria.too_small_to_see(objective, found)
        resolution = objective.resolution(found.value)
        settled = Estimate(found, estimate.stalled, search.predicted, resolution)
        return settled.meets(criterion, search.unresolved_decrease, resolution)
    run.count_restart()
    run.reset_model()
    return Restart(found) if found.finite and run.may_restart else no_progress(objective, point)


def kink_among_iterates(run: MinimumRun, estimate: Estimate[Point]) -> Outcome[Point] | None:
    """Claim a kink if the gradients at the latest iterates cancel. This costs no call.

    BFGS closes in on a kink at a linear rate, and so would take long to stall there.
    """
    point, history = estimate.point, run.history
    steep = not estimate.reliable or point.optimality > STEEP * history.start.optimality
    if estimate.stalled or not steep or (run.hessians is not None and run.hessians.given):
        return None
    found = sample_gradients(run.objective, point, history.recent, 0.0, 0)
    return estimate.meets(criteria.KINK, *found) if isinstance(found, Stationary) else None


def quantisation(run: MinimumRun, estimate: Estimate[Point]) -> Outcome[Point] | None:
    """Restart with a new noise level if f proves to be a staircase at the scale of a difference."""
    objective, point = run.objective, estimate.point
    if not (estimate.stalled and run.may_restart and find_quantisation(objective, point)):
        return None
    refine_gradient(objective, point, again=True)
    run.reset_model()
    return Restart(point)


def richardson_extrapolation(run: MinimumRun, estimate: Estimate[Point]) -> Outcome[Point] | None:
    """Restart with differences of fourth order, in case the error h^2 f''' / 6 caused the stall."""
    point = estimate.point
    if not estimate.stalled:
        return None
    if run.objective.is_noisy(point) or not refine_gradient(run.objective, point, extrapolate=True):
        return None
    return Restart(point)


def wrong_gradient(run: MinimumRun, estimate: Estimate[Point]) -> Outcome[Point] | None:
    """Fail if f does not fall along -D^2 g as the user's `jac` says (the Taylor test)."""
    if not estimate.stalled:
        return None
    objective, point = run.objective, estimate.point
    return wrong_jac(objective, point, -point.reduced * objective.size(point.x) ** 2)


def no_decrease_found(run: MinimumRun, estimate: Estimate[Point]) -> Outcome[Point] | None:
    """Claim a point if `newton_step` found nothing lower along a direction without curvature.

    At a singular minimiser the measured curvature is as often negative as not. A small decrease is
    claimed here too if the caller's `gtol` has proved out of reach.
    """
    if not estimate.reliable:
        return None
    if estimate.decrease == math.inf:
        return run.claim(replace(estimate, decrease=0.0))
    return run.claim(estimate) if estimate.is_small else None


def gradient_sampling(run: MinimumRun, estimate: Estimate[Point]) -> Outcome[Point] | None:
    """Claim a kink at a stall, or step along one; see `gradient_sampling`."""
    if not estimate.stalled:
        return None
    found = _sample(run, estimate)
    if isinstance(found, Stationary):
        return estimate.meets(criteria.KINK, *found)
    if found is None or not run.may_move:
        return None
    run.count_restart()
    run.reset_model()
    return Restart(found)


def reset_model(run: MinimumRun, estimate: Estimate[Point]) -> Outcome[Point] | None:
    """Restart with a fresh model, if f has fallen since the last time. A kink spoils secants."""
    point = estimate.point
    if not (estimate.stalled and point.value < run.value_at_reset - estimate.tolerance):
        return None
    run.value_at_reset = point.value
    run.count_restart()
    if not run.may_restart:
        return None
    run.reset_model()
    return Restart(point)


def search_along(
    run: MinimumRun, estimate: Estimate[Point], for_gradient: bool, reset: bool = False
) -> Point | None:
    """Return a point along the estimate's step that is lower by more than the tolerance.

    With `for_gradient`, a point where f is level will do if it halves the gradient. The method's
    model learns the step, after a `reset` if that is asked for.
    """
    objective, point, step = run.objective, estimate.point, estimate.step
    if step is None or not run.may_move:
        return None
    enough = max(estimate.tolerance, objective.resolution(point.value))
    slope, convex = -dot(point.reduced, step), estimate.decrease < math.inf
    length = 1.0 if convex else min(1.0, FIRST_TRIAL * enough / slope)
    found = lowest_along(objective, point, length * step, enough, length * slope)
    if found is None and for_gradient and convex:
        x = objective.feasible.move(point.x, step)[0]
        if (value := objective.value(x)) <= min(point.value + enough, objective.start_value):
            found = x, value
    if found is None or not (lower := objective.point(*found)).finite:
        return None
    if not (lower.value < point.value - enough or lower.optimality < 0.5 * point.optimality):
        return None
    if reset:
        run.reset_model()
    if run.secant_model is not None:
        run.secant_model.update(point, lower)
    return lower


def _sample(run: MinimumRun, estimate: Estimate[Point]) -> Stationary | Point | None:
    if noise_hides_kinks(run.objective, estimate.point):
        return None
    nearby, budget = (
        run.history.recent,
        max(run.decrement.budget(stalled=True), min(2 * estimate.point.x.size, MOST_SAMPLES)),
    )
    return sample_gradients(run.objective, estimate.point, nearby, estimate.tolerance, budget)
