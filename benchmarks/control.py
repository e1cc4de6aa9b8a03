"""Race course_constrained against trust-constr on the sparse control problem of the examples.

    python benchmarks/control.py

Times are the best of three alternating runs. The memory is the process's peak after the first run
of ours, which comes before any of trust-constr's. Needs Linux.
"""

from __future__ import annotations

import argparse
import resource
import runpy
import time
from pathlib import Path

import numpy as np
from scipy.optimize import minimize
from tqdm import tqdm

from scipy_course_methods import course_constrained

EXAMPLE = Path(__file__).parent.parent / "examples" / "optimal_control.py"
METHODS = {"course_constrained": course_constrained, "trust-constr": "trust-constr"}
RUNS = 3


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "--steps", type=int, default=5000, help="constraints; twice as many variables"
    )
    steps = parser.parse_args().steps
    peak = None
    for title, most_control in (("bounded control", 0.6), ("equalities only", np.inf)):
        problem = runpy.run_path(str(EXAMPLE))["control_problem"](steps, most_control)
        if most_control == np.inf:
            del problem["bounds"]
        best, results = dict.fromkeys(METHODS, np.inf), {}
        for name in tqdm(list(METHODS) * RUNS, desc=title, leave=False, disable=None):
            started = time.perf_counter()
            results[name] = minimize(**problem, method=METHODS[name])
            best[name] = min(best[name], time.perf_counter() - started)
            peak = peak or resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
        for name, result in results.items():
            print(f"{title:<18}{name:<20}{best[name]:7.2f} s", f" f = {result.fun:.8f}")
    print(f"peak memory of course_constrained: {peak:.0f} MB")


if __name__ == "__main__":
    main()
