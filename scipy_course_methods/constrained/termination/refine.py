"""Step 2: make the noise level, the derivatives and the model good enough for the test."""

from __future__ import annotations

from ...problem.arrays import largest
from ...problem.refinement import update_noise
from ...stopping.actions import Estimate, Restart
from ...stopping.diagnosis import has_diverged, unbounded
from ...stopping.sequence import Outcome
from ..point import ConstrainedPoint
from .run import ConstrainedRun

TINY_STEP = 1e-4  # a search that is cut to this share of x may have been misled by noise
PROBE = 1e-3  # the relative distance over which a curvature is measured
NEGLIGIBLE = 1e-16  # a decrease of this share of the rise over that distance shows a minimiser


def divergence(
    run: ConstrainedRun, estimate: Estimate[ConstrainedPoint]
) -> Outcome[ConstrainedPoint] | None:
    """Fail if -f or |x| has grown beyond all measure at a feasible point."""
    point = estimate.point
    diverged = has_diverged(run.objective, point) and run.is_nearly_feasible(point)
    return unbounded(point) if diverged else None


def noise_after_tiny_step(
    run: ConstrainedRun, estimate: Estimate[ConstrainedPoint]
) -> Outcome[ConstrainedPoint] | None:
    """Measure the noise in f the first time that a search ends next to where it began."""
    point = estimate.point
    if estimate.stalled or estimate.claim:
        return None
    tiny = largest((point.x - run.previous.x) / point.sizes) < TINY_STEP
    return restart_if_noisy(run, point) if tiny else None


def curvature_at_start(
    run: ConstrainedRun, estimate: Estimate[ConstrainedPoint]
) -> Outcome[ConstrainedPoint] | None:
    """Measure one curvature if no step could leave x0: the first model's is only a guess."""
    point = estimate.point
    if not (estimate.stalled and point is run.start and run.is_nearly_feasible(point)):
        return None
    return (
        estimate if not run.test.estimate(point).is_small and probe_curvature(run, point) else None
    )


def restart_if_noisy(
    run: ConstrainedRun, point: ConstrainedPoint
) -> Restart[ConstrainedPoint] | None:
    """Measure the noise, once in a run, and start afresh if f's differences were mostly noise."""
    objective, done, run.has_measured_noise = run.objective, run.has_measured_noise, True
    if done or not (objective.differences and update_noise(objective, point)):
        return None
    if not objective.is_noisy(point):
        return None
    run.forget_derivatives()
    if not run.precision.raise_order(point):
        run.precision.refresh(point)
    return Restart(point)


def probe_curvature(run: ConstrainedRun, point: ConstrainedPoint) -> bool:
    """Update the Hessian by a short step along minus the Lagrangian's gradient, if there is one."""
    program = run.program
    if not (
        run.algorithm.has_active_set
        and (near := program.along_descent(point, point.reduced, PROBE))
    ):
        return False
    run.hessian.update(point, near)
    run.algorithm.update_model(point)
    unseen = max(run.test.noise(point), NEGLIGIBLE * abs(near.value - point.value))
    if point.prediction and point.prediction.decrease <= unseen:
        program.note(near)  # x is a minimiser, so its own gradient gives f no scale
    return True
