"""Calls to the user's functions: counted, limited, and kept apart from our own arithmetic."""

from __future__ import annotations

import contextvars
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from time import perf_counter
from types import TracebackType
from typing import Any, Protocol, TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from .arrays import Vector, describe
from .interruptions import Progress, carry

Exceptions: TypeAlias = tuple[type[Exception], ...]

MapLike: TypeAlias = Callable[[Callable[[Vector], Any], Sequence[Vector]], Iterable[Any]]


class _IsBuiltIn(type):
    def __instancecheck__(cls, error: object) -> bool:
        is_numeric = isinstance(error, ValueError | ArithmeticError | RuntimeWarning)
        kind = type(error)
        return (is_numeric and kind.__module__ == "builtins") or kind is np.linalg.LinAlgError


class NumericError(Exception, metaclass=_IsBuiltIn):
    """For `isinstance`: Python's own ValueError or ArithmeticError, or NumPy's LinAlgError.

    So is a RuntimeWarning that a filter has made an error. A subclass that the user or a library
    has defined is not: that is a signal to the caller.
    """


@contextmanager
def unless_undefined() -> Iterator[None]:
    """Leave the block if a function breaks at a probe."""
    try:
        yield
    except Exception as error:
        if not isinstance(error, NumericError):
            raise


def nan_like(value: Any) -> Callable[[], Any] | None:
    """Return a maker of NaN in the form of a value, unless that is an operator or malformed."""
    if isinstance(value, LinearOperator):
        return None
    if sparse.issparse(value):
        shape = value.shape
        return lambda: sparse.csr_array(([np.nan], ([0], [0])), shape=shape)
    try:
        shape = np.shape(value)
    except ValueError:
        return None
    return lambda: np.full(shape, np.nan)


class LimitReached(Exception):
    """The next call would pass `maxfun` or `maxtime`; the argument is the option's name."""


class _StopInTransit(Exception):
    """Carries a user's StopIteration out through our generators, which would mangle it."""


class Recording(Protocol):
    """A checkpoint, as the calls of a run see it; see `checkpoints.recorder`."""

    replayed: int

    def wrap(self, name: str, function: Any, has_vector: bool) -> Callable[..., Any]: ...
    def batch(self, name: str, points: Sequence[Vector], evaluate: Any) -> list[Any]: ...
    def begin(self) -> None: ...
    def end(self, success: bool, message: str) -> None: ...
    def close(self, error: BaseException | None) -> None: ...


class RaisedEarlier(Exception):
    """Stands for an exception that a replayed call met, which a checkpoint cannot hold."""

    def __init__(self, name: str, call: Callable[[], Any], calls: Calls) -> None:
        super().__init__(f"{name} raised an exception in the run that the checkpoint holds")
        self._call, self._calls = call, calls

    def original(self) -> Exception:
        """Return the exception itself, by making the call again."""
        self._call()
        return self._calls.caught or self


def _error_variable() -> contextvars.ContextVar[Any] | None:
    """Return the context variable in which NumPy 2 keeps its error settings. NumPy 1 has none."""
    if np.__version__.startswith("1."):
        return None
    context = contextvars.Context()
    context.run(np.seterr, all="ignore")
    return next(iter(context), None)


_ERROR_VARIABLE = _error_variable()


