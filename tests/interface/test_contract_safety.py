"""Every method keeps its limits, its best point and its counts, and leaves no trace."""

import warnings

import numpy as np
import pytest
from problems import (
    BOWL,
    CENTRE,
    LOG_LOSS,
    METHODS,
    RATES,
    ROSENBROCK,
    Spy,
    assert_same_run,
    assert_solved,
    cases,
    over,
)

pytestmark = over(METHODS)


@pytest.mark.parametrize("outside", [np.nan, np.inf, 1e300])
@cases("given", {"jac": {}, "no jac": {"jac": None, "hess": None}})
def test_bad_trial_value_means_a_shorter_step(method, outside, given):
    def fun(x):
        return LOG_LOSS.fun(x) if (x > 0).all() else outside

    assert_solved(LOG_LOSS.solve(method, fun=fun, **given), RATES)


def test_bad_trial_gradient_means_a_shorter_step(method):
    jac = Spy(lambda x: np.full(3, np.nan) if jac.calls == 2 else BOWL.jac(x))
    assert_solved(BOWL.solve(method, jac=jac), CENTRE)


@pytest.mark.parametrize("given", ["f", "f jac", "f jac hess", "f jac hessp"])
def test_counts_are_exact(method, given):
    spies = {
        "jac": Spy(BOWL.jac),
        "hess": Spy(BOWL.hess),
        "hessp": Spy(lambda x, p: BOWL.hess(x) @ p),
    }
    fun = Spy(BOWL.fun)
    chosen = {name: spy if name in given.split() else None for name, spy in spies.items()}
    result = BOWL.solve(method, fun=fun, **chosen)
    assert_solved(result, CENTRE)
    assert result.nfev == fun.calls
    if chosen["jac"]:
        assert result.njev == spies["jac"].calls
        assert result.get("nhev", 0) == spies["hess"].calls + spies["hessp"].calls
    else:
        assert 0 < 3 * result.njev <= result.nfev


@cases("given", {"jac": {}, "no jac": {"jac": None, "hess": None}})
def test_maxfun_is_a_hard_limit(method, given):
    for maxfun in range(1, 16):
        fun = Spy(ROSENBROCK.fun)
        result = ROSENBROCK.solve(method, fun=fun, maxfun=maxfun, **given)
        assert result.nfev == fun.calls <= maxfun
        assert (result.success, result.status) == (False, 1)
        assert "maxfun" in result.message
        assert result.fun == ROSENBROCK.fun(result.x) <= ROSENBROCK.fun(ROSENBROCK.x0)


def test_maxfun_holds_with_jac_true(method):
    for maxfun in range(1, 12):
        both = Spy(lambda x: (ROSENBROCK.fun(x), ROSENBROCK.jac(x)))
        result = ROSENBROCK.solve(method, fun=both, jac=True, hess=None, maxfun=maxfun)
        assert result.nfev == both.calls <= maxfun


def test_interrupted_run_keeps_its_best_iterate(method):
    for maxfun in range(2, 16):
        result = ROSENBROCK.solve(method, maxfun=maxfun, return_all=True)
        assert result.fun <= min(map(ROSENBROCK.fun, result.allvecs))
        np.testing.assert_array_equal(result.get("grad", result.jac), ROSENBROCK.jac(result.x))


def test_no_time_leaves_the_start(method):
    result = BOWL.solve(method, maxtime=0)
    assert (result.success, result.status, result.nit, result.nfev) == (False, 1, 0, 1)
    assert "maxtime" in result.message
    assert result.fun == BOWL.fun(BOWL.x0)


def test_ample_limits_change_nothing(method):
    plain = BOWL.solve(method)
    assert_same_run(BOWL.solve(method, maxtime=1e6, maxfun=plain.nfev), plain)


def test_functions_may_overwrite_x_and_reuse_their_output(method):
    def careless(function):
        output = np.array(function(CENTRE))

        def call(x):
            output[...] = function(x)
            x.fill(np.nan)
            return output

        return call

    functions = {name: careless(getattr(BOWL, name)) for name in ("fun", "jac", "hess")}
    assert_same_run(BOWL.solve(method, **functions), BOWL.solve(method))


def test_arrays_that_functions_see_or_return_never_change(method):
    kept = []

    def keeping(function):
        def call(x):
            value = np.asfortranarray(function(x))  # the order that LAPACK can overwrite
            kept.extend([(x, x.copy()), (value, value.copy())])
            return value

        return call

    functions = {name: keeping(getattr(ROSENBROCK, name)) for name in ("fun", "jac", "hess")}
    result = ROSENBROCK.solve(method, x0=[0.0, 1.0], maxiter=10, **functions)
    arrays = [value for value in result.values() if isinstance(value, np.ndarray)]
    for array, copy in kept:
        np.testing.assert_array_equal(array, copy)
        assert not any(np.shares_memory(array, field) for field in arrays)


@pytest.mark.parametrize("maxiter", [0, None])
def test_start_is_neither_changed_nor_kept(method, maxiter):
    x0 = np.array(BOWL.x0)
    result = BOWL.solve(method, x0=x0, maxiter=maxiter, return_all=True)
    np.testing.assert_array_equal(x0, BOWL.x0)
    assert not any(np.shares_memory(x0, x) for x in (result.x, *result.allvecs))


@pytest.mark.parametrize("where", ["fun", "jac"])
@pytest.mark.parametrize("kind", [StopIteration, ValueError, OverflowError, np.linalg.LinAlgError])
def test_exceptions_pass_through(method, where, kind):
    error = kind("the user's own")

    def fail_later(x):
        if spy.calls == 3:
            raise error
        return getattr(BOWL, where)(x)

    spy = Spy(fail_later)
    with pytest.raises(kind) as caught:
        BOWL.solve(method, **{where: spy})
    assert caught.value is error


def test_callbacks_exception_passes_through(method):
    with pytest.raises(ZeroDivisionError):
        BOWL.solve(method, callback=lambda x: 1 / 0)


def test_users_own_warnings_are_not_hidden(method):
    def fun(x):
        np.log(np.zeros(1))
        return BOWL.fun(x)

    with pytest.warns(RuntimeWarning, match="divide by zero"):
        BOWL.solve(method, fun=fun)


def test_own_arithmetic_is_silent_whatever_numpy_is_told(method):
    with np.errstate(all="raise"):
        result = LOG_LOSS.solve(method)
        assert set(np.geterr().values()) == {"raise"}
    assert_solved(result, RATES)


def test_no_global_state(method):
    def state():
        generator = np.random.get_state()  # noqa: NPY002
        return np.geterr(), list(warnings.filters), generator[1].tolist(), generator[2]

    before, first = state(), BOWL.solve(method, jac=None, hess=None)
    LOG_LOSS.solve(method)
    assert_same_run(BOWL.solve(method, jac=None, hess=None), first)
    assert state() == before
