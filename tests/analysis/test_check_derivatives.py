"""`check_derivatives` finds the entries that were spoilt, and no others."""

import numpy as np
import pytest
from problems import ROSENBROCK, Spy, cases
from scipy import sparse
from scipy.optimize import NonlinearConstraint, rosen, rosen_der, rosen_hess, rosen_hess_prod
from scipy.sparse.linalg import aslinearoperator

from scipy_course_methods import check_derivatives

X = np.array([-1.2, 0.7, 0.3])


def spoilt(function, entry, factor):
    def call(x):
        value = function(x)
        value[entry] *= factor
        return value

    return call


def entries(report):
    return [(each.name, each.entry) for each in report.mismatches]


@pytest.mark.parametrize(("factor", "offset"), [(1, 0), (1e-12, 0), (1e9, 0), (1, 1e8)])
@pytest.mark.parametrize("x", [X, np.ones(3), np.zeros(3), 100 * X, X / 1000], ids=str)
def test_right_derivatives_pass(factor, offset, x):
    problem = ROSENBROCK.scaled(factor, offset)
    assert check_derivatives(problem.fun, x, jac=problem.jac, hess=problem.hess)
    assert check_derivatives(problem.fun, x, hess=problem.hess)


@pytest.mark.parametrize("scale", [1e-12, 1, 1e9])
@pytest.mark.parametrize("factor", [1.0001, -1, np.nan])
def test_wrong_entries_are_named(scale, factor):
    problem = ROSENBROCK.scaled(scale)
    report = check_derivatives(
        problem.fun, X, jac=spoilt(problem.jac, 1, factor), hess=problem.hess
    )
    assert not report and entries(report) == [("jac", (1,))]
    assert report.mismatches[0].estimate == pytest.approx(problem.jac(X)[1], rel=1e-8, abs=0)
    assert repr(report).startswith("hess agrees with fun\njac[1] is ")
    for jac in problem.jac, None:
        report = check_derivatives(
            problem.fun, X, jac=jac, hess=spoilt(problem.hess, (1, 2), factor)
        )
        assert entries(report) == [("hess", (1, 2))]


@cases("form", {"sparse": sparse.csr_array, "operator": aslinearoperator})
def test_forms_of_hessian(form):
    wrong = spoilt(rosen_hess, (0, 1), 2)
    report = check_derivatives(rosen, X, hess=lambda x: form(wrong(x)), hessp=rosen_hess_prod)
    assert entries(report) == [("hess", (0, 1))]


def test_value_and_gradient_together_with_arguments():
    report = check_derivatives(lambda x, a: (a * x @ x, [6, 2] * x), [1, 2], 3.0, jac=True)
    assert report.mismatches == [("jac", (1,), 4, pytest.approx(12))]


def test_bounds_are_kept_and_fixed_variables_skipped():
    fun, bounds = Spy(rosen), [(-1.2, 0), (0.7, 0.7), (0, 0.3)]
    jac = spoilt(rosen_der, [1, 2], 2)
    report = check_derivatives(fun, X, jac=jac, hess=rosen_hess, bounds=bounds)
    assert entries(report) == [("jac", (2,))]
    assert (np.clip(fun.points, *np.transpose(bounds)) == fun.points).all()


def test_jacobians_of_constraints():
    constraints = [
        {"type": "eq", "fun": lambda x: x @ x - X @ X, "jac": lambda x: 2 * x},
        NonlinearConstraint(rosen_der, 0, 1, spoilt(rosen_hess, (2, 1), 1.001)),
        {"type": "ineq", "fun": np.sum},
    ]
    report = check_derivatives(rosen, X, constraints=constraints)
    assert report.checked == ("constraints[0].jac", "constraints[1].jac")
    assert entries(report) == [("constraints[1].jac", (2, 1))]


def test_a_long_report_is_cut():
    report = check_derivatives(np.sum, np.ones(25), jac=np.zeros_like)
    assert len(report.mismatches) == 25 and repr(report).endswith("and 15 more entries")


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"jac": None}, "one of jac, hess and hessp"),
        ({"jac": "2-point"}, "jac must be callable"),
        ({"jac": lambda x: x[:2]}, r"value of jac must have shape \(3,\)"),
        ({"bounds": [(0, 1)]}, "x must be inside the bounds"),
        ({"fun": lambda x: np.inf}, "fun is finite"),
    ],
)
def test_bad_input(keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        check_derivatives(**{"fun": rosen, "x": X, "jac": rosen_der} | keywords)
