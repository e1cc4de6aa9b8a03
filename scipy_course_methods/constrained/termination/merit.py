"""The merit function of the stopping rules under constraints: f, on the active constraints."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ...problem.arrays import TINY, Mask, Matrix, Product, Sparse, Vector, dot, largest
from ...problem.feasible import EVERY_DIRECTION, Face, FreeVariables
from ...stopping.merit import SAMPLING_RADIUS, Combination, Merit, shortest_in_hull
from ...subproblems.affine import Affine
from ...subproblems.factor import cholesky, cholesky_solve
from ..point import ConstrainedPoint
from ..program import Program
from ..qp.kkt_system import rescaled

ALONG = 1e-3  # a step runs along a row if it changes it by less than this share of its scale
DRIFT = 1e-2  # times the squared step: the distance from the constraints that may be left
CORRECTIONS = 8  # the most Newton steps back onto the constraints
CONTRACTS = 0.2  # a correction that leaves more of the drift than this gets a new Jacobian
PENALTY = 2.0  # times the multipliers, which makes the l1 penalty exact
CONE_REACH = 10.0  # at a kink, multipliers are sought up to this many times their present total
REDUNDANT = 1e-10  # the relative shift of A A^T that makes redundant rows solvable
MOST_VECTORS = 400  # the most gradients whose convex hull is searched


class Tangents(Face):
    """The directions along some rows that move only the free variables."""

    free: Mask
    rows: Matrix | Sparse

    def __init__(self, normals: Matrix | Sparse, free: Mask) -> None:
        self.free, self.rows, self._shortest = free, normals, least_norm_solver(normals)

    def project(self, vector: Vector) -> Vector:
        vector = vector * self.free
        return vector - self._shortest(self.rows @ vector)


def least_norm_solver(rows: Matrix | Sparse) -> Product:
    """Return the map from r to the shortest p with rows @ p = r. Rows may be redundant."""
    if not isinstance(rows, np.ndarray):
        return Affine(rows, np.zeros(rows.shape[0])).shortest
    gram = rows @ rows.T
    gram.flat[:: len(gram) + 1] = gram.diagonal() * (1 + REDUNDANT) + TINY
    factor = cholesky(gram)
    return lambda target: (
        rows.T @ (target * np.nan if factor is None else cholesky_solve(factor, target))
    )


class PenaltyMerit(Merit[ConstrainedPoint]):
    """A trial is brought back onto the constraints, and pays for any violation that is left."""

    def __init__(self, program: Program) -> None:
        super().__init__(program.objective)
        self._program = program

    def trial(self, point: ConstrainedPoint, step: Vector) -> ConstrainedPoint:
        trial = self._program.trial(*self._onto_constraints(point, step))
        trial.multipliers = point.multipliers
        return trial

    def rise(self, trial: ConstrainedPoint, point: ConstrainedPoint) -> float:
        """Return the change in f, plus a penalty on each violation that has grown.

        A row without a multiplier is weighted as if it carried the whole gradient.
        """
        grown = np.abs(trial.excess) - np.abs(point.excess) - point.rounding
        if not (rows := grown > 0).any():
            return trial.value - point.value
        scale = max(point.gradient_scale, abs(trial.value - point.value))
        weights = np.fmax(np.abs(point.multipliers[: rows.size]), scale / point.row_scales)
        return trial.value - point.value + PENALTY * dot(weights[rows], grown[rows])

    def differentiated(self, trial: ConstrainedPoint) -> ConstrainedPoint | None:
        return trial if self._program.differentiate(trial) else None

    def resolution(self, point: ConstrainedPoint) -> float:
        of_constraints = dot(np.abs(point.multipliers[: point.values.size]), point.rounding)
        return super().resolution(point) + of_constraints

    def sizes(self, point: ConstrainedPoint) -> Vector:
        return point.sizes

    def open_directions(self, point: ConstrainedPoint, lengths: Vector, weak: float) -> Face:
        m, slopes = point.values.size, np.concatenate([point.row_scales, lengths])
        held = (np.abs(point.multipliers) * slopes > weak) | self._program.equality
        rows, free = held[:m].nonzero()[0], ~held[m:]
        if not rows.size:
            return EVERY_DIRECTION if free.all() else FreeVariables(free)
        return Tangents(rescaled(point.jacobian[rows], None, lengths * free), free)

    def inward(self, point: ConstrainedPoint, step: Vector) -> Vector:
        """Return the step or its reverse, whichever the linearised constraints allow more of."""
        excess = self._program.constraints.excess
        steps = [Merit.inward(self, point, each) for each in (step, -step)]
        ahead, behind = (largest(excess(point.values + point.jacobian @ each)) for each in steps)
        return steps[int(behind < ahead / 2)]

    def _onto_constraints(self, point: ConstrainedPoint, step: Vector) -> tuple[Vector, Vector]:
        """Take a step, and correct it by Newton's method on the constraints. Return x and c.

        An active row that the step runs along returns to its value, and any other to its limits.
        The error that is left is far below the square of the step.
        """
        constraints, box, m = self._program.constraints, self.objective.feasible, point.values.size
        x, length = box.move(point.x, step)[0], largest(step / point.sizes)
        values, jacobian, before = constraints.values(x), point.jacobian, math.inf
        kept = np.abs(jacobian @ (x - point.x)) <= ALONG * length * point.row_scales
        kept &= point.multipliers[:m] != 0
        allowed = DRIFT * min(length, 1.0) ** 2 * point.row_scales + point.rounding
        for _ in range(CORRECTIONS):
            drift = np.where(kept, values - point.values, constraints.excess(values))
            if not 1 < (error := largest(np.fmax(np.abs(drift) / allowed, 0.0))) < math.inf:
                break
            if error > CONTRACTS * before:
                jacobian = constraints.jacobian(x, values)
                if not (error < before and abs(jacobian).max() < math.inf):
                    break
            rows = (kept | (drift != 0) | self._program.equality[:m]).nonzero()[0]
            free = point.sizes * ((x > box.lower) & (x < box.upper))
            shortest = least_norm_solver(rescaled(jacobian[rows], None, free))
            x = box.move(x, -free * shortest(drift[rows]))[0]
            values, before = constraints.values(x), error
        return x, values

    def lagrangian(self, each: ConstrainedPoint, point: ConstrainedPoint) -> tuple[float, Vector]:
        multipliers = point.multipliers[: point.values.size]
        value = each.value + dot(multipliers, each.values)
        return value, each.gradient + multipliers @ each.jacobian

    def shortest(self, bundle: Sequence[ConstrainedPoint], point: ConstrainedPoint) -> Combination:
        """Combine the gradients of f with vectors of the normal cone, which each sample spans.

        An entry that presses against an active bound is left out.
        """
        m, radius = point.values.size, SAMPLING_RADIUS * np.append(point.row_scales, point.sizes)
        at_lower, at_upper = -point.below <= radius, point.above <= radius
        each_has = 1 + np.count_nonzero(at_lower[:m]) + np.count_nonzero(at_upper[:m])
        latest = bundle[-max(MOST_VECTORS // int(each_has), 1) :]
        parts = [_generators(each, point, at_lower[:m], at_upper[:m]) for each in latest]
        vectors, held = np.vstack(parts) * point.sizes, (at_lower | at_upper)[m:]
        while True:
            shortest, weights = shortest_in_hull(vectors * ~held)
            released = held & ~np.where(weights @ vectors > 0, at_lower[m:], at_upper[m:])
            if not released.any():
                break
            held &= ~released
        by_member = np.zeros(len(bundle))
        by_member[-len(latest) :] = weights.reshape(-1, each_has).sum(axis=1)
        return Combination(shortest, by_member)

    def sampled(self, trial: ConstrainedPoint) -> ConstrainedPoint | None:
        trial.gradient = self._one_sided_gradient(trial)
        trial.jacobian = self._program.constraints.jacobian(trial.x, trial.values)
        is_finite = np.isfinite(trial.gradient).all() and np.isfinite(trial.jacobian).all()
        return trial if is_finite else None


def _generators(each: ConstrainedPoint, point: ConstrainedPoint, down: Mask, up: Mask) -> Matrix:
    """Return a sample's gradient, alone and plus each long generator of the normal cone."""
    multipliers, flat = point.multipliers[: point.values.size], point.row_scales == 0
    reach = CONE_REACH * max(dot(np.abs(multipliers), point.row_scales), point.gradient_scale)
    normals = each.jacobian * (reach / np.where(flat, np.inf, point.row_scales))[:, None]
    cone: Matrix = np.vstack([np.zeros(point.x.size), normals[up], -normals[down]])
    return each.gradient + cone
