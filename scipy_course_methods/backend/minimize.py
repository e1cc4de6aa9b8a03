"""Replaces `minimize`: restates a call that names a SciPy method as a call of one of ours."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from numbers import Real
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint, OptimizeResult

from ..interface.arguments import list_constraints, read_bounds
from ..interface.callbacks import ResultCallback, parameters_of, takes_result
from ..interface.checks import refuse
from ..interface.options import warn
from ..problem.arrays import Vector
from ..problem.differences import SCHEMES
from ..problem.objective import Point
from ..stopping.twin import TwinTest
from .answers import announce, meets_gtol, restate, tolerance, with_constraint_jacobians
from .dialects import DIALECTS, SCIPYS_OPTIONS, Dialect, Method
from .log import Attempt
from .refuted import Arguments, add_counts, solve_despite_wrong_jac
from .replacement import Declined, Given, Reply, Settings
from .tracking import LastCall, less_reserve
from .versions import LBFGSB_PRINTING_IS_DEPRECATED, SLSQP_PASSES_RESULT, start_workers

# What SciPy says before it goes on without each argument, word for word because programs filter on
# it.
UNUSED = {
    "hess": "does not use Hessian information (hess)",
    "hessp": "does not use Hessian-vector product information (hessp)",
    "constraints": "cannot handle constraints",
    "bounds": "cannot handle bounds",
}
# SciPy's warning on the printing options of L-BFGS-B, word for word.
DEPRECATED_PRINTING = (
    "scipy.optimize: The `disp` and `iprint` options of the L-BFGS-B solver are deprecated and "
    "will be removed in SciPy 1.18.0."
)
# The options that our method is not given: the dialect prints, once it has settled the status.
PRINTING = ("disp", "iprint", "mesg_num")

# The largest constraint violation of a feasible answer; it is SLSQP's default tolerance.
FEASIBLE = 1e-6


def named_method(given: Mapping[str, Any]) -> Any:
    """Return the method that `minimize` would run."""
    if (method := given.get("method")) is not None:
        return method
    if given.get("constraints"):
        return "SLSQP"
    return "BFGS" if given.get("bounds") is None else "L-BFGS-B"


def scalar_value(output: Any) -> float:
    """Return f from the output of an objective that may give the gradient too."""
    return float(np.real(np.ravel(output[0] if isinstance(output, tuple | list) else output)[0]))


class Minimize:
    """Replaces `minimize`."""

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


def read_problem(dialect: Dialect, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the derivatives, bounds and constraints that the named method would have used."""
    problem = {name: given.get(name) for name in UNUSED}
    problem["constraints"] = list_constraints(problem["constraints"]) or None
    for name, complaint in UNUSED.items():
        if problem[name] is not None and name not in dialect.takes:
            warn(f"Method {named_method(given)} {complaint}.", RuntimeWarning)
            problem[name] = None
    jac = given.get("jac")
    known = callable(jac) or jac is True or (isinstance(jac, str) and jac in SCHEMES)
    # "2-point" is how a caller spells the default, and ours begins with forward differences too.
    return problem | {"jac": jac if known and jac != "2-point" else None}


def read_options(
    dialect: Dialect, method: Method, given: Mapping[str, Any], size: int
) -> dict[str, Any]:
    """Return the options that the caller set, with the meanings that the named method gives them.

    SciPy's default tolerances are no choice of the caller's, so ours stand instead.
    The exception is the gtol of trust-constr, which is stricter, and which its status 1 promises.
    """
    options = _without_unknown(dialect, given.get("options") or {})
    if given.get("tol") is not None:
        options = dict.fromkeys(dialect.tol_sets, given["tol"]) | options
    for name in (*PRINTING, *(() if method is dialect.twin else dialect.tuning)):
        options.pop(name, None)
    for name in ("gtol", "ftol", "xtol", "maxCGit"):
        if isinstance(options.get(name), Real) and options[name] < 0:
            options[name] = None if dialect.name == "TNC" else 0  # its default; a test never met
    if isinstance(given.get("jac"), str):
        options.pop("eps", None)  # a named scheme takes relative steps
    if dialect.twin is None and "maxfev" in options:
        options["maxfun"] = options.pop("maxfev")
    if dialect.steps_before_limit and options.get("maxiter") == 0:
        options["maxiter"] = 1
    has_gradient = callable(given.get("jac")) or given.get("jac") is True
    if dialect.name == "TNC" and options.get("maxfun") and not has_gradient:
        options["maxfun"] = options["maxfun"] * (size + 1)  # it counts a whole gradient as one call
    if dialect.name == "trust-constr":
        options.setdefault("gtol", dialect.gtol)
        if options.get("verbose") == 1:
            del options["verbose"]  # a summary only
    return options


