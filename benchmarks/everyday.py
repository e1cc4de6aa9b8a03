"""Time small everyday problems, on which SciPy runs compiled code, at default options.

    python benchmarks/everyday.py
    python benchmarks/everyday.py fit portfolio

Each time is the best of several alternating runs, in processor time. A run of ours that fails, or
ends above SciPy's value, counts as infinitely slow. The exit status is 1 if a target is missed.
"""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from objectives import Array
from races import run_races
from scipy.optimize import curve_fit, minimize, rosen, rosen_der

from scipy_course_methods import course_constrained, course_curve_fit, course_lbfgs

SECONDS_PER_RACE = 2  # no new pair of runs begins after this
AS_LOW = 1e-6  # the share by which our value may be above SciPy's
TWINS = {"SLSQP": course_constrained, "L-BFGS-B": course_lbfgs}

Solve = Callable[[bool], float]  # whether by our method -> the value reached


def fit(model: Callable[..., Any], truth: list[float], start: list[float], **given: Any) -> Solve:
    """Return the fit of a model to 100 noisy points."""
    x = np.linspace(0, 4, 100)
    y = model(x, *truth) + np.random.default_rng(0).normal(0, 0.05, x.size)

    def solve(by_ours: bool) -> float:
        found = (course_curve_fit if by_ours else curve_fit)(model, x, y, start, **given)[0]
        miss = model(x, *found) - y
        return float(miss @ miss)

    return solve


def minimum(twin: str, fun: Callable[..., Any], x0: Array, **given: Any) -> Solve:
    """Return a call of `minimize`."""

    def solve(by_ours: bool) -> float:
        result = minimize(fun, x0, method=TWINS[twin] if by_ours else twin, **given)
        return float(result.fun) if result.success or not by_ours else math.inf

    return solve


def portfolio(size: int, with_gradient: bool = True) -> Solve:
    """Return a long-only mean-variance problem with three risk factors."""
    rng = np.random.default_rng(0)
    loadings, mean = rng.normal(0.5, 0.5, (size, 3)), rng.normal(0.5, 0.3, size)
    risk = loadings @ loadings.T + np.diag(rng.uniform(0.5, 3, size))
    invested: dict[str, Any] = {"type": "eq", "fun": lambda w: w.sum() - 1}
    given: dict[str, Any] = {"bounds": [(0, 1)] * size, "constraints": invested}
    if with_gradient:
        invested["jac"], given["jac"] = lambda w: np.ones(size), lambda w: 2 * risk @ w - mean
    return minimum("SLSQP", lambda w: w @ risk @ w - mean @ w, np.full(size, 1 / size), **given)


def decay(x: Array, height: float, rate: float, level: float) -> Any:
    return height * np.exp(-rate * x) + level


def peak(x: Array, height: float, centre: float, width: float, level: float) -> Any:
    return height * np.exp(-0.5 * ((x - centre) / width) ** 2) + level


BOX = [(-1, 0.7)] * 10
DISC = {"type": "ineq", "fun": lambda x: 1 - x @ x, "jac": lambda x: -2 * x}
RACES: dict[str, tuple[Solve, float]] = {  # with the most that our time may be, over SciPy's
    "fit-decay": (fit(decay, [2.5, 1.3, 0.5], [1, 1, 1]), 5),
    "fit-peak": (fit(peak, [2, 1.7, 0.3, 0.5], [1.5, 1.5, 0.5, 0.3]), 5),
    "fit-bounded": (fit(decay, [2.5, 1.3, 0.5], [1, 1, 1], bounds=(0, 10)), 0.8),
    "box-10": (minimum("L-BFGS-B", rosen, np.zeros(10), jac=rosen_der, bounds=BOX), 1.5),
    "disc-5": (minimum("SLSQP", rosen, np.zeros(5), jac=rosen_der, constraints=DISC), 3),
    "portfolio-20-no-gradient": (portfolio(20, with_gradient=False), 1.5),
    "portfolio-100": (portfolio(100), 1),
    "portfolio-500": (portfolio(500), 0.25),
}


def best_times(solve: Solve) -> tuple[float, float]:
    """Return our best time and SciPy's."""
    best, values = [math.inf, math.inf], [0.0, 0.0]
    deadline = time.thread_time() + SECONDS_PER_RACE
    while time.thread_time() < deadline:
        for by_ours in (False, True):
            started = time.thread_time()
            values[by_ours] = solve(by_ours)
            best[by_ours] = min(best[by_ours], time.thread_time() - started)
    is_as_low = values[True] <= values[False] + AS_LOW * abs(values[False])
    return best[True] if is_as_low else math.inf, best[False]


def run_race(name: str) -> tuple[str, bool]:
    """Return a race's line of the table, and whether it met its target."""
    solve, target = RACES[name]
    ours, theirs = best_times(solve)
    line = f"{name:<26}{ours:9.5f} s  SciPy {theirs:9.5f} s  {ours / theirs:6.2f} of its time"
    return f"{line}  target {target}", ours / theirs <= target


if __name__ == "__main__":
    sys.exit(run_races(__doc__, list(RACES), run_race))
