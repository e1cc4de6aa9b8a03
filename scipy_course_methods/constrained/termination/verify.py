"""Step 5: try to refute a claim that a point solves a constrained problem."""

from __future__ import annotations

import math
from collections.abc import Iterable

from ...problem.arrays import Vector, largest
from ...problem.refinement import update_noise
from ...stopping import criteria
from ...stopping.diagnosis import no_progress, too_noisy
from ...stopping.direct_search import along_a_line, off_each_bound, poll, towards_zero
from ...stopping.sequence import Outcome
from ...stopping.taylor import fails_trapezoid_rule, wrong_jac, wrong_jac_on_the_way
from ...stopping.verdicts import Estimate, Restart
from ..hessians.given import GivenHessians
from ..point import ConstrainedPoint
from .new_starts import new_start, restored
from .rescue import noise_at_stall
from .run import ConstrainedRun
from .tangent import leave_constrained_saddle

EARLY = 2  # stalls, up to which a point that is only nearly feasible is not accepted at once
SAME = 1e-8  # the relative distance within which two points are one minimiser
MOST_REFUTATIONS = 25


def _kink(estimate: Estimate[ConstrainedPoint]) -> bool:
    return bool(estimate.claim and estimate.claim.criterion is criteria.KINK)


def feasibility(
    run: ConstrainedRun, estimate: Estimate[ConstrainedPoint]
) -> Outcome[ConstrainedPoint] | None:
    """Try restoration before accepting a violation between the tolerance and 1e-6."""
    point = estimate.point
    if _kink(estimate) or not estimate.stalled or run.stalls > EARLY or run.test.is_feasible(point):
        return None
    found = restored(run, point)
    return Restart(found) if found else None


def stale_noise(
    run: ConstrainedRun, estimate: Estimate[ConstrainedPoint]
) -> Outcome[ConstrainedPoint] | None:
    """Measure the noise again if that was done at a far larger f, and restart if it has shrunk."""
    objective, point, noise = run.objective, estimate.point, run.objective.function.noise
    assumed = noise(point.value)
    if _kink(estimate) or not (objective.is_noisy(point) and 2 * assumed < noise.measured):
        return None
    if update_noise(objective, point) and noise(point.value) < assumed:
        return Restart(point)
    by_noise = estimate.claim and estimate.claim.criterion.name == criteria.NOISE.name
    return run.claim(estimate) if by_noise else None  # its message gives the level


def difference_errors(
    run: ConstrainedRun, estimate: Estimate[ConstrainedPoint]
) -> Outcome[ConstrainedPoint] | None:
    """Restart with differences of higher order if their errors could hide a decrease."""
    point, precision = estimate.point, run.precision
    coarse = not _kink(estimate) and precision.could_hide_a_decrease(point)
    return Restart(point) if coarse and precision.raise_order(point) else None


def flat_constraints(
    run: ConstrainedRun, estimate: Estimate[ConstrainedPoint]
) -> Outcome[ConstrainedPoint] | None:
    """Do the same if the forward differences of an active constraint fail over a longer step."""
    point, precision = estimate.point, run.precision
    coarse = not _kink(estimate) and precision.active_rows_are_inaccurate(point)
    return Restart(point) if coarse and precision.raise_order(point) else None


def above_the_start(
    run: ConstrainedRun, estimate: Estimate[ConstrainedPoint]
) -> Outcome[ConstrainedPoint] | None:
    """Accept no point that is worse than a feasible x0, to which a barrier may have led."""
    point, start = estimate.point, run.start
    if _kink(estimate) or start.violation or not point.value > start.value:
        return None
    if largest((point.x - start.x) / point.sizes) <= SAME:
        return estimate.at(start)
    if not point.value > start.value + run.objective.resolution(point.value):
        return None
    found = new_start(run, point)
    return Restart(found) if found else run.diagnose(estimate)


def taylor_test(
    run: ConstrainedRun, estimate: Estimate[ConstrainedPoint]
) -> Outcome[ConstrainedPoint] | None:
    """Fail if the user's `jac` disagrees with the values of f."""
    objective, point, start = run.objective, estimate.point, run.start
    if _kink(estimate) or point is not run.latest:
        return None
    slope = largest(point.reduced)
    fault = wrong_jac_on_the_way(objective, start, run.earlier, point, slope)
    if not fault and run.algorithm.is_interior:  # a barrier lets f rise, so no search has tested it
        return wrong_jac(objective, point, start.x - point.x, slope)
    return fault


def poll_feasible_points(
    run: ConstrainedRun, estimate: Estimate[ConstrainedPoint]
) -> Outcome[ConstrainedPoint] | None:
    """Compare f at a few feasible points nearby, if no step has borne out its derivatives."""
    program, objective, point = run.program, run.objective, estimate.point
    contradicted = objective.differences and fails_trapezoid_rule(objective, run.earlier, point)
    if _kink(estimate) or point is not run.latest or not (contradicted or point is run.start):
        return None

    def is_feasible(x: Vector) -> bool:
        return not program.constraints.excess(program.constraints.values(x)).any()

    found = poll(objective, point, _poll_steps(run, point), 10 * point.optimality, 0.0, is_feasible)
    if found is None:
        return None
    run.refutations += 1
    noise_at_stall(run, estimate.at(point, stalled=True))
    lower = program.trial(found[0])
    usable = run.refutations <= MOST_REFUTATIONS and lower.value < math.inf
    return (
        Restart(lower) if usable and program.differentiate(lower) else no_progress(objective, point)
    )


def negative_curvature(
    run: ConstrainedRun, estimate: Estimate[ConstrainedPoint]
) -> Outcome[ConstrainedPoint] | None:
    """Leave a saddle along the active constraints, if all the Hessians are given."""
    point, hessian = estimate.point, run.hessian
    if _kink(estimate) or point is not run.latest or (point.prediction and point.prediction.convex):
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
    return too_noisy(run.objective, estimate.point) if by_noise else None


def _poll_steps(run: ConstrainedRun, point: ConstrainedPoint) -> Iterable[Vector]:
    objective = run.objective
    yield from along_a_line(objective, point)
    if objective.differences is not None:
        yield from towards_zero(objective, point) if objective.is_noisy(point) else ()
        yield from off_each_bound(objective, point)
