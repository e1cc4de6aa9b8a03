"""Endless small problems as people type them, and a judge of the answers that uses only SciPy.

They have whole-number coefficients, no derivatives, and starts of zeros, ones or equal shares. Such
starts are symmetric, lie on bounds, or are points where a constraint is flat; starts drawn at
random never are. A problem is kept as source text, so that it can be printed as a program.

A group and a seed name a problem. Every list below is built whole before one entry is picked, so a
new entry, or draws in another order, would change the problem of every seed.

The tests and `benchmarks/typed.py` share this module.
"""

import functools
import time
import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize

from scipy_course_methods import use_course_methods

GROUPS = ("free", "bounds", "constraints", "fits")
VERDICTS = (
    "right",  # a success at a feasible point, with nothing lower close by
    "saddle",  # a success where the slope vanishes, with something lower close by
    "false",  # any other untrue claim of success
    "failed",  # an honest failure, or an exception
    "shy",  # a failure at a right answer
)

MATTERS = 1e-4  # the least relative decrease of f that refutes an answer
FEASIBLE = 1e-5  # the largest violation of a bound or a constraint that is excused
NEARBY = 0.05  # how far the judge looks for a lower point, as a share of max(|x|, 1)
NUDGE = 0.02  # how far it steps aside to get off a saddle, in the same measure

NAMESPACE = {
    "np": np,
    "minimize": optimize.minimize,
    "curve_fit": optimize.curve_fit,
    "rosen": optimize.rosen,
}
MODELS = (  # with the number of parameters
    ("a * x + b", 2),
    ("a * x**2 + b * x + c", 3),
    ("a * np.exp(-x / b)", 2),
    ("a * np.exp(-b * x / 10) + c", 3),
    ("a * np.exp(b * x / 10)", 2),
    ("a * x / (b + x)", 2),
    ("a * x ** (b / 2)", 2),
    ("a * np.log(x + b) + c", 3),
    ("a * np.exp(-((x - b) ** 2) / (2 * c**2))", 3),
    ("a / (1 + np.exp(-(x - b) / c))", 3),
    ("a * (1 - np.exp(-x / b))", 2),
    ("a / (x + b) + c", 3),
    ("a * np.sqrt(x) + b", 2),
    ("a / (1 + ((x - b) / c) ** 2)", 3),
)
BOXES = ((0, None), (0, 1), (0, 10), (-5, 5), (1e-06, None), (0.1, 100), (None, 0), (1, 5))
UNITS = (  # how the objective is written, and the factor that this puts on it
    *[("{}", 1.0)] * 5,
    ("{} + 100", 1.0),
    ("1000 * ({})", 1e3),
    ("({}) / 1000", 1e-3),
)


@dataclass(frozen=True)
class TypedProblem:
    """A call of `minimize` or `curve_fit`. Its `str` is that call."""

    fun: str  # the source of the objective, or of a fit's model
    x0: list[float]  # for a fit, the parameters that made the data
    keywords: str = ""  # further arguments of the call, each after a comma
    convex: bool = False  # whether every local minimum is known to be global
    unit: float = 1.0  # the factor on the objective
    data: str = ""  # "xdata, ydata" makes it a fit

    def call(self, fun):
        """Return the source of the call, with `fun` as that of its first argument."""
        if self.data:
            return f"curve_fit({fun}, {self.data}{self.keywords})"
        return f"minimize({fun}, {self.x0}{self.keywords})"

    def __str__(self):
        return self.call(self.fun)


class Region(NamedTuple):
    """A feasible set as arguments of `minimize`, and what is known of it."""

    keywords: str
    positive: bool = False  # no variable can be negative
    compact: bool = False
    convex: bool = True


def evaluate(source, **names):
    """Return the value of an expression that this module has written."""
    return eval(source, NAMESPACE | names)


def pick(rng, *choices):
    """Return one of the choices. One that is given twice is twice as likely."""
    return choices[rng.integers(len(choices))]


def whole_numbers(rng, n, low, high):
    """Return the source of a vector of n whole numbers from `low` to `high`."""
    return f"np.array({rng.integers(low, high + 1, n).tolist()})"


