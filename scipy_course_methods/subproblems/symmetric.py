"""Factorising sparse symmetric matrices: ordered once, and then only the numbers change."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import structural_rank
from scipy.sparse.linalg import spilu, splu

from ..problem.affine import for_superlu
from ..problem.arrays import Product, Sparse, Vector
from .banded import Band, as_band, in_given_order

DENSE_ROW = 10.0  # times the root of the size; minimum degree takes quadratic time on such a row
# SuperLU's default panels and relaxed supernodes cost up to twice the time where there is little
# fill, and gain nothing where there is much.
SYMMETRIC: dict[str, Any] = {"options": {"SymmetricMode": True}, "panel_size": 2, "relax": 1}


class SparseFactor(NamedTuple):
    """A factorised symmetric matrix."""

    solve: Product
    negative: int  # the number of negative eigenvalues


class Factoriser:
    """Factorises matrix + diag(shift) for the symmetric CSR matrices of one run.

    Keep one for as long as the matrices are alike. The ordering is found for the first, and again
    only when a later one has an entry where none before it had. Its solvers take a vector or the
    columns of a matrix, and stay valid after the next factorisation.
    """

    def __init__(self) -> None:
        self._pattern: _Pattern | None = None
        self._latest: tuple[NDArray[Any], NDArray[Any]] | None = None
        self._places = np.zeros(0, dtype=np.intp)  # of the latest matrix's entries in the pattern

    def cholesky(self, matrix: Sparse, shift: Vector | float = 0.0) -> Product | None:
        """Return a solver, or None if the sum is not positive definite."""
        pattern, entries = self._entries(matrix, shift)
        if not entries[pattern.diagonal].min() > 0:
            return None
        if pattern.band:
            return pattern.band._replace(entries=entries).cholesky()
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
            return pattern.band._replace(entries=entries).lu()
        factor = _superlu(pattern.holding(entries), diag_pivot_thresh=1e-3)
        return (lambda target: np.full_like(target, np.nan)) if factor is None else factor.solve

    def _entries(self, matrix: Sparse, shift: Vector | float) -> tuple[_Pattern, Vector]:
        """Return the pattern, grown if need be, and the sum's entries in it."""
        pattern, layout, size = self._pattern, (matrix.indptr, matrix.indices), matrix.shape[0]
        if not (pattern and self._latest and all(map(np.array_equal, layout, self._latest))):
            keys = np.repeat(np.arange(size, dtype=np.int64), np.diff(matrix.indptr)) * size
            keys += matrix.indices
            if pattern is None or pattern.size != size:
                pattern = _Pattern(size, keys)
            elif not np.array_equal(pattern.keys[pattern.keys.searchsorted(keys)], keys):
                pattern = _Pattern(size, np.concatenate([pattern.keys, keys]))
            self._pattern, self._places = pattern, pattern.keys.searchsorted(keys)
            self._latest = matrix.indptr.copy(), matrix.indices.copy()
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
    def _ordered(self) -> tuple[NDArray[np.intp], Sparse, NDArray[np.intp]]:
        """An order with little fill, the matrix in that order, and where its entries come from."""
        order = _minimum_degree(self.holding(np.ones(self.keys.size)))
        ordered = for_superlu(self.holding(np.arange(1.0, self.keys.size + 1))[order][:, order])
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
    counts = np.diff(pattern.indptr)
    is_dense = counts > DENSE_ROW * math.sqrt(counts.size)
    order = np.flatnonzero(~is_dense)
    if order.size:
        dominant = for_superlu(pattern[order][:, order] + sparse.diags(1.0 + counts[order]))
        factor = spilu(dominant, 1.0, 1, permc_spec="MMD_AT_PLUS_A", **SYMMETRIC)
        order = order[np.argsort(factor.perm_c)]
    return np.concatenate([order, np.flatnonzero(is_dense)])


def _superlu(matrix: Sparse, **settings: Any) -> Any:
    """Return SuperLU's factorisation, or None for a singular matrix.

    SuperLU reads outside its arrays if the pattern of nonzeros alone makes the matrix singular,
    which can end the process. Such a matrix must not reach it.
    """
    columns = matrix if matrix.format == "csc" else for_superlu(matrix)
    if not columns.diagonal().all():
        columns = columns.copy()
        columns.eliminate_zeros()
        if structural_rank(columns) < columns.shape[0]:
            return None
    try:
        return splu(columns, **settings) if np.isfinite(columns.data).all() else None
    except RuntimeError:
        return None