class _UserSettings:
    """NumPy's error settings as they were when the run began."""

    def __init__(self) -> None:
        self.errors = np.geterr()
        self.state = None if _ERROR_VARIABLE is None else _ERROR_VARIABLE.get()

    def run(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call under those settings, and otherwise in the caller's own context."""
        if _ERROR_VARIABLE is None:
            with np.errstate(**self.errors):
                return function(*arguments)
        token = _ERROR_VARIABLE.set(self.state)  # several times as quick as errstate
        try:
            return function(*arguments)
        finally:
            _ERROR_VARIABLE.reset(token)


class Calls:
    """The counts and limits of one run, and the context in which the run takes place.

    Inside the ``with`` block NumPy's floating-point warnings are off, because the algorithms test
    for NaN and inf themselves. A function wrapped by `guard` still sees the user's own settings.

    `catch` holds the exceptions that mean "undefined here". While `probe` is on, so does any
    `NumericError`. Any other exception leaves the block with the run's `progress` attached.
    """

    def __init__(
        self, maxfun: int | None = None, maxtime: float | None = None, catch: Exceptions = ()
    ) -> None:
        self._catch = self._catching = catch
        self._at_probes: Exceptions = (*catch, NumericError)
        self.caught: Exception | None = None  # by `catch`, since the algorithm's latest step
        self.nfev = self.njev = self.nhev = 0
        self._started = perf_counter()
        self._maxfun = math.inf if maxfun is None else maxfun
        self._maxtime = maxtime
        self._user_settings = _UserSettings()
        self._silence = np.errstate(all="ignore")
        self.recording: Recording | None = None
        self.progress: Callable[[], Progress | None] = _no_progress

    def __enter__(self) -> Calls:
        self._silence.__enter__()
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        self._silence.__exit__(kind, error, traceback)
        leaving = error.args[0] if isinstance(error, _StopInTransit) else error
        try:
            if leaving is not None and (best := self.progress()) is not None:
                carry(leaving, best.as_result(leaving, nfev=self.nfev, njev=self.njev))
            if self.recording is not None:
                self.recording.close(leaving)
        finally:
            self.progress, self.recording = _no_progress, None  # which frees the run at once
        if error is not None and leaving is not error:
            error.args = ()  # or the two would refer to each other, which some picklers cannot take
            raise leaving from None  # type: ignore[misc]

    @property
    def seconds(self) -> float:
        """The time since the run began."""
        return perf_counter() - self._started

    def guard(self, name: str, function: Any, args: tuple[Any, ...] = ()) -> Callable[..., Any]:
        """Return `function` with `args` appended, to be run under the user's NumPy settings."""
        if not callable(function):
            raise TypeError(f"{name} must be callable, got {describe(function)}")

        run = self._user_settings.run

        def guarded(*leading: Any) -> Any:
            try:
                return run(function, *(leading + args))
            except StopIteration as stop:
                raise _StopInTransit(stop) from None

        return guarded

    def guard_trials(
        self, name: str, function: Any, args: tuple[Any, ...] = ()
    ) -> Callable[..., Any]:
        """Do as `guard`, for a function that is called at trial points, where it may be undefined.

        It then gives NaN. An exception passes if the function has yet to return a value.
        """
        self.guard(name, function)
        settings, is_first = self._user_settings, True
        variable, state = _ERROR_VARIABLE, settings.state
        undefined: Callable[[], Any] | None = None

        def guarded(x: Vector) -> Any:
            nonlocal undefined, is_first
            token = None if variable is None else variable.set(state)  # `settings.run`, inlined
            try:
                value = function(x, *args) if token else settings.run(function, x, *args)
            except StopIteration as stop:
                raise _StopInTransit(stop) from None
            except Exception as error:
                is_caught = isinstance(error, self._catching) and not isinstance(
                    error, LimitReached
                )
                if undefined is None or not is_caught:
                    raise
                if self._catching is self._catch:
                    self.caught = error
                return undefined()
            finally:
                if token:
                    token.var.reset(token)
            if is_first:
                undefined, is_first = nan_like(value), False
            return value

        return self.recorded(name, guarded)

    def recorded(
        self, name: str, function: Callable[..., Any], has_vector: bool = False
    ) -> Callable[..., Any]:
        """Return a guarded function of x, or of x and a vector, behind any checkpoint."""
        recording = self.recording
        return function if recording is None else recording.wrap(name, function, has_vector)

    def blocking_error(self) -> Exception | None:
        """Return the exception that the latest steps met, for a run that cannot get around it."""
        return self.caught.original() if isinstance(self.caught, RaisedEarlier) else self.caught

    def probe(self, is_on: bool) -> None:
        """Say whether the calls to come are for a probe or a check, and not for a step."""
        self._catching = self._at_probes if is_on else self._catch

    @contextmanager
    def probing(self) -> Iterator[None]:
        """Count the calls in a block as probes."""
        before = self._catching
        self.probe(True)
        try:
            yield
        finally:
            self._catching = before

    def forget_caught(self) -> None:
        """Note that the run has got around the exceptions so far."""
        self.caught = None

    def portable(self, function: Callable[..., Any], args: tuple[Any, ...]) -> WithArguments:
        """Return what `guard` does, in a form that another thread or process can run."""
        return WithArguments(function, args, self._user_settings.errors, self._catching)

    def check_time(self) -> None:
        """Raise if time is up. The first value of f is always allowed: the result needs it."""
        if self._maxtime is not None and self.nfev and self.seconds >= self._maxtime:
            raise LimitReached("maxtime")

    def count_values(self, count: int = 1) -> None:
        """Count calls of `fun` that are about to be made, or raise if they are not allowed."""
        if self.nfev + count > self._maxfun:
            raise LimitReached("maxfun")
        if self._maxtime is not None:
            self.check_time()
        self.nfev += count

    def count_hessian(self) -> None:
        """Count a call of `hess` or `hessp` that is about to be made."""
        self.check_time()
        self.nhev += 1


def _no_progress() -> None:
    return None


class WithArguments:
    """``function(x, *args)`` under given NumPy error settings, as an object that can be pickled.

    An exception that is among `catch` gives `Undefined`.
    """

    def __init__(
        self, function: Callable[..., Any], args: tuple[Any, ...], errors: Any, catch: Exceptions
    ) -> None:
        self.function, self.args, self.errors, self.catch = function, args, errors, catch

    def __call__(self, x: Vector) -> Any:
        try:
            with np.errstate(**self.errors):
                return self.function(x, *self.args)
        except Exception as error:
            if not isinstance(error, self.catch):
                raise
            return Undefined()


class Undefined:
    """What a worker returns for a point at which the function is undefined."""
