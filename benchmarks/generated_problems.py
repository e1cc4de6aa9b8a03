"""Families of seeded problems of the kinds that people write. `generated.py` runs them.

A problem depends on its family's name, its seed and the order of the draws, so a change to any of
them changes the figures.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike, NDArray
from scipy import optimize, special, stats

Array = NDArray[np.float64]
Function = Callable[..., Any]
Curve = tuple[Function, tuple[float, float], list[float]]  # model, ends of x, true parameters


@dataclass
class Task:
    """A call of `minimize` or `curve_fit`, and what it takes to judge the answer."""

    fun: Function  # the objective; of a fit, the model
    x0: ArrayLike
    truth: Array | None  # a point in the right basin
    keywords: dict[str, Any] = field(default_factory=dict)
    data: tuple[Array, Array] | None = None  # (x, y) makes it a curve_fit
    matters: float = 1e-4  # a difference in f, as a share of |f| unless `absolute`
    absolute: bool = False
    jac: bool = False  # the objective returns its exact gradient too
    convex: bool = False  # then no minimum is only local

    @property
    def reference(self) -> ArrayLike:
        """The truth, or the start if there is none."""
        return self.x0 if self.truth is None else self.truth

    def residuals(self, x: Array) -> Array:
        """Return the residuals of a fit."""
        return self.fun(self.data[0], *x) - self.data[1]

    def value(self, x: Array) -> float:
        """Return the objective; of a fit, the sum of squares."""
        return float(np.sum(self.residuals(x) ** 2) if self.data else self.fun(x))

    def violation(self, x: Array) -> float:
        """Return the largest violation of a constraint. Bounds are left out."""
        constraints = self.keywords.get("constraints", ())
        values = [(c["type"], np.atleast_1d(c["fun"](x))) for c in constraints]
        return max([0, *(np.max(np.abs(v) if kind == "eq" else -v) for kind, v in values)])


Family = Callable[[Generator], Task]
FAMILIES: dict[str, Family] = {}  # by "group/name"


def draw(name: str, seed: int) -> Task:
    """Return the problem of a family for a seed."""
    return FAMILIES[name](np.random.default_rng([seed, *name.encode()]))


def family(group: str) -> Callable[[Family], Family]:
    """Return a decorator that adds a family to this group."""

    def register(make: Family) -> Family:
        FAMILIES[f"{group}/{make.__name__}"] = make
        return make

    return register


def about(rng: Generator, low: float, high: float) -> float:
    """Draw a number whose logarithm is uniform."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


# Curves. `span` is the range of x, and `size` that of y.


def decay(rng: Generator, span: float, size: float) -> Curve:
    return (
        lambda x, a, k, c: a * np.exp(-k * x) + c,
        (0, span),
        [size, about(rng, 2, 8) / span, size * rng.uniform(0.1, 1)],
    )


def two_decays(rng: Generator, span: float, size: float) -> Curve:
    return (
        lambda x, a, s, b, t: a * np.exp(-x / s) + b * np.exp(-x / t),
        (0, span),
        [
            size,
            span * about(rng, 0.03, 0.08),
            size * about(rng, 0.3, 2),
            span * about(rng, 0.3, 0.8),
        ],
    )


def peak(rng: Generator, span: float, size: float) -> Curve:
    return (
        lambda x, a, m, s, c: a * np.exp(-0.5 * ((x - m) / s) ** 2) + c,
        (0, span),
        [
            size,
            span * rng.uniform(0.3, 0.6),
            span * about(rng, 0.06, 0.2),
            size * rng.uniform(0.05, 0.5),
        ],
    )


def two_lorentzians(rng: Generator, span: float, size: float) -> Curve:
    return (
        lambda x, a, m, s, b, n, t: a / (1 + ((x - m) / s) ** 2) + b / (1 + ((x - n) / t) ** 2),
        (0, span),
        [
            size,
            0.3 * span,
            span * about(rng, 0.04, 0.1),
            size * about(rng, 0.4, 1),
            0.6 * span,
            span * about(rng, 0.04, 0.1),
        ],
    )


def hill(rng: Generator, span: float, size: float) -> Curve:
    return (
        lambda x, low, high, half, n: low + (high - low) / (1 + (half / x) ** n),
        (span / 100, span),
        [0.1 * size, size, span * about(rng, 0.1, 0.4), rng.uniform(1, 4)],
    )


