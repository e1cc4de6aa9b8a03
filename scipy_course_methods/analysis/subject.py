"""A user's problem, read for measurements near one point."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ..constrained.constraints import Block, Constraints, read_block
from ..interface.arguments import list_constraints, make_objective, read_bounds
from ..interface.checks import refuse, step_sizes
from ..interface.options import Options
from ..problem.arrays import Sparse, Vector
from ..problem.calls import Calls
from ..problem.differences import Differences
from ..problem.objective import Point
from ..problem.refinement import measure_noise

# The options of every measurement: a missing derivative comes from central differences.
CENTRAL = Options(finite_diff="3-point")


@dataclass(frozen=True)
class Statement:
    """A problem in the words of `scipy.optimize.minimize`."""

    fun: Callable[..., Any]
    args: Any = ()
    jac: Any = None
    hess: Any = None
    hessp: Any = None
    bounds: Any = None
    constraints: Any = ()

    @property
    def arguments(self) -> tuple[Any, ...]:
        """`args` as a tuple."""
        return self.args if isinstance(self.args, tuple) else (self.args,)

    @property
    def has_gradient(self) -> bool:
        return self.jac is True or callable(self.jac)


class Subject:
    """The objective and constraints of a statement, to be used inside ``with calls``.

    The bounds are the last block of `rows`. `x` is the given point moved inside the bounds, and
    `size` is the length that counts as 1 for each variable.
    """

    def __init__(self, statement: Statement, x: Vector, calls: Calls, x_scale: Any = 1.0) -> None:
        least = step_sizes("x_scale", x_scale)
        if least.size not in (1, x.size):
            refuse("x_scale", f"one number or {x.size}", x_scale)
        self.statement, self.calls = statement, calls
        self.box = read_bounds(statement.bounds, x.size)
        self.x = self.box.nearest(x)
        self.size: Vector = np.maximum(np.abs(self.x), least)
        # Differences take the size of each variable from the start that they are given.
        self.objective = make_objective(
            statement.fun, self.size, statement.arguments, statement.jac, self.box, CENTRAL, calls
        )
        given = enumerate(list_constraints(statement.constraints))
        blocks = [self._block(each, f"constraints[{i}]") for i, each in given]
        self.rows = Constraints([*blocks, self._bounds()], dense=False)

    def point(self) -> Point:
        """Return x with its value and the best gradient that can be had."""
        objective = self.objective
        point = objective.point(self.x, objective.function(self.x))
        if objective.differences is not None and point.finite:
            objective.function.noise.assume(level=measure_noise(objective, point))
            objective.refresh(point)  # with steps that suit the noise and the curvature
        return point

    def gradient_error(self, point: Point) -> Vector:
        """Return the likely error of each entry of the latest gradient, which is the point's."""
        function, differences = self.objective.function, self.objective.differences
        error = function.precision * np.abs(point.gradient)
        if differences is not None:
            moved = differences.steps > 0
            error[moved] += function.noise(point.value) / differences.steps[moved]
            wider = self.steady(differences, 2.0).derivative(point.x, point.value)
            error += np.nan_to_num(np.abs(wider - point.gradient), posinf=0.0) / 3  # truncation
        return error

    def steady(self, differences: Differences, stretch: float = 1.0) -> Differences:
        """Return central differences whose steps never change, to be differenced in their turn.

        Their truncation error is then smooth in x, and cancels.
        """
        function, box = differences.function, self.box
        steps = np.maximum(differences.steps, function.precision ** (1 / 3) * self.size)
        return Differences(function, self.size, box.lower, box.upper, "3-point", stretch * steps)

    def violation(self, x: Vector) -> float:
        """Return the most by which x misses a bound or a constraint."""
        inside = self.box.nearest(x)
        excess = self.rows.excess(self.rows.values(inside))
        return float(np.abs(np.concatenate([excess, x - inside])).max())

    def _block(self, given: Any, name: str) -> Block:
        if not isinstance(given, dict):  # here a point outside is a finding, not an error
            given = copy.copy(given)
            given.keep_feasible = False
        block = read_block(given, name, self.x, self.box, CENTRAL, self.calls)
        if isinstance(block.jacobian, Differences):
            block.jacobian = self.steady(block.jacobian)
        return block

    def _bounds(self) -> Block:
        size = self.x.size
        lower, upper = np.full(size, self.box.lower), np.full(size, self.box.upper)
        identity = diagonal(np.ones(size))
        return Block("bounds", np.copy, identity, None, lower, upper, np.zeros(size, dtype=bool))


def diagonal(entries: Vector) -> Sparse:
    """Return the sparse matrix with this diagonal."""
    places = np.arange(entries.size)
    return sparse.csr_array((entries, (places, places)), shape=(entries.size, entries.size))
