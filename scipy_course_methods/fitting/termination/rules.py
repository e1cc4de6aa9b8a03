"""The stopping rules of a fit, in the order in which they are tried."""

from __future__ import annotations

from ...stopping.sequence import Rules
from ..residuals.cost import FitPoint
from . import estimate, finish, refine, rescue, verify
from .run import FitRun

RULES: Rules[FitRun, FitPoint] = Rules(
    estimate=[
        estimate.zero_residuals,
        estimate.small_gradient,
        estimate.small_decrease,
        estimate.small_step,
        estimate.singular_root,
        estimate.below_noise_floor,
        estimate.failed_step,
        estimate.last_jacobian,
        estimate.central_differences_ahead,
    ],
    refine=[
        refine.noise_at_stall,
        refine.idle_parameters,
        refine.central_differences,
    ],
    rescue=[
        rescue.valley_at_stall,
        rescue.gradient_sampling,
        rescue.better_differences,
        rescue.as_a_minimisation,
    ],
    verify=[
        verify.stale_noise,
        verify.taylor_test,
        verify.degenerate_bounds,
        verify.vanishing_variables,
        verify.diverging_variables,
        verify.linear_variables,
        verify.negative_curvature,
        verify.insensitive_variables,
        verify.plateau,
    ],
    finish=[finish.closing_step],
)