def logistic(rng: Generator, span: float, size: float) -> Curve:
    return (
        lambda x, top, k, mid: top / (1 + np.exp(-k * (x - mid))),
        (0, span),
        [size, about(rng, 8, 25) / span, span * rng.uniform(0.3, 0.7)],
    )


def gompertz(rng: Generator, span: float, size: float) -> Curve:
    return (
        lambda x, a, b, c: a * np.exp(-b * np.exp(-c * x)),
        (0, span),
        [size, about(rng, 3, 10), about(rng, 4, 10) / span],
    )


def saturation(rng: Generator, span: float, size: float) -> Curve:
    return lambda x, v, k: v * x / (k + x), (span / 50, span), [size, span * about(rng, 0.05, 0.5)]


def power(rng: Generator, span: float, size: float) -> Curve:
    n = rng.choice([-1, 1]) * rng.uniform(0.4, 2.5)
    return (
        lambda x, a, n, c: a * x**n + c,
        (span / 10, span),
        [size / (span / 3) ** n, n, size * rng.uniform(0.2, 1)],
    )


def ringing(rng: Generator, span: float, size: float) -> Curve:
    return (
        lambda x, a, k, w, p: a * np.exp(-k * x) * np.cos(w * x + p),
        (0, span),
        [size, about(rng, 1, 3) / span, about(rng, 6, 15) / span, rng.uniform(0.3, 1.5)],
    )


def arrhenius(rng: Generator, span: float, size: float) -> Curve:
    energy = about(rng, 2e4, 8e4)
    return (
        lambda t, a, e: a * np.exp(-e / (8.314 * t)),
        (290, 380),
        [size * np.exp(energy / (8.314 * 380)), energy],
    )


def stretched(rng: Generator, span: float, size: float) -> Curve:
    return (
        lambda x, a, t, b: a * np.exp(-((x / t) ** b)),
        (span / 100, span),
        [size, span * about(rng, 0.1, 0.4), rng.uniform(0.5, 2)],
    )


def absorption(rng: Generator, span: float, size: float) -> Curve:
    return (
        lambda x, d, up, down: d * up / (up - down) * (np.exp(-down * x) - np.exp(-up * x)),
        (span / 100, span),
        [size, about(rng, 10, 30) / span, about(rng, 1.5, 4) / span],
    )


def logarithm(rng: Generator, span: float, size: float) -> Curve:
    return (
        lambda x, a, b, c: a * np.log(x + b) + c,
        (0, span),
        [size, span * about(rng, 0.01, 0.2), size * rng.uniform(1, 3)],
    )


def _fit(curve: Callable[[Generator, float, float], Curve], start: str) -> Family:
    """Return the family that fits this curve to noisy data, in the way that `start` names."""

    def make(rng: Generator) -> Task:
        far = start != "ones"  # people leave p0 out mostly where the numbers are modest
        span, size = (
            (about(rng, 1e-3, 1e4), about(rng, 1e-4, 1e5))
            if far
            else (about(rng, 2, 200), about(rng, 0.3, 1000))
        )
        model, (low, high), truth = curve(rng, span, size)
        x, truth = np.linspace(low, high, rng.integers(25, 150)), np.array(truth)
        y = model(x, *truth)
        y = y + about(rng, 0.002, 0.04) * np.ptp(y) * rng.normal(size=x.size)
        guess = truth * np.exp(0.4 * rng.normal(size=truth.size)) if far else 1 + 0 * truth
        if start.startswith("sse"):
            return Task(
                lambda p: np.sum((model(x, *p) - y) ** 2), guess, truth, jac=start == "sse-jac"
            )
        bounds = {"bounds": (np.where(truth > 0, 0, -np.inf), np.inf)} if start == "bounded" else {}
        return Task(model, guess, truth, bounds, (x, y))

    return make


CURVES = (decay, two_decays, peak, two_lorentzians, hill, logistic, gompertz, saturation, power)
CURVES += (ringing, arrhenius, stretched, absorption, logarithm)
FAMILIES |= {
    f"{group}/{curve.__name__}": _fit(curve, group.removeprefix("fit-"))
    for curve in CURVES
    for group in ("fit-rough", "fit-ones", "fit-bounded", "sse", "sse-jac")
}


