"""The rules that only a minimisation can use, because they rest on its measured Newton step."""

from __future__ import annotations

import math

from ...problem.arrays import dot
from ...problem.objective import Point
from ...problem.refinement import find_quantisation, refine_gradient, update_noise
from ..actions import Estimate, Outcome, Restart
from ..kinks import Bundle
from ..merit import lowest_along
from ..taylor import wrong_jac
from .principal_axes import PrincipalAxes
from .run import MinimumRun

FIRST_TRIAL = 4.0  # along negative curvature, the first step promises this many tolerances
POOR_RATIO = 0.01  # a step that brings less of its predicted decrease may have met a kink


def plain_stall(run: MinimumRun, estimate: Estimate[Point]) -> Outcome[Point] | None:
    """Claim a stalled point if a brief measurement shows it to be the minimiser.

    That is the plain cause of a stall, so it comes before the first search for noise. At an iterate
    of a noisy f, a level that was measured further up is measured again.
    """
    objective, point = run.objective, estimate.point
    if objective.is_noisy(point):
        is_stale = not (estimate.stalled or estimate.claim or run.decrement.option_met())
        if is_stale and run.measure_noise(point):
            refine_gradient(objective, point, again=True)
        return None
    if run.has_sought_noise or not (
        estimate.stalled and run.decrement.model_predicts_little(point)
    ):
        return None
    found = run.measure(estimate, briefly=True)
    return found if found.claim else None


def newton_step(run: MinimumRun, estimate: Estimate[Point]) -> Outcome[Point] | None:
    """Search along the measured Newton step, and go on from a point that is clearly lower.

    This corrects a model that is wrong in some direction. At a stall the model is reset too. A
    method that can explain its stall, as unmodified Newton can where B is singular, fails instead.
    """
    point, stalled = estimate.point, estimate.stalled
    if stalled and run.own_failure and (failure := run.own_failure(point)):
        return failure
    if estimate.is_small and not stalled:
        return None
    for_gradient, reset = stalled and bool(run.gtol), stalled and not estimate.is_small
    if (lower := search_along(run, estimate, for_gradient, reset)) is None:
        return None
    if stalled and point.value - lower.value < POOR_RATIO * estimate.decrease < math.inf:
        along_kink = Bundle(run, lower).of_samples()
        if isinstance(along_kink, Point):
            lower = run.merit.differentiated(along_kink) or lower
    return Restart(lower)


def principal_axes(run: MinimumRun, estimate: Estimate[Point]) -> Outcome[Point] | None:
    """Settle by the values alone whether f can fall further; see `principal_axes`.

    That is needed under noise, and where differences are too coarse for CG to reduce the gradient.
    The search may take as many calls as the run has so far, and then the method goes on.
    """
    objective, point = run.objective, estimate.point
    has_no_step = estimate.is_small or estimate.decrease == math.inf
    noisy = run.noise_matters(point) and (estimate.stalled or has_no_step)
    unresolved = estimate.stalled and estimate.is_small and not estimate.reliable
    if not ((noisy or unresolved) and run.can_use_values(point)):
        return None
    search = PrincipalAxes(objective, point)
    converged = search.make_passes(objective.calls.nfev)
    found = point if search.x is point.x else objective.point(search.x, search.value)
    noise_differs = found is not point and found.finite and update_noise(objective, found)
    if found.finite and converged and not noise_differs:
        criterion = run.too_small_to_see(found)
        resolution = objective.resolution(found.value)
        settled = Estimate(found, estimate.stalled, search.predicted, resolution)
        return settled.meets(criterion, search.unresolved_decrease, resolution)
    run.reset_model(found)
    return run.restart_at(found if found.finite else None, point)


def suspect_gradient(run: MinimumRun, estimate: Estimate[Point]) -> Outcome[Point] | None:
    """Blame the gradient for a stall that nothing else explains.

    The user's `jac` gets the Taylor test along -D^2 g. Differences get a new noise level if f is a
    staircase at their scale, or else Richardson's extrapolation, against the error h^2 f_iii / 6.
    """
    objective, point = run.objective, estimate.point
    if not estimate.stalled:
        return None
    if run.may_restart and find_quantisation(objective, point):
        refine_gradient(objective, point, again=True)
        run.reset_model(point)
        return Restart(point)
    if not objective.is_noisy(point) and refine_gradient(objective, point, extrapolate=True):
        return Restart(point)
    return wrong_jac(objective, point, -point.reduced * objective.size(point.x) ** 2)


def no_decrease_found(run: MinimumRun, estimate: Estimate[Point]) -> Outcome[Point] | None:
    """Claim a point if `newton_step` found nothing lower along a direction without curvature.

    At a singular minimiser the measured curvature is as often negative as not. A small decrease is
    claimed here too if the caller's `gtol` has proved out of reach.
    """
    if not estimate.reliable:
        return None
    if estimate.decrease == math.inf:
        return run.claim(estimate._replace(decrease=0.0))
    return run.claim(estimate) if estimate.is_small else None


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
    found = lowest_along(run.merit, point, length * step, enough, length * slope)
    if found is None and for_gradient and convex:
        trial = run.merit.trial(point, step)
        found = trial if trial.value <= min(point.value + enough, objective.start_value) else None
    if found is None or not (lower := run.merit.differentiated(found)):
        return None
    if not (lower.value < point.value - enough or lower.optimality < 0.5 * point.optimality):
        return None
    if reset:
        run.reset_model(lower)
    if run.secant_model is not None:
        run.secant_model.update(point, lower)
    return lower
