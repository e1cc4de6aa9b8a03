"""The first- and second-order conditions at a point, measured with their likely errors."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import null_space
from scipy.optimize import lsq_linear

from ..curvature.model import Model
from ..curvature.source import HessianNotFinite, Hessians, gradient_change
from ..problem.arrays import EPS, Mask, Matrix, Sparse, Vector, largest, norm
from ..problem.feasible import EVERY_DIRECTION
from ..problem.function import Function
from ..problem.objective import Objective, Point
from ..subproblems.affine import Affine
from .subject import Subject, diagonal

# Normals of length 1 count as linearly dependent if a singular value is below this.
DEPENDENT = 1e-7
# The most entries of a matrix for which the multipliers come from an exact dense method.
DENSE_ENTRIES = 10**6
# A multiplier below this share of |gradient| is what an iterative method leaves of a zero.
NEGLIGIBLE = 1e-9

MARGIN = 4.0  # a slope, curvature or multiplier counts once it is this many times its likely error
# The factor on `tol` along a direction without curvature, where f fixes x less well.
FLAT_ALLOWANCE = 10.0
# The most weakly active rows whose critical cone is searched in full: k rows give 2^k faces.
MOST_WEAK_ROWS = 8
PRODUCTS = 100  # the most Hessian-vector products in a Newton step by conjugate gradients
# The residual, relative to the gradient, at which conjugate gradients end a Newton step.
RESIDUAL = 1e-4


@dataclass(frozen=True, eq=False)
class FirstOrder:
    """The active rows at a point. Vectors in x are relative to each variable's size."""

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


class Lagrangian:
    """Takes the Hessian of f from the user if it is given, and differences all the rest.

    The differences take `stretch` times their usual step.
    """

    def __init__(self, subject: Subject, first: FirstOrder, stretch: float = 1.0) -> None:
        statement, objective = subject.statement, subject.objective
        self._subject, self._multipliers = subject, first.multipliers
        hess = statement.hess if statement.hessp is None or callable(statement.hess) else None
        self._hessians = Hessians(objective, hess, statement.hessp, statement.arguments)
        self._curved = bool(first.multipliers[~subject.rows.linear].any())
        self.differenced = self._curved or not self._hessians.given
        self._gradient: Callable[[Vector], Vector] = objective.gradient
        # The step is relative. A gradient that comes from differences needs a longer one.
        self.step = objective.function.precision ** (1 / 3)
        if self._curved and subject.rows.differences:
            self.step = EPS ** (1 / 4)
        if objective.differences is not None and not self._hessians.given:
            steady = subject.steady(objective.differences)
            self._gradient = lambda x: steady.derivative(x, objective.function(x))
            usual = float(np.median(objective.differences.steps / subject.size))
            self.step = max(usual, objective.function.precision ** (1 / 4))
        self.step *= stretch

    def hessian(self) -> Model:
        """Return the Hessian at the subject's point."""
        subject, x, size = self._subject, self._subject.x, self._subject.size
        # Only the function's precision is used: its cube root is the step.
        function = Function("fun", subject.objective.function, (), subject.calls)
        function.noise.assume(precision=self.step**3)
        rest = Objective(function, self._differenced_gradient, size, subject.box, subject.calls)
        point = rest.point(x, 0.0)
        given = self._hessians.at(point) if self._hessians.given else None

        def times(vector: Vector) -> Vector:
            product = np.zeros(x.size) if given is None else given.times(size * vector)
            if self.differenced:
                product = product + gradient_change(rest, point, size * vector, "3-point")
            return size * product

        return Model(times, x.size)

    def _differenced_gradient(self, x: Vector) -> Vector:
        """Return the gradient of the terms whose Hessian is not given."""
        rows = self._subject.rows
        with np.errstate(all="ignore"):
            gradient = np.zeros(x.size) if self._hessians.given else self._gradient(x)
            for block, part in zip(rows.blocks, rows.slices, strict=True):
                if not block.is_linear and (weights := self._multipliers[part]).any():
                    gradient = gradient + block.jacobian_at(x, block.values(x)).T @ weights
        return gradient


class Spectrum(NamedTuple):
    """The curvatures on a subspace, rising, with their directions as columns."""

    values: Vector
    directions: Matrix
    floor: Vector  # what rounding and noise may add to each value
    clear: Mask  # whether the sign of each value can be believed


