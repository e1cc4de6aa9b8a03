"""statsmodels, lmfit, scikit-learn and autograd give their usual answers with a course method."""

import copy
import pickle
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pipeline_tools import (
    EVERY,
    WITH_CONSTRAINTS,
    WITHOUT_HESSIAN,
    decay_data,
    logit_data,
    runs_only,
    watching,
)
from problems import over
from scipy.optimize import minimize

from scipy_course_methods import gaussian_process_optimizer, statsmodels_method

FIT = {"method": "minimize", "maxiter": 500, "disp": 0}


@pytest.fixture
def logit():
    return pytest.importorskip("statsmodels.discrete.discrete_model").Logit


@over(EVERY)
def test_statsmodels_logit(method, logit):
    with runs_only(method):
        got = logit(*logit_data()).fit(min_method=method, **FIT)
    want = logit(*logit_data()).fit(disp=0)
    assert got.mle_retvals["converged"] and got.mle_retvals["warnflag"] == 0
    assert_allclose(got.params, want.params, atol=1e-3)
    assert_allclose(got.bse, want.bse, rtol=1e-3)
    for clone in pickle.loads(pickle.dumps(got)), copy.deepcopy(got):
        assert clone.mle_settings["min_method"] is method


@over(EVERY)
def test_statsmodels_with_bounds(method, logit):
    """A slope that rests on a bound is an offset in the model of the other two."""
    y, design = logit_data()
    bounded = statsmodels_method(method, bounds=[(None, None), (None, 0.5), (None, None)], tol=1e-8)
    with runs_only(method):
        got = logit(y, design).fit(min_method=bounded, **FIT)
    rest = logit(y, design[:, ::2], offset=0.5 * design[:, 1]).fit(disp=0).params
    assert_allclose(pickle.loads(pickle.dumps(got)).params, np.insert(rest, 1, 0.5), atol=1e-6)


@over(WITH_CONSTRAINTS)
def test_statsmodels_with_constraints(method, logit):
    y, design = logit_data()
    opposed = statsmodels_method(method, constraints={"type": "eq", "fun": lambda b: b[1] + b[2]})
    got = logit(y, design).fit(min_method=opposed, **FIT)
    level, slope = logit(y, design @ [[1, 0], [0, 1], [0, -1]]).fit(disp=0).params
    assert_allclose(got.params, [level, slope, -slope], atol=1e-3)


@over(EVERY)
def test_statsmodels_sarimax(method):
    sarimax = pytest.importorskip("statsmodels.tsa.statespace.sarimax").SARIMAX
    series = np.convolve(np.random.default_rng(5).normal(size=90), 0.6 ** np.arange(11), "valid")
    model = partial(sarimax, series, order=(1, 0, 0))
    given = method if method in WITHOUT_HESSIAN else statsmodels_method(method, use_hess=False)
    with runs_only(method):
        got = model().fit([0.3, 1.5], min_method=given, **FIT)
    assert_allclose(got.params, model().fit(disp=0).params, atol=2e-3)


@pytest.fixture
def lmfit():
    return pytest.importorskip("lmfit")


@pytest.fixture
def decay(lmfit):
    t, y = decay_data()
    params = lmfit.create_params(a={"value": 1.5, "min": 0.0}, k=0.7)
    return (lambda p: p["a"].value * np.exp(-p["k"].value * t) - y), params


@over(EVERY)
@pytest.mark.parametrize("route", ["scalar_minimize", "constructor"])
def test_lmfit(method, route, lmfit, decay):
    with runs_only(method):
        if route == "constructor":
            got = lmfit.Minimizer(*decay, method=method).minimize(method="bfgs")
        else:
            got = lmfit.Minimizer(*decay).scalar_minimize(method=method)
    assert got.success and "chi-square" in lmfit.fit_report(got)
    assert got.params.valuesdict() == pytest.approx(
        lmfit.minimize(*decay).params.valuesdict(), abs=1e-3
    )


@over(EVERY)
def test_lmfit_never_runs_a_scipy_solver_in_its_place(method, lmfit, decay):
    t, y = decay_data()
    model = lmfit.Model(lambda t, a, k: a * np.exp(-k * t))
    for fit in partial(lmfit.minimize, *decay), partial(model.fit, y, decay[1], t=t):
        with watching() as (_, methods), pytest.raises(TypeError, match="scalar_minimize"):
            fit(method=method)
        assert methods == []


@over(EVERY)
def test_gaussian_process(method):
    gp, base = map(pytest.importorskip, ("sklearn.gaussian_process", "sklearn.base"))
    t, y = decay_data()
    kernel = gp.kernels.RBF(1.0, (0.3, 10)) + gp.kernels.WhiteKernel(1e-2, (1e-5, 1))
    model = gp.GaussianProcessRegressor(kernel, optimizer=gaussian_process_optimizer(method))
    with runs_only(method):
        model.fit(t[:, None], y)
    want = gp.GaussianProcessRegressor(kernel).fit(t[:, None], y)
    assert_allclose(model.kernel_.theta, want.kernel_.theta, atol=1e-2)
    for clone in base.clone(model), pickle.loads(pickle.dumps(model)):
        assert_allclose(clone.fit(t[:, None], y).kernel_.theta, model.kernel_.theta)


@over(EVERY)
def test_autograd(method):
    autograd, anp = map(pytest.importorskip, ("autograd", "autograd.numpy"))

    def loss(beta, y, design):
        score = design @ beta
        return anp.mean(anp.logaddexp(0.0, score) - y * score)

    run = partial(minimize, autograd.value_and_grad(loss), np.zeros(3), logit_data(), jac=True)
    with runs_only(method):
        got = run(method=method)
    assert got.success
    assert_allclose(got.x, run().x, atol=1e-3)
