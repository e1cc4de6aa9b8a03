"""Measures a run from outside, so that one which an exception ends has its cost too."""

from __future__ import annotations

from collections.abc import Callable
from time import perf_counter
from typing import Any

from .log import Attempt


class Meter:
    """An objective that counts its calls. It can be pickled if the objective can."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function, self._calls, self._started = function, 0, perf_counter()

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        self._calls += 1
        return self.function(*args, **kwargs)

    def completing(self, attempt: Attempt) -> Attempt:
        """Return the attempt with its cost. Calls in other processes show only in its own count."""
        calls = max(self._calls, attempt.calls)
        return attempt._replace(calls=calls, seconds=perf_counter() - self._started)
