"""Run a Python program with our methods in place of SciPy's, then print the log to stderr."""

from __future__ import annotations

import argparse
import atexit
import builtins
import contextlib
import os
import pkgutil
import runpy
import sys
from collections.abc import Sequence
from types import ModuleType, TracebackType

from .log import BackendLog
from .switch import use_course_methods

PROGRAM = f"python -m {__name__.partition('.')[0]} run"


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
        log = use_course_methods(methods, compare=chosen.compare).start()
    except ValueError as error:
        parser.error(f"--use: {error}")
    # Registered first, it runs last: after the program's threads and its own exit handlers.
    atexit.register(_report, log, os.getpid())
    sys.argv = argv
    try:
        if is_module:
            runpy.run_module(argv[0], run_name="__main__", alter_sys=True)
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
        usage="%(prog)s [-h] [--compare] [--use SCIPY=OURS] (script | -m module) [args ...]",
        description=__doc__,
        allow_abbrev=False,
    )
    parser.add_argument(
        "--compare",
        action="store_true",
        help="solve each call with both, give the program SciPy's answer, and show who did better",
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


def _run_script(path: str) -> None:
    """Run a file as `__main__`, which it stays for the threads and handlers that outlive it."""
    if not sys.flags.safe_path:
        del sys.path[0]  # the working directory, which `python -m` put there
    if pkgutil.get_importer(path) is not None:  # a folder or a zip file
        runpy.run_path(path, run_name="__main__")
        return
    if not sys.flags.safe_path:
        sys.path.insert(0, os.path.dirname(os.path.realpath(path)))
    main = sys.modules["__main__"] = ModuleType("__main__")
    vars(main).update(__file__=os.path.abspath(path), __builtins__=builtins, __cached__=None)
    with open(path, "rb") as file:
        source = file.read()
    exec(compile(source, os.path.abspath(path), "exec", dont_inherit=True), vars(main))


def _programs_part(error: Exception) -> TracebackType | None:
    """Return the traceback without the frames that launched the program."""
    trace = error.__traceback__
    while trace is not None and trace.tb_frame.f_globals.get("__name__") in (__name__, "runpy"):
        trace = trace.tb_next
    return trace


def _report(log: BackendLog, process: int) -> None:
    if os.getpid() != process:  # a forked child
        return
    with contextlib.suppress(AttributeError, OSError, ValueError):  # the program may have closed it
        sys.stdout.flush()
    with contextlib.suppress(OSError, ValueError):
        print(f"\n{log}", file=sys.__stderr__)
