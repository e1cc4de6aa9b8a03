"""Measure what a checkpoint costs: time and bytes for each call, and the time of a replay.

    python benchmarks/checkpoints.py [FOLDER]

Steepest descent takes short fixed steps on a quadratic in 10 variables, with and without `jac`.
The file goes in FOLDER, or in a temporary one. Times are wall time, less that without a file.
"""

from __future__ import annotations

import os
import sys
import tempfile
import time
from typing import Any

import numpy as np

from scipy_course_methods import course_steepest_descent, read_checkpoint

SIZE = 10


def seconds(calls: int, **keywords: Any) -> float:
    maxfun = calls // 2 if keywords["jac"] else calls
    steps = {"line_search": "constant", "step": 1e-6, "maxiter": 10**7, "maxfun": maxfun}
    started = time.perf_counter()
    course_steepest_descent(lambda x: x @ x, np.arange(1.0, SIZE + 1), **steps, **keywords)
    return time.perf_counter() - started


def main() -> None:
    print(f"{'calls':>8}{'jac':>6}{'write, us a call':>19}{'bytes a call':>15}{'replay, s':>12}")
    for calls in (100, 10_000, 100_000):
        for jac in (None, lambda x: 2 * x):
            with tempfile.TemporaryDirectory(dir=(sys.argv[1:] or [None])[0]) as folder:
                path = os.path.join(folder, "run.db")
                plain, first = seconds(calls, jac=jac), seconds(calls, jac=jac, checkpoint=path)
                replay = seconds(calls, jac=jac, checkpoint=path)
                stored = sum(read_checkpoint(path)[0].calls.values())
                cost, size = 1e6 * (first - plain) / stored, os.path.getsize(path) / stored
            print(f"{stored:8}{'yes' if jac else 'no':>6}{cost:19.0f}{size:15.0f}{replay:12.2f}")


if __name__ == "__main__":
    main()
