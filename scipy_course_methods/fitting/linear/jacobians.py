"""Jacobians in their three forms (dense, sparse, operator), from the user or by differences."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias, cast

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from ...problem.arrays import Vector, as_matrix, as_vector, pseudo_random, row_norms
from ...problem.calls import Calls

Jacobian: TypeAlias = Any  # an m x n array, CSR array or LinearOperator

BLOCK_ENTRIES = 2**15  # a tall Jacobian is worked on in blocks of rows that fit in the cache
FEW_ENTRIES = 100  # up to here, the time to call a routine outweighs its work
PROBES = 8  # products that give an operator's column norms to within a factor of about 2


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
    if not isinstance(value := shaped(value, shape), LinearOperator):
        return value
    m, n = shape

    def checked(product: Callable[[Vector], Any], size: int) -> Callable[[Vector], Vector]:
        call = calls.guard("jac", product)
        return lambda v: as_vector("a product with the value of jac", call(v.flatten()), size)

    return LinearOperator(shape, checked(value.matvec, m), checked(value.rmatvec, n), dtype=float)


def dense(matrix: Jacobian) -> Any:
    """Return a Jacobian of any form as an array."""
    if isinstance(matrix, np.ndarray):
        return matrix
    is_operator = isinstance(matrix, LinearOperator)
    return matrix @ np.eye(matrix.shape[1]) if is_operator else matrix.toarray()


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
        return aslinearoperator(sparse.diags(weights)) @ jacobian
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
