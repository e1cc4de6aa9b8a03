"""Sparse matrices that a reordering makes banded, which LAPACK factorises ten times as fast."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import breadth_first_order, reverse_cuthill_mckee

from ..problem.arrays import Matrix, Product, Sparse, Vector

FILL = 8  # a band is worth it if it holds at most this many times the nonzeros


class Band(NamedTuple):
    """The entries of a reordered matrix, by their column and their distance below the diagonal."""

    order: NDArray[np.intp]
    width: int
    below: NDArray[np.intp]
    columns: NDArray[np.intp]
    entries: Vector

    def cholesky(self) -> Product | None:
        """Return a solver for the matrix, or None if it is not positive definite."""
        lower = self.below >= 0
        band = self._stored(
            self.width + 1, self.below[lower], self.columns[lower], self.entries[lower]
        )
        factor, failed = lapack.dpbtrf(band, lower=1, overwrite_ab=1)
        return None if failed else self._solver(lambda b: lapack.dpbtrs(factor, b, lower=1)[0])

    def lu(self) -> Product:
        """Return a solver with partial pivoting. It gives NaN or inf if the matrix is singular."""
        width = self.width
        band = self._stored(3 * width + 1, 2 * width + self.below, self.columns, self.entries)
        factor, pivots, _ = lapack.dgbtrf(band, width, width, overwrite_ab=1)
        return self._solver(lambda b: lapack.dgbtrs(factor, width, width, b, pivots)[0])

    def _stored(
        self, height: int, rows: NDArray[np.intp], columns: NDArray[np.intp], entries: Vector
    ) -> Matrix:
        flat = np.bincount(columns * height + rows, entries, height * self.order.size)
        return flat.astype(float, copy=False).reshape(-1, height).T

    def _solver(self, solve: Callable[[Vector], Vector]) -> Product:
        return in_given_order(solve, self.order)


def in_given_order(solve: Product, order: NDArray[np.intp]) -> Product:
    """Return the solver for a matrix, given that for its rows and columns in another order."""

    def reordered(target: Vector) -> Vector:
        solution = np.empty_like(target)
        solution[order] = solve(target[order])
        return solution

    return reordered


def as_band(matrix: Sparse) -> Band | None:
    """Return a symmetric CSR matrix as a narrow band, reordered if need be, or None."""
    n = matrix.shape[0]
    rows, columns = np.repeat(np.arange(n), np.diff(matrix.indptr)), matrix.indices.astype(np.intp)
    order = np.arange(n)
    for reordered in (False, True):
        if reordered:
            order = _by_levels(matrix)
            place = np.empty_like(order)
            place[order] = np.arange(n)
            rows, columns = place[rows], place[columns]
        below = rows - columns
        width = int(np.abs(below).max(initial=0))
        if (width + 1) * n <= FILL * max(matrix.nnz, n):
            return Band(order, width, below, columns, matrix.data)
    return None


def _by_levels(matrix: Sparse) -> NDArray[np.intp]:
    """Order the rows by their distance, in the matrix's graph, from one of its far ends.

    Cuthill and McKee's order does this for each part of a graph that is not connected. But it is
    slower, and can start in the middle of a chain, which doubles the width.
    """
    pattern = (each.astype(np.intc, copy=False) for each in (matrix.indices, matrix.indptr))
    graph = sparse.csr_array((matrix.data, *pattern), shape=matrix.shape)  # the search is 32-bit
    order = breadth_first_order(graph, 0, return_predecessors=False)
    if order.size == matrix.shape[0]:
        order = breadth_first_order(graph, order[-1], return_predecessors=False)
    if order.size < matrix.shape[0]:
        order = reverse_cuthill_mckee(matrix, symmetric_mode=True)
    return np.asarray(order, np.intp)
