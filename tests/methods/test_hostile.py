"""Objectives that misbehave. Set HOSTILE_EXAMPLES to run more than the quick version does."""

import os
import zlib
from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import METHODS, course_interior_point
from scipy.optimize import Bounds, NonlinearConstraint, minimize

from scipy_course_methods import (
    course_bfgs,
    course_constrained,
    course_heavy_ball,
    course_lbfgs,
    course_newton_cg,
    course_sr1,
    course_trust_region,
)

EXAMPLES = int(os.environ.get("HOSTILE_EXAMPLES", "25"))
MAXFUN, MAXITER = 1500, 150
KINDS = [
    *("smooth", "nan", "inf", "huge", "nan gradient", "huge gradient", "noise", "kink", "flat"),
    *("stairs", "negated gradient", "shifted gradient", "unbounded", "overwrites", "one buffer"),
]


@dataclass
class Hostile:
    """A convex bowl in z = x / x_scale, times f_scale, with one kind of misbehaviour."""

    seed: int
    kind: str
    bounded: bool
    derivatives: int

    def __post_init__(self):
        rng = np.random.default_rng(self.seed)
        self.n = n = int(rng.integers(1, 6))
        self.f_scale, self.x_scale = 10.0 ** (rng.integers(-12, 13, 2) * rng.integers(0, 2, 2))
        self.rate, self.noise = rng.choice([0.02, 0.2]), 10.0 ** rng.integers(-12, -1)
        rotation = np.linalg.qr(rng.normal(size=(n, n)))[0]
        self.matrix = rotation * np.logspace(0, rng.uniform(0, 2), n) @ rotation.T
        self.best = rng.normal(size=n)
        self.lower = self.best - rng.uniform(0.5, 3, n)
        self.upper = self.best + rng.uniform(0.5, 3, n)
        # A slope that presses some variables against a bound leaves the minimiser where it is.
        pressed = (rng.random(n) < 0.4) & self.bounded
        self.lower[pressed], self.slope = self.best[pressed], pressed * rng.uniform(0.5, 2, n)
        self.start = np.clip(
            self.best + rng.choice([-1, 1], n) * rng.uniform(0.5, 2, n), self.lower, self.upper
        )
        self.shift, self.buffer, self.calls = rng.normal(size=n), np.empty(n), 0

    def luck(self, x):
        """A number in [0, 1) that depends on x alone."""
        return zlib.crc32(np.asarray(x).tobytes(), self.seed) / 2**32

    def height(self, x):
        """The bowl above its least value, without scale or misbehaviour."""
        d = x / self.x_scale - self.best
        return d @ self.matrix @ d / 2 + np.sum(d**4) / 4 + self.slope @ d

    @np.errstate(all="ignore")
    def value(self, x):
        d, height = x / self.x_scale - self.best, self.height(x)
        struck = self.luck(x) < self.rate
        height = {
            "nan": np.nan if struck else height,
            "inf": np.inf if struck else height,
            "huge": 1e30 if struck else height,
            "noise": height + self.noise * (2 * self.luck(x) - 1),
            "kink": height + np.abs(d).sum(),
            "flat": max(height, 0.01),
            "stairs": np.floor(height / self.noise) * self.noise,
            "unbounded": -height,
        }.get(self.kind, height)
        return self.f_scale * height

    def enter(self, x):
        if self.bounded:
            assert (self.lower * self.x_scale <= x).all() and (x <= self.upper * self.x_scale).all()
        assert np.isfinite(x).all()
        kept = x.copy()
        if self.kind == "overwrites":
            x[:] = np.nan
        return kept

    def fun(self, x):
        self.calls += 1
        return self.value(self.enter(x))

    def jac(self, x):
        x = self.enter(x)
        with np.errstate(all="ignore"):
            d, struck = x / self.x_scale - self.best, self.luck(x) < self.rate
            slope = self.matrix @ d + d**3 + self.slope
            slope = {
                "nan gradient": slope * (np.nan if struck else 1),
                "huge gradient": slope * (1e30 if struck else 1),
                "kink": slope + np.sign(d),
                "flat": slope * (self.height(x) > 0.01),
                "negated gradient": -slope,
                "shifted gradient": slope + self.shift,
                "unbounded": -slope,
            }.get(self.kind, slope)
            self.buffer[:] = self.f_scale / self.x_scale * slope
        return self.buffer if self.kind == "one buffer" else self.buffer.copy()

    def hess(self, x):
        with np.errstate(all="ignore"):
            d = self.enter(x) / self.x_scale - self.best
            sign = -1 if self.kind == "unbounded" else 1
            return sign * self.f_scale / self.x_scale**2 * (self.matrix + np.diag(3 * d**2))

    def solve(self, method, constrained=False):
        scale = self.x_scale
        ball = NonlinearConstraint(lambda x: np.sum((x / scale - self.best) ** 2), -np.inf, 25)
        return minimize(
            self.fun,
            self.start * scale,
            method=method,
            jac=self.jac if self.derivatives > 0 else None,
            hess=self.hess if self.derivatives > 1 else None,
            bounds=Bounds(self.lower * scale, self.upper * scale) if self.bounded else None,
            constraints=[ball] * constrained,
            options={"maxfun": MAXFUN, "maxiter": MAXITER},
        )

    def may_claim(self, x, constrained):
        """Return whether x is a minimiser, to the accuracy that the misbehaviour leaves."""
        if self.kind == "unbounded":  # the minimisers are on the edge of the feasible set
            z = x / self.x_scale
            at_bound = np.isclose(z, self.lower) | np.isclose(z, self.upper)
            on_ball = np.isclose(np.sum((z - self.best) ** 2), 25)
            return (self.bounded and at_bound.any()) or (constrained and on_ball)
        blur = {"flat": 0.01, "noise": 100 * self.noise, "stairs": 100 * self.noise}
        return self.height(x) <= 1e-4 + blur.get(self.kind, 0.0)


