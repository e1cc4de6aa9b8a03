"""The stopping rules of a minimisation, in the order in which they are tried."""

from __future__ import annotations

from ...problem.objective import Point
from .. import rules
from ..sequence import Rules
from . import finish, rescue
from .run import MinimumRun

RULES: Rules[MinimumRun, Point] = Rules(
    estimate=[rules.sentinel_start, rules.small_gradient, rules.small_prediction, rules.creeping],
    refine=[rules.divergence, rules.finer_differences, rescue.plain_stall, rules.noise_at_stall],
    rescue=[
        rules.kink_among_iterates,
        rescue.newton_step,
        rescue.principal_axes,
        rescue.suspect_gradient,
        rescue.no_decrease_found,
        rules.kink_at_stall,
        rules.reset_model,
    ],
    verify=[
        rules.above_the_start,
        rules.taylor_test,
        rules.negative_curvature,
        rules.poll,
        rules.finer_differences,
        rules.signal_to_noise,
    ],
    finish=[
        finish.extra_iterations,
        finish.closing_step,
        finish.lowest_iterate,
        finish.diverging_variables,
    ],
)
