"""The KKT conditions as a stopping test, and the signs that a run will not meet them."""

from __future__ import annotations

import math

import numpy as np

from ..interface.options import Options
from ..problem.arrays import EPS, largest
from ..stopping.convergence import GradientTest
from .kkt_system import row_sizes
from .program import ConstrainedPoint, Program

FEASIBLE = 1e-8  # the default tolerance on each constraint; less for one with a small gradient
NEARLY_FEASIBLE = 1e-6  # enough where no further progress is possible
ROUGHLY_FEASIBLE = 1e-4  # below this, a run's trouble is not with feasibility
# The Lagrangian's gradient counts as zero if it is a small share of the terms that cancel in it:
# RELATIVE if it is SMALL as well, and otherwise only a share that is mere rounding.
RELATIVE, SMALL, CANCELLED = 1e-7, 1e-3, 1e-14
PATIENCE = 25  # iterations without a record in f, the violation or the KKT error
CRAWL = 3  # short steps in a row that hardly lower the violation
BLOWN_UP = 1e9  # multipliers of this many times the gradient will not come back


class KKTTest:
    """Watches the iterates of a constrained run."""

    def __init__(self, program: Program, options: Options) -> None:
        self._program, self._options = program, options
        self._gradient_test = GradientTest(program.objective, options.tolerances())
        given = FEASIBLE if options.gtol is None else min(options.gtol, NEARLY_FEASIBLE)
        self._feasible = min(given, options.ftol or math.inf)
        self.slopes = np.zeros(program.constraints.lower.size)  # the largest of each row so far
        self.steepest = 0.0  # and that of f
        self._most_rounding = self._row_sizes = self.slopes
        self._slope = self._latest = math.inf
        self.restart()

    @property
    def tolerance(self) -> float:
        """The tolerance on the gradient that the latest point was held to."""
        return self._gradient_test.tolerance

    def restart(self) -> None:
        """Forget the records, because the run goes on from somewhere else."""
        self._records = np.full(3, np.inf)
        self._idle = self._crawl = 0
        self._violation = math.inf

    def note(self, point: ConstrainedPoint) -> None:
        """Learn the problem's scale from an iterate."""
        if not self.slopes.any():  # an x that runs away must not excuse any violation as rounding
            slopes = row_sizes(point.jacobian) * self._program.length(point.x)
            first = point.rounding + EPS * (np.abs(point.excess) + slopes)
            first[self._program.constraints.linear] = np.inf
            self._most_rounding = np.maximum(NEARLY_FEASIBLE / 2, 1e6 * first)
        self._row_sizes = row_sizes(point.jacobian)
        self.slopes = np.maximum(self.slopes, self._row_sizes)
        latest = largest(point.gradient)
        self._slope, self._latest = min(latest, self._latest), latest  # one wild value is ignored
        self.steepest = max(self.steepest, latest)

    def is_feasible(self, point: ConstrainedPoint, tolerance: float | None = None) -> bool:
        """Return whether each constraint holds to a tolerance, by default the final one."""
        scale = np.minimum(1.0, self.slopes * self._program.length(point.x))
        allowed = (self._feasible if tolerance is None else tolerance) * scale
        allowed += np.minimum(point.rounding, self._most_rounding)
        return bool((np.abs(point.excess) <= allowed).all())

    def is_stationary(self, point: ConstrainedPoint) -> bool:
        """Return whether the Lagrangian's gradient and the complementarity are small enough."""
        options, slope = self._options, self._slope
        passes = self._gradient_test.passes(point, slope)
        relative = RELATIVE if point.optimality <= SMALL else CANCELLED
        if not (passes or options.replaces_default_test) and point.optimality <= relative * slope:
            allowed = relative * point.terms() + self.tolerance
            passes = bool((np.abs(point.reduced) <= allowed).all()) and (
                relative == CANCELLED or self._gradient_test.is_flat_in_each(point)
            )
        return passes and point.optimality**2 <= (options.ftol or math.inf) * max(1.0, slope**2)

    def multiplier_ratio(self, point: ConstrainedPoint) -> float:
        """Return the pull of the strongest constraint over the steepest slope of f so far."""
        pulls = point.multipliers[: point.values.size] * self._row_sizes
        return largest(pulls) / self.steepest if self.steepest else 0.0

    def is_hopeless(self, point: ConstrainedPoint) -> bool:
        """Return whether the run has stopped making progress. Every iterate must come by."""
        near = self.is_feasible(point, ROUGHLY_FEASIBLE)
        now = np.array([point.value, point.violation, max(point.optimality, point.violation)])
        margins = 0.1 * now
        margins[0] = self._program.objective.noise(point.value) if near else 1e-3 * abs(point.value)
        better = now < self._records - margins
        self._records = np.where(better, now, self._records)
        self._idle = 0 if better.any() else self._idle + 1
        crawling = not near and (point.step or 1.0) < 0.1 and now[1] > 0.9 * self._violation
        self._crawl, self._violation = self._crawl + 1 if crawling else 0, now[1]
        return (
            self._idle > PATIENCE or self._crawl >= CRAWL or self.multiplier_ratio(point) > BLOWN_UP
        )
