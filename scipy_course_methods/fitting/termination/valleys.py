"""Leaves a valley that runs off to infinity through its other end.

Fitted to data that bend the other way, a exp(b t) + c has b go to 0, and a and -c to infinity.
Each variable is then a power of the distance along the valley, and the fit lies where that
distance is negative. If a exp(-k t) has come to fit only the first observation, k goes with the
logarithm of a instead, and the fit lies back where k is far smaller.
"""

from __future__ import annotations

from typing import cast

import numpy as np

from ...problem.arrays import Mask, Vector, largest
from ...problem.feasible import FreeVariables
from ..linear.linearised import Factored
from ..residuals.cost import Cost, FitPoint

DIVERGED = 100.0  # growth that suggests such a valley; after a failed attempt, this much more again
RETURN = 10.0  # the search goes on where the growth is this much, on the other side
LOGARITHMIC = 0.02  # a smaller power of the distance than this shows no part in the valley
REFITS = 5  # Jacobians, at most, to find the valley there


class Valleys:
    """Tries the other end when a run has stopped or stalled with a variable far from its start."""

    def __init__(self, cost: Cost) -> None:
        self._cost, self._least_growth = cost, DIVERGED

    def cross(self, point: FitPoint, target: float) -> FitPoint | None:
        """Return a point on the other side whose cost is below the target, if one is found."""
        cost, model = self._cost, point.model
        growth = np.abs(point.x) / np.maximum(np.abs(cost.x0), np.minimum(cost.units.typical, 1))
        if not (isinstance(model, Factored) and largest(growth) > self._least_growth):
            return None
        grown = growth > largest(growth) / DIVERGED**0.5
        along, rank = model.gauss_newton.step, model.root.shape[1] - 1
        if model.deficient and not model.gauss_newton.decrease > point.value - target:
            along, rank = model.null_space_part(np.sign(point.x) * grown) / model.scale, rank + 1
        powers = np.where(point.x != 0, along / point.x, 0.0)
        if not largest(powers * grown) > 0.1:
            return None
        powers /= powers[np.abs(powers * grown).argmax()]
        halves = np.round(2 * powers).clip(-4, 4) / 2
        back = point.x * (RETURN / largest(growth)) ** halves
        found = self._refitted(np.where(np.abs(halves) == 1, -back, back), rank, target)
        if found is None and (logarithmic := (halves == 0) & (np.abs(powers) > LOGARITHMIC)).any():
            found = self._refitted(
                np.where(logarithmic, back / RETURN, back), 0, target, logarithmic
            )
        self._least_growth = self._least_growth if found else DIVERGED * largest(growth)
        return found

    def _refitted(
        self, x: Vector, rank: int, target: float, held: Mask | None = None
    ) -> FitPoint | None:
        """Take Gauss-Newton steps across the valley.

        They keep some variables `held`, or else lie in the first `rank` singular vectors.
        """
        cost = self._cost
        if (cost.feasible.nearest(x) != x).any():
            return None
        trial = cost.trial(x)
        for _ in range(REFITS):
            cost.refresh(trial)
            if not trial.finite or trial.value < target:
                return trial if trial.finite else None
            model = cast(Factored, trial.model)
            if held is not None:
                model = model.restrict(FreeVariables(~held))
            elif rank < model.root.shape[1]:
                rank_tolerance = 2 * float(model.resolved.values[rank])
                model = model.remade(model.scale, model.face, rank_tolerance)
            trial = cost.trial(cost.feasible.move(trial.x, model.gauss_newton.step)[0])
        return None
