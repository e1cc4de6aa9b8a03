"""The part of the Hessian that Gauss-Newton leaves out, by secants (Dennis, Gay and Welsch)."""

from __future__ import annotations

import numpy as np
from scipy.linalg import blas

from ...problem.arrays import EPS, Matrix, Vector, dot
from ...subproblems.factor import cholesky
from ..linear.jacobians import column_norms
from ..linear.linearised import Factored, Linearised
from ..residuals.cost import Cost, FitPoint

SLOW = 0.2  # while steps remove a larger share of the cost, the residuals may yet vanish
RATIO_TOLERANCE = 0.1  # Gauss-Newton is kept while it predicts the decrease to within this share


class ResidualCurvature:
    """Estimates S = sum(r_i Hessian(r_i)). Without it, a fit with large residuals converges slowly.

    S is formed only once Gauss-Newton has predicted a decrease badly, and is used while
    J^T J + S predicts it better.
    """

    def __init__(self, cost: Cost) -> None:
        self._cost = cost
        self._matrix: Matrix | None = None
        self._predicts_better = False

    def learn(self, old: FitPoint, new: FitPoint, ratio: float) -> None:
        """Take in a step, over which the cost fell by `ratio` times the predicted decrease."""
        decrease = old.value - new.value
        if self._matrix is None and abs(ratio - 1) < RATIO_TOLERANCE:
            return
        if decrease > SLOW * old.value or not isinstance(old.model, Factored):
            self._matrix, self._predicts_better = None, False
            return
        if decrease <= self._cost.resolution(old.value) or new.jacobian is old.jacobian:
            return
        step = new.x - old.x
        slopes = self._cost.loss.derivatives(new.residuals, 1.0)[0]
        secant = new.gradient - old.jacobian.T @ slopes  # S step
        matrix = np.zeros((step.size, step.size)) if self._matrix is None else self._matrix
        image, expected = old.model.jacobian @ step, dot(step, matrix @ step)
        prediction_error = -dot(old.gradient, step) - 0.5 * dot(image, image) - decrease
        curvature = expected if self._matrix is not None else dot(step, secant)
        self._predicts_better = abs(prediction_error - 0.5 * curvature) < 0.5 * abs(
            prediction_error
        )
        if abs(dot(step, secant)) < abs(expected):  # S shrinks with the residuals
            matrix = matrix * abs(dot(step, secant) / expected)
        self._matrix = _updated(matrix, step, secant, new.gradient - old.gradient)

    def added_to(self, model: Linearised) -> Linearised:
        """Return the model with S, if that is the better one and has a minimiser."""
        if self._matrix is None or not self._predicts_better or not isinstance(model, Factored):
            return model
        free = model.face.project(np.sign(column_norms(model.jacobian)))
        hessian = (model.jacobian.T @ model.jacobian + self._matrix) * np.outer(free, free)
        factor = cholesky(hessian + np.diag(1 - free))
        if factor is None:
            return model
        upper = np.triu(factor.T)
        residuals = blas.dtrsv(upper, model.gradient * model.scale, trans=1)
        return Factored(upper, residuals, EPS * column_norms(upper), model.scale, model.face)


def _updated(matrix: Matrix, step: Vector, target: Vector, change: Vector) -> Matrix:
    """Return the nearest symmetric matrix that maps `step` to `target`, in the Hessian's metric."""
    curvature = dot(change, step)
    if not curvature > 0:
        return matrix
    error, direction = target - matrix @ step, change / curvature
    half = np.outer(error - 0.5 * dot(error, step) * direction, direction)
    return matrix + half + half.T
