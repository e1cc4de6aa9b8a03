"""A sparse Jacobian by differences, at one call for each group of columns that share no row."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .arrays import Sparse, Vector
from .differences import COMPLEX_STEP, Differences
from .feasible import FeasibleSet
from .function import Function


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
        self._feasible, self.pattern = feasible, pattern
        self._chosen_step = relative_step
        self._groups = group_columns(pattern)
        self._rows = np.repeat(np.arange(pattern.shape[0]), np.diff(pattern.indptr))
        of_entry = self._groups[pattern.indices]
        ends = np.cumsum(np.bincount(of_entry, minlength=self._groups.max() + 1))
        self._entries = np.split(np.argsort(of_entry, kind="stable"), ends[:-1])

    def derivative(self, x: Vector, value: Any) -> Sparse:
        """Return the transposed Jacobian at x, as a sparse array."""
        pattern = self.pattern
        if pattern.shape[0] != value.size:
            expected = (value.size, x.size)
            raise ValueError(f"jac_sparsity must have shape {expected}, got shape {pattern.shape}")
        size = self.units.sizes(x)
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
        if self._chosen_step is None or not self.user_fixed:
            return default
        chosen = self._chosen_step * np.abs(x)
        return np.where(x + chosen != x, chosen, default)

    def _secants(self, x: Vector, steps: Vector, value: Vector) -> tuple[Vector, Vector]:
        """Return, for each entry, the step that was taken and the slope over it."""
        moved = self._feasible.nearest(x + steps)
        taken = (moved - x)[self.pattern.indices]
        return taken, np.where(taken != 0, self._changes(x, moved, value) / taken, 0.0)

    def _changes(self, x: Vector, moved: NDArray[Any], value: Vector) -> NDArray[Any]:
        """Return, for each entry, the change in its residual when its group moves."""
        points = (np.where(self._groups == g, moved, x) for g in range(len(self._entries)))
        changes = np.zeros(self._rows.size, dtype=moved.dtype)
        for entries, found in zip(self._entries, self.function.values(points, x.size), strict=True):
            rows = self._rows[entries]
            changes[entries] = found[rows] - value[rows]
        return changes
