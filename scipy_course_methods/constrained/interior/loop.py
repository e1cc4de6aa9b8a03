"""The interior-point method: its first iterate, and its Newton steps along the central path."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator

import numpy as np

from ...curvature.source import HessianNotFinite
from ...problem.arrays import Vector, dot, largest
from ...problem.calls import LimitReached
from ...problem.objective import Stalled
from ..hessians import LagrangianHessian
from ..point import ConstrainedPoint, Prediction
from ..program import Program
from ..sqp.loop import SQP
from .barrier import Barrier, Iterate, sizes_at, zero_hessian
from .barrier_update import BarrierUpdate, NewtonStep
from .crossover import crossover
from .feasibility import restore_for_filter
from .filter_search import FilterSearch
from .primal_dual import Newton

SHORT = 0.05  # a step is short if it is below this share of the Newton step
MOST_SHORT_STEPS = 5  # this many short steps in a row, far from feasible, call for restoration
MOST_STARTS = 2  # the most starts of the barrier method before SQP takes over
VANISHING = 1e-4  # a row's gradient has vanished at this share of the largest norm that it has had
NEGLIGIBLE_CHANGE = 1e-12  # a relative change in a multiplier that is mere rounding
# The least shift of the Hessian after a failed search, relative to size(f) / size(x)^2. It turns
# the direction towards the gradient.
RETRY_SHIFT = 1.0
RETRY_GROWTH = 100.0  # the factor on the shift of the Hessian after a failed search

# The first iterate's distance from each bound, as a share of the entry's size or of its range.
BOUND_PUSH = 1e-2
FIRST_MU = 0.1  # the first mu, relative to the size of f
# The first mu times the number of bounds is at most this many times sum|gradient * sizes|.
MOST_COMPLEMENTARITY = 10.0
# At a start with multipliers, the push off the bounds is multiplied by this and mu by its square.
WARM_START = 1e-3
# The most halvings of a push off the bounds that leads to where f is not defined or not allowed.
HALVINGS = 30
# The first multipliers are dropped if |y| * size(row) exceeds this many times the size of f.
MOST_MULTIPLIER = 1e3


class InteriorPoint:
    """The algorithm. Started again at its latest point, it keeps mu, the slacks and multipliers."""

    _mu_update: BarrierUpdate
    _gradient: Vector  # at the latest point, before the termination test could refine it

    def __init__(self, program: Program, hessian: LagrangianHessian) -> None:
        self._program, self._hessian, self._barrier = program, hessian, Barrier(program)
        self._newton = Newton(self._barrier)
        self._start: ConstrainedPoint | None = None
        self._latest: Iterate | None = None
        self._resumed: ConstrainedPoint | None = None
        self._step: NewtonStep | None = None
        self._handed_over = self._was_nearly_feasible = False
        self._starts, self._sqp = 0, SQP(program, hessian)

    def __call__(self, point: ConstrainedPoint) -> Iterator[ConstrainedPoint]:
        """Follow the central path from a point, or hand over to SQP after repeated restarts.

        A run that has been nearly feasible fails if the feasible set has no interior, or if the
        path ends at a higher f than the start. Neither troubles SQP. A run that has never been
        nearly feasible is not handed over: SQP would fail too, at many times the cost.
        """
        restarted = point is self._start or self._starts >= MOST_STARTS
        self._handed_over |= restarted and self._was_nearly_feasible
        self._was_nearly_feasible |= not point.violation
        self._start = self._start or point
        return self._sqp(point) if self._handed_over else self._follow(point)

    @property
    def is_interior(self) -> bool:
        return self._start is not None and not self._handed_over

    @property
    def has_active_set(self) -> bool:
        return self._sqp.has_active_set

    def update_model(self, point: ConstrainedPoint) -> None:
        self._sqp.update_model(point)

    def crossover(self, point: ConstrainedPoint) -> ConstrainedPoint | None:
        if not self.is_interior:
            return None
        if self._barrier.count and self._step and self._step.equations.iterate.point is point:
            equations, self._step = self._step.equations, None
            with contextlib.suppress(LimitReached, Stalled):
                return crossover(self._barrier, self._newton, equations)
        return None

    def _follow(self, point: ConstrainedPoint) -> Iterator[ConstrainedPoint]:
        """Step towards the minimiser of the barrier problem, while mu falls to 0."""
        barrier, newton, iterate = self._barrier, self._newton, self._enter(point)
        search, short_steps = FilterSearch(barrier, iterate, sizes_at(iterate.point)), 0
        newton_step = self._step_from(iterate)
        while True:
            if self._is_negligible(newton_step):
                raise Stalled
            search.set_mu(mu := self._mu_update.mu)
            if short_steps < MOST_SHORT_STEPS and (
                new := search(newton_step) or search(self._damped(newton_step))
            ):
                self._hessian.update(iterate.point, new.point)
            else:
                found = restore_for_filter(barrier, newton, search, iterate)
                new = centred(barrier, newton, found.point, found.w, mu)
            iterate = self._latest = new
            near = search.violation(new.primal_residual) <= search.small
            self._was_nearly_feasible |= near
            short_steps = 0 if near or (new.point.step or 1.0) >= SHORT else short_steps + 1
            del newton_step  # free a factorisation before the next is made
            try:
                newton_step = self._step_from(iterate)
            except (Stalled, HessianNotFinite, LimitReached):  # the step that led here still counts
                yield iterate.point
                raise
            yield iterate.point

    def _enter(self, point: ConstrainedPoint) -> Iterate:
        """Resume at the latest point, but only once: a second stall there calls for a new start."""
        latest = self._latest
        if latest and point is latest.point and point is not self._resumed:
            self._resumed = point
            has_changed = largest(point.gradient - self._gradient) > largest(point.gradient)
            if has_changed and self._program.objective.is_noisy(point):
                self._hessian.reset()  # it has learnt from differences that were mostly noise
            return self._barrier.iterate(point, latest.w, latest.y, latest.z, self._mu_update.mu)
        self._starts += 1
        iterate, mu = first_iterate(self._barrier, self._newton, point)
        self._mu_update = BarrierUpdate(self._barrier, mu)
        return iterate

    def _step_from(self, iterate: Iterate) -> NewtonStep:
        """Solve Newton's equations, and give the point their predicted decrease."""
        point, self._step = iterate.point, None
        self._gradient = point.gradient
        sizes = sizes_at(point, least_f=self._mu_update.mu if self._barrier.count else 0.0)
        equations = self._newton.at(iterate, self._hessian.at(point), sizes)
        self._step = self._mu_update.next_step(equations, exact=not self._hessian.definite)
        # Where an active row's gradient vanishes, its multiplier inflates the model's curvature.
        vanishing = point.row_scales < VANISHING * self._program.scales.row_scales
        if not largest(iterate.y * point.row_scales * vanishing) > VANISHING * point.gradient_scale:
            step = self._step.affine.w[self._barrier.rows :]
            decrease = abs(dot(point.reduced, step)) / 2
            point.prediction = Prediction(step, decrease, convex=not equations.system.shift)
        return self._step

    def _is_negligible(self, newton_step: NewtonStep) -> bool:
        """Return whether a step would change neither the point nor its multipliers."""
        (point, _, _, y, z), (dw, _, dy, dz) = newton_step.equations.iterate, newton_step.direction
        return self._program.objective.negligible(dw[y.size :], point.x) and all(
            (np.abs(change) <= NEGLIGIBLE_CHANGE * np.abs(now)).all()
            for change, now in ((dy, y), (dz, z))
        )

    def _damped(self, newton_step: NewtonStep) -> NewtonStep:
        """Solve again with a larger shift, after the search has failed."""
        iterate, system = newton_step.equations.iterate, newton_step.equations.system
        mu = self._mu_update.mu
        shift = max(RETRY_SHIFT, RETRY_GROWTH * system.shift)
        equations = self._newton.at(iterate, system.hessian, system.sizes, shift)
        return NewtonStep(equations, equations.direction(mu), mu, newton_step.affine)


