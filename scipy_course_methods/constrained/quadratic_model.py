"""The quadratic model of a constrained problem at a point, and the steps that it proposes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..problem.arrays import Matrix, Sparse, Vector, dot, largest
from ..problem.objective import Stalled
from .central_path import solve_elastic_qp
from .convexify import convexify
from .elastic_qp import ElasticQP, QPStep, States
from .kkt_system import Curvature, KKTSystem, plus_diagonal, rescaled, row_sizes
from .program import ConstrainedPoint, Program

LEAST_DAMPING = 1e-9  # keeps the model bounded where the Hessian is singular
FARTHEST = 100.0  # units from its limit at which a violated, nearly flat row is taken to be
UNEVEN = 1e3
FIRM = 1e4  # a bound or a kept row is this much dearer to violate than all other rows together


class Proposal(NamedTuple):
    """A step, with what the model says of it."""

    step: Vector
    multipliers: Vector
    states: States
    excess: Vector  # of the linearised constraints after the step
    curvature: float  # step @ Hessian @ step
    reach: float  # the most that a variable moves, relative to its size
    penalty: float  # with which the model was solved


class Scaling(NamedTuple):
    """Units in which each variable, and the gradient of each constraint, has about size 1."""

    sizes: Vector
    units: Vector  # of the constraints and then of the variables
    rows: Matrix | Sparse  # the Jacobian in those units


def scaling_at(point: ConstrainedPoint, sizes: Vector) -> Scaling:
    """Return the units for a point, given those of the variables."""
    rows = rescaled(point.jacobian, None, sizes)
    units = np.maximum(row_sizes(rows), np.abs(point.excess) / FARTHEST)
    units[units < 1e-150] = 1.0
    return Scaling(sizes, np.concatenate([units, sizes]), rescaled(rows, 1 / units, None))


def evened_sizes(sizes: Vector, gradient: Vector, diagonal: Vector) -> Vector:
    """Shrink the unit of any variable whose curvature would dwarf everything else."""
    curvatures = np.abs(diagonal) * sizes**2
    usual = UNEVEN * max(largest(gradient * sizes), np.sort(curvatures)[(sizes.size - 1) // 2])
    return sizes / np.sqrt(np.maximum(curvatures / usual, 1.0)) if usual > 0 else sizes


class Linearisation:
    """f to second order and the constraints to first, as a convex elastic quadratic program.

    `damping` adds that multiple of the gradient's size to the scaled Hessian, which shortens the
    step much as a trust region would.
    """

    def __init__(
        self,
        program: Program,
        point: ConstrainedPoint,
        hessian: Curvature,
        definite: bool,
        damping: float,
    ) -> None:
        self.program, self.point, self.hessian = program, point, hessian
        sizes = evened_sizes(program.sizes(point.x), point.gradient, hessian.base.diagonal())
        self.scaling = _, units, rows = scaling_at(point, sizes)
        gradient, scaled = point.gradient * sizes, hessian.scaled(sizes)
        slope = largest(gradient) or abs(scaled.base).max() or 1.0
        damping += 0.0 if definite else LEAST_DAMPING
        base = plus_diagonal(scaled.base, np.full(sizes.size, damping * slope))
        self._guess = QPStep(gradient, point.multipliers, np.sign(point.multipliers).astype(int))
        violation = largest(point.excess / units[: point.values.size])
        bend = abs(base).max()
        if not definite:
            pressing = (point.multipliers != 0) & ~program.equality
            base, stiffness = convexify(
                base, rows, program.equality | pressing, bool(pressing.any())
            )
            # Centre the added squares on the constraints, so that the multipliers stay true.
            below, above = program.room(point)
            pull = stiffness * np.minimum(np.maximum(below, 0.0), above) / units
            gradient = gradient - pull[: rows.shape[0]] @ rows
        # Scale once more, so that the likely step and its change in f are near 1.
        self._length = max(violation, min(1.0, slope / bend))
        self._unit = self._length * max(slope, self._length * bend)  # of f
        factor = self._length**2 / self._unit
        columns = None if scaled.columns is None else scaled.columns * np.sqrt(factor)
        self._curvature = Curvature(base * factor, columns, scaled.signs)
        self._factorised: dict[bytes, KKTSystem] = {}
        self._gradient = gradient * (self._length / self._unit)
        if not (np.isfinite(self._gradient).all() and 0 < factor < np.inf):
            raise Stalled

    def propose(self, penalty: float, error: Vector | None = None) -> Proposal:
        """Solve the model with this penalty. `error` corrects the constraints' predicted values."""
        program, point, m = self.program, self.point, self.point.values.size
        _, units, rows = self.scaling
        units = units * self._length
        program.objective.calls.check_time()
        below, above = self._limits(error)
        penalties = np.full(units.size, penalty * m * FIRM)
        penalties[:m][~program.constraints.keep] = penalty
        qp = ElasticQP(
            self._curvature,
            self._gradient,
            rows,
            below / units,
            above / units,
            penalties,
            self._factorised,
        )
        guess = self._guess._replace(multipliers=self._guess.multipliers * units / self._unit)
        found = solve_elastic_qp(qp, guess)
        step, multipliers = found.step * units[m:], found.multipliers * self._unit / units
        if not (np.isfinite(step).all() and np.isfinite(multipliers).all()):
            raise Stalled
        self._guess = found._replace(multipliers=multipliers)
        on_bound = found.states[m:]
        step = np.where(on_bound > 0, above[m:], np.where(on_bound < 0, below[m:], step))
        step = np.clip(step, below[m:], above[m:])
        excess = program.constraints.excess(point.values + point.jacobian @ step)
        curvature = dot(step, self.hessian.times(step))
        return Proposal(
            step,
            multipliers,
            found.states,
            excess,
            curvature,
            largest(step / program.sizes(point.x)),
            penalty,
        )

    def _limits(self, error: Vector | None) -> tuple[Vector, Vector]:
        """Return the limits on the linear change in (c, x)."""
        point, keep = self.point, self.program.constraints.keep
        below, above = self.program.room(point)
        if error is not None:
            below[: keep.size] -= error
            above[: keep.size] -= error
        if keep.any():  # aim a little inside, to land inside
            margin = 4 * point.rounding + (0.0 if error is None else 0.1 * np.abs(error))
            margin = np.minimum(margin, (above - below)[: keep.size] / 4) * keep
            below[: keep.size] += margin
            above[: keep.size] -= margin
        return below, above
