"""The last checks of a point that has passed the KKT test, and the last small step from it."""

from __future__ import annotations

import math

from ...problem.arrays import Vector, largest
from ...problem.probes import FEW_LENGTHS, is_noisy, is_surprising, note_noise, refute
from ...stopping import statuses
from ...stopping.diagnosis import at_noise, no_progress, wrong_jac, wrong_jac_on_the_way
from ...stopping.progress import differ_clearly
from ...stopping.statuses import Status
from ..hessians.given import GivenHessians
from ..hessians.secant import LagrangianHessian
from ..point import ConstrainedPoint
from ..program import Program
from .kkt_conditions import KKTTest
from .refine import Precision
from .tangent import just_inside, leave_constrained_saddle

SAME = 1e-8  # the relative distance within which two points are one minimiser
MOST_REFUTALS = 25

Verdict = Status | ConstrainedPoint


class Confirmation:
    """Turns a would-be solution into an ending, or into a point to go on from."""

    def __init__(
        self,
        program: Program,
        hessian: LagrangianHessian,
        test: KKTTest,
        precision: Precision,
        start: ConstrainedPoint,
    ) -> None:
        self._program, self._hessian = program, hessian
        self._test, self._precision = test, precision
        self._start = self._earlier = start  # `_earlier` precedes the last clear change in f
        self._refutals = 0
        self.may_step = True  # whether `maxiter` leaves room for one more iteration
        self.last: tuple[ConstrainedPoint, Status] | None = None  # a point that ends the run

    def note(self, previous: ConstrainedPoint, point: ConstrainedPoint) -> None:
        """Take in a step."""
        if differ_clearly(previous, point):
            self._earlier = previous

    def __call__(self, point: ConstrainedPoint, status: Status | None = None) -> Verdict | None:
        """Check that the derivatives can be believed, and that the point is no saddle.

        Return None if it is a worse minimum than the start.
        """
        start, noise = self._start, self._program.objective.noise(point.value)
        if self._noise_was_stale(point):
            return point
        if self._precision.could_hide_a_gain(point) and self._precision.sharpen(point):
            return point
        if point.value > start.value and not start.violation:
            if largest((point.x - start.x) / point.sizes) <= SAME:
                self.last = start, status or self._ending(start)
                return start
            if point.value > start.value + noise:
                return None
        doubt = self._wrong_jac(point) or self._refuted(point) or self._lower_than_saddle(point)
        return doubt or self.finish(point, status or self._ending(point))

    def finish(self, point: ConstrainedPoint, status: Status) -> Verdict:
        """End the run, after one more step if that makes the limits hold exactly."""
        if not self.may_step:
            return status
        last = (self._program.land and self._program.land(point)) or point
        inside = just_inside(self._program, last)
        if inside and self._test.infeasibility(inside) <= self._test.infeasibility(last):
            last = inside
        self.last = last, status
        return status if last is point else last

    def _noise_was_stale(self, point: ConstrainedPoint) -> bool:
        """Measure the noise again if that was done at a far larger f; say if it has shrunk."""
        objective = self._program.objective
        assumed = objective.function.noise(point.value)
        if not (is_noisy(objective, point) and 2 * assumed < objective.function.measured_noise):
            return False
        return note_noise(objective, point) and objective.function.noise(point.value) < assumed

    def _ending(self, point: ConstrainedPoint) -> Status:
        objective = self._program.objective
        plain = self._test.by_default and not is_noisy(objective, point)
        return statuses.CONVERGED if plain else at_noise(objective, point)

    def _wrong_jac(self, point: ConstrainedPoint) -> Status | None:
        objective, start, slope = self._program.objective, self._start, largest(point.reduced)
        fault = wrong_jac_on_the_way(objective, start, self._earlier, point, slope)
        if not fault and self._program.land:  # a barrier lets f rise, so no search has tested jac
            return wrong_jac(objective, point, start.x - point.x, slope)
        return fault

    def _refuted(self, point: ConstrainedPoint) -> Verdict | None:
        """Look for a lower feasible point, if nothing has borne out the derivatives of f."""
        program, objective = self._program, self._program.objective
        surprise = objective.differences and is_surprising(objective, self._earlier, point)
        if not (surprise or point is self._start):
            return None

        def is_feasible(x: Vector) -> bool:
            return not program.constraints.excess(program.constraints.values(x)).any()

        found = refute(objective, point, 10 * point.optimality, FEW_LENGTHS, is_feasible)
        if found is None:
            return None
        self._refutals += 1
        self._precision.review(point, True)
        lower = program.trial(found[0])
        usable = self._refutals <= MOST_REFUTALS and lower.value < math.inf
        return lower if usable and program.differentiate(lower) else no_progress(objective, point)

    def _lower_than_saddle(self, point: ConstrainedPoint) -> ConstrainedPoint | None:
        hessian = self._hessian
        if point.prediction and point.prediction.convex:
            return None
        exact = isinstance(hessian, GivenHessians) and hessian.complete and hessian.summed(point)
        return leave_constrained_saddle(self._program, point, exact.base) if exact else None
