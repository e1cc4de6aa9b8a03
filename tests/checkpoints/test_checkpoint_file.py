"""The file: other kinds and versions, kills, full disks, and readers during a run."""

import os
import signal
import sqlite3
import subprocess
import sys
import time
from contextlib import closing

import numpy as np
import pytest
from scipy.optimize import OptimizeWarning, rosen, rosen_der
from scripts import ENVIRONMENT

from scipy_course_methods import course_bfgs, read_checkpoint, use_course_methods
from scipy_course_methods.checkpoints import database, recorder

X0 = np.zeros(4)
POSIX = pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
PROGRAM = """
import os, sys
import numpy as np
from scipy.optimize import minimize, rosen

def fun(x, shift):
    os.write(2, b".")
    return rosen(x - shift)

print([minimize(fun, np.zeros(8), (shift,)).x.tolist() for shift in (0.1, 0.2, 0.3)])
"""


def execute(path, *statements):
    with closing(sqlite3.connect(path, isolation_level=None)) as file:
        for statement in statements:
            file.execute(statement)


def launch(folder, *flags, **keywords):
    (folder / "program.py").write_text(PROGRAM)
    command = [sys.executable, "-m", "scipy_course_methods", "run", *flags, "program.py"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "bufsize": 0}
    return subprocess.Popen(command, cwd=folder, env=ENVIRONMENT, **pipes, **keywords)


def calls_in(output):
    return len(output) - len(output.lstrip(b"."))


@pytest.mark.parametrize("kind", ["text", "byte", "binary", "database", "later", "trigger"])
def test_another_file_is_refused_and_left_as_it_is(kind, tmp_path):
    path = tmp_path / "results.dat"
    if kind in ("later", "trigger"):
        course_bfgs(rosen, X0, checkpoint=path)
        trigger = "CREATE TRIGGER t AFTER INSERT ON runs BEGIN DELETE FROM calls; END"
        execute(path, "PRAGMA user_version = 2" if kind == "later" else trigger)
    elif kind == "database":
        execute(path, "CREATE TABLE runs (a)")
    else:
        path.write_bytes(
            {"text": b"a,b\n1,2\n", "byte": b"x", "binary": bytes(range(256)) * 20}[kind]
        )
    before, words = path.read_bytes(), "of format 2" if kind == "later" else "not a checkpoint"
    for use in (
        lambda: course_bfgs(rosen, X0, checkpoint=path),
        lambda: read_checkpoint(path),
        lambda: use_course_methods(checkpoint=path),
    ):
        with pytest.raises(ValueError, match=f"results.dat is.* {words}"):
            use()
    assert path.read_bytes() == before


def test_format_1_opens(tmp_path):
    """These statements are the format, and must stay as they are."""
    execute(
        path := tmp_path / "old.db",
        "PRAGMA application_id = 1396919619",
        "PRAGMA user_version = 1",
        "CREATE TABLE runs (id INTEGER PRIMARY KEY, "
        "problem, method, size, started, state, message)",
        "CREATE INDEX runs_by_problem ON runs (problem)",
        "CREATE TABLE best (run INTEGER PRIMARY KEY, x, fun, violation, iterations, updated)",
        "CREATE TABLE calls (id INTEGER PRIMARY KEY, function, argument, layout, value, raised)",
        "INSERT INTO runs VALUES (1, 'hash', 'course_bfgs', 1, 5.0, 'running', '')",
        "INSERT INTO best VALUES (1, x'0000000000000040', 4.0, 0.0, 3, 6.0)",
        "INSERT INTO calls VALUES (68719476736, "
        "'fun', x'0000000000000040', 'float', x'0000000000001040', 0)",
    )
    [run] = read_checkpoint(path)
    assert (run.x.tolist(), run.fun, run.nit, run.nfev, run.state) == ([2], 4, 3, 1, "running")


def test_bad_paths(tmp_path):
    with pytest.raises(OSError, match=r"missing.run\.db cannot be written"):
        course_bfgs(pytest.fail, X0, checkpoint=tmp_path / "missing" / "run.db")
    with pytest.raises(FileNotFoundError):
        read_checkpoint(tmp_path / "none.db")
    with pytest.raises(ValueError, match="checkpoint must be the path"):
        course_bfgs(rosen, X0, checkpoint=True)
    with pytest.raises(ValueError, match="checkpoint must be left out"):
        use_course_methods(compare=True, checkpoint=tmp_path / "run.db")
    assert not list(tmp_path.iterdir())
    (tmp_path / "empty.db").touch()
    assert read_checkpoint(tmp_path / "empty.db") == []


@pytest.mark.skipif(os.name != "posix" or os.getuid() == 0, reason="root may write anywhere")
def test_a_read_only_folder_is_named_and_can_be_read(tmp_path):
    course_bfgs(rosen, X0, checkpoint=tmp_path / "run.db")
    tmp_path.chmod(0o500)
    try:
        with pytest.raises(OSError, match="cannot be written"):
            course_bfgs(pytest.fail, X0, checkpoint=tmp_path / "other.db")
        assert read_checkpoint(tmp_path / "run.db")[0].success
    finally:
        tmp_path.chmod(0o700)


def test_a_full_disk_loses_neither_the_run_nor_what_was_stored(tmp_path, monkeypatch):
    def open_small(path):
        file = database.open_to_write(path)
        file.execute("PRAGMA max_page_count = 12")
        return file

    path = tmp_path / "run.db"
    with monkeypatch.context() as patch:
        patch.setattr(recorder, "open_to_write", open_small)
        with pytest.warns(OptimizeWarning, match="cannot be written: database or disk is full"):
            found = course_bfgs(rosen, X0, checkpoint=path)
    [run] = read_checkpoint(path)
    assert found.success and run.fun == rosen(run.x) < rosen(X0)
    assert 0 < course_bfgs(rosen, X0, checkpoint=path).replayed < found.nfev


def test_the_best_point_can_be_read_during_any_call(tmp_path):
    path, seen = tmp_path / "run.db", []

    def fun(x):
        if seen:
            assert read_checkpoint(path)[0].fun == min(seen)
        seen.append(rosen(x))
        return seen[-1]

    assert course_bfgs(fun, [0, 0], jac=rosen_der, checkpoint=path).success


@POSIX
def test_kills_at_seeded_moments_lose_only_the_call_in_flight(tmp_path):
    answers, dots = launch(tmp_path).communicate()
    rng, made, kills = np.random.default_rng(0), 0, 5
    for _ in range(kills):
        program, wanted, output = (
            launch(tmp_path, "--checkpoint", "run.db"),
            rng.integers(1, 150),
            b"",
        )
        while len(output) < wanted:
            output += program.stderr.read(1) or b"!"
        runs = read_checkpoint(tmp_path / "run.db")  # while another process is writing
        time.sleep(rng.uniform(0, 1e-3))
        program.send_signal(signal.SIGKILL)
        made += calls_in(output + program.communicate()[1])
        assert len(runs) <= len(read_checkpoint(tmp_path / "run.db")) <= 3
    again, output = launch(tmp_path, "--checkpoint", "run.db").communicate()
    assert again == answers
    checks = 3 * 3  # for each of the three runs: the first point, the latest, and the answer
    assert made + calls_in(output) <= calls_in(dots) + kills * (1 + checks)


@POSIX
def test_processes_share_a_new_file(tmp_path):
    programs = [launch(tmp_path, "--checkpoint", "run.db") for _ in range(3)]
    assert len({program.communicate()[0] for program in programs}) == 1
    assert [program.returncode for program in programs] == [0] * 3
    assert all(run.success for run in read_checkpoint(tmp_path / "run.db"))
