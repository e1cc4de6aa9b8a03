"""The stopping rules that serve every kind of problem. Each is written against a `MeritRun`."""

from __future__ import annotations

from ..problem.arrays import dot, largest
from ..problem.refinement import has_signal
from . import criteria, statuses
from .actions import CONTINUE, Estimate, Outcome, P, Restart
from .kinks import Bundle, Stationary
from .poll import MARGIN, Poll
from .run import MeritRun

SENTINEL = 1e-12  # f(x0) stands for "undefined" if one step leaves less than this share of it
MUCH = 3.0  # times the resolution: a point that is this much above the start is clearly worse


# Step 1: the tests that every iterate gets. They call none of the user's functions.


def sentinel_start(run: MeritRun[P], point: P) -> Outcome[P] | None:
    """Begin again after the first step if f(x0) was a sentinel like 1e30.

    One step s then takes away all of it, although the slope explains none:
    max(|f(x0 + s)|, |g0^T s|) < 1e-12 f(x0). Tolerances that are relative to f(x0) - f(x) would
    accept any point.
    """
    start = run.history.start
    if run.history.previous is not start or not abs(point.value) < SENTINEL * start.value:
        return None
    if not abs(dot(start.gradient, point.x - start.x)) < SENTINEL * start.value:
        return None
    return run.begin_again(point) or CONTINUE


def small_gradient(run: MeritRun[P], point: P) -> Outcome[P] | None:
    """Claim |g| <= gtol at a feasible point, for the gradient less what the constraints absorb."""
    if run.gtol < 0 or not (norm := run.gradient_norm(point)) <= run.gtol:
        return None
    return run.meets_gtol(point, norm)


def small_prediction(run: MeritRun[P], point: P) -> Outcome[P] | None:
    """Have a point tested once the algorithm's own model predicts little; see `predict`."""
    return run.predict(point)


def creeping(run: MeritRun[P], point: P) -> Outcome[P] | None:
    """Fail if the latter half of a long run has gained next to nothing; see `creeps`."""
    calls = run.objective.calls.nfev
    if calls < run.creeping.due or run.asked.is_patient or not run.is_feasible(point):
        return None
    gain = run.creeping.gain(calls, run.progress().value, run.objective.scale(point.value))
    return None if gain is None else statuses.CREEPING.format(gain=gain)


# Steps 2 and 4: make the derivatives good enough, and find a way on.


def divergence(run: MeritRun[P], estimate: Estimate[P]) -> Outcome[P] | None:
    """Fail if x or -f has grown beyond all measure, as for f = -x or f = 1 / x."""
    point = estimate.point
    if not run.diverges(point):
        return None
    return statuses.UNBOUNDED.format(value=point.value, size=largest(point.x))


def noise_at_stall(run: MeritRun[P], estimate: Estimate[P]) -> Outcome[P] | None:
    """Measure the noise (Moré and Wild, 2011), and restart with differences that suit it."""
    if not estimate.stalled or estimate.claim:
        return None
    return Restart(estimate.point) if run.update_noise(estimate.point) and run.may_restart else None


def finer_differences(run: MeritRun[P], estimate: Estimate[P]) -> Outcome[P] | None:
    """Restart with differences of a higher order if their errors could hide a decrease.

    A kink was shown by samples with differences of their own, and longer ones would span it.
    """
    if estimate.claim and estimate.claim.criterion is run.KINK:
        return None
    is_refined = run.errors_could_mislead(estimate) and run.refine_derivatives(estimate.point)
    return Restart(estimate.point) if is_refined else None


def kink_among_iterates(run: MeritRun[P], estimate: Estimate[P]) -> Outcome[P] | None:
    """Claim a kink if the gradients at the latest iterates cancel; see `Bundle`.

    A quasi-Newton method closes in on a kink at a linear rate, and so would take long to stall. New
    samples must bear the iterates out if their gradients are differences.
    """
    if estimate.stalled or not run.may_be_at_kink(estimate):
        return None
    bundle = Bundle(run, estimate.point)
    if (found := bundle.of_iterates()) and run.objective.differences:
        return _at_kink(run, estimate, bundle.of_samples())
    return _at_kink(run, estimate, found)


