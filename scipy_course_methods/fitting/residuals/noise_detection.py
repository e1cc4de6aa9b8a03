"""Finds out when the residuals are noisier than was assumed, and measures by how much."""

from __future__ import annotations

import math

import numpy as np

from ...problem.arrays import Vector, largest, norm
from ...problem.feasible import FeasibleSet
from ...problem.function import Function
from ...problem.noise import measure_jumps, measure_noise
from ...problem.noise_level import SAME_NOISE
from ...problem.units import Units
from ..linear.jacobians import Jacobian, term_sizes
from .residual_noise import ResidualNoise

SHORT = 1e-2  # a step of this share of x, at most, should follow the linear model
MOST_CURVATURE = 30.0  # no smooth model is expected to curve on a scale this far below x's own
SHORTEST_STRETCH = 1e-4  # of x, along which jumps are sought
HARMFUL = 1e4  # times the rounding: such noise leaves forward differences only 4 digits
NOISE_TO_SIGNAL = 0.1  # jumps beyond this share of the first residuals hide the fit itself
ZIGZAG = 2.0  # the largest zigzag in a table of white noise is about this many times that noise
MOST_TERMS = 1e7  # times the noise: terms beyond this may come from a Jacobian that is itself noise


class NoiseDetector:
    """Experiments on the residuals. What they show goes to the `ResidualNoise`."""

    def __init__(
        self, residuals: Function, noise: ResidualNoise, feasible: FeasibleSet, units: Units
    ) -> None:
        self._residuals, self._noise = residuals, noise
        self._feasible, self._units = feasible, units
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
        lengths = math.sqrt(self._noise.precision) * self._units.sizes(x)
        near = self._feasible.move(x, step * (0.5 / largest(step / lengths)))[0]
        error = norm(self._residuals(near) - residuals - jacobian @ (near - x))
        return HARMFUL * self._noise.measured < error < math.inf

    def suggests_noise(
        self, x: Vector, residuals: Vector, jacobian: Jacobian, step: Vector, found: Vector
    ) -> bool:
        """Return whether |r(x + p) - r - J p| is more than curvature would explain."""
        error = norm(found - residuals - jacobian @ step)
        move = largest(step / self._units.sizes(x))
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
        function, noise, sizes = self._residuals, self._noise, self._units.sizes(x)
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