def first_iterate(
    barrier: Barrier, newton: Newton, point: ConstrainedPoint
) -> tuple[Iterate, float]:
    """Return an iterate near a point, and the first mu."""
    warm_factor = WARM_START if point.multipliers.any() else 1.0
    point = _off_the_bounds(barrier, point, BOUND_PUSH * warm_factor)
    scales = barrier.program.scales
    sizes = sizes_at(point, least_f=WARM_START * scales.gradient_scale)
    # The barrier's gradient is this large even where f is flat.
    scales.note_gradient_scale(sizes.f)
    margins = BOUND_PUSH * warm_factor * sizes.w
    margins[barrier.rows :] = 0.0
    w = barrier.inside(np.concatenate([point.values, point.x]), margins, BOUND_PUSH * warm_factor)
    total = max(np.abs(point.gradient * point.sizes).sum(), sizes.f)
    mu = warm_factor**2 * min(
        FIRST_MU * sizes.f, MOST_COMPLEMENTARITY * total / max(barrier.count, 1)
    )
    return centred(barrier, newton, point, w, mu), mu


def centred(
    barrier: Barrier, newton: Newton, point: ConstrainedPoint, w: Vector, mu: float
) -> Iterate:
    """Return the iterate with d * z = mu, and least-squares multipliers on the equalities."""
    m, sizes, distances = barrier.rows, sizes_at(point), barrier.distances(w)
    barrier.damp(distances, sizes)
    iterate = barrier.iterate(point, w, np.zeros(m), mu / distances, mu)
    if not (barrier.fixed[:m] & ~barrier.program.constraints.linear).any():
        return iterate  # the first step does not depend on them
    system = newton.at(iterate, zero_hessian(point.x.size), sizes, least_shift=1.0).system
    y = system.solve(-point.reduced, np.zeros(m))[1]
    moderate = largest(y * sizes.w[:m]) <= MOST_MULTIPLIER * sizes.f
    return barrier.iterate(point, w, y, iterate.z, mu) if moderate else iterate


def _off_the_bounds(barrier: Barrier, point: ConstrainedPoint, push: float) -> ConstrainedPoint:
    """Return a new point a little inside the bounds, or the same one if there is no need or way."""
    program, sizes = barrier.program, sizes_at(point).w
    w = np.concatenate([point.values, point.x])
    for _ in range(HALVINGS):
        x = barrier.inside(w, push * sizes, push)[barrier.rows :]
        if np.array_equal(x, point.x):
            break
        moved = program.trial(x)
        if moved.value < math.inf and program.differentiate(moved):
            return moved
        push /= 2
    return point