@family("fit-awkward")
def wave(rng: Generator) -> Task:
    """The frequency comes from the nearest Fourier bin, and the phase starts at 0."""
    span, size, cycles = about(rng, 1e-3, 1e3), about(rng, 0.01, 100), rng.uniform(5, 40)
    x, truth = (
        np.linspace(0, span, 400),
        np.array([size, cycles / span, rng.uniform(0.3, 6), size * rng.uniform(0.2, 2)]),
    )

    def model(x: Array, a: float, f: float, p: float, c: float) -> Array:
        return a * np.sin(2 * np.pi * f * x + p) + c

    y = model(x, *truth) + 0.1 * size * rng.normal(size=400)
    return Task(
        model, np.array([1.4 * y.std(), round(cycles) / span, 0, y.mean()]), truth, {}, (x, y)
    )


@family("fit-awkward")
def idle_parameter(rng: Generator) -> Task:
    """A parameter has no effect, and its term is undefined not far from the start."""
    x, edge = np.linspace(10, 12, 60) * about(rng, 0.1, 100), rng.uniform(1.02, 1.2)
    y = 3 + x / x[0] + 0.05 * rng.normal(size=60)
    return Task(
        lambda x, a, b, c: a + b * x + 0 * np.log(c - x),
        np.array([1, 1, edge * x[-1]]),
        np.array([3, 1 / x[0], edge * x[-1]]),
        {},
        (x, y),
    )


@family("fit-awkward")
def absent_peak(rng: Generator) -> Task:
    """The second of two peaks is not in the data, and is undefined three ranges of x away."""
    x, size = np.linspace(-10, 10, 100), about(rng, 0.1, 1e3)

    def model(x: Array, a: float, m: float, b: float, n: float) -> Array:
        return a * np.exp(-0.3 * (x - m) ** 2) + b * np.where(
            abs(x - n) < 60, np.exp(-0.3 * (x - n) ** 2), np.nan
        )

    y = model(x, size, -3, 0, 4) + 0.01 * size * rng.normal(size=100)
    guess = np.array([0.8 * size, -2.5, 0.3 * size, 4])
    return Task(
        model,
        guess,
        np.array([size, -3, 1e-3 * size, 4]),
        {"bounds": ([0, -np.inf, 0, -np.inf], np.inf)},
        (x, y),
        matters=0.1,
    )


def likelihood(fun: Function, x0: ArrayLike, truth: ArrayLike, **keywords: Any) -> Task:
    """Return the task for a negative log-likelihood, of which only differences matter."""
    return Task(
        fun, np.array(x0, float), np.array(truth, float), keywords, matters=1e-3, absolute=True
    )


def regressors(rng: Generator) -> tuple[Array, Array]:
    """Raw columns, as in a table: an intercept, and others with their own means and spreads."""
    rows, columns = rng.integers(200, 1500), rng.integers(2, 9)
    spread = np.exp(rng.uniform(np.log(0.1), np.log(1e3), columns))
    mean, slopes = spread * rng.uniform(0, 5, columns), 0.4 * rng.normal(size=columns) / spread
    return np.c_[np.ones(rows), mean + spread * rng.normal(size=(rows, columns))], np.r_[
        0.3 - mean @ slopes, slopes
    ]


POSITIVE = (1e-8, None)


@family("likelihood")
def logit(rng: Generator) -> Task:
    """Logistic regression on raw columns."""
    a, beta = regressors(rng)
    y = rng.random(len(a)) < special.expit(a @ beta)
    return likelihood(lambda b: np.sum(np.logaddexp(0, a @ b) - y * (a @ b)), 0 * beta, beta)


@family("likelihood")
def poisson(rng: Generator) -> Task:
    """Poisson regression on raw columns."""
    a, beta = regressors(rng)
    y = rng.poisson(np.exp(a @ beta))
    return likelihood(lambda b: np.sum(np.exp(a @ b) - y * (a @ b)), 0 * beta, beta)


@family("likelihood")
def tobit(rng: Generator) -> Task:
    """Linear regression whose outcome is censored at 0."""
    a, beta = regressors(rng)
    y = np.maximum(a @ beta + 0.7 * rng.normal(size=len(a)), 0)

    def fun(p: Array) -> float:
        z = (y - a @ p[1:]) / p[0]
        return -np.sum(np.where(y > 0, -0.5 * z**2 - np.log(p[0]), special.log_ndtr(z)))

    return likelihood(
        fun, np.r_[1, 0 * beta], np.r_[0.7, beta], bounds=[POSITIVE] + [(None, None)] * beta.size
    )


