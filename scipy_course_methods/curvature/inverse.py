"""Dense approximations of the inverse Hessian: BFGS, SR1 (text 1, section 4.2) and DFP."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable

import numpy as np
from scipy.linalg import blas

from ..problem.arrays import TINY, Matrix, Vector, dot
from ..problem.feasible import EVERY_DIRECTION, Face
from ..problem.objective import Point
from ..problem.sizes.sizing import Sizing
from ..subproblems.factor import cholesky, cholesky_solve
from .secant import SecantModel, curvature_correction, fit_to_pairs

LOWER = IN_PLACE = 1  # BLAS flags: use the lower triangle, and overwrite the matrix
TOO_SMALL = 1.5  # H is enlarged if s^T H^-1 s / s^T y exceeds this; for less, that overshoots
OVERSHOOT, PERSISTENT = 1e-2, 4  # so many steps in a row this short show that H is too large
FIRST_SCALE = 2.0  # the first step sees mostly the largest curvatures, so H starts larger
FIT_UP_TO = 300  # variables; above, fitting `hess_inv` would cost more than the run
CANCELLED = 1e-8  # for SR1, an inner product below this share of its terms counts as 0


def bfgs_update(h: Matrix, s: Vector, y: Vector) -> Matrix:
    """Return (I - s y^T / s^T y) H (I - y s^T / s^T y) + s s^T / s^T y, multiplied out."""
    hy, sy = h @ y, s @ y
    change = (1 + y @ hy / sy) * np.outer(s, s) - (np.outer(hy, s) + np.outer(s, hy))
    return h + change / sy


# A formula is given M, c, s, M y, s^T y and y^T M y, for H = c M. It changes M's lower triangle in
# place. The BLAS arguments are positional because keywords would double the time of a small update.
Formula = Callable[[Matrix, float, Vector, Vector, float, float], Matrix]


def bfgs_formula(m: Matrix, c: float, s: Vector, my: Vector, sy: float, ymy: float) -> Matrix:
    """Do what `bfgs_update` does, in one pass over the triangle."""
    n = s.size
    other = blas.daxpy(s, my, n, -0.5 * (1 / c + ymy / sy))
    updated: Matrix = blas.dsyr2(-1 / sy, s, other, LOWER, 1, 0, 1, 0, n, m, IN_PLACE)
    return updated


def dfp_formula(m: Matrix, c: float, s: Vector, my: Vector, sy: float, ymy: float) -> Matrix:
    """H + s s^T / s^T y - H y y^T H / y^T H y."""
    m = blas.dsyr(1 / (c * sy), s, a=m, lower=LOWER, overwrite_a=IN_PLACE)
    updated: Matrix = blas.dsyr(-1 / ymy, my, a=m, lower=LOWER, overwrite_a=IN_PLACE)
    return updated


def sr1_formula(m: Matrix, c: float, s: Vector, my: Vector, sy: float, ymy: float) -> Matrix:
    """H + r r^T / r^T y, with r = s - H y."""
    factor = 1 / (c * (sy - c * ymy))
    updated: Matrix = blas.dsyr(factor, s - c * my, a=m, lower=LOWER, overwrite_a=IN_PLACE)
    return updated


def _times(factor: float, lower: Matrix, vector: Vector) -> Vector:
    product: Vector = blas.dsymv(factor, lower, vector, 0.0, None, 0, 1, 0, 1, LOWER)
    return product


FORMULAS: dict[str, Formula] = {"bfgs": bfgs_formula, "dfp": dfp_formula, "sr1": sr1_formula}


class DenseInverse(SecantModel):
    """H as a dense matrix, of which the lower triangle is kept. An update costs O(n^2).

    If `tuned`, an H that starts as the identity takes the scale of the first step, and H
    is enlarged whenever a step shows it to be too small (Al-Baali). BFGS soon corrects an H that
    is too large, but is slow to correct one that is too small. H also learns the curvature near
    the end of each step rather than the mean over it.
    """

    def __init__(
        self, sizing: Sizing, formula: Formula, tuned: bool, first: Matrix | None = None
    ) -> None:
        self._sizing, self._formula, self._tuned = sizing, formula, tuned
        size = sizing.least_sizes.size
        self._lower: Matrix = (
            np.eye(size, order="F") if first is None else np.array(first, order="F")
        )
        self._scale = 1.0  # H is this times the stored matrix, so rescaling touches no entry
        self.is_updated = first is not None
        self._overshoots = 0
        remembered = 3 * size + 10 if tuned and size <= FIT_UP_TO else 0
        self._pairs: deque[tuple[Vector, Vector]] = deque(maxlen=remembered)

    def to_array(self) -> Matrix:
        """Return a copy of H."""
        return symmetric_from_lower(self._lower) * self._scale

    def estimate(self) -> Matrix:
        """Return the best estimate of the inverse Hessian: H, refitted if it was self-scaled."""
        inverse = self.to_array()
        if not self._pairs:
            return inverse
        inverse = np.asfortranarray(fit_to_pairs(inverse, self._pairs))
        s, y = self._pairs[-1]  # the estimate obeys the last secant equation exactly
        hy = inverse @ y
        return symmetric_from_lower(self._formula(inverse, 1.0, s, hy, dot(s, y), dot(y, hy)))

    def best_step(self, face: Face, gradient: Vector) -> Vector:
        if face is not EVERY_DIRECTION or not self._pairs:
            return self.newton_step(face, gradient)
        return -self.estimate() @ gradient

    def _scale_to_first_step(self, face: Face, y: Vector, sy: float) -> None:
        """Start from 2 s^T y / |D y|^2 times D^2 on the face, with D the variables' sizes."""
        y_on_face = face.project(y)
        self._scale = FIRST_SCALE * sy / -dot(y_on_face, self._sizing.steepest(face, y_on_face))
        if (metric := self._sizing.metric) is not None:
            self._lower = np.diag(metric**2).T
            if face.rows is not None:
                self._lower = np.asfortranarray(
                    metric[:, None] * face.scaled(metric).project(np.diag(metric))
                )

    def reset(self) -> None:
        self._lower = np.eye(len(self._lower), order="F")
        self._scale = 1.0
        self.is_updated = False

    def newton_step(self, face: Face, gradient: Vector) -> Vector:
        if not self.is_updated:
            return self._sizing.steepest(face, gradient)
        step = _times(-self._scale, self._lower, gradient)
        if face.free is not None:
            # The inverse of the free block of the Hessian is a Schur complement of H.
            held = np.flatnonzero(~face.free)
            factor = cholesky(np.asfortranarray(self._lower[np.ix_(held, held)]))
            if factor is not None:
                multipliers = np.zeros_like(step)
                multipliers[held] = cholesky_solve(factor, step[held])
                step -= _times(1.0, self._lower, multipliers)
        return step

    def update(self, old: Point, new: Point) -> None:
        s, y = _secant_pair(old, new)
        sy = blas.ddot(s, y)  # a Python float, whose arithmetic is quicker than NumPy's
        if not TINY < sy < math.inf:  # H would not stay positive definite
            return
        self._pairs.append((s, y))
        weight = 1.0  # of y
        if self._tuned:
            gs = blas.ddot(old.reduced, s)
            weight = curvature_correction(old, new, gs, sy)
            if not self.is_updated:
                self._scale_to_first_step(old.face, y, sy)
            elif (too_small := -(new.step or 0.0) * gs / sy) > TOO_SMALL:  # s^T H^-1 s / s^T y
                self._scale *= too_small
            self._overshoots = self._overshoots + 1 if (new.step or 1.0) < OVERSHOOT else 0
            if self._overshoots >= PERSISTENT:
                self._scale, self._overshoots = self._scale * (new.step or 1.0), 0
        self.is_updated = True
        self._apply_formula(s, y, sy, weight)

    def _apply_formula(self, s: Vector, y: Vector, sy: float, weight: float) -> None:
        """Update H for the pair (s, weight * y)."""
        my = _times(weight, self._lower, y)
        self._lower = self._formula(
            self._lower, self._scale, s, my, weight * sy, weight * dot(y, my)
        )


