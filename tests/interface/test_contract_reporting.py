"""Every method lets the user watch it, and is silent unless asked."""

import sys

import numpy as np
import pytest
from problems import BOWL, METHODS, ROSENBROCK, assert_same_run, over

from scipy_course_methods import Iteration

pytestmark = over(METHODS)


def test_silent_and_without_records_by_default(method, capsys):
    result = BOWL.solve(method, maxiter=2)
    assert capsys.readouterr() == ("", "")
    assert not {"history", "allvecs"} & set(result)


def test_watching_does_not_change_the_run(method):
    watched = BOWL.solve(method, history=True, return_all=True, verbose=2, disp=True)
    assert_same_run(watched, BOWL.solve(method))


def test_return_all(method):
    result = BOWL.solve(method, return_all=True)
    assert len(result.allvecs) == result.nit + 1
    np.testing.assert_array_equal(result.allvecs[0], BOWL.x0)
    np.testing.assert_array_equal(result.allvecs[-1], result.x)


def test_history_describes_each_iterate(method):
    result = ROSENBROCK.solve(method, history=True, maxiter=12)
    history = result.history
    assert [entry.nit for entry in history] == list(range(13))
    for before, entry in zip([history[0], *history], history, strict=False):
        assert isinstance(entry, Iteration)
        assert entry.fun == ROSENBROCK.fun(entry.x)
        assert entry.gradient_norm == abs(ROSENBROCK.jac(entry.x)).max()
        assert entry.constr_violation == 0
        assert entry.step_norm == pytest.approx(np.linalg.norm(entry.x - before.x))
        assert before.nfev <= entry.nfev <= result.nfev
        assert before.njev <= entry.njev <= result.njev
    for entry in history[1:]:
        assert entry.step > 0 if entry.radius is None else entry.step_norm <= 1.11 * entry.radius


def test_history_does_not_swamp_the_printed_result(method):
    assert len(repr(ROSENBROCK.solve(method, history=True, maxiter=20))) < 2000


@pytest.mark.parametrize("maxiter", [1, None])
def test_disp_prints_the_summary(method, maxiter, capsys):
    result = BOWL.solve(method, disp=True, maxiter=maxiter)
    printed = capsys.readouterr().out
    assert result.message in printed
    assert f"Iterations: {result.nit}\n" in printed
    assert f"Function evaluations: {result.nfev}\n" in printed


def test_verbose_prints_a_row_for_each_iterate(method, capsys):
    result = BOWL.solve(method, verbose=1, return_all=True)
    header, *rows = (line.split() for line in capsys.readouterr().out.splitlines())
    rows = [row for row in rows if row[0].isdigit()]
    assert [int(row[0]) for row in rows] == list(range(result.nit + 1))
    printed = [float(row[header.index("f")]) for row in rows]
    np.testing.assert_allclose(printed, [BOWL.fun(x) for x in result.allvecs], rtol=1e-7)


def test_progress_bar_counts_the_iterations(method, capsys):
    pytest.importorskip("tqdm")
    ROSENBROCK.solve(method, progress=True, maxiter=7)
    assert "7/7" in capsys.readouterr().err


def test_progress_bar_without_tqdm_says_what_to_install(method, monkeypatch):
    for name in ("tqdm", "tqdm.auto"):
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(ImportError, match="install tqdm"):
        BOWL.solve(method, progress=True)