@family("likelihood")
def weibull(rng: Generator) -> Task:
    """Censored lifetimes, with no bounds to keep the parameters positive."""
    shape, scale = about(rng, 0.6, 5), about(rng, 0.01, 1e4)
    t = scale * rng.weibull(shape, rng.integers(30, 500))
    seen, t = t < scale, np.minimum(t, scale)
    return likelihood(
        lambda p: -np.sum(seen * (np.log(p[0] / t) + p[0] * np.log(t / p[1])) - (t / p[1]) ** p[0]),
        [1, t.mean()],
        [shape, scale],
    )


@family("likelihood")
def extremes(rng: Generator) -> Task:
    """The generalised extreme value distribution, with a penalty outside its support."""
    shape, scale = rng.uniform(-0.3, 0.4), about(rng, 0.1, 300)
    y = stats.genextreme.rvs(-shape, 6 * scale, scale, size=rng.integers(50, 300), random_state=rng)

    def fun(p: Array) -> float:
        t = 1 + p[0] * (y - p[1]) / p[2]
        return (
            1e10
            if p[2] <= 0 or t.min() <= 0
            else np.sum(np.log(p[2]) + (1 + 1 / p[0]) * np.log(t) + t ** (-1 / p[0]))
        )

    return likelihood(fun, [0.1, y.mean(), y.std()], [shape, 6 * scale, scale])


@family("likelihood")
def student(rng: Generator) -> Task:
    """Student's t, from a start that ignores the scale of the data."""
    freedom, scale = about(rng, 2, 12), about(rng, 1e-3, 100)
    y = 0.1 * scale + scale * rng.standard_t(freedom, rng.integers(200, 1500))

    def fun(p: Array) -> float:
        norm = (
            special.gammaln((p[0] + 1) / 2)
            - special.gammaln(p[0] / 2)
            - 0.5 * np.log(p[0])
            - np.log(p[2])
        )
        return -np.sum(norm - (p[0] + 1) / 2 * np.log1p(((y - p[1]) / p[2]) ** 2 / p[0]))

    return likelihood(
        fun, [5, 0, 1], [freedom, 0.1 * scale, scale], bounds=[(0.5, 200), (None, None), POSITIVE]
    )


@family("likelihood")
def mixture(rng: Generator) -> Task:
    """Two normal distributions and their weight."""
    unit, weight, rows = about(rng, 0.01, 1e3), rng.uniform(0.2, 0.8), rng.integers(200, 800)
    truth = np.r_[weight, unit * np.array([5, 1, 5 + rng.uniform(2.5, 6), about(rng, 0.5, 2)])]
    y = np.where(
        rng.random(rows) < weight, rng.normal(*truth[1:3], rows), rng.normal(*truth[3:], rows)
    )

    def fun(p: Array) -> float:
        return -np.sum(
            np.log(
                p[0] / p[2] * np.exp(-0.5 * ((y - p[1]) / p[2]) ** 2)
                + (1 - p[0]) / p[4] * np.exp(-0.5 * ((y - p[3]) / p[4]) ** 2)
            )
        )

    start = [0.5, np.quantile(y, 0.25), y.std(), np.quantile(y, 0.75), y.std()]
    return likelihood(
        fun, start, truth, bounds=[(0, 1), (None, None), POSITIVE, (None, None), POSITIVE]
    )


@family("likelihood")
def random_effects(rng: Generator) -> Task:
    """The variance between studies is often best at its bound of 0."""
    unit, studies = about(rng, 0.01, 100), rng.integers(6, 40)
    within, between = (unit * rng.uniform(0.5, 2, studies)) ** 2, rng.choice([0, unit**2])
    y = rng.normal(2 * unit, np.sqrt(within + between))
    return likelihood(
        lambda p: 0.5 * np.sum(np.log(within + p[1]) + (y - p[0]) ** 2 / (within + p[1])),
        [0, 1],
        [2 * unit, between],
        bounds=[(None, None), (0, None)],
    )


