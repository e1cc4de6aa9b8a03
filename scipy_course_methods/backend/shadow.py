"""Compare mode: SciPy answers the program, and our method then solves the same call unseen."""

from __future__ import annotations

import copy
import random
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

import numpy as np
from scipy.optimize import HessianUpdateStrategy

from ..analysis.real_scipy import real_scipy
from .fronts import Front, Given
from .log import Attempt
from .meter import Meter

SILENT = {"callback": None, "disp": 0, "iprint": 0, "verbose": 0}

_unseen = ContextVar("unseen", default=False)


def answer_and_compare(
    front: Front,
    given: Given,
    function: Callable[..., Any],
    method: Any,
    record: Callable[[Attempt | None, Attempt], None],
) -> Any:
    """Return SciPy's answer, having passed our attempt and SciPy's to `record`.

    SciPy runs first, so nothing that our run does can change its answer.
    """
    quiet = _quiet_copy(given)
    theirs = Remembering(given[front.objective])
    with real_scipy():
        try:
            answer, by_scipy = front.by_scipy({**given, front.objective: theirs}, function)
        except BaseException as error:  # some libraries end a run in this way when they are content
            record(None, theirs.completing(Attempt.ended_by(error)))
            raise
        by_scipy = theirs.completing(by_scipy)
        with _leaving_no_trace():
            ours = Meter(theirs.function)
            try:
                by_ours = front.by_ours({**quiet, front.objective: ours}, method).attempt
            except Exception as error:
                by_ours = Attempt.ended_by(error)
            by_ours = ours.completing(by_ours)
            with suppress(Exception):
                theirs.again()  # a model often keeps the last x that it was given
    record(by_ours, by_scipy)
    return answer


class Remembering(Meter):
    """A metered objective that can repeat its latest call, at that x or another."""

    def __call__(self, x: Any, /, *args: Any, **kwargs: Any) -> Any:
        self._latest = np.array(x), args, kwargs
        return super().__call__(x, *args, **kwargs)

    def again(self, x: Any = None) -> Any:
        """Return the value, uncounted and unseen."""
        latest, args, kwargs = self._latest
        with _leaving_no_trace():
            return self.function(np.array(latest if x is None else x), *args, **kwargs)


def _quiet_copy(given: Given) -> dict[str, Any]:
    """Return the arguments without callback or printing, and safe from what SciPy's run changes."""
    quiet = {**given, "x0": np.array(given["x0"])}
    quiet |= {name: value for name, value in SILENT.items() if name in given}
    if "fun" not in given:  # the older functions print unless told not to
        quiet["disp"] = 0
    if options := given.get("options"):
        quiet["options"] = {name: options[name] for name in options if name not in SILENT}
    if isinstance(given.get("hess"), HessianUpdateStrategy):
        quiet["hess"] = copy.deepcopy(given["hess"])
    return quiet


class _WhileUnseen(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return _unseen.get() or super().__subclasscheck__(category)


class _UnseenWarning(Warning, metaclass=_WhileUnseen):
    """As a filter's category, it matches any warning of the unseen run, and none of other threads.

    `warnings.catch_warnings` would silence every thread, and could leave them so.
    """


@contextmanager
def _leaving_no_trace() -> Iterator[None]:
    """Hide warnings, and afterwards put the global random generators back where they were.

    Only the main thread does the latter: the threads of a pool would rewind each other's draws.
    """
    if not (warnings.filters and warnings.filters[0][2] is _UnseenWarning):
        warnings.filterwarnings("ignore", category=_UnseenWarning)
    token = _unseen.set(True)
    states = random.getstate(), np.random.get_state(legacy=False)  # noqa: NPY002
    try:
        yield
    finally:
        _unseen.reset(token)
        if threading.current_thread() is threading.main_thread():
            random.setstate(states[0])
            np.random.set_state(states[1])  # noqa: NPY002
