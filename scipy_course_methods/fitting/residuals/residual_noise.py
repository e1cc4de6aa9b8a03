"""The error in the residuals: rounding, until a failed step suggests more and that is measured."""

from __future__ import annotations

import math

import numpy as np

from ...problem.arrays import EPS, Vector, largest, norm
from ...problem.feasible import FeasibleSet
from ...problem.function import SAME_NOISE, Function
from ...problem.noise import measure_jumps, measure_noise
from ...problem.units import Units
from ..linear.jacobians import Jacobian, term_sizes

SHORT = 1e-2  # a step of this share of x, at most, should follow the linear model
SHARPEST = 30.0  # no smooth model is expected to bend on a scale this many times below x's own
SHORTEST_STRETCH = 1e-4  # of x, along which jumps are sought
SPOILT = 1e4  # times the rounding: such noise leaves forward differences only 4 digits
LEGIBLE = 0.1  # jumps beyond this share of the first residuals hide the fit itself
ZIGZAG = 2.0  # the largest zigzag in a table of white noise is about this many times that noise
STALE = 30.0  # noise is measured again once the residuals have shrunk by this factor
NOTABLE = 1e-12  # of the terms; less is rounding, even if it had to be measured
SWAMPED = 1e7  # times the noise: terms beyond this may come from a Jacobian that is itself noise
COARSEST = 1e-3  # the precision that sets difference steps, which then stay within 3% of x


class ResidualNoise:
    """Keeps `residuals.precision`, and so the difference steps, in line with the noise.

    Noise is taken to shrink with the terms that make up the residuals, but not to grow with them.
    """

    def __init__(self, residuals: Function, feasible: FeasibleSet, units: Units) -> None:
        self._residuals, self._feasible, self._units = residuals, feasible, units
        self.rounding = EPS  # of the type that the residuals come in
        self.first = 0.0  # the norm of the residuals at the start
        self._relative = EPS
        self._level = 0.0  # as measured
        self._terms = self._measured_at = math.inf  # the norms of the terms and residuals there
        self._done_at: Vector | None = None  # a second measurement there would tell nothing new
        self._is_new = self._has_tried_short_step = False
        self._sharpest = SHARPEST  # raised after each false alarm

    @property
    def level(self) -> float:
        """The norm of the residuals' errors, or 0 if they are those of double precision."""
        return self._residuals.measured_noise if self._relative > NOTABLE else 0.0

    def precision(self, terms: float) -> float:
        """Return the relative error of residuals that are made of terms with this norm."""
        residuals = self._residuals
        if residuals.precision > self._relative:  # the function has noted a coarser type
            self.rounding = residuals.precision
        self._relative = residuals.precision = self.rounding
        if self._level:
            self._terms = self._terms or terms
            self._relative = max(self.rounding, self._level / max(terms, self._terms))
            residuals.precision = min(self._relative, COARSEST)
        residuals.measured_noise = self._relative * terms
        return self._relative

    def take_news(self) -> bool:
        """Return whether a measurement has changed the noise since this was last asked."""
        was_new, self._is_new = self._is_new, False
        return was_new

    def is_stale(self, residuals: Vector) -> bool:
        """Return whether the noise was measured so far from here that it may be less by now."""
        return self._level > 0 and STALE * norm(residuals) < self._measured_at

    def spoils_differences(
        self, x: Vector, residuals: Vector, jacobian: Jacobian, step: Vector
    ) -> bool:
        """Return whether J fails even over a forward difference's step. This is tried only once."""
        if self._has_tried_short_step:
            return False
        self._has_tried_short_step = True
        lengths = math.sqrt(self._residuals.precision) * self._units.sizes(x)
        near = self._feasible.move(x, step * (0.5 / largest(step / lengths)))[0]
        miss = norm(self._residuals(near) - residuals - jacobian @ (near - x))
        return SPOILT * self._residuals.measured_noise < miss < math.inf

    def explains(
        self, x: Vector, residuals: Vector, jacobian: Jacobian, step: Vector, found: Vector
    ) -> bool:
        """Return whether `found` misses its forecast by more than a bend would explain."""
        miss = norm(found - residuals - jacobian @ step)
        move = largest(step / self._units.sizes(x))
        return (
            move < SHORT
            and SAME_NOISE * self._residuals.measured_noise < miss < math.inf
            and miss > self._sharpest * move * norm(term_sizes(jacobian, step))
        )

    def measure(
        self, x: Vector, residuals: Vector, jacobian: Jacobian, step: Vector, finely: bool = True
    ) -> bool:
        """Measure the noise; return whether it is far from what was assumed.

        The scatter of neighbouring values is measured if `finely`. Unless that is large, jumps are
        sought along the step.
        """
        if x is self._done_at:
            return False
        function, sizes = self._residuals, self._units.sizes(x)
        terms, level = norm(term_sizes(jacobian, x) + np.abs(residuals)), 0.0
        if finely or self._level:
            level = measure_noise(function, self._feasible, x, residuals, sizes)
        if level <= SPOILT * self.rounding * min(terms, self.first):
            stretch = step * max(1.0, SHORTEST_STRETCH / largest(step / sizes))
            jump = measure_jumps(function, self._feasible, x, residuals, sizes, stretch) / ZIGZAG
            # A greater jump is a cliff, as where a model gives a huge value outside its domain.
            if jump <= max(LEGIBLE * self.first, min(LEGIBLE**2 * terms, self.first / LEGIBLE)):
                level = max(level, jump)
        self._done_at = x if finely or level else None
        assumed, self._measured_at = function.measured_noise, norm(residuals)
        if level <= SAME_NOISE * assumed:
            self._sharpest *= SHARPEST
            if not self._level or level >= assumed / SAME_NOISE:
                return False
        self._level, self._terms = level, 0.0
        self.precision(min(terms, max(SWAMPED * level, self._measured_at)) if level else terms)
        self._terms, self._is_new = 0.0, True  # the next Jacobian will show the terms
        return True
