"""The unusual forms of input that SciPy takes have the same meaning here."""

import contextlib
import io
from concurrent.futures import ThreadPoolExecutor
from types import MappingProxyType

import numpy as np
import pytest
from problems import BOWL, CENTRE, METHODS, ROSENBROCK, assert_same_run, assert_solved, cases, over
from scipy.optimize import BFGS, SR1, Bounds, NonlinearConstraint, minimize

import scipy_course_methods as course

FAR_BALL = NonlinearConstraint(lambda x: x @ x, -np.inf, 1e4, lambda x: 2 * x)
TRUST_CONSTR_TWINS = cases(
    "twin",
    {
        "sr1": {"method": course.course_sr1},
        "free": {"method": course.course_constrained},
        "constrained": {"method": course.course_constrained, "constraints": FAR_BALL},
    },
)


@over(METHODS)
def test_nan_is_a_missing_bound(method):
    pairs = [(None, CENTRE[0] - 1), (CENTRE[1] + 1, None), (None, None)]
    floats, expected = np.array(pairs, dtype=float), BOWL.solve(method, bounds=pairs)
    for bounds in (floats, floats.tolist(), Bounds(*floats.T)):
        assert_same_run(BOWL.solve(method, bounds=bounds), expected)


@over(METHODS)
@pytest.mark.parametrize(("maxiter", "nit"), [(2.1, 3), (np.array([2]), 2), (-1, 0), (-np.inf, 0)])
def test_any_number_is_a_limit_on_iterations(method, maxiter, nit):
    result = ROSENBROCK.solve(method, maxiter=maxiter)
    assert (result.status, result.nit) == (1, nit)


@over(METHODS)
@pytest.mark.parametrize(("maxfun", "nfev"), [(3.9, 3), (0, 1)])
def test_any_number_is_a_limit_on_calls(method, maxfun, nfev):
    result = ROSENBROCK.solve(method, maxfun=maxfun)
    assert (result.status, result.nfev) == (1, nfev)


@over(METHODS)
def test_complex_type_with_real_values(method):
    fun, jac = lambda x: BOWL.fun(x) * (1 + 1e-17j), lambda x: BOWL.jac(x) + 0j
    assert_same_run(BOWL.solve(method, fun=fun, jac=jac), BOWL.solve(method))


@over(METHODS)
@pytest.mark.parametrize("name", ["eps", "finite_diff_rel_step"])
def test_sign_of_a_step_is_moot_and_zero_leaves_it_open(method, name):
    def run(step):
        return BOWL.solve(method, jac=None, **{name: step})

    assert_same_run(run(-1e-7), run(1e-7))
    assert_same_run(run(0), run(None))
    assert_solved(run([0, -1e-7, 1e-7]), CENTRE)


def test_gradient_in_the_shape_of_a_matrix_of_parameters():
    target = np.arange(6.0).reshape(2, 3)
    result = minimize(
        lambda x: (np.sum((x.reshape(2, 3) - target) ** 2), 2 * (x.reshape(2, 3) - target)),
        np.ones(6),
        jac=True,
        method=course.course_lbfgs,
    )
    assert_solved(result, target.ravel())


def test_any_mapping_as_a_constraint_and_records_as_bounds():
    given = MappingProxyType({"type": "ineq", "fun": lambda x, a, b: x[0] - b, "args": range(2)})
    bounds = np.array([(-5, 5), (2, 5)], dtype=[("low", float), ("high", float)])
    problem = {"bounds": bounds, "constraints": [given], "method": course.course_constrained}
    assert_solved(minimize(lambda x: x @ x, [3.0, 3.0], **problem), [1, 2])


def test_pair_may_have_further_items():
    result = course.course_bfgs(lambda x: (BOWL.fun(x), BOWL.jac(x), "more"), BOWL.x0, jac=True)
    assert_solved(result, CENTRE)
    with pytest.raises(ValueError, match="jac=True"):
        course.course_bfgs(BOWL.fun, BOWL.x0, jac=True)


def test_workers_run_under_the_users_error_settings():
    seen = set()

    def fun(x):
        seen.add(np.geterr()["over"])
        return BOWL.fun(x)

    with ThreadPoolExecutor(1) as pool, np.errstate(over="raise"):
        BOWL.solve(course.course_bfgs, fun=fun, jac=None, workers=pool.map)
    assert seen == {"raise"}


@TRUST_CONSTR_TWINS
def test_progress_bar_closes_if_the_first_call_raises(twin):
    pytest.importorskip("tqdm")
    with contextlib.redirect_stderr(io.StringIO()) as shown:
        with pytest.raises(ZeroDivisionError) as kept:  # its traceback keeps the bar alive
            minimize(lambda x: 1 / 0, [1.0], options={"progress": True}, **twin)
        assert kept.traceback and shown.getvalue().endswith("\n")


@TRUST_CONSTR_TWINS
def test_optional_second_argument_gets_the_state(twin):
    seen = []
    for callback in (lambda x, res=None: seen.append(res), lambda *given: seen.append(given[1])):
        result = BOWL.solve(callback=callback, **twin)
        assert seen[-1].nit == result.nit
        seen.clear()


@TRUST_CONSTR_TWINS
def test_callbacks_written_for_slsqp_still_get_x_alone(twin):
    seen = []
    for callback in (lambda x, into=seen: into.append(x), lambda *given: seen.append(*given)):
        result = BOWL.solve(callback=callback, **twin)
        assert np.shape(seen) == (result.nit, 3)
        seen.clear()


@TRUST_CONSTR_TWINS
def test_fields_of_trust_constrs_algorithm(twin):
    wanted = {"tr_radius", "constr_penalty", "barrier_parameter", "barrier_tolerance", "method"}
    wanted |= {"cg_niter", "cg_stop_cond"}
    states = []
    result = BOWL.solve(callback=lambda x, state: states.append(state), **twin)
    assert wanted <= set(result) & set(states[0])


@TRUST_CONSTR_TWINS
@pytest.mark.parametrize("kind", [BFGS, SR1])
def test_strategy_satisfies_the_last_secant_equation(twin, kind):
    strategy = kind()
    result = ROSENBROCK.solve(hess=strategy, maxiter=8, return_all=True, **twin)
    last = result.allvecs[-1]
    before = next(x for x in result.allvecs[::-1] if (x != last).any())
    change = ROSENBROCK.jac(last) - ROSENBROCK.jac(before)
    assert strategy.dot(last - before) == pytest.approx(change)
