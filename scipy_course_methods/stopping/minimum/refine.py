"""Step 2: make the noise level, the gradient and the sizes good enough for the test."""

from __future__ import annotations

from ...problem.objective import Point
from ...problem.refinement import refine_gradient, update_noise
from .. import criteria
from ..actions import CONTINUE, Estimate, Restart
from ..diagnosis import has_diverged, unbounded
from ..sequence import Outcome
from .run import MinimumRun


def divergence(run: MinimumRun, estimate: Estimate[Point]) -> Outcome[Point] | None:
    """Fail if -f or |x| has grown beyond all measure: there every change is lost in rounding."""
    return unbounded(estimate.point) if has_diverged(run.objective, estimate.point) else None


def differences_for_gtol(run: MinimumRun, estimate: Estimate[Point]) -> Outcome[Point] | None:
    """Test a small gradient again by central differences, unless the user's own could resolve it.

    Under noise no difference can, so the run goes on.
    """
    objective, point, differences = run.objective, estimate.point, run.objective.differences
    if not (estimate.claim and estimate.claim.criterion is criteria.GTOL and differences):
        return None
    if differences.can_resolve(point.value, run.gtol):
        return None
    refine_gradient(objective, point)
    if run.gradient_norm(point) > run.gtol or objective.is_noisy(point):
        return CONTINUE
    return estimate.meets(criteria.GTOL, run.gradient_norm(point), run.gtol)


def central_differences(run: MinimumRun, estimate: Estimate[Point]) -> Outcome[Point] | None:
    """Replace forward differences before a claim: their error h f'' / 2 shifts the minimiser.

    A noise level that was measured further up is measured again. Whoever gives `ftol` or `xtol`
    is spared both. Nearby gradients are then `CorrectedForward` ones, until the run stalls.
    """
    objective, point = run.objective, estimate.point
    if estimate.stalled or estimate.claim or run.decrement.option_met():
        return None
    new_noise = objective.is_noisy(point) and _update_noise(run, point)
    if (differences := objective.differences) and differences.scheme == "2-point":
        differences.allow_correction(not (run.has_stalled or objective.is_noisy(point)))
    if not (refine_gradient(objective, point, new_noise) or new_noise):
        return None
    return estimate if run.decrement.model_predicts_little(point) else CONTINUE


def noise_at_stall(run: MinimumRun, estimate: Estimate[Point]) -> Outcome[Point] | None:
    """Measure the noise in f (Moré and Wild, 2011), and restart with differences that suit it."""
    if not estimate.stalled:
        return None
    point = estimate.point
    differences, run.has_stalled = run.objective.differences, True
    was_corrected = differences is not None and differences.allow_correction(False)
    refined = refine_gradient(run.objective, point, _update_noise(run, point) or was_corrected)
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
