"""The quadratic model of a constrained problem at a point, and the steps that it proposes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...problem.arrays import Matrix, Sparse, Vector, dot, is_finite, largest
from ...problem.objective import Stalled
from ..point import ConstrainedPoint
from ..program import Program
from ..qp.convexify import convexify
from ..qp.elastic_qp import VIOLATED, ElasticQP, States, solve_elastic_qp
from ..qp.kkt_system import Curvature, equality_qp, plus_diagonal, rescaled, row_sizes
from .working_set import WorkingSet

LEAST_DAMPING = 1e-9  # keeps the model bounded where the Hessian is singular
MOST_SCALED_VIOLATION = 100.0  # a row's unit is raised until its violation is at most this many
PLAIN_PENALTY = 100.0  # times f's gradient: a larger multiplier calls for the elastic program
UNEVEN = 1e3  # a curvature of this many times the usual one dwarfs the rest


class Proposal(NamedTuple):
    """A step, with what the model says of it."""

    step: Vector
    multipliers: Vector
    states: States
    excess: Vector | None  # of the linearised constraints after the step, unless it meets them
    curvature: float  # step @ Hessian @ step
    relative_length: float  # the most that a variable moves, relative to its size
    penalty: float  # with which the model was solved

    @property
    def is_elastic(self) -> bool:
        """Whether the step pays the penalty for some row, rather than meet it."""
        return self.excess is not None and bool((np.abs(self.states) == VIOLATED).any())


class ScaledJacobian(NamedTuple):
    """Units in which each variable, and the gradient of each constraint, has about size 1."""

    sizes: Vector
    units: Vector  # of the constraints and then of the variables
    rows: Matrix | Sparse  # the Jacobian in those units


def scaling_at(point: ConstrainedPoint, sizes: Vector) -> ScaledJacobian:
    """Return the units for a point, given those of the variables."""
    rows = rescaled(point.jacobian, None, sizes)
    row_scales = point.row_scales if sizes is point.sizes else row_sizes(rows)
    units = (
        np.maximum(row_scales, np.abs(point.excess) / MOST_SCALED_VIOLATION)
        if point.violation
        else row_scales
    )
    units = units + (units < 1e-150)  # a flat row that holds has no unit
    rows = rescaled(rows, np.reciprocal(units), None)
    return ScaledJacobian(sizes, np.concatenate([units, sizes]), rows)


def equilibrated_sizes(point: ConstrainedPoint, diagonal: Vector) -> tuple[Vector, float]:
    """Shrink the unit of any variable whose curvature would dwarf everything else.

    Return the units, and the largest curvature in them.
    """
    sizes = point.sizes
    curvatures = diagonal * sizes * sizes
    most_curvature, usual = largest(curvatures), UNEVEN * point.gradient_scale
    if most_curvature > usual:
        curvatures = np.abs(curvatures)
        usual = max(usual, UNEVEN * np.sort(curvatures)[(sizes.size - 1) // 2])
    if not most_curvature > usual > 0:
        return sizes, most_curvature
    return sizes / np.sqrt(np.maximum(curvatures / usual, 1.0)), usual


class Linearisation:
    """f to second order and the constraints to first, as a convex elastic quadratic program.

    A small problem first tries the plain step of its `WorkingSet`, which needs no scaling.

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
        self._definite, self._damping = definite, damping
        self._states = np.sign(point.multipliers).astype(int) | program.equality
        self._working_set: WorkingSet | None = None
        self._scaling: ScaledJacobian | None = None
        if definite and not damping and program.is_small:
            parts = hessian.base, point.gradient, point.jacobian, self._states, program.equality
            self._working_set = WorkingSet(*parts)

    @property
    def scaling(self) -> ScaledJacobian:
        """The units of the elastic program, which is set up when they are first needed."""
        return self._scaling or self._set_up_elastic()

    def _set_up_elastic(self) -> ScaledJacobian:
        point, hessian, definite, damping = self.point, self.hessian, self._definite, self._damping
        sizes, most_curvature = equilibrated_sizes(point, hessian.base.diagonal())
        self._scaling = _, units, rows = scaling_at(point, sizes)
        gradient, (base, columns, signs) = point.gradient * sizes, hessian.scaled(sizes)
        if not definite:
            most_curvature, damping = abs(base).max(), damping + LEAST_DAMPING
        slope = largest(gradient) or most_curvature or 1.0
        if damping:
            base = plus_diagonal(base, np.full(sizes.size, damping * slope))
            most_curvature += damping * slope
        if not definite:
            base, gradient = self._convexified(base, gradient)
        # Scale once more, so that the likely step and its change in f are near 1.
        violation = point.violation and largest(point.excess / units[: point.values.size])
        length = max(violation, min(1.0, slope / most_curvature))
        unit = length * max(slope, length * most_curvature)  # of f
        factor = length * length / unit
        if not 0 < factor < np.inf:
            raise Stalled
        curvature = Curvature(
            base * factor, columns if columns is None else columns * factor**0.5, signs
        )
        self._quadratic = equality_qp(curvature, gradient * (length / unit), rows)
        self._units = units * length
        self._multiplier_units = unit / self._units
        self._guess = point.multipliers / self._multiplier_units
        return self._scaling

    def _convexified(
        self, base: Matrix | Sparse, gradient: Vector
    ) -> tuple[Matrix | Sparse, Vector]:
        """Add squares that are centred on the constraints, so that the multipliers stay true."""
        point, equality, (_, units, rows) = self.point, self.program.equality, self.scaling
        active_inequalities = (point.multipliers != 0) & ~equality
        base, weights = convexify(
            base, rows, equality | active_inequalities, bool(active_inequalities.any())
        )
        offsets = weights * np.minimum(np.maximum(point.below, 0.0), point.above) / units
        return base, gradient - offsets[: rows.shape[0]] @ rows

    def propose(
        self, penalty: float, error: Vector | None = None, uncertainty: float = 0.0
    ) -> Proposal:
        """Solve the model with this penalty.

        `error` corrects the linearised constraints, to within the share `uncertainty` of itself.
        """
        point, m = self.point, self.point.values.size
        below, above = self._limits(error, uncertainty)
        plain = self._working_set and self._plain_step(self._working_set, below, above, penalty)
        step, multipliers, meets_all = plain or self._elastic_step(below, above, penalty)
        if self.program.objective.feasible.has_bounds:
            bound_states = self._states[m:]
            step = np.where(bound_states < 0, below[m:], np.maximum(step, below[m:]))
            step = np.where(bound_states > 0, above[m:], np.minimum(step, above[m:]))
        excess = None
        if not meets_all:
            excess = self.program.constraints.excess(point.values + point.jacobian @ step)
        curvature, length = dot(step, self.hessian.times(step)), largest(step / point.sizes)
        return Proposal(step, multipliers, self._states, excess, curvature, length, penalty)

    def _plain_step(
        self, working_set: WorkingSet, below: Vector, above: Vector, penalty: float
    ) -> tuple[Vector, Vector, bool] | None:
        """Return the step, unless a multiplier is so large that the row had better be violated."""
        point, found = self.point, working_set.solve(below, above)
        if found is not None:
            step, multipliers = found
            most = largest(multipliers[: point.values.size] * point.row_scales)
            if most < min(penalty, PLAIN_PENALTY) * point.gradient_scale and is_finite(step):
                self._states = working_set.states.astype(int)
                return step, multipliers, True
        self._working_set = None
        return None

    def _elastic_step(
        self, below: Vector, above: Vector, penalty: float
    ) -> tuple[Vector, Vector, bool]:
        """Return the step, the multipliers, and whether the step is known to meet every row."""
        program, m = self.program, len(self.scaling.units) - self.point.x.size
        units, penalties = self._units, penalty * program.penalty_weights
        qp = ElasticQP(self._quadratic, below / units, above / units, program.equality, penalties)
        step, self._guess, self._states, meets_all = solve_elastic_qp(qp, self._states, self._guess)
        step, multipliers = step * units[m:], self._guess * self._multiplier_units
        if not (meets_all or (is_finite(step) and is_finite(multipliers))):
            raise Stalled
        return step, multipliers, meets_all

    def violation(self, excess: Vector | None) -> float:
        """Return the sum of the constraints' excess, each in its unit."""
        return 0.0 if excess is None else np.abs(excess / self.scaling.units[: excess.size]).sum()

    def _limits(self, error: Vector | None, uncertainty: float) -> tuple[Vector, Vector]:
        """Return the limits on the linear change in (c, x). A margin keeps the step feasible."""
        point, program, m = self.point, self.program, self.point.values.size
        if error is None and not program.keeps_any:
            return point.below, point.above
        below, above = point.below.copy(), point.above.copy()
        error = np.zeros(m) if error is None else error
        margin = uncertainty * np.abs(error) + point.rounding / 2 if uncertainty else np.zeros(m)
        if program.keeps_any:
            margin += (4 * point.rounding + 0.1 * np.abs(error)) * program.constraints.keep
        margin = np.minimum(margin, (above - below)[:m] / 4)
        below[:m] += margin - error
        above[:m] -= margin + error
        return below, above
