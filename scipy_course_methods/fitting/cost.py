"""The cost of a fit as an `Objective`, whose points carry their residuals and Jacobian."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ..problem.arrays import EPS, Vector, norm
from ..problem.calls import Calls
from ..problem.differences import Differences
from ..problem.feasible import EVERY_DIRECTION, FeasibleSet
from ..problem.function import Function
from ..problem.objective import FLAT, Objective, Point
from .iterative import Iterative, SparseSolver
from .jacobians import Jacobian, column_norms, read_jacobian, scale_rows, term_sizes
from .linearised import MARGIN, Factored, Linearised, triangle
from .losses import Loss

OUTLIER_CURVATURE = 0.1  # of rho'. With 0 steps are wild far away; with 1 they crawl near the end
FACTOR_UP_TO = 50  # columns of a sparse Jacobian, whose triangle R is then small enough to be dense


class FitPoint(Point):
    """A point of a fit. `jacobian` and `model` are None until they have been worked out."""

    __slots__ = ("jacobian", "model", "noise", "residuals", "rough")

    def __init__(self, x: Vector, value: float, residuals: Vector) -> None:
        super().__init__(x, value, np.full(x.size, np.nan), EVERY_DIRECTION)
        self.residuals = residuals
        self.jacobian: Jacobian = None
        self.model: Linearised | None = None
        self.noise = 0.0  # the rounding error of the cost
        self.rough = False  # whether the Jacobian comes from forward differences

    def linearised(self, scale: Vector, trust: float = 1.0) -> Linearised:
        """Return the model in the variables scale * p, with J's errors divided by `trust`."""
        assert self.model is not None
        return self.model.remade(self.model.errors / trust, scale, self.face)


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
        cost = np.errstate(all="ignore")(self._evaluate)
        super().__init__(
            Function("the cost", cost, (), calls, count=lambda _: None), jac, x0, feasible, calls
        )
        self.residuals, self.loss = residuals, loss
        self.trust = 1.0  # raised once a direction that looked like an error of J has proved real
        self.rounding = 0.0  # in the cost, at the current iterate
        self._solver, self._by_qr = solver, by_qr
        self.lowest = self._evaluated = FitPoint(x0, math.inf, np.zeros(0))

    def _evaluate(self, x: Vector) -> float:
        residuals = self.residuals(x)
        self.function.precision = self.residuals.precision
        self._evaluated = FitPoint(x, self.loss.cost(residuals), residuals)
        if self._evaluated.value < self.lowest.value:
            self.lowest = self._evaluated
        return self._evaluated.value

    def trial(self, x: Vector) -> FitPoint:
        """Return x with its residuals but no Jacobian. The cost is inf where it is not finite."""
        if self.value(x) < math.inf:
            return self._evaluated
        return FitPoint(x, math.inf, np.zeros(0))

    def start(self) -> FitPoint:
        super().start()
        return self._evaluated

    def point(self, x: Vector, value: float | None) -> FitPoint:
        if not np.array_equal(x, self._evaluated.x):
            self.function(x)
        point = FitPoint(x, self._evaluated.value, self._evaluated.residuals)
        self.refresh(point)
        return point

    def gradient(self, x: Vector, value: float | None = None) -> Vector:
        return self.point(x, value).gradient

    def noise(self, value: float) -> float:
        return max(super().noise(value), FLAT * self.rounding)

    def refresh(self, point: Point) -> None:
        """Work out the Jacobian, and the gradient and model that follow from it."""
        assert isinstance(point, FitPoint)
        if not math.isfinite(point.value):
            return
        jacobian = self._jacobian(point)
        slopes, weights = self.loss.derivatives(point.residuals, OUTLIER_CURVATURE)
        gradient = jacobian.T @ slopes
        if not np.isfinite(gradient).all():
            return
        # A residual is as a rule a small difference of large terms, and inherits their rounding.
        errors = term_sizes(jacobian, point.x)
        errors += np.abs(point.residuals)
        errors *= self.residuals.precision
        weighted = errors if weights is None else weights * errors
        point.noise = norm(errors * slopes) + norm(weighted) ** 2
        noise = 0.0
        if self.differences is not None:
            self.residuals.measured_noise = max(norm(errors), self._measured_noise(slopes))
            noise = self.residuals.measured_noise * norm(weighted) / (norm(errors) or 1.0)
        point.jacobian, point.model = jacobian, self._linearise(jacobian, slopes, weights, noise)
        if np.isfinite(point.model.errors).all():
            point.set_gradient(gradient, self.feasible.face(point.x, gradient))

    def _jacobian(self, point: FitPoint) -> Jacobian:
        if self.differences is None:
            shape = (point.residuals.size, point.x.size)
            return read_jacobian(self.call_jac(point.x), shape, self.calls)
        if self.function.measured_noise:
            noise = self._measured_noise(point.residuals)
            self.residuals.measured_noise = max(self.residuals.measured_noise, noise)
        jacobian = self.differences.derivative(point.x, point.residuals).T
        point.rough = self.differences.scheme == "2-point"
        self.calls.njev += 1
        return jacobian

    def _measured_noise(self, slopes: Vector) -> float:
        """Return the noise in the residuals that would explain what was measured in the cost."""
        noise = self.function.measured_noise
        return noise and noise / (norm(slopes) / math.sqrt(slopes.size) + math.sqrt(noise))

    def _linearise(
        self, jacobian: Jacobian, slopes: Vector, weights: Vector | None, noise: float
    ) -> Linearised:
        """Return the model of diag(weights) J whose gradient is J^T slopes.

        `noise` is that of the weighted residuals, which differences magnify.
        """
        m, n = jacobian.shape
        residuals = slopes if weights is None else np.where(weights > 0, slopes / weights, 0.0)
        if self._factorises(jacobian):
            matrix, residuals = triangle(jacobian, weights, residuals)
        else:
            matrix = scale_rows(jacobian, weights)
        errors = column_norms(matrix) * (self.residuals.precision + EPS * math.sqrt(m))
        if (differences := self.differences) is not None and differences.scheme != "cs":
            errors += noise / differences.steps
        errors = np.where(errors == 0, 1.0, MARGIN * errors)  # such a column is zero
        if self._factorises(jacobian):
            return Factored(matrix, residuals, errors, np.ones(n))
        model = Iterative(matrix, residuals, errors, np.ones(n))
        model.solver = self._solver
        return model

    def _factorises(self, jacobian: Jacobian) -> bool:
        if isinstance(jacobian, LinearOperator):
            if self._by_qr:
                raise ValueError("tr_solver='exact' needs a matrix from jac, got a LinearOperator")
            return False
        if self._by_qr is None:
            return isinstance(jacobian, np.ndarray) or jacobian.shape[1] <= FACTOR_UP_TO
        return self._by_qr
