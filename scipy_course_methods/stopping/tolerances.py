"""What the caller asks of a run, as plain numbers."""

from __future__ import annotations

import math
from typing import NamedTuple


class DefaultFtol(NamedTuple):
    """The change in f at which SciPy's twin stops by default: max(absolute, relative |f|)."""

    absolute: float = 0.0
    relative: float = 0.0

    def at(self, value: float) -> float:
        return max(self.absolute, self.relative * abs(value))


LBFGSB_FTOL, SLSQP_FTOL = DefaultFtol(2.2e-9, 2.2e-9), DefaultFtol(1e-6)


class Tolerances(NamedTuple):
    """The caller's tolerances, in the caller's units. The defaults leave the choice to us."""

    gtol: float | None = None
    gtol_rel: float | None = None
    norm: float = math.inf  # in which those two measure the gradient
    ftol: float = 0.0
    xtol: float | None = None
    xrtol: float = 0.0
    replaces_default_test: bool = False
    textbook_steps: bool = False  # every step must be the algorithm's own, so no rule moves x
    closing_step: bool = False  # one more step follows the caller's gtol or ftol
    is_patient: bool = False  # the caller's own limit or test says when a slow run ends
    twins_ftol: DefaultFtol = DefaultFtol()
