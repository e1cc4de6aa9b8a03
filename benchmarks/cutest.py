"""Score `minimize` methods on CUTEst problems by the point they return, whatever they claim.

    python benchmarks/cutest.py free BFGS course_bfgs
    python benchmarks/cutest.py free BFGS course_bfgs --give f --failures
    python benchmarks/cutest.py bounds ipopt course_trust_region --give f,grad,hess
    python benchmarks/cutest.py free BFGS course_bfgs --disguise units

A method is a SciPy name, `ipopt`, a name in scipy_course_methods or `module:name`, with options if
wanted, as in `L-BFGS-B,ftol=0`. A problem is solved if the point is feasible to 1e-6, and either
its KKT residual is at most 1e-4 or its value is within 1e-6, relatively, of the best known. A run
may take 200,000 calls and 20 seconds of processor time. Calls and seconds are geometric means of
the ratio to the first method, over the problems that both solve.

Under a disguise (see disguises.py) the point is judged on the plain problem. It then also counts if
it is feasible to 1e-4 and little is left to gain: 1e-4 of f, against the best known value or a run
of L-BFGS-B from there; or, with constraints, a KKT residual of 1e-3.

The problems are those of S2MPJ (Gratton and Toint). The first run traces them into a cache, which
takes a minute or two. Needs Linux or macOS.
"""

from __future__ import annotations

import math
from collections import Counter

import disguises
import numpy as np
from cutest_problems import Array, Functions, Problem, load
from cutest_runs import prepare
from scipy.optimize import Bounds, minimize, nnls
from scoring import LEFT_IN_DISGUISE, STATIONARY, Run, add_give, make_parser, score

SETS = ("free", "bounds", "linear_eq", "general")
SHIFT = 0.1  # the share by which a start may be moved


def run_methods(
    name: str, best: float | None, methods: list[str], give: str, shift: int, disguise: str | None
) -> list[Run]:
    """Run every method on one problem. `shift` seeds a move of the start, and the disguise."""
    problem = load(name)
    functions = problem.functions()
    x0 = start(problem, functions, shift)
    rng = np.random.default_rng([shift, 1, *name.encode()])
    shown, shown_functions, sizes = disguises.apply(disguise, problem, functions, rng)
    runs = [Run(name, method) for method in methods]
    for run in runs:
        calls: Counter[str] = Counter()
        with run.measured(calls):
            answer = prepare(shown, shown_functions, x0 / sizes, run.method, give, calls)()
        if run.error is None:
            x, run.claimed, run.unbounded = answer.x * sizes, answer.success, answer.unbounded
            run.judge(functions["f"](x), *optimality(problem, functions, x), best)
            if disguise and not (run.solved or run.unbounded):
                run.solved = nearly_solved(problem, functions, run, x, best)
    return runs


def start(problem: Problem, functions: Functions, shift: int) -> Array:
    """Return the start within the bounds, moved if asked and if f stays finite."""
    x0 = problem.start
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


def nearly_solved(
    problem: Problem, functions: Functions, run: Run, x: Array, best: float | None
) -> bool:
    """Return whether little is left to gain for a solver that sees the plain problem."""
    assert run.f is not None and run.violation is not None and run.residual is not None
    size = max(1.0, abs(run.f))
    enough = run.f - LEFT_IN_DISGUISE * size
    if not (math.isfinite(enough) and run.violation <= LEFT_IN_DISGUISE):
        return False
    if best is not None and best >= enough:
        return True
    if problem.cl.size:
        return run.residual <= 10 * STATIONARY
    if run.residual > 100 * size:  # so steep that L-BFGS-B could fail to move
        return False
    bounds, options = Bounds(problem.lb, problem.ub), {"ftol": 0.0, "gtol": 1e-8, "maxiter": 500}
    polished = minimize(functions["f"], x, jac=functions["grad"], bounds=bounds, options=options)
    return bool(polished.fun >= enough)


def main() -> None:
    parser = make_parser(__doc__, SETS)
    add_give(parser, "f", "f,grad", "f,grad,hess")
    parser.add_argument("--shift", type=int, default=0, help="seed to move each start by <= 10%%")
    parser.add_argument("--disguise", choices=disguises.NAMES)
    args = parser.parse_args()
    settings = {"give": args.give, "shift": args.shift, "disguise": args.disguise}
    score(parser, args, args.set, run_methods, **settings)


if __name__ == "__main__":
    main()
