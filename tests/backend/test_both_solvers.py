"""Compare mode leaves the program as it was, and keep="best" gives it the better answer."""

import pickle
import threading
import warnings
from contextlib import contextmanager, nullcontext
from functools import partial

import numpy as np
import pytest
from scipy import optimize
from scipy.optimize import OptimizeResult, minimize, rosen, rosen_der, rosen_hess

from scipy_course_methods import course_steepest_descent, use_course_methods
from scipy_course_methods.backend.log import Attempt
from scipy_course_methods.backend.shadow import is_better

X0 = [-1.2, 1.0]
T = np.linspace(0, 4, 50)
Y = 3 * np.exp(-1.3 * T) + 0.01 * np.sin(40 * T)
MODES = pytest.mark.parametrize("mode", [{"compare": True}, {"keep": "best"}], ids=str)
total = 0


@contextmanager
def another_thread():
    done = threading.Event()
    thread = threading.Thread(target=done.wait)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


@MODES
@pytest.mark.parametrize("company", [nullcontext, another_thread])
@pytest.mark.parametrize("method", ["leastsq", "least_squares", "lbfgsb"])
def test_lmfits_budget_is_not_spent(mode, company, method):
    lmfit = pytest.importorskip("lmfit")
    start = lmfit.create_params(a=1, b=1)
    fit = partial(lmfit.minimize, lambda p: p["a"] * np.exp(-p["b"] * T) - Y, start, method)
    plain = fit()
    for spare in (4, 15, 1000):
        with company(), use_course_methods(**mode):
            result = fit(max_nfev=plain.nfev + spare)
        assert result.success and result.chisqr <= plain.chisqr * (1 + 1e-12)
        assert "keep" in mode or (result.nfev, result.chisqr) == (plain.nfev, plain.chisqr)


class Model:
    def __init__(self):
        self.rng, self.history, self.best, self.sum = (
            np.random.default_rng(0),
            [],
            np.inf,
            np.zeros(2),
        )

    def __call__(self, x, tally):
        global total
        total += 1
        tally["calls"] += 1
        self.history.append(self.rng.random())
        self.best = min(self.best, rosen(x))
        self.sum += x
        print("called")
        return rosen(x)


@pytest.mark.parametrize(
    "solve", [minimize, partial(optimize.fmin_tnc, approx_grad=True, disp=0)], ids=["new", "old"]
)
def test_the_programs_state_and_output_are_as_without_us(solve, capsys, monkeypatch):
    monkeypatch.setattr(threading, "active_count", lambda: 1)  # whatever other tests have left

    def program():
        model, tally, before = Model(), {"calls": 0}, total
        solve(model, X0, args=(tally,))
        state = model.history, model.best, list(model.sum), model.rng.random()
        return state, tally, total - before, capsys.readouterr()

    expected = program()
    with use_course_methods(compare=True) as log:
        assert program() == expected
    assert log.recent[0].ours.success


def test_what_another_thread_does_meanwhile_is_not_undone():
    shared, calls, needed = [], 0, minimize(rosen, X0).nfev

    def fun(x):
        nonlocal calls
        calls += 1
        if calls == needed + 1:
            (thread := threading.Thread(target=shared.append, args=[1])).start()
            thread.join()
        return rosen(x)

    with another_thread(), use_course_methods(compare=True):
        minimize(fun, X0)
    assert (shared, calls) == ([1], needed)


def test_warnings_keep_their_place_and_are_not_shown_again():
    with pytest.warns(RuntimeWarning) as without:  # at the caller, except in SciPy 1.11
        minimize(rosen, X0, method="BFGS", hess=rosen_hess)
    with warnings.catch_warnings(record=True) as caught, use_course_methods(compare=True):
        warnings.simplefilter("default")
        filters = list(warnings.filters)
        for _ in range(2):
            minimize(rosen, X0, method="BFGS", hess=rosen_hess)
        assert warnings.filters == filters
    assert [each.filename for each in caught] == [without[0].filename]


@MODES
def test_a_callback_that_stops_the_run_stops_both(mode):
    def stop(intermediate_result):
        assert intermediate_result.fun > 0
        raise StopIteration

    with use_course_methods(**mode) as log:
        assert minimize(rosen, X0, callback=stop).nit == 1
        assert minimize(rosen, X0, method="trust-constr", callback=lambda x, state: True).nit == 1
    assert [call.ours for call in log.recent] == [None, None]


