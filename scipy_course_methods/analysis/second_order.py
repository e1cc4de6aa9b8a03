"""What the curvature says of a point: how far off a stationary point is, and of which kind."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from ..curvature.source import HessianNotFinite
from ..problem.arrays import EPS, Mask, Matrix, Vector, largest, norm
from ..problem.feasible import EVERY_DIRECTION
from ..subproblems.affine import Affine
from .first_order import DEPENDENT, FirstOrder, first_order
from .measured_hessian import Lagrangian
from .subject import Subject

MARGIN = 4.0  # a measurement counts once it is this many times its likely error
FLAT_ALLOWANCE = 10.0  # where the curvature vanishes, f fixes x this many times less well
MOST_WEAK_ROWS = 8  # the critical cone of k weakly active rows has 2^k faces to search
PRODUCTS, RESIDUAL = 100, 1e-4  # the limits of a Newton step by conjugate gradients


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
