"""The state of a run under general constraints, as its stopping rules see it."""

from __future__ import annotations

import math

import numpy as np

from ...problem.arrays import Vector, is_finite, largest, norm
from ...problem.feasible import EVERY_DIRECTION
from ...problem.interruptions import Progress
from ...problem.objective import Point
from ...stopping import criteria, statuses
from ...stopping.actions import Estimate
from ...stopping.diagnosis import falls_outwards, has_diverged, no_progress, unbounded
from ...stopping.history import differ_clearly, recent_points
from ...stopping.statuses import Status
from ...stopping.tolerances import Tolerances
from ..algorithm import ConstrainedAlgorithm
from ..hessians.secant import LagrangianHessian
from ..point import ConstrainedPoint
from ..program import Program
from .kkt_conditions import NEARLY_FEASIBLE, KKTTest
from .nonsmooth import Bundle
from .precision import Precision
from .stagnation import Stagnation

MOST_STALLS = 25
FEW, SHARE = 3, 0.25  # the iterations that may go to accuracy alone: a few, and a share of all
PERTURBATIONS = (0.1, -0.3, 1.0)  # relative moves away from a singular point of the constraints
NAMED = 3  # violated constraints in the message


class ConstrainedRun:
    """The estimate is the decrease in the algorithm's model plus the complementarity.

    That costs nothing, and the algorithm's next few iterations take the place of a measurement.
    """

    def __init__(
        self,
        program: Program,
        algorithm: ConstrainedAlgorithm,
        hessian: LagrangianHessian,
        asked: Tolerances,
        start: ConstrainedPoint,
    ) -> None:
        self.best_point = start
        self.program, self.objective = program, program.objective
        self.algorithm, self.hessian, self.asked = algorithm, hessian, asked
        self.iterations = self.stalls = self.refutations = 0
        self.extra_iterations = 0  # since the last stall, at points whose decrease was small
        self.resets = 0  # of the Hessian, with no progress between them
        self.first_violation = 0.0  # or the constraints' scale, if that is more
        self.value_at_reset = math.inf
        self.has_measured_noise = False  # after a short step
        self.perturbations = list(PERTURBATIONS)  # those not yet tried

    def begin(self, start: ConstrainedPoint) -> Status | None:
        program = self.program
        self.start = self.previous = self.latest = self.best_point = start
        self.earlier = start  # the iterate before the last step that changed f clearly
        self._rank = math.inf, math.inf
        self.recent = recent_points(start.x.size)  # without their Jacobians
        if not math.isfinite(start.value):
            return statuses.BAD_START.format(what="f")
        if not is_finite(start.values):
            row = int(np.isfinite(start.values).argmin())
            return statuses.BAD_START.format(what=program.constraints.label(row))
        if not program.differentiate(start):
            return statuses.BAD_START.format(what="The gradient or a constraint's Jacobian")
        self.test = test = KKTTest(program, self.asked, start)
        self._stagnation, self.bundle = Stagnation(program, test), Bundle(program, test)
        self.precision = Precision(program, self.algorithm, test)
        return None

    def observe(self, point: ConstrainedPoint) -> None:
        self.previous, self.latest = self.latest, point
        self.iterations += 1
        if self.iterations <= FEW:
            self.first_violation = max(
                self.first_violation, norm(point.excess), norm(point.row_scales)
            )
        if differ_clearly(self.previous, point):
            self.earlier = self.previous
        self.program.note(point)
        if self.previous is not point and self.is_nearly_feasible(point):
            self.test.accuracy.note_step(self.previous, point)
        self.recent.append(Point(point.x, point.value, point.gradient, EVERY_DIRECTION))
        self.remember(point)
        self.bundle.remember(point)

    def observe_stall(self, point: ConstrainedPoint) -> None:
        self._stagnation, self.extra_iterations = Stagnation(self.program, self.test), 0
        self.stalls += 1

    def track_progress(self) -> bool:
        return (
            self.extra_iterations > FEW + SHARE * self.iterations
            or self._stagnation.count(self.latest, self.algorithm.is_interior)
            or has_diverged(self.objective, self.latest)
        )

    def measure(self, estimate: Estimate[ConstrainedPoint]) -> Estimate[ConstrainedPoint]:
        point, test = estimate.point, self.test
        estimate = test.estimate(point, estimate.stalled)
        converged = self.is_nearly_feasible(point) and estimate.is_small and test.is_reliable(point)
        return self.claim(estimate) if converged and estimate.stalled else estimate

    def diagnose(self, estimate: Estimate[ConstrainedPoint]) -> Status:
        best = self.best_point
        if self.is_nearly_feasible(best) and self.falls_outwards(best):
            return unbounded(best)
        if self.is_nearly_feasible(best):
            degenerate = self.test.is_degenerate(estimate.point)
            return statuses.DEGENERATE if degenerate else no_progress(self.objective, best)
        sizes, label = np.abs(best.excess), self.program.constraints.label
        worst = [int(row) for row in np.argsort(-sizes, kind="stable")[:NAMED]]
        named = (
            f"{label(row)} by {sizes[row]:.3g}" for row in worst if sizes[row] > 1e-3 * sizes.max()
        )
        return statuses.NO_FEASIBLE_POINT.format(detail=", ".join(named))

    def best(self, latest: ConstrainedPoint) -> ConstrainedPoint:
        if not self.iterations:
            return latest
        self.remember(latest)
        return self.best_point

    def progress(self) -> Progress:
        return Progress(self.best_point.x, self.best_point.value, self.best_point.violation)

    def remember(self, point: ConstrainedPoint) -> None:
        """Keep the lowest feasible point, or else the least infeasible one."""
        rank = 0.0 if self.test.is_feasible(point) else norm(point.excess), point.value
        if rank <= self._rank:
            self.best_point, self._rank = point, rank

    def claim(self, estimate: Estimate[ConstrainedPoint]) -> Estimate[ConstrainedPoint]:
        """Claim that the estimate's decrease is small."""
        objective, point = self.objective, estimate.point
        plain = self.test.by_default and not objective.is_noisy(point)
        return estimate.meets(
            criteria.DECREASE if plain else criteria.too_small_to_see(objective, point)
        )

    def is_nearly_feasible(self, point: ConstrainedPoint) -> bool:
        """Return whether a point is feasible enough for a run that can get no further."""
        return self.test.is_feasible(point, NEARLY_FEASIBLE)

    def falls_outwards(self, point: ConstrainedPoint) -> bool:
        """Return whether x is far out, and f falls on along a ray that is as feasible."""
        constraints = self.program.constraints

        def is_as_feasible(x: Vector) -> bool:
            error = (np.abs(point.excess) + point.rounding) * 2 * largest(x) / largest(point.x)
            return bool((np.abs(constraints.excess(constraints.values(x))) <= error).all())

        return falls_outwards(self.objective, point, is_as_feasible)

    def forget_derivatives(self) -> None:
        """Drop what was learnt from differences that have proved to be noise."""
        self.hessian.reset()
        self.bundle.forget()

    @property
    def may_restart(self) -> bool:
        return self.stalls <= MOST_STALLS
