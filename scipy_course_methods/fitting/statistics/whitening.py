"""Divides residuals by their uncertainty, so that each has variance 1 and none are correlated."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import linalg

from ...interface.checks import refuse
from ...problem.arrays import Mask, Matrix, as_real, require_finite
from ...subproblems.factor import cholesky
from ..linear.jacobians import dense, scale_rows

ASYMMETRY = 1e-3  # of the standard deviations' product: beyond the rounding of single precision


def is_symmetric(covariance: Matrix) -> Mask:
    """Return whether a covariance matrix, or each of a stack, is symmetric to single precision."""
    spread = np.sqrt(np.abs(np.diagonal(covariance, axis1=-2, axis2=-1)))
    allowed = ASYMMETRY * spread[..., :, None] * spread[..., None, :]
    asymmetry = np.abs(covariance - np.swapaxes(covariance, -2, -1))
    return np.asarray((asymmetry <= allowed).all(axis=(-2, -1)))


class Whitening:
    """The map r -> L^-1 r, for standard deviations (L diagonal) or a covariance matrix L L^T.

    An infinite standard deviation gives its residual no weight.
    """

    def __init__(self, name: str, sigma: Any, size: int) -> None:
        self._weights = self._factor = None
        if sigma is None:
            return
        values = as_real(name, sigma)
        if values.shape == (size, size):
            require_finite(name, values)
            self._factor = cholesky(values)
            if self._factor is None or not is_symmetric(values):
                refuse(name, "symmetric and positive definite", sigma)
        elif values.size == 1 or values.shape == (size,):
            if not (values > 0).all():
                refuse(name, "positive", sigma)
            self._weights = 1 / values.ravel()
        else:
            raise ValueError(
                f"{name} must be a number or have shape ({size},) or ({size}, {size}), "
                f"got shape {values.shape}"
            )

    def __call__(self, rows: Any) -> Any:
        """Whiten a vector of residuals, or the rows of their Jacobian."""
        if self._factor is not None:
            solve = linalg.solve_triangular
            return solve(self._factor, dense(rows), lower=True, check_finite=False)
        if self._weights is None:
            return rows
        if rows.ndim == 1:
            return rows * self._weights
        return scale_rows(rows, np.full(rows.shape[0], self._weights))
