"""Run a Python program with our methods in place of SciPy's, then print the log to stderr."""

from __future__ import annotations

import argparse
import atexit
import builtins
import contextlib
import importlib.util
import os
import pkgutil
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType, TracebackType
from typing import Any

from .switch import use_course_methods
from .workers import SharedLog, note_clusters, start_everywhere

PROGRAM = f"python -m {__name__.partition('.')[0]} run"
OPTIONS = ("--compare", "--best", "--checkpoint", "--use")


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
