"""Variables in which the residuals are linear: a long difference gives their columns exactly."""

from __future__ import annotations

import numpy as np

from ...problem.arrays import Mask, Matrix, Vector, norm, row_norms
from ...problem.feasible import FeasibleSet
from ...problem.function import Function
from ...problem.sizes.sizing import Sizing
from ..linear.jacobians import column_norms, term_sizes

LONG_STEP = 0.5  # of a variable's size, over which its slope must hold
MOST_GROWTH = 1e3  # a long step grows by up to this factor, to change r by the size of its terms
AGREEMENT = 1e-3  # later, a long difference is dropped if it is this far from the short one


class LinearVariables:
    """Resolves a Jacobian that short differences leave singular, as of a polynomial in dates."""

    def __init__(self, residuals: Function, feasible: FeasibleSet, sizing: Sizing) -> None:
        self._residuals, self._feasible, self._sizing = residuals, feasible, sizing
        self.found: Mask | None = None  # until they have been sought, or if there are none
        self.steps: Vector | float = 0.0  # those of the latest Jacobian; 0 for other variables

    def seek(self, x: Vector, residuals: Vector, jacobian: Matrix, errors: Vector) -> bool:
        """Test each variable with a finite error by one call; return whether any is linear."""
        among = np.isfinite(errors)
        slopes, _ = self._long_slopes(x, residuals, LONG_STEP * self._sizing.sizes(x), among)
        linear = among.copy()
        linear[among] = row_norms(slopes - jacobian.T[among]) < errors[among]
        self.found = linear if linear.any() else None
        return self.found is not None

    def with_long_differences(self, x: Vector, residuals: Vector, jacobian: Matrix) -> Matrix:
        """Return the Jacobian with long differences in those columns where they still agree."""
        assert self.found is not None
        lengths = LONG_STEP * self._sizing.sizes(x)
        needed = np.fmin(
            norm(term_sizes(jacobian, x)) / column_norms(jacobian), MOST_GROWTH * lengths
        )
        slopes, steps = self._long_slopes(x, residuals, np.fmax(lengths, needed), self.found)
        short = jacobian.T[self.found]
        agrees = row_norms(slopes - short) < AGREEMENT * row_norms(short)
        columns = np.flatnonzero(self.found)[agrees]
        self.steps, jacobian = np.zeros(x.size), jacobian.copy()
        jacobian[:, columns], self.steps[columns] = slopes[agrees].T, np.abs(steps[agrees])
        return jacobian

    def _long_slopes(
        self, x: Vector, residuals: Vector, lengths: Vector, which: Mask
    ) -> tuple[Matrix, Vector]:
        """Return the slopes, as rows, and their steps. These go away from 0 if there is room."""
        step = np.copysign(lengths, x)
        ahead, behind = self._feasible.nearest(x + step), self._feasible.nearest(x - step)
        ends = np.where(np.abs(ahead - x) >= np.abs(behind - x) / 2, ahead, behind)[which]
        indices = np.flatnonzero(which).tolist()
        values = self._residuals.along_axes(x, indices, ends.tolist(), residuals.size)
        steps = ends - x[which]
        return (values - residuals) / steps[:, None], steps
