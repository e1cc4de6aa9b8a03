"""A history holds enough to check each iteration by hand."""

import pickle
from itertools import pairwise

import numpy as np
import pytest
from scipy.optimize import minimize, rosen, rosen_der, rosen_hess
from scipy.sparse.linalg import cg

import scipy_course_methods as course

SEARCHING = ["steepest_descent", "newton", "newton_cg", "bfgs", "lbfgs", "cg", "heavy_ball"]
ADDED = ["gradient", "direction", "trial_steps", "ratio", "rejected", "cg_iterations", "matrix"]


def run(name, fun=rosen, x0=(-1.2, 1.0), constraints=(), **options):
    return minimize(
        fun,
        x0,
        jac=rosen_der,
        hess=rosen_hess,
        constraints=constraints,
        method=getattr(course, f"course_{name}"),
        options={"history": True, "maxiter": 12} | options,
    )


@pytest.mark.parametrize("name", SEARCHING)
def test_the_trials_are_the_points_where_f_was_called(name):
    seen = []
    history = run(name, lambda x: seen.append(x.copy()) or rosen(x)).history
    for old, new in pairwise(history):
        tried = old.x + np.outer(new.trial_steps, new.direction)
        assert np.array(seen[new.nfev - len(tried) : new.nfev]) == pytest.approx(tried)
        assert new.x == pytest.approx(old.x + new.step * new.direction)
        assert new.gradient.tolist() == rosen_der(new.x).tolist()
        assert new.ratio is new.rejected is new.matrix is None
        assert (new.cg_iterations is None) == (name != "newton_cg")


@pytest.mark.parametrize("textbook", [True, False])
@pytest.mark.parametrize("name", ["trust_region", "sr1"])
def test_ratios_and_rejected_points(name, textbook):
    history = run(name, textbook=textbook, history="matrices", initial_trust_radius=5.0).history
    for old, new in pairwise(history[name == "sr1" and not textbook :]):  # B0 is scaled later
        p, model = new.direction, old.matrix if name == "sr1" else rosen_hess(old.x)
        predicted = -old.gradient @ p - p @ model @ p / 2
        assert new.ratio == pytest.approx((old.fun - rosen(old.x + p)) / predicted)
        assert (new.x if new.rejected is None else new.rejected) == pytest.approx(old.x + p)
        assert (new.rejected is None) == (new.step_norm > 0) and new.trial_steps is None
    assert any(entry.rejected is not None for entry in history)


def test_the_matrices_of_bfgs():
    history = run("bfgs", textbook=True, history="matrices").history
    assert history[0].matrix.tolist() == np.eye(2).tolist()
    for old, new in pairwise(history):
        s, y = new.x - old.x, new.gradient - old.gradient
        left = np.eye(2) - np.outer(s, y) / (s @ y)
        assert new.matrix == pytest.approx(left @ old.matrix @ left.T + np.outer(s, s) / (s @ y))
        assert new.direction == pytest.approx(-old.matrix @ old.gradient)


def test_cg_iterations_are_the_fewest_that_meet_the_forcing_term():
    history = run("newton_cg", x0=np.linspace(1.1, 1.3, 6), forcing=0.05, maxiter=3).history
    for old, new in pairwise(history):
        matrix, iterates = rosen_hess(old.x), []
        cg(matrix, -old.gradient, atol=0, callback=lambda p, to=iterates: to.append(p.copy()))
        residuals = np.linalg.norm(np.array(iterates) @ matrix + old.gradient, axis=1)
        met = residuals <= 0.05 * np.linalg.norm(old.gradient)
        assert new.cg_iterations == 1 + met.argmax()


@pytest.mark.parametrize("algorithm", ["sqp", "interior-point"])
def test_a_constrained_run_records_its_steps(algorithm):
    below_a_line = {"type": "ineq", "fun": lambda x: 1 - x[0] - x[1]}
    history = run("constrained", constraints=below_a_line, algorithm=algorithm, maxiter=4).history
    for old, new in pairwise(history[1:]):
        assert new.x == pytest.approx(old.x + new.step * new.direction)
        assert new.trial_steps[-1] == new.step


@pytest.mark.parametrize("name", [*SEARCHING, "trust_region", "sr1"])
def test_recording_changes_nothing(name):
    plain, recorded = (run(name, history=kind, maxiter=60) for kind in (False, "matrices"))
    for field in ("x", "nit", "nfev", "njev", "nhev"):
        assert np.array_equal(plain.get(field), recorded.get(field))


def test_an_entry_stored_without_the_later_fields_has_them_as_none():
    entry = run("bfgs").history[1]
    for name in ADDED:
        del vars(entry)[name]
    restored = pickle.loads(pickle.dumps(entry))
    assert [getattr(restored, name) for name in ADDED] == [None] * len(ADDED)


def test_another_word_is_refused():
    with pytest.raises(ValueError, match="True, False or 'matrices'"):
        run("bfgs", history="matrix")