@family("likelihood")
def kernel(rng: Generator) -> Task:
    """The amplitude, length and noise of a Gaussian process."""
    span, size = about(rng, 0.1, 1e3), about(rng, 0.01, 100)
    gaps = np.subtract.outer(*[rng.uniform(0, span, 30)] * 2) ** 2

    def covariance(p: Array) -> Array:
        return p[0] ** 2 * np.exp(-0.5 * gaps / p[1] ** 2) + p[2] ** 2 * np.eye(30)

    def fun(p: Array) -> float:
        sign, logdet = np.linalg.slogdet(matrix := covariance(p))
        return 0.5 * (logdet + y @ np.linalg.solve(matrix, y)) if sign > 0 else np.inf

    truth = np.array([size, 0.15 * span, 0.1 * size])
    y = np.linalg.cholesky(covariance(truth)) @ rng.normal(size=30)
    return likelihood(fun, [y.std(), span / 4, y.std() / 3], truth, bounds=[(1e-5, None)] * 3)


def _linear_program(cost: Array, rows: Array, limits: Array, keep: int) -> Array:
    """Return the first `keep` variables of the solution."""
    return optimize.linprog(cost, rows, limits, bounds=(None, None)).x[:keep]


@family("nonsmooth")
def quantile(rng: Generator) -> Task:
    """Quantile regression."""
    a = np.c_[np.ones(120), rng.normal(size=(120, rng.integers(1, 12)))]
    y, level, eye = (
        a @ rng.normal(size=a.shape[1]) + rng.standard_t(3, 120),
        rng.choice([0.5, 0.9]),
        np.eye(120),
    )
    truth = _linear_program(
        np.r_[0 * a[0], np.ones(120)],
        np.block([[-level * a, -eye], [(1 - level) * a, -eye]]),
        np.r_[-level * y, (1 - level) * y],
        a.shape[1],
    )
    return Task(
        lambda b: np.sum(np.maximum(level * (y - a @ b), (level - 1) * (y - a @ b))),
        0 * truth,
        truth,
        convex=True,
    )


@family("nonsmooth")
def minimax(rng: Generator) -> Task:
    """The polynomial with the least maximum error."""
    t = np.linspace(-1, 1, 80)
    a, y, ones = (
        np.vander(t, rng.integers(2, 7)),
        np.exp(rng.uniform(1, 3) * t) + np.sin(3 * t),
        np.ones((80, 1)),
    )
    truth = _linear_program(
        np.r_[0 * a[0], 1], np.block([[a, -ones], [-a, -ones]]), np.r_[y, -y], a.shape[1]
    )
    return Task(lambda b: np.abs(a @ b - y).max(), 0 * truth, truth, convex=True)


@family("nonsmooth")
def lasso(rng: Generator) -> Task:
    """Least squares with an L1 penalty; the truth comes from proximal gradient steps."""
    a = rng.normal(size=(60, size := rng.integers(4, 20)))
    y, beta = a[:, :3] @ [2, -1, 0.5] + 0.3 * rng.normal(size=60), np.zeros(size)
    for _ in range(2000):
        beta = beta - a.T @ (a @ beta - y) / 200
        beta = np.sign(beta) * np.maximum(np.abs(beta) - 6 / 200, 0)
    return Task(
        lambda b: 0.5 * np.sum((a @ b - y) ** 2) + 6 * np.abs(b).sum(), 0 * beta, beta, convex=True
    )


@family("nonsmooth")
def table(rng: Generator) -> Task:
    """A measured template is shifted and stretched by linear interpolation."""
    grid, x = np.linspace(-6, 6, rng.integers(30, 200)), np.linspace(-3, 3, 50)
    template, truth = (
        np.exp(-0.5 * grid**2),
        np.array([about(rng, 1, 100), rng.uniform(-0.5, 0.5), rng.uniform(0.7, 1.4)]),
    )
    y = truth[0] * (np.exp(-0.5 * ((x - truth[1]) / truth[2]) ** 2) + 0.02 * rng.normal(size=50))
    return Task(
        lambda p: np.sum((p[0] * np.interp((x - p[1]) / p[2], grid, template) - y) ** 2),
        [y.max(), 0, 1],
        truth,
    )


def program(fun: Function, x0: ArrayLike, bounds: Any, *constraints: tuple[str, Function]) -> Task:
    """Return the task for constraints given as ("eq" or "ineq", function)."""
    return Task(
        fun,
        np.array(x0, float),
        None,
        {"bounds": bounds, "constraints": [{"type": t, "fun": c} for t, c in constraints]},
    )