def draw_objective(rng, n, region):
    """Return an expression in x that has a minimum on the region, and whether it is convex."""
    a = whole_numbers(rng, n, -3, 5)
    w = whole_numbers(rng, n, 1, 5)
    c = whole_numbers(rng, n, -4, 4)
    entries = rng.integers(-2, 3, (n + 1, n)) + 3 * np.eye(n + 1, n, dtype=int)
    matrix = f"np.array({entries.tolist()})"
    b = whole_numbers(rng, n + 1, -5, 9)
    choices = [
        (f"np.sum((x - {a}) ** 2)", True),
        (f"{w} @ (x - {a}) ** 2", True),
        (f"{w} @ x**2", True),
        (f"np.sum(({matrix} @ x - {b}) ** 2)", True),
        (f"np.sum((x - {a}) ** 4) + (x[0] - x[-1]) ** 2", True),
        (f"np.sum(np.exp(x)) - {w} @ x", True),
        (f"np.sum(np.cosh(x - {a}))", True),
        (f"np.sum(np.log(1 + np.exp({matrix} @ x))) + x @ x / 10", True),
        (f"np.linalg.norm(x - {a})", True),
        (f"np.sqrt(1 + x @ x) + np.linalg.norm(x - {a})", True),
        (f"np.sum(x**4) - {w} @ x**2", False),
        (f"np.sum(x**4) - 4 * x[0] * x[-1] + {c} @ x", False),
        ("x @ x / 4 + np.sum(np.sin(x))", False),
        (f"-np.exp(-np.sum((x - {a}) ** 2) / 10)", False),
    ]
    if n > 1:
        choices += [
            ("rosen(x)", False),
            ("(x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2 + x[2:] @ x[2:]", False),
        ]
    if region.positive:
        choices += [
            (f"np.sum(x) - {w} @ np.log(x)", True),
            (f"np.sum(x) + np.sum({w} / x)", True),
            (f"np.sum(x) - {w} @ np.sqrt(x)", True),
            (f"x @ np.log(x) + {c} @ x / 2", True),
        ]
    if region.compact:
        choices += [
            (f"{c} @ x", True),
            (f"-{w} @ x", True),
            ("-np.sum(x)", True),
            ("-np.prod(x)", False),
            (f"-{w} @ x**2", False),
        ]
    if region.positive and region.compact:
        utilities = [
            (f"-{w} @ np.log(1 + x)", True),
            (f"-np.prod(x ** ({w} / {5 * n}))", True),
            (f"-{w} @ np.sqrt(x)", True),
        ]
        choices += 2 * utilities
    return pick(rng, *choices)


def naming(*methods):
    """Return the ways to end a call: twice without a method, and once with each of these."""
    return ["", "", *(f", method='{method}'" for method in methods)]


def draw_box(rng, n):
    """Return a region with the same bounds on every variable."""
    low, high = pick(rng, *BOXES)
    method = pick(rng, *naming("SLSQP", "TNC"))
    return Region(
        f", bounds=[{low, high}] * {n}{method}",
        positive=low is not None and low >= 0,
        compact=None not in (low, high),
    )


def inequality(expression):
    """Return the source of the constraint ``expression >= 0``."""
    return f"{{'type': 'ineq', 'fun': lambda x: {expression}}}"


def equality(expression):
    """Return the source of the constraint ``expression == 0``."""
    return f"{{'type': 'eq', 'fun': lambda x: {expression}}}"


def subject_to(*constraints, bounds="", **known):
    """Return the region of these constraints. `bounds` must keep x from being negative."""
    keywords = f", bounds={bounds}" if bounds else ""
    keywords += f", constraints=[{', '.join(constraints)}]"
    return Region(keywords, positive=bool(bounds), **known)


def draw_constraints(rng, n):
    """Return a region with general constraints."""
    a = whole_numbers(rng, n, -2, 2)
    w = whole_numbers(rng, n, 1, 4)
    r = pick(rng, 1, 1, 2, 4, 9, 25)
    total = pick(rng, 1, 10, 100)
    floor = f"[({pick(rng, 0, 0, 1e-06, 0.01)}, None)] * {n}"
    ball = inequality(f"{r} - x @ x")
    budget = inequality(f"{total} - {w} @ x")
    return pick(
        rng,
        subject_to(ball, compact=True),
        subject_to(inequality(f"{r} - np.linalg.norm(x)"), compact=True),
        subject_to(inequality(f"{r} - {w} @ x**2"), compact=True),
        subject_to(inequality(f"{r} - np.sum((x - {a}) ** 2)"), compact=True),
        subject_to(inequality(f"{r} - x**2"), compact=True),
        subject_to(inequality(f"{r} - np.abs(x)"), compact=True),
        subject_to(ball, bounds=floor, compact=True),
        subject_to(ball, equality("x[0] - x[-1]"), compact=True),
        subject_to(equality(f"x @ x - {r}"), compact=True, convex=False),
        subject_to(inequality(f"x @ x - {r}"), convex=False),
        subject_to(equality(f"np.sum(x) - {total}"), bounds=floor, compact=True),
        subject_to(equality("np.sum(x) - 1"), bounds=f"[(0, 1)] * {n}", compact=True),
        subject_to(budget, bounds=floor, compact=True),
        subject_to(budget, inequality("x"), compact=True),
        subject_to(equality(f"{w} @ x - {r}")),
        subject_to(inequality(f"{w} @ x - {r}"), inequality("x[0] - x[-1]")),
        subject_to(inequality(f"np.prod(x) - {r}"), bounds=floor),
        subject_to(equality(f"np.prod(x) - {r}"), bounds=floor, convex=False),
        subject_to(inequality("x[-1] - x[0] ** 2"), inequality(f"{r + 1} - np.sum(x)")),
        subject_to(inequality(f"{2 * n + r} - np.sum(np.exp(x))")),
    )


