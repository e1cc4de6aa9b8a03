"""The options that every method knows, and how keywords become a checked, frozen dataclass."""

from __future__ import annotations

import math
import sys
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from functools import cache
from typing import Any, ClassVar, Self, TypeVar

from scipy.optimize import OptimizeWarning

from ..checkpoints.request import Request, read_request
from ..problem.differences import SCHEMES
from ..stopping.tolerances import DefaultFtol, Tolerances
from . import checks
from .checks import Check

T = TypeVar("T")

LEAST_MAXITER, MAXITER_PER_VARIABLE = 20_000, 200  # the default limit on iterations
WITH_TEXTBOOK_MODE = (
    "course_steepest_descent, course_newton, course_newton_cg, course_bfgs, course_trust_region "
    "and course_sr1"
)


def option(default: T, check: Check) -> T:
    """Declare an option with its default and the check of any other value."""
    return field(default=default, metadata={"check": check})


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Options:
    """The options of every method. `COMMON_OPTIONS` describes them."""

    TOL_SETS: ClassVar[str] = "gtol"  # the option that `minimize`'s tol stands for
    ALIASES: ClassVar[Mapping[str, str]] = {}  # a twin's name for an option -> ours
    INERT: ClassVar[frozenset[str]] = frozenset()  # a twin's options that mean nothing here
    MINUS_ONE_IS_DEFAULT: ClassVar[frozenset[str]] = frozenset()  # as TNC has it
    TWINS_FTOL: ClassVar[DefaultFtol] = DefaultFtol()

    gtol: float | None = option(None, checks.nonnegative)
    norm: float = option(math.inf, checks.norm_order)
    gtol_rel: float | None = option(None, checks.nonnegative)
    ftol: float = option(0.0, checks.nonnegative)
    xtol: float | None = option(None, checks.nonnegative)
    xrtol: float = option(0.0, checks.nonnegative)
    maxiter: int | None = option(None, checks.iteration_limit)
    maxfun: int | None = option(None, checks.call_limit)
    maxtime: float | None = option(None, checks.nonnegative)
    closing_step: bool = option(False, checks.flag)
    catch: tuple[type[Exception], ...] = option((), checks.exceptions)
    checkpoint: Request | None = option(None, read_request)
    finite_diff: str | None = option(None, checks.one_of(*SCHEMES))
    eps: Any = option(None, checks.difference_steps)
    finite_diff_rel_step: Any = option(None, checks.difference_steps)
    workers: Any = option(None, checks.workers)
    max_dense_size: int = option(10_000, checks.count(1))
    disp: bool = option(False, checks.flag)
    verbose: int = option(0, checks.count(0))
    progress: bool = option(False, checks.flag)
    history: bool | str = option(False, checks.history)
    return_all: bool = option(False, checks.flag)

    def __post_init__(self) -> None:
        values = vars(self)
        kind: type = type(self)
        for name, default, check in _declared(kind):
            if values[name] is not default:
                values[name] = check(name, values[name])

    @classmethod
    def read(cls, given: Mapping[str, Any], method: str) -> Self:
        """Build the options from a user's keywords. None stands for an option's default."""
        known = cls.__dataclass_fields__
        chosen = {}
        for key, value in given.items():
            name = cls.ALIASES.get(key, key)
            if name in known and name.islower():
                if value is not None and not (key in cls.MINUS_ONE_IS_DEFAULT and value == -1):
                    chosen[name] = value
            elif name != "tol" and name not in cls.INERT:
                warn(f"Unknown solver options: {key}. {cls._advice(key, method)}")
        if given.get("tol") is not None:
            chosen.setdefault(cls.TOL_SETS, checks.nonnegative("tol", given["tol"]))
        return cls(**chosen)

    @classmethod
    def _advice(cls, unknown: str, method: str) -> str:
        from difflib import get_close_matches  # seldom needed

        if unknown == "textbook":
            return f"{method} has no textbook mode. These methods have: {WITH_TEXTBOOK_MODE}."
        nearest = get_close_matches(unknown.lower(), cls.names(), n=1, cutoff=0.0)[0]
        return f"The nearest that {method} has is {nearest!r}."

    @classmethod
    def names(cls) -> list[str]:
        """Return the name of every option that has an effect."""
        return ["tol", *(each.name for each in fields(cls)), *cls.ALIASES]

    @property
    def textbook_steps(self) -> bool:
        """Whether every step must be the algorithm's own, as printed."""
        return False

    @property
    def fixes_steps(self) -> bool:
        """Whether the user gives the length of each step, which a metric would change."""
        return False

    @property
    def replaces_default_test(self) -> bool:
        """Whether the user has chosen a stopping test in place of the default one."""
        return self.gtol is not None or self.gtol_rel is not None

    @property
    def is_patient(self) -> bool:
        """Whether a run that creeps goes on: the user has chosen a limit, a test or the steps."""
        limited = not (self.maxiter is None and self.maxfun is None and self.maxtime is None)
        return limited or self.replaces_default_test or self.textbook_steps or self.fixes_steps

    def tolerances(self) -> Tolerances:
        """Return what the termination test needs to know."""
        return Tolerances(
            self.gtol,
            self.gtol_rel,
            self.norm,
            self.ftol,
            self.xtol,
            self.xrtol,
            self.replaces_default_test,
            self.textbook_steps,
            self.closing_step,
            self.is_patient,
            self.TWINS_FTOL,
        )

    def iteration_limit(self, size: int) -> int:
        """Return `maxiter`, or its default for a problem of this size."""
        if self.maxiter is None:
            return max(LEAST_MAXITER, MAXITER_PER_VARIABLE * size)
        return self.maxiter


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class TextbookOptions(Options):
    """The options of a method that text 1 prints."""

    textbook: bool = option(False, checks.flag)

    @property
    def textbook_steps(self) -> bool:
        return self.textbook


