"""The scale of each variable: a step p has the length |scale * p|."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...problem.arrays import Vector
from ..linear.jacobians import column_norms
from ..residuals.cost import FitPoint

ScalingRule = Callable[[FitPoint], Vector]


class ByJacobian:
    """Scales by the greatest length that each column of J has had (after Moré)."""

    def __init__(self) -> None:
        self._greatest: Vector | float = 0.0

    def __call__(self, point: FitPoint) -> Vector:
        self._greatest = np.maximum(self._greatest, column_norms(point.model.jacobian))
        return np.where(self._greatest > 0, self._greatest, 1.0)


def by_size(point: FitPoint) -> Vector:
    """Scale by the size of each variable, so that the region limits relative changes.

    Unlike `ByJacobian`, this does not let a variable with little effect run far off.
    """
    return point.model.scale
