"""What becomes of one call of a SciPy function while a backend is in use."""

from __future__ import annotations

import inspect
import os
import sys
from collections.abc import Iterator, Mapping, Sequence
from types import FrameType
from typing import Any

import numpy as np

from .fits import Leastsq, LeastSquares
from .fronts import Front, Given, Minimize
from .hooks import Hook, scipys_function
from .legacy import LEGACY
from .log import Attempt, BackendLog, Call
from .meter import Meter
from .shadow import answer_and_compare

PACKAGE = __name__.partition(".")[0]
FRONTS: Mapping[str, Front] = {
    "minimize": Minimize(),
    **LEGACY,
    "least_squares": LeastSquares(),
    "leastsq": Leastsq(),
}
# `curve_fit` itself stays SciPy's, so that its arguments and its covariance keep their meaning.
WITHIN_CURVE_FIT: Mapping[str, Front] = {
    "least_squares": LeastSquares(must_go_on=True),
    "leastsq": Leastsq(must_go_on=True),
}
CURVE_FIT = inspect.unwrap(scipys_function("curve_fit")).__code__
NOT_TAKEN = object()


def take_over(
    hook: Hook, given: Given, methods: Mapping[str, Any], compare: bool, logs: Sequence[BackendLog]
) -> Any:
    """Return the answer to a call, or `NOT_TAKEN` if `methods` leaves it to SciPy."""
    caller, in_curve_fit = _find_caller()
    front = (WITHIN_CURVE_FIT if in_curve_fit else FRONTS)[hook.name]
    named = "curve_fit" if in_curve_fit else front.method(given)
    method = methods.get(named.lower()) if isinstance(named, str) and not callable(named) else None
    if method is None:
        return NOT_TAKEN
    given = {name: _reusable(name, value) for name, value in given.items()}
    site = caller, hook.name if hook.name in LEGACY else named, _name_of(method)
    size = _size(given["x0"])

    def record(ours: Attempt | None, theirs: Attempt | None = None) -> None:
        for log in logs:
            log._add(Call(*site, size, ours, theirs))

    if compare:
        return answer_and_compare(front, given, hook.original, method, record)
    meter = Meter(given[front.objective])
    try:
        answer, attempt = front.by_ours({**given, front.objective: meter}, method)
    except BaseException as error:
        if not _is_refusal(error):
            record(meter.completing(Attempt.ended_by(error)))
            raise
        for log in logs:
            log._add_declined(site, str(error))
    else:
        record(meter.completing(attempt))
        return answer
    return hook.original(**given)  # it goes on, or raises the error that the caller knows


def _is_refusal(error: BaseException) -> bool:
    """Return whether we turned the input down, as opposed to the user's function raising."""
    trace = error.__traceback__
    while trace is not None and trace.tb_next is not None:
        trace = trace.tb_next
    if trace is None or not isinstance(error, TypeError | ValueError):
        return False
    return _package_of(trace.tb_frame) == PACKAGE


def _reusable(name: str, value: Any) -> Any:
    """Return bounds or constraints that come from `zip` or a generator as a list."""
    return (
        list(value) if name in ("bounds", "constraints") and isinstance(value, Iterator) else value
    )


def _size(x0: Any) -> int:
    try:
        return int(np.size(x0))
    except ValueError:  # ragged, which the solver will say
        return 0


def _name_of(method: Any) -> str:
    if isinstance(method, str):
        return "course_least_squares" if method == "lm" else f"course_least_squares ({method})"
    return str(getattr(method, "__name__", type(method).__name__))


def _package_of(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__")).partition(".")[0]


def _find_caller() -> tuple[str, bool]:
    """Return the nearest line outside SciPy and us, and whether `curve_fit` made the call."""
    frame, in_curve_fit = sys._getframe(), False
    while frame.f_back is not None and _package_of(frame) in ("scipy", PACKAGE):
        in_curve_fit |= frame.f_code is CURVE_FIT
        frame = frame.f_back
    module = frame.f_globals.get("__name__")
    if module in (None, "__main__"):
        module = os.path.basename(frame.f_code.co_filename)
    return f"{module}:{frame.f_lineno}", in_curve_fit
