"""The interior-point method: Newton's method on the KKT conditions, with gap * z = mu."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import numpy as np

from ...curvature.source import HessianNotFinite
from ...problem.arrays import Vector, dot, largest
from ...problem.calls import LimitReached
from ...problem.objective import Stalled
from ..hessians.secant import LagrangianHessian
from ..point import ConstrainedPoint, Prediction
from ..program import Program
from ..sqp.loop import sqp
from .barrier import Barrier, Iterate, scale_at
from .crossover import landed
from .feasibility import restore
from .filter_search import FilterSearch
from .first_iterate import centred, first_iterate
from .primal_dual import Newton
from .schedule import Aim, Schedule

SHORT, CRAWL = 0.05, 5  # so many steps this short, far from feasible, call for restoration
MOST_STARTS = 2  # on a path; SQP takes over after them
VANISHING = 1e-4  # of the largest span that a row has had
STILL = 1e-12  # a relative change in a multiplier that is mere rounding
RETRY_SHIFT, RETRY_GROWTH = 1.0, 100.0  # turn a direction that failed towards the gradient


class InteriorPoint:
    """The algorithm. Started again at its latest point, it keeps mu, the slacks and multipliers."""

    _schedule: Schedule
    _gradient: Vector  # at the latest point, before the judge could sharpen it

    def __init__(self, program: Program, hessian: LagrangianHessian) -> None:
        self._program, self._hessian, self._barrier = program, hessian, Barrier(program)
        self._newton = Newton(self._barrier)
        self._start: ConstrainedPoint | None = None
        self._latest: Iterate | None = None
        self._resumed: ConstrainedPoint | None = None
        self._aim: Aim | None = None
        self._gave_way = self._came_near = False
        self._starts = 0

    def __call__(self, point: ConstrainedPoint) -> Iterator[ConstrainedPoint]:
        """Follow the path from a point, unless the judge keeps sending the run back.

        If it has been near the constraints, they leave no interior or the path ends above the
        start. SQP minds neither. If not, SQP would only find the same, at many times the cost.
        """
        sent_back = point is self._start or self._starts >= MOST_STARTS
        self._gave_way |= sent_back and self._came_near
        self._came_near |= not point.violation
        self._start = self._start or point
        self._program.land = None if self._gave_way else self._land
        return sqp(self._program, self._hessian, point) if self._gave_way else self._follow(point)

    def _land(self, point: ConstrainedPoint) -> ConstrainedPoint | None:
        """Return the solution next to the latest point that lies on its active limits exactly."""
        if self._barrier.count and self._aim and self._aim.equations.iterate.point is point:
            equations, self._aim = self._aim.equations, None
            with contextlib.suppress(LimitReached, Stalled):
                return landed(self._barrier, self._newton, equations)
        return None

    def _follow(self, point: ConstrainedPoint) -> Iterator[ConstrainedPoint]:
        """Step towards the minimiser of the barrier problem, while mu falls to 0."""
        barrier, newton, iterate = self._barrier, self._newton, self._enter(point)
        search, short_steps = FilterSearch(barrier, iterate, scale_at(iterate.point)), 0
        aim = self._aim_from(iterate)
        while True:
            if self._is_still(aim):
                raise Stalled
            search.take_up(mu := self._schedule.mu)
            if short_steps < CRAWL and (new := search(aim) or search(self._damped(aim))):
                self._hessian.update(iterate.point, new.point)
            else:
                found = restore(barrier, newton, search, iterate)
                new = centred(barrier, newton, found.point, found.w, mu)
            iterate = self._latest = new
            self._came_near |= (near := search.violation(new.miss) <= search.small)
            short_steps = 0 if near or (new.point.step or 1.0) >= SHORT else short_steps + 1
            del aim  # free a factorisation before the next is made
            try:
                aim = self._aim_from(iterate)
            except (Stalled, HessianNotFinite, LimitReached):  # the step that led here still counts
                yield iterate.point
                raise
            yield iterate.point

    def _enter(self, point: ConstrainedPoint) -> Iterate:
        """Resume at the latest point, but only once: a second stall there calls for a new start."""
        latest = self._latest
        if latest and point is latest.point and point is not self._resumed:
            self._resumed = point
            if largest(point.gradient - self._gradient) > largest(point.gradient):
                self._hessian.reset()  # it has learnt from differences that were mostly noise
            return self._barrier.iterate(point, latest.w, latest.y, latest.z, self._schedule.mu)
        self._starts += 1
        iterate, mu = first_iterate(self._barrier, self._newton, point)
        self._schedule = Schedule(self._barrier, mu)
        return iterate

    def _aim_from(self, iterate: Iterate) -> Aim:
        """Solve Newton's equations, and tell the point what they leave to be gained."""
        point, self._aim = iterate.point, None
        self._gradient = point.gradient
        scale = scale_at(point, least_f=self._schedule.mu if self._barrier.count else 0.0)
        equations = self._newton.at(iterate, self._hessian.at(point), scale)
        self._aim = self._schedule.aim(equations, exact=not self._hessian.definite)
        # Where an active row's gradient vanishes, its multiplier inflates the model's curvature.
        vanishing = point.scaled_row_norms < VANISHING * self._program.scales.scaled_row_norms
        if (
            not largest(iterate.y * point.scaled_row_norms * vanishing)
            > VANISHING * point.scaled_gradient_norm
        ):
            step = self._aim.to_solution.w[self._barrier.rows :]
            decrease = abs(dot(point.reduced, step)) / 2
            point.prediction = Prediction(step, decrease, convex=not equations.system.shift)
        return self._aim

    def _is_still(self, aim: Aim) -> bool:
        """Return whether a step would change neither the point nor its multipliers."""
        (point, _, _, y, z), (dw, _, dy, dz) = aim.equations.iterate, aim.direction
        return self._program.objective.negligible(dw[y.size :], point.x) and all(
            (np.abs(change) <= STILL * np.abs(now)).all() for change, now in ((dy, y), (dz, z))
        )

    def _damped(self, aim: Aim) -> Aim:
        iterate, system, mu = aim.equations.iterate, aim.equations.system, self._schedule.mu
        shift = max(RETRY_SHIFT, RETRY_GROWTH * system.shift)
        equations = self._newton.at(iterate, system.hessian, system.scale, shift)
        return Aim(equations, equations.direction(mu), mu, aim.to_solution)
