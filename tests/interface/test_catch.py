"""Functions that raise where they are undefined: the option `catch`, and our own probes."""

import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from problems import METHODS, assert_solved, over
from scipy.optimize import NonlinearConstraint, curve_fit, least_squares, minimize

import scipy_course_methods as course


class Signal(ValueError):
    """An exception that a program defines for its own use."""


def barrier(x, error=ValueError):
    """Least at 0.01, so near the edge of its domain that every method steps over that."""
    if x[0] <= 0:
        raise error("outside the domain")
    return 100 * x[0] - math.log(x[0]) + (x[1] - 1) ** 2


def barrier_gradient(x, error=ValueError):
    if x[0] <= 0:
        raise error("outside the domain")
    return np.array([100 - 1 / x[0], 2 * (x[1] - 1)])


@over(METHODS)
@pytest.mark.parametrize("jac", [barrier_gradient, None], ids=["jac", "no jac"])
def test_caught_exception_means_a_shorter_step(method, jac):
    result = minimize(barrier, [3, 0], (Signal,), method, jac, options={"catch": Signal})
    assert_solved(result, [0.01, 1], 1e-3)


@over([course.course_bfgs, course.course_constrained])
@pytest.mark.parametrize("catch", [(), KeyError, [KeyError, ArithmeticError]])
def test_any_other_exception_at_a_trial_point_passes(method, catch):
    with pytest.raises(ValueError, match="outside the domain"):
        minimize(barrier, [3, 0], method=method, options={"catch": catch})


@over(METHODS)
def test_exception_at_the_start_passes(method):
    with pytest.raises(ValueError, match="outside the domain"):
        minimize(barrier, [-1, 0], method=method, options={"catch": ValueError})


@over(METHODS)
@pytest.mark.parametrize("jac", [lambda x: 2 * x, None], ids=["jac", "no jac"])
def test_exception_that_the_run_cannot_get_around_passes(method, jac):
    def fun(x):
        if not np.array_equal(x, [1, 1]):
            raise KeyError("a fault of the program")
        return x @ x

    with pytest.raises(KeyError, match="a fault"):
        minimize(fun, [1, 1], jac=jac, method=method, options={"catch": KeyError})


def test_constraint_that_raises():
    limit = NonlinearConstraint(lambda x: math.log(x[0]), -5, np.inf)
    options = {"catch": ValueError}
    result = minimize(
        sum, [3], constraints=limit, method=course.course_constrained, options=options
    )
    assert_solved(result, [math.exp(-5)])


@pytest.mark.parametrize("workers", [False, True])
def test_differences_take_the_other_side_of_an_edge(workers):
    def residuals(x):
        return [math.sqrt(1 - x[0]) ** 3 - 0.125, x[1] - 2]

    with ThreadPoolExecutor(2) as pool:
        result = course.course_least_squares(
            residuals, [1, 0], workers=pool.map if workers else None, catch=ValueError
        )
    assert_solved(result, [0.75, 2])


def test_curve_fit_takes_catch():
    t = np.linspace(1, 5, 20)

    def model(t, a, edge):
        return np.array([a * math.log(each - edge) for each in t])

    found = course.course_curve_fit(model, t, 2 * np.log(t - 0.99), [1, 0.1], catch=ValueError)[0]
    assert found == pytest.approx([2, 0.99])


@pytest.mark.parametrize(
    "catch", ["ValueError", ValueError("x"), (ValueError, 3), KeyboardInterrupt]
)
def test_bad_catch_is_refused(catch):
    with pytest.raises(ValueError, match="catch must be a subclass of Exception"):
        minimize(sum, [1], method=course.course_bfgs, options={"catch": catch})
    with pytest.raises(ValueError, match="catch must be"):
        course.use_course_methods(catch=catch)


def switched_off(t, critical, level, error=ValueError):
    """The first parameter has no effect, and must stay above the data."""
    if critical < t.max():
        raise error("below the data")
    return level + 0 * t


def test_check_that_goes_where_the_model_raises_breaks_nothing():
    t = np.linspace(250, 290, 9)
    result = course.course_least_squares(lambda p: switched_off(t, *p) - t, [300, 4])
    assert_solved(result, [300, 270])


def test_programs_own_exception_passes_even_at_a_check():
    t = np.linspace(250, 290, 9)
    with pytest.raises(Signal):
        course.course_least_squares(lambda p: switched_off(t, *p, Signal) - t, [300, 4])


@pytest.mark.parametrize("name", ["BFGS", "L-BFGS-B", "SLSQP"])
@pytest.mark.parametrize("error", [ValueError, ZeroDivisionError, np.linalg.LinAlgError])
def test_backend_catches_built_in_errors(name, error):
    with course.use_course_methods():
        assert_solved(minimize(barrier, [3, 0], (error,), name), [0.01, 1], 1e-3)


@pytest.mark.parametrize(("error", "catch"), [(Signal, None), (KeyError, None), (ValueError, ())])
def test_backend_passes_other_exceptions(error, catch):
    with course.use_course_methods(catch=catch), pytest.raises(error):
        minimize(barrier, [3, 0], (error,))


def test_backends_catch_is_pickled_with_it():
    with pickle.loads(pickle.dumps(course.use_course_methods(catch=Signal))):
        assert_solved(minimize(barrier, [3, 0], (Signal,)), [0.01, 1], 1e-3)


@pytest.mark.parametrize("x0", [[1, 1], [1, 0], [1, 2]])
def test_trf_under_the_backend_never_calls_the_model_on_a_bound(x0):
    def residuals(x):
        assert 0 < x[0] < 3 and 0 < x[1] < 2
        return [x[0] + 1, x[1] - 5]

    with course.use_course_methods():
        result = least_squares(residuals, x0, bounds=(0, [3, 2]))
    assert_solved(result, [0, 2], 1e-9)
    assert result.active_mask.tolist() == [-1, 1]


def test_backend_still_refuses_a_start_outside_the_bounds():
    with course.use_course_methods(), pytest.raises(ValueError, match=r"bounds|infeasible"):
        curve_fit(lambda t, a: a * t, [1, 2], [1, 2], [-1], bounds=(0, 5))
