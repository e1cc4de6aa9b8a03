"""The default limits and the stopping test of a SciPy method, for a run that stands in for it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from ..problem.calls import Calls
from ..problem.objective import Point
from . import statuses
from .criteria import Criterion
from .progress import creeps
from .statuses import Status

SMALL_GAIN = 0.05  # past SciPy's limit, a run goes on if its latter half gained this share of |f|
STEADY = 0.5  # a run converges if its last quarter gained less than this share of the one before
FEWEST_ITERATIONS = 8  # a run with fewer iterations than this shows no trend
FEASIBLE = 1e-6  # a run whose constraints are violated by more than this is never cut short

AT_LIMIT = Criterion("SciPy's test", "The limit was reached at a point that passes the test of {}.")
AT_STALL = Criterion("SciPy's stall", "The fit may not have converged: {}")


@dataclass
class TwinTest:
    """A limit is chosen with SciPy's stopping test in mind, which is often laxer than ours.

    So a run that a limit ends is a success if SciPy's method would call it one. The limits that
    SciPy sets by default end a run only if it creeps. One that gains, or converges, may pass them.
    """

    name: str
    step_passes: Callable[[Any, Any], bool]  # SciPy's test on the change in f between two points
    point_passes: Callable[[Any], bool]  # SciPy's test on the derivatives at a point
    iterations: float = math.inf  # SciPy's default limit, unless the caller has replaced it
    calls: float = math.inf  # likewise, on the calls of f
    accepts_stall: bool = False  # as SciPy reports success when the steps of a fit have dried up
    retries_wrong_jac: bool = True  # whether a run by differences follows a refuted `jac`
    _runs: list[Calls] = field(default_factory=list)
    _values: list[float] = field(default_factory=list)
    _latest: Point | None = None
    _last_step_passed: bool = False
    _any_step_passed: bool = False
    _is_past_default: bool = False

    def count_calls_of(self, calls: Calls) -> None:
        """Follow a run. It may be the second of a call, as after a wrong `jac`."""
        self._runs.append(calls)
        self._latest = None

    def note(self, point: Point) -> Status | None:
        """Take in an iterate, and return the default limit that ends the run there, if any."""
        previous, self._latest = self._latest, point
        if previous is None or previous is point:
            return None
        self._last_step_passed = self.step_passes(previous, point)
        self._any_step_passed |= self._last_step_passed
        self._values.append(point.value)
        by_iterations = len(self._values) >= self.iterations
        if not (by_iterations or self._calls_so_far() >= self.calls) or point.violation > FEASIBLE:
            return None
        if not self._creeps():
            return None
        self._is_past_default = True
        return statuses.MAXITER if by_iterations else statuses.OUT_OF.format(name="maxfun")

    def accepts(self, point: Point, failure: Status) -> Criterion | None:
        """Return the criterion by which SciPy would report success in place of a failure."""
        if failure.code != statuses.LIMIT:
            is_stall = self.accepts_stall and failure.code == statuses.NO_PROGRESS and point.finite
            is_stall &= not (self.retries_wrong_jac and failure.name == statuses.WRONG_JAC.name)
            message = AT_STALL.message.format(failure.message)
            return AT_STALL._replace(message=message) if is_stall else None
        went_on = self._is_past_default or failure.name == statuses.CREEPING.name
        passed = self._any_step_passed if went_on else self._last_step_passed
        if passed or (point.finite and self.point_passes(point)):
            return AT_LIMIT._replace(message=AT_LIMIT.message.format(self.name))
        return None

    def _calls_so_far(self) -> int:
        return sum(each.nfev for each in self._runs)

    def _creeps(self) -> bool:
        values, quarter = self._values, len(self._values) // 4
        if len(values) < FEWEST_ITERATIONS:
            return False
        halfway, later, last = values[-1 - 2 * quarter], values[-1 - quarter], values[-1]
        return creeps(halfway, later, last, SMALL_GAIN * abs(last), STEADY)
