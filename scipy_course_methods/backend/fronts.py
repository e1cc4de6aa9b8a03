"""What the backend must know of each SciPy function, and that knowledge for `minimize`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.optimize import OptimizeResult

from ..interface.checks import refuse
from ..stopping import statuses
from .answers import announce, meets_scipys_test, restate
from .dialects import DIALECTS, Dialect, Method
from .log import Attempt
from .questions import Watcher, named_method, read_options, read_problem
from .versions import start_workers

Given = Mapping[str, Any]  # the arguments that the caller passed, by name


class Declined(ValueError):
    """Our method can make no start on this call."""


class Reply(NamedTuple):
    """What the program gets, and what the log keeps."""

    answer: Any
    attempt: Attempt


class Front(Protocol):
    """One of SciPy's functions."""

    @property
    def objective(self) -> str:
        """The name of the argument that is minimised."""

    def method(self, given: Given) -> Any:
        """Return the SciPy method that this call asks for."""

    def by_ours(self, given: Given, method: Any) -> Reply:
        """Answer the call with a method of ours."""

    def by_scipy(self, given: Given, function: Callable[..., Any]) -> Reply:
        """Answer the call with SciPy's own function."""


class Minimize:
    """The front of `minimize`."""

    objective = "fun"
    method = staticmethod(named_method)

    def by_ours(self, given: Given, method: Method) -> Reply:
        return minimize_as(DIALECTS[named_method(given).lower()], method, given)

    def by_scipy(self, given: Given, function: Callable[..., Any]) -> Reply:
        result = function(**given)
        return Reply(result, attempt_of(result, bool(given.get("constraints"))))


def minimize_as(dialect: Dialect, method: Method, given: Given) -> Reply:
    """Solve a call of `minimize` with our method, and answer in the dialect."""
    x0 = np.atleast_1d(given["x0"])
    if x0.ndim != 1:
        refuse("x0", "a vector", x0)
    problem, options = read_problem(dialect, given), read_options(dialect, method, given, x0.size)
    is_limited = options.get("maxiter") is not None or options.get("maxfun") is not None
    watcher = Watcher(dialect, given.get("callback"), x0)
    if given.get("callback") is not None or (is_limited and dialect.ftol):
        problem["callback"] = watcher
    with ExitStack() as cleanup:
        if not (callable(problem["jac"]) or problem["jac"] is True):
            start_workers(options, cleanup)
        result = method(given["fun"], x0, args=given.get("args", ()), **problem, **options)
    if not (result.nit or np.isfinite(result.fun)):
        raise Declined(result.message)
    if (
        is_limited
        and result.status == statuses.LIMIT
        and meets_scipys_test(dialect, result, options, problem["bounds"], watcher.change)
    ):
        message = f"The limit was reached at a point that passes the test of {dialect.name}."
        result.update(success=True, status=statuses.SUCCESS, message=message)
    answer = restate(dialect, result, problem | options)
    announce(dialect, answer, given.get("options") or {})
    return Reply(answer, attempt_of(result, problem["constraints"] is not None))


def attempt_of(result: OptimizeResult, is_constrained: bool) -> Attempt:
    """Return the summary of a result of `minimize`."""
    success = bool(result.success)
    return Attempt(
        fun=float(np.real(result.fun).item() if np.ndim(result.fun) else np.real(result.fun)),
        success=success,
        message=str(result.message),
        calls=int(result.get("nfev", 0)),
        feasible=success or not is_constrained or result.get("constr_violation", 1.0) <= 1e-6,
    )
