"""The first-order conditions at a point: the active constraints and their multipliers."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import lsq_linear

from ..problem.arrays import EPS, Mask, Sparse, Vector, norm
from ..problem.objective import Point
from .subject import Subject, diagonal

DEPENDENT = 1e-7  # unit normals with a singular value this small count as dependent
DENSE_ENTRIES = 10**6  # up to here the multipliers come from an exact dense method
NEGLIGIBLE = 1e-9  # of the gradient: less than this is what an iterative method leaves of a zero


@dataclass(frozen=True, eq=False)
class FirstOrder:
    """The active rows at a point. Vectors in x are in units of each variable's size."""

    point: Point
    active: NDArray[np.intp]  # the numbers of the active rows
    normals: Sparse  # their unit normals, which for inequalities point out of the feasible set
    gaps: Vector  # the distances along those normals to the rows' limits
    equality: Mask
    forces: Vector  # their multipliers for those normals
    multipliers: Vector  # of every row, for the Lagrangian f + multipliers @ c
    residual: Vector  # the gradient of the Lagrangian
    error: Vector  # the likely error in each entry of that
    infeasibility: float  # the distance to the row that is missed by most

    @property
    def held(self) -> Mask:
        """The active rows that bear on the point."""
        return self.equality | (self.forces > 0)


def first_order(subject: Subject, x: Vector, tol: float) -> FirstOrder | None:
    """Fit multipliers to the rows within `tol` of x. Return None if something is not finite."""
    rows, size = subject.rows, subject.size
    point = subject.point()
    error = subject.gradient_error(point) * size
    values = rows.values(subject.x)
    jacobian = rows.jacobian(subject.x, values) @ diagonal(size)
    lengths = np.sqrt(jacobian.multiply(jacobian) @ np.ones(size.size))
    if not (point.finite and np.isfinite(values).all() and np.isfinite(lengths).all()):
        return None
    values[rows.slices[-1]] = x  # which may lie outside the bounds
    at_lower, at_upper = values - rows.lower <= tol * lengths, rows.upper - values <= tol * lengths
    active = np.flatnonzero(at_lower | at_upper | (rows.lower == rows.upper))
    equality = ((at_lower & at_upper) | (rows.lower == rows.upper))[active]
    factors = (np.where(at_upper, 1.0, -1.0) / np.where(lengths > 0, lengths, 1.0))[active]
    normals = diagonal(factors) @ jacobian[active]
    forces = _forces(normals, equality, point.gradient * size)
    multipliers = np.zeros(values.size)
    multipliers[active] = forces * factors + 0.0
    precision = EPS ** (2 / 3) if rows.differences else EPS
    excess = np.abs(rows.excess(values))
    return FirstOrder(
        point,
        active,
        normals,
        (np.where(at_upper, rows.upper, rows.lower) - values)[active] * factors,
        equality,
        forces,
        multipliers,
        residual=point.gradient * size + normals.T @ forces,
        error=error + precision * (abs(normals).T @ np.abs(forces)),
        infeasibility=float(np.where(excess > 0, excess / lengths, 0.0).max()),
    )


def _forces(normals: Sparse, equality: Mask, gradient: Vector) -> Vector:
    """Minimise |gradient + normals^T y| with y >= 0 for the inequalities."""
    scale, lowest = norm(gradient), np.where(equality, -np.inf, 0.0)
    if not (equality.size and scale):
        return np.zeros(equality.size)
    target = -gradient / scale
    found: Vector
    if np.bincount(normals.nonzero()[1]).max(initial=0) <= 1:  # orthogonal, as bounds are
        found = np.maximum(normals @ target, lowest)
    elif equality.size * (equality.size + gradient.size) <= DENSE_ENTRIES:
        # The damping keeps huge multipliers from making use of what rounding has told apart.
        damped = np.vstack([normals.T.toarray(), DEPENDENT * np.eye(equality.size)])
        target = np.concatenate([target, np.zeros(equality.size)])
        found = lsq_linear(damped, target, (lowest, np.inf), "bvls", tol=1e-14).x
    else:
        found = lsq_linear(normals.T, target, (lowest, np.inf), tol=1e-14, lsmr_tol=1e-14).x
        found[np.abs(found) < NEGLIGIBLE] = 0.0
    return scale * found
