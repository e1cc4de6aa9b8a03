"""SciPy's default limits, which end a run under the backend only if it creeps."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from .dialects import Dialect

# A run creeps if its latter half changed f by less than SMALL_GAIN of |f|, and its last
# quarter by at least STEADY times as much as the quarter before: it neither gains nor converges.
SMALL_GAIN, STEADY = 0.05, 0.5
FEWEST_ITERATIONS = 8  # that show a trend


class DefaultLimits:
    """The limits that SciPy would have set. A run that still gains, or converges, may pass them."""

    def __init__(self, iterations: float = math.inf, calls: float = math.inf) -> None:
        self.iterations, self.calls = iterations, calls
        self.reached: str | None = None  # "maxiter" or "maxfun", once that has ended the run
        self._values: list[float] = []

    @classmethod
    def of(cls, dialect: Dialect, options: Mapping[str, Any], size: int) -> DefaultLimits:
        """Return those of a method's limits that the caller has not replaced."""
        least, per_variable = dialect.maxiter
        iterations, calls = max(least, per_variable * size) or math.inf, dialect.maxfun
        if options.get("maxfun" if dialect.name == "TNC" else "maxiter") is not None:
            iterations = math.inf
        return cls(iterations, calls if options.get("maxfun") is None else math.inf)

    @property
    def apply(self) -> bool:
        return min(self.iterations, self.calls) < math.inf

    def check(self, value: float, calls: int, may_stop: bool = True) -> None:
        """Note f after an iteration, and raise StopIteration if the run ends here."""
        self._values.append(value)
        by_iterations = len(self._values) >= self.iterations
        if (by_iterations or calls >= self.calls) and may_stop and self._creeps():
            self.reached = "maxiter" if by_iterations else "maxfun"
            raise StopIteration

    def _creeps(self) -> bool:
        values, quarter = self._values, len(self._values) // 4
        if len(values) < FEWEST_ITERATIONS:
            return False
        halfway, later, last = values[-1 - 2 * quarter], values[-1 - quarter], values[-1]
        before, since = abs(halfway - later), abs(later - last)
        return before + since <= SMALL_GAIN * abs(last) and since >= STEADY * before
