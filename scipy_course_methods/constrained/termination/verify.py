"""Step 5: try to refute a claim that a point solves a constrained problem."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from ...problem.arrays import Vector
from ...problem.refinement import update_noise
from ...stopping import criteria
from ...stopping.actions import Estimate, Restart
from ...stopping.diagnosis import no_progress, too_noisy, unbounded
from ...stopping.direct_search import (
    along_a_line,
    off_degenerate_bounds,
    off_each_bound,
    poll,
    towards_zero,
)
from ...stopping.sequence import Outcome
from ...stopping.taylor import fails_trapezoid_rule
from ..hessians.given import GivenHessians
from ..point import ConstrainedPoint
from .finish import is_the_start
from .new_starts import new_start, restored
from .rescue import noise_at_stall
from .run import ConstrainedRun
from .tangent import leave_constrained_saddle
from .wrong_jacobian import refute_derivatives

EARLY = 2  # stalls, up to which a point that is only nearly feasible is not accepted at once
MOST_BOUNDS = 3  # that are tried, at a call each
MOST_REFUTATIONS = 25


def feasibility(
    run: ConstrainedRun, estimate: Estimate[ConstrainedPoint]
) -> Outcome[ConstrainedPoint] | None:
    """Try restoration before accepting a violation between the tolerance and 1e-6."""
    point = estimate.point
    if not estimate.stalled or run.stalls > EARLY or run.test.is_feasible(point):
        return None
    found = restored(run, point)
    return Restart(found) if found else None


def stale_noise(
    run: ConstrainedRun, estimate: Estimate[ConstrainedPoint]
) -> Outcome[ConstrainedPoint] | None:
    """Measure the noise again if that was done at a far larger f, and restart if it has shrunk."""
    objective, point, noise = run.objective, estimate.point, run.objective.function.noise
    assumed = noise(point.value)
    if not (objective.is_noisy(point) and 2 * assumed < noise.measured):
        return None
    if update_noise(objective, point) and noise(point.value) < assumed:
        return Restart(point)
    by_noise = estimate.claim and estimate.claim.criterion.name == criteria.NOISE.name
    return run.claim(estimate) if by_noise else None  # its message gives the level


def difference_errors(
    run: ConstrainedRun, estimate: Estimate[ConstrainedPoint]
) -> Outcome[ConstrainedPoint] | None:
    """Restart with differences of higher order if their errors could hide a decrease.

    A kink was shown by samples with differences of their own, and longer ones would span it.
    """
    point, precision = estimate.point, run.precision
    if estimate.claim and estimate.claim.criterion is criteria.KINK:
        return None
    coarse = precision.could_hide_a_decrease(point)
    return Restart(point) if coarse and precision.raise_order(point) else None


def flat_constraints(
    run: ConstrainedRun, estimate: Estimate[ConstrainedPoint]
) -> Outcome[ConstrainedPoint] | None:
    """Do the same if the forward differences of an active constraint fail over a longer step."""
    point, precision = estimate.point, run.precision
    coarse = precision.active_rows_are_inaccurate(point)
    return Restart(point) if coarse and precision.raise_order(point) else None


def above_the_start(
    run: ConstrainedRun, estimate: Estimate[ConstrainedPoint]
) -> Outcome[ConstrainedPoint] | None:
    """Accept no other point that is worse than a feasible x0. A barrier may lead to one."""
    point, start = estimate.point, run.start
    if start.violation or is_the_start(run, point):
        return None
    if not point.value > start.value + run.objective.resolution(point.value):
        return None
    found = new_start(run, point)
    return Restart(found) if found else run.diagnose(estimate)


def limit_at_infinity(
    run: ConstrainedRun, estimate: Estimate[ConstrainedPoint]
) -> Outcome[ConstrainedPoint] | None:
    """Fail if x is far out and f does not rise beyond it, as when f = 1 / x."""
    return unbounded(estimate.point) if run.falls_outwards(estimate.point) else None


def taylor_test(
    run: ConstrainedRun, estimate: Estimate[ConstrainedPoint]
) -> Outcome[ConstrainedPoint] | None:
    """Fail if the user's gradient, or a constraint's Jacobian, hides a slope of the Lagrangian."""
    return refute_derivatives(run.program, estimate.point, run.recent)


def degenerate_bounds(
    run: ConstrainedRun, estimate: Estimate[ConstrainedPoint]
) -> Outcome[ConstrainedPoint] | None:
    """Step off the bounds whose multipliers are about 0, in case f curves downwards from them."""
    objective, point = run.objective, estimate.point
    scale = max(objective.scale(point.value), point.gradient_scale) or abs(point.value)
    steps = off_degenerate_bounds(objective, point.x, point.gradient, scale, MOST_BOUNDS)
    return _poll(run, estimate, steps)


def poll_feasible_points(
    run: ConstrainedRun, estimate: Estimate[ConstrainedPoint]
) -> Outcome[ConstrainedPoint] | None:
    """Compare f at a few feasible points nearby, if no step has borne out its derivatives."""
    objective, point = run.objective, estimate.point
    contradicted = objective.differences and fails_trapezoid_rule(objective, run.earlier, point)
    return (
        _poll(run, estimate, _poll_steps(run, point))
        if contradicted or point is run.start
        else None
    )


def negative_curvature(
    run: ConstrainedRun, estimate: Estimate[ConstrainedPoint]
) -> Outcome[ConstrainedPoint] | None:
    """Leave a saddle along the active constraints, if all the Hessians are given.

    A sparse problem is spared the factorisation if its last Newton matrix needed no shift.
    """
    point, hessian = estimate.point, run.hessian
    if point.prediction and point.prediction.convex and not run.program.constraints.dense:
        return None
    exact = isinstance(hessian, GivenHessians) and hessian.complete and hessian.summed(point)
    lower = leave_constrained_saddle(run.program, point, exact.base) if exact else None
    return Restart(lower) if lower else None


def signal_to_noise(
    run: ConstrainedRun, estimate: Estimate[ConstrainedPoint]
) -> Outcome[ConstrainedPoint] | None:
    """Fail if the noise is above a tenth of the whole descent, and above 1e-3 |f|."""
    assert estimate.claim is not None
    by_noise = estimate.claim.criterion.name == criteria.NOISE.name
    exact_start = is_the_start(run, estimate.point) and not run.objective.is_noisy(run.start)
    return too_noisy(run.objective, estimate.point) if by_noise and not exact_start else None


def _poll_steps(run: ConstrainedRun, point: ConstrainedPoint) -> Iterable[Vector]:
    objective = run.objective
    yield from along_a_line(objective, point)
    if objective.differences is not None:
        yield from towards_zero(objective, point) if objective.is_noisy(point) else ()
        yield from off_each_bound(objective, point)


def _poll(
    run: ConstrainedRun, estimate: Estimate[ConstrainedPoint], steps: Iterable[Vector]
) -> Outcome[ConstrainedPoint] | None:
    program, objective, point = run.program, run.objective, estimate.point

    def is_as_feasible(x: Vector) -> bool:
        excess = program.constraints.excess(program.constraints.values(x))
        return bool((np.abs(excess) <= np.abs(point.excess)).all())

    found = poll(objective, point, steps, 10 * point.optimality, 0.0, is_as_feasible)
    if found is None:
        return None
    run.refutations += 1
    noise_at_stall(run, estimate.at(point, stalled=True))
    lower = program.trial(found[0])
    usable = run.refutations <= MOST_REFUTATIONS and lower.value < math.inf
    return (
        Restart(lower) if usable and program.differentiate(lower) else no_progress(objective, point)
    )
