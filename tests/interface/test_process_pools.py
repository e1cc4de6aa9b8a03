"""How the processes of the option `workers` are started. Each case needs a new interpreter."""

import inspect
import multiprocessing
import os
import subprocess
import sys
from pathlib import Path

import pytest
from scipy.optimize import least_squares

import scipy_course_methods

DEFAULT = multiprocessing.get_all_start_methods()[0]
pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="others never fork by default")

PROGRAM = """
import multiprocessing, threading
from scipy.optimize import least_squares, minimize
from scipy_course_methods import course_bfgs, course_least_squares, use_course_methods

def square(x):
    global started_by
    if multiprocessing.parent_process() is None:
        started_by |= {type(each).__name__ for each in multiprocessing.active_children()}
    return (x - 1) @ (x - 1)

def fit(solve):
    assert solve(with_square, [0.0, 0.0], workers=2).success

def with_square(x):
    square(x)
    return x - 1

def descend(method):
    assert minimize(square, [0.0, 0.0], method=method, options={"workers": 2}).success

def add_thread():
    threading.Thread(target=threading.Event().wait, daemon=True).start()

if __name__ == "__main__":
    started_by = set()
    %s
    print(*sorted(started_by))
"""


def start_methods(steps, folder=None):
    """Return how the workers were started, in a script in `folder`, or else at the prompt."""
    arguments = ["-c", PROGRAM % steps]
    if folder is not None:
        (folder / "program.py").write_text(arguments[1])
        arguments = ["-W", "error", folder / "program.py"]
    home = str(Path(scipy_course_methods.__file__).parents[1])
    path = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), home]))
    shown = subprocess.check_output(
        [sys.executable, *arguments], text=True, timeout=120, env=os.environ | {"PYTHONPATH": path}
    )
    return shown.lower().replace("process", "").split()


def test_a_lone_thread_uses_the_default_and_leaves_it_unset(tmp_path):
    steps = "descend(course_bfgs); assert multiprocessing.get_start_method(True) is None"
    assert start_methods(steps, tmp_path) == [DEFAULT]


@pytest.mark.skipif(sys.version_info < (3, 12), reason="forking beside threads is not deprecated")
def test_no_run_forks_beside_another_thread(tmp_path):
    steps = "add_thread(); descend(course_bfgs); fit(course_least_squares)"
    assert start_methods(steps, tmp_path) == ["forkserver"]


@pytest.mark.skipif(DEFAULT != "fork", reason="Python itself cannot send such a function")
def test_a_function_defined_at_the_prompt_reaches_the_workers():
    assert start_methods("add_thread(); descend(course_bfgs)") == ["fork"]


def test_the_programs_choice_is_kept(tmp_path):
    steps = (
        "multiprocessing.set_start_method('spawn'); descend(course_bfgs); "
        "assert multiprocessing.get_start_method() == 'spawn'"
    )
    assert start_methods(steps, tmp_path) == ["spawn"]


@pytest.mark.skipif("workers" not in inspect.signature(least_squares).parameters, reason="< 1.16")
def test_the_backend_starts_workers_as_scipy_does(tmp_path):
    ours = "use_course_methods().start(); fit(least_squares); descend('BFGS')"
    assert start_methods(ours, tmp_path) == start_methods("fit(least_squares)", tmp_path)
