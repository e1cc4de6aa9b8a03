"""Many fits at once agree with closed forms, with SciPy, and with fits made alone."""

import math
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, OptimizeWarning, curve_fit, lsq_linear

from scipy_course_methods import course_curve_fit, course_curve_fit_many
from scipy_course_methods.fitting.many import curve_fit_many

T, P0 = np.linspace(0, 4, 12), [2.0, 1.0, 0.5]
DESIGN = np.vander(T, 3)


def decay(t, height, rate, level):
    return height * np.exp(-rate * t) + level


def parabola(t, a, b, c):
    return a * t * t + b * t + c


def decays(*shape, seed=0):
    rng = np.random.default_rng(seed)
    truth = P0 * np.exp(0.15 * rng.normal(size=(*shape, 3)))
    return decay(T, *np.moveaxis(truth, -1, 0)[..., None]) + 0.02 * rng.normal(size=(*shape, 12))


def assert_as_alone(found, model, ydata, p0=P0, **keywords):
    assert np.all(found.success)
    for index in np.ndindex(ydata.shape[:-1]):
        x, pcov = course_curve_fit(model, T, ydata[index], p0, **keywords)
        assert_allclose(found.x[index], x, rtol=1e-6, atol=1e-9)
        assert_allclose(found.pcov[index], pcov, rtol=1e-4)


@pytest.fixture
def together(monkeypatch):
    """Fail if any fit is handed to the single-fit solver."""
    monkeypatch.setattr(curve_fit_many, "fit", lambda *_, **__: pytest.fail("a fit was made alone"))


@pytest.mark.parametrize("shape", [(), (1,), (12,), (3,), (2, 3), (0,)])
def test_results_have_the_shape_of_the_data(shape, together):
    found = course_curve_fit_many(decay, T, ydata := decays(*shape), P0)
    assert found.x.shape == (*shape, 3) and found.pcov.shape == (*shape, 3, 3)
    assert found.cost.shape == found.success.shape == found.status.shape == shape
    assert_as_alone(found, decay, ydata)
    residuals = decay(T, *np.moveaxis(found.x, -1, 0)[..., None]) - ydata
    assert_allclose(found.cost, np.sum(residuals**2, axis=-1) / 2)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 2**31))
def test_linear_models_with_bounds_starts_and_weights_of_their_own(seed):
    rng = np.random.default_rng(seed)
    unit, ydata, sigma = (
        10 ** rng.uniform(-9, 9),
        rng.normal(size=(6, 12)),
        rng.uniform(1, 3, (6, 12)),
    )
    lower, upper = -rng.exponential(0.3, (6, 3)), rng.exponential(0.3, (6, 3))
    p0 = rng.uniform(lower, upper) * rng.integers(2)
    given = unit * ydata, unit * p0, unit * sigma, True
    found = course_curve_fit_many(parabola, T, *given, bounds=(unit * lower, unit * upper))
    assert found.success.all()
    for k, weighted in enumerate(DESIGN / sigma[:, :, None]):
        best = lsq_linear(weighted, ydata[k] / sigma[k], (lower[k], upper[k]), "bvls").x
        assert_allclose(found.x[k] / unit, best, atol=1e-6)
        assert_allclose(found.pcov[k] / unit**2, np.linalg.inv(weighted.T @ weighted), rtol=1e-4)


@pytest.mark.parametrize("sigma", [0.3, 1 + T, 0.5 ** np.abs(np.subtract.outer(T, T))])
@pytest.mark.parametrize("absolute_sigma", [False, True])
def test_shared_sigma(sigma, absolute_sigma, together):
    found = course_curve_fit_many(decay, T, ydata := decays(4), P0, sigma, absolute_sigma)
    assert_as_alone(found, decay, ydata, sigma=sigma, absolute_sigma=absolute_sigma)


