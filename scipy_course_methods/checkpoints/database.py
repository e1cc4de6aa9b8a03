"""The checkpoint file: an SQLite database of runs and their calls, and the queries on it."""

from __future__ import annotations

import math
import os
import sqlite3
import time
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from itertools import zip_longest
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from .encoding import NOT_STORED, UNDEFINED
from .request import read_request

APPLICATION = 0x53434D43  # SQLite's application_id of a checkpoint file: "SCMC" in ASCII
VERSION = 1  # the version of the file's format, stored as SQLite's user_version
PATIENCE = 60.0  # the seconds to wait for another writer
PAGE = 1024  # the bytes in a page of the file; few, because each call rewrites a page or two
CALLS_PER_RUN = 2**36  # a call's id is its run's id times this, plus its place in the run

# The statements that make a new file. `problem` is a hash of the method, the options, the start and
# the values there. `x` and `argument` hold doubles in the writer's byte order; `layout` says what
# `value` holds.
TABLES = (
    """CREATE TABLE runs (
        id INTEGER PRIMARY KEY, problem TEXT NOT NULL, method TEXT NOT NULL, size INTEGER NOT NULL,
        started REAL NOT NULL, state TEXT NOT NULL, message TEXT NOT NULL)""",
    "CREATE INDEX runs_by_problem ON runs (problem)",
    """CREATE TABLE best (
        run INTEGER PRIMARY KEY, x BLOB NOT NULL, fun REAL, violation REAL,
        iterations INTEGER NOT NULL, updated REAL NOT NULL)""",
    """CREATE TABLE calls (
        id INTEGER PRIMARY KEY, function TEXT NOT NULL, argument BLOB NOT NULL,
        layout TEXT NOT NULL, value BLOB NOT NULL, raised INTEGER NOT NULL)""",
)
# The states of a run, as the file stores them. A run that is killed stays "running".
RUNNING, INTERRUPTED, SUCCEEDED, FAILED = "running", "interrupted", "succeeded", "failed"
# The error for a file that is not a checkpoint.
OTHER_KIND = "{} is not a checkpoint file, and was left as it is. Choose another path."
# The error for a checkpoint that a later release wrote.
LATER = (
    "{} is a checkpoint file of format {}, and this release knows format {}. It was left as it "
    "is. Upgrade scipy_course_methods, or choose another path."
)

# The columns of the table of calls that make up a `Call`, in its order.
COLUMNS = "function, argument, layout, value, raised"
# The bytes of calls read at a time, so that no query stays open during a long call.
BATCH_BYTES = 2**20

# The query for every run with its best point, oldest first.
RUNS = """SELECT id, method, size, started, state, message, x, fun, violation, iterations, updated
    FROM runs LEFT JOIN best ON run = id ORDER BY id"""
# The query for the number of calls of each function in a range of ids.
COUNTS = "SELECT function, count(*) FROM calls WHERE id BETWEEN ? AND ? GROUP BY function"


def ids_of(run: int) -> tuple[int, int]:
    """Return the first and the last id that a run's calls can have."""
    return run * CALLS_PER_RUN, (run + 1) * CALLS_PER_RUN - 1


def open_to_write(path: str) -> sqlite3.Connection:
    """Open a checkpoint file, or make it. Each statement is committed as it ends."""
    if os.path.isfile(path):
        with suppress(OSError), closing(open_to_read(path)):  # which changes no other kind of file
            pass
    deadline = time.monotonic() + PATIENCE
    while True:
        try:
            return _prepared(path)
        except sqlite3.Error as error:
            # SQLite does not wait for others when it changes the journal's mode.
            is_busy = error.sqlite_errorcode & 0xFF == sqlite3.SQLITE_BUSY
            if not (is_busy and time.monotonic() < deadline):
                raise OSError(
                    f"The checkpoint {path} cannot be written: {error}. Check that its folder "
                    "exists, may be written to, and has room."
                ) from None
            time.sleep(0.005)


def open_to_read(path: str) -> sqlite3.Connection:
    """Open a checkpoint file that may be in use. It has no tables if it was never written."""
    if 0 < os.stat(path).st_size < PAGE // 2 or os.path.isdir(path):  # SQLite accepts one byte
        raise ValueError(OTHER_KIND.format(path))
    # In a read-only folder SQLite cannot keep its locks. Without a log, nobody is writing.
    is_frozen = not (os.access(os.path.dirname(path), os.W_OK) or os.path.exists(f"{path}-wal"))
    address = Path(path).as_uri() + ("?immutable=1" if is_frozen else "?mode=ro")
    try:
        connection = sqlite3.connect(address, timeout=PATIENCE, isolation_level=None, uri=True)
        try:
            connection.execute("BEGIN")  # one consistent view, whatever is written meanwhile
            has_tables(connection, path)
        except BaseException:
            connection.close()
            raise
    except sqlite3.Error as error:
        raise OSError(f"The checkpoint {path} cannot be read: {error}.") from None
    return connection


