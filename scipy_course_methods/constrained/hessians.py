"""Models of the Hessian of the Lagrangian: by secants, or from the Hessians that the user gave."""

from __future__ import annotations

from collections import deque
from typing import Any, Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from ..curvature.rank_one import SymmetricRankOne
from ..curvature.source import HessianNotFinite, Hessians
from ..problem.arrays import Vector, dot, norm
from .point import ConstrainedPoint
from .program import Program
from .qp.kkt_system import Curvature

DAMPING = 0.2  # Powell's: an update keeps at least this share of the curvature along the step
LEAST_FIRST_SCALE = 0.01  # the least factor by which the first step may scale the whole model
LEAST_SCALE = 0.5  # the least factor by which a later step may scale the whole model
LEAST_UNEXPLORED_SCALE = 0.1  # the least factor by which a conjugate step scales what is unexplored
ASYMMETRY = 0.01  # the relative error in s_i^T y_j = s_j^T y_i up to which a function is quadratic
LEAST_NEW_PART = 1e-3  # of a step's curvature: with less outside the earlier steps, it shows errors
LARGEST_ROOT = 1e100  # an update whose factors are longer would overflow B, and is skipped
UPDATE_SIGNS = np.array([[1.0], [-1.0]])  # the signs of the two terms of an update
# A first step sees mostly the largest curvature, so B grows by only this share.
FIRST_GROWTH_SHARE = 0.1
FLAT = 1e-8  # a first scaled gradient below this share of |f| says nothing about the curvature
PRIOR = 1e-2  # the weight of a multiple of diag(1 / sizes^2), against what the pairs show
MEMORY = 12  # pairs that are kept: by the limited-memory model, or as conjugate ones

SKIP_BELOW = 1e-6  # SR1 skips an update whose denominator is below this share of its terms


class LagrangianHessian(Protocol):
    """A model of the Hessian of f + multipliers @ c."""

    definite: bool  # whether it is always positive definite

    def at(self, point: ConstrainedPoint) -> Curvature:
        """Return the matrix at a point, for that point's multipliers."""

    def update(self, old: ConstrainedPoint, new: ConstrainedPoint) -> None:
        """Learn from a step."""

    def reset(self) -> None:
        """Forget what was learnt."""

    def magnify(self, point: ConstrainedPoint, factor: float) -> None:
        """Multiply a model that has yet to learn from a step by this factor."""


def secant_pair(old: ConstrainedPoint, new: ConstrainedPoint) -> tuple[Vector, Vector]:
    """Return the step and the change in the Lagrangian's gradient, for the new multipliers."""
    from_rows = (new.jacobian - old.jacobian).T.dot(new.multipliers[: new.values.size])
    return new.x - old.x, new.gradient - old.gradient + from_rows


def damped(s: Vector, y: Vector, bs: Vector) -> Vector:
    """Mix y with B s just enough that a BFGS update stays safely positive definite."""
    sy, sbs = dot(s, y), dot(s, bs)
    if sy >= DAMPING * sbs:
        return y
    share = (1 - DAMPING) * sbs / (sbs - sy)
    return share * y + (1 - share) * bs


def first_curvatures(point: ConstrainedPoint) -> Vector:
    """Return a diagonal Hessian whose step against the gradient is about as long as x."""
    sizes, magnitude = point.sizes, abs(point.value)
    curvatures: Vector = (
        point.gradient_scale if point.gradient_scale > FLAT * magnitude else magnitude or 1.0
    ) / sizes**2
    return curvatures