@pytest.mark.parametrize("bounds", [(0, [2, 5, 0.5]), Bounds([0, 1, 0], [9, 1, 9])])
def test_active_and_fixed_bounds_are_never_passed(bounds, together):
    lower, upper = (bounds.lb, bounds.ub) if isinstance(bounds, Bounds) else bounds

    def guarded(t, *p):
        p_last = np.stack(np.broadcast_arrays(*p), axis=-1)
        assert np.all((lower <= p_last) & (p_last <= upper))
        return decay(t, *p)

    found = course_curve_fit_many(guarded, T, ydata := decays(10), [1.5, 1, 0.4], bounds=bounds)
    assert_as_alone(found, decay, ydata, [1.5, 1, 0.4], bounds=bounds)


def test_a_long_step_does_not_land_on_a_bound_that_divides():
    def lifetime(t, height, tau):
        assert np.all(tau > 0)
        return height * np.exp(-t / tau)

    taus = np.array([[0.2], [0.3], [0.5]])
    found = course_curve_fit_many(lifetime, T, lifetime(T, 3, taus), [3, 20], bounds=(0, np.inf))
    assert_allclose(found.x[:, 1:], taus, rtol=1e-7)


def columns(t, height, rate, level):
    return np.broadcast_arrays(np.exp(-rate * t), -height * t * np.exp(-rate * t), 1.0)


@pytest.mark.parametrize(
    "assemble", [lambda c: np.stack(c, axis=-1), lambda c: np.array(c).T, np.column_stack]
)
def test_a_jac_in_any_of_its_usual_forms(assemble, together):
    found = course_curve_fit_many(
        decay, T, ydata := decays(7), P0, jac=lambda *at: assemble(columns(*at))
    )
    assert_as_alone(found, decay, ydata)


def test_a_wrong_jac_is_reported_and_not_used():
    with pytest.warns(OptimizeWarning, match="jac disagrees"):
        found = course_curve_fit_many(
            decay, T, ydata := decays(3), P0, jac=lambda *at: np.stack(columns(*at)[::-1], axis=-1)
        )
    assert_as_alone(found, decay, ydata)


@pytest.mark.parametrize(
    "model",
    [
        lambda t, a, k, c: np.array([a * math.exp(-k * each) + c for each in t]),
        lambda t, a, k, c: decay(t, a, k, c) if k > 0 else 0 * t,
        lambda t, a, k, c: decay(t, a, k, np.max(c)),
        lambda t, a, k, c: decay(t, a, k, np.median(c)),
        lambda t, a, k, c: decay(t, a, k, c + 0.01 * (np.max(a) > 2.5)),  # not near the start
    ],
)
def test_a_model_that_does_not_broadcast_warns_once_and_is_right(model):
    ydata = decays(20) * np.linspace(0.5, 2, 20)[:, None]
    with pytest.warns(OptimizeWarning, match="one at a time.*keepdims") as caught:
        found = course_curve_fit_many(model, T, ydata, P0)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert_as_alone(found, model, ydata)


def test_bad_data_sets_spoil_only_themselves():
    ydata, p0, sigma = decays(9), np.tile(P0, (9, 1)), np.ones((9, 12))
    ydata[0, 3], ydata[1, 3], ydata[2], p0[3, 0], sigma[4, 0], p0[5, 1] = (
        np.nan,
        np.inf,
        1,
        np.nan,
        0,
        -1e3,
    )

    def brittle(*arguments):
        return np.asarray_chkfinite(decay(*arguments))

    found = course_curve_fit_many(brittle, T, ydata, p0, sigma)
    assert found.status[[0, 1, 3, 4, 5]].tolist() == [-3] * 5 and np.isnan(found.x[0]).all()
    assert found.success[[2, 6, 7, 8]].all() and found.cost[2] < 1e-20
    assert_allclose(found.x[6:], course_curve_fit_many(decay, T, ydata[6:], P0).x, rtol=1e-6)


def test_nan_is_omitted_or_refused():
    ydata, t = decays(3), np.where(T == 4, np.nan, T)
    ydata[0, :4], ydata[1, 3:] = np.nan, np.nan
    found = course_curve_fit_many(decay, t, np.ma.masked_invalid(ydata), P0, nan_policy="omit")
    for k in (0, 2):
        x, pcov = curve_fit(decay, t, ydata[k], P0, nan_policy="omit")
        assert_allclose(found.x[k], x, rtol=1e-4)
        assert_allclose(found.pcov[k], pcov, rtol=1e-3)
    assert found.cost[1] < 1e-20 and np.isinf(found.pcov[1]).all()
    with pytest.raises(ValueError, match="ydata must hold no NaN"):
        course_curve_fit_many(decay, T, ydata, P0, nan_policy="raise")


