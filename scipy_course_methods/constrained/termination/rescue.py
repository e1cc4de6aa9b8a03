"""Step 4: the point is not known to be a KKT point. Find a way on, or a reason for none."""

from __future__ import annotations

from ...problem.arrays import largest, pseudo_random
from ...problem.refinement import update_noise
from ...stopping import criteria
from ...stopping.sampling import Stationary
from ...stopping.sequence import Outcome
from ...stopping.taylor import wrong_jac
from ...stopping.verdicts import Estimate, Restart
from ..point import ConstrainedPoint
from ..sqp.multipliers import refit_multipliers
from .new_starts import new_start, restored
from .refine import probe_curvature, restart_if_noisy
from .run import ConstrainedRun
from .wrong_jacobian import refute_derivatives, wrong_jacobian

MOST_RESETS = 2  # with no progress between them
PROGRESS = 100.0  # times the tolerance, between two resets
EXACT = 1e-7  # the share of the gradient that multipliers may leave, with no model to vouch for it
PLAUSIBLE = 1e-3  # the largest relative KKT error that rounding may be blamed for


def kink_among_iterates(
    run: ConstrainedRun, estimate: Estimate[ConstrainedPoint]
) -> Outcome[ConstrainedPoint] | None:
    """Claim a kink if the Lagrangian's gradients at the latest iterates cancel; see `nonsmooth`.

    Differences across a kink mix its sides entry by entry, and so lie outside the hull of the true
    gradients. New samples must bear them out.
    """
    point = estimate.point
    if not (found := run.bundle.stationarity(point)):
        return None
    if restart := restart_if_noisy(run, point):  # differences of noise cancel too
        return restart
    estimate = run.test.estimate(point, estimate.stalled)
    if estimate.is_small and run.test.is_reliable(point):  # as they do across a smooth valley
        return run.claim(estimate)
    return (
        _sampled(run, estimate)
        if run.objective.differences
        else estimate.meets(criteria.KINK, *found)
    )


def noise_at_stall(
    run: ConstrainedRun, estimate: Estimate[ConstrainedPoint]
) -> Outcome[ConstrainedPoint] | None:
    """Measure the noise in f and the constraints, and restart with differences that suit it."""
    program, objective, precision, point = run.program, run.objective, run.precision, estimate.point
    if not (estimate.stalled and run.may_restart):
        return None
    feasible = run.is_nearly_feasible(point)
    changed = precision.update_constraint_noise(point)
    if feasible or objective.differences:
        changed |= update_noise(objective, point)
    if changed and program.differences and (objective.is_noisy(point) or program.noisy_blocks):
        run.forget_derivatives()
    if precision.raise_order(point):
        return Restart(point)
    if changed and (program.differences or program.noisy_blocks):
        precision.refresh(point)
    return Restart(point) if changed else None


def least_squares_multipliers(
    run: ConstrainedRun, estimate: Estimate[ConstrainedPoint]
) -> Outcome[ConstrainedPoint] | None:
    """Claim a KKT point if least-squares multipliers show one that a spoilt Hessian hid."""
    point, test, multipliers = estimate.point, run.test, estimate.point.multipliers
    if not (_is_feasible_stall(run, estimate) and run.algorithm.has_active_set):
        return None
    refit_multipliers(run.program, point)
    error, bound = largest(point.reduced * point.sizes), EXACT * point.gradient_scale
    if (
        error <= bound
        and point.complementarity <= test.tolerance(point)
        and not test.is_degenerate(point)
    ):
        return estimate.meets(criteria.DECREASE._replace(name="KKT error"), error, bound)
    run.program.set_multipliers(point, multipliers)
    return None


def gradient_sampling(
    run: ConstrainedRun, estimate: Estimate[ConstrainedPoint]
) -> Outcome[ConstrainedPoint] | None:
    """Claim a kink if new gradients next to the point cancel, or else step along it."""
    return _sampled(run, estimate) if _is_regular_stall(run, estimate) else None


def wrong_derivative(
    run: ConstrainedRun, estimate: Estimate[ConstrainedPoint]
) -> Outcome[ConstrainedPoint] | None:
    """Fail if the Taylor test refutes the user's gradient, or the Jacobian of a constraint."""
    point = estimate.point
    if not estimate.stalled or run.bundle.seen:  # at a kink, no slope holds on both sides
        return None
    anywhere = pseudo_random(point.x.size) * point.sizes
    downhill = -point.reduced * point.sizes**2
    return (
        wrong_jacobian(run.program, point, anywhere)
        or wrong_jac(run.objective, point, downhill)
        or refute_derivatives(run.program, point)
    )


def reset_hessian(
    run: ConstrainedRun, estimate: Estimate[ConstrainedPoint]
) -> Outcome[ConstrainedPoint] | None:
    """Restart with a fresh Hessian, twice at most without progress.

    If a fresh one has gained nothing, a small predicted decrease is believed on its own.
    """
    point, test = estimate.point, run.test
    if not _is_regular_stall(run, estimate):
        return None
    progressed = point.value < run.value_at_reset - PROGRESS * test.tolerance(point)
    run.resets, run.value_at_reset = 1 if progressed else run.resets + 1, point.value
    error = largest(point.reduced * point.sizes)
    plausible = error <= PLAUSIBLE * run.program.scales.gradient_scale
    if not progressed and plausible and (estimate := test.estimate(point, True)).is_small:
        return run.claim(estimate)
    if run.resets > MOST_RESETS:
        return None
    run.hessian.reset()
    if run.bundle.seen:
        probe_curvature(run, point)
    return Restart(point)


def restoration(
    run: ConstrainedRun, estimate: Estimate[ConstrainedPoint]
) -> Outcome[ConstrainedPoint] | None:
    """Minimise the violation alone from an infeasible point (Fletcher and Leyffer, 2002)."""
    point = estimate.point
    if not (estimate.stalled and run.may_restart) or run.is_nearly_feasible(point):
        return None
    if (found := restored(run, point)) is None:
        return None
    run.hessian.reset()
    return Restart(found)


def start_again(
    run: ConstrainedRun, estimate: Estimate[ConstrainedPoint]
) -> Outcome[ConstrainedPoint] | None:
    """Start from x0 with a quasi-Newton Hessian, or from a perturbed point; see `new_start`."""
    found = new_start(run, estimate.point) if estimate.stalled else None
    return Restart(found) if found else None


def _is_feasible_stall(run: ConstrainedRun, estimate: Estimate[ConstrainedPoint]) -> bool:
    return estimate.stalled and run.may_restart and run.is_nearly_feasible(estimate.point)


def _is_regular_stall(run: ConstrainedRun, estimate: Estimate[ConstrainedPoint]) -> bool:
    return _is_feasible_stall(run, estimate) and not run.test.is_degenerate(estimate.point)


def _sampled(
    run: ConstrainedRun, estimate: Estimate[ConstrainedPoint]
) -> Outcome[ConstrainedPoint] | None:
    found = run.bundle.sample(estimate.point)
    if isinstance(found, Stationary):
        return estimate.meets(criteria.KINK, *found)
    return Restart(found) if found else None
