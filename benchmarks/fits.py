"""Score least-squares solvers on CUTEst's systems of equations, given only the residuals.

    python benchmarks/fits.py trf course_least_squares
    python benchmarks/fits.py trf course_least_squares --disguise noise --failures

A solver is a method of SciPy's `least_squares`, or a function with that signature, written as in
cutest.py. A fit is solved if its cost is within 1e-6 max(1, cost) of the best known, or if trf with
the exact Jacobian, started from the answer, cannot lower it by more. Under a disguise that is 1e-4.

"units" rescales each variable by 1e-4 to 1e4 and the residuals by 1e-6 to 1e6. "noise" adds up to
1e-7 to each residual, or that share of the largest one at the start if it is below 1.
"""

from __future__ import annotations

import math
import zlib
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from cutest_problems import Array, load
from disguises import DECADES_OF_F, DECADES_OF_X, NOISE, factors
from scipy.optimize import least_squares
from scoring import LEFT_IN_DISGUISE, NEAR_BEST, Run, counted, make_parser, read_method, score

Residuals = Callable[[Array], Array]


def run_solvers(
    name: str, best: float | None, methods: list[str], disguise: str | None, seed: int
) -> list[Run]:
    """Run every solver on one system."""
    problem = load(name)
    functions, x0, bounds = problem.functions(), problem.start, np.array([problem.lb, problem.ub])

    def plain(x: Array) -> Array:
        return functions["c"](x) - problem.cl

    shown, sizes = disguised(plain, x0, disguise, seed, name)
    runs = [Run(name, method) for method in methods]
    for run in runs:
        calls: Counter[str] = Counter()
        solver = read_solver(run.method)
        with run.measured(calls):
            result = solver(counted(shown, "f", calls), x0 / sizes, bounds=tuple(bounds / sizes))
        if run.error is not None:
            continue
        x, run.claimed = np.clip(result.x * sizes, *bounds), bool(result.success)
        if math.isfinite(cost := float(plain(x) @ plain(x)) / 2):
            enough = cost - (LEFT_IN_DISGUISE if disguise else NEAR_BEST) * max(1.0, cost)
            near_best = (best or 0.0) >= enough
            run.solved = near_best or polished(plain, functions["c_jac"], x, bounds) >= enough
            run.f = cost
    return runs


def disguised(
    plain: Residuals, x0: Array, disguise: str | None, seed: int, name: str
) -> tuple[Residuals, Any]:
    """Return the residuals to show, and the factors that take their variables back to x."""
    if disguise == "units":
        rng = np.random.default_rng([seed, *name.encode()])
        sizes, factor = factors(rng, DECADES_OF_X, x0.size), factors(rng, DECADES_OF_F)
        return lambda z: plain(z * sizes) * factor, sizes
    noise = NOISE * min(1.0, abs(plain(x0)).max())

    def noisy(x: Array) -> Array:
        residuals, rng = plain(x), np.random.default_rng([seed, zlib.crc32(x.tobytes())])
        return residuals + noise * rng.uniform(-1, 1, residuals.size)

    return noisy if disguise == "noise" else plain, 1.0


def read_solver(spec: str) -> Callable[..., Any]:
    """Return a function with the signature of `least_squares`."""
    method, options = read_method(spec)
    solver = method if callable(method) else partial(least_squares, method=method)
    return partial(solver, **options)


def polished(residuals: Residuals, jacobian: Callable[..., Any], x: Array, bounds: Array) -> float:
    """Return the cost that trf reaches from x with the exact Jacobian, or -inf if it cannot run."""
    settings = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-14) | {"x_scale": "jac", "max_nfev": 200}
    try:
        return float(least_squares(residuals, x, jacobian, tuple(bounds), **settings).cost)
    except (ValueError, np.linalg.LinAlgError):
        return -math.inf


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--disguise", choices=("units", "noise"))
    parser.add_argument("--seed", type=int, default=0, help="of the disguise")
    args = parser.parse_args()
    score(parser, args, "fits", run_solvers, disguise=args.disguise, seed=args.seed)


if __name__ == "__main__":
    main()
