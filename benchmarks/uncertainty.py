"""Compare standard errors and profile intervals with iminuit's and statsmodels', on seeded data.

    python benchmarks/uncertainty.py [--seeds 20] [--first 0]

It needs iminuit and statsmodels. The regressions have raw columns, with means and spreads from 0.1
to 1,000. Their errors are compared with those of the exact Hessian. The intervals are those of a
normal sample of 8, whose profiles have a closed form. Every tool gets f alone, and the minimiser.
statsmodels is used through `GenericLikelihoodModel`, as for a likelihood that it does not know.
"""

from __future__ import annotations

import argparse
import warnings
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np
from iminuit import Minuit
from scipy import optimize, special
from statsmodels.base.model import GenericLikelihoodModel

from scipy_course_methods import course_newton, estimate_uncertainty

Array = np.ndarray
Likelihood = Callable[[Array], float]
LINKS = {  # the cumulant function and its first two derivatives
    "logit": (lambda t: np.logaddexp(0, t), special.expit, lambda t: 0.25 / np.cosh(t / 2) ** 2),
    "poisson": (np.exp, np.exp, np.exp),
}


def regression(kind: str, rng: np.random.Generator) -> tuple[Likelihood, Array, Array]:
    """Return the negative log-likelihood, its minimiser, and the exact standard errors."""
    (cumulant, mean, variance), rows, columns = (
        LINKS[kind],
        rng.integers(200, 1500),
        rng.integers(2, 9),
    )
    spread = 10 ** rng.uniform(-1, 3, columns)
    centre, slopes = spread * rng.uniform(0, 5, columns), 0.4 * rng.normal(size=columns) / spread
    a = np.c_[np.ones(rows), centre + spread * rng.normal(size=(rows, columns))]
    truth = np.r_[0.3 - centre @ slopes, slopes]
    y = rng.random(rows) < mean(a @ truth) if kind == "logit" else rng.poisson(mean(a @ truth))

    def fun(b: Array) -> float:
        return np.sum(cumulant(a @ b) - y * (a @ b))

    def hess(b: Array) -> Array:
        return a.T * variance(a @ b) @ a

    best = course_newton(fun, truth, jac=lambda b: (mean(a @ b) - y) @ a, hess=hess).x
    return fun, best, np.sqrt(np.linalg.inv(hess(best)).diagonal())


def normal_sample(rng: np.random.Generator) -> tuple[Likelihood, Array, Array]:
    """Return the same, but with the exact distances to the ends of the 68% intervals."""
    y, m = 10 ** rng.uniform(-3, 3) * rng.normal(3, 1, 8), 8
    ratios = [
        optimize.brentq(lambda r: m * (np.log(r) + 0.5 / r**2 - 0.5) - 0.5, 1, end)
        for end in (0.1, 9)
    ]
    ends = y.std() * np.array(
        [np.sqrt(np.expm1(1 / m)) * np.array([-1, 1]), np.subtract(ratios, 1)]
    )

    def fun(p: Array) -> float:
        return np.sum(np.log(p[1]) + 0.5 * ((y - p[0]) / p[1]) ** 2)

    return fun, np.array([y.mean(), y.std()]), ends


def minuit(fun: Likelihood, x: Array) -> Minuit:
    tool = Minuit(fun, x, name=[f"x{i}" for i in range(x.size)])
    tool.errordef = Minuit.LIKELIHOOD
    return tool


def by_minos(fun: Likelihood, x: Array) -> Array:
    found = minuit(fun, x).migrad().minos()
    ends = np.array([[each.lower, each.upper] for each in found.merrors.values()])
    return ends + (np.array(found.values) - x)[:, None]


def by_statsmodels(fun: Likelihood, x: Array) -> Array:
    model = GenericLikelihoodModel(np.zeros(1), loglike=lambda p: -fun(p))
    return np.sqrt(np.linalg.inv(-model.hessian(x)).diagonal())


ERRORS: dict[str, Callable[[Likelihood, Array], Any]] = {
    "estimate_uncertainty": lambda fun, x: estimate_uncertainty(fun, x).errors,
    "iminuit HESSE": lambda fun, x: np.array(minuit(fun, x).hesse().errors),
    "statsmodels": by_statsmodels,
}
INTERVALS: dict[str, Callable[[Likelihood, Array], Any]] = {
    "estimate_uncertainty": lambda f, x: (
        estimate_uncertainty(f, x, profile=True).intervals - x[:, None]
    ),
    "iminuit MINOS": by_minos,
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first", type=int, default=0)
    args, rows = parser.parse_args(), defaultdict(list)
    warnings.simplefilter("ignore")
    for kind in (*LINKS, "intervals"):
        for seed in range(args.first, args.first + args.seeds):
            rng = np.random.default_rng(seed)
            fun, x, exact = regression(kind, rng) if kind in LINKS else normal_sample(rng)
            for name, tool in (ERRORS if kind in LINKS else INTERVALS).items():
                calls: list[None] = []
                found = tool(lambda p, fun=fun, calls=calls: calls.append(None) or fun(p), x)
                rows[kind, name].append(
                    (np.nan_to_num(np.abs(found / exact - 1).max(), nan=np.inf), len(calls))
                )
    print(f"{'':32}{'median error':>14}{'worst':>10}{'median calls':>14}")
    for (kind, name), found in rows.items():
        errors, calls = np.transpose(found)
        print(
            f"{kind:10}{name:22}{np.median(errors):14.0e}{errors.max():10.0e}{np.median(calls):14.0f}"
        )


if __name__ == "__main__":
    main()