def draw_start(rng, n):
    """Return a start that takes no thought."""
    constant = [[value] * n for value in (0, 0, 0, 1, 1, 0.5, 0.1, round(1 / n, 4), 2, 10)]
    return pick(rng, *constant, [1] + [0] * (n - 1), list(range(1, n + 1)))


def draw_fit(rng):
    """Return the fit of a curve to a few rounded values, a third of the time with errors of 3%."""
    model, count = pick(rng, *MODELS)
    fun = f"lambda x, {', '.join('abc'[:count])}: {model}"
    height = int(rng.integers(1, 6)) * pick(rng, 1, 1, 10, 100)
    truth = [height, *rng.integers(1, 6, 2).tolist()][:count]
    first = pick(rng, 0, 1)
    size = pick(rng, count, count + 1, 5, 6, 8, 10, 11)
    exact = evaluate(fun)(np.arange(first, first + size), *truth)
    errors = pick(rng, 0, 0, 0.03) * rng.normal(size=size)
    ydata = np.round(exact * (1 + errors), pick(rng, 1, 2, 3, 15)).tolist()
    guess = [max(ydata), 2, 2][:count]
    keywords = pick(rng, "", "", "", ", bounds=(0, np.inf)", ", bounds=(0, 1000)", f", p0={guess}")
    return TypedProblem(fun, truth, keywords, data=f"np.arange({first}, {first + size}), {ydata}")


def draw(group, seed):
    """Return the problem of this group and seed."""
    if group not in GROUPS:
        raise ValueError(f"group must be one of {', '.join(GROUPS)}, not {group!r}")
    rng = np.random.default_rng([seed, *group.encode()])
    if group == "fits":
        return draw_fit(rng)
    n = pick(rng, 1, 2, 2, 2, 3, 3, 4, 6)
    if group == "free":
        region = Region(pick(rng, *naming("L-BFGS-B", "SLSQP", "CG")))
    elif group == "bounds":
        region = draw_box(rng, n)
    else:
        n = max(n, 2)
        region = draw_constraints(rng, n)
    expression, convex = draw_objective(rng, n, region)
    form, unit = pick(rng, *UNITS)
    fun = f"lambda x: {form.format(expression)}"
    return TypedProblem(fun, draw_start(rng, n), region.keywords, convex and region.convex, unit)


