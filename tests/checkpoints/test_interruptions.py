"""An exception leaves a run unchanged, and carries the best point so far."""

import pickle
import traceback
from dataclasses import dataclass

import numpy as np
import pytest
from problems import METHODS, over
from scipy import optimize
from scipy.optimize import minimize, rosen

import scipy_course_methods as course

X0 = np.zeros(4)
T = np.linspace(0, 3, 20)


def failing(function, after, error):
    calls = iter(range(after))

    def wrapped(*arguments):
        if next(calls, None) is None:
            raise error
        return function(*arguments)

    return wrapped


@over(METHODS)
@pytest.mark.parametrize("kind", [KeyboardInterrupt, SystemExit, RuntimeError, StopIteration])
def test_every_method_and_exception(method, kind):
    error = kind("mine")
    with pytest.raises(kind) as caught:
        minimize(failing(rosen, 60, error), X0, method=method)
    best = error.best_result
    assert caught.value is error and error.args == ("mine",)
    assert not best.success and best.fun == rosen(best.x) < rosen(X0) and best.nfev == 61
    assert f"best_result. There f = {best.fun:.10g}" in "".join(traceback.format_exception(error))
    assert pickle.loads(pickle.dumps(error)).best_result.fun == best.fun


def test_under_constraints_the_best_point_is_feasible():
    disc, error = {"type": "ineq", "fun": lambda x: 1 - x @ x}, KeyboardInterrupt()
    with pytest.raises(KeyboardInterrupt):
        minimize(failing(rosen, 40, error), X0, constraints=disc, method=course.course_constrained)
    assert error.best_result.x @ error.best_result.x <= 1 + 1e-8 and error.best_result.fun <= 3


@pytest.mark.parametrize("fit", [course.course_curve_fit, optimize.curve_fit])
def test_a_fit_directly_and_under_the_backend(fit):
    def model(t, a, k):
        return a * np.exp(-k * t)

    error = OSError()
    with course.use_course_methods(), pytest.raises(OSError):
        fit(failing(model, 9, error), T, model(T, 3, 2), [1, 1])
    best = error.best_result
    assert best.fun == pytest.approx(model(T, *best.x) - model(T, 3, 2))
    assert best.cost < np.sum((model(T, 1, 1) - model(T, 3, 2)) ** 2) / 2


def test_the_backend_at_any_call_but_the_first():
    with course.use_course_methods():
        for after in range(1, minimize(rosen, [0.9, 0.8]).nfev):
            with pytest.raises(KeyboardInterrupt) as caught:
                minimize(failing(rosen, after, KeyboardInterrupt), [0.9, 0.8])
            assert caught.value.best_result.fun == rosen(caught.value.best_result.x)


def test_an_exception_at_the_start_has_no_best_point():
    with pytest.raises(KeyError) as caught:
        minimize(failing(rosen, 0, KeyError), X0, method=course.course_bfgs)
    assert not hasattr(caught.value, "best_result")


def test_the_outer_run_of_two_speaks():
    inner = failing(rosen, 300, KeyboardInterrupt)

    def outer(x):
        return x @ x + minimize(inner, [0, 0], method=course.course_bfgs).fun

    with pytest.raises(KeyboardInterrupt) as caught:
        minimize(outer, np.ones(3), method=course.course_bfgs)
    assert caught.value.best_result.x.size == 3 and len(caught.value.__notes__) == 1


def test_a_frozen_exception_passes_as_it_is():
    @dataclass(frozen=True)
    class Frozen(Exception):
        code: int

    with pytest.raises(Frozen):
        minimize(failing(rosen, 2, Frozen(1)), X0, method=course.course_bfgs)