@cache
def _declared(kind: type) -> tuple[tuple[str, Any, Check], ...]:
    return tuple((each.name, each.default, each.metadata["check"]) for each in fields(kind))


def warn(message: str, category: type[Warning] = OptimizeWarning) -> None:
    """Warn at the line of the user's code that led here."""
    level, frame = 1, sys._getframe()
    ours = (__name__.partition(".")[0], "scipy")
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in ours:
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


COMMON_OPTIONS = """\
tol : float
    Set by `minimize`'s argument. It stands for `gtol` unless the method says otherwise.
gtol : float
    Stop once the gradient's norm is at most this. By default a run stops once the predicted
    decrease is too small to matter, or is lost in the noise of f. ``result.termination`` names
    the test that was met.
norm : float, default inf
    The order of that norm.
gtol_rel : float
    Stop once the gradient's norm is at most this share of the first one.
ftol : float, default 0
    Stop once a step lowers f by at most ``ftol * max(|f|, 1)`` and the model predicts no more.
    This loosens or tightens the default test.
xtol, xrtol : float
    Stop once a step is at most ``xtol + xrtol * |x|`` long and a Newton step would be too.
maxiter : int, default max(20000, 200 n)
    The most iterations.
maxfun : int
    The most calls of `fun`, finite differences included.
maxtime : float
    The seconds after which no further call is begun.
closing_step : bool
    Let a quasi-Newton method take one more step once `gtol` or `ftol` is met, which makes x much
    more accurate. `use_course_methods` turns it on.
catch : exception class or tuple of them
    Exceptions that mean "undefined here" when a function raises them at a trial point, which
    leads to a shorter step. One at the start passes, as does one that the run cannot get around.
checkpoint : str or path-like
    A file that keeps every evaluation. The same call made again replays them and goes on, and
    ``result.replayed`` counts them. See `read_checkpoint`.
finite_diff : {"2-point", "3-point", "cs"}
    The difference scheme if there is no `jac`. The default is forward, then central.
eps, finite_diff_rel_step : float or array_like
    An absolute or a relative difference step. A given scheme or step is used for as long as it
    makes progress.
workers : int or map-like callable
    Spreads the calls of a finite difference over processes.
max_dense_size : int, default 10000
    The most variables for which a dense n x n matrix may be made.
disp : bool
    Print a summary at the end.
verbose : int
    1 or more prints a table of the iterations, the stopping rules that act, and the summary.
progress : bool
    Show a progress bar. Needs tqdm.
history : bool or "matrices"
    Put an `Iteration` for each iteration in ``result.history``. With "matrices", those of
    `course_bfgs` and `course_sr1` hold a copy of H or B too.
return_all : bool
    Put each iterate in ``result.allvecs``."""
