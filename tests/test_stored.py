"""What pickles of earlier releases hold: each class under its name then, with its attributes."""

import dataclasses
import pickle

import numpy as np
import pytest
from scipy.optimize import minimize, rosen

RECORDS = {
    "analysis.comparison.Row": "method x fun optimality constr_violation distance verdict success "
    "message nit nfev njev nhev time warnings history result error",
    "analysis.derivatives.DerivativeReport": "checked mismatches",
    "analysis.derivatives.Mismatch": "name entry given estimate",
    "analysis.optimality.OptimalityReport": "verdict reason fun optimality constr_violation "
    "distance v active licq curvatures condition direction",
    "analysis.rate.Rate": "kind order ratio",
    "backend.log.Attempt": "fun success message calls seconds feasible",
    "backend.log.Call": "caller scipy_method our_method variables ours scipy",
    "backend.log.Site": "caller scipy_method our_method runs variables ours scipy compared "
    "declined reason",
    "backend.log.Totals": "calls seconds succeeded failed raised lower fun complaint",
    "blocks.line_searches.LineSearchResult": "step x fun jac nfev njev success",
    "blocks.quadratics.QPSolution": "x multipliers",
    "interface.monitor.Iteration": "nit x fun gradient_norm constr_violation step_norm step radius "
    "nfev njev nhev time",
    "subproblems.ball.BallSolution": "step multiplier case",
    "subproblems.linear_cg.CGResult": "x iterations reason direction curvature",
}
OTHERS = [
    "analysis.comparison.Comparison",
    "backend.adapters._fit_distribution",
    "backend.adapters._fit_kernel",
    "backend.adapters._fit_model",
    "backend.log.BackendLog",
    "backend.switch.Backend",
    "interface.method._CustomName",
    "interface.monitor.History",
]


def find(path):
    module, _, name = path.rpartition(".")
    return pickle.loads(f"cscipy_course_methods.{module}\n{name}\n.".encode())


def restored(path, **state):
    """Return the object that unpickling makes from this class and these attributes."""
    thing = object.__new__(find(path))
    getattr(thing, "__setstate__", vars(thing).update)(state)
    return thing


@pytest.mark.parametrize("path", RECORDS)
def test_a_record_keeps_its_fields_in_their_order(path):
    kind, stored = find(path), RECORDS[path].split()
    names = getattr(kind, "_fields", None) or [each.name for each in dataclasses.fields(kind)]
    assert list(names[: len(stored)]) == stored


@pytest.mark.parametrize("path", OTHERS)
def test_a_name_is_still_found(path):
    assert callable(find(path))


@pytest.mark.parametrize("extended", [False, True])
def test_a_stored_filter_goes_on(extended):
    """It has seen z = 2, so z = 4 makes the mean 3, with variance 1/2."""
    state = {"_x": np.array([2.0]), "_factor": np.array([[1.0, 2.0]])}
    state |= {"_forgetting": 1.0, "_rows": 1.0, "_error": 0.0}
    if extended:
        state |= {"_fun": np.subtract, "_jac": None, "_x0": np.ones(1)}
    mean = restored(f"fitting.kalman.{'Extended' * extended}KalmanFilter", **state)
    assert (mean.update(4.0) if extended else mean.update([1.0], 4.0)) == pytest.approx([3])
    assert mean.covariance[0] == pytest.approx([0.5])


def test_a_stored_log_and_backend_work():
    counts = dict.fromkeys(["calls", "seconds", "succeeded", "failed", "raised", "lower"], 1)
    totals = [restored("backend.log.Totals", **counts, fun=0.5, complaint="") for _ in range(2)]
    names = {"caller": "a:1", "scipy_method": "BFGS", "our_method": "course_bfgs", "reason": ""}
    counts = {"runs": 1, "variables": 2, "compared": 1, "declined": 0}
    site = restored("backend.log.Site", **names, **counts, ours=totals[0], scipy=totals[1])
    attempt = find("backend.log.Attempt")(0.5, True, "", 1, 1.0, True)
    call = find("backend.log.Call")("a:1", "BFGS", "course_bfgs", 2, attempt, attempt)
    log = restored("backend.log.BackendLog", recent=[call], _sites={call[:3]: site})
    log._add(call)
    assert (len(log), log.left, log.notes, call.kept, attempt.note) == (2, {}, [], "", "")
    assert (site.ours.kept, site.ours.note) == (0, "") and "course_bfgs" in str(log)
    with find("backend.switch.Backend")({"bfgs": None}, False, "token") as log:
        assert minimize(rosen, [1.0, 1.0], method="BFGS").success and len(log.left) == 1


def test_a_stored_hess_inv_multiplies():
    common = {"dtype": np.dtype(float), "shape": (2, 2)}
    pairs = {"sk": np.array([[2.0, 0]]), "yk": np.array([[1.0, 0]]), "rho": np.array([0.5])}
    limited = "curvature.limited.InverseHessianOperator"
    for operator in (
        restored(limited, **common, **pairs, n_corrs=1, scale=3.0),
        restored("backend.answers._InverseHessian", **common, _matrix=np.diag([2.0, 3.0])),
    ):
        assert operator @ np.ones(2) == pytest.approx([2, 3])
        assert operator.todense() == pytest.approx(np.diag([2, 3]))