class DampedBFGS:
    """B+ = B - B s s^T B / s^T B s + y y^T / s^T y, dense, with Powell's damping of y.

    Without exact line searches, each update spoils the secant equations of the earlier ones. So
    while the Lagrangian proves quadratic, s is first made conjugate to up to `memory` earlier
    steps. Their equations then go on holding, and n steps make B the Hessian.
    """

    definite = True

    def __init__(self, memory: int = 0) -> None:
        self._conjugate: deque[tuple[Vector, Vector]] = deque(maxlen=memory)  # with s^T y = 1
        self.reset()

    def reset(self) -> None:
        self._conjugate.clear()
        self._matrix: np.ndarray | None = None
        self._is_updated = False

    def magnify(self, point: ConstrainedPoint, factor: float) -> None:
        self._matrix = self.at(point).base * factor

    def at(self, point: ConstrainedPoint) -> Curvature:
        if self._matrix is None:
            self._matrix = np.diag(first_curvatures(point))
        return Curvature(self._matrix)

    def update(self, old: ConstrainedPoint, new: ConstrainedPoint) -> None:
        s, y = secant_pair(old, new)
        if self._conjugate:
            s, y = self._conjugated(s, y)
        matrix = self.at(old).base
        bs = matrix.dot(s)
        sy, sbs = dot(s, y), dot(s, bs)
        if not self._is_updated:  # take the scale of the first step
            scale = max(np.sqrt(dot(y, y / matrix.diagonal()) / sbs), LEAST_FIRST_SCALE)
            scale = min(scale, max(1.0, FIRST_GROWTH_SHARE * scale))
        elif self._conjugate:  # s measures the directions that B has only guessed at
            scale = min(1.0, max(sy / sbs, LEAST_UNEXPLORED_SCALE))
        else:  # BFGS is slow to unlearn too much curvature, so scale it away
            scale = max(sy / sbs, LEAST_SCALE) if 0 <= sy < sbs and new.step == 1 else 1.0
        if is_damped := sy < DAMPING * scale * sbs and not self._conjugate:
            y, sy = damped(s, y, scale * bs), DAMPING * scale * sbs
        pair = np.array([y * sy**-0.5, bs * (scale / sbs) ** 0.5])
        if not norm(pair.ravel()) < LARGEST_ROOT:
            return
        self._matrix = scale * matrix + pair.T.dot(UPDATE_SIGNS * pair)
        self._is_updated = True
        if self._conjugate and scale < 1:  # the curvature along those steps is known, and stays
            known = np.array([change for _, change in self._conjugate])
            self._matrix += (1 - scale) * known.T @ known
        if self._conjugate.maxlen and not is_damped:
            self._conjugate.append((s * sy**-0.5, pair[0]))

    def _conjugated(self, s: Vector, y: Vector) -> tuple[Vector, Vector]:
        """Return a pair less its part along the earlier ones, or else forget those.

        On a quadratic, s_j^T y = y_j^T s for every earlier pair.
        """
        steps, changes = np.array(self._conjugate).transpose(1, 0, 2)
        sy, along = dot(s, y), changes @ s
        is_quadratic = sy > 0 and norm(steps @ y - along) < ASYMMETRY * sy**0.5
        if is_quadratic and dot(along, along) < (1 - LEAST_NEW_PART) * sy:
            rest = s - along @ steps, y - along @ changes
            if dot(*rest) > 0:
                return rest
        self._conjugate.clear()
        return s, y


class LimitedBFGS:
    """The same model from the latest pairs only: a diagonal plus a matrix of low rank."""

    definite = True

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._pairs: deque[tuple[Vector, Vector]] = deque(maxlen=MEMORY)
        self._matrix: Curvature | None = None

    def magnify(self, point: ConstrainedPoint, factor: float) -> None:
        self._matrix = Curvature(self.at(point).base * factor)

    def at(self, point: ConstrainedPoint) -> Curvature:
        if self._matrix is None:
            self._matrix = Curvature(sparse.csr_array(sparse.diags(first_curvatures(point))))
        return self._matrix

    def update(self, old: ConstrainedPoint, new: ConstrainedPoint) -> None:
        s, y = secant_pair(old, new)
        if dot(s, y) < 0:  # a damped pair would lower the curvature along this one step only
            self._pairs.clear()
            self._matrix = Curvature(DAMPING * self.at(old).base)
            return
        if not dot(s, y) > 1e-8 * norm(s / new.sizes) * norm(y * new.sizes):
            y = damped(s, y, self.at(old).times(s))
        if not 0 < dot(s, y) < np.inf:
            return
        self._pairs.append((s, y))
        base = sparse.csr_array(sparse.diags(self._diagonal(new.sizes)))
        columns, signs = (
            np.empty((2 * len(self._pairs), s.size)),
            np.tile([1.0, -1.0], len(self._pairs)),
        )
        for k, (s, y) in enumerate(self._pairs):
            bs = Curvature(base, columns[: 2 * k].T, signs[: 2 * k]).times(s)
            columns[2 * k], columns[2 * k + 1] = y / np.sqrt(dot(s, y)), bs / np.sqrt(dot(s, bs))
        if np.isfinite(columns).all():
            self._matrix = Curvature(base, columns.T, signs)
        else:
            self.reset()

    def _diagonal(self, sizes: Vector) -> Vector:
        """Return about |y| / |s| for each variable over the pairs, scaled to fit the latest.

        That is free of units, and small for a variable in which the problem is linear.
        """
        (s, y), squares = self._pairs[-1], np.zeros((2, sizes.size))
        for pair in self._pairs:
            squares += np.square(pair) / dot(*pair)
        isotropic = dot(s, y) / norm(s / sizes) ** 2 / sizes**2
        prior = PRIOR * np.mean(squares[0] * isotropic) / isotropic
        shape = np.sqrt((squares[1] + prior * isotropic**2) / (squares[0] + prior))
        diagonal: Vector = shape * (dot(s, y) / dot(s, shape * s))
        return diagonal


