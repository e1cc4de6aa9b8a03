"""The stopping rules of a minimisation: those that rest on its Newton step, and the whole order."""

from __future__ import annotations

import math

import numpy as np

from ...problem.arrays import dot
from ...problem.objective import Point
from ...problem.refinement import find_quantisation, refine_gradient, update_noise
from .. import criteria, rules
from ..actions import CONTINUE, WITHDRAW, Estimate, Outcome, Restart
from ..kinks import Bundle
from ..merit import lowest_along
from ..sequence import Rules
from ..taylor import wrong_jac
from ..tolerances import LOOSE, SCIPYS_GTOL
from .principal_axes import PrincipalAxes
from .run import MinimumRun

FIRST_TRIAL = 4.0  # along negative curvature, the first step promises this many tolerances
POOR_RATIO = 0.01  # a step that brings less of its predicted decrease may have met a kink

EXTRA, EXTRA_SHARE = 6, 0.15  # so many iterations, and this share of the run's, may follow a claim
MAIN_SHARE = 0.3  # a variable runs away if its relative move is this share of the largest
CLOSE = 1e-3  # of the first gradient: a larger one shows that the caller wanted a rough answer
REFUTES = 1e3  # times the tolerance: a further decrease that shows a claim to have been wrong
GROWN = 3.0  # a gradient that grows by this factor after a claim shows the way down from a saddle
LUCK = 3.0  # times the noise: the most by which the lowest of many values is taken to be too low
FEW_STEPS = 10.0  # a closing step is worth its calls if it exceeds this many difference steps
QUADRATIC = 1e-6  # the relative error of the trapezoid rule, up to which f counts as quadratic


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


def extra_iterations(run: MinimumRun, estimate: Estimate[Point]) -> Outcome[Point] | None:
    """Iterate a little longer while |g| is above 1e-5, which SciPy's default test asks for.

    A stall counts as three iterations. The claim is withdrawn if f falls by far more than was
    predicted, or if |g| has grown as f fell: the run is then on its way down from a saddle.
    """
    assert estimate.claim is not None
    objective, point, previous = run.objective, estimate.point, run.history.previous
    accuracy = run.decrement.accuracy
    has_stopped = (
        point.optimality <= SCIPYS_GTOL
        or accuracy.has_met_gtol
        or accuracy.is_settled(estimate.decrease)
    )
    if run.polish is None:
        if estimate.claim.criterion is not criteria.DECREASE or has_stopped:
            return None
        run.polish = point, EXTRA + EXTRA_SHARE * run.history.iterations
        return CONTINUE
    claimed, left = run.polish
    run.polish = claimed, (left := left - (EXTRA / 2 if estimate.stalled else 1))
    if estimate.stalled:
        if left < 0 or objective.differences is not None:
            return None
        run.limit_unknown_sizes(point)
        lower = search_along(run, run.decrement.measure(point, True), for_gradient=True)
        return Restart(lower) if lower else None
    if point.value < claimed.value - REFUTES * run.decrement.tolerance(point, None, True):
        run.polish = None
        return WITHDRAW
    # Finite differences are dear, and cannot resolve a decrease that the values of f do not show.
    next_decrease = (previous.value - point.value) * point.optimality / previous.optimality
    in_vain = objective.differences and not next_decrease > objective.resolution(point.value)
    if not (in_vain or left < 0 or has_stopped):
        return CONTINUE
    if (
        point.optimality > GROWN * claimed.optimality
        and point.value < claimed.value
        and run.may_restart
    ):
        run.restarts += 1
        run.polish = None
        return WITHDRAW
    return None


def closing_step(run: MinimumRun, estimate: Estimate[Point]) -> Outcome[Point] | None:
    """After `gtol` or `ftol`, take one more quasi-Newton step on request, if it lowers |g|.

    The first iterate within a tolerance is as often less accurate than SciPy's as more, and
    programs are tested against SciPy's. A run that was asked for a rough answer is spared this.
    On a quadratic SciPy's answer is often exact, so there the step follows the default test too.
    """
    assert estimate.claim is not None
    objective, point, model = run.objective, estimate.point, run.secant_model
    close = run.asked.closing_step and 0 < point.optimality <= CLOSE * run.history.start.optimality
    if not (close and run.may_move):
        return None
    if not (
        estimate.claim.criterion.name in ("gtol", "ftol") or _is_quadratic(run.history.start, point)
    ):
        return None
    if model is None or not model.is_updated:
        return None
    step = point.face.project(model.best_step(point.face, point.reduced))
    x = objective.feasible.move(point.x, step)[0]
    if objective.negligible((x - point.x) / FEW_STEPS, x) or not objective.is_no_higher(
        value := objective.value(x), point
    ):
        return None
    closer = objective.point(x, value)
    return estimate.at(closer) if run.gradient_norm(closer) < run.gradient_norm(point) else None


def lowest_iterate(run: MinimumRun, estimate: Estimate[Point]) -> Outcome[Point] | None:
    """Under noise, go back to an earlier iterate that is better.

    Steps within the noise are taken on the word of the gradient, and so may climb. Better means a
    lower f and a smaller gradient; with differences, an f that is lower by 3 times the noise.
    """
    objective, point, lowest = run.objective, estimate.point, run.history.lowest
    if not (lowest.value < point.value and run.may_move and objective.is_noisy(point)):
        return None
    if objective.differences is None:
        return estimate.at(lowest) if lowest.optimality < point.optimality else None
    is_clear = point.value - lowest.value > LUCK * objective.function.noise(point.value)
    return estimate.at(lowest) if is_clear else None


def diverging_variables(run: MinimumRun, estimate: Estimate[Point]) -> Outcome[Point] | None:
    """Name the variables along which f has levelled off, if it does not rise further along them."""
    assert estimate.claim is not None
    objective, point, step = run.objective, estimate.point, run.levelling
    if step is None or objective.feasible.reach(point.x, step) is not None:
        return None
    shares = np.abs(step) / objective.size(point.x)
    diverging = np.flatnonzero(shares > MAIN_SHARE * shares.max())
    tolerance = max(
        run.decrement.tolerance(point, None, True),
        LOOSE.relative * objective.least_scale(point.value),
    )
    if not objective.value(point.x + step) <= point.value + 100 * tolerance:
        return None
    criterion, *compared = estimate.claim
    return estimate.meets(criteria.with_diverging(criterion, diverging.tolist()), *compared)


def _is_quadratic(start: Point, end: Point) -> bool:
    """Return whether f(x) - f(x0) = (g + g0)^T (x - x0) / 2, as holds on a quadratic."""
    change = end.value - start.value
    by_slopes = 0.5 * dot(start.gradient + end.gradient, end.x - start.x)
    return bool(abs(change - by_slopes) < QUADRATIC * abs(change))


RULES: Rules[MinimumRun, Point] = Rules(
    estimate=[rules.sentinel_start, rules.small_gradient, rules.small_prediction, rules.creeping],
    refine=[rules.divergence, rules.finer_differences, plain_stall, rules.noise_at_stall],
    rescue=[
        rules.kink_among_iterates,
        newton_step,
        principal_axes,
        suspect_gradient,
        no_decrease_found,
        rules.kink_at_stall,
        rules.reset_model,
    ],
    verify=[
        rules.above_the_start,
        rules.taylor_test,
        rules.negative_curvature,
        rules.poll,
        rules.finer_differences,
        rules.signal_to_noise,
    ],
    finish=[
        extra_iterations,
        closing_step,
        lowest_iterate,
        diverging_variables,
    ],
)
