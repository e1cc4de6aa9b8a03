"""Run a Python program with our methods in place of SciPy's, then print the log to stderr."""

from __future__ import annotations

import argparse
import atexit
import builtins
import contextlib
import importlib.util
import multiprocessing
import os
import pickle
import pkgutil
import re
import shutil
import sys
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType, TracebackType
from typing import Any

from .log import BackendLog, Call
from .switch import Backend, use_course_methods

# The command as a user types it, for help and messages.
PROGRAM = f"python -m {__name__.partition('.')[0]} run"
# The options of `run`, which earn a note if they come after the program's name.
OPTIONS = ("--compare", "--best", "--checkpoint", "--use")

# The libraries whose workers may run where the backend does not reach.
CLUSTERS = ("distributed", "ipyparallel", "mpi4py", "pyspark", "ray")
# The audit events that start a program, and the position of its command line among their arguments.
LAUNCHES = {"subprocess.Popen": 1, "os.system": 0, "os.posix_spawn": 1, "os.spawn": 2}
# Matches a command line that starts a Python interpreter or script.
PYTHON = re.compile(r"(^|[\s/\\])(python[\d.]*w?(\.exe)?|\S+\.py)(\s|$|\")")
# The log's note on processes that the backend was not started in.
NOT_REACHED = "Not reached: {}. Any calls there ran on SciPy, and are not in this log."


def run(arguments: Sequence[str]) -> None:
    """Do what ``python script.py`` or ``python -m module`` does, under the backend."""
    parser = _parser()
    chosen = parser.parse_args(arguments)
    is_module = chosen.module is not None
    argv = chosen.module + chosen.program if is_module else chosen.program
    argv = argv[1:] if argv[:1] == ["--"] else argv
    if not argv:
        parser.error("give a script, or -m and a module")
    if not (is_module or os.path.exists(argv[0])):
        parser.error(f"there is no file {argv[0]!r}")
    pairs = (entry.partition("=")[::2] for entry in chosen.use)
    try:
        methods = {theirs: None if ours.lower() == "scipy" else ours for theirs, ours in pairs}
        keep = "best" if chosen.best else "ours"
        backend = use_course_methods(methods, compare=chosen.compare, keep=keep)
    except ValueError as error:
        parser.error(f"--use: {error}")
    try:
        if chosen.checkpoint is not None:
            backend = use_course_methods(methods, checkpoint=chosen.checkpoint)
    except (OSError, ValueError) as error:
        parser.error(f"--checkpoint: {error}")
    _note_misplaced_options(argv, arguments[: len(arguments) - len(argv)])
    # Registered first, it runs last: after the program's threads and its own exit handlers.
    atexit.register(_report, start_everywhere(backend))
    sys.argv = argv
    try:
        if is_module:
            _run_module(argv[0])
        else:
            _run_script(argv[0])
    except Exception as error:
        sys.excepthook(
            type(error), error.with_traceback(_programs_part(error)), error.__traceback__
        )
        sys.exit(1)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog=PROGRAM,
        usage="%(prog)s [-h] [--compare | --best | --checkpoint PATH] [--use SCIPY=OURS] "
        "(script | -m module) [args ...]",
        description=__doc__,
        allow_abbrev=False,
    )
    both = parser.add_mutually_exclusive_group()
    both.add_argument(
        "--best",
        action="store_true",
        help="solve each call with both, and give the program the better answer",
    )
    both.add_argument(
        "--compare",
        action="store_true",
        help="solve each call with both, give the program SciPy's answer, and show who did better",
    )
    both.add_argument(
        "--checkpoint",
        metavar="PATH",
        help="keep every evaluation in this file, so that the same command goes on where it ended",
    )
    parser.add_argument(
        "--use",
        action="append",
        default=[],
        metavar="SCIPY=OURS",
        help="such as L-BFGS-B=course_bfgs, or SLSQP=scipy to leave it alone; may be repeated",
    )
    parser.add_argument("-m", dest="module", nargs=argparse.REMAINDER, help="run a module")
    parser.add_argument("program", nargs=argparse.REMAINDER, help="a script and its arguments")
    return parser


def _note_misplaced_options(argv: Sequence[str], before: Sequence[str]) -> None:
    """Say so if one of our options comes only after the program, whose own it may be."""
    ours, programs = ({each.partition("=")[0] for each in part} for part in (before, argv[1:]))
    for option in OPTIONS:
        if option in programs - ours:
            print(
                f"Note: {option} comes after {argv[0]}, so it goes to that program. If it is meant "
                f"for `run`, write it first: {PROGRAM} {option} ...",
                file=sys.stderr,
            )


def _run_module(name: str) -> None:
    spec = importlib.util.find_spec(name)
    if spec is not None and spec.submodule_search_locations is not None:
        name += ".__main__"
        spec = importlib.util.find_spec(name)
    if spec is None:
        sys.exit(f"{sys.executable}: No module named {name}")
    sys.argv[0] = spec.origin or name
    _run_spec(spec)


def _run_script(path: str) -> None:
    if not sys.flags.safe_path:
        working_directory = sys.path.pop(0)  # which `python -m` put there
        if __file__.startswith(os.path.join(working_directory, __name__.partition(".")[0], "")):
            sys.path.append(working_directory)  # or workers could not import this package
    if (importer := pkgutil.get_importer(os.path.abspath(path))) is not None:  # a folder or a zip
        sys.path.insert(0, os.path.abspath(path))
        if (spec := importer.find_spec("__main__")) is None:
            sys.exit(f"{sys.executable}: can't find '__main__' module in {path!r}")
        return _run_spec(spec)
    if not sys.flags.safe_path:
        sys.path.insert(0, os.path.dirname(os.path.realpath(path)))
    with open(path, "rb") as file:
        code = compile(file.read(), os.path.abspath(path), "exec", dont_inherit=True)
    _run_as_main(code, __file__=os.path.abspath(path), __cached__=None)


def _run_spec(spec: ModuleSpec) -> None:
    loader: Any = spec.loader
    names = {"__file__": spec.origin, "__cached__": spec.cached, "__package__": spec.parent}
    _run_as_main(loader.get_code(spec.name), __spec__=spec, __loader__=loader, **names)


def _run_as_main(code: Any, **names: Any) -> None:
    """Run code as `__main__`, which it stays for the threads and handlers that outlive it."""
    main = sys.modules["__main__"] = ModuleType("__main__")
    vars(main).update(names, __builtins__=builtins)
    exec(code, vars(main))


def _programs_part(error: Exception) -> TracebackType | None:
    """Return the traceback without the frames that launched the program."""
    trace = error.__traceback__
    while trace is not None and trace.tb_frame.f_globals.get("__name__") == __name__:
        trace = trace.tb_next
    return trace


def _report(log: SharedLog) -> None:
    if os.getpid() != log.owner:  # a forked child
        return
    log.collect()
    note_clusters(log)
    with contextlib.suppress(AttributeError, OSError, ValueError):  # the program may have closed it
        sys.stdout.flush()
    with contextlib.suppress(OSError, ValueError):
        print(f"\n{log}", file=sys.__stderr__)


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