class Judge:
    """Says whether a point is a local minimiser of a problem, by SciPy's SLSQP."""

    def __init__(self, problem):
        given = evaluate(f"dict({problem.keywords.removeprefix(', ')})")
        n = len(problem.x0)
        self.constraints = given.get("constraints", [])
        if problem.data:
            model = evaluate(problem.fun)
            xdata, ydata = map(np.array, evaluate(problem.data))
            self.fun = lambda p: np.sum((model(xdata, *p) - ydata) ** 2)
            self.unit = 1e-4 * ydata @ ydata  # the sum of squares of a fit that is 1% off
            bounds = [given.get("bounds", (None, None))] * n
        else:
            self.fun = evaluate(problem.fun)
            self.unit = problem.unit
            bounds = given.get("bounds", [(None, None)] * n)
        self.low = np.array([-np.inf if low is None else low for low, _ in bounds], float)
        self.high = np.array([np.inf if high is None else high for _, high in bounds], float)

    def value(self, x):
        """Return f, or inf at a point that is not feasible."""
        slacks = [x - self.low, self.high - x]
        for constraint in self.constraints:
            values = constraint["fun"](x)
            slacks.append(-np.abs(values) if constraint["type"] == "eq" else values)
        f = self.fun(x)
        return float(f) if np.isfinite(f) and np.all(np.hstack(slacks) >= -FEASIBLE) else np.inf

    def is_lower(self, f, than):
        """Return whether f is below another value by enough to matter."""
        return bool(np.isfinite(f) and f < than - MATTERS * (self.unit + abs(f)))

    def least_near(self, x, nudge=0.0, radius=NEARBY):
        """Return the value that SLSQP reaches in a box around x, from `nudge` off its centre."""
        x = np.clip(x, self.low, self.high)
        sizes = np.maximum(np.abs(x), 1)
        low = np.maximum(self.low, x - radius * sizes)
        high = np.minimum(self.high, x + radius * sizes)
        uneven = np.cos(1 + 2.1 * np.arange(x.size))  # a direction that shares no symmetry with f
        found = optimize.minimize(
            lambda z: self.fun(z) / self.unit,
            np.clip(x + nudge * sizes * uneven, low, high),
            method="SLSQP",
            bounds=optimize.Bounds(low, high),
            constraints=self.constraints,
            tol=1e-10,
        )
        return self.value(found.x)

    def finds_an_answer(self):
        """Return whether SLSQP ends at a feasible point, from a start that is nothing special."""
        return bool(np.isfinite(self.least_near(1.1, nudge=0.1, radius=100)))

    def verdict(self, x, success):
        """Return the one of `VERDICTS` that describes an answer and its claim."""
        f = self.value(x)
        if not np.isfinite(f) or self.is_lower(self.least_near(x), f):
            return "false" if success else "failed"
        if any(self.is_lower(self.least_near(x, nudge), f) for nudge in (NUDGE, -NUDGE)):
            return "saddle" if success else "failed"
        return "right" if success else "shy"


class Attempt(NamedTuple):
    """What a run of a problem's program returned, and what it cost."""

    x: np.ndarray
    success: bool
    calls: int
    seconds: float


def attempt(problem):
    """Run a problem's program. An exception is a failure, at an x of NaNs."""
    fun = evaluate(problem.fun)
    calls = 0

    @functools.wraps(fun)  # `curve_fit` counts the parameters in the signature
    def counted(*arguments):
        nonlocal calls
        calls += 1
        return fun(*arguments)

    program = compile(problem.call("counted"), "<typed problem>", "eval")
    started = time.process_time()
    try:
        result = evaluate(program, counted=counted)
        x, success = (result[0], True) if problem.data else (result.x, bool(result.success))
    except (RuntimeError, ValueError, ArithmeticError):
        x, success = np.full(len(problem.x0), np.nan), False
    seconds = time.process_time() - started
    return Attempt(np.asarray(x, float), success, max(calls, 1), max(seconds, 1e-6))


@dataclass(frozen=True)
class Comparison:
    """A problem's runs with and without `use_course_methods`. Its `str` is a program."""

    group: str
    seed: int
    ours: Attempt
    scipys: Attempt
    our_verdict: str
    scipys_verdict: str
    is_lost: bool  # SciPy is right, and we are not
    is_missed: bool  # neither is right, although an answer is known

    def __str__(self):
        return (
            f"# {self.group} {self.seed}: ours {self.our_verdict} at {self.ours.x.round(4)}, "
            f"SciPy {self.scipys_verdict} at {self.scipys.x.round(4)}\n"
            f"{draw(self.group, self.seed)}"
        )


def compare(group, seed):
    """Run a problem on SciPy's methods and on ours, and judge both answers."""
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem = draw(group, seed)
        scipys = attempt(problem)
        with use_course_methods():
            ours = attempt(problem)
        judge = Judge(problem)
        scipys_verdict = judge.verdict(scipys.x, scipys.success)
        our_verdict = judge.verdict(ours.x, ours.success)
        is_beaten = problem.convex and judge.is_lower(judge.value(scipys.x), judge.value(ours.x))
        if is_beaten and our_verdict == "right":
            our_verdict = "false"
        is_lost = our_verdict != "right" and scipys_verdict == "right"
        is_missed = our_verdict != "right" and not is_lost and judge.finds_an_answer()
    return Comparison(group, seed, ours, scipys, our_verdict, scipys_verdict, is_lost, is_missed)


def pooled_ratio(comparisons, cost):
    """Return the geometric mean of our "calls" or "seconds" over SciPy's, where both are right.

    It is NaN if there is no such problem.
    """
    ratios = [
        getattr(each.ours, cost) / getattr(each.scipys, cost)
        for each in comparisons
        if each.our_verdict == each.scipys_verdict == "right"
    ]
    return float(np.exp(np.mean(np.log(ratios)))) if ratios else np.nan
