"""How a function changes as each variable moves alone, and how those changes are stored."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .arrays import Mask, Vector, row_norms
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
