"""The scale of each variable: a step p has the length |scale * p|."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...problem.arrays import Vector, norm
from ..linear.jacobians import column_norms
from ..residuals.cost import FitPoint

ScalingRule = Callable[[FitPoint], Vector]

DOMINANT = 2.0  # times the next largest effect


class ByJacobian:
    """Scales by the greatest length that each column of J has had (after Moré)."""

    def __init__(self) -> None:
        self._greatest: Vector | float = 0.0

    def __call__(self, point: FitPoint) -> Vector:
        self._greatest = np.maximum(self._greatest, column_norms(point.model.jacobian))
        return np.where(self._greatest > 0, self._greatest, 1.0)


class BySize:
    """Scales by the size of each variable, so that the region limits relative changes.

    Unlike `ByJacobian`, this does not let a variable with little effect run far off. But the
    frequency of a long sine wave changes wells within a small share of its size. So at the start,
    the effect |J_i| size_i of one variable is limited to twice the next largest, or |r|.
    """

    def __init__(self) -> None:
        self._least: Vector | None = None
        self._has_started = False

    def __call__(self, point: FitPoint) -> Vector:
        if not self._has_started:
            self._least, self._has_started = _least_scale(point), True
        scale = point.model.scale
        return scale if self._least is None else np.maximum(scale, self._least)


def _least_scale(start: FitPoint) -> Vector | None:
    slopes = column_norms(start.model.jacobian)
    effects = slopes / start.model.scale
    *others, greatest = sorted(effects.tolist())
    limit = DOMINANT * max(others[-1], norm(start.residuals)) if others else greatest
    return np.where(effects > limit, slopes / limit, 0.0) if greatest > limit > 0 else None