def test_an_undetermined_parameter_has_an_infinite_variance():
    found = course_curve_fit_many(lambda t, a, b, c: a * b * t + c, T, decays(3))
    assert np.isinf(np.einsum("kii->ki", found.pcov)).tolist() == [[True, True, False]] * 3


def test_an_interruption_keeps_the_finished_fits(monkeypatch):
    monkeypatch.setattr(curve_fit_many, "CHUNK_VALUES", 120)
    calls = iter(range(120))

    def interrupted(*arguments):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return decay(*arguments)

    with pytest.raises(KeyboardInterrupt) as caught:
        course_curve_fit_many(interrupted, T, ydata := decays(100), P0)
    best = caught.value.best_result
    assert 10 <= (done := best.success.sum()) < 100 and (best.status[~best.success] == -2).all()
    assert f"{done} of 100 fits are finished" in caught.value.__notes__[0]
    assert_allclose(best.x[:10], course_curve_fit_many(decay, T, ydata[:10], P0).x)


@pytest.mark.parametrize("workers", [map, 2])
def test_workers_change_nothing(workers, monkeypatch):
    monkeypatch.setattr(curve_fit_many, "CHUNK_VALUES", 36)
    alone, spread = (
        course_curve_fit_many(decay, T, decays(200), P0, workers=w) for w in (None, workers)
    )
    assert all(np.array_equal(alone[key], spread[key]) for key in alone)


def test_progress(capsys):
    pytest.importorskip("tqdm")
    course_curve_fit_many(decay, T, decays(5), P0, progress=True)
    assert "5/5" in capsys.readouterr().err


def test_counts_in_any_order_of_axes_are_not_copied_whole(monkeypatch):
    monkeypatch.setattr(curve_fit_many, "CHUNK_VALUES", 4000)
    t = np.linspace(0, 4, 400)
    frames = (1000 * decay(t, *P0)).astype(np.uint16)[:, None, None] + np.zeros((30, 40), np.uint16)
    tracemalloc.start()
    found = course_curve_fit_many(decay, t, np.moveaxis(frames, 0, -1), [2e3, 1, 500])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found.success.all() and peak < 2 * frames.nbytes


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("p0", np.ones((4, 3))),
        ("sigma", np.ones(5)),
        ("bounds", (0, np.ones((2, 3)))),
        ("xdata", T[1:]),
    ],
)
def test_a_bad_shape_is_named_beside_that_of_the_data(name, value):
    arguments = {"xdata": T, "ydata": decays(5), "p0": P0} | {name: value}
    shape = np.shape(value[1] if name == "bounds" else value)
    with pytest.raises(ValueError, match=r"ydata has shape \(5, 12\)") as caught:
        course_curve_fit_many(decay, **arguments)
    assert name in str(caught.value) and str(shape) in str(caught.value)


def test_a_fault_in_the_model_is_raised():
    with pytest.raises(ZeroDivisionError):
        course_curve_fit_many(lambda t, a: 1 / 0, T, decays(3))


def test_under_dask_through_xarray():
    xarray, _ = pytest.importorskip("xarray"), pytest.importorskip("dask.array")
    movie = xarray.DataArray(decays(6, 4), dims=("row", "column", "time")).chunk(row=2, column=3)

    def fit(block):
        found = course_curve_fit_many(decay, T, block, P0)
        return found.x, found.success

    x, success = xarray.apply_ufunc(
        fit,
        movie,
        input_core_dims=[["time"]],
        output_core_dims=[["parameter"], []],
        dask="parallelized",
        output_dtypes=[float, bool],
        dask_gufunc_kwargs={"output_sizes": {"parameter": 3}},
    )
    assert success.compute().all()
    assert_allclose(x.compute(), fit(movie.values)[0], rtol=1e-9)
