"""Every form of Hessian, and what second-order methods owe to having one."""

import tracemalloc

import numpy as np
import pytest
from problems import (
    BOWL,
    CENTRE,
    DOUBLE_WELL,
    FIRST_ORDER,
    ROSENBROCK,
    SECOND_ORDER,
    Problem,
    Spy,
    assert_same_run,
    assert_solved,
    cases,
    nearest_well,
    over,
    random_quadratic,
    symmetric,
)
from scipy import sparse
from scipy.optimize import BFGS, SR1, minimize
from scipy.sparse.linalg import aslinearoperator

from scipy_course_methods import course_newton, course_newton_cg, course_trust_region

# Each makes `minimize`'s arguments from the function that gives the dense Hessian.
EXACT_FORMS = {
    "dense": lambda hess: {"hess": hess},
    "csr_array": lambda hess: {"hess": lambda x: sparse.csr_array(hess(x))},
    "coo_matrix": lambda hess: {"hess": lambda x: sparse.coo_matrix(hess(x))},
    "operator": lambda hess: {"hess": lambda x: aslinearoperator(hess(x))},
    "hessp": lambda hess: {"hess": None, "hessp": lambda x, p: hess(x) @ p},
}
ESTIMATED_FORMS = {
    "none": lambda hess: {"hess": None},
    "no jac either": lambda hess: {"hess": None, "jac": None},
    "2-point": lambda hess: {"hess": "2-point"},
    "3-point": lambda hess: {"hess": "3-point"},
    "cs": lambda hess: {"hess": "cs"},
    "BFGS": lambda hess: {"hess": BFGS()},
    "SR1": lambda hess: {"hess": SR1()},
}


def wells(size):
    """Return coupled double wells, indefinite at the start, with a tridiagonal Hessian."""
    difference = sparse.diags([-1.0, 1.0], [0, 1], shape=(size - 1, size))
    coupling = sparse.csr_array(difference.T @ difference)
    return Problem(
        lambda x: np.sum((x * x - 1) ** 2) / 4 + x @ (coupling @ x) / 2,
        lambda x: x * (x * x - 1) + coupling @ x,
        lambda x: coupling + sparse.csr_array(sparse.diags(3 * x * x - 1)),
        0.2 + 0.05 * np.sin(np.arange(size)),
        np.ones(size),
    )


@over(SECOND_ORDER)
@cases("form", EXACT_FORMS | ESTIMATED_FORMS)
def test_every_form_solves(method, form):
    result = ROSENBROCK.solve(method, **form(ROSENBROCK.hess))
    assert_solved(result, ROSENBROCK.solution)
    assert result.nit < 200


@over(SECOND_ORDER)
@cases("form", EXACT_FORMS)
@cases("x0", {"on it": [0.0, 0.0], "on its stable axis": [0.5, 0.0]})
def test_saddle_is_left(method, form, x0):
    result = DOUBLE_WELL.solve(method, x0=x0, **form(DOUBLE_WELL.hess))
    assert_solved(result, nearest_well(result))


@over(SECOND_ORDER)
def test_saddle_is_left_whatever_the_tolerance_or_scale(method):
    for result in (DOUBLE_WELL.solve(method, gtol=1e-6), DOUBLE_WELL.scaled(1e-12).solve(method)):
        assert_solved(result, nearest_well(result), 1e-3)


@over(SECOND_ORDER)
@cases("form", EXACT_FORMS)
def test_one_descending_direction_among_many_is_found(method, form):
    matrix = symmetric([-1.0, *np.linspace(1, 10, 59)])
    problem = Problem(
        lambda x: x @ matrix @ x / 2 + (x @ x) ** 2 / 4,
        lambda x: matrix @ x + (x @ x) * x,
        lambda x: matrix + (x @ x) * np.eye(60) + 2 * np.outer(x, x),
        np.zeros(60),
    )
    result = problem.solve(method, **form(problem.hess))
    assert result.success
    assert result.fun == pytest.approx(-0.25)


@over(SECOND_ORDER)
@cases("form", EXACT_FORMS)
def test_singular_hessian(method, form):
    """f depends on the sum of the variables alone."""
    problem = Problem(
        lambda x: np.cosh(x.sum() - 1),
        lambda x: np.full(3, np.sinh(x.sum() - 1)),
        lambda x: np.full((3, 3), np.cosh(x.sum() - 1)),
        [1.0, 2.0, 0.0],
    )
    result = problem.solve(method, **form(problem.hess))
    assert result.success
    assert result.x.sum() == pytest.approx(1, abs=1e-5)
    assert abs(result.x).max() < 100


@over(SECOND_ORDER)
@cases("form", EXACT_FORMS)
def test_hessian_that_is_nan_gives_no_false_success(method, form):
    result = BOWL.solve(method, **form(lambda x: np.full((3, 3), np.nan)))
    assert abs(result.x - CENTRE).max() < 1e-4 if result.success else "Hessian" in result.message
    assert result.fun == BOWL.fun(result.x)


@over(SECOND_ORDER)
def test_hess_wins_over_hessp_as_in_scipy(method):
    hessp = Spy(lambda x, p: p)
    assert_solved(BOWL.solve(method, hessp=hessp), CENTRE)
    assert hessp.calls == 0


