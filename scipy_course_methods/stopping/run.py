"""The state that the stopping rules share, whatever the kind of problem."""

from __future__ import annotations

import math
from typing import Generic

import numpy as np

from ..problem.arrays import Mask, Vector, largest
from ..problem.interruptions import Progress
from . import criteria, statuses
from .actions import Estimate, Outcome, P, Restart
from .criteria import Criterion
from .merit import Merit
from .progress import Creeping, History, Stagnation
from .statuses import Status
from .tolerances import LOOSE, Tolerances

MOST_RESTARTS = 25  # stalls and refuted claims, after which no rule starts the algorithm again
INSIDE = 1e-2  # of a variable's size: how far a start leaves a bound on which f is not finite
DIVERGED_VALUE = 1e40  # times max(1, |f(x0)|): a value below minus this shows f to be unbounded
DIVERGED_X = 1e100  # times max(1, |x0|): an x beyond this has diverged, whatever f does
FAR_OUT = 1e18  # times max(1, |x0|): an x beyond this has diverged unless f rises further out
RAY = (1.0, 1e2, 1e4, 1e8, 1e12, 1e20, 1e30)  # the multiples of x - x0 at which that is tried
DIVERGENCE_PERIOD = 8  # iterations between those tests


class MeritRun(Generic[P]):
    """A run on a merit function. As it stands it knows values alone, and takes no gradient.

    A kind of problem adds its model: it overrides the methods that predict and measure the
    decrease, and that improve the derivatives.
    """

    GTOL, KINK = criteria.GTOL, criteria.KINK
    MOST_RESETS = 1  # of the model, with no decrease between them

    def __init__(self, merit: Merit[P], asked: Tolerances, remembers: bool = True) -> None:
        self._remembers = remembers  # whether the recent iterates are small enough to keep
        self.merit, self.objective, self.asked = merit, merit.objective, asked
        self.gtol = -math.inf  # the gradient's norm at which the run claims to have converged
        self.restarts = self.resets = 0
        self.value_at_reset = math.inf  # f when the model was last given up
        self.polled: P | None = None  # the latest point that has passed the poll
        self.curvatures: Vector | None = None  # f_ii there, or 0 where it was not measured

    # The course of the run.

    def begin(self, start: P) -> P | Status:
        """Return the first iterate. It leaves the bounds if f or a slope is not finite on them."""
        failure = self._begin_at(start)
        if failure is None or failure.code != statuses.NOT_FINITE:
            return failure or start
        step = INSIDE * self.objective.size(start.x)
        step = Merit.inward(self.merit, start, step * self.merit.on_bounds(start, step / 2))
        if not (step.any() and (inside := self.moved_start(start, step)).value < math.inf):
            return failure
        self.objective.start_again(inside.value)
        return self._begin_at(inside) or inside

    def begin_again(self, point: P) -> Status | None:
        """Measure the descent from this point, because the start gave f no sound scale."""
        self.objective.start_again(point.value)
        return self._begin_at(point)

    def _begin_at(self, start: P) -> Status | None:
        self.history = History(start, self._remembers)
        self.stagnation, self.creeping = Stagnation(), Creeping(start.x.size)
        return self.prepare(start)

    def prepare(self, start: P) -> Status | None:
        """Give the first iterate its derivatives; return a failure if it is unusable."""
        return None if math.isfinite(start.value) else statuses.BAD_START.format(what="f")

    def moved_start(self, start: P, step: Vector) -> P:
        """Return the end of a step from a start that has no derivatives."""
        return self.merit.trial(start, step)

    def observe(self, point: P) -> None:
        self.history.note(point)

    def observe_stall(self, point: P) -> None:
        self.stagnation = Stagnation()
        self.restarts += 1

    def track_progress(self) -> bool:
        history = self.history
        if self.has_stagnated(history.previous, history.latest):
            return True
        return history.iterations % DIVERGENCE_PERIOD == 0 and self.diverges(history.latest)

    def has_stagnated(self, previous: P, point: P) -> bool:
        """Count a step in `stagnation`, and return whether the run has stalled."""
        return False

    def best(self, latest: P) -> P:
        return min(latest, self.history.lowest, key=lambda each: each.value)

    def progress(self) -> Progress:
        return Progress(self.objective.lowest_x, self.objective.lowest_value)

    # What is left to gain.

    def predict(self, point: P) -> Outcome[P] | None:
        """Return what the algorithm's own model says of an iterate, if that is worth a test."""
        return None

    def measure(self, estimate: Estimate[P]) -> Estimate[P]:
        return estimate

    def tolerance(self, point: P) -> float:
        """Return the decrease that is too small to matter or to see, however long the step."""
        return max(LOOSE.relative * self.objective.scale(point.value), self.merit.resolution(point))

    def scale(self, point: P) -> float:
        """Return the change in f that counts as large near a point."""
        return self.objective.scale(point.value) or abs(point.value)

    def gradient_norm(self, point: P) -> float:
        """Return the norm of the reduced gradient, of the order that the caller chose."""
        if self.asked.norm == math.inf:
            return point.optimality
        return float(np.linalg.norm(point.reduced, self.asked.norm))

    def asked_gtol(self, start: P) -> float:
        """Return the larger of the caller's absolute and relative tolerances on the gradient."""
        relative = self.asked.gtol_rel
        return max(self.asked.gtol or 0.0, relative * self.gradient_norm(start) if relative else 0)

    def meets_gtol(self, point: P, norm: float) -> Estimate[P] | None:
        """Claim a point whose gradient has this norm, which is within `gtol`."""
        return Estimate(point).meets(self.GTOL, norm, self.gtol)

    def too_small_to_see(self, point: P) -> Criterion:
        """Return the criterion for a decrease that errors in f would hide."""
        if self.objective.is_noisy(point):
            return criteria.NOISE.format(noise=self.objective.function.noise(point.value))
        return criteria.ROUNDING.format(norm=point.optimality)

    def is_feasible(self, point: P) -> bool:
        """Return whether a point is feasible enough for a run that can get no further."""
        return True

    def is_exact(self, point: P) -> bool:
        """Return whether no point can be lower, as when the residuals of a fit vanish."""
        return False

    # The derivatives.

    def update_noise(self, point: P) -> bool:
        """Measure the noise at a stall; return whether the algorithm now has more to go on."""
        return False

    def errors_could_mislead(self, estimate: Estimate[P]) -> bool:
        """Return whether the errors of finite differences could hide a decrease that counts."""
        return False

    def refine_derivatives(self, point: P) -> bool:
        """Take a point's differences again at a higher order; return whether there is one."""
        return False

    def refute_derivatives(self, point: P) -> Status | None:
        """Blame a derivative that the user gave, if it hides a slope at a supposed solution."""
        return None

    def off_saddle(self, point: P) -> P | None:
        """Return a lower point along negative curvature, if the run has the Hessian to find one."""
        return None

    def unproven_variables(self, point: P) -> Mask | bool:
        """Return the variables whose slopes the poll must test one by one."""
        return False

    def may_be_at_kink(self, estimate: Estimate[P]) -> bool:
        """Return whether the test at a kink applies."""
        return False

    def negligible_slope(self, point: P) -> float:
        """Return the length up to which a combination of gradients counts as zero."""
        return 0.0

    # Going on, or giving up.

    @property
    def may_restart(self) -> bool:
        """Whether the budget that makes every run end allows another restart."""
        return self.restarts <= MOST_RESTARTS

    @property
    def may_move(self) -> bool:
        """Whether a rule may restart the algorithm at another point."""
        return self.may_restart and not self.asked.textbook_steps

    def reset_model(self, point: P) -> None:
        """Make the algorithm forget its model of the curvature."""

    def along_kink(self, lower: P) -> None:
        """Prepare the algorithm to go on from a point that was found along a kink."""
        self.reset_model(lower)

    def after_climb(self, estimate: Estimate[P]) -> Outcome[P] | None:
        """Return what becomes of a claim at a point that is worse than the start."""
        return self.no_progress(estimate.point)

    def restart_at(self, lower: P | None, point: P) -> Restart[P] | Status:
        """Go on from a lower point that has refuted a claim, or fail if that is not allowed."""
        self.restarts += 1
        return Restart(lower) if lower and self.may_move else self.no_progress(point)

    def diagnose(self, estimate: Estimate[P]) -> Status:
        return self.no_progress(estimate.point)

    def no_progress(self, point: P) -> Status:
        """Report a run that is stuck at a point which is no minimiser."""
        if self.objective.is_noisy(point):
            return statuses.NOISY.format(noise=self.objective.function.noise.measured)
        return statuses.STUCK.format(norm=point.optimality)

    def diverges(self, point: P) -> bool:
        """Return whether -f or |x| has grown so far beyond its start that f has no minimum."""
        lowest = -DIVERGED_VALUE * max(1.0, abs(self.objective.start_value))
        if point.value >= lowest and largest(point.x) <= FAR_OUT:
            return False
        growth = largest(point.x) / max(1.0, largest(self.objective.x0))
        if not self.is_feasible(point):
            return False
        if point.value < lowest or growth > DIVERGED_X:
            return True
        return growth > FAR_OUT and self._falls_outwards(point, lowest)

    def is_as_feasible(self, x: Vector, point: P) -> bool:
        """Return whether an x far beyond a point meets the constraints as well, for its size."""
        return True

    def _falls_outwards(self, point: P, lowest: float) -> bool:
        """Return whether f never rises on the ray from x0 beyond a point."""
        objective, feasible = self.objective, self.objective.feasible
        step, value = point.x - objective.x0, point.value
        step = feasible.inward(point.x, step * (np.abs(step) > largest(step) / FAR_OUT**0.5))
        for factor in RAY:
            x, stopped = feasible.move(point.x, factor * step)
            if stopped is not None or not (step.any() and self.is_as_feasible(x, point)):
                return False
            last, value = value, objective.value(x)
            if value > last + objective.resolution(last):
                return False
            if value < lowest:
                break
        return True
