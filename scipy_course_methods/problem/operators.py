"""The base of the linear operators that results hold."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .arrays import Matrix


class BatchedOperator(LinearOperator):  # type: ignore[misc]
    """An operator given by its product with a matrix, which serves for every shape of operand.

    Until SciPy 1.17, `_matvec` gets shape (n,) or (n, 1). Since 1.18 it gets (..., n), and
    `_matmat` gets (..., n, k). A subclass that is not symmetric overrides `_adjoint`.
    """

    def _times(self, columns: Matrix) -> Matrix:
        """Return the product with an n x k array."""
        raise NotImplementedError

    def _adjoint(self) -> BatchedOperator:
        return self

    def _matvec(self, x: Any) -> Any:
        x = np.asarray(x)
        return (
            self._matmat(x[..., None])[..., 0] if x.shape[-1] == self.shape[1] else self._times(x)
        )

    def _matmat(self, x: Any) -> Any:
        columns = np.moveaxis(np.asarray(x), -2, 0)
        product = self._times(columns.reshape(self.shape[1], -1))
        return np.moveaxis(product.reshape(self.shape[0], *columns.shape[1:]), 0, -2)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Let the installed SciPy set its own attributes, which differ between its versions."""
        LinearOperator.__init__(self, state["dtype"], state["shape"])
        self.__dict__.update(state | self.__dict__)
