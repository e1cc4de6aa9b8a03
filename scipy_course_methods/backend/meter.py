"""Measures a run from outside, so that one which an exception ends has its cost too."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from time import perf_counter
from typing import Any

import numpy as np

from .log import Attempt
from .unseen import unseen

MOST_VALUES = 10_000


class Meter:
    """An objective that counts its calls. It can be pickled if the objective can."""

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
