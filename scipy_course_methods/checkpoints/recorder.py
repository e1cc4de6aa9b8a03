"""Stores each call of the user's functions, and answers from the file while a run repeats itself.

Runs are deterministic, so the same values lead to the same next point. No method knows of this.
"""

from __future__ import annotations

import sqlite3
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..problem.arrays import Vector
from ..problem.calls import Calls, RaisedEarlier
from .database import (
    COLUMNS,
    FAILED,
    INTERRUPTED,
    RUNNING,
    SUCCEEDED,
    Call,
    calls_of,
    ids_of,
    matching_run,
    open_to_write,
)
from .encoding import NOT_STORED, decode, encode, fingerprint
from .request import Request

# The note for a run that was answered from the file.
REPLAYED = "Calls were replayed from the checkpoint {}."
# The warning for a run that repeats none of those in the file.
NO_MATCH = (
    "No run in the checkpoint {} matches this one in its functions, data, start and options, so "
    "a new run begins. The earlier ones are kept."
)
# The warning for a replay that asks for a point which was not stored.
DIVERGED = (
    "This run has left the path of the stored one in the checkpoint {}, and goes on as a new run. "
    "The earlier one is kept."
)
# The warning for a write that fails during a run.
NOT_WRITTEN = (
    "The checkpoint {} cannot be written: {}. The run goes on, but later calls are not stored."
)


