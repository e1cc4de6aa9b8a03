"""How a function changes as each variable moves: alone, or in groups that share no row."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .arrays import Mask, Sparse, Vector, row_norms
from .function import Function

Indices: TypeAlias = NDArray[np.intp]
Block: TypeAlias = NDArray[Any]  # some columns of a Jacobian, in the layout of a `Columns`


class Columns:
    """The columns of a dense Jacobian: each is a group of its own, and costs one call.

    A block holds the columns of the variables `which`, in that order. Here each is a row of it.
    """

    def __init__(self, function: Function) -> None:
        self.function = function

    def with_entries(self, among: Mask) -> Mask:
        """Return those of these columns that may be nonzero."""
        return among

    def groups(self, which: Indices) -> list[Indices]:
        """Return the places in `which` of each group of variables that move in one call."""
        return list(np.arange(which.size)[:, None])

    def zeros(self, x: Vector, value: Any) -> Block:
        """Return a block of zeros for all variables."""
        return np.zeros((x.size, value.size if type(value) is np.ndarray else 1))

    def at(self, which: Indices) -> Indices:
        """Return the index of some columns in a block for all variables."""
        return which

    def spread(self, numbers: NDArray[Any], which: Indices) -> Block:
        """Return one number for each column in the form that multiplies a block."""
        return numbers[:, None]

    def norms(self, block: Block, which: Indices | None = None) -> Vector:
        """Return the norm of each column of a block, by default one for all variables."""
        return row_norms(block)

    def split(self, block: Block, which: Indices) -> list[Vector]:
        """Return the entries of each column of a block."""
        return list(block)

    def changes(self, x: NDArray[Any], value: Any, which: Indices, entries: NDArray[Any]) -> Block:
        """Return the changes from `value` as each of these variables alone takes its new entry."""
        length = value.size if type(value) is np.ndarray else 1
        changes = self.function.along_axes(x, which.tolist(), entries.tolist(), length)
        changes -= value
        return changes

    def transposed_jacobian(self, block: Block, value: Any) -> Block:
        """Return a block for all variables as a matrix with a row for each, or as a gradient."""
        return block if type(value) is np.ndarray else block[:, 0]


def group_columns(pattern: Sparse) -> Indices:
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


class GroupedColumns(Columns):
    """The columns of a sparse Jacobian, whose groups move at once (Curtis, Powell and Reid, 1974).

    `pattern` marks the entries that may be nonzero. A block holds them column after column.
    """

    def __init__(self, function: Function, pattern: Sparse) -> None:
        super().__init__(function)
        self.pattern = sparse.csc_array(pattern)
        self._groups = group_columns(self.pattern)
        self._counts = np.diff(self.pattern.indptr)
        self._used = np.flatnonzero(self._counts)
        self._plan_for_all = self._plan(self._used)

    def with_entries(self, among: Mask) -> Mask:
        used: Mask = among & (self._counts > 0)
        return used

    def groups(self, which: Indices) -> list[Indices]:
        own = self._groups[which]
        return [np.flatnonzero(own == group) for group in np.unique(own)]

    def zeros(self, x: Vector, value: Any) -> Block:
        if (shape := self.pattern.shape) != (expected := (value.size, x.size)):
            raise ValueError(f"jac_sparsity must have shape {expected}, got shape {shape}")
        return np.zeros(self.pattern.nnz)

    def at(self, which: Indices) -> Indices:
        counts = self._counts[which]
        offsets = self.pattern.indptr[which] - (np.cumsum(counts) - counts)
        places: Indices = np.repeat(offsets, counts) + np.arange(counts.sum())
        return places

    def spread(self, numbers: NDArray[Any], which: Indices) -> Block:
        return np.repeat(numbers, self._counts[which])

    def norms(self, block: Block, which: Indices | None = None) -> Vector:
        counts = self._counts if which is None else self._counts[which]
        owners = np.repeat(np.arange(counts.size), counts)
        return np.sqrt(np.bincount(owners, block**2, counts.size))

    def split(self, block: Block, which: Indices) -> list[Vector]:
        return np.split(block, np.cumsum(self._counts[which]))[:-1]

    def changes(self, x: NDArray[Any], value: Any, which: Indices, entries: NDArray[Any]) -> Block:
        plan = self._plan_for_all if np.array_equal(which, self._used) else self._plan(which)
        moved = x.copy()
        moved[which] = entries
        points = (np.where(self._groups == group, moved, x) for group, _, _ in plan)
        changes = np.empty(self._counts[which].sum(), x.dtype)
        for (_, places, rows), found in zip(
            plan, self.function.values(points, x.size), strict=True
        ):
            changes[places] = (found - value)[rows]
        return changes

    def transposed_jacobian(self, block: Block, value: Any) -> Sparse:
        parts = block, self.pattern.indices, self.pattern.indptr
        return sparse.csc_array(parts, shape=self.pattern.shape).tocsr().T

    def _plan(self, which: Indices) -> list[tuple[int, Indices, Indices]]:
        """Return each group among these variables, with its places in their block and its rows."""
        of_entry = np.repeat(self._groups[which], self._counts[which])
        rows, order = self.pattern.indices[self.at(which)], np.argsort(of_entry, kind="stable")
        by_group = enumerate(np.split(order, np.cumsum(np.bincount(of_entry))))
        return [(group, places, rows[places]) for group, places in by_group if places.size]
