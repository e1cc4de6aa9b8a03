"""The stopping rules of a minimisation, in the order in which they are tried."""

from __future__ import annotations

from ...problem.objective import Point
from ..sequence import Rules
from . import estimate, finish, refine, rescue, verify
from .run import MinimumRun

RULES: Rules[MinimumRun, Point] = Rules(
    estimate=[
        estimate.sentinel_start,
        estimate.far_out,
        estimate.small_gradient,
        estimate.own_test,
        estimate.small_prediction,
        estimate.creeping,
    ],
    refine=[
        refine.divergence,
        refine.differences_for_gtol,
        refine.central_differences,
        refine.noise_at_stall,
        refine.unknown_sizes,
    ],
    rescue=[
        rescue.own_failure,
        rescue.newton_step,
        rescue.principal_axes,
        rescue.kink_among_iterates,
        rescue.quantisation,
        rescue.richardson_extrapolation,
        rescue.wrong_gradient,
        rescue.no_decrease_found,
        rescue.gradient_sampling,
        rescue.reset_model,
    ],
    verify=[
        verify.above_the_start,
        verify.limit_at_infinity,
        verify.taylor_test,
        verify.poll_a_line,
        verify.poll_insensitive,
        verify.poll_off_bounds,
        verify.degenerate_bounds,
        verify.signal_to_noise,
        verify.negative_curvature,
        verify.inflection,
    ],
    finish=[
        finish.extra_iterations,
        finish.closing_step,
        finish.lowest_iterate,
        finish.diverging_variables,
    ],
)
