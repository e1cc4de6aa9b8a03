"""Turns whatever the user gave as `hess` or `hessp`, or nothing, into a model at each point."""

from __future__ import annotations

import contextlib
import copy
import math
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from scipy.optimize import HessianUpdateStrategy
from scipy.sparse.linalg import LinearOperator

from ..problem.arrays import Matrix, Sparse, Vector, as_matrix, as_vector, describe, largest
from ..problem.calls import LimitReached
from ..problem.differences import SCHEMES
from ..problem.objective import Objective, Point
from ..subproblems.symmetric import Factoriser
from .dense import DenseModel
from .model import Model
from .sparse import SparseModel

CHEAP_UP_TO = 200  # variables, for which a product with a dense Hessian takes next to no time

LEAST_SIZE = 1e-3  # differences of the gradient take |x_i| as at least this share of its size


class HessianNotFinite(Exception):
    """The Hessian holds NaN or inf at a point where f and its gradient do not."""


def refuse_if_oversized(size: int, limit: float) -> None:
    """Raise before a dense matrix of more than `limit` rows and columns is allocated."""
    if size > limit:
        raise ValueError(
            f"this method needs a dense {size} x {size} matrix ({8e-9 * size**2:.3g} GB), and "
            f"max_dense_size is {limit}. Use course_lbfgs or course_newton_cg, which need none, "
            "or raise the option max_dense_size."
        )


def model_of(
    matrix: Matrix | Sparse, factoriser: Factoriser | None = None
) -> DenseModel | SparseModel:
    """Return the model for a dense or a CSR array."""
    if isinstance(matrix, np.ndarray):
        return DenseModel(matrix)
    return SparseModel(matrix, factoriser=factoriser)


class Hessians:
    """The Hessian at the points of one run. The latest is kept, so asking again is free.

    A Hessian without entries (from `hessp`, an operator, or differences) is formed as a dense
    array if there are at most `form_up_to` variables, and is otherwise used by its products.
    """

    def __init__(
        self,
        objective: Objective,
        hess: Any = None,
        hessp: Any = None,
        args: tuple[Any, ...] = (),
        form_up_to: float = 0,
        max_dense_size: float = math.inf,
    ) -> None:
        self.objective = objective
        self.exact = not isinstance(hess, HessianUpdateStrategy)  # can it reveal a saddle?
        self.given = self.exact and (callable(hess) or (hess is None and hessp is not None))
        self._form = objective.x0.size <= form_up_to
        self._has_entries = self._form or callable(hess) or not self.exact
        self._max_dense_size = max_dense_size
        self._factoriser = Factoriser()
        self._point: Point | None = None
        self._model: Model | None = None
        self._scheme = hess if isinstance(hess, str) else "2-point"
        self._build: Callable[[Point], Model]
        if not self.exact or (self._form and not callable(hess)):
            refuse_if_oversized(objective.x0.size, max_dense_size)
        calls = objective.calls
        if isinstance(hess, HessianUpdateStrategy):
            self._strategy = copy.deepcopy(hess)
            self._strategy.initialize(objective.x0.size, "hess")
            self._build = self._from_strategy
        elif callable(hess):
            self._call = calls.recorded("hess", calls.guard("hess", hess, args))
            self._build = self._from_hess
        elif hess is None and hessp is not None:
            self._call = calls.recorded("hessp", calls.guard("hessp", hessp, args), has_vector=True)
            self._build = self._from_hessp
        elif hess is None or (isinstance(hess, str) and hess in SCHEMES):
            if hess == "cs" and objective.differences is not None:
                raise ValueError("hess='cs' needs a jac that takes complex x, got no jac")
            self._build = self._from_differences
        else:
            raise ValueError(
                f"hess must be callable, one of {SCHEMES} or a HessianUpdateStrategy, "
                f"got {describe(hess)}"
            )

    def at(self, point: Point) -> Model:
        """Return the model of the Hessian at a point."""
        if self._model is None or point is not self._point:
            self._model = None  # free it before its successor is made
            self._model, self._point = self._build(point), point
        return self._model

    @property
    def forcing_factor(self) -> float:
        """The factor on the relative residual to which a Newton system is solved.

        Products with a small dense matrix cost no call and little time, so they are not spared.
        """
        cheap = isinstance(self._model, DenseModel) and self._model.size <= CHEAP_UP_TO
        return 1e-4 if cheap else 1.0

    def result_fields(self, point: Point) -> dict[str, Any]:
        """Return `hess` for the result, if the Hessian has entries and can be had at the point."""
        if self._has_entries and point.finite and (self.given or point is self._point):
            with contextlib.suppress(LimitReached, HessianNotFinite):
                if (matrix := self.at(point).matrix) is not None:
                    return {"hess": matrix}
        return {}

    def _from_hess(self, point: Point) -> Model:
        n, calls = point.x.size, self.objective.calls
        calls.count_hessian()
        value = self._call(point.x.copy())
        if not isinstance(value, LinearOperator):
            return _checked(as_matrix("the value of hess", value, n, n), self._factoriser)
        if value.shape != (n, n):
            raise ValueError(f"the value of hess must have shape {(n, n)}, got shape {value.shape}")
        matvec = calls.guard("hess", value.matvec)

        def times(vector: Vector) -> Vector:
            calls.check_time()
            product = matvec(vector.copy())
            return as_vector("a product with the value of hess", product, n, copy=False)

        return self._from_products(times, n)

    def _from_hessp(self, point: Point) -> Model:
        def times(vector: Vector) -> Vector:
            self.objective.calls.count_hessian()
            product = self._call(point.x.copy(), vector.copy())
            return as_vector("the value of hessp", product, vector.size, copy=False)

        return self._from_products(times, point.x.size)

    def _from_differences(self, point: Point) -> Model:
        if self._form:
            return _checked(differenced_hessian(self.objective, point, self._scheme))
        return Model(
            lambda vector: gradient_change(self.objective, point, vector, self._scheme),
            point.x.size,
        )

    def _from_strategy(self, point: Point) -> Model:
        if self._point is not None:
            step, change = point.x - self._point.x, point.gradient - self._point.gradient
            if step.any() and change.any():
                self._strategy.update(step, change)
        return _checked(np.array(self._strategy.get_matrix(), dtype=float))

    def _from_products(self, times: Callable[[Vector], Vector], size: int) -> Model:
        model = Model(times, size)
        if not self._form:
            return model
        refuse_if_oversized(size, self._max_dense_size)
        return _checked(model.to_array())


