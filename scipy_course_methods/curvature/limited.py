"""Limited-memory BFGS: the inverse Hessian as its latest steps and gradient changes."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from scipy.linalg.blas import ddot, dgemv
from scipy.optimize import LbfgsInvHessProduct

from ..problem.arrays import THREADED_FROM, Matrix, Vector, dot
from ..problem.feasible import EVERY_DIRECTION, Face
from ..problem.objective import Point
from ..problem.operators import BatchedOperator
from ..problem.units import Units
from .secant_model import SecantModel

REVISE_AFTER = 10  # steps between tests of the metric on the pairs; doubled whenever it fits
SMALL = 2000  # entries of the stored steps; so few cost less to multiply than to slice
TRANSPOSED = 1  # follows dgemv's offsets and strides; a keyword would be slower


def _numpy_gemv(
    a: float, matrix: Matrix, u: Vector, b: float = 0.0, v: Vector | None = None, *transposed: int
) -> Vector:
    """Do what dgemv does, on NumPy's threads; see `THREADED_FROM`."""
    share = a if v is None else a / b  # b scales the sum in place, which spares an array
    product: Vector = share * (u @ matrix) if transposed else matrix @ (share * u)
    if v is not None:
        product += v
        if b != 1:
            product *= b
    return product


class LimitedInverse(SecantModel):
    """H from the latest `memory` pairs (s, y), on top of the variables' metric.

    Each loop of the two-loop recursion is a triangular solve with R, where R_ij = s_i^T y_j for
    pair i no newer than pair j. Keeping R^-1 turns the recursion into matrix-vector products. The
    pairs sit in a ring, so nothing is moved when the oldest is dropped.
    """

    def __init__(self, units: Units, memory: int) -> None:
        self._units, size = units, units.typical.size
        self._steps, self._changes = np.zeros((memory, size)), np.zeros((memory, size))
        self._s, self._y = np.empty(size), np.empty(size)
        self._curvatures = np.zeros(memory)
        self._inverse_r = np.zeros((memory, memory), order="F")
        small = memory * size < THREADED_FROM
        self._gemv: Callable[..., Vector] = dgemv if small else _numpy_gemv
        self._dot: Callable[[Vector, Vector], float] = ddot if small else dot
        self.reset()

    def reset(self) -> None:
        self.is_updated = False
        self._scale = 1.0
        self._count, self._next_revision, self._wait = 0, REVISE_AFTER, REVISE_AFTER
        self._inverse_r[:] = 0.0  # this makes any slot count for nothing until it is filled
        self._use(len(self._steps) if self._steps.size <= SMALL else 0)

    def _use(self, k: int) -> None:
        """Work with the first k slots only, until the ring is full, to spare time and memory.

        The pairs are viewed as columns, which is how BLAS takes them.
        """
        self._in_use = (
            self._steps[:k].T,
            self._changes[:k].T,
            self._curvatures[:k],
            self._inverse_r[:k, :k],
        )

    def newton_step(self, face: Face, gradient: Vector) -> Vector:
        if not self.is_updated:
            return self._units.steepest(face, gradient)
        gemv, (steps, changes, curvatures, inverse_r) = self._gemv, self._in_use
        # gemv(a, M, u, b, v) is a M u + b v in one pass.
        first = gemv(1.0, inverse_r, gemv(1.0, steps, gradient, 0.0, None, 0, 1, 0, 1, TRANSPOSED))
        middle = gemv(self._scale, changes, first, -self._scale, gradient)
        if self._units.metric is not None:
            middle = self._units.unscaled(self._units.scaled_gradient(face, middle))
        second = gemv(1.0, changes, middle, 1.0, curvatures * first, 0, 1, 0, 1, TRANSPOSED)
        second = gemv(1.0, inverse_r, second, 0.0, None, 0, 1, 0, 1, TRANSPOSED)
        step: Vector = gemv(-1.0, steps, second, 1.0, middle)
        return step

    def update(self, old: Point, new: Point) -> None:
        s, y = np.subtract(new.x, old.x, self._s), np.subtract(new.gradient, old.gradient, self._y)
        if old.face is not EVERY_DIRECTION:  # only the Hessian of the face is learnt
            y = old.face.project(y)
        sy, yy = (
            self._dot(s, y),
            self._dot(y, y) if self._units.metric is None else self._in_metric(old.face, y),
        )
        if not (yy > 0 and 0 < (scale := sy / yy) < math.inf):  # H would not stay positive definite
            return
        memory = len(self._curvatures)
        slot = self._count % memory
        self._count += 1
        if slot >= len(self._in_use[2]):
            self._use(self._count)
        gemv, (steps, _, curvatures, inverse_r) = self._gemv, self._in_use
        self._steps[slot], self._changes[slot], curvatures[slot] = s, y, sy
        inverse_r[slot] = 0.0  # the oldest pair's column is zero off the diagonal already
        column = gemv(-1 / sy, inverse_r, gemv(1.0, steps, y, 0.0, None, 0, 1, 0, 1, TRANSPOSED))
        column[slot] = 1 / sy
        inverse_r[:, slot] = column
        self._scale = scale
        self.is_updated = True
        if self._count == self._next_revision:
            k = min(self._count, memory)
            if self._units.learn(self._steps[:k], self._changes[:k], self._curvatures[:k], new.x):
                self._scale, self._wait = sy / self._in_metric(old.face, y), REVISE_AFTER
            else:
                self._wait *= 2
            self._next_revision += self._wait

    def _in_metric(self, face: Face, y: Vector) -> float:
        """Return the squared length of a change in the gradient."""
        scaled = self._units.scaled_gradient(face, y)
        return self._dot(scaled, scaled)

    def to_operator(self) -> InverseHessianOperator:
        """Return H for the result. The model cannot be used afterwards."""
        steps, changes = self._steps[: self._count], self._changes[: self._count]
        oldest = self._count % len(steps) if self._count else 0
        for pairs in (steps, changes):
            _rotate(pairs, oldest)
        metric = self._units.metric
        return InverseHessianOperator(
            steps, changes, self._scale * (1.0 if metric is None else metric**2)
        )


class InverseHessianOperator(BatchedOperator, LbfgsInvHessProduct):  # type: ignore[misc]
    """SciPy's operator for `hess_inv`, but built on the diagonal matrix that the method used."""

    def __init__(self, steps: Matrix, changes: Matrix, scale: Vector | float) -> None:
        super().__init__(steps, changes)
        self.scale = scale

    def _times(self, x: Any) -> Any:
        # H built on D^2 from pairs (s, y) is D H' D, with H' built on I from pairs (s / D, y D).
        root = np.sqrt(np.full(self.shape[0], self.scale))
        unscaled = LbfgsInvHessProduct(self.sk / root, self.yk * root)
        return root[:, None] * unscaled.matmat(root[:, None] * np.asarray(x))

    def todense(self) -> Matrix:
        """Return H as an array."""
        return cast(Matrix, self._matmat(np.eye(self.shape[0])))


def _rotate(rows: Matrix, first: int) -> None:
    """Bring row `first` to the top, in place and in blocks, because the rows may fill memory."""
    for start in range(0, rows.shape[1] if first else 0, 2**14):
        block = rows[:, start : start + 2**14]
        block[:] = np.concatenate([block[first:], block[:first]])
