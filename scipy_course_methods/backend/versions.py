"""Where SciPy's versions differ, the backend follows the installed one."""

from __future__ import annotations

from contextlib import ExitStack
from typing import Any

import scipy

from ..interface import checks
from ..interface.arguments import open_workers

SCIPY = tuple(int(part) for part in scipy.__version__.split(".")[:2])
LATEST_KNOWN = (1, 18)

LBFGSB_IS_FORTRAN = SCIPY < (1, 15)  # which prints, and words its messages differently
LBFGSB_PRINTING_IS_DEPRECATED = (1, 16) <= SCIPY < (1, 18)
LM_COUNTS_DIFFERENCES = SCIPY < (1, 16)  # in the max_nfev and nfev of least_squares
SLSQP_PASSES_RESULT = SCIPY >= (1, 17)  # to callback(intermediate_result)
POOLS_FORK = SCIPY < (1, 17)


def since(version: tuple[int, int], *options: str) -> tuple[str, ...]:
    """Return these options if the installed SciPy has them, given the version that added them."""
    return options if version <= SCIPY else ()


def before(version: tuple[int, int], *options: str) -> tuple[str, ...]:
    """Return these options if the installed SciPy has them, given the version that removed them."""
    return options if version > SCIPY else ()


def start_workers(settings: dict[str, Any], cleanup: ExitStack) -> None:
    """Replace a number of `workers` by the map of processes that are started as SciPy's are."""
    if settings.get("workers") is not None:
        workers = checks.workers("workers", settings["workers"])
        settings["workers"] = open_workers(workers, cleanup, may_fork=POOLS_FORK)
