"""Score least-squares solvers on NIST's nonlinear regression sets, and race them on a large fit.

    python benchmarks/nist.py FOLDER
    python benchmarks/nist.py FOLDER --shift 1 --points 0

FOLDER holds the .dat files from https://www.itl.nist.gov/div898/strd/nls/nls_main.shtml. Each set
is fitted from both of its starts, given the residuals only, at default options. Digits are those
of the worst parameter. The race fits 10 parameters; its time is the best of three alternating
runs, and its memory is the peak that Python and NumPy allocate.
"""

from __future__ import annotations

import argparse
import ast
import math
import re
import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares
from tqdm import tqdm

from scipy_course_methods import course_curve_fit, course_least_squares

SOLVERS = {
    "course lm": course_least_squares,
    "course gauss-newton": partial(course_least_squares, method="gauss-newton"),
    "SciPy trf": partial(least_squares, method="trf"),
    "SciPy lm": partial(least_squares, method="lm"),
}
RACERS = ("course lm", "SciPy trf")
FUNCTIONS = {name: getattr(np, name) for name in ("exp", "cos", "sin", "arctan", "pi")}
ARITHMETIC = (ast.Expression, ast.BinOp, ast.UnaryOp, ast.Call, ast.Name, ast.Constant)
HEADER_LINES = 60
CERTIFIED_DIGITS = 11
ROUNDING = 1e-12  # residuals below this share of the data leave no 3 digits for standard errors


class Dataset(NamedTuple):
    name: str
    model: Callable[..., np.ndarray]  # (predictors, *parameters)
    predictors: np.ndarray
    observed: np.ndarray
    starts: np.ndarray
    certified: np.ndarray
    errors: np.ndarray  # the certified standard errors

    def residuals(self, parameters: np.ndarray) -> np.ndarray:
        return self.model(self.predictors, *parameters) - self.observed


def read(path: Path) -> Dataset:
    """Read one of NIST's files, the formula of its model included."""
    text = path.read_text()
    table = np.array([row.split() for row in re.findall(r"^\s*b\d+\s*=(.*)$", text, re.M)], float)
    columns = np.loadtxt(path, skiprows=HEADER_LINES, unpack=True)
    equation = r"^\s*(y|log\[y\])\s+=(.*?)\+\s+e\s*$"
    left, right = re.search(equation, text[text.index("Model:") :], re.M | re.S).groups()
    tree = ast.parse(" ".join(right.split()).replace("[", "(").replace("]", ")"), mode="eval")
    for node in ast.walk(tree):
        if not isinstance(node, (*ARITHMETIC, ast.operator, ast.unaryop, ast.Load)):
            raise ValueError(f"the model in {path} is not plain arithmetic")
    formula = compile(tree, path.name, "eval")

    def model(x: np.ndarray, *parameters: float) -> np.ndarray:
        names = {f"b{i}": value for i, value in enumerate(parameters, 1)}
        names |= {"x": x[0], "x1": x[0], "x2": x[-1]}
        return eval(formula, {"__builtins__": {}, **FUNCTIONS}, names)

    observed = columns[0] if left == "y" else np.log(columns[0])
    return Dataset(path.stem, model, columns[1:], observed, table[:, :2].T, *table[:, 2:].T)


def digits(found: np.ndarray, certified: np.ndarray) -> float:
    error = np.nan_to_num(np.abs(found / certified - 1), nan=1.0).max()
    return -math.log10(np.clip(error, 10.0**-CERTIFIED_DIGITS, 1.0))


def list_runs(folder: Path, shift: int) -> list[tuple[str, Dataset, np.ndarray]]:
    """Return each set with each start. `shift` seeds a move of the starts by up to 5%."""
    rng, runs = np.random.default_rng(shift), []
    for data in map(read, sorted(folder.glob("*.dat"))):
        for number, start in enumerate(data.starts, 1):
            moved = start * (1 + rng.uniform(-0.05, 0.05, start.size) * bool(shift))
            runs.append((f"{data.name}/{number}", data, moved))
    return runs


