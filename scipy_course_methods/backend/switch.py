"""`use_course_methods`: which backends are in use, and which of them a call belongs to."""

from __future__ import annotations

import os
import sys
import threading
import time
import uuid
from collections.abc import Mapping
from types import FrameType
from typing import Any, NamedTuple

from ..analysis.entrants import our_method_named, real_scipy_wanted
from ..checkpoints.request import Request, read_request
from ..interface import checks
from ..problem.calls import NumericError
from .dialects import DIALECTS
from .hooks import Hook, scipys_function
from .log import BackendLog
from .replacement import Settings
from .takeover import NOT_TAKEN, REPLACEMENTS, WITHOUT_DERIVATIVES, take_over

# The names of SciPy's fitting functions, as keys of `methods`.
FITS = ("least_squares", "leastsq", "curve_fit")
# Our default method for each of SciPy's, or None for one that is left to SciPy.
TWINS: Mapping[str, Any] = {name: each.twin for name, each in DIALECTS.items()} | dict.fromkeys(
    FITS, "lm"
)


def use_course_methods(
    methods: Mapping[str, Any] | None = None,
    *,
    compare: bool = False,
    keep: str = "ours",
    catch: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Backend:
    """Run code that names SciPy's optimisers on our methods, without editing it.

    Inside the ``with`` block, or between `Backend.start` and `Backend.stop`, our methods answer
    calls of `minimize` that name a gradient-based method or none, `fmin_bfgs`, `fmin_cg`,
    `fmin_ncg`, `fmin_l_bfgs_b`, `fmin_tnc`, `fmin_slsqp`, `least_squares`, `leastsq` and
    `curve_fit`. This holds for every module and thread of the process. Each answer has the shape,
    fields and status codes of the function or method that was named.

    Parameters
    ----------
    methods : dict, optional
        Maps the name of a SciPy method to one of ours or its name, or to None to leave it to
        SciPy. An entry also covers the method's `fmin_` function. "least_squares", "leastsq" and
        "curve_fit" map to "lm", "gauss-newton" or None.
    compare : bool
        Solve each call with both. The program gets SciPy's answer, and the log shows who did
        better. The objective is called by both solvers, and the callback by SciPy's alone.
    keep : {"ours", "best"}
        "best" solves each call with both, as `compare` does, but the program gets the better
        answer: the feasible one, and then the lower. A success of SciPy's is never exchanged for a
        failure. If one solver raises, the program gets the other's answer.
    catch : exception class or tuple of them, optional
        Exceptions that mean "undefined here" at a point that we try, since SciPy might never have
        gone there. The default is Python's own ValueError and ArithmeticError and NumPy's
        LinAlgError, but no subclass that a program or a library defines. ``()`` catches none.
    checkpoint : str or path-like, optional
        A file that keeps every evaluation of every call that is taken over. Run the same program
        again, and it replays them and goes on. See `read_checkpoint`.

    Returns
    -------
    Backend
        A context manager, which gives the `BackendLog`. Nothing changes until it is entered or
        started.

    Examples
    --------
    >>> from scipy.optimize import minimize, rosen
    >>> with use_course_methods({"CG": None}) as log:
    ...     result = minimize(rosen, [-1.2, 1.0], method="BFGS")
    ...     _ = minimize(rosen, [-1.2, 1.0], method="CG")
    >>> result.success, len(log), log.sites[0].our_method
    (True, 1, 'course_bfgs')
    """
    if not (methods is None or isinstance(methods, Mapping)):
        checks.refuse("methods", "a dict from SciPy's methods to ours", methods)
    chosen = dict(_read_entry(name, method) for name, method in (methods or {}).items())
    compare, keep = checks.flag("compare", compare), checks.one_of("ours", "best")("keep", keep)
    if compare and keep == "best":
        checks.refuse("keep", "left out with compare=True, which keeps SciPy's answer", keep)
    catch = (NumericError,) if catch is None else checks.exceptions("catch", catch)
    if checkpoint is not None and (compare or keep == "best"):
        checks.refuse("checkpoint", "left out when SciPy solves each call too", checkpoint)
    request = None if checkpoint is None else _usable(checkpoint)
    return Backend({**TWINS, **chosen}, compare, None, keep, catch, request)


def _usable(checkpoint: Any) -> Request:
    """Refuse a file now: within a call, a refusal would only leave that call to SciPy."""
    from ..checkpoints.database import open_to_write  # SQLite is loaded only for those who use it

    request = read_request("checkpoint", checkpoint)
    open_to_write(request.path).close()
    return request._replace(since=time.time())


def _read_entry(name: Any, method: Any) -> tuple[str, Any]:
    key = name.lower() if isinstance(name, str) else name
    if method is None and key in ("cobyla", "cobyqa"):
        return key, None
    checks.one_of(*TWINS)("each key of methods", key)
    label = f"methods[{name!r}]"
    if method is None:
        return key, None
    if key in FITS:
        is_ours = getattr(method, "__name__", method) in (
            "course_least_squares",
            "course_curve_fit",
        )
        return key, "lm" if is_ours else checks.one_of("lm", "gauss-newton")(label, method)
    if not callable(found := our_method_named(method) or method):
        checks.refuse(label, "a method such as course_bfgs, its name, or None", method)
    return key, found


class Backend:
    """What `use_course_methods` returns: a context manager, with `start` and `stop` besides.

    It can be pickled, so ``client.run(backend.start)`` starts it on Dask's workers, and
    ``client.run(backend.stop)`` stops it there and fetches their logs.

    Attributes
    ----------
    log : BackendLog
        The calls that it has taken over in this process.
    """

    def __init__(
        self, methods: Mapping[str, Any], compare: bool, token: str | None = None, *others: Any
    ) -> None:
        self._settings = Settings(methods, compare, *others)  # in the order that pickles have
        self._token = token or uuid.uuid4().hex  # its copies in other processes share it
        self.log = BackendLog()

    def start(self) -> BackendLog:
        """Take over SciPy's optimisers, unless already started here, and return the log."""
        with _lock:
            started = [use.backend for use in _uses if use.key == self._token]
            if not started:
                _set_uses((*_uses, _Use(self, self._token, threading.current_thread())))
        return (started[0] if started else self).log

    def stop(self) -> BackendLog:
        """Undo `start`, if it was called in this process, and return the log."""
        return self._end(self._token).log

    def __enter__(self) -> BackendLog:
        thread = threading.current_thread()
        with _lock:
            _set_uses((*_uses, _Use(self, id(self), thread)))
        return self.log

    def __exit__(self, *_: object) -> None:
        self._end(id(self))

    def _end(self, key: object) -> Backend:
        """End the latest use under this key, this thread's for choice, and return its backend."""
        with _lock:
            found = _own([use for use in _uses if use.key == key])
            if found:
                _set_uses(tuple(use for use in _uses if use is not found[-1]))
        return found[-1].backend if found else self

    def __reduce__(self) -> tuple[Any, ...]:
        methods, compare, *others = self._settings
        return Backend, (methods, compare, self._token, *others)


class _Use(NamedTuple):
    backend: Backend
    key: object
    thread: threading.Thread


_lock = threading.RLock()
_uses: tuple[_Use, ...] = ()  # oldest first; replaced whole, so that a call needs no lock
_hooks: list[Hook] = []


def _set_uses(uses: tuple[_Use, ...]) -> None:
    """Keep SciPy's functions diverted for just as long as a backend is in use."""
    global _uses
    if uses and not _hooks:
        found = {name: scipys_function(name) for name in (*REPLACEMENTS, *WITHOUT_DERIVATIVES)}
        _hooks[:] = [Hook(name, each, _dispatch) for name, each in found.items() if each]
        for hook in _hooks:
            hook.install()
    for name in REPLACEMENTS.keys() - {hook.name for hook in _hooks} if uses else ():
        uses[-1].backend.log._add_note(
            f"{name} is left to SciPy: it is not a Python function here."
        )
    _uses = uses
    while _hooks and not uses:
        _hooks.pop().remove()


def _own(uses: list[_Use]) -> list[_Use]:
    """Return the uses that this thread began, or all if it began none."""
    thread = threading.current_thread()
    return [use for use in uses if use.thread is thread] or uses


def _dispatch(hook: Hook, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """Let the innermost backend decide a call, and log it in those around it too."""
    original = hook.original_from(_caller())
    backends = list(dict.fromkeys(use.backend for use in reversed(_own(list(_uses)))))
    if backends and not real_scipy_wanted() and (given := _bound(hook, args, kwargs)):
        inner, logs = backends[0], [backend.log for backend in backends]
        answer = take_over(hook, original, given, inner._settings, logs)
        if answer is not NOT_TAKEN:
            return answer
    return original(*args, **kwargs)


def _caller() -> FrameType:
    """Return the frame above `_dispatch`, the hook and the diverted function."""
    frame = sys._getframe(3)
    return frame.f_back or frame  # a thread can begin with the diverted function


def _bound(hook: Hook, args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[str, Any] | None:
    """Return the arguments by name, or None if they do not fit, which SciPy will then say."""
    try:
        return hook.signature.bind(*args, **kwargs).arguments
    except TypeError:
        return None
