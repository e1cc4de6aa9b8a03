"""Runs methods on one CUTEst problem, and judges the points that they return."""

from __future__ import annotations

import ast
import importlib
import math
import signal
import time
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NoReturn

import casadi
import numpy as np
from cutest_problems import Array, Functions, Problem, load
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, minimize, nnls

FEASIBLE = 1e-6  # the largest constraint violation
STATIONARY = 1e-4  # the largest KKT residual: ten times SciPy's default gtol
NEAR_BEST = 1e-6  # or this close, relatively, to the best value known
BUDGET = 200_000  # calls of the user's functions
SECONDS = 20
SHIFT = 0.1  # the share by which a start may be moved


class OutOfBudget(BaseException):
    """The run used up its calls or its time. No method's ``except Exception`` can swallow this."""


@dataclass
class Run:
    """What one method did on one problem."""

    name: str
    method: str
    solved: bool = False
    claimed: bool = False
    error: str | None = None
    seconds: float = 0.0
    calls: int = 0
    f: float | None = None
    violation: float | None = None
    residual: float | None = None


def run_methods(
    name: str, best: float | None, methods: list[str], give: list[str], shift: int
) -> list[Run]:
    """Run every method on one problem. A `shift` other than 0 seeds a move of the start."""
    warnings.simplefilter("ignore")
    signal.signal(signal.SIGALRM, _out_of_time)
    problem = load(name)
    functions = problem.functions()
    x0 = start(problem, functions, shift)
    runs = [Run(name, method) for method in methods]
    for run in runs:
        calls: Counter[str] = Counter()
        x, started = None, time.perf_counter()
        signal.alarm(SECONDS)
        try:
            x, run.claimed = solve(problem, functions, x0, run.method, give, calls)
        except (Exception, OutOfBudget) as error:
            run.error = f"{type(error).__name__} {error}"[:80].strip()
        signal.alarm(0)
        run.seconds, run.calls = time.perf_counter() - started, calls.total()
        if x is not None:
            value, (violation, residual) = functions["f"](x), optimality(problem, functions, x)
            near_best = best is not None and value <= best + NEAR_BEST * max(1.0, abs(best))
            feasible = math.isfinite(value) and violation <= FEASIBLE
            run.solved = feasible and (residual <= STATIONARY or near_best)
            run.f, run.violation, run.residual = value, violation, residual
    return runs


def start(problem: Problem, functions: Functions, shift: int) -> Array:
    """Return the start within the bounds, moved if asked and if f stays finite."""
    x0 = np.clip(problem.x0, problem.lb, problem.ub)
    if not shift:
        return x0
    noise = np.random.default_rng([shift, *problem.name.encode()]).uniform(-SHIFT, SHIFT, x0.size)
    moved = np.clip(x0 + noise * np.where(x0, abs(x0), 0.1), problem.lb, problem.ub)
    usable = np.isfinite(functions["f"](moved)) and np.isfinite(functions["grad"](moved)).all()
    return moved if usable else x0


def optimality(problem: Problem, functions: Functions, x: Array) -> tuple[float, float]:
    """Return the constraint violation at x and the least KKT residual over all multipliers."""
    gradient = functions["grad"](x)
    values, normals, low, high = x, np.eye(x.size), problem.lb, problem.ub
    if problem.cl.size:
        values, normals = np.r_[x, functions["c"](x)], np.r_[normals, functions["c_jac"](x)]
        low, high = np.r_[low, problem.cl], np.r_[high, problem.cu]
    slack, normals = np.r_[values - low, high - values], np.r_[normals, -normals]
    violation = float(-min(slack.min(), 0.0)) if np.isfinite(values).all() else math.inf
    slack, normals = slack[np.isfinite(slack)], normals[np.isfinite(slack)]
    if not (np.isfinite(gradient).all() and np.isfinite(normals).all()):
        return violation, math.inf
    if not slack.size:
        return violation, float(abs(gradient).max())
    system = np.r_[normals.T, np.diag(np.clip(slack, 0, 1))]  # stationarity, complementarity
    target = np.r_[gradient, np.zeros(slack.size)]
    try:
        multipliers = nnls(system, target, maxiter=30 * slack.size)[0]
    except RuntimeError:
        return violation, math.inf
    scale = max(1.0, abs(gradient).max()) if problem.cl.size else 1.0
    return violation, float(abs(system @ multipliers - target).max() / scale)


