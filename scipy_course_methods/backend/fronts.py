"""What the backend must know of each SciPy function, and that knowledge for `minimize`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.optimize import OptimizeResult

from ..interface.checks import refuse
from ..problem.arrays import Vector
from .answers import announce, restate
from .dialects import DIALECTS, Dialect, Method
from .last_call import LastCall, less_reserve
from .log import Attempt
from .questions import Relay, named_method, read_options, read_problem, twin_test
from .refuted import Arguments, solve_despite_wrong_jac
from .settings import Settings
from .versions import start_workers
from .violation import FEASIBLE, violation_of

Given = Mapping[str, Any]  # the arguments that the caller passed, by name


class Declined(ValueError):
    """Our method can make no start on this call."""


class Reply(NamedTuple):
    """What the program gets, and what the log keeps."""

    answer: Any
    attempt: Attempt
    x: Vector


class Front(Protocol):
    """One of SciPy's functions."""

    @property
    def objective(self) -> str:
        """The name of the argument that is minimised."""

    def method(self, given: Given) -> Any:
        """Return the SciPy method that this call asks for."""

    def by_ours(self, given: Given, method: Any, settings: Settings) -> Reply:
        """Answer the call with a method of ours."""

    def by_scipy(self, given: Given, function: Callable[..., Any]) -> Reply:
        """Answer the call with SciPy's own function."""

    def value_of(self, output: Any) -> float:
        """Return f, given what the objective returned."""

    def violation(self, given: Given, x: Vector) -> float:
        """Return how far x is from meeting the call's constraints."""


def scalar_value(output: Any) -> float:
    """Return f from the output of an objective that may give the gradient too."""
    return float(np.real(np.ravel(output[0] if isinstance(output, tuple | list) else output)[0]))


class Minimize:
    """The front of `minimize`."""

    objective = "fun"
    method = staticmethod(named_method)
    value_of = staticmethod(scalar_value)

    def by_ours(self, given: Given, method: Method, settings: Settings) -> Reply:
        return minimize_as(DIALECTS[named_method(given).lower()], method, given, settings)

    def by_scipy(self, given: Given, function: Callable[..., Any]) -> Reply:
        result = function(**given)
        return Reply(result, attempt_of(result, bool(given.get("constraints"))), result.x)

    def violation(self, given: Given, x: Vector) -> float:
        return violation_of(DIALECTS[named_method(given).lower()], given, x)


def minimize_as(dialect: Dialect, method: Method, given: Given, settings: Settings) -> Reply:
    """Solve a call of `minimize` with our method, and answer in the dialect."""
    x0 = np.atleast_1d(given["x0"])
    if x0.ndim != 1:
        refuse("x0", "a vector", x0)
    problem, options = read_problem(dialect, given), read_options(dialect, method, given, x0.size)
    relay = None if given.get("callback") is None else Relay(dialect, given["callback"])
    if relay is not None:
        problem["callback"] = relay
    last_call = LastCall(given["fun"])
    arguments = {"fun": last_call.objective, "x0": x0, "args": given.get("args", ())}
    arguments = dict(**arguments, **last_call.track_problem(problem), **options)
    if hasattr(method, "lower"):  # only our methods have it
        ours = {"catch": settings.catch, "checkpoint": settings.checkpoint, "closing_step": True}
        arguments = ours | arguments | {"twin": twin_test(dialect, problem | options, x0.size)}
    if "maxfun" in options:
        arguments["maxfun"] = less_reserve(options["maxfun"])

    def solve(arguments: Arguments, earlier: OptimizeResult | None) -> OptimizeResult:
        if relay is not None:
            relay.earlier = earlier
        keywords = dict(arguments)
        return method(keywords.pop("fun"), keywords.pop("x0"), **keywords)

    with ExitStack() as cleanup:
        if not (callable(problem["jac"]) or problem["jac"] is True):
            start_workers(arguments, cleanup)
        result, note = solve_despite_wrong_jac(solve, arguments)
    if not (result.nit or np.isfinite(result.fun)):
        raise Declined(result.message)
    last_call.end_at(result, options.get("maxfun"))
    answer = restate(dialect, result, problem | options)
    announce(dialect, answer, given.get("options") or {})
    attempt = attempt_of(result, problem["constraints"] is not None)
    return Reply(answer, attempt._replace(note=note), result.x)


def attempt_of(result: OptimizeResult, is_constrained: bool) -> Attempt:
    """Return the summary of a result of `minimize`."""
    success = bool(result.success)
    return Attempt(
        fun=float(np.real(result.fun).item() if np.ndim(result.fun) else np.real(result.fun)),
        success=success,
        message=str(result.message),
        calls=int(result.get("nfev", 0)),
        feasible=success or not is_constrained or result.get("constr_violation", 1.0) <= FEASIBLE,
    )
