"""The noise in a fit's residuals: assumed from their terms, and measured if steps show more."""

from __future__ import annotations

import math

import numpy as np

from ...problem.arrays import EPS, Vector, largest, norm
from ...problem.feasible import FeasibleSet
from ...problem.function import Function
from ...problem.noise import measure_jumps, measure_noise
from ...problem.noise_level import SAME_NOISE, NoiseLevel
from ...problem.sizes.sizing import Sizing
from ..linear.jacobians import Jacobian, term_sizes

NOTABLE = 1e-12  # of the terms; less is rounding, even if it had to be measured
COARSEST = 1e-3  # the precision that sets difference steps, which then stay within 3% of x
STALE = 30.0  # a measurement is out of date once the residuals have shrunk by this factor

SHORT = 1e-2  # a step of this share of x, at most, should follow the linear model
MOST_CURVATURE = 30.0  # no smooth model is expected to curve on a scale this far below x's own
SHORTEST_STRETCH = 1e-4  # of x, along which jumps are sought
HARMFUL = 1e4  # times the rounding: such noise leaves forward differences only 4 digits
NOISE_TO_SIGNAL = 0.1  # jumps beyond this share of the first residuals hide the fit itself
ZIGZAG = 2.0  # the largest zigzag in a table of white noise is about this many times that noise
MOST_TERMS = 1e7  # times the noise: terms beyond this may come from a Jacobian that is itself noise


class ResidualNoise(NoiseLevel):
    """A residual is as a rule a small difference of large terms, and inherits their error.

    With T = | |J| |x| + |r| | the norm of those terms, the error is relative * T. Measured noise
    is taken to shrink with T, but not to grow with it.
    """

    def __init__(self) -> None:
        super().__init__(scalar=False)
        self.rounding = EPS  # of the type that the residuals come in
        self.relative = EPS
        self.revision = 0  # counts the measurements that changed the level
        self._level = 0.0  # as measured
        self._terms = self._residuals = math.inf  # T and |r| where that was

    @property
    def beyond_rounding(self) -> float:
        """The norm of the residuals' errors, or 0 if they are those of double precision."""
        return self.measured if self.relative > NOTABLE else 0.0

    @property
    def was_measured(self) -> bool:
        return self._level > 0

    def is_stale(self, residual_norm: float) -> bool:
        """Return whether the noise was measured so far from here that it may be less by now."""
        return self.was_measured and STALE * residual_norm < self._residuals

    def note_type(self, precision: float) -> None:
        super().note_type(precision)
        self.rounding = max(self.rounding, precision)

    def note_terms(self, terms: float) -> None:
        """Bring the level in line with T at a new Jacobian."""
        self.relative = self.precision = self.rounding
        if self._level:
            self._terms = self._terms or terms
            self.relative = max(self.rounding, self._level / max(terms, self._terms))
            self.precision = min(self.relative, COARSEST)
        self.measured = self.relative * terms

    def note_unchanged(self, residual_norm: float) -> None:
        """Take note that a measurement has borne out the level."""
        self._residuals = residual_norm

    def revise(self, level: float, terms: float, residual_norm: float) -> None:
        """Take on a measured level. `terms` stands in for T until the next Jacobian."""
        self._level, self._terms, self._residuals = level, 0.0, residual_norm
        self.note_terms(terms)
        self._terms, self.revision = 0.0, self.revision + 1


class NoiseDetector:
    """Experiments on the residuals. What they show goes to the `ResidualNoise`."""

    def __init__(
        self, residuals: Function, noise: ResidualNoise, feasible: FeasibleSet, sizing: Sizing
    ) -> None:
        self._residuals, self._noise = residuals, noise
        self._feasible, self._sizing = feasible, sizing
        self._first = 0.0  # the norm of the residuals at the start
        self._done_at: Vector | None = None  # a second measurement there would tell nothing new
        self._has_tried_short_step = False
        self._most_curvature = MOST_CURVATURE  # raised after each false alarm

    def begin(self, residuals: Vector) -> None:
        """Take in the residuals at the start."""
        self._first = norm(residuals)

    def try_short_step(
        self, x: Vector, residuals: Vector, jacobian: Jacobian, step: Vector
    ) -> bool:
        """Return whether J fails even over a forward difference's step. This is tried only once."""
        if self._has_tried_short_step:
            return False
        self._has_tried_short_step = True
        lengths = math.sqrt(self._noise.precision) * self._sizing.sizes(x)
        near = self._feasible.move(x, step * (0.5 / largest(step / lengths)))[0]
        error = norm(self._residuals(near) - residuals - jacobian @ (near - x))
        return HARMFUL * self._noise.measured < error < math.inf

    def suggests_noise(
        self, x: Vector, residuals: Vector, jacobian: Jacobian, step: Vector, found: Vector
    ) -> bool:
        """Return whether |r(x + p) - r - J p| is more than curvature would explain."""
        error = norm(found - residuals - jacobian @ step)
        move = largest(step / self._sizing.sizes(x))
        return (
            move < SHORT
            and SAME_NOISE * self._noise.measured < error < math.inf
            and error > self._most_curvature * move * norm(term_sizes(jacobian, step))
        )

    def measure(
        self, x: Vector, residuals: Vector, jacobian: Jacobian, step: Vector, finely: bool = True
    ) -> bool:
        """Measure the noise; return whether it is far from what was assumed.

        The noise between neighbouring values is measured if `finely`. Unless that is large, jumps
        are sought along the step.
        """
        if x is self._done_at:
            return False
        function, noise, sizes = self._residuals, self._noise, self._sizing.sizes(x)
        terms, level = norm(term_sizes(jacobian, x) + np.abs(residuals)), 0.0
        if finely or noise.was_measured:
            level = measure_noise(function, self._feasible, x, residuals, sizes)
        if level <= HARMFUL * noise.rounding * min(terms, self._first):
            stretch = step * max(1.0, SHORTEST_STRETCH / largest(step / sizes))
            jump = measure_jumps(function, self._feasible, x, residuals, sizes, stretch) / ZIGZAG
            # A greater jump is no noise: the model gives a huge value outside its domain, say.
            share, first = NOISE_TO_SIGNAL, self._first
            if jump <= max(share * first, min(share**2 * terms, first / share)):
                level = max(level, jump)
        self._done_at = x if finely or level else None
        length = norm(residuals)
        if level <= SAME_NOISE * noise.measured:
            self._most_curvature *= MOST_CURVATURE
            if not noise.was_measured or level >= noise.measured / SAME_NOISE:
                noise.note_unchanged(length)
                return False
        noise.revise(level, min(terms, max(MOST_TERMS * level, length)) if level else terms, length)
        return True