class Recorder:
    """The checkpoint of one run. `setup` is whatever defines the run, but for its functions."""

    def __init__(
        self,
        request: Request,
        calls: Calls,
        method: str,
        x0: Vector,
        setup: Any,
        warn: Callable[[str], None],
    ) -> None:
        self._request, self._calls, self._method, self._size = request, calls, method, x0.size
        self._problem, self._say = fingerprint([method, x0, setup]), request.tell or warn
        self._file: sqlite3.Connection | None = open_to_write(request.path)
        self._functions: dict[str, tuple[Callable[..., Any], bool]] = {}
        self._opening: list[Call] | None = []  # the calls before `begin`, which are always fresh
        self._stored: Iterator[Call] | None = None  # while the run is replayed
        self._run = self._count = self.replayed = 0
        self._best: Any = None  # the x that the file has as the best

    def wrap(self, name: str, function: Callable[..., Any], has_vector: bool) -> Callable[..., Any]:
        """Return a stand-in for ``function(x)``, or ``function(x, v)`` if `has_vector`."""
        self._functions[name], calls = (function, has_vector), self._calls

        def recorded(*arrays: Vector) -> Any:
            argument = b"".join([each.tobytes() for each in arrays])  # f may overwrite them
            if self._stored is not None and (call := self._replay(name, argument)):
                if call.layout == NOT_STORED:
                    return function(*arrays)
                if call.raised:
                    calls.caught = RaisedEarlier(name, lambda: function(*arrays), calls)
                return decode(call.layout, call.value)
            self._store_best()
            before = calls.caught
            value = function(*arrays)
            self._store(Call(name, argument, *encode(value), calls.caught is not before))
            return value

        return recorded

    def batch(
        self, name: str, points: Sequence[Vector], evaluate: Callable[[Sequence[Vector]], Any]
    ) -> list[Any]:
        """Return the values at points that workers evaluate together."""
        arguments, values = [point.tobytes() for point in points], []
        for point, argument in zip(points, arguments, strict=True):
            if self._stored is None or not (call := self._replay(name, argument)):
                break
            is_stored = call.layout != NOT_STORED
            values.append(decode(call.layout, call.value) if is_stored else evaluate([point])[0])
        if (known := len(values)) < len(points):
            self._store_best()
            values += evaluate(points[known:])
        for argument, value in zip(arguments[known:], values[known:], strict=True):
            self._store(Call(name, argument, *encode(value)))
        return values

    def begin(self) -> None:
        """Find the stored run that this one repeats, or begin a new one."""
        opening, self._opening = self._opening or [], None
        self._problem, path = fingerprint([self._problem, opening]), self._request.path
        with self._writing() as file:
            run = matching_run(file, self._problem, len(opening), self._repeat)
            if run is not None:
                self._run, self._count = run, len(opening)
                self._stored = calls_of(file, run, len(opening))
                if self._request.tell:
                    self._request.tell(REPLAYED.format(path))
                return
            query = "SELECT 1 FROM runs WHERE size = ? AND started < ? LIMIT 1"
            has_others = file.execute(query, (self._size, self._request.since)).fetchone()
            self._new_run(file, opening)
            if has_others:
                self._say(NO_MATCH.format(path))

    def end(self, success: bool, message: str) -> None:
        """Note how the run has ended."""
        self._set_state(SUCCEEDED if success else FAILED, message)

    def close(self, error: BaseException | None) -> None:
        """Close the file. `error` is the exception that is leaving the run, if any."""
        try:
            if error is not None:
                self._set_state(INTERRUPTED, type(error).__name__)
        finally:
            if self._file is not None:
                self._file.close()

    def _replay(self, name: str, argument: bytes) -> Call | None:
        """Return the next stored call if it is this one. Otherwise the replay ends."""
        stored, self._stored = self._stored, None
        assert stored is not None
        try:
            call = next(stored, None)
        except sqlite3.Error as error:
            self._give_up(error)
            return None
        if call is not None and call[:2] == (name, argument):
            self._stored, self._count, self.replayed = stored, self._count + 1, self.replayed + 1
            return call
        if call is None:
            self._set_state(RUNNING, "")
            return None
        with self._writing() as file:
            self._new_run(file)
        self._say(DIVERGED.format(self._request.path))
        return None

    def _repeat(self, call: Call) -> Call | None:
        """Make a stored call again; None if that fails, as it may at another problem's point."""
        if call.function not in self._functions:
            return None
        (function, has_vector), n = self._functions[call.function], self._size
        is_complex = not has_vector and len(call.argument) == 16 * n
        entries = np.frombuffer(call.argument, complex if is_complex else float).copy()
        try:
            with self._calls.probing():
                value = function(*((entries[:n], entries[n:]) if has_vector else (entries,)))
        except Exception:
            return None
        return Call(call.function, call.argument, *encode(value))

    def _store(self, call: Call) -> None:
        if self._opening is not None:
            self._opening.append(call)
        elif self._file is not None:
            try:
                self._insert(self._file, call)
            except sqlite3.IntegrityError:  # another thread or process is making the same run
                with self._writing() as file:
                    self._new_run(file, [call])
            except sqlite3.Error as error:
                self._give_up(error)

    def _insert(self, file: sqlite3.Connection, call: Call) -> None:
        place = ids_of(self._run)[0] + self._count
        file.execute("INSERT INTO calls VALUES (?, ?, ?, ?, ?, ?)", (place, *call))
        self._count += 1

    def _store_best(self, always: bool = False) -> None:
        """Bring the best point up to date, before a call that may never return."""
        if self._file is None or not self._run or (best := self._calls.progress()) is None:
            return
        if always or best.x is not self._best:
            self._best = best.x
            row = best.x.tobytes(), float(best.value), float(best.violation), best.iterations
            try:
                self._file.execute(
                    "REPLACE INTO best VALUES (?, ?, ?, ?, ?, ?)", (self._run, *row, time.time())
                )
            except sqlite3.Error as error:
                self._give_up(error)

    def _set_state(self, state: str, message: str) -> None:
        """Note the state, unless the file knows more of this run than has been replayed."""
        if self._file is None or not self._run:
            return
        with self._writing() as file:
            first, last = ids_of(self._run)
            query = "SELECT 1 FROM calls WHERE id BETWEEN ? AND ? LIMIT 1"
            if self._stored and file.execute(query, (first + self._count, last)).fetchone():
                return
            query = "UPDATE runs SET state = ?, message = ? WHERE id = ?"
            file.execute(query, (state, message, self._run))
            self._store_best(always=True)

    def _new_run(self, file: sqlite3.Connection, calls: Sequence[Call] = ()) -> None:
        """Go on in a run of our own: a copy of the calls so far, and then these."""
        file.execute("BEGIN IMMEDIATE")
        with file:
            row = self._problem, self._method, self._size, time.time(), RUNNING
            run = file.execute("INSERT INTO runs VALUES (NULL, ?, ?, ?, ?, ?, '')", row).lastrowid
            assert run is not None
            old, new = ids_of(self._run)[0], ids_of(run)[0]
            file.execute(
                f"INSERT INTO calls SELECT id + ?, {COLUMNS} FROM calls WHERE id >= ? AND id < ?",
                (new - old, old, old + self._count),
            )
            self._run, self._best = run, None
            for call in calls:
                self._insert(file, call)

    @contextmanager
    def _writing(self) -> Iterator[sqlite3.Connection]:
        assert self._file is not None
        try:
            yield self._file
        except sqlite3.Error as error:
            self._give_up(error)

    def _give_up(self, error: sqlite3.Error) -> None:
        """Go on without the file: the run is worth more than its checkpoint."""
        file, self._file, self._stored = self._file, None, None
        if file is not None:
            file.close()
            self._say(NOT_WRITTEN.format(self._request.path, error))
