"""Notices a constrained run that goes on taking steps without getting anywhere."""

from __future__ import annotations

import math

from ..point import ConstrainedPoint
from ..program import Program
from .kkt_conditions import KKTTest

ROUGHLY_FEASIBLE = 1e-4  # below this, a run's trouble is not with feasibility
PATIENCE = 25  # iterations without a record in f, the violation or the KKT error
MOST_SHORT = 3  # short steps in a row that hardly lower the violation, or are blocked
BLOCKED = 1e-5  # a step length that no poor model accounts for, time after time
UNBOUNDED = 1e9  # multipliers above this many times the gradient will not come back


class Stagnation:
    """Counts the iterations since the last record, and the short steps in a row."""

    def __init__(self, program: Program, test: KKTTest) -> None:
        self._program, self._test = program, test
        self._value = self._violation = self._error = self._latest = math.inf
        self._idle = self._short = 0

    def count(self, point: ConstrainedPoint, is_interior: bool) -> bool:
        """Count an iterate, and return whether the run has stalled.

        The steps of an interior-point method are short by design, and its f may rise with mu.
        """
        violation = self._test.infeasibility(point)
        near = violation <= ROUGHLY_FEASIBLE
        margin = (
            self._program.objective.resolution(point.value) if near else 1e-3 * abs(point.value)
        )
        self._idle += 1
        if point.value < self._value - margin:
            self._value, self._idle = point.value, 0
        if 1.1 * violation < self._violation:
            self._violation, self._idle = violation, 0
        may_count = self._idle and (near or violation < 10 * self._violation)
        if may_count and 1.1 * point.optimality < self._error:
            self._error, self._idle = point.optimality, 0
        length = point.step or 1.0
        short = length < BLOCKED if near else length < 0.1 and violation > 0.9 * self._latest
        self._short, self._latest = self._short + 1 if short and not is_interior else 0, violation
        idle = self._idle > PATIENCE * (3 if is_interior else 1)
        return idle or self._short >= MOST_SHORT or self._test.multiplier_ratio(point) > UNBOUNDED
