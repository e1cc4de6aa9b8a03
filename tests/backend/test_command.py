"""Under the `run` command a program behaves as under plain Python."""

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


@pytest.mark.parametrize("program", [["inner/program.py"], ["-m", "program"]])
def test_arguments_output_and_exit_code_are_the_programs(python, program):
    arguments = [*program, "--compare", "-m", "--", "-h"]
    plain, ours = python(*arguments), python(*RUN, *arguments)
    assert ours.returncode == plain.returncode == 3
    calls = minimize(rosen, [-1.2, 1.0], method=course.course_bfgs).nfev
    assert ours.stdout.splitlines() == [plain.stdout.splitlines()[0], str(calls)]
    assert "program.py:9" in ours.stderr and "1 succeeded" in ours.stderr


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
    ],
)
def test_bad_command_line(python, arguments, said):
    done = python(*RUN, *arguments)
    assert done.returncode == 2 and said in done.stderr and not done.stdout
