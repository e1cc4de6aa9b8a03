"""Factorising sparse symmetric matrices: ordered once, as a band if possible, and then reused."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import breadth_first_order, reverse_cuthill_mckee, structural_rank
from scipy.sparse.linalg import spilu, splu

from ..problem.arrays import Matrix, Product, Sparse, Vector

# A row is dense if it has more than this many times sqrt(n) entries. Minimum degree takes quadratic
# time on such a row.
DENSE_ROW = 10.0
# The operations to factorise the matrix of a square grid, as a multiple of its side cubed.
SEPARATORS = 10.0
SUPERLU_OVERHEAD = 500.0  # SuperLU's fixed cost for each row, in floating-point operations
# SuperLU's settings for a symmetric matrix. Its default panels and relaxed supernodes cost up to
# twice the time where there is little fill, and gain nothing where there is much.
SYMMETRIC: dict[str, Any] = {"options": {"SymmetricMode": True}, "panel_size": 2, "relax": 1}

FILL = 8  # a matrix is stored as a band if that holds at most this many times its nonzeros

Indices = NDArray[np.intp]


class SparseFactor(NamedTuple):
    """A factorised symmetric matrix."""

    solve: Product
    negative: int  # the number of negative eigenvalues


class Factoriser:
    """Factorises matrix + diag(shift) for the symmetric CSR or COO matrices of one run.

    Keep one for as long as the matrices are alike. The ordering is found for the first, and again
    only when a later one has an entry where none before it had. Its solvers take a vector or the
    columns of a matrix, and stay valid after the next factorisation.
    """

    def __init__(self) -> None:
        self._pattern: _Pattern | None = None
        self._latest: tuple[Any, ...] = ()  # the latest matrix's layout
        self._places = np.zeros(0, dtype=np.intp)  # and where its entries are in the pattern

    def cholesky(self, matrix: Sparse, shift: Vector | float = 0.0) -> Product | None:
        """Return a solver, or None if the sum is not positive definite."""
        pattern, entries = self._entries(matrix, shift)
        if not entries[pattern.diagonal].min() > 0:
            return None
        if pattern.band:
            return pattern.band.cholesky(entries)
        factor = pattern.ldl(entries)
        return factor.solve if factor and not factor.negative else None

    def ldl(self, matrix: Sparse, shift: Vector | float = 0.0) -> SparseFactor | None:
        """Factorise as L D L^T without pivoting, or return None if that meets a zero pivot.

        That is safe for a definite matrix, and for [[A, B^T], [B, -C]] with A and C definite. The
        nearer those are to singular, the more the solver needs refinement.
        """
        pattern, entries = self._entries(matrix, shift)
        return pattern.ldl(entries)

    def lu(self, matrix: Sparse, shift: Vector | float = 0.0) -> Product:
        """Return a solver that pivots, at a cost in fill. It gives NaN or inf if that fails."""
        pattern, entries = self._entries(matrix, shift)
        if pattern.band:
            return pattern.band.lu(entries)
        factor = _superlu(pattern.holding(entries), diag_pivot_thresh=1e-3)
        return (lambda target: np.full_like(target, np.nan)) if factor is None else factor.solve

    def operations(self, matrix: Sparse) -> float:
        """Estimate the work of `cholesky`, without ordering or factorising anything."""
        return self._entries(matrix, 0.0)[0].operations

    def _entries(self, matrix: Sparse, shift: Vector | float) -> tuple[_Pattern, Vector]:
        """Return the pattern, grown if need be, and the sum's entries in it."""
        pattern, size = self._pattern, matrix.shape[0]
        by_rows = matrix.format == "csr"
        layout = (matrix.indptr, matrix.indices) if by_rows else (matrix.row, matrix.col)
        latest = (matrix.format, size, *(part.tobytes() for part in layout))
        if pattern is None or latest != self._latest:
            rows = np.repeat(np.arange(size), np.diff(layout[0])) if by_rows else layout[0]
            keys = rows.astype(np.int64) * size + layout[1]
            if pattern is None or pattern.size != size:
                pattern = _Pattern(size, keys)
            elif not np.array_equal(pattern.keys[pattern.keys.searchsorted(keys)], keys):
                pattern = _Pattern(size, np.concatenate([pattern.keys, keys]))
            self._pattern, self._places = pattern, pattern.keys.searchsorted(keys)
            self._latest = latest
        entries = np.bincount(self._places, matrix.data, pattern.keys.size).astype(
            float, copy=False
        )
        entries[pattern.diagonal] += shift
        return pattern, entries


