"""Solve seeded problems as unedited SciPy calls, with and without the backend.

    python benchmarks/generated.py
    python benchmarks/generated.py likelihood fit-ones/peak --first 1000 --seeds 50 --list

A fixed list of problems can be met by special cases. These cannot, so judge a change by its rates
over many seeds, and on seeds that you have not looked at. The groups are

    fit-rough, fit-ones, fit-bounded   curve_fit from a rough guess, from ones, and with bounds
    fit-awkward                        curve_fit of waves, idle parameters and absent peaks
    sse, sse-jac                       the curves through minimize, without and with a gradient
    likelihood, nonsmooth, constrained

Every answer is polished by SciPy's solvers at their tightest, and is then

    best     as low as anything known, which includes a polish from the generating truth
    local    higher, but the polish gains nothing that matters: another minimum, or a plateau
    false    a claim of success from which the polish gains what matters, or an infeasible one
    failed   a reported failure, or an exception, short of the best

"shy" counts the failures at the best, which "best" includes. "lost" counts the problems on which
SciPy is best and we are not. "calls" and "time" are ours over SciPy's, as geometric means over the
problems on which both are best. "stale" counts the successes of `minimize` whose last call was not
at the answer, which leaves a model that keeps its parameters wrong.
"""

from __future__ import annotations

import os

os.environ.setdefault("OMP_NUM_THREADS", "1")  # before NumPy loads; times are those of one thread

import argparse
import time
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from statistics import geometric_mean
from typing import Any, NamedTuple

import numpy as np
from generated_problems import FAMILIES, Array, Task, draw
from numpy.typing import ArrayLike
from scipy import optimize

from scipy_course_methods import use_course_methods

# The violation that is allowed in an answer, in the start of a polish, and in its result.
ANSWER_FEASIBLE, START_FEASIBLE, POLISH_FEASIBLE = 1e-5, 1e-6, 1e-8
STALE = 1e-3  # the distance of the last call from the answer, relative to its largest entry
TIGHTEST = {
    "trf": {"x_scale": "jac", "diff_step": 1e-7, "ftol": 1e-13, "xtol": 1e-14, "gtol": None},
    "Nelder-Mead": {"maxfev": 400, "xatol": 1e-6, "fatol": 1e-10},
    "L-BFGS-B": {"maxiter": 200, "ftol": 1e-13},
    "SLSQP": {"maxiter": 200, "ftol": 1e-13},
}
VERDICTS = ("best", "local", "false", "failed", "shy")


class Run(NamedTuple):
    """What came of one call of SciPy's function."""

    x: Array | None  # None after an exception
    claim: bool | None  # of success; a doubt about pcov alone is neither a claim nor a failure
    calls: int
    seconds: float
    stale: bool
    verdict: str = ""

    @property
    def is_best(self) -> bool:
        return self.verdict in ("best", "shy")


Pair = tuple[Run, Run]  # SciPy's and ours


def polish(task: Task, x: Array, method: str) -> Array:
    """Return where one of SciPy's solvers ends from x, in variables scaled to it."""
    options = TIGHTEST[method]
    if task.data:
        return optimize.least_squares(task.residuals, x, max_nfev=300, **options, **task.keywords).x
    size = np.maximum(np.abs(x), 0.01 * np.abs(task.reference))
    size[size == 0] = 1
    unit, bounds = abs(task.value(x)) or 1, task.keywords.get("bounds")
    if bounds:
        sides = zip(bounds, size, strict=True)
        bounds = [[None if b is None else b / s for b in pair] for pair, s in sides]
    constraints = [
        {**c, "fun": lambda z, c=c: c["fun"](z * size)}
        for c in task.keywords.get("constraints", ())
    ]
    scaled = {"bounds": bounds, "constraints": constraints, "method": method, "options": options}
    return size * optimize.minimize(lambda z: task.fun(z * size) / unit, x / size, **scaled).x


def polished(task: Task, start: ArrayLike) -> float:
    """Return the lowest feasible value that SciPy's solvers reach in turn from a start."""
    x = np.array(start, float)
    lowest = task.value(x) if task.violation(x) <= START_FEASIBLE else np.inf
    methods = ["SLSQP"] * 2 if "constraints" in task.keywords else ["Nelder-Mead", "L-BFGS-B"]
    for method in ["trf"] if task.data else methods:
        try:
            found = polish(task, x, method)
        except (ValueError, np.linalg.LinAlgError):
            continue
        if task.value(found) < lowest and task.violation(found) <= POLISH_FEASIBLE:
            x, lowest = found, task.value(found)
    return lowest


def complex_step(task: Task, x: Array) -> Array:
    """Return the gradient of the objective, exact to rounding."""
    return np.array([task.fun(x + 1e-100j * e).imag * 1e100 for e in np.eye(x.size)])


