"""Every method refuses bad input at once, and says which argument is at fault."""

import tracemalloc

import numpy as np
import pytest
from problems import BOWL, CENTRE, FEASIBLE_METHODS, METHODS, Spy, assert_solved, cases, over
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, minimize

import scipy_course_methods as course

PLANE = LinearConstraint([[1, 1, 1]], 1, 1)
DENSE = [course.course_bfgs, course.course_sr1, course.course_newton]
BAD_ARGUMENTS = [
    ("x0", []),
    ("x0", [1.0, np.nan, 0.0]),
    ("x0", [1.0, np.inf, 0.0]),
    ("x0", [1j, 0, 0]),
    ("x0", ["a", "b", "c"]),
    ("bounds", [(0, 1), (0, 1)]),
    ("bounds", [(1, 0)] * 3),
    ("bounds", [(0, "one")] * 3),
    ("bounds", [(np.inf, np.inf)] * 3),
    ("bounds", [0, 1, 2]),
    ("bounds", Bounds([0, 0], [1, 1])),
    ("constraints", ["x > 0"]),
    ("gtol", -1e-3),
    ("gtol", np.nan),
    ("gtol", "small"),
    ("tol", -1),
    ("maxiter", np.nan),
    ("maxiter", "many"),
    ("maxfun", [1, 2]),
    ("maxtime", -1),
    ("norm", "two"),
    ("finite_diff", "5-point"),
    ("eps", np.inf),
    ("finite_diff_rel_step", [1e-6, 1e-6]),
    ("workers", 0),
]


@over(METHODS)
@pytest.mark.parametrize(("name", "value"), BAD_ARGUMENTS)
def test_bad_argument_is_refused_before_any_call(method, name, value):
    fun = Spy(BOWL.fun)
    with pytest.raises((TypeError, ValueError), match=rf"(?s){name} must.*got"):
        BOWL.solve(method, fun=fun, jac=None, **{name: value})
    assert fun.calls == 0


@over(METHODS)
@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("fun", np.ones(3)),
        ("fun", None),
        ("fun", "1"),
        ("fun", 1j),
        ("jac", np.ones(2)),
        ("jac", np.ones((3, 3))),
        ("jac", 1.0),
        ("jac", None),
    ],
)
def test_bad_value_is_refused_at_the_first_call(method, name, value):
    spy = Spy(lambda x: value)
    with pytest.raises((TypeError, ValueError), match=rf"(?s){name}.* must.*got"):
        BOWL.solve(method, **{name: spy})
    assert spy.calls == 1


@over(FEASIBLE_METHODS)
@cases(
    "arguments",
    {
        "dict": {"constraints": {"type": "eq", "fun": np.sum}},
        "nonlinear": {"constraints": NonlinearConstraint(np.sum, 1, 1)},
        "inequality": {"constraints": LinearConstraint([[1, 1, 1]], 0, 1)},
        "mixed rows": {"constraints": LinearConstraint(np.eye(3), [0, 0, 0], [0, 0, 1])},
        "mixed list": {"constraints": [PLANE, {"type": "ineq", "fun": np.sum}]},
        "bounds too": {"constraints": PLANE, "bounds": [(0, 1)] * 3},
    },
)
def test_other_constraints_name_the_method_that_takes_them(method, arguments):
    with pytest.raises(ValueError, match="course_constrained"):
        BOWL.solve(method, **arguments)


@over(DENSE)
def test_oversized_matrix_is_refused_before_it_is_made(method):
    x0 = np.ones(20_000)  # its matrix would take 3.2 GB
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"course_lbfgs|course_newton_cg"):
            minimize(lambda x: x @ x, x0, jac=lambda x: 2 * x, method=method)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 50 * x0.nbytes


@over(DENSE)
def test_size_limit_is_adjustable(method):
    with pytest.raises(ValueError, match="max_dense_size"):
        BOWL.solve(method, hess=None, max_dense_size=2)
    assert_solved(BOWL.solve(method, hess=None, max_dense_size=3), CENTRE)


@over([method for method in FEASIBLE_METHODS if method not in DENSE])
def test_matrix_free_methods_have_no_size_limit(method):
    result = BOWL.solve(method, hess=None, hessp=lambda x, p: BOWL.hess(x) @ p, max_dense_size=1)
    assert_solved(result, CENTRE)