def quasi_newton_model(program: Program) -> LagrangianHessian:
    """Return the model that suits the format. Conjugate pairs cost time, and save gradients."""
    if not program.constraints.dense:
        return LimitedBFGS()
    return DampedBFGS(MEMORY if program.objective.differences else 0)


class GivenHessians:
    """The sum of the given Hessians, plus an SR1 model of those that are missing.

    A quasi-Newton model replaces the whole after `use_quasi_newton`. It also does so in a sparse
    problem if a Hessian is missing or has no entries.
    """

    def __init__(self, program: Program, hessians: Hessians) -> None:
        self._program, self._hessians = program, hessians
        blocks = program.constraints.blocks
        self._unknown = np.concatenate(
            [np.full(b.lower.size, not b.is_linear and b.hessian is None) for b in blocks]
        )
        self.complete = hessians.given and not self._unknown.any()
        self.definite = False
        self._quasi_newton: LagrangianHessian | None = None
        self._remainder: SymmetricRankOne | None = None
        if not (self.complete or program.constraints.dense):
            self.use_quasi_newton()
        self.reset()

    def use_quasi_newton(self) -> LagrangianHessian:
        """Use a quasi-Newton model from now on."""
        self._quasi_newton, self.definite = quasi_newton_model(self._program), True
        return self._quasi_newton

    def reset(self) -> None:
        if self._quasi_newton:
            self._quasi_newton.reset()
        elif not self.complete:
            self._remainder = SymmetricRankOne(self._program.objective.x0.size, SKIP_BELOW)
            self._remainder.matrix[:] = 0.0

    def magnify(self, point: ConstrainedPoint, factor: float) -> None:
        if self._quasi_newton:
            self._quasi_newton.magnify(point, factor)

    def at(self, point: ConstrainedPoint) -> Curvature:
        if self._quasi_newton:
            return self._quasi_newton.at(point)
        return self.summed(point) or self.use_quasi_newton().at(point)

    def summed(self, point: ConstrainedPoint) -> Curvature | None:
        """Return the sum at a point, or None if a part has no entries and cannot be formed."""
        constraints = self._program.constraints
        parts: list[Any] = [self._remainder.matrix] if self._remainder else []
        if self._hessians.given:
            parts.append(self._hessians.at(point).matrix)
        for block, rows in zip(constraints.blocks, constraints.slices, strict=True):
            if block.hessian is not None:
                part = block.hessian_at(point.x, point.multipliers[rows])
                if isinstance(part, LinearOperator):
                    part = part @ np.eye(point.x.size) if constraints.dense else None
                parts.append(part)
        if any(part is None for part in parts):
            return None
        total = sum(map(constraints.in_format, parts[1:]), constraints.in_format(parts[0]))
        if not np.isfinite(total if constraints.dense else total.data).all():
            raise HessianNotFinite
        return Curvature(total)

    def update(self, old: ConstrainedPoint, new: ConstrainedPoint) -> None:
        if self._quasi_newton:
            self._quasi_newton.update(old, new)
        elif self._remainder:
            weights = new.multipliers[: self._unknown.size] * self._unknown
            change = weights @ (new.jacobian - old.jacobian)
            if not self._hessians.given:
                change += new.gradient - old.gradient
            self._remainder.learn(new.x - old.x, change)
