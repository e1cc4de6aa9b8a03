"""Every method honours linear equalities, and returns their multipliers."""

import tracemalloc

import numpy as np
import pytest
from problems import (
    BOWL,
    DOUBLE_WELL,
    FEASIBLE_METHODS,
    METHODS,
    SECOND_ORDER,
    Problem,
    assert_solved,
    cases,
    nearest_well,
    over,
    quadratic,
    random_quadratic,
)
from scipy import sparse
from scipy.optimize import LinearConstraint

import scipy_course_methods as course

PROBLEM = random_quadratic(6, 10)
A = np.array([[1.0, 1, 1, 1, 1, 1], [1, -2, 0, 0, 3, 0]])
B = np.array([1.0, -2.0])
KKT = np.block([[PROBLEM.hess(None), A.T], [A, np.zeros((2, 2))]])
SOLUTION, MULTIPLIERS = np.split(np.linalg.solve(KKT, np.r_[-PROBLEM.jac(np.zeros(6)), B]), [6])

dense_and_sparse = cases("form", {"dense": np.array, "sparse": sparse.csr_array})


def equalities(matrix, target):
    return LinearConstraint(matrix, target, target)


@over(METHODS)
@dense_and_sparse
@cases("given", {"exact": {}, "no jac": {"jac": None, "hess": None}})
def test_from_an_infeasible_start(method, form, given):
    result = PROBLEM.solve(method, constraints=equalities(form(A), B), **given)
    assert_solved(result, SOLUTION)
    np.testing.assert_allclose(A @ result.x, B, atol=1e-10)
    assert result.constr_violation <= 1e-10
    np.testing.assert_allclose(result.v[0], MULTIPLIERS, atol=1e-4)


@over(FEASIBLE_METHODS)
def test_every_iterate_is_feasible(method):
    path = PROBLEM.path(method, constraints=equalities(A, B))
    assert abs(path @ A.T - B).max() <= 1e-12


@over(METHODS)
def test_multipliers_have_trust_constrs_sign_and_layout(method):
    constraints = [equalities([[1, 1, 1]], 1), equalities([[1, -2, 0]], 0.5)]
    theirs = BOWL.solve("trust-constr", constraints=constraints, gtol=1e-10)
    ours = BOWL.solve(method, constraints=constraints)
    assert_solved(ours, theirs.x)
    np.testing.assert_allclose(ours.v, theirs.v, atol=1e-4)


@over(METHODS)
def test_multipliers_have_slsqps_sign_and_layout(method):
    theirs = PROBLEM.solve("SLSQP", hess=None, constraints=equalities(A, B), ftol=1e-14)
    ours = PROBLEM.solve(method, constraints=equalities(A, B))
    expected = theirs.get("multipliers", -MULTIPLIERS)  # older SciPy has none
    np.testing.assert_allclose(ours.multipliers, expected, atol=1e-4)


@over(METHODS)
def test_dense_and_sparse_blocks_mix(method):
    blocks = [equalities(A[:1], B[:1]), equalities(sparse.coo_matrix(A[1:]), B[1:])]
    assert_solved(PROBLEM.solve(method, constraints=blocks), SOLUTION)


@over(METHODS)
@dense_and_sparse
@cases(
    "mix",
    {
        "repeated": [[1, 0], [0, 1], [1, 0]],
        "combined": [[1, 0], [0, 1], [0.3, -0.7]],
        "zero row": [[1, 0], [0, 0], [0, 1]],
        "more rows than variables": [[1, k] for k in range(8)],
        "badly scaled": [[1e-8, 0], [0, 1e6]],
    },
)
def test_equivalent_rows_give_the_same_answer(method, form, mix):
    rows = np.array(mix) @ A
    result = PROBLEM.solve(method, constraints=equalities(form(rows), np.array(mix) @ B))
    assert_solved(result, SOLUTION)
    np.testing.assert_allclose(PROBLEM.jac(result.x) + result.v[0] @ rows, 0, atol=1e-4)


@over(METHODS)
@dense_and_sparse
@cases("row", {"repeated": A[0], "zero": np.zeros(6)})
def test_inconsistent_rows_are_reported(method, form, row):
    result = PROBLEM.solve(method, constraints=equalities(form(np.vstack([A, row])), [*B, 1.001]))
    assert not result.success
    assert "inconsistent" in result.message or "infeasible" in result.message
    assert result.constr_violation > 1e-4


@over(METHODS)
@dense_and_sparse
def test_equalities_that_leave_one_point(method, form):
    rows, point = np.triu(np.ones((3, 3))), np.array([1.0, 2.0, 3.0])
    assert_solved(
        BOWL.solve(method, constraints=equalities(form(rows), rows @ point)), point, 1e-10
    )


@over(METHODS)
def test_infinite_bounds_beside_equalities(method):
    result = PROBLEM.solve(method, constraints=equalities(A, B), bounds=[(None, None)] * 6)
    assert_solved(result, SOLUTION)


@over(METHODS)
@dense_and_sparse
def test_function_unbounded_off_the_plane(method, form):
    problem = quadratic(np.diag([1.0, -1.0, 2.0]), np.zeros(3), np.ones(3))
    result = problem.solve(method, constraints=equalities(form([[0.0, 1, 0]]), 2))
    assert_solved(result, [0.0, 2.0, 0.0])


@over(SECOND_ORDER)
@dense_and_sparse
def test_saddle_is_left_along_the_plane(method, form):
    result = DOUBLE_WELL.solve(method, constraints=equalities(form([[1.0, 0]]), 0))
    assert_solved(result, nearest_well(result))


@over(METHODS)
@pytest.mark.parametrize("rows", [np.ones((1, 5)), np.full((1, 6), np.nan)], ids=["shape", "nan"])
def test_bad_matrix_is_refused(method, rows):
    with pytest.raises(ValueError, match=r"(?i)constraint"):
        PROBLEM.solve(method, constraints=equalities(rows, 1))


@over([m for m in FEASIBLE_METHODS if m not in (course.course_bfgs, course.course_sr1)])
@pytest.mark.parametrize("group", [2, 3000], ids=["many short rows", "one full row"])
def test_sparse_equalities_make_no_dense_matrix(method, group):
    """Each group sums to 0, so the answer is the target less its group's mean."""
    size = 3000
    target = np.sin(np.arange(size))
    rows = sparse.csr_array((np.ones(size), (np.arange(size) // group, np.arange(size))))
    identity = sparse.csr_array(sparse.identity(size))
    problem = Problem(
        lambda x: (x - target) @ (x - target) / 2,
        lambda x: x - target,
        lambda x: identity,
        np.ones(size),
    )
    tracemalloc.start()
    try:
        result = problem.solve(method, constraints=equalities(rows, 0))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert_solved(result, target - np.repeat(target.reshape(-1, group).mean(axis=1), group))
    assert peak < 8 * size**2 / 5
