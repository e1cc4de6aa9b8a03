"""What the log says, in plain and in compare mode, and that it stays small."""

import gc
import pickle
import random
import warnings
import weakref
from functools import partial

import numpy as np
import pytest
from problems import Spy
from scipy import optimize
from scipy.optimize import minimize, rosen, rosen_der

from scipy_course_methods import course_bfgs, use_course_methods
from scipy_course_methods.backend import log as log_module

X0 = [-1.2, 1.0]


def test_a_row_sums_the_calls_from_one_line():
    fun = Spy(rosen)
    with use_course_methods() as log:
        for maxiter in (2, 500, 500):
            result = minimize(fun, X0, options={"maxiter": maxiter})
    (site,) = log.sites
    assert (len(log), site.variables, site.ours.calls) == (3, 2, fun.calls)
    assert site.ours.fun == log.recent[-1].ours.fun == result.fun
    heading, row, _, note = str(log).splitlines()
    assert heading.split()[:3] == ["caller", "SciPy's", "ours"] and "Maximum" in note
    assert row.split()[1:5] == ["BFGS", "course_bfgs", "3", "2"] and "2 succeeded, 1 failed" in row
    assert str(pickle.loads(pickle.dumps(log))) == str(log)


@pytest.mark.parametrize("compare", [False, True])
def test_it_keeps_none_of_the_users_objects(compare):
    data = np.ones(2)
    with use_course_methods(compare=compare) as log:
        result = minimize(lambda x, centre: rosen(x - centre), X0, args=(data,))
    watched = [weakref.ref(data), weakref.ref(result.x)]
    del data, result
    gc.collect()
    assert [each() for each in watched] == [None, None] and len(log) == 1


def test_it_is_bounded(monkeypatch):
    monkeypatch.setattr(log_module, "MOST_SITES", 3)
    monkeypatch.setattr(log_module, "MOST_RECENT", 5)
    with use_course_methods() as log:
        exec("minimize(rosen, [1, 1])\n" * 20)
    assert (len(log), len(log.sites), len(log.recent)) == (20, 4, 5)


def test_the_users_text_stays_text():
    def fail(x):
        raise KeyError("<b>\x1b[2J")

    with use_course_methods() as log, pytest.raises(KeyError):
        minimize(fail, X0)
    assert "\x1b" not in str(log) and "<b>" not in log._repr_html_()


def line(t, slope, level):
    return slope * t + level


CALLS = {
    "minimize": lambda: minimize(rosen, X0, bounds=zip([-2, -2], [2, 2], strict=True)).x,
    "fmin_bfgs": lambda: optimize.fmin_bfgs(rosen, X0, rosen_der),
    "fmin_cg": lambda: optimize.fmin_cg(rosen, X0, rosen_der, retall=True)[1],
    "fmin_ncg": lambda: optimize.fmin_ncg(rosen, X0, rosen_der, full_output=True)[1:],
    "fmin_slsqp": lambda: optimize.fmin_slsqp(rosen, X0, ieqcons=[lambda x: 1 - x @ x]),
    "fmin_l_bfgs_b": lambda: optimize.fmin_l_bfgs_b(rosen, X0, rosen_der)[0],
    "fmin_tnc": lambda: optimize.fmin_tnc(lambda x: (rosen(x), rosen_der(x)), X0, disp=0)[0],
    "least_squares": lambda: optimize.least_squares(rosen_der, [1.2, 1.0], verbose=1).x,
    "leastsq": lambda: optimize.leastsq(lambda x, a: x**2 - a, X0, args=2)[0],
    "curve_fit": lambda: optimize.curve_fit(line, [0, 1, 2], [1, 3, 4])[1],
}


@pytest.mark.parametrize("name", CALLS)
def test_in_compare_mode_the_program_sees_scipy_alone(name, capsys):
    expected, printed = CALLS[name](), capsys.readouterr()
    with use_course_methods(compare=True) as log:
        np.testing.assert_array_equal(CALLS[name](), expected)
    assert capsys.readouterr() == printed
    (call,) = log.recent
    assert call.ours.success and call.ours.calls and call.scipy.calls
    assert np.isfinite([call.ours.fun, call.scipy.fun]).all()


def test_compare_mode_says_who_went_lower():
    tiny = Spy(lambda x: 1e-9 * rosen(x))  # SciPy stops at the start
    with use_course_methods(compare=True) as log:
        theirs = minimize(tiny, X0)
    (site,) = log.sites
    assert (site.ours.lower, site.scipy.lower) == (1, 0) and site.scipy.calls == theirs.nfev
    with use_course_methods():
        assert site.ours.calls == minimize(tiny.function, X0).nfev
    assert "lower f" in str(log)


def test_an_infeasible_point_does_not_count_as_lower():
    ours, theirs = (
        log_module.Attempt(0.0, False, "", feasible=False),
        log_module.Attempt(1, True, ""),
    )
    site = log_module.Site("", "", "")
    site.add(log_module.Call("", "", "", 1, ours, theirs))
    assert (site.ours.lower, site.scipy.lower) == (0, 1)


def test_our_run_leaves_no_trace():
    def program():
        random.seed(0)
        np.random.seed(0)  # noqa: NPY002
        steps, model = [], {}

        def fun(x):
            model["x"] = x.tolist()
            warnings.warn("called", stacklevel=1)
            return rosen(x) + 0 * random.random() * np.random.rand()  # noqa: NPY002

        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            minimize(fun, X0, jac=rosen_der, callback=lambda x: steps.append(x.tolist()))
        return steps, model, len(caught), random.random(), np.random.rand()  # noqa: NPY002

    expected = program()
    with use_course_methods(compare=True) as log:
        assert program() == expected
    assert log.recent[0].ours.success


def test_an_exception_in_our_run_is_only_logged():
    call = partial(minimize, rosen, X0, constraints={"type": "ineq", "fun": sum})
    with use_course_methods({"SLSQP": course_bfgs}, compare=True) as log:
        assert call().success
    assert log.sites[0].ours.raised == 1 and "course_constrained" in str(log)
