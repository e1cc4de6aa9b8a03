"""Jacobians in their three forms (dense, sparse, operator), from the user or by differences."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, TypeAlias, cast

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from ..problem.arrays import Sparse, Vector, as_matrix, as_vector, row_norms, scattered
from ..problem.calls import Calls
from ..problem.differences import COMPLEX_STEP, Differences, typical_size
from ..problem.feasible import FeasibleSet
from ..problem.function import Function

Jacobian: TypeAlias = Any  # an m x n array, CSR array or LinearOperator

BLOCK_ENTRIES = 2**15  # a tall Jacobian is worked on in blocks of rows that fit in the cache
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
    if isinstance(matrix, LinearOperator):
        return matrix @ np.eye(matrix.shape[1])
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def row_blocks(shape: tuple[int, int]) -> Iterator[slice]:
    """Yield slices that cover the rows of a matrix."""
    rows = max(BLOCK_ENTRIES // shape[1], 4 * shape[1])
    return (slice(start, start + rows) for start in range(0, shape[0], rows))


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
    if isinstance(jacobian, LinearOperator):
        probes = scattered(PROBES * jacobian.shape[0]).reshape(PROBES, -1)  # of variance 1/3
        jacobian = np.sqrt(3 / PROBES) * np.array([jacobian.rmatvec(probe) for probe in probes])
    if isinstance(jacobian, np.ndarray):
        return row_norms(jacobian.T)
    return np.sqrt(np.bincount(jacobian.indices, jacobian.data**2, jacobian.shape[1]))


def term_sizes(jacobian: Jacobian, x: Vector) -> Vector:
    """Return |J| |x|: the size of the terms that make up each residual, and so of its rounding."""
    if isinstance(jacobian, LinearOperator):
        return cast(Vector, np.abs(jacobian @ (2 * x * scattered(x.size))))
    if not isinstance(jacobian, np.ndarray):
        return cast(Vector, abs(jacobian) @ np.abs(x))
    blocks = row_blocks((len(jacobian), x.size))
    return np.concatenate([np.abs(jacobian[rows]) @ np.abs(x) for rows in blocks])


def group_columns(pattern: Sparse) -> NDArray[np.intp]:
    """Give each column the first group in which no other column shares a row with it."""
    columns = sparse.csc_array(pattern)
    rows, starts = columns.indices.tolist(), columns.indptr.tolist()
    in_row = [0] * columns.shape[0]  # bit g is set once group g has an entry in the row
    groups = np.zeros(columns.shape[1], dtype=np.intp)
    for j in range(groups.size):
        own = rows[starts[j] : starts[j + 1]]
        taken = 0
        for i in own:
            taken |= in_row[i]
        bit = ~taken & (taken + 1)  # the lowest that is not set
        groups[j] = bit.bit_length() - 1
        for i in own:
            in_row[i] |= bit
    return groups


class GroupedDifferences(Differences):
    """Differences that move all variables of a group at once (Curtis, Powell and Reid).

    `pattern` is a CSR array that marks the entries of the Jacobian that may be nonzero.
    """

    def __init__(
        self,
        function: Function,
        x0: Vector,
        feasible: FeasibleSet,
        pattern: Sparse,
        scheme: str | None,
        relative_step: Vector | None,
    ) -> None:
        super().__init__(function, x0, scheme=scheme, relative_step=relative_step)
        self._feasible, self._pattern = feasible, pattern
        self._least_size, self._chosen_step = typical_size(x0), relative_step
        self._groups = group_columns(pattern)
        self._rows = np.repeat(np.arange(pattern.shape[0]), np.diff(pattern.indptr))
        of_entry = self._groups[pattern.indices]
        ends = np.cumsum(np.bincount(of_entry, minlength=self._groups.max() + 1))
        self._entries = np.split(np.argsort(of_entry, kind="stable"), ends[:-1])

    def derivative(self, x: Vector, value: Any) -> Sparse:
        """Return the transposed Jacobian at x, as a sparse array."""
        pattern = self._pattern
        if pattern.shape[0] != value.size:
            expected = (value.size, x.size)
            raise ValueError(f"jac_sparsity must have shape {expected}, got shape {pattern.shape}")
        size = np.maximum(np.abs(x), self._least_size)
        above, below = self._feasible.upper - x, x - self._feasible.lower
        if self.scheme == "cs":
            steps = COMPLEX_STEP * size
            data = self._changes(x, x + 1j * steps, value).imag / steps[pattern.indices]
        else:
            steps = self.steps = self._lengths(x, size)
            inward = np.copysign(np.minimum(steps, np.maximum(above, below) / 2), above - below)
            centred = np.minimum(above, below) >= steps
            a, data = self._secants(x, np.where(centred, steps, inward), value)
            if self.scheme == "3-point":
                b, other = self._secants(x, np.where(centred, -steps, 2 * inward), value)
                data -= np.where(a != b, (other - data) * a / (b - a), 0.0)
        parts = (data, pattern.indices.copy(), pattern.indptr.copy())
        return sparse.csr_array(parts, shape=pattern.shape).T

    def _lengths(self, x: Vector, size: Vector) -> Vector:
        power = 1 / 2 if self.scheme == "2-point" else 1 / 3
        default: Vector = self.function.precision**power * size
        if self._chosen_step is None or not self.pinned:
            return default
        chosen = self._chosen_step * np.abs(x)
        return np.where(x + chosen != x, chosen, default)

    def _secants(self, x: Vector, steps: Vector, value: Vector) -> tuple[Vector, Vector]:
        """Return, for each entry, the step that was taken and the slope over it."""
        moved = self._feasible.nearest(x + steps)
        taken = (moved - x)[self._pattern.indices]
        return taken, np.where(taken != 0, self._changes(x, moved, value) / taken, 0.0)

    def _changes(self, x: Vector, moved: NDArray[Any], value: Vector) -> NDArray[Any]:
        """Return, for each entry, the change in its residual when its group moves."""
        points = (np.where(self._groups == g, moved, x) for g in range(len(self._entries)))
        changes = np.zeros(self._rows.size, dtype=moved.dtype)
        for entries, found in zip(self._entries, self.function.values(points, x.size), strict=True):
            rows = self._rows[entries]
            changes[entries] = found[rows] - value[rows]
        return changes
