"""Loss functions rho, which make the cost 1/2 sum(rho(r_i^2)) less sensitive to outliers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...problem.arrays import Vector, dot

LOW_RATIO, HIGH_RATIO = 0.5, 1.2  # of the actual decrease to the predicted one
ADAPTATION, LEAST_CURVATURE = 10.0, 0.01  # the outliers' curvature: its factor, and its floor

Rho = Callable[[Vector], Any]  # z -> (rho(z), rho'(z), rho''(z))


def soft_l1(z: Vector) -> tuple[Vector, Vector, Vector]:
    root = np.sqrt(1 + z)
    return 2 * z / (root + 1), 1 / root, -0.5 / root**3  # 2 (root - 1), without the cancellation


def huber(z: Vector) -> tuple[Vector, Vector, Vector]:
    root = np.sqrt(np.maximum(z, 1.0))
    return np.where(z <= 1, z, 2 * root - 1), 1 / root, np.where(z <= 1, 0.0, -0.5 / root**3)


def cauchy(z: Vector) -> tuple[Vector, Vector, Vector]:
    return np.log1p(z), 1 / (1 + z), -1 / (1 + z) ** 2


def arctan(z: Vector) -> tuple[Vector, Vector, Vector]:
    slope = 1 / (1 + z**2)
    return np.arctan(z), slope, -2 * z * slope**2


LOSSES: dict[str, Rho | None] = {
    "linear": None,
    "soft_l1": soft_l1,
    "huber": huber,
    "cauchy": cauchy,
    "arctan": arctan,
}


@dataclass
class Loss:
    """Turns residuals into a cost. Without `rho` that is half their sum of squares.

    A run's model gives an outlier at least `outlier_curvature` times rho' as its curvature. With 1
    the model lies above the cost, which is safe far away. Near the end 0 converges faster.
    """

    rho: Rho | None = None
    scale: float = 1.0  # the size of residual at which outliers begin
    outlier_curvature: float = 1.0

    def adapt(self, ratio: float) -> None:
        """Adapt the outliers' curvature to a first trial's actual / predicted decrease."""
        if not LOW_RATIO < ratio < HIGH_RATIO:
            factor = 1 / ADAPTATION if ratio > 1 else ADAPTATION
            self.outlier_curvature = min(max(factor * self.outlier_curvature, LEAST_CURVATURE), 1.0)

    def cost(self, residuals: Vector) -> float:
        """Return the cost; NaN or inf if a residual is."""
        squares = dot(residuals, residuals)
        if self.rho is None or not np.isfinite(residuals).all():
            return 0.5 * squares
        return np.float64(0.5 * self.scale**2 * self.rho((residuals / self.scale) ** 2)[0].sum())

    def derivatives(self, residuals: Vector, floor: float) -> tuple[Vector, Vector | None]:
        """Return the cost's slope in each residual, and the root of its curvature (None for 1).

        An outlier's curvature is zero or negative. It is raised to `floor` times rho'.
        """
        if self.rho is None:
            return residuals, None
        z = (residuals / self.scale) ** 2
        _, first, second = self.rho(z)
        return first * residuals, np.sqrt(np.fmax(first + 2 * z * second, floor * np.abs(first)))
