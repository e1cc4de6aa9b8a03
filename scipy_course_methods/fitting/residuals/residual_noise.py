"""The noise level of a fit's residuals, which follows the size of the terms that make them up."""

from __future__ import annotations

import math

from ...problem.arrays import EPS
from ...problem.noise_level import NoiseLevel

NOTABLE = 1e-12  # of the terms; less is rounding, even if it had to be measured
COARSEST = 1e-3  # the precision that sets difference steps, which then stay within 3% of x
STALE = 30.0  # a measurement is out of date once the residuals have shrunk by this factor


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
