"""Measure time per iteration and peak memory of the matrix-free methods on large problems.

    python benchmarks/scale.py
    python benchmarks/scale.py course_lbfgs --sizes 10000 100000

Each run has a process of its own and one BLAS thread. Peak memory is that process's resident set,
with the interpreter and the objective in it; "added" is what the run put on top of those. "Growth"
compares a row with the size before it, per variable: 1 is linear. Needs Linux or macOS.
"""

from __future__ import annotations

import argparse
import itertools
import resource
import sys
import time
from typing import NamedTuple

import numpy as np
from objectives import Chain
from processes import fresh_processes
from scipy.optimize import Bounds, minimize
from tqdm import tqdm

import scipy_course_methods

METHODS = ("course_lbfgs", "course_cg", "course_newton_cg", "course_trust_region")
SIZES = (100_000, 1_000_000)
LOWER, UPPER = 0.0, 1.3  # the upper bound cuts off about four in ten of the wells
HEADER = (
    f"{'method':<21}{'bounds':>7}{'n':>9}{'success':>8}{'gradient':>10}{'active':>7}{'nit':>6}"
    f"{'calls':>7}{'s':>8}{'ms/it':>9}{'growth':>7}{'peak MB':>9}{'added':>7}{'growth':>7}"
)


class Run(NamedTuple):
    """The outcome and the cost of one run."""

    size: int
    success: bool
    gradient: float  # the largest entry of the projected gradient
    active: float  # the share of the variables that end on a bound
    iterations: int
    calls: int
    seconds: float
    peak: float  # megabytes
    added: float

    @property
    def pace(self) -> float:
        """Milliseconds per iteration."""
        return 1e3 * self.seconds / max(self.iterations, 1)


def peak_megabytes() -> float:
    """Return this process's largest resident set so far."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def measure(name: str, bounded: bool, size: int) -> Run:
    """Solve the chain of wells once."""
    problem, method = Chain(size), getattr(scipy_course_methods, name)
    lower, upper = (LOWER, UPPER) if bounded else (-np.inf, np.inf)
    bounds = Bounds(lower, upper) if bounded else None
    before, started = peak_megabytes(), time.perf_counter()
    result = minimize(
        problem.fun, problem.x0, method=method, jac=problem.jac, hessp=problem.hessp, bounds=bounds
    )
    seconds, peak, x = time.perf_counter() - started, peak_megabytes(), result.x
    return Run(
        size=size,
        success=result.success,
        gradient=abs(np.clip(x - problem.jac(x), lower, upper) - x).max(),
        active=np.mean((x == lower) | (x == upper)),
        iterations=result.nit,
        calls=result.nfev + result.njev + result.get("nhev", 0),
        seconds=seconds,
        peak=peak,
        added=peak - before,
    )


def growth(run: Run, smaller: Run | None, figure: str) -> str:
    """Return the figure per variable, relative to that of the smaller run."""
    if smaller is None or not getattr(smaller, figure):
        return "-"
    return f"{getattr(run, figure) / getattr(smaller, figure) * smaller.size / run.size:.2f}"


def row(name: str, bounded: bool, run: Run, smaller: Run | None) -> str:
    return (
        f"{name:<21}{bounded!s:>7}{run.size:9d}{run.success!s:>8}{run.gradient:10.1e}"
        f"{run.active:7.0%}{run.iterations:6d}{run.calls:7d}{run.seconds:8.2f}{run.pace:9.2f}"
        f"{growth(run, smaller, 'pace'):>7}{run.peak:9.0f}{run.added:7.0f}"
        f"{growth(run, smaller, 'added'):>7}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("methods", nargs="*", default=METHODS, help="default: all four")
    parser.add_argument("--sizes", nargs="+", type=int, default=SIZES, help="numbers of variables")
    args = parser.parse_args()
    series = list(itertools.product(args.methods, (False, True)))
    print(HEADER)
    with (
        fresh_processes(reuse=False) as pool,
        tqdm(total=len(series) * len(args.sizes), leave=False, disable=None) as bar,
    ):
        for name, bounded in series:
            smaller = None
            for size in sorted(args.sizes):
                run = pool.submit(measure, name, bounded, size).result()
                bar.write(row(name, bounded, run, smaller))
                bar.update()
                smaller = run


if __name__ == "__main__":
    main()
