"""Long steps for a variable that starts far from its value, and in which the model is linear.

A start of 1 is often just a default. In a trust region that is relative to x, an amplitude of 1
would grow by a few per cent a step, because the other variables keep the radius small. One of the
wrong sign would creep to 0, while the others wander off to make up for it.
"""

from __future__ import annotations

import numpy as np

from ...problem.arrays import dot, norm
from ..linear.jacobians import column_norms
from ..residuals.cost import Cost, FitPoint

FAR = 3.0  # times a variable's size: a longer step than the region would soon allow
NONLINEARITY = 0.01  # the most that |r(x + p) - r - J p| may be of |J p|
SUPERLINEAR = 0.2  # the same share, if the change exceeds J p in its own direction
MOST_TESTED = 20  # variables in a fit, at one or two calls each


class FarStarts:
    """Tests a variable, once, when its own step t = -g_i / |J_i|^2 is long or crosses 0."""

    def __init__(self, cost: Cost) -> None:
        self._cost, self._untested = cost, np.ones(cost.x0.size, bool)
        self._superlinear = np.zeros(cost.x0.size, bool)

    def widen(self, point: FitPoint, radius: float) -> None:
        """Rescale the model so that t fits in the radius, for each variable that is linear over t.

        They are taken in the order of their predicted decrease, up to one whose effect grows faster
        than linearly. In exp(a) (1 + b t), b only seems far off, since a can supply the magnitude.
        """
        model, scale = point.model, point.model.scale.copy()
        steps = -point.reduced / column_norms(model.jacobian) ** 2
        far = (np.abs(steps) * scale > FAR) | (point.x * (point.x + steps) < 0)
        candidates = np.flatnonzero(far & (self._untested | self._superlinear) & np.isfinite(steps))
        for i in sorted(candidates.tolist(), key=lambda i: steps[i] * point.reduced[i]):
            if self._superlinear[i] or np.count_nonzero(~self._untested) >= MOST_TESTED:
                return
            self._untested[i], length = False, abs(steps[i])
            excess, error = self._deviation(
                point, i, np.copysign(min(0.5 / scale[i], length / 2), steps[i])
            )
            if excess > SUPERLINEAR:
                self._superlinear[i] = True
                return
            if error <= NONLINEARITY and self._deviation(point, i, steps[i])[1] <= NONLINEARITY:
                if length * scale[i] > FAR:
                    self._cost.units.revise(i, length, point.x)
                scale[i] = min(scale[i], min(radius, 1.0) / length)
                point.model = model.rescaled(scale.copy())

    def _deviation(self, point: FitPoint, i: int, length: float) -> tuple[float, float]:
        """Return the part along J p and the norm of r(x + p) - r - J p, both over |J p|."""
        cost, step = self._cost, np.zeros(point.x.size)
        step[i] = length
        if cost.feasible.reach(point.x, step) is not None:
            return 0.0, np.inf
        with cost.calls.probing():
            trial = cost.trial(point.x + step)
        if not trial.value < point.value:
            return 0.0, np.inf
        change = point.jacobian @ step
        error = (trial.residuals - point.residuals - change) / norm(change)
        return dot(error, change) / norm(change), norm(error)
