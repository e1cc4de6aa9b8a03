"""Step 2: make the noise level, the gradient and the sizes good enough to judge by."""

from __future__ import annotations

from ...problem.objective import Point
from ...problem.refinement import refine_gradient, update_noise
from ..diagnosis import has_diverged, unbounded
from ..sequence import Outcome
from ..verdicts import CONTINUE, Estimate, Restart
from .run import MinimumRun


def divergence(run: MinimumRun, estimate: Estimate[Point]) -> Outcome[Point] | None:
    """Fail if -f or |x| has grown beyond all measure: there every change is lost in rounding."""
    if estimate.claim:
        return None
    return unbounded(estimate.point) if has_diverged(run.objective, estimate.point) else None


def central_differences(run: MinimumRun, estimate: Estimate[Point]) -> Outcome[Point] | None:
    """Replace forward differences before a verdict: their error h f'' / 2 shifts the minimiser.

    A noise level that was measured further up is measured again. Whoever gives `ftol` or `xtol`
    is spared both.
    """
    objective, point = run.objective, estimate.point
    if estimate.stalled or estimate.claim or run.decrement.option_met():
        return None
    new_noise = objective.is_noisy(point) and _update_noise(run, point)
    if not (refine_gradient(objective, point, new_noise) or new_noise):
        return None
    return estimate if run.decrement.model_predicts_little(point) else CONTINUE


def noise_at_stall(run: MinimumRun, estimate: Estimate[Point]) -> Outcome[Point] | None:
    """Measure the noise in f (Moré and Wild, 2011), and restart with differences that suit it."""
    if not estimate.stalled:
        return None
    point = estimate.point
    refined = refine_gradient(run.objective, point, _update_noise(run, point))
    if refined and run.objective.is_noisy(point):
        m = run.secant_model
        if m is None or not m.is_updated:
            return None
        step = run.decrement.model_step(point)(point.reduced)
        if -0.5 * (point.reduced @ step) <= run.decrement.tolerance(point, step, True):
            return None
    return Restart(point) if refined and run.may_restart else None


def unknown_sizes(run: MinimumRun, estimate: Estimate[Point]) -> Outcome[Point] | None:
    """Take a variable that started at 0 to be no larger than |x|, where 1 was only a guess.

    Otherwise the probes of the measurement could be far longer than x.
    """
    return (
        estimate
        if not estimate.claim and run.objective.units.limit_unknown(estimate.point.x)
        else None
    )


def _update_noise(run: MinimumRun, point: Point) -> bool:
    return update_noise(run.objective, point, run.decrement.model_step(point)(point.reduced))
