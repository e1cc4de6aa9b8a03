"""The fronts of `least_squares` and `leastsq`. SciPy's `curve_fit` calls one of the two."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import OptimizeResult

from ..fitting import minpack
from ..fitting.curve_fit import DEFAULTS
from ..fitting.least_squares import FAILED, LIMIT, solve
from ..interface import checks
from ..interface.options import warn
from ..problem.arrays import Matrix
from .fronts import Declined, Given, Reply
from .log import Attempt
from .versions import LM_COUNTS_DIFFERENCES, start_workers

XTOL = 3  # the status of `least_squares` for a step too short to matter
IER = {1: 4, 2: 1, XTOL: 2, 4: 3, LIMIT: 5, FAILED: 6}  # that status -> the code of `leastsq`
CONVERGED = (1, 2, 3, 4)
MINPACKS_FTOL = 1.49012e-8


class LeastSquares:
    """The front of `least_squares`. With `must_go_on`, its caller raises after any failure."""

    objective = "fun"

    def __init__(self, must_go_on: bool = False) -> None:
        self._must_go_on = must_go_on

    def method(self, given: Given) -> str:
        return "least_squares"

    def by_ours(self, given: Given, method: str) -> Reply:
        checks.one_of("trf", "dogbox", "lm")("method", given.get("method", "trf"))
        settings = {**given, "method": method}
        by_differences = not callable(given.get("jac"))
        by_steps = by_differences and not (LM_COUNTS_DIFFERENCES and given.get("method") == "lm")
        if by_steps and given.get("max_nfev") is not None:  # which leaves differences out
            settings["maxiter"] = checks.count(1)("max_nfev", settings.pop("max_nfev")) - 1
        with ExitStack() as cleanup:
            if by_differences:
                start_workers(settings, cleanup)
            result, attempt = self._solve(settings)
        iterations = result.pop("nit")
        del result["termination"]  # SciPy has neither
        if by_steps:
            result["nfev"] = iterations + 1
        return Reply(result, attempt)

    def by_scipy(self, given: Given, function: Callable[..., Any]) -> Reply:
        result = function(**given)
        return Reply(result, _attempt_of(result))

    def _solve(self, settings: dict[str, Any]) -> tuple[OptimizeResult, Attempt]:
        result = solve(**DEFAULTS | settings)[0]
        attempt = _attempt_of(result)
        if not np.isfinite(result.cost):
            raise Declined(result.message)
        if result.status == FAILED and self._must_go_on and np.isfinite(result.optimality):
            warn(f"The fit may not have converged: {result.message}")
            result.update(status=XTOL, success=True)  # as SciPy reports steps that have dried up
        return result, attempt


class Leastsq(LeastSquares):
    """The front of `leastsq`."""

    objective = "func"

    def method(self, given: Given) -> str:
        return "leastsq"

    def by_ours(self, given: Given, method: str) -> Reply:
        settings = {name: given[name] for name in ("ftol", "xtol", "gtol") if name in given}
        settings |= {name: given.get(name) for name in minpack.KEYWORDS if name != "col_deriv"}
        x0, args = np.ravel(given["x0"]), given.get("args", ())
        settings.update(fun=given["func"], x0=x0, method=method)
        settings["args"] = args if isinstance(args, tuple) else (args,)
        if given.get("Dfun") is not None:
            settings["jac"] = _by_rows(given["Dfun"], x0.size, bool(given.get("col_deriv")))
        result, attempt = self._solve(minpack.translate_keywords(settings))
        if result.fun.size < x0.size:
            raise Declined("there are fewer residuals than variables")
        ier, message = IER[result.status], result.message
        if ier == IER[LIMIT] and _little_is_left(result, given.get("ftol", MINPACKS_FTOL)):
            ier, message = 1, "The limit was reached at a point that passes the test of ftol."
            attempt = attempt._replace(success=True, message=message)
        elif ier == IER[LIMIT] and given.get("maxfev"):  # in the words that callers look for
            message = f"Number of calls to function has reached maxfev = {given['maxfev']}."
        if not given.get("full_output"):
            return Reply(_briefly(result.x, message, ier), attempt)
        details = _details(result, "jac" in settings)
        covariance = _covariance(details) if ier in CONVERGED else None
        return Reply((result.x, covariance, details, message, ier), attempt)

    def by_scipy(self, given: Given, function: Callable[..., Any]) -> Reply:
        answer = function(**given)
        x, ier = answer[0], answer[-1]
        residuals = answer[2]["fvec"] if len(answer) > 2 else given["func"].again(x)
        cost = float(np.sum(np.square(residuals))) / 2
        return Reply(answer, Attempt(cost, ier in CONVERGED, f"ier {ier}"))


def _attempt_of(result: OptimizeResult) -> Attempt:
    return Attempt(float(result.cost), bool(result.success), result.message, int(result.nfev))


def _by_rows(derivative: Callable[..., Any], size: int, by_columns: bool) -> Callable[..., Any]:
    """Return `Dfun` as a function that gives a row for each residual."""

    def jacobian(*at: Any) -> Any:
        value = np.asarray(derivative(*at))
        if value.ndim < 2:
            value = value.reshape((size, -1) if by_columns else (-1, size))
        return value.T if by_columns else value

    return jacobian


def _has_jacobian(result: OptimizeResult) -> bool:
    return result.jac is not None and bool(np.isfinite(result.jac).all())


def _little_is_left(result: OptimizeResult, ftol: float) -> bool:
    """Return whether a Gauss-Newton step would gain at most `ftol` of the sum of squares."""
    if not _has_jacobian(result):
        return False
    removable = minpack.qr_fields(result.jac, result.fun)["qtf"]
    return bool(removable @ removable <= ftol * 2 * result.cost)


def _briefly(x: Any, message: str, ier: int) -> tuple[Any, int]:
    if ier not in CONVERGED:
        warn(message, RuntimeWarning)
    return x, ier


def _details(result: OptimizeResult, with_dfun: bool) -> dict[str, Any]:
    """Return `infodict`. The factors are of zeros if no calls were left for the Jacobian."""
    jacobian = result.jac if _has_jacobian(result) else np.zeros((result.fun.size, result.x.size))
    details = {"fvec": result.fun, "nfev": result.nfev, **minpack.qr_fields(jacobian, result.fun)}
    return details | {"njev": result.njev} if with_dfun else details


def _covariance(details: dict[str, Any]) -> Matrix | None:
    """Return (J^T J)^-1 from J[:, ipvt] = Q R, or None if J is singular."""
    order = details["ipvt"] - minpack.FIRST_PIVOT
    inverse, failed = lapack.dtrtri(details["fjac"].T[: order.size])
    root = inverse[np.argsort(order)]
    with np.errstate(all="ignore"):
        return None if failed else root @ root.T
