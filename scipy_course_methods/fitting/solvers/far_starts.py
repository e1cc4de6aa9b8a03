"""Long steps for a variable that starts far from its value, and in which the model is linear.

A start of 1 is often just a default. In a trust region that is relative to x, an amplitude of 1
would grow by a few per cent a step, because the other variables keep the radius small. One of the
wrong sign would creep to 0, while the others wander off to make up for it.
"""

from __future__ import annotations

import numpy as np

from ...problem.arrays import norm
from ..linear.jacobians import column_norms
from ..residuals.cost import Cost, FitPoint

FAR = 3.0  # times a variable's size: a longer step than the region would soon allow
NONLINEARITY = 0.01  # the most that |r(x + p) - r - J p| may be of |J p|
MOST_TESTED = 20  # variables in a fit, at one or two calls each


class FarStarts:
    """Tests each variable once, when its own step t = -g_i / |J_i|^2 is long or crosses 0."""

    def __init__(self, cost: Cost) -> None:
        self._cost, self._untested = cost, np.ones(cost.x0.size, bool)

    def widen(self, point: FitPoint, radius: float) -> None:
        """Rescale the model so that t fits in the radius, if the residuals are linear over t."""
        cost, model, scale = self._cost, point.model, point.model.scale
        steps = -point.reduced / column_norms(model.jacobian) ** 2
        far = (np.abs(steps) * scale > FAR) | (point.x * (point.x + steps) < 0)
        far &= self._untested & np.isfinite(steps)
        for i in np.flatnonzero(far)[: MOST_TESTED - np.count_nonzero(~self._untested)].tolist():
            self._untested[i], length = False, abs(steps[i])
            near = np.copysign(min(0.5 / scale[i], length / 2), steps[i])
            if self._is_linear(point, i, near) and self._is_linear(point, i, steps[i]):
                if length * scale[i] > FAR:
                    cost.units.revise(i, length, point.x)
                scale = scale.copy()
                scale[i] = min(scale[i], min(radius, 1.0) / length)
        point.model = model.rescaled(scale)

    def _is_linear(self, point: FitPoint, i: int, length: float) -> bool:
        cost, step = self._cost, np.zeros(point.x.size)
        step[i] = length
        if cost.feasible.reach(point.x, step) is not None:
            return False
        with cost.calls.probing():
            trial = cost.trial(point.x + step)
        if not trial.value < point.value:
            return False
        change = point.jacobian @ step
        return norm(trial.residuals - point.residuals - change) <= NONLINEARITY * norm(change)
