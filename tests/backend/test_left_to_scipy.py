"""The calls that stay with SciPy run as they would without us, and the log says why."""

import inspect
import warnings
from unittest import mock

import pytest
from scipy import optimize
from scipy.optimize import minimize, rosen, rosen_der

from scipy_course_methods import course_cg, use_course_methods
from scipy_course_methods.backend import hooks, switch, versions

X0 = [-1.2, 1.0]


@pytest.mark.parametrize(
    ("call", "said"),
    [
        (lambda: minimize(rosen, X0, method="Nelder-Mead"), "uses no derivatives"),
        (lambda: optimize.fmin(rosen, X0, disp=0), "Nelder-Mead uses no derivatives"),
        (lambda: minimize(rosen, X0, method=course_cg), "a method of its own choice"),
        (lambda: minimize(rosen, X0, method="TNC"), "--use says so"),
    ],
)
def test_the_reason_is_given(call, said):
    with use_course_methods({"TNC": None}) as log:
        call()
    assert not log.sites and list(log.left.values()) == [1]
    assert "1 left to SciPy" in str(log) and said in str(log) and said in log._repr_html_()


@pytest.mark.skipif(versions.SCIPY > versions.LATEST_KNOWN, reason="this SciPy may differ")
@pytest.mark.parametrize("name", versions.PARAMETERS)
def test_the_installed_scipy_is_known(name):
    hook = hooks.Hook(name, getattr(optimize, name), None)
    assert versions.unknown_part(hook, {}, set()) is None
    assert hook.signature.parameters.keys() <= versions.PARAMETERS[name]


def later_scipy(monkeypatch, parameters):
    namespace = {"__name__": "scipy.optimize.later"}
    exec(f"def leastsq({parameters}): return 'by SciPy', 1", namespace)
    monkeypatch.setattr(optimize, "leastsq", namespace["leastsq"])


@pytest.mark.parametrize(
    ("parameters", "keywords", "said"),
    [
        ("func, x0, weights=None", {"weights": 1}, "uses weights"),
        ("func, x0, **more", {"weights": 1}, "uses more"),
        ("residuals, x0", {}, "uses residuals"),
        ("func, x0, full_output=True", {}, "new default for full_output"),
    ],
)
def test_a_signature_that_we_do_not_know(monkeypatch, parameters, keywords, said):
    later_scipy(monkeypatch, parameters)
    with use_course_methods() as log:
        assert optimize.leastsq(rosen_der, X0, **keywords)[0] == "by SciPy"
    assert said in str(log)


def test_a_new_parameter_that_the_call_does_not_use(monkeypatch):
    later_scipy(monkeypatch, "func, x0, weights=None")
    with use_course_methods():
        assert optimize.leastsq(lambda x: x - 2, X0)[0] == pytest.approx([2, 2])


def test_an_option_that_a_later_scipy_may_know(monkeypatch):
    monkeypatch.setattr(versions, "LATEST_KNOWN", (1, 0))
    with use_course_methods() as log, pytest.warns(optimize.OptimizeWarning):
        minimize(rosen, X0, options={"novel": 1})
    assert len(log) == 0 and "the option novel" in str(log)


def test_a_function_that_has_gone(monkeypatch):
    def find(name):
        return None if name == "fmin_tnc" else hooks.scipys_function(name)

    monkeypatch.setattr(switch, "scipys_function", find)
    with use_course_methods() as log:
        minimize(rosen, X0)
    assert len(log) == 1 and "fmin_tnc is left to SciPy" in str(log)


def test_scipys_warnings_point_where_they_do_without_the_backend():
    def place():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            minimize(rosen, X0, method="Nelder-Mead", jac=rosen_der)
        return caught[0].filename, caught[0].lineno

    without = place()  # the caller, except in SciPy 1.11
    with use_course_methods():
        assert place() == without


def test_mocks_and_introspection_work():
    source = inspect.getsource(minimize)
    with mock.patch("scipy.optimize.minimize", autospec=True), use_course_methods() as log:
        assert inspect.getsource(minimize) == source and minimize(rosen, X0).success
    assert len(log) == 1
