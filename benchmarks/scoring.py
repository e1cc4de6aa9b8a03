"""What the CUTEst benchmarks share: a run's record and limits, the command line, and the table."""

from __future__ import annotations

import argparse
import ast
import importlib
import json
import math
import signal
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from statistics import geometric_mean
from typing import Any, NoReturn

from cutest_problems import LIST, best_values
from processes import fresh_processes
from tqdm import tqdm

FEASIBLE = 1e-6  # the largest constraint violation
STATIONARY = 1e-4  # the largest KKT residual: ten times SciPy's default gtol
NEAR_BEST = 1e-6  # or this close, relatively, to the best value known
LEFT_IN_DISGUISE = 1e-4  # the relative fall in f, and the violation, that a disguise may leave
BUDGET = 200_000  # calls of the user's functions
SECONDS = 20  # of processor time, so that a busy machine changes no count
TICK = 1e-6  # seconds; the least that a run is taken to last


class OutOfBudget(BaseException):
    """The run used up its calls or its time. No method's ``except Exception`` can swallow this."""


@dataclass
class Run:
    """What one method did on one problem."""

    name: str
    method: str
    solved: bool = False
    claimed: bool = False
    unbounded: bool = False  # as the method reported. It then counts apart, wherever it ended.
    error: str | None = None
    seconds: float = 0.0
    calls: int = 0
    f: float | None = None
    violation: float | None = None
    residual: float | None = None
    settings: str | None = None  # the options of the benchmark that bear on it

    @contextmanager
    def measured(self, calls: Counter[str], seconds: float = SECONDS) -> Iterator[None]:
        """Time and limit the block, in which `calls` is counted, and note what it raises."""
        signal.signal(signal.SIGPROF, _out_of_time)
        started = time.thread_time()
        signal.setitimer(signal.ITIMER_PROF, seconds)
        try:
            yield
        except (Exception, OutOfBudget) as error:
            self.error = f"{type(error).__name__} {error}"[:80].strip()
        signal.setitimer(signal.ITIMER_PROF, 0)
        self.seconds, self.calls = max(time.thread_time() - started, TICK), calls.total()

    def judge(self, value: float, violation: float, residual: float, best: float | None) -> None:
        """Decide from what was found at the returned point whether the problem is solved."""
        near_best = best is not None and value <= best + NEAR_BEST * max(1.0, abs(best))
        feasible = math.isfinite(value) and violation <= FEASIBLE
        self.solved = (
            bool(feasible and (residual <= STATIONARY or near_best)) and not self.unbounded
        )
        self.f, self.violation, self.residual = value, violation, residual


Task = Callable[..., list[Run]]  # (name, best, methods, **settings) -> a run for each method


def _out_of_time(*_: object) -> NoReturn:
    raise OutOfBudget


def counted(
    function: Callable[..., Any], key: str, calls: Counter[str], budget: float = BUDGET
) -> Callable[..., Any]:
    """Return the function, counting its calls under `key`."""

    def call(*arguments: Any) -> Any:
        calls[key] += 1
        if calls.total() > budget:
            raise OutOfBudget
        return function(*arguments)

    return call


def read_method(spec: str) -> tuple[Any, dict[str, Any]]:
    """Return the method and the options of a text such as ``L-BFGS-B,ftol=0``."""
    method, *settings = spec.split(",")
    options = {key: ast.literal_eval(value) for key, value in (s.split("=") for s in settings)}
    if ":" in method or method.startswith("course_"):
        module, _, name = method.rpartition(":")
        return getattr(importlib.import_module(module or "scipy_course_methods"), name), options
    return method, options