def attempt(task: Task, brittle: bool) -> Run:
    """Make the unedited SciPy call."""
    calls, last, stale = 0, None, False

    def counted(*arguments: Any) -> Any:
        nonlocal calls, last
        calls, last = calls + 1, None if task.data else arguments[0].copy()
        value = np.asarray_chkfinite(task.fun(*arguments)) if brittle else task.fun(*arguments)
        return (value, complex_step(task, last)) if task.jac else value

    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", optimize.OptimizeWarning)
        started = time.thread_time()
        try:
            if task.data:
                x = optimize.curve_fit(counted, *task.data, task.x0, **task.keywords)[0]
                doubts = [str(w.message) for w in said if w.category is optimize.OptimizeWarning]
                about_pcov = doubts and all("ovariance" in doubt for doubt in doubts)
                claim = None if about_pcov else not doubts
            else:
                result = optimize.minimize(counted, task.x0, jac=task.jac, **task.keywords)
                x, claim = result.x, bool(result.success)
                stale = claim and bool(np.abs(last - x).max() > STALE * np.abs(x).max())
        except (RuntimeError, ValueError, np.linalg.LinAlgError):
            x, claim = None, False
    return Run(x, claim, calls, time.thread_time() - started, stale)


def is_usable(task: Task, run: Run) -> bool:
    return run.x is not None and bool(np.isfinite(task.value(run.x)))


def verdict(task: Task, run: Run, floor: float, best: float) -> str:
    """Judge a run whose polish reaches `floor`, where `best` is the lowest value known."""
    if not (is_usable(task, run) and task.violation(run.x) <= ANSWER_FEASIBLE):
        return "false" if run.claim else "failed"
    value = task.value(run.x)
    slack = task.matters * (1 if task.absolute else abs(value))
    if value <= best + slack:
        return "shy" if run.claim is False else "best"
    if not run.claim:
        return "failed"
    return "local" if value <= floor + slack and not task.convex else "false"


def judge(task: Task, brittle: bool) -> Pair:
    """Return SciPy's run and ours, with their verdicts."""
    runs = [attempt(task, brittle)]
    with use_course_methods():
        runs.append(attempt(task, brittle))
    floors = [polished(task, run.x) if is_usable(task, run) else np.inf for run in runs]
    best = min(*floors, polished(task, task.reference))
    theirs, ours = (
        run._replace(verdict=verdict(task, run, floor, best))
        for run, floor in zip(runs, floors, strict=True)
    )
    return theirs, ours


def measure(
    names: Iterable[str], seeds: Sequence[int], show: bool = False, brittle: bool = False
) -> dict[str, list[Pair]]:
    """Return the runs of each group, and of all."""
    groups: dict[str, list[Pair]] = {}
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name in names:
            for seed in seeds:
                theirs, ours = judge(draw(name, seed), brittle)
                groups.setdefault(name.split("/")[0], []).append((theirs, ours))
                untrue = ours.verdict in ("false", "shy")
                if show and (untrue or (theirs.is_best and not ours.is_best)):
                    print(
                        f"  {name} seed {seed}: ours {ours.verdict} in {ours.calls} calls, "
                        f"SciPy {theirs.verdict} in {theirs.calls}"
                    )
    return groups | {"all": [pair for pairs in groups.values() for pair in pairs]}


def counts(runs: Sequence[Run]) -> str:
    """Return one solver's columns of the table."""
    found = Counter(run.verdict for run in runs)
    found["best"] += found["shy"]
    numbers = [*(found[name] for name in VERDICTS), sum(run.stale for run in runs)]
    return "".join(f"{number:7}" for number in numbers)


def costs(pairs: Sequence[Pair]) -> str:
    """Return the columns that set our runs against SciPy's."""
    lost = sum(theirs.is_best and not ours.is_best for theirs, ours in pairs)
    both = [(theirs, ours) for theirs, ours in pairs if theirs.is_best and ours.is_best]
    calls = geometric_mean([ours.calls / theirs.calls for theirs, ours in both] or [np.nan])
    seconds = geometric_mean([ours.seconds / theirs.seconds for theirs, ours in both] or [np.nan])
    return f"{lost:5}{calls:7.2f}{seconds:7.2f}{max(ours.calls for _, ours in pairs):12}"


def table(groups: dict[str, list[Pair]]) -> Iterator[str]:
    side = "".join(f"{name:>7}" for name in (*VERDICTS, "stale"))
    yield f"{'':17} |{'SciPy':^{len(side)}} |{'ours':^{len(side)}} |"
    yield f"{'':12}{'of':>5} |{side} |{side} | lost  calls   time  most calls"
    for group, pairs in groups.items():
        theirs, ours = zip(*pairs, strict=True)
        yield f"{group:12}{len(pairs):5} |{counts(theirs)} |{counts(ours)} |{costs(pairs)}"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("which", nargs="*", help="groups, families, or group/family; default all")
    parser.add_argument("--seeds", type=int, default=20, help="how many for each family")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument(
        "--list", action="store_true", help="name our untrue verdicts, and the problems lost"
    )
    parser.add_argument(
        "--brittle",
        action="store_true",
        help="functions raise where they would be NaN or inf, as lmfit, math.log and interp1d do",
    )
    asked = parser.parse_args()
    labels = {name: {name, *name.split("/")} for name in sorted(FAMILIES)}
    if unknown := set(asked.which).difference(*labels.values()):
        parser.error(f"no group or family is called {', '.join(sorted(unknown))}")
    if asked.seeds < 1 or asked.first < 0:
        parser.error("--seeds must be at least 1, and --first at least 0")
    names = [name for name in labels if not asked.which or labels[name] & set(asked.which)]
    seeds = range(asked.first, asked.first + asked.seeds)
    print(*table(measure(names, seeds, asked.list, asked.brittle)), sep="\n")


if __name__ == "__main__":
    main()
