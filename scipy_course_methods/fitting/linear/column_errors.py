"""The likely error in each column of a Jacobian, against which its numerical rank is found."""

from __future__ import annotations

import math

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ...problem.arrays import EPS, Vector, norm
from .jacobians import Jacobian, column_norms
from .linearised import MARGIN, Factored, triangle

HEAVY = 100.0  # a residual with this many times the usual error was given a far greater weight


class ColumnErrors:
    """The errors at one point, where the weighted residuals have the errors `by_row`.

    `rounding` is the precision of the residuals' type, and so of J's. `steps` are its differences'.
    """

    def __init__(
        self, jacobian: Jacobian, by_row: Vector, rounding: float, steps: Vector | None
    ) -> None:
        self._jacobian, self._by_row, self._steps = jacobian, by_row, steps
        self._relative = MARGIN * (rounding + EPS * math.sqrt(by_row.size))

    def of(self, matrix: Jacobian, by_row: Vector | None = None) -> Vector:
        """Return the errors for the weighted J, or its triangle. A column of zeros gets 1."""
        errors = column_norms(matrix) * self._relative
        if self._steps is not None:  # differences magnify the errors of the residuals
            errors += (
                MARGIN * self._by_column(self._by_row if by_row is None else by_row) / self._steps
            )
        return errors if np.count_nonzero(errors) == errors.size else np.where(errors, errors, 1.0)

    def full_rank_balanced(self, model: Factored, weights: Vector | None) -> bool:
        """Return whether J has full rank once the rows with large errors are scaled down.

        A heavily weighted row inflates the error of each column, but does not affect other rows.
        """
        usual = HEAVY * np.median(self._by_row)
        if not 0 < usual < self._by_row.max():
            return False
        row_scales = usual / np.maximum(self._by_row, usual)
        both = row_scales if weights is None else row_scales * weights
        matrix, zeros = triangle(self._jacobian, both, np.zeros(row_scales.size))
        errors = self.of(matrix, row_scales * self._by_row)
        return not Factored(matrix, zeros, errors, model.scale, model.face).deficient

    def _by_column(self, by_row: Vector) -> Vector | float:
        """Return the norm of the errors in the rows where each column may be nonzero."""
        jacobian = self._jacobian
        if isinstance(jacobian, (np.ndarray, LinearOperator)):
            return norm(by_row)
        squares = np.repeat(by_row**2, np.diff(jacobian.indptr))
        return np.sqrt(np.bincount(jacobian.indices, squares, jacobian.shape[1]))
