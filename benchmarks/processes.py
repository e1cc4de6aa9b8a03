"""Worker processes for the benchmarks, with a known number of BLAS threads."""

from __future__ import annotations

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def fresh_processes(
    count: int | None = 1, *, one_thread: bool = True, reuse: bool = True
) -> ProcessPoolExecutor:
    """Return a pool of new interpreters. Without `reuse`, every task gets one of its own.

    BLAS reads its thread count when NumPy is imported, so the workers are spawned, not forked.
    """
    if one_thread:
        os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))
    context = multiprocessing.get_context("spawn")
    return ProcessPoolExecutor(count, context, max_tasks_per_child=None if reuse else 1)
