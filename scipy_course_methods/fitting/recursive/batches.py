"""Residuals that come one block of data at a time."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ...problem.arrays import Vector
from ...problem.calls import Calls
from ...problem.differences import Differences
from ...problem.function import Function
from ..linear.jacobians import Jacobian, read_jacobian


class Block:
    """The residuals ``fun(x, *data)`` of one block. `x0` tells differences the size of x."""

    def __init__(
        self,
        fun: Callable[..., Any],
        jac: Callable[..., Any] | None,
        data: tuple[Any, ...],
        x0: Vector,
        calls: Calls,
    ) -> None:
        self.residuals = Function("fun", fun, data, calls, scalar=False)
        self._jac = None if jac is None else calls.guard("jac", jac, data)
        self._x0, self._calls = x0, calls

    def linearise(self, x: Vector) -> tuple[Vector, Jacobian]:
        """Return the residuals at x and their Jacobian, by central differences if need be."""
        residuals = self.residuals(x)
        self._calls.njev += 1
        if self._jac is not None:
            shape = (residuals.size, x.size)
            return residuals, read_jacobian(self._jac(x.copy()), shape, self._calls)
        differences = Differences(self.residuals, self._x0)
        differences.use_central()
        return residuals, differences.derivative(x, residuals).T
