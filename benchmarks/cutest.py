"""Score `minimize` methods on CUTEst problems by the point they return, whatever they claim.

    python benchmarks/cutest.py free BFGS course_bfgs
    python benchmarks/cutest.py free BFGS course_bfgs --give f --failures
    python benchmarks/cutest.py bounds ipopt course_trust_region --give f,grad,hess

A method is a SciPy name, `ipopt`, a name in scipy_course_methods or `module:name`, with options if
wanted, as in `L-BFGS-B,ftol=0`. A problem is solved if the point is feasible to 1e-6, and either
its KKT residual is at most 1e-4 or its value is within 1e-6, relatively, of the best known. A run
may take 200,000 calls and 20 seconds. Calls and seconds are geometric means of the ratio to the
first method, over the problems that both solve.

The problems are those of S2MPJ (Gratton and Toint). The first run traces them into a cache, which
takes a minute or two. Needs Linux or macOS.
"""

from __future__ import annotations

import argparse
import json
import math
from dataclasses import asdict
from functools import partial
from pathlib import Path
from statistics import geometric_mean
from typing import Any

from cutest_problems import LIST, SETS, best_values
from cutest_runs import OutOfBudget, Run, read_method, run_methods
from processes import fresh_processes
from tqdm import tqdm


def summarise(runs: list[Run], base: list[Run]) -> dict[str, Any]:
    """Return one method's counts, and its costs against the base where both solved."""
    both = [(own, other) for own, other in zip(runs, base, strict=True) if own.solved]
    both = [(own, other) for own, other in both if other.solved]
    line: dict[str, Any] = {
        "method": runs[0].method,
        "of": len(runs),
        "solved": sum(run.solved for run in runs),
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
                if key not in ("name", "method") and value is not None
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


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("set", choices=SETS)
    parser.add_argument("methods", nargs="+")
    parser.add_argument(
        "--give",
        default="f,grad",
        choices=("f", "f,grad", "f,grad,hess"),
        metavar="f[,grad[,hess]]",
        help="what the methods are given; default: f,grad",
    )
    parser.add_argument("--shift", type=int, default=0, help="seed to move each start by <= 10%%")
    parser.add_argument("--problems", type=Path, default=LIST, help="another list of problems")
    parser.add_argument("--only", help="names of problems, separated by commas")
    parser.add_argument("--jobs", type=int, help="processes; default: one for each core")
    parser.add_argument("--failures", action="store_true", help="list the last method's failures")
    parser.add_argument("--json", type=Path, help="write every run here")
    parser.add_argument("--profile", type=Path, help="draw the performance profile in this image")
    args = parser.parse_args()
    best = best_values(args.set, args.problems)
    names = args.only.split(",") if args.only else list(best)
    if unknown := set(names) - set(best):
        parser.error(f"the set {args.set} has no problem {', '.join(sorted(unknown))}")
    for spec in args.methods:
        try:
            read_method(spec)
        except (AttributeError, ImportError, SyntaxError, ValueError) as error:
            parser.error(f"cannot read the method {spec}: {error}")

    task = partial(run_methods, methods=args.methods, give=args.give.split(","), shift=args.shift)
    with fresh_processes(args.jobs) as pool:
        finished = pool.map(task, names, [best[name] for name in names])
        by_problem = list(tqdm(finished, total=len(names), leave=False, disable=None))
    by_method = [list(runs) for runs in zip(*by_problem, strict=True)]
    if args.json:
        args.json.write_text(json.dumps(by_problem, default=asdict))
    if args.failures:
        print_failures(by_method[-1])
    print_table(by_method)
    if args.profile:
        save_profile(by_method, args.profile)


if __name__ == "__main__":
    main()
