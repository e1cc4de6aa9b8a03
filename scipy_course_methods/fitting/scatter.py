"""The error in the residuals: rounding, until a failed step suggests more and that is measured."""

from __future__ import annotations

import math

import numpy as np

from ..problem.arrays import EPS, Vector, largest, norm
from ..problem.feasible import FeasibleSet
from ..problem.function import SAME_NOISE, Function
from ..problem.noise import measure_jumps, measure_noise
from ..problem.units import Units
from .jacobians import Jacobian, term_sizes

SHORT = 1e-2  # a step of this share of x, at most, should follow the linear model
SHARPEST = 30.0  # no smooth model is expected to bend on a scale this many times below x's own
SHORTEST_STRETCH = 1e-4  # of x, along which jumps are sought
STALE = 30.0  # noise is measured again once the residuals have shrunk by this factor
NOTABLE = 1e-12  # of the terms; less is rounding, even if it had to be measured


class Scatter:
    """Keeps `residuals.precision`, and so the difference steps, in line with the noise.

    Noise is taken to shrink with the terms that make up the residuals, but not to grow with them.
    """

    def __init__(self, residuals: Function, feasible: FeasibleSet, units: Units) -> None:
        self._residuals, self._feasible, self._units = residuals, feasible, units
        self.rounding = EPS  # of the type that the residuals come in
        self._is_new = False
        self._sharpest = SHARPEST  # raised after each false alarm
        self._level, self._terms = 0.0, math.inf  # as measured, and the terms' norm there
        self._measured_at = math.inf  # the residuals' norm there
        self._relative = EPS

    @property
    def level(self) -> float:
        """The norm of the residuals' errors, or 0 if they are those of double precision."""
        return self._residuals.measured_noise if self._relative > NOTABLE else 0.0

    def precision(self, terms: float) -> float:
        """Return the relative error of residuals that are made of terms with this norm."""
        residuals = self._residuals
        if residuals.precision > self._relative:  # the function has noted a coarser type
            self.rounding = residuals.precision
        self._relative = max(self.rounding, self._level / max(terms, self._terms))
        residuals.precision, residuals.measured_noise = self._relative, self._relative * terms
        return self._relative

    def take_news(self) -> bool:
        """Return whether a measurement has changed the noise since this was last asked."""
        was_new, self._is_new = self._is_new, False
        return was_new

    def is_stale(self, residuals: Vector) -> bool:
        """Return whether the noise was measured so far from here that it may be less by now."""
        return self._level > 0 and STALE * norm(residuals) < self._measured_at

    def is_suspected(self, x: Vector, jacobian: Jacobian, step: Vector, miss: float) -> bool:
        """Return whether the residuals missed their forecast by more than a bend would explain."""
        move = largest(step / self._units.sizes(x))
        return (
            move < SHORT
            and SAME_NOISE * self._residuals.measured_noise < miss < math.inf
            and miss > self._sharpest * move * norm(term_sizes(jacobian, step))
        )

    def measure(self, x: Vector, residuals: Vector, jacobian: Jacobian, step: Vector) -> bool:
        """Measure the noise along a step; return whether it is far from what was assumed."""
        function, sizes = self._residuals, self._units.sizes(x)
        stretch = step * max(1.0, SHORTEST_STRETCH / largest(step / sizes))
        level = measure_jumps(function, self._feasible, x, residuals, sizes, stretch) / 4
        assumed = function.measured_noise
        if not level:
            level = measure_noise(function, self._feasible, x, residuals, sizes)
        self._measured_at = norm(residuals)
        if level <= SAME_NOISE * assumed:
            self._sharpest *= 10
            if not self._level or level >= assumed / SAME_NOISE:
                return False
        terms = norm(term_sizes(jacobian, x) + np.abs(residuals))
        self._level, self._terms = level, terms
        self.precision(terms)
        self._is_new = True
        return True
