"""Limited-memory BFGS: the inverse Hessian as its latest steps and gradient changes."""

from __future__ import annotations

import math
from typing import Any, cast

import numpy as np
from scipy.optimize import LbfgsInvHessProduct

from ..problem.arrays import Matrix, Vector, dot
from ..problem.feasible import EVERY_DIRECTION, Face
from ..problem.objective import Point
from ..problem.operators import BatchedOperator
from ..problem.sizes.sizing import Sizing
from .secant import SecantModel

REVISE_AFTER = 10  # steps between tests of the metric on the pairs; doubled whenever it fits


class LimitedInverse(SecantModel):
    """H from the latest `memory` pairs (s, y), on top of H0 = scale * metric^2.

    The pairs are the rows of S and Y. They sit in a ring, so nothing is moved when the oldest is
    dropped. R holds R_ij = s_i^T y_j for pair i no newer than pair j.
    """

    def __init__(self, sizing: Sizing, memory: int) -> None:
        self._sizing, size = sizing, sizing.least_sizes.size
        self._steps, self._changes = np.zeros((memory, size)), np.zeros((memory, size))
        self._s, self._y = np.empty(size), np.empty(size)
        self._curvatures = np.zeros(memory)
        self._inverse_r = np.zeros((memory, memory))
        self.reset()

    def reset(self) -> None:
        self.is_updated = False
        self._scale = 1.0
        self._count, self._next_revision, self._wait = 0, REVISE_AFTER, REVISE_AFTER
        self._inverse_r[:] = 0.0  # this makes any slot count for nothing until it is filled
        self._use(0)

    def _use(self, k: int) -> None:
        """Work with the first k slots only, until the ring is full, to spare time and memory."""
        pairs = self._steps[:k], self._changes[:k], self._curvatures[:k]
        self._in_use = *pairs, self._inverse_r[:k, :k]

    def newton_step(self, face: Face, gradient: Vector) -> Vector:
        """Return -H g by the two-loop recursion (Nocedal and Wright, Algorithm 7.4).

        Each loop is a triangular solve with R, and so one product with R^-1:

        - newest pair first, alpha_i = s_i^T q / s_i^T y_i and q -= alpha_i y_i, from q = g;
        - oldest pair first, beta_i = y_i^T r / s_i^T y_i and r += (alpha_i - beta_i) s_i, from
          r = H0 q.
        """
        sizing = self._sizing
        if not self.is_updated:
            return sizing.steepest(face, gradient)
        steps, changes, curvatures, inverse_r = self._in_use
        alpha = inverse_r.dot(steps.dot(gradient))
        minus_q = alpha.dot(changes)
        minus_q -= gradient
        step: Vector = minus_q if sizing.metric is None else -sizing.steepest(face, minus_q)
        step *= self._scale  # it is now -r
        alpha_minus_beta = (curvatures * alpha + changes.dot(step)).dot(inverse_r)
        step -= alpha_minus_beta.dot(steps)
        return step

    def update(self, old: Point, new: Point) -> None:
        s, y = np.subtract(new.x, old.x, self._s), np.subtract(new.gradient, old.gradient, self._y)
        if old.face is not EVERY_DIRECTION:  # only the Hessian of the face is learnt
            y = old.face.project(y)
        sy, yy = dot(s, y), self._in_metric(old.face, y)
        if not (yy > 0 and 0 < (scale := sy / yy) < math.inf):  # H would not stay positive definite
            return
        memory = len(self._curvatures)
        slot = self._count % memory
        self._count += 1
        if slot >= len(self._in_use[2]):
            self._use(self._count)
        steps, _, curvatures, inverse_r = self._in_use
        self._steps[slot], self._changes[slot], curvatures[slot] = s, y, sy
        inverse_r[slot] = 0.0  # the oldest pair's column is zero off the diagonal already
        column = inverse_r.dot(steps.dot(y)) / -sy
        column[slot] = 1 / sy
        inverse_r[:, slot] = column
        self._scale = scale
        self.is_updated = True
        if self._count == self._next_revision:
            k = min(self._count, memory)
            if self._sizing.learn(self._steps[:k], self._changes[:k], self._curvatures[:k], new.x):
                self._scale, self._wait = sy / self._in_metric(old.face, y), REVISE_AFTER
            else:
                self._wait *= 2
            self._next_revision += self._wait

    def _in_metric(self, face: Face, y: Vector) -> float:
        """Return the squared length of a change in the gradient."""
        scaled = self._sizing.scaled_gradient(face, y)
        return dot(scaled, scaled)

    def to_operator(self) -> InverseHessianOperator:
        """Return H for the result. The model cannot be used afterwards."""
        steps, changes = self._steps[: self._count], self._changes[: self._count]
        oldest = self._count % len(steps) if self._count else 0
        for pairs in (steps, changes):
            _rotate(pairs, oldest)
        metric = self._sizing.metric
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