def test_an_interrupt_in_our_run_is_logged_and_passed_on():
    def interrupted(*_, **__):
        raise KeyboardInterrupt

    backend = use_course_methods({"BFGS": interrupted}, compare=True)
    with backend as log, pytest.raises(KeyboardInterrupt):
        minimize(rosen, X0)
    assert log.sites[0].ours.raised == 1 and log.recent[0].scipy.fun < 1e-9


def test_rounding_is_not_a_lower_f():
    with use_course_methods(compare=True) as log:
        minimize(rosen, X0, jac=rosen_der, hess=rosen_hess, method="trust-exact")
    assert log.sites[0].ours.lower == log.sites[0].scipy.lower == 0


def tiny(x):
    return 1e-12 * rosen(x)


def residuals(x):
    return 1e-9 * np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])


EARLY = {  # SciPy stops at the start of each
    "minimize": (tiny, lambda f: minimize(f, X0).x),
    "fmin_bfgs": (tiny, lambda f: optimize.fmin_bfgs(f, X0, disp=0)),
    "fmin_l_bfgs_b": (tiny, lambda f: optimize.fmin_l_bfgs_b(f, X0, approx_grad=True)[0]),
    "fmin_slsqp": (
        tiny,
        lambda f: optimize.fmin_slsqp(f, X0, ieqcons=[lambda x: 9 - x @ x], disp=0),
    ),
    "least_squares": (residuals, lambda f: optimize.least_squares(f, X0).x),
    "curve_fit": (
        residuals,
        lambda f: optimize.curve_fit(
            lambda t, *p: np.tile(f(np.array(p)), 2), range(4), [0] * 4, X0, method="trf"
        )[0],
    ),
}


@pytest.mark.parametrize("name", EARLY)
def test_our_answer_is_kept_if_it_is_lower(name):
    (function, solve), calls = EARLY[name], []
    with pickle.loads(pickle.dumps(use_course_methods(keep="best"))) as log:
        x = solve(lambda x: calls.append(x.copy()) or function(x))
    assert x == pytest.approx([1, 1], abs=1e-3) and calls[-1] == pytest.approx(x)
    assert log.recent[0].kept == "ours" and "kept 1 of ours and 0 of SciPy's" in str(log)


def test_scipys_answer_is_kept_if_it_is_lower():
    call = partial(minimize, rosen, X0, options={"maxiter": 100})
    with use_course_methods({"BFGS": course_steepest_descent}, keep="best") as log:
        found = call()
    assert (found.x == call().x).all() and log.recent[0].kept == "scipy"


def test_feasibility_is_measured():
    def careless(fun, x0, **_):
        fields = {"nit": 1, "nfev": 1, "status": 0, "message": "", "jac": np.zeros(2)}
        return OptimizeResult(x=np.ones(2), fun=0.0, success=True, **fields)

    with use_course_methods({"SLSQP": careless}, keep="best") as log:
        x = minimize(rosen, [0, 0], constraints={"type": "ineq", "fun": lambda x: 1 - x @ x}).x
    assert x @ x < 1 + 1e-6 and log.recent[0].ours.violation == 1


@pytest.mark.parametrize(
    ("better", "worse"),
    [
        (Attempt(5, False, ""), Attempt(1, True, "", feasible=False)),
        tuple(Attempt(-v, False, "", feasible=False, violation=v) for v in (1, 2)),
        (Attempt(1, False, ""), Attempt(2, False, "")),
        (Attempt(1, True, ""), Attempt(np.nan, False, "")),
    ],
)
def test_the_order_of_answers(better, worse):
    assert is_better(better, worse) and not is_better(worse, better)


def test_a_success_of_scipys_is_not_exchanged_for_a_failure():
    assert not is_better(Attempt(1, False, ""), Attempt(2, True, ""))


def test_if_one_raises_the_others_answer_is_kept():
    with use_course_methods({"CG": lambda *_, **__: 1 / 0}, keep="best") as log:
        assert minimize(rosen, X0, method="Newton-CG").success  # SciPy's needs a jac
        assert minimize(rosen, X0, jac=rosen_der, method="CG").success
        with pytest.raises(KeyError):
            minimize(lambda x: {}[0], X0)
    assert [call.kept for call in log.recent] == ["ours", "scipy", ""]


@pytest.mark.parametrize("arguments", [{"keep": "both"}, {"keep": "best", "compare": True}])
def test_a_bad_keep_is_named(arguments):
    with pytest.raises(ValueError, match="keep must"):
        use_course_methods(**arguments)
