"""`backtracking_search` and `strong_wolfe_search` on their own."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import BOWL, LOG_LOSS, ROSENBROCK, Spy, over

from scipy_course_methods import backtracking_search, strong_wolfe_search

both = over([backtracking_search, strong_wolfe_search])
fun, jac = ROSENBROCK.fun, ROSENBROCK.jac
X0 = np.array(BOWL.x0)


@st.composite
def lines(draw):
    """Draw a point and a descent direction of any length for Rosenbrock's function."""
    x, direction = np.random.default_rng(draw(st.integers(0, 10**6))).normal(size=(2, 3))
    return x, -np.sign(direction @ jac(x)) * 10.0 ** draw(st.integers(-6, 6)) * direction


@given(line=lines(), c1=st.sampled_from([1e-4, 0.4]), shrink=st.sampled_from([0.1, 0.5, 0.8]))
def test_backtracking_returns_the_first_step_with_enough_decrease(line, c1, shrink):
    x, direction = line
    step = 2.0
    while fun(x + step * direction) > fun(x) + c1 * step * direction @ jac(x):
        step *= shrink
    found = backtracking_search(fun, jac, x, direction, step=2.0, c1=c1, shrink=shrink)
    assert found.success
    assert found.step == pytest.approx(step, rel=1e-12, abs=0)


@given(line=lines(), factors=st.sampled_from([(1e-4, 0.9), (1e-4, 0.01), (0.4, 0.5)]))
def test_strong_wolfe_conditions_hold(line, factors):
    (x, direction), (c1, c2) = line, factors
    found = strong_wolfe_search(fun, jac, x, direction, c1=c1, c2=c2)
    end, slope = x + found.step * direction, direction @ jac(x)
    assert found.success
    assert fun(end) <= fun(x) + c1 * found.step * slope
    assert abs(direction @ jac(end)) <= -c2 * slope


@both
def test_result_describes_the_new_point(method):
    spied, direction = BOWL.spied(), -BOWL.jac(X0)
    found = method(spied.fun, spied.jac, X0, direction)
    np.testing.assert_allclose(found.x, X0 + found.step * direction)
    assert found.fun == BOWL.fun(found.x)
    np.testing.assert_array_equal(found.jac, BOWL.jac(found.x))
    assert (found.nfev, found.njev) == (spied.fun.calls, spied.jac.calls)


@both
def test_acceptable_first_step_is_taken(method):
    found = method(lambda x: x @ x, lambda x: 2 * x, [3.0, 4.0], [-3.0, -4.0])
    assert (found.step, found.nfev) == (1.0, 2)


@both
def test_without_jac(method):
    spy = Spy(BOWL.fun)
    found = method(spy, None, X0, -BOWL.jac(X0))
    assert found.success
    assert found.nfev == spy.calls
    np.testing.assert_allclose(found.jac, BOWL.jac(found.x), atol=1e-5)


@both
def test_backs_off_from_nan(method):
    found = method(LOG_LOSS.fun, LOG_LOSS.jac, LOG_LOSS.x0, [-100.0, -100.0])
    assert found.success
    assert found.fun < LOG_LOSS.fun(np.array(LOG_LOSS.x0))


@both
def test_wrong_gradient_fails_with_no_step(method):
    found = method(BOWL.fun, lambda x: -BOWL.jac(x), X0, BOWL.jac(X0))
    assert (found.success, found.step) == (False, 0)
    np.testing.assert_array_equal(found.x, X0)


def test_wolfe_search_ends_on_an_unbounded_line():
    found = strong_wolfe_search(np.sum, np.ones_like, [0.0], [-1.0])
    assert not found.success
    assert -np.inf < found.fun <= 0


@both
@pytest.mark.parametrize(
    ("name", "value"),
    [("direction", BOWL.jac(X0)), ("direction", [1, 1]), ("step", 0), ("c1", 1), ("x", [np.nan])],
)
def test_bad_input_is_refused(method, name, value):
    with pytest.raises(ValueError, match=f"{name} must"):
        method(BOWL.fun, BOWL.jac, **{"x": X0, "direction": -BOWL.jac(X0), name: value})


def test_c1_must_be_below_c2():
    with pytest.raises(ValueError, match="c2"):
        strong_wolfe_search(BOWL.fun, BOWL.jac, X0, -BOWL.jac(X0), c1=0.5, c2=0.4)