def _without_unknown(dialect: Dialect, options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options less those of SciPy's other methods and versions, and warn as it does.

    A program that passes TNC a `maxiter`, or BFGS an `ftol`, works because they are ignored.
    """
    unknown = [name for name in options if name in SCIPYS_OPTIONS and name not in dialect.options]
    if unknown:
        warn(f"Unknown solver options: {', '.join(unknown)}")
    if dialect.name == "L-BFGS-B" and LBFGSB_PRINTING_IS_DEPRECATED:
        for _ in options.keys() & {"disp", "iprint"}:
            warn(DEPRECATED_PRINTING, DeprecationWarning)
    return {name: value for name, value in options.items() if name not in unknown}


class Relay(ResultCallback):
    """Calls the user's callback as the named method would."""

    def __init__(self, dialect: Dialect, callback: Any) -> None:
        if not callable(callback):
            refuse("callback", "callable", callback)
        self.earlier: OptimizeResult | None = None  # the run that this one continues
        self._tell = _teller(dialect, callback)

    def __call__(self, intermediate_result: OptimizeResult) -> None:
        if self.earlier is not None:
            add_counts(intermediate_result, self.earlier)
        self._tell(intermediate_result)


def twin_test(dialect: Dialect, problem: Mapping[str, Any], size: int) -> TwinTest:
    """Return the named method's stopping test, and its limits that the caller has not replaced.

    `problem` holds the arguments and the options that our method is given.
    """
    ftol = tolerance(dialect, problem, "ftol")

    def step_passes(old: Point, new: Point) -> bool:
        change = abs(old.value - new.value)
        if dialect.name == "SLSQP":
            return change < ftol and new.violation < ftol
        return bool(dialect.ftol and change < ftol * max(abs(new.value), 1.0))

    def point_passes(point: Point) -> bool:
        return meets_gtol(dialect, point.x, point.gradient, problem)

    least, per_variable = dialect.maxiter
    iterations = max(least, per_variable * size) or math.inf
    if problem.get("maxfun" if dialect.name == "TNC" else "maxiter") is not None:
        iterations = math.inf
    calls = dialect.maxfun if problem.get("maxfun") is None else math.inf
    return TwinTest(dialect.name, step_passes, point_passes, iterations, calls)


def _teller(dialect: Dialect, callback: Any) -> Callable[[OptimizeResult], Any]:
    only_x = dialect.name == "TNC" or (dialect.name == "SLSQP" and not SLSQP_PASSES_RESULT)
    by_keyword = not only_x and takes_result(parameters_of(callback))

    def tell_plainly(state: OptimizeResult) -> Any:
        return callback(intermediate_result=state) if by_keyword else callback(state.x)

    def tell_as_trust_constr(state: OptimizeResult) -> None:
        state.update(with_constraint_jacobians(state), status=None)
        if tell_plainly(state) if by_keyword else callback(state.x.copy(), state):
            raise StopIteration

    return tell_as_trust_constr if dialect.name == "trust-constr" else tell_plainly


def violation_of(dialect: Dialect, given: Mapping[str, Any], x: Vector) -> float:
    """Return the largest violation. Methods that take no constraints keep to their bounds."""
    if "constraints" not in dialect.takes:
        return 0.0
    box = read_bounds(given.get("bounds"), x.size)
    rows = [_row(each, x.copy()) for each in list_constraints(given.get("constraints"))]
    excesses = [
        np.max(np.maximum(lower - np.ravel(value), np.ravel(value) - upper), initial=0.0)
        for lower, value, upper in [(box.lower, x, box.upper), *rows]
    ]
    return float(np.nan_to_num(np.max(excesses), nan=np.inf))


def _row(constraint: Any, x: Vector) -> tuple[Any, Any, Any]:
    if isinstance(constraint, dict):
        upper = 0.0 if constraint["type"].lower() == "eq" else np.inf
        return 0.0, constraint["fun"](x, *constraint.get("args", ())), upper
    value = constraint.A @ x if isinstance(constraint, LinearConstraint) else constraint.fun(x)
    return constraint.lb, value, constraint.ub