def read_method(spec: str) -> tuple[Any, dict[str, Any]]:
    """Return the method and the options of a text such as ``L-BFGS-B,ftol=0``."""
    method, *settings = spec.split(",")
    options = {key: ast.literal_eval(value) for key, value in (s.split("=") for s in settings)}
    if ":" in method or method.startswith("course_"):
        module, _, name = method.rpartition(":")
        return getattr(importlib.import_module(module or "scipy_course_methods"), name), options
    return method, options


def solve(
    problem: Problem,
    functions: Functions,
    x0: Array,
    spec: str,
    give: list[str],
    calls: Counter[str],
) -> tuple[Array, bool]:
    """Call `minimize` as a user would, with the derivatives named in `give`."""
    method, options = read_method(spec)
    if method == "ipopt":
        return solve_with_ipopt(problem, x0, "hess" in give, calls)

    def counted(key: str) -> Callable[[Array], Any] | None:
        def call(x: Array) -> Any:
            calls[key] += 1
            if calls.total() > BUDGET:
                raise OutOfBudget
            return functions[key](x)

        return call if key in give else None

    bounded = np.isfinite(np.r_[problem.lb, problem.ub]).any()
    result = minimize(
        counted("f"),
        x0.copy(),
        method=method,
        jac=counted("grad"),
        hess=counted("hess"),
        bounds=Bounds(problem.lb, problem.ub) if bounded else None,
        constraints=scipy_constraints(problem, functions, x0, give) or (),
        options=options,
    )
    return np.asarray(result.x, dtype=float), bool(result.success)


def scipy_constraints(
    problem: Problem, functions: Functions, x0: Array, give: list[str]
) -> list[Any]:
    """Return the equalities, then the inequalities, with the linear rows apart from the rest."""

    def linear(rows: Any) -> LinearConstraint:
        matrix = functions["c_jac"](x0)[rows]
        offset = functions["c"](x0)[rows] - matrix @ x0
        return LinearConstraint(matrix, problem.cl[rows] - offset, problem.cu[rows] - offset)

    def nonlinear(rows: Any) -> NonlinearConstraint:
        given: dict[str, Callable[..., Any]] = {}
        if "grad" in give:
            given["jac"] = lambda x: functions["c_jac"](x)[rows]
        if "hess" in give:
            given["hess"] = lambda x, w: functions["c_hess"](x, np.eye(rows.size)[:, rows] @ w)
        low, high = problem.cl[rows], problem.cu[rows]
        return NonlinearConstraint(lambda x: functions["c"](x)[rows], low, high, **given)

    return [
        make(kind & shape)
        for kind in (problem.cl == problem.cu, problem.cl != problem.cu)
        for make, shape in ((linear, problem.linear), (nonlinear, ~problem.linear))
        if (kind & shape).any()
    ]


def solve_with_ipopt(
    problem: Problem, x0: Array, exact_hessian: bool, calls: Counter[str]
) -> tuple[Array, bool]:
    """Run the IPOPT that comes with CasADi."""
    x = casadi.SX.sym("x", x0.size)
    f, c = problem.graph(x)
    options = {
        "print_level": 0,
        "sb": "yes",
        "max_wall_time": SECONDS / 2,
        "bound_relax_factor": 0.0,
        "hessian_approximation": "exact" if exact_hessian else "limited-memory",
    }
    settings: dict[str, Any] = {"ipopt": options, "print_time": False, "show_eval_warnings": False}
    solver = casadi.nlpsol("s", "ipopt", {"x": x, "f": f, "g": c}, settings)
    found = solver(x0=x0, lbx=problem.lb, ubx=problem.ub, lbg=problem.cl, ubg=problem.cu)
    stats = solver.stats()
    calls.update(
        f=stats["n_call_nlp_f"],
        grad=stats["n_call_nlp_grad_f"],
        hess=stats.get("n_call_nlp_hess_l", 0),
    )
    return found["x"].full().ravel(), bool(stats["success"])


def _out_of_time(*_: object) -> NoReturn:
    raise OutOfBudget
