"""Replaces `least_squares` and `leastsq`. SciPy's `curve_fit` calls one of the two."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import OptimizeResult

from ..fitting import minpack
from ..fitting.arguments import read_box, read_loss, read_max_nfev, require_inside
from ..fitting.curve_fit import DEFAULTS
from ..fitting.least_squares import FAILED, LIMIT, fit
from ..fitting.residuals.cost import FitPoint
from ..interface import checks
from ..interface.callbacks import ResultCallback, adapt_callback
from ..interface.options import warn
from ..problem.arrays import Matrix, Vector, finite_vector
from ..problem.calls import Calls
from ..stopping.twin import AT_STALL, TwinTest
from .log import Attempt
from .refuted import Arguments, add_counts, can_use_differences, solve_despite_wrong_jac
from .replacement import Declined, Given, Reply, Settings
from .tracking import LastCall, less_reserve
from .versions import LM_COUNTS_DIFFERENCES, start_workers

XTOL = 3  # the status of `least_squares` for a step too short to matter
# The code of `leastsq` for each status of `least_squares`.
IER = {1: 4, 2: 1, XTOL: 2, 4: 3, LIMIT: 5, FAILED: 6}
CONVERGED = (1, 2, 3, 4)  # the codes of `leastsq` that mean success
STEPS_PER_VARIABLE = 100  # SciPy's default limit on a fit, as iterations for each variable
MINPACKS_STEPS = 200  # the default limit of `leastsq` without `Dfun`, as iterations
# The relative tolerance on the cost if the caller gives none. It is the least of SciPy's defaults,
# and our predicted decrease must meet it too.
FTOL = 1e-8
# The message of `least_squares` when its limit ends a fit.
OUT_OF_CALLS = "The maximum number of function evaluations is exceeded."

# The default of `leastsq` for the relative change in the cost, about sqrt(EPS).
MINPACKS_FTOL = 1.49012e-8

# A bound moves inwards by this share of the start's distance from it, or of max(1, |bound|) if that
# is less.
MARGIN = 1e-12
# SciPy moves a start that lies on a bound inwards by this share of max(1, |bound|).
OFF_A_BOUND = 1e-10


class LeastSquares:
    """Replaces `least_squares`. With `must_go_on`, its caller raises after any failure."""

    objective = "fun"

    def __init__(self, must_go_on: bool = False) -> None:
        self._must_go_on = must_go_on

    def method(self, given: Given) -> str:
        return "least_squares"

    def value_of(self, output: Any) -> float:
        return float(np.vdot(output, output).real) / 2

    def violation(self, given: Given, x: Vector) -> float:
        return 0.0  # both solvers keep to the bounds

    def by_ours(self, given: Given, method: str, settings: Settings) -> Reply:
        checks.one_of("trf", "dogbox", "lm")("method", given.get("method", "trf"))
        arguments = {**given, "method": method}
        if given.get("method", "trf") == "trf" and "bounds" in given:
            arguments |= strictly_inside(given["x0"], given["bounds"])
        by_differences = not callable(given.get("jac"))
        by_steps = by_differences and not (LM_COUNTS_DIFFERENCES and given.get("method") == "lm")
        if given.get("max_nfev") is not None:
            arguments["max_nfev"] = read_max_nfev(given["max_nfev"])
            if by_steps:  # SciPy's limit then leaves differences out
                arguments["maxiter"] = arguments.pop("max_nfev") - 1
        report = FitReport(arguments) if given.get("verbose") in (1, 2) else None
        steps = STEPS_PER_VARIABLE * np.size(given["x0"])
        with ExitStack() as cleanup:
            if by_differences:
                start_workers(arguments, cleanup)
            result, attempt = self._solve(arguments, steps, settings)
        iterations = result.pop("nit")
        for name in ("termination", "replayed"):  # SciPy has none of these
            result.pop(name, None)
        if by_steps:
            result["nfev"] = iterations + 1
        if report is not None:
            report.print(result)
        return Reply(result, attempt, result.x)

    def by_scipy(self, given: Given, function: Callable[..., Any]) -> Reply:
        result = function(**given)
        return Reply(result, _attempt_of(result), result.x)

    def _solve(
        self, arguments: Arguments, default_steps: int, settings: Settings
    ) -> tuple[OptimizeResult, Attempt]:
        limit, last_call = arguments.get("max_nfev"), LastCall(arguments["fun"])
        is_limited = limit is not None or "maxiter" in arguments
        steps = math.inf if is_limited else default_steps
        twin = fit_twin_test(arguments.get("ftol"), steps, self._must_go_on)
        twin.retries_wrong_jac = can_use_differences(np.size(arguments["x0"]))
        ours = {"catch": settings.catch, "checkpoint": settings.checkpoint, "ftol": FTOL}
        arguments = DEFAULTS | ours | arguments
        arguments.update(fun=last_call.objective, jac=last_call.track(arguments["jac"]))
        arguments.update(max_nfev=less_reserve(limit), twin=twin)
        result, note = solve_despite_wrong_jac(FitRelay(arguments["callback"]).solve, arguments)
        if not np.isfinite(result.cost):
            raise Declined(result.message)
        last_call.end_at(result, limit)
        if result.status == LIMIT and not is_limited:
            result["message"] = OUT_OF_CALLS
        attempt = _attempt_of(result)._replace(note=note)
        if (
            result.termination.test == AT_STALL.name
        ):  # the program goes on, and the log knows better
            warn(result.message)
            attempt = attempt._replace(success=False)
        return result, attempt


class Leastsq(LeastSquares):
    """Replaces `leastsq`."""

    objective = "func"

    def method(self, given: Given) -> str:
        return "leastsq"

    def by_ours(self, given: Given, method: str, settings: Settings) -> Reply:
        arguments = {name: given[name] for name in ("ftol", "xtol", "gtol") if name in given}
        arguments |= {name: given.get(name) for name in minpack.KEYWORDS if name != "col_deriv"}
        x0, args = np.ravel(given["x0"]), given.get("args", ())
        arguments.update(fun=given["func"], x0=x0, method=method)
        arguments["args"] = args if isinstance(args, tuple) else (args,)
        steps = MINPACKS_STEPS
        if given.get("Dfun") is not None:
            arguments["jac"] = _by_rows(given["Dfun"], x0.size, bool(given.get("col_deriv")))
            steps = STEPS_PER_VARIABLE * (x0.size + 1)
        result, attempt = self._solve(minpack.translate_keywords(arguments), steps, settings)
        if result.fun.size < x0.size:
            raise Declined("there are fewer residuals than variables")
        ier, message = IER[result.status], result.message
        if ier == IER[LIMIT] and given.get("maxfev"):  # in the words that callers look for
            message = f"Number of calls to function has reached maxfev = {given['maxfev']}."
        if not given.get("full_output"):
            return Reply(_briefly(result.x, message, ier), attempt, result.x)
        details = _details(result, "jac" in arguments)
        covariance = _covariance(details) if ier in CONVERGED else None
        return Reply((result.x, covariance, details, message, ier), attempt, result.x)

    def by_scipy(self, given: Given, function: Callable[..., Any]) -> Reply:
        answer = function(**given)
        x, ier = answer[0], answer[-1]
        cost = self.value_of(answer[2]["fvec"]) if len(answer) > 2 else given["func"].value_at(x)
        return Reply(answer, Attempt(cost, ier in CONVERGED, f"ier {ier}"), x)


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


class FitRelay(ResultCallback):
    """Runs a fit, and calls the user's callback with counts that span an earlier run."""

    def __init__(self, callback: Any) -> None:
        self._tell = None if callback is None else adapt_callback(callback, Calls())
        self._earlier: OptimizeResult | None = None

    def solve(self, arguments: Arguments, earlier: OptimizeResult | None) -> OptimizeResult:
        """Run a fit, which may continue an earlier one."""
        self._earlier = earlier
        keywords: Arguments = arguments | {"callback": None if self._tell is None else self}
        return fit(**keywords)[0]

    def __call__(self, intermediate_result: OptimizeResult) -> None:
        if self._earlier is not None:
            add_counts(intermediate_result, self._earlier)
        if self._tell is not None and self._tell(intermediate_result):
            raise StopIteration


