"""Dense approximations of the inverse Hessian: BFGS (text 1, section 4.2) and DFP."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from typing import Protocol, cast

import numpy as np
from scipy.linalg import blas

from ..problem.arrays import Matrix, Vector, dot
from ..problem.feasible import Face
from ..problem.objective import Point
from ..subproblems.factor import cholesky, cholesky_solve
from .secant import curvature_correction, has_curvature
from .secant_fit import fit_to_pairs

FIRST_SCALE = 2.0  # the first step sees mostly the largest curvatures, so H starts larger
FIT_UP_TO = 300  # variables; above, fitting `hess_inv` would cost more than the run


class InverseModel(Protocol):
    """A positive definite H that stands for the inverse Hessian and learns from each step."""

    informed: bool  # whether H has a scale, so that a step length of 1 is worth trying

    def newton_step(self, face: Face, gradient: Vector) -> Vector:
        """Return the quasi-Newton step on a face."""

    def update(self, old: Point, new: Point) -> None:
        """Make H obey the secant equation H y = s for the step from `old` to `new`."""

    def reset(self) -> None:
        """Forget what was learnt."""


# The formulas change the lower triangle of H in place, given s, H y, s^T y and y^T H y.
Formula = Callable[[Matrix, Vector, Vector, float, float], Matrix]


def bfgs_formula(inverse: Matrix, s: Vector, hy: Vector, sy: float, yhy: float) -> Matrix:
    """H + (s^T y + y^T H y) s s^T / (s^T y)^2 - (H y s^T + s y^T H) / s^T y, in one pass."""
    other = (0.5 + 0.5 * yhy / sy) * s - hy
    return cast(Matrix, blas.dsyr2(1 / sy, s, other, a=inverse, lower=1, overwrite_a=1))


def dfp_formula(inverse: Matrix, s: Vector, hy: Vector, sy: float, yhy: float) -> Matrix:
    """H + s s^T / s^T y - H y y^T H / y^T H y."""
    inverse = blas.dsyr(1 / sy, s, a=inverse, lower=1, overwrite_a=1)
    return cast(Matrix, blas.dsyr(-1 / yhy, hy, a=inverse, lower=1, overwrite_a=1))


FORMULAS: dict[str, Formula] = {"bfgs": bfgs_formula, "dfp": dfp_formula}


class DenseInverse:
    """H as a dense matrix, of which the lower triangle is kept. An update costs O(n^2).

    If `tuned`, an H that starts as the identity takes the scale of the first step, and H
    is enlarged whenever a step shows it to be too small (Al-Baali). BFGS soon corrects an H that
    is too large, but is slow to correct one that is too small. H also learns the curvature near
    the end of each step rather than the mean over it.
    """

    def __init__(
        self, size: int, formula: Formula, tuned: bool, first: Matrix | None = None
    ) -> None:
        self._formula, self._tuned = formula, tuned
        self._lower: Matrix = (
            np.eye(size, order="F") if first is None else np.array(first, order="F")
        )
        self._scale = 1.0  # H is this times the stored matrix, so rescaling touches no entry
        self.informed = first is not None
        remembered = 3 * size + 10 if tuned and size <= FIT_UP_TO else 0
        self._pairs: deque[tuple[Vector, Vector]] = deque(maxlen=remembered)

    def times(self, vector: Vector) -> Vector:
        """Return H @ vector."""
        return cast(Vector, blas.dsymv(self._scale, self._lower, vector, lower=1))

    def estimate(self) -> Matrix:
        """Return the best estimate of the inverse Hessian: H, refitted if it was self-scaled."""
        inverse = symmetric_from_lower(self._lower) * self._scale
        if not self._pairs:
            return inverse
        inverse = np.asfortranarray(fit_to_pairs(inverse, self._pairs))
        s, y = self._pairs[-1]  # the estimate obeys the last secant equation exactly
        hy = inverse @ y
        return symmetric_from_lower(self._formula(inverse, s, hy, dot(s, y), dot(y, hy)))

    def reset(self) -> None:
        self._lower = np.eye(len(self._lower), order="F")
        self._scale = 1.0
        self.informed = False

    def newton_step(self, face: Face, gradient: Vector) -> Vector:
        step = self.times(gradient)
        if face.free is not None:
            # The inverse of the free block of the Hessian is a Schur complement of H.
            held = np.flatnonzero(~face.free)
            factor = cholesky(np.asfortranarray(self._lower[np.ix_(held, held)]))
            if factor is not None:
                reaction = np.zeros_like(step)
                reaction[held] = cholesky_solve(factor, step[held]) / self._scale
                step -= self.times(reaction)
        return -step

    def update(self, old: Point, new: Point) -> None:
        s = new.x - old.x
        y = new.gradient - old.gradient if new.face.rows is None else new.reduced - old.reduced
        sy = dot(s, y)
        if not has_curvature(s, y, sy):
            return
        self._pairs.append((s, y))
        if self._tuned:
            self._rescale(old, new, s, y, sy)
            correction = curvature_correction(old, new, s, sy)
            y, sy = correction * y, correction * sy
        self.informed = True
        hy = blas.dsymv(1.0, self._lower, y, lower=1)
        self._lower = self._formula(self._lower, s / self._scale, hy, sy / self._scale, dot(y, hy))

    def _rescale(self, old: Point, new: Point, s: Vector, y: Vector, sy: float) -> None:
        if not self.informed:
            moved = old.face.project(y)
            self._scale = FIRST_SCALE * sy / dot(moved, moved)
        elif new.step is not None:  # s^T H^-1 s / s^T y, which along s = -step H g costs no solve
            self._scale *= max(1.0, -new.step * dot(s, old.reduced) / sy)


def symmetric_from_lower(lower: Matrix) -> Matrix:
    """Return the symmetric matrix with this lower triangle."""
    return np.where(np.tri(len(lower), dtype=bool), lower, lower.T)
