"""The convergence tests of a fit, by the names and messages that users see."""

from __future__ import annotations

import math

from ...stopping.criteria import Criterion
from ..residuals.cost import Cost, FitPoint

GTOL = Criterion("gtol", "`gtol` termination condition is satisfied.", is_callers=True)
FTOL = Criterion("ftol", "`ftol` termination condition is satisfied.", is_callers=True)
XTOL = Criterion("xtol", "`xtol` termination condition is satisfied.", is_callers=True)
BOTH = Criterion(
    "ftol and xtol", "Both `ftol` and `xtol` termination conditions are satisfied.", is_callers=True
)
EXACT = Criterion("zero residuals", "Every residual is zero.")
ROUNDING = Criterion(
    "rounding", "x is a minimiser as far as rounding in the residuals lets one tell."
)
SINGULAR_ROOT = ROUNDING._replace(name="singular root")
NOT_SMOOTH = Criterion(
    "failed step", "x is a minimiser as far as the residuals are smooth enough to say."
)
KINK = Criterion("kink", "x is a minimiser at a kink, where the gradients on its sides cancel.")
_NOISE = "x is a minimiser as far as noise of about {:.1e} in the residuals lets one tell."


def with_noise(criterion: Criterion, cost: Cost, point: FitPoint) -> Criterion:
    """Return the criterion, but with the noise in its message if there is more than rounding."""
    noise = cost.residual_noise.beyond_rounding / math.sqrt(point.residuals.size)
    return Criterion("noise", _NOISE.format(noise)) if noise else criterion
