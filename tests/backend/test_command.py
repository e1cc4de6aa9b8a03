"""Under the `run` command a program behaves as under plain Python."""

import multiprocessing
import os
import subprocess
import sys
from pathlib import Path

import pytest
from scipy.optimize import minimize, rosen

import scipy_course_methods as course

RUN = ["-m", "scipy_course_methods", "run"]
PROGRAM = """
import atexit, pickle, sys
from scipy.optimize import minimize, rosen
import neighbour

class Mine: ...

print(sys.argv, __name__, __file__, sys.path[0], len(pickle.dumps(Mine())))
atexit.register(lambda: print(minimize(rosen, [-1.2, 1.0]).nfev))
if "raise" in sys.argv:
    raise LookupError("mine")
sys.exit(3)
"""


@pytest.fixture
def python(tmp_path):
    for folder in (tmp_path, tmp_path / "inner"):
        folder.mkdir(exist_ok=True)
        (folder / "program.py").write_text(PROGRAM)
        (folder / "neighbour.py").write_text("")
    env = os.environ | {"PYTHONPATH": str(Path(course.__path__[0]).parent)}
    settings = {"cwd": tmp_path, "env": env, "capture_output": True, "text": True}
    return lambda *arguments: subprocess.run([sys.executable, *arguments], **settings)


@pytest.mark.parametrize(
    "program", [["inner/program.py"], ["-m", "program"], ["-m", "inner.program"]]
)
def test_arguments_output_and_exit_code_are_the_programs(python, program):
    arguments = [*program, "--compare", "-m", "--", "-h"]
    plain, ours = python(*arguments), python(*RUN, *arguments)
    assert ours.returncode == plain.returncode == 3
    with course.use_course_methods():
        calls = minimize(rosen, [-1.2, 1.0]).nfev
    assert ours.stdout.splitlines() == [plain.stdout.splitlines()[0], str(calls)]
    assert "program.py:9" in ours.stderr and "1 succeeded" in ours.stderr


def test_an_option_after_the_script_is_pointed_out(python):
    assert "--compare comes after program.py" in python(*RUN, "program.py", "--compare").stderr
    assert "comes after" not in python(*RUN, "--compare", "program.py", "--compare").stderr


def test_compare_changes_nothing_but_stderr_even_if_the_program_raises(python):
    plain = python("program.py", "raise")
    ours = python(*RUN, "--compare", "--use", "bfgs=course_cg", "program.py", "raise")
    assert (ours.returncode, ours.stdout) == (1, plain.stdout)
    assert ours.stderr.startswith(plain.stderr) and "course_cg" in ours.stderr


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ([], "give a script"),
        (["absent.py"], "no file 'absent.py'"),
        (["--use", "BFGS=best", "program.py"], "--use"),
        (["--best", "--compare", "program.py"], "not allowed"),
    ],
)
def test_bad_command_line(python, arguments, said):
    done = python(*RUN, *arguments)
    assert done.returncode == 2 and said in done.stderr and not done.stdout


WORKERS = """
import multiprocessing, subprocess, sys
from concurrent.futures import ProcessPoolExecutor
from scipy.optimize import minimize, rosen

def job(_):
    minimize(rosen, [1.0, 1.0], method="Nelder-Mead")
    return minimize(lambda x: 1e-9 * rosen(x), [-1.2, 1.0]).nit > 0  # SciPy takes no step

def nested(_):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.map(job, range(2))

if __name__ == "__main__":
    kind = sys.argv[1]
    if kind == "loky":
        from joblib import Parallel, delayed
        print(Parallel(2)(delayed(job)(i) for i in range(2)))
    elif kind == "nested":
        with ProcessPoolExecutor(1) as pool:
            print(pool.submit(nested, 0).result())
    elif kind == "command":
        subprocess.run([sys.executable, "-c", "pass"])
    else:
        with multiprocessing.get_context(kind).Pool(1) as pool:
            print(pool.map(job, range(2)))
"""


@pytest.mark.parametrize("kind", [*multiprocessing.get_all_start_methods(), "loky", "nested"])
def test_workers_are_reached_and_reported(python, tmp_path, kind):
    if kind == "loky":
        pytest.importorskip("joblib")
    (tmp_path / "workers.py").write_text(WORKERS)
    done = python(*RUN, "--best", "workers.py", kind)
    assert done.stdout == "[True, True]\n" and "Not reached" not in done.stderr
    assert "workers.py:8, BFGS: of the answers, kept 2 of ours" in done.stderr
    assert "workers.py:7, Nelder-Mead: 2 left to SciPy" in done.stderr


def test_it_says_what_it_did_not_reach(python, tmp_path):
    (tmp_path / "workers.py").write_text(WORKERS)
    assert "Not reached: Python programs" in python(*RUN, "workers.py", "command").stderr


@pytest.mark.parametrize("program", [["-m", "late"], ["late"]])
def test_the_program_stays_main_for_late_threads(python, tmp_path, program):
    (tmp_path / "late").mkdir()
    (tmp_path / "late" / "__main__.py").write_text(
        "import pickle, threading\n"
        "def later(): threading.main_thread().join(); print(bool(pickle.dumps(later)))\n"
        "threading.Thread(target=later).start()\n"
    )
    assert python(*RUN, *program).stdout == "True\n"
