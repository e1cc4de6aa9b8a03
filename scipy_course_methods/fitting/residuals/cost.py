"""The cost of a fit as an `Objective`, whose points carry their residuals and Jacobian."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ...problem.arrays import EPS, Vector, dot, is_finite, largest, norm, pseudo_random
from ...problem.calls import Calls
from ...problem.differences import Differences
from ...problem.feasible import EVERY_DIRECTION, Face, FeasibleSet
from ...problem.function import Function
from ...problem.objective import RESOLUTION, Objective, Point
from ...problem.sizes.from_residuals import FitSizes
from ..linear.iterative import Iterative, SparseSolver
from ..linear.jacobians import Jacobian, column_norms, dense, read_jacobian, scale_rows, term_sizes
from ..linear.linearised import ColumnErrors, Factored, Linearised, triangle
from .linear_variables import LinearVariables
from .losses import Loss
from .noise import NoiseDetector, ResidualNoise

FACTOR_UP_TO = 50  # columns of a sparse Jacobian, whose triangle R is then small enough to be dense
SAME_SLOPES = 8.0  # forward differences are about as good this many of their own steps away
SAME_POINT = 1e-6  # central differences hold to 6 digits over a move of this share of x
ILL_CONDITIONED = 1e-3  # a J with this relative error cannot afford a poor scale too
UNDERFLOWS = 1e-130  # from residuals with a smaller norm, the cost would underflow during the fit
NO_RESIDUALS = np.zeros(0)


class FitPoint(Point):
    """A point of a fit. Until `Cost.refresh`, it has no gradient, `jacobian` or `model`."""

    __slots__ = (
        "by_forward_differences",
        "cost_error",
        "jacobian",
        "model",
        "noise_revision",
        "residuals",
    )

    model: Linearised

    def __init__(self, x: Vector, value: float, residuals: Vector, unknown: Vector) -> None:
        self.x, self.value, self.residuals = x, value, residuals
        self.gradient = self.reduced = unknown
        self.face, self.optimality = EVERY_DIRECTION, math.nan
        self.step = self.radius = self.record = None
        self.jacobian: Jacobian = None
        self.cost_error = 0.0  # what the residuals' errors amount to in the cost
        self.noise_revision = 0  # of the noise level that the Jacobian allows for
        self.by_forward_differences = False  # whether the Jacobian comes from forward differences


class Cost(Objective):
    """The loss of the residuals. `jac` is the user's, already guarded, or their `Differences`.

    `solver` is for Jacobians that are not factorised by QR. `by_qr` is the user's choice, if any.
    """

    def __init__(
        self,
        residuals: Function,
        jac: Callable[[Vector], Any] | Differences,
        x0: Vector,
        feasible: FeasibleSet,
        calls: Calls,
        loss: Loss,
        solver: SparseSolver,
        by_qr: bool | None,
    ) -> None:
        super().__init__(
            Function("the cost", self._quietly, (), calls, count=lambda _: None, is_users=False),
            jac,
            x0,
            feasible,
            calls,
        )
        self.residuals, self.loss = residuals, loss
        assert isinstance(residuals.noise, ResidualNoise)
        self.residual_noise = residuals.noise
        self.noise_detector = NoiseDetector(residuals, residuals.noise, feasible, self.sizing)
        self.linear = LinearVariables(residuals, feasible, self.sizing)
        self.unit = 1.0  # of the residuals: a power of two, if their squares would underflow
        self._iterate_error = 0.0
        self._solver, self._by_qr = solver, by_qr
        self.fit_sizes = FitSizes(self.sizing, x0, feasible)
        self._unknown = x0 * np.nan
        self._differenced: FitPoint | None = None  # whose Jacobian the next point may share
        self._may_keep: FitPoint | None = None  # whose Jacobian the end of its step may share
        self.lowest = self._evaluated = FitPoint(x0, math.inf, NO_RESIDUALS, self._unknown)

    def trial(self, x: Vector) -> FitPoint:
        """Return x with its residuals but no Jacobian. The cost is inf where it is not finite."""
        if is_finite(x) and (point := self._evaluate(x)).value < math.inf:
            return point
        return FitPoint(x, math.inf, NO_RESIDUALS, self._unknown)

    def start(self) -> FitPoint:
        point = self._evaluate(self.x0)
        if 0 < (length := norm(point.residuals)) < UNDERFLOWS:
            self.unit = 2.0 ** math.frexp(length)[1]
            self.residuals.divide_by(self.unit)
            self.loss.scale /= self.unit
            self.lowest_value = math.inf
            point = self._at(self.x0, point.residuals / self.unit)
        self.start_value = point.value
        self.noise_detector.begin(point.residuals)
        return point

    def point(self, x: Vector, value: float | None) -> FitPoint:
        known = self._evaluated if np.array_equal(x, self._evaluated.x) else self._evaluate(x)
        point = FitPoint(x, known.value, known.residuals, self._unknown)
        self._differenced = None
        self.refresh(point)
        return point

    def gradient(self, x: Vector, value: float | None = None) -> Vector:
        return self.point(x, value).gradient

    def resolution(self, value: float) -> float:
        return RESOLUTION * max(self.function.noise(value), self._iterate_error)

    def accept(self, point: FitPoint) -> None:
        """Make a point the iterate, against whose error other costs are compared."""
        self._iterate_error = point.cost_error

    def keep_jacobian(self, point: FitPoint) -> None:
        """Let a point's differences serve again at the end of its Gauss-Newton step."""
        self._may_keep = point

    def refresh(self, point: Point) -> None:
        """Work out the Jacobian, and the gradient and model that follow from it."""
        assert isinstance(point, FitPoint)
        point.noise_revision = self.residual_noise.revision
        if not math.isfinite(point.value):
            return
        jacobian = self._jacobian(point)
        if (
            self.fit_sizes.revisions_left
            and self.fit_sizes.revise(point.residuals, column_norms(jacobian))
            and self.differences
        ):
            jacobian = self._jacobian(point)
        slopes, weights = self.loss.derivatives(point.residuals, self.loss.outlier_curvature)
        if not is_finite(gradient := jacobian.T.dot(slopes)):
            return
        face = self.feasible.face(point.x, gradient)
        if model := self._linearise(point, jacobian, slopes, weights, face):
            point.jacobian, point.model = jacobian, model
            point.set_gradient(gradient, face)

    def measure_noise(self, point: FitPoint) -> bool:
        """Measure the residuals' noise near a point; return whether it is not what was assumed."""
        step = point.model.gauss_newton.step
        step = step if step.any() else pseudo_random(step.size) / point.model.scale
        return self.noise_detector.measure(point.x, point.residuals, point.jacobian, step)

    def factored(self, point: FitPoint, face: Face) -> Factored:
        """Return the model of a point for its covariance: by QR, with the loss's own curvature."""
        model = point.model
        as_it_is = self.loss.rho is None and face is point.face
        if not (as_it_is and isinstance(model, Factored)):
            self._by_qr, jacobian = True, point.jacobian
            if isinstance(jacobian, LinearOperator):
                jacobian = dense(jacobian)
            slopes, weights = self.loss.derivatives(point.residuals, EPS)
            model = self._linearise(point, jacobian, slopes, weights, face) or model
        return cast(Factored, model)

    def _evaluate(self, x: Vector) -> FitPoint:
        return self._at(x, self.residuals(x))

    def _at(self, x: Vector, residuals: Vector) -> FitPoint:
        point = self._evaluated = FitPoint(x, self.loss.cost(residuals), residuals, self._unknown)
        if point.value < self.lowest_value:
            self.lowest, self.lowest_x, self.lowest_value = point, x, point.value
        return point

    def _quietly(self, x: Vector) -> float:
        """Return the cost to `function`, which restores the user's NumPy settings."""
        with np.errstate(all="ignore"):
            return self._evaluate(x).value

    def _jacobian(self, point: FitPoint) -> Jacobian:
        if (differences := self.differences) is None:
            shape = (point.residuals.size, point.x.size)
            given = read_jacobian(self.call_jac(point.x), shape, self.calls)
            return given if self.unit == 1 else given / self.unit
        near, self._differenced = self._differenced, None
        point.by_forward_differences = differences.scheme == "2-point"
        if near and near is not point and self._may_share(near, point):
            return near.jacobian
        jacobian = differences.derivative(point.x, point.residuals).T
        if self.linear.found is not None:
            jacobian = self.linear.with_long_differences(point.x, point.residuals, jacobian)
        self.calls.njev += 1
        point.by_forward_differences = differences.scheme == "2-point"
        self._differenced = None if differences.user_fixed else point
        return jacobian

    def _may_share(self, near: FitPoint, point: FitPoint) -> bool:
        """Return whether a point is so near to the last that new differences would be no better."""
        assert self.differences is not None
        if near.jacobian is None or near.by_forward_differences != point.by_forward_differences:
            return False
        if near is self._may_keep:
            reach = norm(near.model.gauss_newton.step * near.model.scale)
            if norm((point.x - near.x) * near.model.scale) <= 2 * reach:
                return True
        if near.by_forward_differences:
            return largest((point.x - near.x) / self.differences.steps) <= SAME_SLOPES
        sizes = np.minimum(np.abs(near.x), self.size(near.x))
        truncation = (
            largest(self.differences.steps / sizes) ** 2
        )  # later steps would be chosen better
        return max(largest((point.x - near.x) / sizes), 10 * truncation) <= SAME_POINT

    def _linearise(
        self,
        point: FitPoint,
        jacobian: Jacobian,
        slopes: Vector,
        weights: Vector | None,
        face: Face,
    ) -> Linearised | None:
        """Return the model of diag(weights) J whose gradient is J^T slopes, unless it overflows."""
        by_row = term_sizes(jacobian, point.x)
        by_row += np.abs(point.residuals)
        self.residual_noise.note_terms(terms := norm(by_row))
        self.function.noise.assume(precision=self.residual_noise.relative)
        by_row *= self.residual_noise.relative
        weighted = by_row if weights is None else weights * by_row
        point.cost_error = norm(by_row * slopes) + dot(weighted, weighted)
        residuals = slopes if weights is None else np.where(weights > 0, slopes / weights, 0.0)
        if by_qr := self._factorises(jacobian):
            matrix, residuals = triangle(jacobian, weights, residuals)
        else:
            matrix = scale_rows(jacobian, weights)
        errors = ColumnErrors(jacobian, weighted, self.residual_noise.rounding, self._steps())
        parts = (
            matrix,
            residuals,
            errors.of(matrix),
            np.reciprocal(self.fit_sizes.of_steps(point.x)),
        )
        if not is_finite(parts[2]):
            return None
        if not by_qr:
            return Iterative(*parts, face, 1.0, self._solver)
        model = Factored(*parts, face)
        if model.deficient and errors.full_rank_balanced(model, weights):
            model = Factored(*parts, face, 0.0)
        if (
            model.deficient
            or model.gauss_newton.relative_error > ILL_CONDITIONED
            or self.linear.found is not None
        ):
            return model.rescaled(
                self.fit_sizes.balanced(model.scale, column_norms(matrix), terms, self.linear.found)
            )
        return model

    def _steps(self) -> Vector | None:
        """Return the steps over which the latest Jacobian took differences, if it did."""
        if self.differences is None or self.differences.scheme == "cs":
            return None
        steps = self.differences.steps
        return steps if self.linear.found is None else np.maximum(steps, self.linear.steps)

    def _factorises(self, jacobian: Jacobian) -> bool:
        if isinstance(jacobian, LinearOperator):
            if self._by_qr:
                raise ValueError("tr_solver='exact' needs a matrix from jac, got a LinearOperator")
            return False
        if self._by_qr is None:
            return isinstance(jacobian, np.ndarray) or jacobian.shape[1] <= FACTOR_UP_TO
        return self._by_qr