def kink_at_stall(run: MeritRun[P], estimate: Estimate[P]) -> Outcome[P] | None:
    """Claim a kink if new gradients next to a stalled point cancel, or else step along it."""
    if not (estimate.stalled and run.may_be_at_kink(estimate)):
        return None
    found = Bundle(run, estimate.point).of_samples()
    return _at_kink(run, estimate, found)


def _at_kink(
    run: MeritRun[P], estimate: Estimate[P], found: Stationary | P | None
) -> Outcome[P] | None:
    if isinstance(found, Stationary):
        point, merit = estimate.point, run.merit
        criterion = run.KINK if found.is_kink else run.too_small_to_see(point)
        if found.to_kink is not None and run.may_move:
            trial = merit.trial(point, found.to_kink)
            if merit.rise(trial, point) < 0 and run.is_feasible(trial):
                estimate = estimate.at(merit.differentiated(trial) or point, estimate.stalled)
        return estimate.meets(criterion, found.value, found.tolerance)
    if found is None or not (run.may_move and (lower := run.merit.differentiated(found))):
        return None
    run.along_kink(lower)
    return Restart(lower)


def reset_model(run: MeritRun[P], estimate: Estimate[P]) -> Outcome[P] | None:
    """Restart with a fresh model, unless that has been tried in vain. A kink spoils secants."""
    point = estimate.point
    if not (estimate.stalled and run.may_restart and run.is_feasible(point)):
        return None
    if point.value < run.value_at_reset - run.tolerance(point):
        run.resets = 0
    if run.resets >= run.MOST_RESETS:
        return None
    run.resets, run.value_at_reset = run.resets + 1, point.value
    run.reset_model(point)
    return Restart(point)


# Step 5: try to refute a claim.


def above_the_start(run: MeritRun[P], estimate: Estimate[P]) -> Outcome[P] | None:
    """Accept no point that is worse than a feasible x0. Fixed steps or a barrier can lead there."""
    start, point = run.history.start, estimate.point
    if start.violation or point.value <= start.value:
        return None
    is_clear = point.value - start.value > MUCH * run.objective.resolution(start.value)
    return run.after_climb(estimate) if is_clear else None


def taylor_test(run: MeritRun[P], estimate: Estimate[P]) -> Outcome[P] | None:
    """Fail if a derivative that the user gave hides a slope of the merit function."""
    return run.refute_derivatives(estimate.point)


def poll(run: MeritRun[P], estimate: Estimate[P]) -> Outcome[P] | None:
    """Go on from a point nearby that is clearly lower, if there is one; see `Poll`.

    If the claim's own tolerance would have excused that decrease, the start has misled the run
    about the scale of f and the sizes. They are then taken afresh from here.
    """
    point = estimate.point
    if point is run.polled or run.is_exact(point):
        return None
    steps = Poll(run, estimate)
    if (trial := steps.lower()) is None:
        run.polled, run.curvatures = point, steps.curvatures
        return None
    is_excused = -run.merit.rise(trial, point) < MARGIN * estimate.tolerance
    if is_excused and run.objective.sizing.limit(steps.lengths):
        return run.begin_again(point) or Restart(point)
    if run.asked.textbook_steps:
        return statuses.INFLECTION
    return run.restart_at(run.merit.differentiated(trial), point)


def negative_curvature(run: MeritRun[P], estimate: Estimate[P]) -> Outcome[P] | None:
    """Leave a saddle along an eigenvector, if the Hessian is at hand."""
    if (lower := run.off_saddle(estimate.point)) is None:
        return None
    return statuses.SADDLE if run.asked.textbook_steps else Restart(lower)


def signal_to_noise(run: MeritRun[P], estimate: Estimate[P]) -> Outcome[P] | None:
    """Fail if the noise is above a tenth of the whole descent, and above 1e-3 |f|."""
    assert estimate.claim is not None
    if estimate.claim.criterion.name != criteria.NOISE.name:
        return None
    objective, point, start = run.objective, estimate.point, run.history.start
    if point.value >= start.value and not objective.is_noisy(start):  # x0 was the answer
        return None
    noise = objective.function.noise(point.value)
    return None if has_signal(objective, point, noise) else statuses.NOISY.format(noise=noise)
