"""`read_checkpoint`: the best point and the progress of each run in a file."""

from __future__ import annotations

import math
import os
import sqlite3
from contextlib import closing
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .database import has_tables, ids_of, open_to_read
from .recorder import SUCCEEDED
from .request import read_request

RUNS = """SELECT id, method, size, started, state, message, x, fun, violation, iterations, updated
    FROM runs LEFT JOIN best ON run = id ORDER BY id"""
COUNTS = "SELECT function, count(*) FROM calls WHERE id BETWEEN ? AND ? GROUP BY function"


def read_checkpoint(path: str | os.PathLike[str]) -> list[OptimizeResult]:
    """Return the runs that a checkpoint file holds, oldest first. It may be in use meanwhile.

    Parameters
    ----------
    path : str or path-like
        A file that was written for `checkpoint`.

    Returns
    -------
    list of OptimizeResult
        Each has the best point so far as `x`, `fun` and `constr_violation`; for a fit, `fun` is
        the cost. `nit` is the iteration that reached it. `state` is "succeeded", "failed",
        "interrupted" by an exception, or "running", which a killed run stays. Beside these are
        `success`, `message`, `method`, the stored `calls` of each function by its name, `nfev`,
        and the Unix times at which the run was `started` and its best point `updated`.

    Raises
    ------
    ValueError
        If the file is of another kind, or of a later format.
    OSError
        If it is missing or cannot be read.

    Examples
    --------
    >>> import os, tempfile
    >>> from scipy.optimize import minimize, rosen
    >>> from scipy_course_methods import course_bfgs
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = os.path.join(folder, "run.db")
    ...     _ = minimize(rosen, [0, 0], method=course_bfgs, options={"checkpoint": path})
    ...     [run] = read_checkpoint(path)
    >>> run.state, run.x.round(4).tolist()
    ('succeeded', [1.0, 1.0])
    """
    name = read_request("path", path).path
    with closing(open_to_read(name)) as file:
        try:
            rows = file.execute(RUNS).fetchall() if has_tables(file, name) else []
            return [_run(row, dict(file.execute(COUNTS, ids_of(row[0])))) for row in rows]
        except sqlite3.Error as error:
            raise OSError(f"The checkpoint {name} cannot be read: {error}.") from None


def _run(row: tuple[Any, ...], calls: dict[str, int]) -> OptimizeResult:
    _, method, size, started, state, message, x, fun, violation, iterations, updated = row
    return OptimizeResult(
        x=np.full(size, np.nan) if x is None else np.frombuffer(x).copy(),
        fun=math.nan if fun is None else fun,
        constr_violation=math.nan if violation is None else violation,
        state=state,
        success=state == SUCCEEDED,
        message=message,
        method=method,
        nit=iterations or 0,
        nfev=calls.get("fun", 0),
        calls=calls,
        started=started,
        updated=updated or started,
    )
