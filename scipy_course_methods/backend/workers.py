"""Carries the `run` command's backend into worker processes, and their calls back to its log."""

from __future__ import annotations

import multiprocessing
import os
import pickle
import re
import shutil
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

from .log import BackendLog, Call
from .switch import Backend

CLUSTERS = ("distributed", "ipyparallel", "mpi4py", "pyspark", "ray")
# The audit events that start a program, and the position of its command line among their arguments.
LAUNCHES = {"subprocess.Popen": 1, "os.system": 0, "os.posix_spawn": 1, "os.spawn": 2}
PYTHON = re.compile(r"(^|[\s/\\])(python[\d.]*w?(\.exe)?|\S+\.py)(\s|$|\")")
NOT_REACHED = "Not reached: {}. Any calls there ran on SciPy, and are not in this log."


class SharedLog(BackendLog):
    """A log whose copies in other processes write their entries to files, for it to collect.

    Each entry is written at once, because a pool kills its workers without notice.
    """

    def __init__(self, folder: str | None, owner: int) -> None:
        super().__init__()
        self.folder, self.owner = folder, owner

    def _add(self, call: Call) -> None:
        self._enter("_add", call)

    def _add_declined(self, key: tuple[str, str, str], reason: str) -> None:
        self._enter("_add_declined", key, reason)

    def _add_left(self, caller: str, method: str, reason: str) -> None:
        self._enter("_add_left", caller, method, reason)

    def _add_note(self, note: str) -> None:
        self._enter("_add_note", note)

    def _enter(self, action: str, *details: Any) -> None:
        if os.getpid() == self.owner:
            getattr(BackendLog, action)(self, *details)
        elif self.folder is not None:
            with suppress(OSError), open(Path(self.folder, str(os.getpid())), "ab") as file:
                file.write(pickle.dumps((action, details)))

    def collect(self) -> None:
        """Add the entries of the other processes, and delete their files."""
        if self.folder is None:
            return
        files = sorted(Path(self.folder).glob("*"))
        for path in files:
            with suppress(EOFError, OSError, pickle.UnpicklingError), open(path, "rb") as file:
                while True:
                    action, details = pickle.load(file)
                    self._enter(action, *details)
        if files:
            self._add_note(f"This includes the calls of worker processes: {len(files)} made some.")
        elif not os.path.isdir(self.folder):
            self._add_note("The calls of any worker processes are missing: their log was deleted.")
        shutil.rmtree(self.folder, ignore_errors=True)


def start_everywhere(backend: Backend) -> SharedLog:
    """Start the backend here, and in every worker process that the program goes on to start."""
    try:
        folder = tempfile.mkdtemp(prefix="scipy_course_methods-")  # only its owner can write there
    except OSError:
        folder = None
    starter = _start(backend, folder, os.getpid())
    if folder is None:
        starter.log._add_note("The calls of any worker processes are missing: no temporary folder.")
    # A forked process inherits the backend. Any other, loky's too, is sent a pickled `Process`,
    # which holds a copy of this dict. multiprocessing has no public hook for that.
    inherited = getattr(multiprocessing.current_process(), "_config", None)
    if isinstance(inherited, dict):
        inherited[__name__] = starter
    else:
        starter.log._add_note(NOT_REACHED.format("worker processes that were not forked"))
    return starter.log


def note_clusters(log: BackendLog) -> None:
    """Say so if the program has used a library whose workers may run elsewhere."""
    for name in CLUSTERS:
        if name in sys.modules:
            where = f"any workers of {name} that multiprocessing did not start"
            log._add_note(NOT_REACHED.format(where))


class _Starter:
    """Starts the backend in the process that unpickles it."""

    def __init__(self, backend: Backend, log: SharedLog) -> None:
        self.backend, self.log = backend, log

    def __reduce__(self) -> tuple[Any, ...]:
        return _start, (self.backend, self.log.folder, self.log.owner)


def _start(backend: Backend, folder: str | None, owner: int) -> _Starter:
    backend.log = log = SharedLog(folder, owner)
    backend.start()

    def note_launch(event: str, arguments: tuple[Any, ...]) -> None:
        if event in LAUNCHES:
            with suppress(Exception):  # an error here would stop the launch
                command = arguments[LAUNCHES[event]]
                words = command if isinstance(command, list | tuple) else [command]
                if PYTHON.search(" ".join(map(os.fsdecode, words))):
                    log._add_note(NOT_REACHED.format("Python programs started as commands"))

    sys.addaudithook(note_launch)
    return _Starter(backend, log)
