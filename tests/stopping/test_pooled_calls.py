"""Our calls over SciPy's, as a geometric mean over many problems.

A single problem may get dearer, as long as its kind does not. Plain problems without derivatives
are pooled in `test_typed_problems.py`; these have derivatives, noise, kinks or large residuals.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytest
from awkward import noisy, noisy_residuals
from scipy.optimize import least_squares, minimize

from scipy_course_methods import course_bfgs, course_constrained, course_least_squares

SEEDS = range(24)
TIMES = np.linspace(0, 4, 30)


class Drawn(NamedTuple):
    """A problem as the solvers see it, and the objective without noise that judges their x."""

    fun: Callable
    x0: np.ndarray
    keywords: dict
    exact: Callable


def draw_minimum(seed):
    """Return a convex function: in turn smooth with a gradient, noisy, and with kinks."""
    rng = np.random.default_rng(seed)
    size = rng.integers(2, 6)
    centre, x0 = rng.normal(size=(2, size))
    rows = rng.normal(size=(size + 2, size))

    def smooth(x):
        return np.cosh(rows @ (x - centre) / 2).sum()

    def smooth_gradient(x):
        return rows.T @ np.sinh(rows @ (x - centre) / 2) / 2

    def kinked(x):
        return 1 + np.abs(rows @ (x - centre)).sum()

    def kinked_gradient(x):
        return rows.T @ np.sign(rows @ (x - centre))

    return [
        Drawn(smooth, x0, {"jac": smooth_gradient}, smooth),
        Drawn(noisy(smooth, 1e-10, seed), x0, {}, smooth),
        Drawn(kinked, x0, {"jac": kinked_gradient}, kinked),
    ][seed % 3]


def draw_program(seed):
    """Return such a function in the unit ball. An x outside it is judged by its projection."""
    drawn = draw_minimum(seed)
    ball = {"type": "ineq", "fun": lambda x: 1 - x @ x, "jac": lambda x: -2 * x}
    return drawn._replace(
        keywords=drawn.keywords | {"constraints": ball},
        exact=lambda x: drawn.exact(x / max(1, np.linalg.norm(x))),
    )


def draw_fit(seed):
    """Return the fit of a decay: in turn with a Jacobian, noisy, and with large residuals."""
    rng = np.random.default_rng(seed)
    truth = rng.uniform([2, 0.7, -1], [5, 2, 1])
    errors = [0.02, 0.02, 0.3][seed % 3] * rng.normal(size=TIMES.size)

    def decay(p):
        return p[0] * np.exp(-p[1] * TIMES) + p[2]

    def residuals(p):
        return decay(p) - decay(truth) - errors

    def jacobian(p):
        fall = np.exp(-p[1] * TIMES)
        return np.column_stack([fall, -p[0] * TIMES * fall, np.ones(TIMES.size)])

    def squares(p):
        return np.sum(residuals(p) ** 2)

    return [
        Drawn(residuals, np.ones(3), {"jac": jacobian}, squares),
        Drawn(noisy_residuals(residuals, 1e-10, seed), np.ones(3), {}, squares),
        Drawn(residuals, np.ones(3), {}, squares),
    ][seed % 3]


def run(solver, drawn):
    """Return the exact objective at a solver's answer, and its calls of `fun` and `jac`."""
    calls = []

    def counted(function):
        def call(x):
            calls.append(function)
            with np.errstate(over="ignore", invalid="ignore"):
                return function(x)

        return call

    keywords = dict(drawn.keywords)
    if "jac" in keywords:
        keywords["jac"] = counted(keywords["jac"])
    result = solver(counted(drawn.fun), drawn.x0, **keywords)
    return drawn.exact(result.x), len(calls)


def by(method):
    """Return `minimize` with this method."""
    return lambda fun, x0, **keywords: minimize(fun, x0, method=method, **keywords)


@pytest.mark.parametrize(
    ("draw", "ours", "scipys", "bound"),
    [
        pytest.param(draw_minimum, by(course_bfgs), by("BFGS"), 0.98, id="minima"),
        pytest.param(draw_program, by(course_constrained), by("SLSQP"), 0.95, id="programs"),
        pytest.param(draw_fit, course_least_squares, least_squares, 1.63, id="fits"),
    ],
)
def test_answers_as_good_as_scipys_cost_a_bounded_multiple_of_its_calls(draw, ours, scipys, bound):
    ratios = []
    for seed in SEEDS:
        drawn = draw(seed)
        value, calls = run(ours, drawn)
        with warnings.catch_warnings(action="ignore"):
            scipys_value, scipys_calls = run(scipys, drawn)
        assert value <= scipys_value * (1 + 1e-4), f"seed {seed}"
        ratios.append(calls / scipys_calls)
    assert np.exp(np.mean(np.log(ratios))) < bound
