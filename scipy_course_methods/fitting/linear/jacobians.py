"""Jacobians in their three forms (dense, sparse, operator), from the user or by differences."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias, cast

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from ...problem.arrays import Matrix, Vector, as_matrix, as_vector, pseudo_random, row_norms
from ...problem.calls import Calls
from ...problem.operators import BatchedOperator

Jacobian: TypeAlias = Any  # an m x n array, CSR array or LinearOperator

BLOCK_ENTRIES = 2**15  # a tall Jacobian is worked on in blocks of rows that fit in the cache
FEW_ENTRIES = 100  # up to here, the time to call a routine outweighs its work
PROBES = 8  # products that give an operator's column norms to within a factor of about 2
_PRODUCT = "a product with the value of jac"


def shaped(value: Any, shape: tuple[int, int], name: str = "the value of jac") -> Jacobian:
    """Return a user's Jacobian, checked, and copied if it has entries."""
    if isinstance(value, LinearOperator):
        if value.shape != shape:
            raise ValueError(f"{name} must have shape {shape}, got shape {value.shape}")
        return value
    column = shape[1] == 1 and not sparse.issparse(value) and np.shape(value) == shape[:1]
    return as_matrix(name, np.reshape(value, shape) if column else value, *shape)


def read_jacobian(value: Any, shape: tuple[int, int], calls: Calls) -> Jacobian:
    """Return the Jacobian as by `shaped`. An operator's products are the user's code too."""
    value = shaped(value, shape)
    return _Guarded(value, calls) if isinstance(value, LinearOperator) else value


def for_result(jacobian: Jacobian, weights: Vector | None) -> Jacobian:
    """Return diag(weights) J with no tie to the run, so that it can be pickled."""
    return scale_rows(jacobian.given if isinstance(jacobian, _Guarded) else jacobian, weights)


class _Guarded(LinearOperator):  # type: ignore[misc]
    """A user's operator during a run: it gets copies of vectors, and its products are checked."""

    def __init__(self, given: LinearOperator, calls: Calls) -> None:
        super().__init__(float, given.shape)
        self.given = given
        self._forward = calls.guard("jac", given.matvec)
        self._backward = calls.guard("jac", given.rmatvec)

    def _matvec(self, v: Vector) -> Vector:
        return as_vector(_PRODUCT, self._forward(v.flatten()), self.shape[0])

    def _rmatvec(self, v: Vector) -> Vector:
        return as_vector(_PRODUCT, self._backward(v.flatten()), self.shape[1])


class RowScaledOperator(BatchedOperator):
    """diag(weights) J, or its transpose. The operator J gets one vector at a time."""

    def __init__(self, operator: LinearOperator, weights: Vector, transposed: bool = False) -> None:
        super().__init__(float, operator.shape[::-1] if transposed else operator.shape)
        self._operator, self._weights, self._transposed = operator, weights, transposed

    def _times(self, columns: Matrix) -> Matrix:
        return _by_columns(self._product, columns, self.shape[0])

    def _product(self, v: Vector) -> Any:
        if self._transposed:
            return self._operator.rmatvec(self._weights * v)
        return self._weights * self._operator.matvec(v)

    def _adjoint(self) -> RowScaledOperator:
        return RowScaledOperator(self._operator, self._weights, not self._transposed)


def _by_columns(product: Callable[[Vector], Any], columns: Matrix, rows: int) -> Matrix:
    """Return the product with each column. A user's `matvec` seldom expects a second axis."""
    result = np.empty((rows, columns.shape[1]), np.result_type(columns, float))
    for j, column in enumerate(columns.T):
        result[:, j] = product(column.copy())
    return result


def dense(matrix: Jacobian) -> Any:
    """Return a Jacobian of any form as an array."""
    if isinstance(matrix, np.ndarray):
        return matrix
    if isinstance(matrix, LinearOperator):
        return _by_columns(matrix.matvec, np.eye(matrix.shape[1]), matrix.shape[0])
    return matrix.toarray()


def row_blocks(shape: tuple[int, int]) -> list[slice]:
    """Return slices that cover the rows of a matrix."""
    rows = max(BLOCK_ENTRIES // shape[1], 4 * shape[1])
    return [slice(start, start + rows) for start in range(0, shape[0], rows)]


def scale_rows(jacobian: Jacobian, weights: Vector | None) -> Jacobian:
    """Return diag(weights) J, in the form that J has."""
    if weights is None:
        return jacobian
    if isinstance(jacobian, np.ndarray):
        return weights[:, None] * jacobian
    if isinstance(jacobian, LinearOperator):
        return RowScaledOperator(jacobian, weights)
    return sparse.csr_array(sparse.diags(weights) @ jacobian)


def column_norms(jacobian: Jacobian) -> Vector:
    """Return the length of each column; for an operator, an estimate."""
    if isinstance(jacobian, np.ndarray):
        is_tiny = jacobian.size <= FEW_ENTRIES
        norms: Vector = np.hypot.reduce(jacobian, initial=0.0) if is_tiny else row_norms(jacobian.T)
        return norms
    if isinstance(jacobian, LinearOperator):
        probes = pseudo_random(PROBES * jacobian.shape[0]).reshape(PROBES, -1)  # of variance 1/3
        images = np.array([jacobian.rmatvec(probe) for probe in probes])
        return cast(Vector, np.sqrt(3 / PROBES) * row_norms(images.T))
    return np.sqrt(np.bincount(jacobian.indices, jacobian.data**2, jacobian.shape[1]))


def term_sizes(jacobian: Jacobian, x: Vector) -> Vector:
    """Return |J| |x|: the size of the terms that make up each residual, and so of its rounding."""
    if isinstance(jacobian, LinearOperator):
        return cast(Vector, np.abs(jacobian @ (2 * x * pseudo_random(x.size))))
    if not isinstance(jacobian, np.ndarray) or jacobian.size <= BLOCK_ENTRIES:
        return cast(Vector, abs(jacobian).dot(np.abs(x)))
    blocks = row_blocks((len(jacobian), x.size))
    return np.concatenate([np.abs(jacobian[rows]) @ np.abs(x) for rows in blocks])
