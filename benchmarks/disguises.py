"""A CUTEst problem as it would reach an optimiser in practice.

units    Each variable is in a unit 1e-4 to 1e4 times its own, each constraint 1e-3 to 1e3 times,
         and f 1e-6 to 1e6 times.
noise    f is off by up to 1e-7 max(1, |f|), in a way that depends on x, as from an ODE solver.
         Use it with --give f.
single   x, f and the derivatives pass through float32, as in JAX or PyTorch, and return as float64.
"""

from __future__ import annotations

import math
import zlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import casadi
import numpy as np
from cutest_problems import Array, Functions, Problem

NAMES = ("units", "noise", "single")
NOISE = 1e-7
DECADES_OF_X, DECADES_OF_ROWS, DECADES_OF_F = 4, 3, 6
SCRAMBLE = 2654435761  # about 2**32 over the golden ratio; it undoes the linearity of a checksum


def apply(
    name: str | None, problem: Problem, functions: Functions, rng: np.random.Generator
) -> tuple[Problem, Functions, Array]:
    """Return the problem and functions to show, and the factors that take their x back."""
    if name == "units":
        return _in_other_units(problem, rng)
    if name == "noise":
        functions = functions | {"f": _noisy(functions["f"], int(rng.integers(2**31)))}
    if name == "single":
        functions = functions | {key: _single(functions[key]) for key in ("f", "grad", "hess")}
    return problem, functions, np.ones(problem.x0.size)


def factors(rng: np.random.Generator, decades: int, size: int | None = None) -> Any:
    """Return factors whose logarithms are uniform within so many decades of 1."""
    return 10 ** rng.uniform(-decades, decades, size)


def _in_other_units(problem: Problem, rng: np.random.Generator) -> tuple[Problem, Functions, Array]:
    sizes = factors(rng, DECADES_OF_X, problem.x0.size)
    rows = factors(rng, DECADES_OF_ROWS, problem.cl.size)
    z = casadi.SX.sym("z", sizes.size)
    f, c = problem.graph(z * sizes)
    outputs = [f * factors(rng, DECADES_OF_F), c * rows if rows.size else c]
    shown = replace(
        problem,
        x0=problem.x0 / sizes,
        lb=problem.lb / sizes,
        ub=problem.ub / sizes,
        cl=problem.cl * rows,
        cu=problem.cu * rows,
        graph=casadi.Function("scaled", [z], outputs),
    )
    return shown, shown.functions(), sizes


def _noisy(f: Callable[[Array], float], seed: int) -> Callable[[Array], float]:
    def noisy(x: Array) -> float:
        if not math.isfinite(value := f(x)):
            return value
        draw = zlib.crc32(np.asarray(x, dtype=float).tobytes(), seed) * SCRAMBLE % 2**32
        return value + NOISE * max(1.0, abs(value)) * (draw / 2**31 - 1)

    return noisy


def _single(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda x: np.float64(np.float32(function(np.float32(x))))
