"""Time the course methods beside their SciPy twins, on cheap vectorised objectives.

    python benchmarks/speed.py
    python benchmarks/speed.py bfgs import
    python benchmarks/speed.py 1000 --default-threads

Times are to the same gradient norm, the best of several alternating runs, on one BLAS thread. A
run of ours that stops short of that norm counts as infinitely slow; the twin is timed to its own
stop. "import" is the time that importing the package adds to importing scipy.optimize, alone and
with the first method that is loaded. The exit status is 1 if a target is missed.
"""

from __future__ import annotations

import math
import os
import subprocess
import sys
import time
from typing import Any, NamedTuple

from objectives import Chain, Valley
from races import run_races
from scipy.optimize import minimize

import scipy_course_methods

GTOL = 1e-5
SECONDS_PER_RACE = 3  # no new pair of runs begins after this
IMPORT_TARGET, IMPORT_RUNS = 0.05, 5
TIME_IMPORT = """\
import time, scipy.optimize
started = time.perf_counter()
{}
print(time.perf_counter() - started)"""


class Race(NamedTuple):
    ours: str
    twin: str
    problem: type[Chain | Valley]
    size: int
    hessian: str | None  # the problem's method that gives it
    target: float  # the twin's time over ours


RACES = {
    "bfgs-10": Race("course_bfgs", "BFGS", Valley, 10, None, 2.5),
    "bfgs-1000": Race("course_bfgs", "BFGS", Chain, 1000, None, 100),
    "sr1-10": Race("course_sr1", "trust-constr", Valley, 10, None, 8),
    "sr1-500": Race("course_sr1", "trust-constr", Chain, 500, None, 1.5),
    "trust-10": Race("course_trust_region", "trust-exact", Valley, 10, "dense_hess", 2),
    "trust-1000": Race("course_trust_region", "trust-exact", Chain, 1000, "dense_hess", 1.5),
    "newton-1000": Race("course_newton", "trust-exact", Chain, 1000, "dense_hess", 1.5),
    "newton-sparse-100000": Race("course_newton", "trust-constr", Chain, 100_000, "sparse_hess", 2),
    "newton-cg-1000000": Race("course_newton_cg", "trust-ncg", Chain, 1_000_000, "hessp", 1.3),
    "cg-10000": Race("course_cg", "CG", Valley, 10_000, None, 1.2),
    "lbfgs-10": Race("course_lbfgs", "L-BFGS-B", Valley, 10, None, 1),
    "lbfgs-200000": Race("course_lbfgs", "L-BFGS-B", Valley, 200_000, None, 2),
}


def seconds(method: Any, problem: Chain | Valley, hessian: str | None, reach: float) -> float:
    """Return the time of one run, or inf if its gradient ends above `reach`."""
    derivatives = {"jac": problem.jac}
    if hessian:
        derivatives["hessp" if hessian == "hessp" else "hess"] = getattr(problem, hessian)
    options = {"gtol": GTOL} | ({"ftol": 0.0} if method == "L-BFGS-B" else {})
    started = time.perf_counter()
    result = minimize(problem.fun, problem.x0, method=method, options=options, **derivatives)
    elapsed = time.perf_counter() - started
    return elapsed if abs(problem.jac(result.x)).max() <= reach else math.inf


def best_times(race: Race) -> tuple[float, float]:
    """Return our best time and the twin's."""
    problem, method = race.problem(race.size), getattr(scipy_course_methods, race.ours)
    ours: list[float] = []
    twin: list[float] = []
    deadline = time.perf_counter() + SECONDS_PER_RACE
    while time.perf_counter() < deadline or not ours:
        ours.append(seconds(method, problem, race.hessian, GTOL))
        twin.append(seconds(race.twin, problem, race.hessian, math.inf))
    return min(ours), min(twin)


def import_time(statement: str) -> float:
    """Return the best time of the import, with the bytecode cached as after an installation."""
    command, caching = (
        [sys.executable, "-c", TIME_IMPORT.format(statement)],
        {"PYTHONDONTWRITEBYTECODE": ""},
    )
    runs = (subprocess.check_output(command, env=os.environ | caching) for _ in range(IMPORT_RUNS))
    return min(map(float, runs))


def run_race(name: str) -> tuple[str, bool]:
    """Return a race's line of the table, and whether it met its target."""
    if name == "import":
        added = import_time("import scipy_course_methods")
        with_method = import_time("from scipy_course_methods import course_bfgs")
        line = f"{name:<22}{added:10.4f} s  with course_bfgs {with_method:.4f} s"
        return f"{line}  target {IMPORT_TARGET} s", added < IMPORT_TARGET
    race = RACES[name]
    ours, twin = best_times(race)
    line = f"{name:<22}{ours:10.4f} s  {race.twin:<13}{twin:10.4f} s  {twin / ours:7.1f}x"
    return f"{line}  target {race.target}x", twin / ours >= race.target


if __name__ == "__main__":
    sys.exit(run_races(__doc__, [*RACES, "import"], run_race))