def check(problem, method, constrained=False):
    result = problem.solve(method, constrained)
    first = problem.value(problem.start * problem.x_scale)
    assert result.nfev == problem.calls <= MAXFUN and result.nit <= MAXITER
    assert result.success == (result.status == 0) and result.message
    problem.enter(result.x.copy())
    np.testing.assert_equal(result.fun, problem.value(result.x))
    assert result.fun <= first or not np.isfinite(first)
    assert not result.success or problem.may_claim(result.x, constrained), result.message
    return result


hostile_problems = st.builds(
    Hostile, st.integers(0, 2**31), st.sampled_from(KINDS), st.booleans(), st.integers(0, 2)
)


@pytest.mark.parametrize("method", METHODS, ids=lambda method: method.__name__)
@settings(max_examples=EXAMPLES)
@given(hostile_problems)
def test_run_ends_honestly(method, problem):
    check(problem, method)


@settings(max_examples=EXAMPLES)
@given(hostile_problems)
def test_constrained_run_ends_honestly(problem):
    check(problem, course_constrained, constrained=True)


@pytest.mark.parametrize(
    ("method", "case", "constrained"),
    [
        # A difference crosses a spike, or the start is on one.
        (course_bfgs, (97, "huge", True, 0), False),
        (course_bfgs, (383, "huge", True, 0), False),
        (course_sr1, (656, "huge", True, 0), False),
        (course_lbfgs, (3743, "huge", True, 0), False),
        (course_heavy_ball, (309, "huge", False, 0), False),
        (course_constrained, (40, "huge", True, 0), True),
        (course_constrained, (219, "huge", True, 0), True),
        (course_constrained, (260, "huge", True, 0), True),
        # Differences on a flat stair, and a wrong gradient, look stationary.
        (course_constrained, (186, "stairs", True, 0), False),
        (course_constrained, (3572, "shifted gradient", False, 2), True),
        # The start's value is a stand-in, or one gradient is wild.
        (course_constrained, (17, "huge", True, 2), True),
        (course_constrained, (38, "huge", False, 1), True),
        (course_newton_cg, (79, "huge", True, 0), False),
        (course_constrained, (9, "huge gradient", True, 1), True),
        (course_trust_region, (69, "huge gradient", True, 1), False),
        (course_trust_region, (74, "huge gradient", False, 1), False),
        # No line search tests the gradient of an interior-point run.
        (course_interior_point, (155, "shifted gradient", True, 2), False),
        # The result's Hessian costs calls after the run has ended.
        (course_trust_region, (172, "huge", True, 0), False),
    ],
)
def test_rare_case_ends_honestly(method, case, constrained):
    check(Hostile(*case), method, constrained)


@pytest.mark.parametrize("scheme", ["2-point", "3-point"])
def test_differences_keep_clear_of_a_wall_of_huge_values(scheme):
    def walled(x):
        return 1e30 if x[0] > 1 else x[0] ** 2 + 3 * x[1]

    options = {"maxiter": 0, "finite_diff": scheme}
    result = minimize(walled, [1.0, 2.0], method=course_bfgs, options=options)
    np.testing.assert_allclose(result.jac, [2.0, 3.0], rtol=1e-6)
