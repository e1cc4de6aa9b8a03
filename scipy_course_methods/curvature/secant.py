"""What the quasi-Newton models share: their interface, and their use of the pairs (s, y)."""

from __future__ import annotations

from collections.abc import Sequence
from statistics import median  # of a few numbers, ten times as quick as NumPy's
from typing import Protocol

import numpy as np
from scipy.linalg import blas

from ..problem.arrays import Matrix, Vector, row_norms
from ..problem.feasible import Face
from ..problem.objective import Point
from ..subproblems.factor import cholesky, eigen

RELIABLE_DECREASE = 1e-8  # relative; a smaller decrease in f has too few digits to tell a curvature
MOST_CORRECTION = 4.0  # the largest factor by which values of f may correct y, up or down

PRIOR_ERROR = 0.5  # how far off, relatively, the iteration's own H is taken to be
LEAST_ERROR = 1e-6  # no pair (s, y) is taken to have a smaller relative error
MOST_CHANGE = 1e3  # the factor by which the fit may change the curvature in any direction


class SecantModel(Protocol):
    """A model of the curvature that is built from steps."""

    is_updated: bool  # whether it has learnt from a step, so that its own step has a length

    def newton_step(self, face: Face, gradient: Vector) -> Vector:
        """Return the step to the model's minimiser on a face."""
        raise NotImplementedError

    def best_step(self, face: Face, gradient: Vector) -> Vector:
        """Return the most accurate such step that the model can give, at any cost in time."""
        return self.newton_step(face, gradient)

    def update(self, old: Point, new: Point) -> None:
        """Learn from a step."""

    def reset(self) -> None:
        """Forget what was learnt."""


def curvature_correction(old: Point, new: Point, gs: float, sy: float) -> float:
    """Return the factor that takes y from the mean curvature over a step to that near its end.

    The cubic through both values and slopes gives the curvature three quarters of the way along.
    On a quadratic the factor is 1. `gs` is the old gradient times the step.
    """
    decrease = float(old.value - new.value)
    if not (sy > 0 and decrease > RELIABLE_DECREASE * abs(old.value)):
        return 1.0
    cubic_term = 2 * (decrease + gs) + sy
    return min(MOST_CORRECTION, max(1 / MOST_CORRECTION, 1 + 1.5 * cubic_term / sy))


def fit_to_pairs(inverse: Matrix, pairs: Sequence[tuple[Vector, Vector]]) -> Matrix:
    """Return the inverse of the symmetric B that best meets B s = y for all pairs (s, y).

    BFGS makes H agree with the last step only, and self-scaling spoils the earlier secant
    equations. That does no harm to the iteration, but users read error bars from H.

    The fit is by weighted least squares, with `inverse` as the prior, in the coordinates where
    that is the identity. The pairs are in the order of the run.
    """
    factor = cholesky(inverse)
    if factor is None or len(pairs) < 2:
        return inverse
    factor = np.tril(factor)
    steps = blas.dtrsm(1.0, factor, np.array([s for s, _ in pairs]).T, lower=1).T
    changes = np.array([y for _, y in pairs]) @ factor
    lengths = row_norms(steps)
    distances = row_norms(steps[::-1].cumsum(axis=0))[::-1] + lengths
    steps, changes = steps / lengths[:, None], changes / lengths[:, None]
    weights = PRIOR_ERROR / _errors(steps @ changes.T, distances)
    steps, residuals = steps * weights[:, None], (changes - steps) * weights[:, None]
    if not np.isfinite(residuals).all():
        return inverse
    # B = I + D, where D A + A D = M^T S + S^T M and A = I + S^T S: diagonal in A's eigenvectors.
    gram_values, basis = eigen(steps.T @ steps)
    gram_values = 1 + np.maximum(gram_values, 0.0)
    right_side = (residuals @ basis).T @ (steps @ basis)
    values, vectors = eigen((right_side + right_side.T) / np.add.outer(gram_values, gram_values))
    curvatures = np.where(values > 1 / MOST_CHANGE - 1, np.minimum(1 + values, MOST_CHANGE), 1.0)
    root = factor @ basis @ vectors / np.sqrt(curvatures)
    fitted: Matrix = root @ root.T
    return fitted


def _errors(products: Matrix, distances: Vector) -> Vector:
    """Estimate how far each pair is from the Hessian at the end of the run.

    On a quadratic, s_i^T y_j is symmetric in i and j. Its asymmetry shows how fast the Hessian
    changes with distance, and a pair's own curvature s^T y shows whether it was far out of scale.
    """
    asymmetry = np.abs(products - products.T)
    later = np.triu(asymmetry, 1).sum(axis=1) / np.maximum(np.arange(len(products))[::-1], 1)
    rate = median((later[:-1] / distances[:-1]).tolist())
    errors: Vector = np.maximum(np.maximum(later, rate * distances), LEAST_ERROR)
    return 3 * errors
