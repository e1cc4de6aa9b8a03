"""Measure how near `hess_inv` comes to the true inverse Hessian, beside SciPy's BFGS.

    python benchmarks/hess_inv.py
    python benchmarks/hess_inv.py logistic decay --no-jac --each

The truth is the inverse of the exact Hessian at the point that each method returns. A problem
counts if both methods reach a minimiser with a definite Hessian. The figures are:

matrix   the median of |hess_inv - truth| / |truth|, in the Frobenius norm
bars     the error bars are the roots of the diagonal. A problem's score is the factor by which
         its worst bar is off, either way: the median and the 90th percentile of that factor
10%      the share of the problems with every bar within 10%
nearer   the share of the problems on which this method's worst bar is the better, by 1% or more
calls    the median number of calls of f and its gradient
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize
from scipy.special import expit
from tqdm import tqdm

from scipy_course_methods import course_bfgs

Array = NDArray[np.float64]

METHODS = {"BFGS": "BFGS", "course_bfgs": course_bfgs}
SIZES = (2, 3, 5, 10, 20)
SAMPLES = 500
WORST_CONDITION = 1e10  # of the Hessian scaled to a unit diagonal; beyond, it counts as singular
NEAR_MINIMUM = 1e-6  # the largest relative decrease that a Newton step may still promise


class Problem(NamedTuple):
    fun: Callable[[Array], Any]
    jac: Callable[[Array], Any]
    hess: Callable[[Array], Any]
    x0: Array


class Score(NamedTuple):
    matrix: float
    bars: float
    calls: int


def design(rng: np.random.Generator, size: int) -> tuple[Array, Array]:
    """Return an intercept with correlated columns of unequal scale, and true coefficients."""
    scales = np.r_[1.0, 10 ** rng.uniform(-1, 1, size - 1)]
    columns = rng.normal(size=(SAMPLES, size)) + rng.normal(size=(SAMPLES, 1))
    columns[:, 0] = 1.0
    return columns * scales, rng.normal(size=size) / scales / np.sqrt(2 * size)


def quadratic(rng: np.random.Generator, size: int) -> Problem:
    """A rotated quadratic with a condition number of up to 1e4."""
    rotation = np.linalg.qr(rng.normal(size=(size, size)))[0]
    matrix = rotation * 10 ** rng.uniform(-1, 3, size) @ rotation.T
    return Problem(
        lambda x: x @ matrix @ x / 2, lambda x: matrix @ x, lambda x: matrix, rng.normal(size=size)
    )


def logistic(rng: np.random.Generator, size: int) -> Problem:
    """The negative log-likelihood of a logistic regression."""
    X, truth = design(rng, size)
    y = rng.random(SAMPLES) < expit(X @ truth)
    return Problem(
        lambda b: np.sum(np.logaddexp(0, X @ b) - y * (X @ b)),
        lambda b: X.T @ (expit(X @ b) - y),
        lambda b: X.T * (expit(X @ b) * expit(-X @ b)) @ X,
        np.zeros(size),
    )


def poisson(rng: np.random.Generator, size: int) -> Problem:
    """The negative log-likelihood of a Poisson regression."""
    X, truth = design(rng, size)
    y = rng.poisson(np.exp(X @ truth))
    return Problem(
        lambda b: np.sum(np.exp(X @ b) - y * (X @ b)),
        lambda b: X.T @ (np.exp(X @ b) - y),
        lambda b: X.T * np.exp(X @ b) @ X,
        np.zeros(size),
    )


def decay(rng: np.random.Generator, size: int) -> Problem:
    """Half the chi-square of an exponential decay whose logarithm is a cosine series."""
    t, sigma = np.linspace(0, 1, SAMPLES), 0.05
    X = np.column_stack([np.ones(SAMPLES), -t, *(np.cos(np.pi * k * t) for k in range(2, size))])
    truth = np.r_[rng.uniform(0.5, 3, 2), 0.1 * rng.normal(size=size - 2)]
    y = np.exp(X @ truth) + sigma * rng.normal(size=SAMPLES)
    return Problem(
        lambda b: np.sum((np.exp(X @ b) - y) ** 2) / (2 * sigma**2),
        lambda b: X.T @ ((np.exp(X @ b) - y) * np.exp(X @ b)) / sigma**2,
        lambda b: X.T * ((2 * np.exp(X @ b) - y) * np.exp(X @ b)) @ X / sigma**2,
        np.zeros(size),
    )


def cutest(name: str) -> Problem:
    from cutest_problems import load  # only this family needs CasADi

    problem = load(name)
    functions = problem.functions()
    return Problem(functions["f"], functions["grad"], functions["hess"], problem.x0)


SEEDED = {family.__name__: family for family in (quadratic, logistic, poisson, decay)}
FAMILIES = (*SEEDED, "cutest")


def members(family: str, seeds: int) -> dict[str, Callable[[], Problem]]:
    """Return what makes each problem of a family, by name."""
    if family == "cutest":
        from cutest_problems import best_values

        return {name: partial(cutest, name) for name in best_values("free")}
    return {
        f"n={size} seed={seed}": partial(SEEDED[family], np.random.default_rng([size, seed]), size)
        for size in SIZES
        for seed in range(seeds)
    }


def true_inverse(problem: Problem, x: Array) -> Array | None:
    """Return the inverse Hessian at x, or None unless x is a minimiser where it is definite."""
    hessian, gradient = problem.hess(x), problem.jac(x)
    if not (np.isfinite(hessian).all() and (hessian.diagonal() > 0).all()):
        return None
    scale = np.outer(hessian.diagonal() ** -0.5, hessian.diagonal() ** -0.5)
    eigenvalues = np.linalg.eigvalsh(hessian * scale)
    if not eigenvalues[0] * WORST_CONDITION > eigenvalues[-1]:
        return None
    inverse: Array = np.linalg.inv(hessian * scale) * scale
    near = gradient @ inverse @ gradient / 2 <= NEAR_MINIMUM * max(1.0, abs(problem.fun(x)))
    return inverse if near else None


def score(problem: Problem, method: Any, with_jac: bool) -> Score | None:
    """Run a method, and compare its `hess_inv` with the truth if there is one."""
    result = minimize(problem.fun, problem.x0, method=method, jac=problem.jac if with_jac else None)
    if (truth := true_inverse(problem, result.x)) is None:
        return None
    ratios = np.sqrt(np.maximum(result.hess_inv.diagonal(), 0) / truth.diagonal())
    return Score(
        float(np.linalg.norm(result.hess_inv - truth) / np.linalg.norm(truth)),
        max(ratios.max(), 1 / ratios.min()),
        result.nfev + with_jac * result.njev,
    )


def summarise(family: str, scores: list[list[Score]]) -> None:
    """Print a line for each method, from one list of scores for each problem."""
    table = np.array(scores).reshape(-1, len(METHODS), len(Score._fields))
    for i, name in enumerate(METHODS if scores else ()):
        matrix, bars, calls = table[:, i].T
        rival = table[:, 1 - i, 1]
        print(
            f"{family:<11}{name:<13}{len(scores):9d}{np.median(matrix):9.3f}{np.median(bars):9.3f}"
            f"{np.quantile(bars, 0.9, method='lower'):10.3f}{np.mean(bars <= 1.1):6.0%}"
            f"{np.mean(1.01 * bars <= rival):8.0%}{np.median(calls):8.0f}"
        )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("families", nargs="*", help=f"default: {' '.join(FAMILIES)}")
    parser.add_argument("--seeds", type=int, default=10, help="problems of each family and size")
    parser.add_argument("--no-jac", action="store_true", help="use finite differences")
    parser.add_argument("--each", action="store_true", help="print every problem's worst bar too")
    args = parser.parse_args()
    if unknown := set(args.families) - set(FAMILIES):
        parser.error(f"families must be among {FAMILIES}, got {sorted(unknown)}")
    warnings.simplefilter("ignore")  # trial points overflow in the objectives
    print(
        f"{'family':<11}{'method':<13}{'problems':>9}{'matrix':>9}{'bars':>9}{'bars p90':>10}"
        f"{'10%':>6}{'nearer':>8}{'calls':>8}"
    )
    for family in args.families or FAMILIES:
        scores = []
        makers = members(family, args.seeds).items()
        for name, make in tqdm(makers, desc=family, leave=False, disable=None):
            problem = make()
            found = [s for m in METHODS.values() if (s := score(problem, m, not args.no_jac))]
            if len(found) == len(METHODS):
                scores.append(found)
                if args.each:
                    tqdm.write(f"  {name:<22}" + "".join(f"{s.bars:12.3f}" for s in found))
        summarise(family, scores)


if __name__ == "__main__":
    main()
