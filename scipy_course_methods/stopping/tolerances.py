"""What the caller asks of a run, as plain numbers."""

from __future__ import annotations

import math
from typing import NamedTuple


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
