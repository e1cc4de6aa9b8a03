"""Hands a CUTEst problem to `minimize` as a user would, or to IPOPT."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import casadi
import numpy as np
from cutest_problems import Array, Functions, Problem
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, minimize
from scoring import BUDGET, SECONDS, counted, read_method


class Answer(NamedTuple):
    """What a solver returned. The Lagrangian is f + multipliers @ c; they are 0 if it gave none."""

    x: Array
    multipliers: Array
    success: bool
    unbounded: bool = False


class Manner(NamedTuple):
    """How the problems of a benchmark are posed and limited."""

    equalities_apart: bool = True  # in constraint objects of their own, as SLSQP likes them
    budget: float = BUDGET
    ipopt_seconds: float = SECONDS / 2  # it must stop by itself: no signal reaches it


SMALL = Manner()


def prepare(
    problem: Problem,
    functions: Functions,
    x0: Array,
    spec: str,
    give: str,
    calls: Counter[str],
    manner: Manner = SMALL,
) -> Callable[[], Answer]:
    """Return a function that solves the problem with the derivatives named in `give`."""
    method, options = read_method(spec)
    if method == "ipopt":
        return _prepare_ipopt(problem, x0, "hess" in give, calls, manner.ipopt_seconds)
    given = {key: counted(functions[key], key, calls, manner.budget) for key in give.split(",")}
    groups = _groups(problem, manner.equalities_apart)
    bounded = np.isfinite(np.r_[problem.lb, problem.ub]).any()
    keywords = {
        "jac": given.get("grad"),
        "hess": given.get("hess"),
        "bounds": Bounds(problem.lb, problem.ub) if bounded else None,
        "constraints": [_constraint(problem, functions, x0, rows, give) for rows in groups] or (),
    }

    def solve() -> Answer:
        result = minimize(given["f"], x0.copy(), method=method, options=options, **keywords)
        multipliers = np.zeros(problem.cl.size)
        for rows, part in zip(groups, result.get("v", ()), strict=False):
            multipliers[rows] = part
        unbounded = result.get("termination", {}).get("test") == "unbounded"
        return Answer(
            np.asarray(result.x, dtype=float), multipliers, bool(result.success), unbounded
        )

    return solve


def _groups(problem: Problem, equalities_apart: bool) -> list[Any]:
    """Return the rows of each constraint object. The linear rows are apart from the rest."""
    equal = problem.cl == problem.cu
    kinds = (equal, ~equal) if equalities_apart else (True,)
    masks = (kind & shape for kind in kinds for shape in (problem.linear, ~problem.linear))
    return [np.flatnonzero(mask) for mask in masks if mask.any()]


def _constraint(problem: Problem, functions: Functions, x0: Array, rows: Any, give: str) -> Any:
    low, high = problem.cl[rows], problem.cu[rows]
    if problem.linear[rows[0]]:
        matrix = functions["c_jac"](x0)[rows]
        offset = functions["c"](x0)[rows] - matrix @ x0
        return LinearConstraint(matrix, low - offset, high - offset)
    given: dict[str, Callable[..., Any]] = {}
    if "grad" in give:
        given["jac"] = lambda x: functions["c_jac"](x)[rows]
    if "hess" in give:
        given["hess"] = lambda x, w: functions["c_hess"](x, np.bincount(rows, w, problem.cl.size))
    return NonlinearConstraint(lambda x: functions["c"](x)[rows], low, high, **given)


def _prepare_ipopt(
    problem: Problem, x0: Array, exact_hessian: bool, calls: Counter[str], seconds: float
) -> Callable[[], Answer]:
    """Build the derivatives for the IPOPT that comes with CasADi."""
    x = casadi.SX.sym("x", x0.size)
    f, c = problem.graph(x)
    options = {
        "print_level": 0,
        "sb": "yes",
        "max_cpu_time": seconds,
        "bound_relax_factor": 0.0,
        "hessian_approximation": "exact" if exact_hessian else "limited-memory",
    }
    settings: dict[str, Any] = {"ipopt": options, "print_time": False, "show_eval_warnings": False}
    solver = casadi.nlpsol("s", "ipopt", {"x": x, "f": f, "g": c}, settings)

    def solve() -> Answer:
        found = solver(x0=x0, lbx=problem.lb, ubx=problem.ub, lbg=problem.cl, ubg=problem.cu)
        stats = solver.stats()
        calls.update(
            f=stats["n_call_nlp_f"],
            grad=stats["n_call_nlp_grad_f"],
            hess=stats.get("n_call_nlp_hess_l", 0),
        )
        point, multipliers = (found[key].full().ravel() for key in ("x", "lam_g"))
        return Answer(point, multipliers, bool(stats["success"]))

    return solve
