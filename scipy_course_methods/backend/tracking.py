"""Wrappers that follow the calls of a program's functions: their cost, and where the last was."""

from __future__ import annotations

import copy
import math
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import suppress
from time import perf_counter
from typing import Any

import numpy as np
from scipy.optimize import NonlinearConstraint, OptimizeResult

from ..problem.arrays import Vector
from ..problem.interruptions import carry
from .log import Attempt
from .side_effects import unseen

# The number of latest values of f that are kept, to look up f at a solver's answer.
MOST_VALUES = 10_000

# A call within this share of |x| counts as a call at x; SciPy's own last call is often a difference
# step away.
DIFFERENCE_STEP = 1e-6
# The least limit on calls of which one is reserved for the answer. Under a lower limit, a step is
# worth more to the caller.
LEAST_LIMIT_WITH_RESERVE = 10


class Meter:
    """An objective that counts its calls. It can be pickled if the objective can.

    It measures from outside, so that a run which an exception ends has its cost too.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function, self.calls, self._started = function, 0, perf_counter()

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        self.calls += 1
        return self.function(*args, **kwargs)

    def completing(self, attempt: Attempt) -> Attempt:
        """Return the attempt with its cost. Calls in other processes show only in its own count."""
        calls = max(self.calls, attempt.calls)
        return attempt._replace(calls=calls, seconds=perf_counter() - self._started)


class Remembering(Meter):
    """A metered objective that can repeat its latest call. `value_of` turns its output into f."""

    def __init__(self, function: Callable[..., Any], value_of: Callable[[Any], float]) -> None:
        super().__init__(function)
        self._value_of, self.first_value = value_of, math.nan
        self._values: deque[tuple[int, float]] = deque(maxlen=MOST_VALUES)  # by the hash of x
        self.latest: tuple[Any, tuple[Any, ...], dict[str, Any]] | None = None

    def __call__(self, x: Any, /, *args: Any, **kwargs: Any) -> Any:
        self.latest = np.array(x), args, kwargs
        output = super().__call__(x, *args, **kwargs)
        with suppress(Exception), np.errstate(all="ignore"):  # SciPy will say what is wrong
            value = self._value_of(output)
            if self.calls == 1:
                self.first_value = value
            self._values.append((hash(self.latest[0].tobytes()), value))
        return output

    def again(self) -> None:
        """Repeat the latest call, uncounted and unseen."""
        if self.latest is not None:
            x, args, kwargs = self.latest
            unseen(self.function, x.copy(), *args, **kwargs)

    def value_at(self, x: Any) -> float:
        """Return f at a solver's answer, without another call that the program could count.

        If x is none of the points called, as after rounding, the lowest recent value stands in.
        """
        values = dict(self._values)
        lowest = min((each for each in values.values() if not math.isnan(each)), default=math.nan)
        return values.get(hash(np.asarray(x).tobytes()), lowest)


def is_near(point: Any, x: Vector) -> bool:
    """Return whether a point is x, to within a difference step."""
    if np.iscomplexobj(point) or np.size(point) != x.size:
        return False
    return bool((np.abs(np.ravel(point) - x) <= DIFFERENCE_STEP * np.abs(x)).all())


def less_reserve(limit: Any) -> Any:
    """Return the part of a limit on calls that a solver may spend, leaving one for the last."""
    is_number = isinstance(limit, int | float | np.integer | np.floating)
    return limit - 1 if is_number and limit >= LEAST_LIMIT_WITH_RESERVE else limit


class LastCall:
    """Notes where the objective, and any other function of the problem, was called last.

    Models keep their last parameters, so a run must end with a call at the answer.
    """

    def __init__(self, objective: Callable[..., Any]) -> None:
        self.point: Any = None
        self.objective = _Tracked(objective, self)

    def track(self, function: Any) -> Any:
        """Return a stand-in for a function of x. Anything else is returned as it is."""
        return _Tracked(function, self) if callable(function) else function

    def track_problem(self, problem: Mapping[str, Any]) -> dict[str, Any]:
        """Return `minimize`'s arguments with stand-ins for the derivatives and the constraints."""
        tracked = {name: self.track(problem[name]) for name in ("jac", "hess", "hessp")}
        constraints = [self._track_constraint(each) for each in problem["constraints"] or ()]
        return {**problem, **tracked, "constraints": constraints or None}

    def _track_constraint(self, given: Any) -> Any:
        if not isinstance(given, dict | NonlinearConstraint):
            return given
        constraint = copy.copy(given)
        parts = constraint if isinstance(constraint, dict) else vars(constraint)
        parts.update({key: self.track(parts[key]) for key in ("fun", "jac") if key in parts})
        return constraint

    def end_at(self, result: OptimizeResult, limit: float | None) -> None:
        """Call the objective at the result's x if the last call was elsewhere, and count that."""
        if self.objective.latest is None or (limit is not None and result.nfev + 1 > limit):
            return
        x, (point, args, kwargs) = result.x, self.objective.latest
        if is_near(point, x) and (self.point is point or is_near(self.point, x)):
            return
        result["nfev"] += 1
        try:
            with suppress(Exception):  # such as a budget of the function's own; the answer stands
                self.objective(x.copy(), *args, **kwargs)
        except BaseException as interruption:
            carry(interruption, result)
            raise


class _Tracked:
    """A function that reports its argument. It can be pickled if the function can."""

    def __init__(self, function: Callable[..., Any], last_call: LastCall) -> None:
        self._function, self._last_call = function, last_call
        self.latest: tuple[Any, tuple[Any, ...], dict[str, Any]] | None = None

    def __call__(self, x: Any, /, *args: Any, **kwargs: Any) -> Any:
        self._last_call.point = point = x.copy()
        self.latest = point, args, kwargs
        return self._function(x, *args, **kwargs)
