"""Every method calls back as SciPy's do."""

from collections import deque

import numpy as np
import pytest
from problems import BOWL, CENTRE, METHODS, ROSENBROCK, assert_same_run, assert_solved, over
from scipy.optimize import OptimizeResult

pytestmark = over(METHODS)


def test_one_call_an_iteration_and_none_for_the_start(method):
    seen = []
    result = ROSENBROCK.solve(
        method, callback=lambda x: seen.append(x), maxiter=30, return_all=True
    )
    assert len(seen) == result.nit
    np.testing.assert_array_equal(seen, result.allvecs[1:])


def test_intermediate_result(method):
    seen = []

    def callback(*, intermediate_result):
        seen.append(intermediate_result)

    result = BOWL.solve(method, callback=callback)
    assert len(seen) == result.nit
    assert all(isinstance(state, OptimizeResult) for state in seen)
    assert [state.fun for state in seen] == [BOWL.fun(state.x) for state in seen]
    np.testing.assert_array_equal(seen[-1].x, result.x)


def test_x_and_state_form_stops_on_true(method):
    result = ROSENBROCK.solve(method, callback=lambda x, state: state.nit == 2)
    assert (result.nit, result.success) == (2, False)


def test_callback_without_a_signature_gets_x(method):
    seen = deque()
    result = BOWL.solve(method, callback=seen.append)
    np.testing.assert_array_equal(seen[-1], result.x)


def test_stop_iteration_ends_the_run_there(method):
    seen = []

    def callback(x):
        seen.append(x)
        if len(seen) == 3:
            raise StopIteration

    result = ROSENBROCK.solve(method, callback=callback)
    assert (result.success, result.status, result.nit) == (False, 99, 3)
    assert "StopIteration" in result.message
    np.testing.assert_array_equal(result.x, seen[-1])
    assert result.fun == ROSENBROCK.fun(result.x)


def test_callback_cannot_change_the_run(method):
    def overwrite(intermediate_result):
        for value in intermediate_result.values():
            if isinstance(value, np.ndarray):
                value.fill(np.nan)

    plain = BOWL.solve(method)
    assert_same_run(BOWL.solve(method, callback=overwrite), plain)
    assert_same_run(BOWL.solve(method, callback=lambda x: x.fill(np.nan)), plain)


def test_true_stops_only_the_twins_of_trust_constr(method):
    assert_solved(BOWL.solve(method, callback=lambda x: True), CENTRE)  # a form that it lacks
    result = BOWL.solve(method, callback=lambda intermediate_result: True)
    if method.__name__ in ("course_sr1", "course_constrained", "course_interior_point"):
        assert (result.nit, result.success) == (1, False)
    else:
        assert_solved(result, CENTRE)


def test_callback_must_be_callable(method):
    with pytest.raises(TypeError, match="callback"):
        BOWL.solve(method, callback=3)
