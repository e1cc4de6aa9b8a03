"""The sizes of a fit's variables: from the start, or near 0 from their columns of the Jacobian."""

from __future__ import annotations

from statistics import median  # of a few numbers, ten times as quick as NumPy's

import numpy as np

from ..arrays import Mask, Vector, norm
from ..feasible import FeasibleSet
from .sizing import PLAUSIBLE, Sizing

NEAR_ZERO = 0.25  # of its start: from here in, a variable takes steps that can carry it through 0
REVISIONS = 3  # a variable may have no effect until others have moved
INSENSITIVE = 1e-3  # a start with this share of the usual effect might as well be 0
NEGLIGIBLE_EFFECT = 1e-7  # effects below this share of |r| come from a factor near 0
OVERSIZED = 30.0  # times the terms of the residuals: no variable's size has a greater effect
FAR_OFF = 1e3  # differences are taken again if a size shrinks by more than this factor


class FitSizes:
    """Tells `sizing` what the Jacobian shows, and gives the shape of the trust region."""

    def __init__(self, sizing: Sizing, x0: Vector, feasible: FeasibleSet) -> None:
        self._sizing, self._feasible = sizing, feasible
        self._start = np.abs(x0)
        self._least = NEAR_ZERO * self._start
        self._has_zeros = np.count_nonzero(x0) < x0.size
        self.start_afresh()

    def start_afresh(self) -> None:
        """Forget the Jacobians that have been seen, as when they turn out to have been noise."""
        self._unsized = self._start < PLAUSIBLE[0]
        self._largest_norms: Vector | float = 0.0
        self.revisions_left = (
            REVISIONS if np.count_nonzero(self._unsized) else 0
        )  # those still to be taken

    def of_steps(self, x: Vector) -> Vector:
        """Return the lengths in which a step is round. They follow any change of x's units."""
        sizes: Vector = np.maximum(np.abs(x), self._least)
        unrevised = self._sizing.unrevised()
        if unrevised is None and not self._has_zeros:
            return sizes
        from_start = self._start > 0 if unrevised is None else unrevised & (self._start > 0)
        return np.where(from_start, sizes, self._sizing.sizes(x))

    @staticmethod
    def balanced(scale: Vector, column_norms: Vector, terms: float, linear: Mask | None) -> Vector:
        """Return the scale with no variable's effect far above the terms, nor a linear one's below.

        A start like 1 can be many powers of ten off, and leave weak directions no digits.
        """
        natural = column_norms / terms
        balanced = np.maximum(scale, natural / OVERSIZED)
        if linear is not None:
            balanced = np.where(linear & (natural > 0), np.minimum(balanced, natural), balanced)
        return balanced if terms > 0 and (balanced != scale).any() else scale

    def revise(self, residuals: Vector, column_norms: Vector) -> bool:
        """Size each variable that starts near 0 so that |J_i| size_i is the others' median.

        Return whether one turned out so small that its difference step was far too long.
        """
        self.revisions_left -= 1
        sizing, start, box = self._sizing, self._start, self._feasible
        slopes = self._largest_norms = np.fmax(self._largest_norms, column_norms)
        effects = (slopes * start)[~self._unsized & (slopes > 0)]
        effect, misfit = median(effects.tolist()) if effects.size else 0.0, norm(residuals)
        effect = effect if effect > NEGLIGIBLE_EFFECT * misfit else misfit
        self._unsized &= slopes * start <= INSENSITIVE * effect
        plausible = np.minimum(np.where(start, 1.0, PLAUSIBLE[1]), box.upper - box.lower)
        sizes = np.minimum(effect / slopes, np.maximum(plausible, sizing.least_sizes))
        revised = self._unsized & (slopes > 0) & (sizes > start)
        too_long = (revised & (FAR_OFF * sizes < sizing.least_sizes)).any()
        sizing.set_least_sizes(np.where(revised, sizes, sizing.least_sizes))
        return bool(too_long)