class TextbookBFGS(DenseInverse):
    """The whole of H, never rescaled, and updated as the text prints it."""

    def __init__(self, sizing: Sizing, first: Matrix | None = None) -> None:
        super().__init__(sizing, bfgs_formula, False, first)

    def _apply_formula(self, s: Vector, y: Vector, sy: float, weight: float) -> None:
        self._lower = np.asfortranarray(bfgs_update(self._lower, s, y))


class RankOneInverse(DenseInverse):
    """H by the SR1 update (text 1, equation 28), which need not keep it positive definite.

    If `tuned`, H takes the scale of the first step. It is never rescaled after that, which would
    undo the earlier secant equations: on a quadratic, n of those make H the inverse Hessian.
    """

    def __init__(self, sizing: Sizing, tuned: bool, first: Matrix | None = None) -> None:
        super().__init__(sizing, sr1_formula, tuned, first)

    def newton_step(self, face: Face, gradient: Vector) -> Vector:
        """Return -H g, reversed if it ascends. If f is level along it, return steepest descent."""
        step = super().newton_step(face, gradient)
        slope = dot(gradient, step)
        if not CANCELLED * dot(np.abs(gradient), np.abs(step)) < abs(slope) < math.inf:
            return self._sizing.steepest(face, gradient)
        return step if slope < 0 else -step

    def update(self, old: Point, new: Point) -> None:
        """Skip the update if its denominator r^T y is lost among the terms that make it up."""
        s, y = _secant_pair(old, new)
        sy = dot(s, y)
        if self._tuned and not self.is_updated:
            if not TINY < sy < math.inf:
                return
            self._scale_to_first_step(old.face, y, sy)
        self.is_updated = True
        hy = _times(self._scale, self._lower, y)
        terms = dot(np.abs(s) + np.abs(hy), np.abs(y))
        if max(CANCELLED * terms, TINY) < abs(sy - dot(hy, y)) < math.inf:
            self._apply_formula(s, y, sy, 1.0)


def _secant_pair(old: Point, new: Point) -> tuple[Vector, Vector]:
    """Return the step s, and the change y in the gradient over it."""
    y = new.gradient - old.gradient if new.face.rows is None else new.reduced - old.reduced
    return new.x - old.x, y


def symmetric_from_lower(lower: Matrix) -> Matrix:
    """Return the symmetric matrix with this lower triangle."""
    return np.where(np.tri(len(lower), dtype=bool), lower, lower.T)