def _checked(matrix: Matrix | Sparse, factoriser: Factoriser | None = None) -> Model:
    if not np.isfinite(matrix if isinstance(matrix, np.ndarray) else matrix.data).all():
        raise HessianNotFinite
    return model_of(matrix, factoriser)


def gradient_change(
    objective: Objective,
    point: Point,
    direction: Vector,
    scheme: str = "2-point",
    size: Vector | None = None,
    least: float = 0.0,
) -> Vector:
    """Return the Hessian times `direction`, from gradients taken inside the bounds.

    They are at least `least` times the direction apart.
    """
    x, feasible = point.x, objective.feasible
    relative = largest(direction / (_sizes(objective, x) if size is None else size))
    if not 0 < relative < np.inf:
        return direction * relative
    if scheme == "cs":
        length = 1e-20 / relative
        return cast(
            Vector, np.imag(np.ravel(objective.call_jac(x + 1j * length * direction))) / length
        )
    length = max(least, _relative_step(objective, point, scheme) / relative)
    step = length * direction

    def change(move: Vector) -> Vector:
        if not move.any():
            return move
        return objective.gradient(feasible.move(x, move)[0]) - point.gradient

    ahead = feasible.reach(x, step)
    if ahead is None:
        forward = change(step)
        if not np.isfinite(forward).all() and feasible.reach(x, -step) is None:
            return -change(-step) / length
        if scheme == "3-point" and feasible.reach(x, -step) is None:
            backward = change(-step)
            if np.isfinite(backward).all():
                return (forward - backward) / (2 * length)
        return forward / length
    # Near bounds, each variable moves to the side where it has more room.
    behind = feasible.reach(x, -step)
    behind = np.ones(x.size) if behind is None else behind
    room = np.maximum(ahead, behind)
    share = room[room > 0].min(initial=1.0)
    forward = share * np.where(ahead >= behind, step, 0.0) * (room > 0)
    backward = share * np.where(ahead >= behind, 0.0, -step)
    return cast(Vector, (change(forward) - change(backward)) / (share * length))


def differenced_hessian(objective: Objective, point: Point, scheme: str = "2-point") -> Matrix:
    """Return the dense Hessian, from one or two gradients per variable."""
    size = _sizes(objective, point.x)
    if scheme == "3-point" and objective.differences is None:
        # These steps are long, and would overshoot a variable that is far smaller than it began.
        size = np.maximum(np.abs(point.x), LEAST_SIZE * size)
    columns = np.array(
        [gradient_change(objective, point, unit, scheme, size) for unit in np.eye(point.x.size)]
    )
    return (columns + columns.T) / 2


def _sizes(objective: Objective, x: Vector) -> Vector:
    """Return each variable's scale. Central differences of f may have shown it to be smaller."""
    size, differences = objective.size(x), objective.differences
    if differences is None or differences.scheme != "3-point":
        return size
    shown = differences.steps / objective.function.precision ** (1 / 3)
    return np.where(shown > 0, np.minimum(size, np.maximum(np.abs(x), shown)), size)


def _relative_step(objective: Objective, point: Point, scheme: str) -> float:
    """Balance the error of the gradient against the truncation error of the scheme."""
    error = objective.function.precision
    if (differences := objective.differences) is not None and differences.scheme != "cs":
        if differences.scheme == "3-point":  # its steps already reflect the noise in f
            return max(float(np.median(differences.steps / objective.size(point.x))), error**0.25)
        error **= 0.5
    return float(error ** (1 / 3 if scheme == "3-point" else 1 / 2))
