"""The stopping rules of a run under general constraints, in the order in which they are tried."""

from __future__ import annotations

from ...stopping.sequence import Rules
from ..point import ConstrainedPoint
from . import estimate, finish, refine, rescue, verify
from .run import ConstrainedRun

RULES: Rules[ConstrainedRun, ConstrainedPoint] = Rules(
    estimate=[
        estimate.sentinel_start,
        estimate.far_out,
        estimate.unbounded_merit,
        estimate.small_gradient,
        estimate.small_change,
        estimate.kkt_point,
        estimate.short_step,
    ],
    refine=[
        refine.divergence,
        refine.noise_after_tiny_step,
        refine.curvature_at_start,
    ],
    rescue=[
        rescue.kink_among_iterates,
        rescue.noise_at_stall,
        rescue.least_squares_multipliers,
        rescue.gradient_sampling,
        rescue.wrong_derivative,
        rescue.reset_hessian,
        rescue.restoration,
        rescue.start_again,
    ],
    verify=[
        verify.feasibility,
        verify.stale_noise,
        verify.difference_errors,
        verify.flat_constraints,
        verify.above_the_start,
        verify.limit_at_infinity,
        verify.taylor_test,
        verify.degenerate_bounds,
        verify.poll_feasible_points,
        verify.negative_curvature,
        verify.signal_to_noise,
    ],
    finish=[
        finish.crossover,
        finish.step_inside,
        finish.back_to_the_start,
    ],
)