class _Pattern:
    """The places of a matrix's entries, as rising keys row * size + column, and their orderings."""

    def __init__(self, size: int, keys: NDArray[np.int64]) -> None:
        diagonal = np.arange(size, dtype=np.int64) * (size + 1)
        keys = np.sort(np.concatenate([keys, diagonal]))
        self.size, self.keys = size, keys[np.diff(keys, prepend=-1) > 0]
        self.diagonal = self.keys.searchsorted(diagonal)
        self._columns = (self.keys % size).astype(np.intc)
        self._starts = self.keys.searchsorted(np.arange(size + 1) * np.int64(size)).astype(np.intc)

    def holding(self, entries: NDArray[Any]) -> Sparse:
        """Return the CSR array with these entries."""
        return sparse.csr_array((entries, self._columns, self._starts), shape=(self.size,) * 2)

    @cached_property
    def band(self) -> Band | None:
        """The pattern as a narrow band, if some order makes it one."""
        return as_band(self.holding(np.ones(self.keys.size)))

    @cached_property
    def operations(self) -> float:
        """The factor fills in densely on the rows that cut the graph in two, and the dense rows."""
        if self.band:
            return float(self.size * self.band.width**2)
        kept, rest = _without_dense_rows(self.holding(np.ones(self.keys.size)))
        cut = self.size - kept.size + (breadth(rest) if kept.size else 0)
        return SEPARATORS * float(cut) ** 3 + SUPERLU_OVERHEAD * self.size

    @cached_property
    def _ordered(self) -> tuple[NDArray[np.intp], Sparse, NDArray[np.intp]]:
        """An order with little fill, the matrix in that order, and where its entries come from."""
        order = _minimum_degree(self.holding(np.ones(self.keys.size)))
        ordered = _for_superlu(self.holding(np.arange(1.0, self.keys.size + 1))[order][:, order])
        ordered.sum_duplicates()
        return order, ordered, ordered.data.astype(np.intp) - 1

    def ldl(self, entries: Vector) -> SparseFactor | None:
        """SuperLU pivots on the diagonal, so its U is D L^T. D has the eigenvalues' signs."""
        order, ordered, sources = self._ordered
        ordered.data = entries[sources]
        factor = _superlu(ordered, permc_spec="NATURAL", diag_pivot_thresh=0.0, **SYMMETRIC)
        if factor is None or not np.array_equal(factor.perm_r, factor.perm_c):
            return None
        pivots = factor.U.diagonal()
        if not np.isfinite(pivots).all():
            return None
        return SparseFactor(in_given_order(factor.solve, order), int(np.count_nonzero(pivots < 0)))


def _minimum_degree(pattern: Sparse) -> NDArray[np.intp]:
    """Return SuperLU's minimum degree order for a matrix of ones, with the dense rows last.

    SciPy gives the order only with a factorisation. An incomplete one that keeps nothing is cheap.
    """
    kept, rest = _without_dense_rows(pattern)
    dense = np.setdiff1d(np.arange(pattern.shape[0]), kept, assume_unique=True)
    if kept.size:
        dominant = _for_superlu(rest + sparse.diags(1.0 + np.diff(rest.indptr)))
        factor = spilu(dominant, 1.0, 1, permc_spec="MMD_AT_PLUS_A", **SYMMETRIC)
        kept = kept[np.argsort(factor.perm_c)]
    return np.concatenate([kept, dense])


def _without_dense_rows(pattern: Sparse) -> tuple[NDArray[np.intp], Sparse]:
    """Return the rows that are not dense, and the matrix on those rows and columns."""
    counts = np.diff(pattern.indptr)
    kept = np.flatnonzero(counts <= DENSE_ROW * math.sqrt(counts.size))
    return kept, pattern if kept.size == counts.size else pattern[kept][:, kept]


def _for_superlu(matrix: Sparse) -> Sparse:
    """Return the matrix as SuperLU wants it: by columns, with 32-bit indices."""
    columns = sparse.csc_array(matrix)
    columns.indices = columns.indices.astype(np.intc, copy=False)
    columns.indptr = columns.indptr.astype(np.intc, copy=False)
    return columns


def _superlu(matrix: Sparse, **settings: Any) -> Any:
    """Return SuperLU's factorisation, or None for a singular matrix.

    SuperLU reads outside its arrays if the pattern of nonzeros alone makes the matrix singular,
    which can end the process. Such a matrix must not reach it.
    """
    columns = matrix if matrix.format == "csc" else _for_superlu(matrix)
    if not columns.diagonal().all():
        columns = columns.copy()
        columns.eliminate_zeros()
        if structural_rank(columns) < columns.shape[0]:
            return None
    try:
        return splu(columns, **settings) if np.isfinite(columns.data).all() else None
    except RuntimeError:
        return None


class Band:
    """A pattern, reordered, by each entry's column and its distance below the diagonal.

    LAPACK factorises a narrow band ten times as fast as a general sparse matrix.
    """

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
