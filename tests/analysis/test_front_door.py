"""The command line, and the names that load on first use."""

import pickle
import subprocess
import sys
from pathlib import Path

import pytest

import scipy_course_methods as course
from scipy_course_methods.__main__ import PROBLEMS, main


def python(*arguments):
    root = Path(course.__file__).parents[1]
    return subprocess.check_output([sys.executable, *arguments], text=True, cwd=root)


def test_no_arguments():
    output = python("-m", course.__name__)
    assert all(title in output for title, _ in PROBLEMS.values())
    rows = output.split("\n\n")[1].splitlines()[1:]
    assert [row.split()[0] for row in rows[:2]] == ["course_bfgs", "BFGS"]
    assert all(row.endswith("strict minimum") for row in rows)


def test_closed_pipe_is_no_error():
    command, pipe = [sys.executable, "-m", course.__name__], subprocess.PIPE
    root = Path(course.__file__).parents[1]
    with subprocess.Popen(command, stdout=pipe, stderr=pipe, cwd=root) as process:
        process.stdout.close()
        assert process.stderr.read() == b"" and process.wait() == 0


@pytest.mark.parametrize("problem", PROBLEMS)
def test_plot_is_saved(problem, tmp_path, capsys):
    pytest.importorskip("matplotlib")
    main([problem, "--methods", "course_auto", "SLSQP", "--plot", str(tmp_path / "plot.png")])
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
    assert "error" not in capsys.readouterr().out


def test_derivatives_can_be_withheld(capsys):
    main(["--given", "none", "--methods", "course_newton"])
    assert "njev" not in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "code", "text"),
    [
        (["--help"], 0, "--plot FILE"),
        (["--methods", "BFSG"], 2, "got 'BFSG'"),
        (["--methods", "BFGS", "--plot", "plot.png"], 2, "pip install matplotlib"),
    ],
)
def test_exits(arguments, code, text, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(SystemExit) as stop:
        main(arguments)
    assert stop.value.code == code and text in "".join(capsys.readouterr())


def test_analysis_and_fitting_load_only_when_used():
    show = "print(*sys.modules)"
    script = f"import sys, {course.__name__} as course; {show}; course.plot_paths; {show}"
    before, after = (set(line.split()) for line in python("-c", script).splitlines())
    assert not {f"{course.__name__}.analysis", f"{course.__name__}.fitting"} & before
    assert f"{course.__name__}.analysis" in after and "matplotlib" not in after


def test_every_name_is_listed_imported_and_pickled():
    names = {}
    exec(f"from {course.__name__} import *", names)
    for name in course.__all__:
        assert name in dir(course) and pickle.loads(pickle.dumps(names[name])) is names[name]
    with pytest.raises(AttributeError, match="has no attribute 'compere'"):
        _ = course.compere