def market(rng: Generator) -> tuple[Array, Array, Array]:
    """Return the assets' mean returns, their covariance, and equal weights."""
    returns = 0.01 * (
        rng.normal(size=(300, size := rng.integers(4, 30))) * rng.uniform(0.5, 2, size)
        + rng.normal(size=(300, 1))
    )
    days = rng.choice([1, 252])
    return days * rng.uniform(1e-4, 1e-3, size), days * np.cov(returns.T), np.full(size, 1 / size)


@family("constrained")
def least_variance(rng: Generator) -> Task:
    """The portfolio of least variance that reaches a given return."""
    mean, cov, equal = market(rng)
    return program(
        lambda w: w @ cov @ w,
        equal,
        [(0, 1)] * mean.size,
        ("eq", lambda w: w.sum() - 1),
        ("ineq", lambda w: mean @ w - np.quantile(mean, 0.7)),
    )


@family("constrained")
def sharpe(rng: Generator) -> Task:
    """The portfolio with the highest Sharpe ratio."""
    mean, cov, equal = market(rng)
    return program(
        lambda w: -mean @ w / np.sqrt(w @ cov @ w),
        equal,
        [(0, 0.4)] * mean.size,
        ("eq", lambda w: w.sum() - 1),
    )


@family("constrained")
def equilibrium(rng: Generator) -> Task:
    """The mixture of least Gibbs energy that conserves three elements."""
    atoms, energy = (
        rng.integers(0, 4, (3, size := rng.integers(5, 14))) + np.eye(3, size),
        rng.uniform(-25, -5, size),
    )
    atoms[0] += atoms.sum(0) == 0
    total = atoms @ rng.uniform(0.1, 1, size)
    return program(
        lambda n: n @ (energy + np.log(n / n.sum())),
        np.full(size, 0.5),
        [(1e-12, None)] * size,
        ("eq", lambda n: atoms @ n - total),
    )


@family("constrained")
def budget(rng: Generator) -> Task:
    """A sum is shared among uses with diminishing returns."""
    total, weight = about(rng, 10, 1e7), rng.uniform(0.2, 2, size := rng.integers(3, 15))
    half = total / size * rng.uniform(0.2, 3, size)
    return program(
        lambda s: -total * weight @ (s / (s + half)),
        np.full(size, total / size),
        [(0, total)] * size,
        ("ineq", lambda s: total - s.sum()),
    )


@family("constrained")
def arm(rng: Generator) -> Task:
    """A planar arm reaches a point with the least movement of its joints."""
    links, rest = (
        about(rng, 0.1, 300) * rng.uniform(0.5, 1, size := rng.integers(3, 8)),
        rng.uniform(-0.5, 0.5, size),
    )

    def tip(q: Array) -> Array:
        return np.array([links @ np.cos(q.cumsum()), links @ np.sin(q.cumsum())])

    target = tip(rest + rng.uniform(-0.6, 0.6, size))
    return program(
        lambda q: np.sum((q - rest) ** 2),
        rest,
        [(-1.2, 1.2)] * size,
        ("eq", lambda q: tip(q) - target),
    )


@family("constrained")
def chain(rng: Generator) -> Task:
    """A hanging chain of a given length."""
    width, size = about(rng, 0.1, 100), rng.integers(5, 25)
    length = width * rng.uniform(1.1, 1.8)

    def pieces(y: Array) -> Array:
        return np.hypot(width / (size + 1), np.diff(np.r_[0, y, 0]))

    return program(
        lambda y: pieces(y) @ (np.r_[0, y] + np.r_[y, 0]) / 2,
        np.full(size, -0.1 * width),
        None,
        ("eq", lambda y: pieces(y).sum() - length),
    )


@family("constrained")
def tank(rng: Generator) -> Task:
    """The cheapest open box that holds a given volume."""
    volume, price = about(rng, 1e-3, 1e4), rng.uniform(1, 5)
    return program(
        lambda d: price * d[0] * d[1] + 2 * d[2] * (d[0] + d[1]),
        [1, 1, 1],
        [(1e-6, None)] * 3,
        ("ineq", lambda d: d.prod() - volume),
    )