def fit_twin_test(ftol: float | None, steps: float, accepts_stall: bool) -> TwinTest:
    """Return SciPy's test on the change in the cost, last or next, and its limit on the steps."""
    share = ftol or MINPACKS_FTOL

    def step_passes(old: FitPoint, new: FitPoint) -> bool:
        return 0 < old.value - new.value < share * new.value

    def point_passes(point: FitPoint) -> bool:
        return point.model.gauss_newton.decrease <= share * point.value

    return TwinTest("ftol", step_passes, point_passes, steps, accepts_stall=accepts_stall)


class FitReport:
    """The summary of a verbose `least_squares`. It changes `arguments` to see the first call."""

    def __init__(self, arguments: Arguments) -> None:
        self._function, self._first = arguments["fun"], np.zeros(0)
        self._loss = arguments.get("loss", "linear"), arguments.get("f_scale", 1.0)
        arguments.update(fun=self, verbose=2 if arguments["verbose"] == 2 else 0)

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        residuals = self._function(*args, **kwargs)
        if not self._first.size:
            self._first = np.array(residuals).ravel()
        return residuals

    def print(self, result: OptimizeResult) -> None:
        """Print it in SciPy's words."""
        with Calls() as calls:
            initial = read_loss(*self._loss, calls).cost(self._first.astype(float))
        print(result.message)
        print(
            f"Function evaluations {result.nfev}, initial cost {initial:.4e}, final cost "
            f"{result.cost:.4e}, first-order optimality {result.optimality:.2e}."
        )


def strictly_inside(x0: Any, bounds: Any) -> dict[str, Any]:
    """Return `x0` and `bounds` for a fit, with each finite bound moved inwards by a hair.

    SciPy's trf never calls a model on a bound, and models that divide by a parameter need that.
    """
    x = finite_vector("x0", x0)
    if not (box := read_box(bounds, x.size)).has_bounds:
        return {}
    require_inside(box, x)
    width, sides = box.upper - box.lower, []
    with np.errstate(invalid="ignore", over="ignore"):
        for bound, other in ((box.lower, box.upper), (box.upper, box.lower)):
            distance, scale = np.abs(x - bound), np.maximum(np.abs(bound), 1.0)
            margin = np.where(
                distance > 0,
                MARGIN * np.minimum(distance, scale),
                OFF_A_BOUND * np.minimum(scale, width),
            )
            moved = np.nextafter(bound + np.copysign(margin, other - bound), other)
            sides.append(np.where(np.isfinite(bound) & (width > 0), moved, bound))
    return {"x0": np.clip(x, *sides), "bounds": tuple(sides)}
