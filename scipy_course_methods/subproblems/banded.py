"""Sparse matrices that a reordering makes banded, which LAPACK factorises ten times as fast."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import breadth_first_order, reverse_cuthill_mckee

from ..problem.arrays import Matrix, Product, Sparse, Vector

FILL = 8  # a band is worth it if it holds at most this many times the nonzeros

Indices = NDArray[np.intp]


class Band:
    """A pattern, reordered, by each entry's column and its distance below the diagonal."""

    def __init__(self, order: Indices, width: int, below: Indices, columns: Indices) -> None:
        self.order, self.width, self._below, self._columns = order, width, below, columns
        self._lower = np.flatnonzero(below >= 0)
        self._lower_places = (columns * (width + 1) + below)[self._lower]

    def cholesky(self, entries: Vector) -> Product | None:
        """Return a solver for the matrix, or None if it is not positive definite."""
        band = self._stored(self.width + 1, self._lower_places, entries[self._lower])
        factor, failed = lapack.dpbtrf(band, lower=1, overwrite_ab=1)
        return None if failed else self._solver(lambda b: lapack.dpbtrs(factor, b, lower=1)[0])

    def lu(self, entries: Vector) -> Product:
        """Return a solver with partial pivoting. It gives NaN or inf if the matrix is singular."""
        width, height = self.width, 3 * self.width + 1
        band = self._stored(height, self._columns * height + 2 * width + self._below, entries)
        factor, pivots, _ = lapack.dgbtrf(band, width, width, overwrite_ab=1)
        return self._solver(lambda b: lapack.dgbtrs(factor, width, width, b, pivots)[0])

    def _stored(self, height: int, places: Indices, entries: Vector) -> Matrix:
        flat = np.zeros(height * self.order.size)
        flat[places] = entries
        return flat.reshape(-1, height).T

    def _solver(self, solve: Callable[[Vector], Vector]) -> Product:
        return in_given_order(solve, self.order)


def in_given_order(solve: Product, order: Indices) -> Product:
    """Return the solver for a matrix, given that for its rows and columns in another order."""

    def reordered(target: Vector) -> Vector:
        solution = np.empty_like(target)
        solution[order] = solve(target[order])
        return solution

    return reordered


def as_band(matrix: Sparse) -> Band | None:
    """Return a symmetric CSR pattern without duplicates as a narrow band, or None."""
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
        if (width + 1) * n <= FILL * matrix.nnz:
            return Band(order, width, below, columns)
    return None


def breadth(matrix: Sparse) -> int:
    """Return the width of a symmetric CSR matrix as a band in the order by levels."""
    place = np.argsort(_by_levels(matrix))
    return int(np.abs(np.repeat(place, np.diff(matrix.indptr)) - place[matrix.indices]).max())


def _by_levels(matrix: Sparse) -> Indices:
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
