"""Every method takes what `minimize` hands over, and returns what its callers read."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from problems import (
    BOWL,
    CENTRE,
    METHODS,
    Problem,
    Spy,
    assert_same_run,
    assert_solved,
    cases,
    over,
    quietly,
)
from scipy.optimize import OptimizeResult, OptimizeWarning, basinhopping, shgo

pytestmark = over(METHODS)

SHIFTED = Problem(
    lambda x, shift: BOWL.fun(x - shift),
    lambda x, shift: BOWL.jac(x - shift),
    lambda x, shift: BOWL.hess(x - shift),
    BOWL.x0,
)


def test_result_has_scipys_fields_and_types(method):
    result = BOWL.solve(method)
    assert isinstance(result, OptimizeResult)
    assert result.success is True
    assert result.status == 0
    assert result.x.dtype == np.float64
    assert isinstance(result.fun, float)
    assert result.fun == BOWL.fun(result.x)
    np.testing.assert_array_equal(result.get("grad", result.jac), BOWL.jac(result.x))
    assert {type(result[name]) for name in ("status", "nit", "nfev", "njev")} == {int}
    assert result.message[:20] in repr(result)


@cases("args", {"tuple": (1.0,), "number": 1.0, "list": [1.0, 1.0, 1.0]})
def test_args_reach_every_function(method, args):
    assert_solved(SHIFTED.solve(method, args=args), CENTRE + 1)


def test_args_reach_hessp_and_differences(method):
    def hessp(x, p, shift):
        return SHIFTED.hess(x, shift) @ p

    assert_solved(SHIFTED.solve(method, args=(1.0,), jac=None, hess=None, hessp=hessp), CENTRE + 1)


def test_jac_true_takes_the_same_steps_and_counts_its_calls(method):
    both = Spy(lambda x: (BOWL.fun(x), BOWL.jac(x)))
    result = BOWL.solve(method, fun=both, jac=True)
    np.testing.assert_allclose(result.x, BOWL.solve(method).x, rtol=1e-12)
    assert result.success
    assert result.nfev == both.calls


def test_direct_call(method):
    result = method(lambda x: (BOWL.fun(x), BOWL.jac(x)), BOWL.x0, jac=True, gtol=1e-8)
    assert_solved(result, CENTRE, 1e-7)


@cases(
    "x0",
    {
        "list": [1.0, 0.0, 3.0],
        "integers": [1, 0, 3],
        "unsigned": np.array([1, 0, 3], np.uint8),
        "float32": np.array([1, 0, 3], np.float32),
        "float16": np.array([1, 0, 3], np.float16),
        "strided": np.array([1.0, 9, 0, 9, 3])[::2],
        "read-only": np.broadcast_to([1.0, 0.0, 3.0], 3),
    },
)
def test_any_real_start_is_run_in_double_precision(method, x0):
    fun = Spy(BOWL.fun)
    assert_same_run(
        BOWL.solve(method, fun=fun, x0=x0), BOWL.solve(method, x0=np.array([1.0, 0, 3]))
    )
    assert {x.dtype for x in fun.points} == {np.dtype(float)}


@cases("jac", {"jac": lambda x: np.sinh(x - 2), "scalar": lambda x: np.sinh(x[0] - 2), "no": None})
def test_one_variable(method, jac):
    problem = Problem(quietly(lambda x: np.cosh(x - 2)), jac, lambda x: np.cosh(x - 2), 0.0)
    assert_solved(problem.solve(method), [2.0])


def test_values_may_be_lists_and_one_element_arrays(method):
    result = BOWL.solve(
        method,
        fun=lambda x: np.array([[BOWL.fun(x)]]),
        jac=lambda x: BOWL.jac(x).tolist(),
        hess=lambda x: BOWL.hess(x).tolist(),
    )
    assert_same_run(result, BOWL.solve(method))


@cases("empty", {"none": None, "tuple": (), "list": []})
def test_empty_constraints_mean_none(method, empty):
    assert_same_run(BOWL.solve(method, constraints=empty), BOWL.solve(method))


def test_options_of_pipelines_are_known(method):
    result = BOWL.solve(method, disp=0, maxiter=1e3, tol=1e-8, ftol=1e-15, maxfun=15000)
    assert_solved(result, CENTRE)


def test_none_is_an_options_default(method):
    assert_same_run(BOWL.solve(method, maxiter=None, gtol=None), BOWL.solve(method))


@pytest.mark.parametrize(("typo", "meant"), [("max_iter", "maxiter"), ("gtoll", "gtol")])
def test_unknown_option_warns_with_the_nearest_name(method, typo, meant):
    with pytest.warns(OptimizeWarning, match=f"{typo}.*'{meant}'") as caught:
        result = BOWL.solve(method, **{typo: 1})
    assert len(caught) == 1
    assert caught[0].filename.endswith("problems.py")  # the line that calls minimize
    assert_solved(result, CENTRE)


def test_method_and_result_pickle(method):
    assert method.__name__.startswith("course_")
    assert pickle.loads(pickle.dumps(method)) is method
    result = BOWL.solve(method, history=True, return_all=True)
    assert_same_run(pickle.loads(pickle.dumps(result)), result)


def test_threads_do_not_disturb_each_other(method):
    def solve(shift):
        return SHIFTED.solve(method, args=(shift,))

    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(solve, range(8)))
    for shift, result in enumerate(together):
        assert_same_run(result, solve(shift))


def test_objective_may_itself_minimise(method):
    def outer(x):
        return BOWL.solve(method, maxiter=2).fun + BOWL.fun(x)

    assert_solved(BOWL.solve(method, fun=outer), CENTRE)


def test_global_optimisers_can_call_it(method):
    local = {"method": method, "jac": BOWL.jac}
    hopped = basinhopping(BOWL.fun, BOWL.x0, niter=1, minimizer_kwargs=local)
    np.testing.assert_allclose(hopped.x, CENTRE, atol=1e-4)
    found = shgo(lambda x: np.cosh(x[0] - 1), [(-3, 3)], minimizer_kwargs={"method": method})
    np.testing.assert_allclose(found.x, [1], atol=1e-4)
