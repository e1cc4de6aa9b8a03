"""Cheap vectorised objectives of any size, so that a timing shows the method's own cost."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array = NDArray[np.float64]


class Chain:
    """Coupled quartic wells: non-convex at the start, with a tridiagonal Hessian."""

    def __init__(self, size: int) -> None:
        self.x0 = np.full(size, 0.5)
        self._weight = np.logspace(0, 2, size)
        self._target = 1.5 + np.sin(np.arange(size))
        difference = sparse.diags([-1.0, 1.0], [0, 1], shape=(size - 1, size))
        self._coupling = (5 * difference.T @ difference).tocsr()

    def fun(self, x: Array) -> float:
        wells = 0.25 * self._weight @ (x * x - self._target) ** 2
        return float(wells + 0.5 * x @ (self._coupling @ x))

    def jac(self, x: Array) -> Any:
        return self._weight * x * (x * x - self._target) + self._coupling @ x

    def hessp(self, x: Array, p: Array) -> Any:
        return self._curvature(x) * p + self._coupling @ p

    def sparse_hess(self, x: Array) -> Any:
        return self._coupling + sparse.diags(self._curvature(x))

    def dense_hess(self, x: Array) -> Any:
        return self._coupling.toarray() + np.diag(self._curvature(x))

    def _curvature(self, x: Array) -> Any:
        return self._weight * (3 * x * x - self._target)


class Valley:
    """Independent Rosenbrock pairs from unequal starts. `size` is even."""

    def __init__(self, size: int) -> None:
        self.x0 = np.tile([-1.2, 1.0], size // 2) + 0.1 * np.sin(np.arange(size))

    def fun(self, x: Array) -> float:
        gap, miss = x[1::2] - x[::2] ** 2, x[::2] - 1
        return float(100 * (gap @ gap) + miss @ miss)

    def jac(self, x: Array) -> Array:
        first, gap, gradient = x[::2], x[1::2] - x[::2] ** 2, np.empty_like(x)
        gradient[::2], gradient[1::2] = 2 * (first - 1) - 400 * first * gap, 200 * gap
        return gradient

    def dense_hess(self, x: Array) -> Array:
        hessian, i = np.eye(x.size) * 200, np.arange(0, x.size, 2)
        hessian[i, i] = 2 + 1200 * x[i] ** 2 - 400 * x[i + 1]
        hessian[i, i + 1] = hessian[i + 1, i] = -400 * x[i]
        return hessian
