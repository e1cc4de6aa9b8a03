"""General constraints  lower <= c(x) <= upper, gathered from the user's blocks into one vector."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from ..problem.arrays import Mask, Matrix, Sparse, Vector, as_matrix
from ..problem.differences import Differences


@dataclass(eq=False)
class Block:
    """One constraint as the user gave it: a vector function with limits."""

    name: str
    values: Callable[[Vector], Vector]
    jacobian: Matrix | Sparse | Callable[[Vector], Any] | Differences  # a matrix if it is linear
    hessian: Callable[[Vector, Vector], Any] | None  # of weights @ c(x)
    lower: Vector
    upper: Vector
    keep: Mask  # the rows outside of which f may not be evaluated
    counts: dict[str, int] = field(default_factory=dict)

    @property
    def is_linear(self) -> bool:
        return not (callable(self.jacobian) or isinstance(self.jacobian, Differences))

    def jacobian_at(self, x: Vector, values: Vector) -> Matrix | Sparse:
        """Return the Jacobian at x, where the block has these values."""
        if self.is_linear:
            return self.jacobian
        self.counts["njev"] += 1
        if isinstance(self.jacobian, Differences):
            return self.jacobian.derivative(x, values).T
        found = self.jacobian(x.copy())  # type: ignore[operator]
        if x.size == 1 and not sparse.issparse(found) and np.ndim(found) < 2:
            found = np.reshape(found, (-1, 1))
        return as_matrix(f"the Jacobian of {self.name}", found, values.size, x.size)

    def hessian_at(self, x: Vector, weights: Vector) -> Matrix | Sparse | LinearOperator:
        """Return the Hessian of weights @ c at x."""
        assert self.hessian is not None
        self.counts["nhev"] += 1
        found = self.hessian(x.copy(), weights.copy())
        if isinstance(found, LinearOperator) and found.shape == (x.size, x.size):
            return found
        return as_matrix(f"the Hessian of {self.name}", found, x.size, x.size)


class Constraints:
    """All blocks as one function. Its Jacobian is a dense array if `dense`, and else CSR."""

    def __init__(self, blocks: Sequence[Block], dense: bool) -> None:
        self.blocks, self.dense = blocks, dense
        self.lower = np.concatenate([block.lower for block in blocks])
        self.upper = np.concatenate([block.upper for block in blocks])
        self.keep = np.concatenate([block.keep for block in blocks])
        self.linear = np.concatenate([np.full(b.lower.size, b.is_linear) for b in blocks])
        ends = np.cumsum([block.lower.size for block in blocks])
        self.slices = [slice(end - b.lower.size, end) for b, end in zip(blocks, ends, strict=True)]
        self.differences = [b.jacobian for b in blocks if isinstance(b.jacobian, Differences)]

    def values(self, x: Vector) -> Vector:
        """Return c(x)."""
        if len(self.blocks) == 1:
            return self.blocks[0].values(x)
        return np.concatenate([block.values(x) for block in self.blocks])

    def jacobian(self, x: Vector, values: Vector) -> Matrix | Sparse:
        """Return the Jacobian at x, where c has these values."""
        if len(self.blocks) == 1:
            return self.in_format(self.blocks[0].jacobian_at(x, values))
        parts = [
            self.in_format(block.jacobian_at(x, values[rows]))
            for block, rows in zip(self.blocks, self.slices, strict=True)
        ]
        return np.concatenate(parts) if self.dense else self.in_format(sparse.vstack(parts))

    def in_format(self, matrix: Matrix | Sparse) -> Matrix | Sparse:
        """Return a matrix as dense or as CSR, whichever this problem uses."""
        if not self.dense:
            return matrix if type(matrix) is sparse.csr_array else sparse.csr_array(matrix)
        return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()

    def excess(self, values: Vector) -> Vector:
        """Return by how much each value is above (+) or below (-) its limits."""
        return cast(Vector, values - np.minimum(np.maximum(values, self.lower), self.upper))

    def admit(self, values: Vector) -> bool:
        """Return whether f may be evaluated where c has these values."""
        return bool(np.isfinite(values).all() and not self.excess(values)[self.keep].any())

    def label(self, row: int) -> str:
        """Return the user's name for a row."""
        block, rows = next(
            pair for pair in zip(self.blocks, self.slices, strict=True) if row < pair[1].stop
        )
        return block.name if block.lower.size == 1 else f"{block.name} row {row - rows.start}"
