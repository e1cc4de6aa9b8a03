"""Measures the Hessian of the Lagrangian, in units of each variable's size."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..curvature.differenced import gradient_change
from ..curvature.model import Model
from ..curvature.source import Hessians
from ..problem.arrays import EPS, Vector
from ..problem.function import Function
from ..problem.objective import Objective
from .first_order import FirstOrder
from .subject import Subject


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
