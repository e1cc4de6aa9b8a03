"""Score methods on large sparse CUTEst problems, of 250 to a few thousand variables.

    python benchmarks/large.py general ipopt course_constrained --give f,grad,hess
    python benchmarks/large.py box L-BFGS-B,ftol=0 course_lbfgs

`general` has constraints, and `box` has bounds at most. Methods and criteria are those of
cutest.py, but the KKT residual is taken with the multipliers that the solver returned. Matrices are
CSR arrays. A run may take 30 seconds of processor time; building IPOPT's derivatives is not timed.
The first run traces the problems, which takes a few minutes.
"""

from __future__ import annotations

import math
from collections import Counter

import numpy as np
from cutest_problems import Functions, Problem, load
from cutest_runs import Answer, Manner, prepare
from scoring import Run, add_give, make_parser, score

SECONDS = 30
LARGE = Manner(equalities_apart=False, budget=math.inf, ipopt_seconds=SECONDS - 3)


def run_methods(name: str, best: float | None, methods: list[str], give: str) -> list[Run]:
    """Run every method on one problem."""
    problem = load(name)
    functions = problem.functions(dense=False)
    runs = [Run(name, method) for method in methods]
    for run in runs:
        calls: Counter[str] = Counter()
        solve = prepare(problem, functions, problem.start, run.method, give, calls, LARGE)
        with run.measured(calls, SECONDS):
            answer = solve()
        if run.error is None:
            run.claimed, run.unbounded = answer.success, answer.unbounded
            run.judge(functions["f"](answer.x), *optimality(problem, functions, answer), best)
    return runs


def optimality(problem: Problem, functions: Functions, answer: Answer) -> tuple[float, float]:
    """Return the violation, and the largest multiplier times its slack, which counts up to 1.

    The multipliers of the bounds are whatever makes the Lagrangian stationary.
    """
    x, multipliers = answer[:2]
    gradient = functions["grad"](x)
    values, weights, scale = x, -gradient, 1.0
    if problem.cl.size:
        values, scale = np.r_[x, functions["c"](x)], max(1.0, abs(gradient).max())
        weights = np.r_[-gradient - multipliers @ functions["c_jac"](x), multipliers]
    low, high = np.r_[problem.lb, problem.cl], np.r_[problem.ub, problem.cu]
    slack = np.clip(np.where(weights > 0, high - values, values - low), 0, 1)
    violation = np.r_[0.0, low - values, values - high].max()
    return float(violation), float(abs(weights * slack).max() / scale)


def main() -> None:
    parser = make_parser(__doc__, ("general", "box"))
    add_give(parser, "f,grad", "f,grad,hess")
    args = parser.parse_args()
    score(parser, args, f"large_{args.set}", run_methods, give=args.give)


if __name__ == "__main__":
    main()
