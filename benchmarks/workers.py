"""Time finite differences on two Dask workers against one process, with a 20 ms objective.

    python benchmarks/workers.py
    python benchmarks/workers.py --size 100 --sleep

The objective keeps a core busy, so the figure needs two idle cores; with --sleep it waits instead.
Times are the best of several alternating runs, without the cluster's start. The line search stays
serial, so the speed-up grows with the number of variables. The exit status is 1 below the target.
"""

from __future__ import annotations

import argparse
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from distributed import Client, LocalCluster
from scipy.optimize import minimize

from scipy_course_methods import course_bfgs

SECONDS, WORKERS, TARGET, RUNS = 0.02, 2, 1.7, 3


def objective(x: np.ndarray, sleep: bool) -> float:
    """Return a smooth convex function, slowly."""
    if sleep:
        time.sleep(SECONDS)
    else:
        started = time.thread_time()
        while time.thread_time() - started < SECONDS:
            pass
    return float(np.sum(np.cosh(x - np.linspace(0, 1, x.size))))


def batched_map(client: Client) -> Callable[..., list[Any]]:
    """Return a map that sends each worker one task, since Dask spends milliseconds on each."""

    def spread(function: Callable[..., Any], points: Sequence[Any]) -> list[Any]:
        batches = np.array_split(np.array(points), WORKERS)
        futures = client.map(lambda batch: [function(x) for x in batch], batches, pure=False)
        return [value for values in client.gather(futures) for value in values]

    return spread


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--size", type=int, default=50, help="variables; default: 50")
    parser.add_argument("--sleep", action="store_true", help="wait instead of computing")
    args = parser.parse_args()
    local = {"host": "127.0.0.1", "dashboard_address": None}
    seconds: dict[str, list[float]] = {"serial": [], "dask": []}
    outcomes = set()
    with (
        LocalCluster(n_workers=WORKERS, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        for name, workers in [("serial", None), ("dask", batched_map(client))] * RUNS:
            started, options = time.perf_counter(), {"workers": workers}
            result = minimize(
                objective, np.zeros(args.size), args.sleep, course_bfgs, options=options
            )
            seconds[name].append(time.perf_counter() - started)
            outcomes.add((result.nfev, result.x.tobytes()))
    serial, spread = min(seconds["serial"]), min(seconds["dask"])
    print(f"{args.size} variables, {result.nfev} calls, identical runs: {len(outcomes) == 1}")
    print(f"serial {serial:.2f} s, {WORKERS} Dask workers {spread:.2f} s")
    print(f"speed-up {serial / spread:.2f}, target {TARGET}")
    return int(serial / spread < TARGET or len(outcomes) > 1)


if __name__ == "__main__":
    sys.exit(main())
