"""Race course_constrained on the sparse control problem of the examples, at two sizes.

    python benchmarks/control.py
    python benchmarks/control.py --peer trust-constr --variables 10000

Times are processor time, the best of three alternating runs; building IPOPT's derivatives is not
timed. The memory is the process's peak after our first run at the largest size, which comes before
any of the peer's. Needs Linux, and CasADi for IPOPT.
"""

from __future__ import annotations

import argparse
import resource
import runpy
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import minimize
from tqdm import tqdm

from scipy_course_methods import course_constrained

EXAMPLE = Path(__file__).parent.parent / "examples" / "optimal_control.py"
CASES = {"bounded control": 0.6, "equalities only": np.inf}  # the limit on the control
RUNS = 3

Solve = Callable[[], tuple[float, int, bool]]  # gives f, the iterations and the success


def through_minimize(method: Any, steps: int, most_control: float) -> Solve:
    problem = runpy.run_path(str(EXAMPLE))["control_problem"](steps, most_control)
    if most_control == np.inf:
        del problem["bounds"]

    def solve() -> tuple[float, int, bool]:
        result = minimize(**problem, method=method)
        return result.fun, result.nit, result.success

    return solve


def through_ipopt(steps: int, most_control: float) -> Solve:
    import casadi

    x, h = casadi.MX.sym("x", 2 * steps), 5 / steps
    y, u = x[:steps], x[steps:]
    defects = y - casadi.vertcat(1.0, y[:-1]) - h * (u - y**3 + y / 2)
    options = {"ipopt": {"print_level": 0, "sb": "yes"}, "print_time": False}
    program = {"x": x, "f": h * casadi.sumsqr(x) / 2, "g": defects}
    solver = casadi.nlpsol("control", "ipopt", program, options)
    x0, limits = np.repeat([1.0, 0.0], steps), np.repeat([np.inf, most_control], steps)

    def solve() -> tuple[float, int, bool]:
        found = solver(x0=x0, lbx=-limits, ubx=limits, lbg=0, ubg=0)
        return float(found["f"]), solver.stats()["iter_count"], solver.stats()["success"]

    return solve


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--variables", type=int, nargs="+", default=[10_000, 100_000])
    parser.add_argument("--peer", choices=["ipopt", "trust-constr"], default="ipopt")
    arguments = parser.parse_args()
    ours, peer = partial(through_minimize, course_constrained), arguments.peer
    theirs = through_ipopt if peer == "ipopt" else partial(through_minimize, peer)
    ours(max(arguments.variables) // 2, CASES["bounded control"])()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    for title, most_control in CASES.items():
        for size in arguments.variables:
            makers = {"course_constrained": ours, peer: theirs}
            solvers = {name: make(size // 2, most_control) for name, make in makers.items()}
            best, results = dict.fromkeys(solvers, np.inf), {}
            for name in tqdm(list(solvers) * RUNS, desc=title, leave=False, disable=None):
                started = time.process_time()
                results[name] = solvers[name]()
                best[name] = min(best[name], time.process_time() - started)
            for name, (value, iterations, success) in results.items():
                print(
                    f"{title:<16}{size:>8}  {name:<20}{best[name]:7.2f} s  f = {value:.8f}",
                    f"{iterations:4} iterations{'' if success else ', failed'}",
                )
    print(f"peak memory of course_constrained: {peak:.0f} MB")


if __name__ == "__main__":
    main()
