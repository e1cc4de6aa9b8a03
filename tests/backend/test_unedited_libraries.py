"""Libraries that take no callable run on our methods, in this process and on workers."""

import numpy as np
import pytest
from pipeline_tools import decay_data, logit_data
from scipy.optimize import minimize, rosen

from scipy_course_methods import course_bfgs, use_course_methods

OUTCOME, DESIGN = logit_data()
SERIES = 50 + 0.3 * np.arange(60) + np.tile([3, -1, 0, -2], 15) + DESIGN[:60, 1].cumsum()


def statsmodels_logit(method):
    model = pytest.importorskip("statsmodels.discrete.discrete_model").Logit(OUTCOME, DESIGN)
    fit = model.fit(method=method, disp=0)
    assert fit.mle_retvals["converged"]
    return -fit.llf


def holt_winters():
    models = pytest.importorskip("statsmodels.tsa.holtwinters")
    return models.ExponentialSmoothing(SERIES, "add", seasonal="add", seasonal_periods=4).fit().sse


def arima():
    return (
        -pytest.importorskip("statsmodels.tsa.arima.model").ARIMA(SERIES, order=(1, 1, 0)).fit().llf
    )


def logistic_regression():
    model = pytest.importorskip("sklearn.linear_model").LogisticRegression().fit(DESIGN, OUTCOME)
    margins = (2 * OUTCOME - 1) * model.decision_function(DESIGN)
    return np.logaddexp(0, -margins).sum() + np.sum(model.coef_**2) / 2


def tweedie():
    model = pytest.importorskip("sklearn.linear_model").TweedieRegressor(power=1.5, alpha=0)
    counts = np.exp(DESIGN[:, 1]) + OUTCOME
    return 1 - model.fit(DESIGN[:, 1:], counts).score(DESIGN[:, 1:], counts)


def gaussian_process():
    models, (t, y) = pytest.importorskip("sklearn.gaussian_process"), decay_data()
    kernel = models.kernels.RBF() + models.kernels.WhiteKernel(1e-2)
    return -models.GaussianProcessRegressor(kernel).fit(t[:, None], y).log_marginal_likelihood()


def lmfit_model(method):
    t, y = decay_data()
    model = pytest.importorskip("lmfit.models").ExponentialModel()
    fit = model.fit(y, x=t, amplitude=1, decay=2, method=method)
    assert fit.success
    return fit.chisqr, fit.params["decay"].stderr or 0.0


FITS = {
    **{f"logit {m}": (statsmodels_logit, m) for m in ("bfgs", "lbfgs", "cg", "ncg")},
    **{f"lmfit {m}": (lmfit_model, m) for m in ("leastsq", "least_squares", "lbfgsb")},
    **{
        fit.__name__: (fit,)
        for fit in (holt_winters, arima, logistic_regression, tweedie, gaussian_process)
    },
}


@pytest.mark.parametrize("name", FITS)
def test_the_fit_is_as_good_as_with_scipy(name):
    fit, *arguments = FITS[name]
    expected = fit(*arguments)
    with use_course_methods() as log:
        found = fit(*arguments)
    assert found == pytest.approx(expected, rel=1e-4)
    (site,) = log.sites
    assert site.caller.startswith(("statsmodels.", "sklearn.", "lmfit.")) and site.ours.succeeded


def task():
    """Return a closure, which is sent by value: workers cannot import this module."""
    return lambda: minimize(rosen, [-1.2, 1.0]).x.tolist()


SCIPYS, OURS = task()(), minimize(rosen, [-1.2, 1.0], method=course_bfgs).x.tolist()


def test_on_dask_workers(client):
    def run():
        return client.gather([client.submit(task(), pure=False) for _ in range(4)])

    backend = use_course_methods()
    client.run(backend.start)
    assert run() == [OURS] * 4 and task()() == SCIPYS
    assert sum(map(len, client.run(backend.stop).values())) == 4
    assert run() == [SCIPYS] * 4


def test_on_joblib_workers():
    joblib = pytest.importorskip("joblib", minversion="1.5")
    jobs = [joblib.delayed(task())()] * 3
    with joblib.parallel_config("loky", initializer=use_course_methods().start):
        assert joblib.Parallel(2)(jobs) == [OURS] * 3
    assert joblib.Parallel(2)(jobs) == [SCIPYS] * 3
    with use_course_methods() as log:
        assert joblib.Parallel(2, prefer="threads")(jobs) == [OURS] * 3
    assert len(log) == 3
