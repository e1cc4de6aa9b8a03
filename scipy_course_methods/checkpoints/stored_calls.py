"""The calls of the stored runs, and the search for the run that a new one repeats."""

from __future__ import annotations

import sqlite3
from collections.abc import Callable, Iterator
from itertools import zip_longest
from typing import NamedTuple

from .database import CALLS_PER_RUN, ids_of
from .encoding import NOT_STORED, UNDEFINED

COLUMNS = "function, argument, layout, value, raised"
BATCH_BYTES = 2**20  # read at a time, so that no query stays open during a long call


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