def make_parser(description: str | None, sets: tuple[str, ...] = ()) -> argparse.ArgumentParser:
    """Return a parser with the arguments that `score` reads."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    if sets:
        parser.add_argument("set", choices=sets)
    parser.add_argument("methods", nargs="+")
    parser.add_argument("--problems", type=Path, default=LIST, help="another list of problems")
    parser.add_argument("--only", help="names of problems, separated by commas")
    parser.add_argument("--jobs", type=int, help="processes; default: one for each core")
    parser.add_argument("--failures", action="store_true", help="list the last method's failures")
    parser.add_argument("--json", type=Path, help="write every run here")
    parser.add_argument("--profile", type=Path, help="draw the performance profile in this image")
    parser.add_argument(
        "--reuse", type=Path, help="take the peers' runs from this file of --json; ours run anew"
    )
    return parser


def add_give(parser: argparse.ArgumentParser, *choices: str) -> None:
    """Add the argument that says which derivatives the methods get."""
    described = f"what the methods are given: {' or '.join(choices)}; default: f,grad"
    parser.add_argument("--give", default="f,grad", choices=choices, metavar="LIST", help=described)


def score(
    parser: argparse.ArgumentParser,
    args: argparse.Namespace,
    set_name: str,
    task: Task,
    **settings: Any,
) -> None:
    """Run the task on each problem that the command line asks for, and report."""
    best = best_values(set_name, args.problems)
    names = args.only.split(",") if args.only else list(best)
    try:
        _check(args.methods, set(names) - set(best))
        saved = _saved_runs(args.reuse, str(settings)) if args.reuse else {}
    except (OSError, ValueError) as error:
        parser.error(str(error))
    missing = [[each for each in args.methods if (name, each) not in saved] for name in names]
    with fresh_processes(args.jobs) as pool:
        finished = pool.map(partial(_run, task, settings), names, map(best.get, names), missing)
        for runs in tqdm(finished, total=len(names), leave=False, disable=None):
            saved.update({(run.name, run.method): run for run in runs})
    by_problem = [[saved[name, method] for method in args.methods] for name in names]
    by_method = [list(runs) for runs in zip(*by_problem, strict=True)]
    if args.json:
        args.json.write_text(json.dumps(by_problem, default=asdict))
    if args.failures:
        print_failures(by_method[-1])
    print_table(by_method)
    if args.profile:
        save_profile(by_method, args.profile)


def _check(methods: list[str], unknown: set[str]) -> None:
    if unknown:
        raise ValueError(f"the set has no problem {', '.join(sorted(unknown))}")
    for spec in methods:
        try:
            read_method(spec)
        except (AttributeError, ImportError, SyntaxError, ValueError) as error:
            raise ValueError(f"cannot read the method {spec}: {error}") from error


def _saved_runs(path: Path, settings: str) -> dict[tuple[str, str], Run]:
    """Return the runs of SciPy's methods and IPOPT in a file, by problem and method."""
    runs = [Run(**fields) for problem in json.loads(path.read_text()) for fields in problem]
    if other := {run.settings for run in runs} - {settings, None}:
        raise ValueError(f"{path} was made with {other.pop()}, not with {settings}")
    peers = (run for run in runs if not (run.method.startswith("course_") or ":" in run.method))
    return {(run.name, run.method): run for run in peers}


def _run(
    task: Task, settings: dict[str, Any], name: str, best: float | None, methods: list[str]
) -> list[Run]:
    warnings.simplefilter("ignore")
    runs = task(name, best, methods, **settings) if methods else []
    for run in runs:
        run.settings = str(settings)
    return runs


def summarise(runs: list[Run], base: list[Run]) -> dict[str, Any]:
    """Return one method's counts, and its costs against the base where both solved."""
    both = [(own, other) for own, other in zip(runs, base, strict=True) if own.solved]
    both = [(own, other) for own, other in both if other.solved]
    line: dict[str, Any] = {
        "method": runs[0].method,
        "of": len(runs),
        "solved": sum(run.solved for run in runs),
        "unbounded": sum(run.unbounded for run in runs),
        "false_success": sum(run.claimed and not run.solved for run in runs),
        "false_failure": sum(run.solved and not run.claimed for run in runs),
        "raised": sum(run.error not in (None, OutOfBudget.__name__) for run in runs),
    }
    for cost in ("calls", "seconds"):
        ratios = [getattr(own, cost) / getattr(other, cost) for own, other in both]
        line[cost] = f"{geometric_mean(ratios):.2f}" if ratios else "-"
    return line


def print_table(by_method: list[list[Run]]) -> None:
    table = [summarise(runs, by_method[0]) for runs in by_method]
    width = max(len(line["method"]) for line in table) + 2
    for method, *figures in [list(table[0]), *(line.values() for line in table)]:
        print(f"{method:<{width}}" + "".join(f"{figure:>15}" for figure in figures))


def print_failures(runs: list[Run]) -> None:
    for run in runs:
        if not (run.solved and run.claimed):
            facts = (
                f"{key}={value:.3g}" if isinstance(value, float) else f"{key}={value}"
                for key, value in asdict(run).items()
                if key not in ("name", "method", "settings") and value is not None
            )
            print(f"{run.name:<12}", *facts)


def save_profile(by_method: list[list[Run]], path: Path) -> None:
    """Draw the performance profile of the calls."""
    from matplotlib import pyplot

    from scipy_course_methods import plot_performance_profile

    costs = {
        runs[0].method: [run.calls if run.solved else math.inf for run in runs]
        for runs in by_method
    }
    plot_performance_profile(costs)
    pyplot.savefig(path, dpi=120, bbox_inches="tight")