class Curvature:
    """The dense Hessian of the Lagrangian at a point, with a measure of its uncertainty.

    `confirm` measures it again with longer differences at the end of the Newton step. A curvature
    that then changes much, as that of x^3 or x^4 does near 0, has no sign that can be believed.
    """

    def __init__(self, subject: Subject, first: FirstOrder, stretch: float = 1.0) -> None:
        self._subject, self._first = subject, first
        self._lagrangian = Lagrangian(subject, first, stretch)
        self.normals: Matrix = first.normals.toarray()
        self.hessian = self._lagrangian.hessian().to_array()
        if not np.isfinite(self.hessian).all():
            raise HessianNotFinite
        self._second = self

    def confirm(self, tol: float) -> None:
        """Take the second measurement, as far along the Newton step as the solution may lie."""
        tangent = np.add(*self.newton_step(doubt=MARGIN))
        tangent /= max(1.0, largest(tangent) / (FLAT_ALLOWANCE * tol))
        subject, first, held = self._subject, self._first, self._first.held
        step = tangent + np.linalg.lstsq(self.normals[held], first.gaps[held], DEPENDENT)[0]
        moved = Subject(
            subject.statement, subject.x + subject.size * step, subject.calls, subject.size
        )
        there = first_order(moved, moved.x, tol)
        if there is None:
            moved, there = subject, first
        elif not np.array_equal(there.active, first.active):
            there = first
        self._second = Curvature(moved, there, stretch=2.0)

    def on(self, rows: Mask) -> Spectrum:
        """Return the curvatures on the tangent space of these active rows."""
        basis = tangent_basis(self.normals[rows])
        values, vectors = np.linalg.eigh(basis.T @ self.hessian @ basis)
        directions = basis @ vectors
        spread = np.abs(directions)
        terms = np.sum(spread * (np.abs(self.hessian) @ spread), axis=0)
        floor = EPS * (terms * len(basis) + np.abs(values).max(initial=0.0))
        if self._lagrangian.differenced:
            noise = np.linalg.norm(directions.T * self._first.error, axis=1)
            floor = floor + (EPS * terms + noise) / self._lagrangian.step
        other = tangent_basis(self._second.normals[rows])
        other = other if other.shape == basis.shape else basis
        change = np.abs(np.linalg.eigvalsh(other.T @ self._second.hessian @ other) - values)
        return Spectrum(values, directions, floor, np.abs(values) > MARGIN * (floor + change))

    def newton_step(self, doubt: float = -MARGIN) -> tuple[Vector, Vector]:
        """Return the parts of the Newton step along clear curvatures and along the others.

        Each slope is first enlarged by `doubt` times its error, so by default noise is left out.
        """
        values, directions, floor, clear = self.on(self._first.held)
        slopes = directions.T @ self._first.residual
        noise = np.abs(directions).T @ self._first.error + EPS * norm(self._first.residual)
        slopes = np.copysign(np.maximum(np.abs(slopes) + doubt * noise, 0.0), slopes)
        lengths = -slopes / np.copysign(np.maximum(np.abs(values), floor), values)
        lengths = np.nan_to_num(lengths, nan=0.0, posinf=1 / EPS, neginf=-1 / EPS)
        return directions[:, clear] @ lengths[clear], directions[:, ~clear] @ lengths[~clear]

    def strongly_active(self, tol: float) -> Mask:
        """Return the equalities, and the rows whose force outweighs the curvature over `tol`."""
        first = self._first
        across = np.abs(np.sum(self.normals @ self.hessian * self.normals, axis=1))
        noise = np.abs(self.normals) @ first.error
        strong: Mask = first.equality | (first.forces > tol * across + MARGIN * noise)
        return strong

    def critical_directions(self, strong: Mask) -> Iterator[Vector | None]:
        """Yield directions of the critical cone that curve downwards, and None for each doubt.

        The least curvature on the cone belongs to an eigenvector of one of its faces.
        """
        weak = np.flatnonzero(~strong)
        counts = range(weak.size + 1) if weak.size <= MOST_WEAK_ROWS else (0, weak.size)
        for face in (face for count in counts for face in combinations(weak, count)):
            rows = strong.copy()
            rows[list(face)] = True
            values, directions, _, clear = self.on(rows)
            suspects = np.flatnonzero(~clear | (values < 0))
            if not (face or suspects.size):
                return
            for k in suspects:
                for direction in directions[:, k], -directions[:, k]:
                    if (self.normals[weak] @ direction <= DEPENDENT).all():
                        yield direction if clear[k] else None
        if weak.size > MOST_WEAK_ROWS:
            yield None


def tangent_basis(normals: Matrix) -> Matrix:
    """Return orthonormal columns that span the directions orthogonal to these rows."""
    basis: Matrix = null_space(normals, DEPENDENT) if normals.size else np.eye(normals.shape[1])
    return basis


def distance_by_products(subject: Subject, first: FirstOrder) -> float:
    """Return the length of the Newton step, by conjugate gradients and without a matrix."""
    held, face = np.flatnonzero(first.held), EVERY_DIRECTION
    if held.size:
        tangent = Affine(first.normals[held], np.zeros(held.size), [held.size])
        face = tangent.face(subject.x, first.residual)
    residual = face.project(first.residual)
    if norm(residual) <= MARGIN * (norm(first.error) + EPS * norm(first.residual)):
        return 0.0
    hessian = Lagrangian(subject, first).hessian().restrict(face)
    if not hessian.times(residual).any():
        return np.inf
    return float(largest(hessian.truncated_step(residual, RESIDUAL, PRODUCTS)))
