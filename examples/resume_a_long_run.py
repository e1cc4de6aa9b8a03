"""Interrupt a run, look at its best point, and let the same call go on from its checkpoint."""

import tempfile
from pathlib import Path

import numpy as np
from scipy.optimize import minimize, rosen

from scipy_course_methods import course_bfgs, read_checkpoint

calls = 0


def simulation(x: np.ndarray) -> float:
    """Stands for a slow objective, whose user presses Ctrl-C during the 200th call."""
    global calls
    calls += 1
    if calls == 200:
        raise KeyboardInterrupt
    return rosen(x)


with tempfile.TemporaryDirectory() as folder:
    options = {"checkpoint": Path(folder, "run.db")}
    try:
        minimize(simulation, np.zeros(6), method=course_bfgs, options=options)
    except KeyboardInterrupt as interruption:
        print(f"Interrupted at f = {interruption.best_result.fun:.4g}")

    [run] = read_checkpoint(options["checkpoint"])
    print(f"The file holds {run.nfev} calls of a run that was {run.state}, with f = {run.fun:.4g}")

    result = minimize(simulation, np.zeros(6), method=course_bfgs, options=options)
    print(
        f"Resumed to f = {result.fun:.1e}: {result.replayed} of {result.nfev} calls were replayed"
    )
