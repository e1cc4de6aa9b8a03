"""Compare the course methods with SciPy's on classic problems."""

from __future__ import annotations

import argparse
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import NonlinearConstraint, rosen, rosen_der, rosen_hess

from . import Comparison, compare, plot_convergence, plot_paths
from .analysis.canvas import require_matplotlib
from .backend.command import PROGRAM, run

ROSENBROCK = {"fun": rosen, "x0": [-1.2, 1.0], "jac": rosen_der, "hess": rosen_hess}
DISC = NonlinearConstraint(
    lambda x: x @ x, -np.inf, 1.0, lambda x: 2 * x, lambda x, v: 2 * v[0] * np.eye(x.size)
)
PROBLEMS: dict[str, tuple[str, dict[str, Any]]] = {
    "rosenbrock": ("Rosenbrock's valley", ROSENBROCK),
    "box": ("Rosenbrock's valley with x[0] <= 0.5", ROSENBROCK | {"bounds": [(-2, 0.5), (-2, 2)]}),
    "disc": ("Rosenbrock's valley inside the unit disc", ROSENBROCK | {"constraints": DISC}),
    "saddle": (
        "Two wells, from a start that leads to the saddle between them",
        {
            "fun": lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2,
            "x0": [1.5, 0.0],
            "jac": lambda x: np.array([2 * x[0], 4 * x[1] * (x[1] ** 2 - 1)]),
            "hess": lambda x: np.diag([2.0, 12 * x[1] ** 2 - 4]),
        },
    ),
}
GIVEN = {"none": (), "jac": ("jac",), "hess": ("jac", "hess")}


def main(arguments: Sequence[str] | None = None) -> None:
    """Read the command line, print the tables, and save the plot if one is asked for."""
    arguments = sys.argv[1:] if arguments is None else arguments
    if list(arguments[:1]) == ["run"]:
        return run(arguments[1:])
    parser = _parser()
    chosen = parser.parse_args(arguments)
    names = [chosen.problem] if chosen.problem else list(PROBLEMS)
    withheld: dict[str, Any] = dict.fromkeys(set(GIVEN["hess"]) - set(GIVEN[chosen.given]))
    try:
        for name in names[:1] if chosen.methods or chosen.plot else names:
            title, problem = PROBLEMS[name]
            table = compare(methods=chosen.methods, **problem | withheld)
            print(f"{title}, x0 = {problem['x0']}\n\n{table}\n", flush=True)
            if chosen.plot is not None:
                _save_plot(table, problem, chosen.plot)
    except BrokenPipeError:  # a reader such as `head` has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # for the flush at exit
    except (ImportError, OSError, ValueError) as error:
        parser.error(str(error))


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog=f"python -m {__package__}",
        description=__doc__,
        epilog="In the table, success is the method's claim and verdict is an independent check. "
        f"To run a program of your own on the course methods, see: {PROGRAM} --help",
    )
    parser.add_argument(
        "problem",
        nargs="?",
        choices=PROBLEMS,
        help="default: all, or rosenbrock with --methods or --plot",
    )
    parser.add_argument(
        "--methods",
        nargs="+",
        metavar="NAME",
        help="such as course_bfgs BFGS; default: each course method that suits, and its twin",
    )
    parser.add_argument(
        "--given", choices=GIVEN, default="hess", help="the highest derivative given; default: hess"
    )
    parser.add_argument(
        "--plot",
        type=Path,
        metavar="FILE",
        help="save the paths and convergence (needs Matplotlib)",
    )
    return parser


def _save_plot(table: Comparison, problem: dict[str, Any], path: Path) -> None:
    require_matplotlib()
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 4.8), layout="constrained")
    left, right = figure.add_subplot(1, 2, 1), figure.add_subplot(1, 2, 2)
    region: dict[str, Any] = {name: problem.get(name) for name in ("bounds", "constraints")}
    plot_paths(problem["fun"], table, ax=left, **region).legend([], [], frameon=False)
    plot_convergence(table, x="calls", xscale="log", ax=right)
    figure.savefig(path, dpi=120)


if __name__ == "__main__":
    main()