def score(name: str, runs: list) -> str:
    reached, calls = {}, []
    for label, data, start in tqdm(runs, desc=name, leave=False, disable=None):
        calls.append(0)

        def counted(parameters: np.ndarray, data: Dataset = data) -> np.ndarray:
            calls[-1] += 1
            return data.residuals(parameters)

        reached[label] = digits(SOLVERS[name](counted, start).x, data.certified)
    four, six = (sum(each >= least for each in reached.values()) for least in (4, 6))
    missed = " ".join(label for label, each in reached.items() if each < 4)
    return f"{name:<20}{four:>9}{six:>9}{np.exp(np.log(calls).mean()):>7.0f}  {missed}"


def score_standard_errors(runs: list) -> str:
    reached, skipped = {}, []
    for label, data, start in tqdm(runs, desc="standard errors", leave=False, disable=None):
        try:
            found, covariance = course_curve_fit(data.model, data.predictors, data.observed, start)
        except RuntimeError:
            found = start
        scatter = np.linalg.norm(data.residuals(found)) / np.linalg.norm(data.observed)
        if digits(found, data.certified) >= 4 and scatter > ROUNDING:
            reached[label] = digits(np.sqrt(covariance.diagonal()), data.errors)
        else:
            skipped.append(label)
    worst = min(reached, key=reached.get)
    return (
        f"Standard errors: 3 digits in {sum(each >= 3 for each in reached.values())} of "
        f"{len(reached)} runs; the fewest are {reached[worst]:.1f} ({worst}). "
        f"Wrong fit or residuals at rounding: {' '.join(skipped) or 'none'}"
    )


def race(points: int) -> list[str]:
    """Fit three peaks on a constant."""
    t = np.linspace(0, 10, points)

    def peaks(p: np.ndarray) -> np.ndarray:
        return p[9] + sum(a * np.exp(-(((t - c) / w) ** 2)) for a, c, w in p[:9].reshape(3, 3))

    truth = np.array([2, 2, 0.5, 1, 5, 1, 3, 8, 0.7, 0.4])
    rng = np.random.default_rng(0)
    observed = peaks(truth) + 0.1 * rng.normal(size=points)
    start = truth * (1 + rng.uniform(-0.1, 0.1, truth.size))
    seconds, lines = dict.fromkeys(RACERS, math.inf), []
    for name in tqdm(3 * RACERS, desc="race", leave=False, disable=None):
        started = time.perf_counter()
        SOLVERS[name](lambda p: peaks(p) - observed, start)
        seconds[name] = min(seconds[name], time.perf_counter() - started)
    for name in tqdm(RACERS, desc="memory", leave=False, disable=None):
        tracemalloc.start()
        cost = SOLVERS[name](lambda p: peaks(p) - observed, start).cost
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        lines.append(f"{name:<20}{seconds[name]:>7.2f} s{peak / 1e6:>7.0f} MB  cost {cost:.10f}")
    return lines


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", type=Path, help="holds NIST's .dat files")
    parser.add_argument("--shift", type=int, default=0, help="seeds a move of each start")
    parser.add_argument("--points", type=int, default=10**6, help="in the race; 0 for no race")
    arguments = parser.parse_args()
    if not (runs := list_runs(arguments.folder, arguments.shift)):
        parser.error(f"{arguments.folder} holds no .dat files")
    warnings.simplefilter("ignore")  # the models overflow at some trial points
    print(f"{f'{len(runs)} runs':<20} 4 digits 6 digits  calls  missed")
    for name in SOLVERS:
        print(score(name, runs))
    print(score_standard_errors(runs))
    if arguments.points:
        print(f"10 parameters, {arguments.points} points", *race(arguments.points), sep="\n")


if __name__ == "__main__":
    main()
