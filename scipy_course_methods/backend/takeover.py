"""What becomes of one call of a SciPy function while a backend is in use."""

from __future__ import annotations

import inspect
import os
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import fields
from functools import partial
from types import FrameType
from typing import Any

import numpy as np

from ..analysis.entrants import our_method_named
from ..interface.options import Options
from .dialects import DIALECTS, SCIPYS_OPTIONS
from .fits import Leastsq, LeastSquares
from .hooks import Hook, scipys_function
from .legacy import LEGACY
from .log import Attempt, BackendLog, Call
from .minimize import Minimize
from .replacement import Given, Replacement, Settings
from .shadow import BothSolvers
from .tracking import Meter
from .versions import unknown_part

# The name of this package, by which its frames are told from the program's.
PACKAGE = __name__.partition(".")[0]
# The replacement for each function of `scipy.optimize` that is taken over.
REPLACEMENTS: Mapping[str, Replacement] = {
    "minimize": Minimize(),
    **LEGACY,
    "least_squares": LeastSquares(),
    "leastsq": Leastsq(),
}
# The replacements for the calls that `curve_fit` makes. It stays SciPy's own, so that its arguments
# and its covariance keep their meaning.
WITHIN_CURVE_FIT: Mapping[str, Replacement] = {
    "least_squares": LeastSquares(must_go_on=True),
    "leastsq": Leastsq(must_go_on=True),
}
# The derivative-free functions and their methods, diverted only so that the log can say why they
# stay with SciPy.
WITHOUT_DERIVATIVES = {"fmin": "Nelder-Mead", "fmin_powell": "Powell", "fmin_cobyla": "COBYLA"}
# The code object of SciPy's `curve_fit`, by which its frame is known.
CURVE_FIT = getattr(inspect.unwrap(scipys_function("curve_fit") or object), "__code__", None)
# The options of `minimize` that SciPy or we know. In a later SciPy, any other may be a new one.
KNOWN_OPTIONS = SCIPYS_OPTIONS | {each.name for each in fields(Options)}
NOT_TAKEN = object()  # stands for the answer to a call that is left to SciPy


def take_over(
    hook: Hook,
    original: Callable[..., Any],
    given: Given,
    settings: Settings,
    logs: Sequence[BackendLog],
) -> Any:
    """Return the answer to a call, or `NOT_TAKEN` if it is left to SciPy."""
    caller, in_curve_fit = _find_caller()
    if hook.name in WITHOUT_DERIVATIVES:
        reason = f"{WITHOUT_DERIVATIVES[hook.name]} uses no derivatives, and our methods do"
        return _leave(logs, caller, hook.name, reason)
    if unknown := unknown_part(hook, given, KNOWN_OPTIONS):
        return _leave(logs, caller, hook.name, unknown)
    if hook.name == "minimize" and (ours := our_method_named(given.get("method"))):
        raise ValueError(
            f"Unknown solver {ours.__name__}. Drop the quotes: write method={ours.__name__}, after "
            f"`from {PACKAGE} import {ours.__name__}`."
        )
    replacement = (WITHIN_CURVE_FIT if in_curve_fit else REPLACEMENTS)[hook.name]
    named = "curve_fit" if in_curve_fit else replacement.method(given)
    if callable(named) or not isinstance(named, str):
        label = str(getattr(named, "__name__", type(named).__name__))
        return _leave(logs, caller, label, "the program passed a method of its own choice")
    label = hook.name if hook.name in LEGACY else named
    if (method := settings.methods.get(named.lower())) is None:
        return _leave(logs, caller, label, _why_unmapped(named))
    given = {name: _reusable(name, value) for name, value in given.items()}
    site, size = (caller, label, _name_of(method)), _size(given["x0"])

    def record(*outcome: Any) -> None:
        for log in logs:
            log._add(Call(*site, size, *outcome))

    if (request := settings.checkpoint) is not None:
        settings = settings._replace(checkpoint=request._replace(tell=partial(_note, logs)))
    if settings.compare or settings.keep == "best":
        both = BothSolvers(replacement, given, method, settings)
        try:
            return both.answer(original)
        finally:
            record(both.ours, both.theirs, both.kept, both.resolution)
    meter = Meter(given[replacement.objective])
    try:
        answer, attempt, _ = replacement.by_ours(
            {**given, replacement.objective: meter}, method, settings
        )
    except BaseException as error:
        if not _is_refusal(error):
            record(meter.completing(Attempt.ended_by(error)))
            raise
        for log in logs:
            log._add_declined(site, str(error))
    else:
        record(meter.completing(attempt))
        return answer
    return original(**given)  # it goes on, or raises the error that the caller knows


def _leave(logs: Sequence[BackendLog], caller: str, method: str, reason: str) -> object:
    for log in logs:
        log._add_left(caller, method, reason)
    return NOT_TAKEN


def _note(logs: Sequence[BackendLog], note: str) -> None:
    for log in logs:
        log._add_note(note)


def _why_unmapped(named: str) -> str:
    key = named.lower()
    if key in ("cobyla", "cobyqa"):
        return "it uses no derivatives, and our methods do"
    if key in DIALECTS and DIALECTS[key].twin is None:
        return "it uses no derivatives, and our methods do; `methods` or --use can map it to one"
    if key in DIALECTS or key in ("curve_fit", *REPLACEMENTS):
        return "`methods` or --use says so"
    return "we do not know this method"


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
    if module in (None, "__main__", "__mp_main__"):
        path = frame.f_code.co_filename
        if path == "<dynamic-code>":  # as cloudpickle names a function that it sends to a worker
            path = frame.f_globals.get("__file__") or path
        module = os.path.basename(path)
    return f"{module}:{frame.f_lineno}", in_curve_fit
