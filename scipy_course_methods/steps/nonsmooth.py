"""The line search of a quasi-Newton method that may meet kinks."""

from __future__ import annotations

from contextlib import suppress

from ..problem.objective import Point, Stalled
from .line import Line
from .searches import StrongWolfe
from .textbook import BisectionWeakWolfe

GROWTH = 4  # of the number of searches by bisection, each time that a kink is met again


class BisectingAtKinks:
    """A strong Wolfe search, which gives way to bisection for a while after it has met a kink.

    Interpolation closes in on the kink itself, where differences mix its sides and the next step
    is blocked. Bisection to the weak Wolfe conditions steps over it (Lewis and Overton, 2013).
    """

    def __init__(self, smooth: StrongWolfe) -> None:
        self._smooth, self._bisection = smooth, BisectionWeakWolfe(smooth.c1, smooth.c2)
        self._left, self._next_spell = 0, 1

    def __call__(self, line: Line, step: float) -> Point:
        if self._left:
            self._left -= 1
            with suppress(Stalled):
                return self._bisection(line, step)
            self._left = 0
        try:
            return self._smooth(line, step)
        finally:
            if line.has_kink:
                self._left, self._next_spell = self._next_spell, GROWTH * self._next_spell
