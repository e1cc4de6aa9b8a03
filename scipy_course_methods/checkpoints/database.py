"""The checkpoint file: an SQLite database with a table of runs and a table of calls."""

from __future__ import annotations

import os
import sqlite3
import time
from contextlib import closing, suppress
from pathlib import Path

APPLICATION, VERSION = 0x53434D43, 1  # SQLite's application_id, "SCMC", and user_version
PATIENCE = 60.0  # seconds to wait for another writer
PAGE = 1024  # bytes; each call rewrites a page or two
CALLS_PER_RUN = 2**36  # a call's id is its run's times this, plus its place in the run

# `problem` is a hash of the method, the options, the start and the values there. `x` and
# `argument` hold doubles in the writer's byte order; `layout` says what `value` holds.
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
OTHER_KIND = "{} is not a checkpoint file, and was left as it is. Choose another path."
LATER = (
    "{} is a checkpoint file of format {}, and this release knows format {}. It was left as it "
    "is. Upgrade scipy_course_methods, or choose another path."
)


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