def has_tables(connection: sqlite3.Connection, path: str) -> bool:
    """Return False for an empty file and True for one of ours. Refuse any other."""
    try:
        connection.execute("PRAGMA trusted_schema = OFF")
        kinds = {kind for (kind,) in connection.execute("SELECT type FROM sqlite_master")}
    except sqlite3.DatabaseError as error:
        if error.sqlite_errorcode == sqlite3.SQLITE_NOTADB:
            raise ValueError(OTHER_KIND.format(path)) from None
        raise
    application, version = (
        connection.execute(f"PRAGMA {name}").fetchone()[0]
        for name in ("application_id", "user_version")
    )
    if not (kinds or application or version):
        return False
    if application == APPLICATION and version > VERSION:
        raise ValueError(LATER.format(path, version, VERSION))
    if (application, version, kinds) != (APPLICATION, VERSION, {"table", "index"}):
        raise ValueError(OTHER_KIND.format(path))  # a view or a trigger would be code
    return True


def _prepared(path: str) -> sqlite3.Connection:
    connection = sqlite3.connect(path, timeout=PATIENCE, isolation_level=None)
    try:
        connection.execute(f"PRAGMA page_size = {PAGE}")
        connection.execute("BEGIN IMMEDIATE")
        if not has_tables(connection, path):
            for statement in TABLES:
                connection.execute(statement)
            connection.execute(f"PRAGMA application_id = {APPLICATION}")
            connection.execute(f"PRAGMA user_version = {VERSION}")
        connection.execute("COMMIT")
        # A commit then outlives the process at once, and a power cut leaves the file sound.
        connection.execute("PRAGMA journal_mode = WAL")
        connection.execute("PRAGMA synchronous = NORMAL")
    except BaseException:
        connection.close()
        raise
    return connection


class Call(NamedTuple):
    """One evaluation. `raised` says that it met an exception which `catch` names."""

    function: str
    argument: bytes
    layout: str
    value: bytes
    raised: int = 0


def calls_of(connection: sqlite3.Connection, run: int, start: int = 0) -> Iterator[Call]:
    """Yield a run's calls in order, from the one at this place on."""
    first, last = ids_of(run)
    query = f"SELECT {COLUMNS} FROM calls WHERE id BETWEEN ? AND ? ORDER BY id"
    while True:
        batch, size, cursor = [], 0, connection.execute(query, (first + start, last))
        for row in cursor:
            batch.append(Call(*row))
            if (size := size + 100 + len(row[1]) + len(row[3])) > BATCH_BYTES:
                break
        cursor.close()
        if not batch:
            return
        yield from batch
        start += len(batch)


def matching_run(
    connection: sqlite3.Connection, problem: str, start: int, repeat: Callable[[Call], Call | None]
) -> int | None:
    """Return the stored run of a problem whose values fresh calls bear out, if there is one.

    Its first `start` calls are known to agree. `repeat` makes a stored call again.
    """
    found = connection.execute("SELECT id FROM runs WHERE problem = ? ORDER BY id", (problem,))
    runs = [run for (run,) in found]
    # Different functions may agree at the start, as every logistic loss does at 0.
    while len(runs) > 1:
        both = zip_longest(*(calls_of(connection, run, start) for run in runs[-2:]))
        differing = ((k, a, b) for k, (a, b) in enumerate(both, start) if a != b)
        place, older, newer = next(differing, (0, None, None))
        if older is None or newer is None or older[:2] != newer[:2]:
            del runs[-1 if older and not newer else -2]  # keep the longer, or else the later
            continue
        fresh = repeat(newer)
        runs = [run for run in runs if _agree(_call_at(connection, run, place), fresh)]
        if len(runs) > 1 and _agree(older, fresh) and _agree(newer, fresh):
            del runs[-2]
    if runs and all(_agree(call, repeat(call)) for call in _latest(connection, runs[0], start)):
        return int(runs[0])
    return None


def _agree(stored: Call | None, fresh: Call | None) -> bool:
    return stored is not None and fresh is not None and stored[:4] == fresh[:4]


def _call_at(connection: sqlite3.Connection, run: int, place: int) -> Call | None:
    query = f"SELECT {COLUMNS} FROM calls WHERE id = ?"
    row = connection.execute(query, (run * CALLS_PER_RUN + place,)).fetchone()
    return None if row is None else Call(*row)


def _latest(connection: sqlite3.Connection, run: int, start: int) -> list[Call]:
    """Return the latest call of each function, in their order, as a `jac` may rely on f's."""
    first, last = ids_of(run)
    query = f"""SELECT {COLUMNS} FROM calls WHERE id IN (
        SELECT max(id) FROM calls WHERE id BETWEEN ? AND ? AND layout NOT IN (?, ?) AND NOT raised
        GROUP BY function) ORDER BY id"""
    rows = connection.execute(query, (first + start, last, NOT_STORED, UNDEFINED))
    return [Call(*row) for row in rows]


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