@over(SECOND_ORDER)
def test_hessp_may_overwrite_its_arguments(method):
    def hessp(x, p):
        p[:] = BOWL.hess(x) @ p
        x.fill(np.nan)
        return p

    assert_solved(BOWL.solve(method, hess=None, hessp=hessp), CENTRE)


@over(SECOND_ORDER)
@pytest.mark.parametrize(
    "bad",
    [
        {"hess": "exact"},
        {"hess": np.eye(3)},
        {"hess": lambda x: np.eye(2)},
        {"hess": lambda x: sparse.eye(2)},
        {"hess": lambda x: aslinearoperator(np.eye(2))},
        {"hess": None, "hessp": lambda x, p: p[:2]},
        {"hess": None, "hessp": 3},
    ],
)
def test_bad_hessian_is_refused(method, bad):
    with pytest.raises((TypeError, ValueError), match=r"(?s)hess.* must.*got"):
        BOWL.solve(method, **bad)


@over(SECOND_ORDER)
@cases("form", EXACT_FORMS)
@pytest.mark.parametrize("kind", [np.linalg.LinAlgError, StopIteration])
def test_hessians_exception_passes_through(method, form, kind):
    def hess(x):
        raise kind("the user's own")

    with pytest.raises(kind, match="the user's own"):
        BOWL.solve(method, **form(hess))


@over(FIRST_ORDER)
def test_first_order_methods_never_call_the_hessian(method):
    hess = Spy(BOWL.hess)
    assert_solved(BOWL.solve(method, hess=hess, hessp=hess), CENTRE)
    assert hess.calls == 0


@over([course_newton, course_trust_region])
def test_result_holds_the_hessian_at_x(method):
    result = BOWL.solve(method)
    np.testing.assert_array_equal(result.hess, BOWL.hess(result.x))


def test_modified_newton_takes_absolute_eigenvalues():
    x0 = np.array([1.0, 0.3])
    move = np.diff(DOUBLE_WELL.path(course_newton, x0=x0, line_search="constant"), axis=0)[0]
    np.testing.assert_allclose(move, -DOUBLE_WELL.jac(x0) / abs(DOUBLE_WELL.hess(x0).diagonal()))


def test_modified_newton_shifts_the_diagonal_if_asked():
    x0 = np.array([1.0, 0.3])
    path = DOUBLE_WELL.path(
        course_newton, x0=x0, line_search="constant", modification="shift", maxiter=1
    )
    shifted = -DOUBLE_WELL.jac(x0) / (path[1] - x0)
    shifts = shifted - DOUBLE_WELL.hess(x0).diagonal()
    assert shifted.min() > 0
    assert shifts[0] == pytest.approx(shifts[1])


@pytest.mark.parametrize("modification", ["eigenvalues", "shift"])
@cases("form", EXACT_FORMS)
def test_definite_hessian_is_not_modified(modification, form):
    problem = random_quadratic(8, 1e3)
    result = problem.solve(course_newton, modification=modification, **form(problem.hess))
    assert_solved(result, problem.solution, 1e-10)
    assert result.nit == 1


@over(SECOND_ORDER)
@pytest.mark.parametrize("upper", [None, 0.9])
def test_sparse_indefinite_hessian_stays_sparse(method, upper):
    problem = wells(3000)
    tracemalloc.start()
    try:
        result = problem.solve(method, bounds=[(None, upper)])
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert result.success
    assert result.nit < 50
    assert peak < 8 * 3000**2 / 5
    assert_solved(result, problem.solution * (upper or 1))


def test_exact_preconditioner_makes_one_product_a_step():
    problem = random_quadratic(20, 1e3)
    inverse = np.linalg.inv(problem.hess(None))
    for given in (inverse, sparse.csr_array(inverse), aslinearoperator(inverse), inverse.dot):
        path = problem.path(course_newton_cg, preconditioner=given, cg_maxiter=1, maxiter=1)
        np.testing.assert_allclose(path[1], problem.solution, atol=1e-10)


@over(SECOND_ORDER)
def test_hessp_may_reuse_a_buffer_which_is_never_written_to(method):
    buffer = np.empty(3)

    def reusing(x, vector):
        buffer[:] = BOWL.hess(x) @ vector
        return np.broadcast_to(buffer, 3)  # a read-only view

    fresh = BOWL.solve(method, hess=None, hessp=lambda x, vector: BOWL.hess(x) @ vector)
    assert_same_run(BOWL.solve(method, hess=None, hessp=reusing), fresh)


def test_newton_cg_spends_no_products_far_beyond_a_given_gtol():
    problem = random_quadratic(400, 1e3)
    start = problem.solution + 1e-3 * np.sin(np.arange(400))
    matrix = problem.hess(start)
    for gtol in (1e-3, 1e-5, 1e-7):
        result = minimize(
            problem.fun,
            start,
            method=course_newton_cg,
            jac=problem.jac,
            hessp=lambda x, vector: matrix @ vector,
            options={"gtol": gtol},
        )
        assert result.success
        assert 0.02 * gtol < abs(result.jac).max() <= gtol
