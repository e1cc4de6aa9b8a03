"""`conjugate_gradient`, `conjugate_directions` and `solve_equality_qp` on their own."""

import numpy as np
import pytest
from problems import cases, symmetric
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from scipy_course_methods import conjugate_directions, conjugate_gradient, solve_equality_qp

Q = symmetric(np.linspace(1, 30, 8))
G = np.cos(np.arange(8))
MINIMISER = np.linalg.solve(Q, -G)
A, B = np.random.default_rng(1).normal(size=(3, 8)), np.array([1.0, -2.0, 0.5])

every_form = cases(
    "form",
    {
        "list": np.ndarray.tolist,
        "sparse": sparse.csr_array,
        "operator": aslinearoperator,
        "callable": lambda matrix: matrix.dot,
    },
)
dense_and_sparse_rows = cases("rows", {"dense A": np.array, "sparse A": sparse.csr_array})


@every_form
def test_cg_finishes_in_n_steps(form):
    found = conjugate_gradient(form(Q), G)
    np.testing.assert_allclose(found.x, MINIMISER, atol=1e-9)
    assert (found.reason, found.iterations) == ("converged", 8)


def test_cg_needs_one_step_for_each_distinct_eigenvalue():
    assert conjugate_gradient(symmetric([1, 1, 1, 4, 4, 9, 9, 9]), G).iterations == 3


def test_cg_stops_as_soon_as_the_residual_allows():
    found = conjugate_gradient(Q, G, 0.1)
    sooner = conjugate_gradient(Q, G, 0.1, maxiter=found.iterations - 1)
    assert np.linalg.norm(Q @ found.x + G) <= 0.1 < np.linalg.norm(Q @ sooner.x + G)
    assert sooner.reason == "maxiter"


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_cg_is_indifferent_to_scale(scale):
    np.testing.assert_allclose(conjugate_gradient(scale * Q, scale * G).x, MINIMISER, atol=1e-9)


@every_form
def test_cg_with_the_inverse_as_preconditioner_takes_one_step(form):
    found = conjugate_gradient(Q, G, preconditioner=form(np.linalg.inv(Q)))
    np.testing.assert_allclose(found.x, MINIMISER)
    assert found.iterations == 1


def test_cg_with_a_zero_gradient():
    found = conjugate_gradient(Q, np.zeros(8))
    assert (found.x.tolist(), found.iterations, found.reason) == ([0] * 8, 0, "converged")


def test_cg_reports_negative_curvature():
    matrix = symmetric([-1, 1, 2, 3, 4, 5, 6, 7])
    found = conjugate_gradient(matrix, G)
    assert found.reason == "negative curvature"
    assert found.curvature == pytest.approx(found.direction @ matrix @ found.direction)
    assert found.curvature < 0
    assert found.direction @ (matrix @ found.x + G) < 0


def test_cg_ends_on_nan():
    assert conjugate_gradient(lambda p: np.full(8, np.nan), G).reason == "not finite"


@every_form
def test_conjugate_directions_minimise_over_growing_subspaces(form):
    given = np.random.default_rng(2).normal(size=(8, 8))
    kept, x0 = given.copy(), np.ones(8)
    found = conjugate_directions(form(Q), G, given, x0)
    np.testing.assert_array_equal(given, kept)
    products = found.directions @ Q @ found.directions.T
    np.testing.assert_allclose(products, np.diag(products.diagonal()), atol=1e-9)
    for k in range(1, 9):
        span = given[:k]
        best = x0 - np.linalg.solve(span @ Q @ span.T, span @ (Q @ x0 + G)) @ span
        np.testing.assert_allclose(found.iterates[k], best, atol=1e-9)
    np.testing.assert_allclose(found.x, MINIMISER, atol=1e-9)


def test_directions_that_are_conjugate_are_kept():
    eigenvectors = np.linalg.eigh(Q)[1].T
    found = conjugate_directions(Q, G, eigenvectors)
    np.testing.assert_allclose(found.directions, eigenvectors, atol=1e-12)


@pytest.mark.parametrize(("matrix", "directions"), [(Q, [G, 3 * G]), (-Q, None)])
def test_conjugate_directions_refuse_what_has_no_answer(matrix, directions):
    with pytest.raises(ValueError, match="must be independent and matrix positive definite"):
        conjugate_directions(matrix, G, directions)


@every_form
@dense_and_sparse_rows
@cases("matrix", {"definite": Q, "definite on the plane only": Q - 50 * A.T @ A})
def test_qp_solves_the_kkt_system(form, rows, matrix):
    expected = np.linalg.solve(np.block([[matrix, A.T], [A, np.zeros((3, 3))]]), np.r_[-G, B])
    x, multipliers = solve_equality_qp(form(matrix), G, rows(A), B)
    np.testing.assert_allclose(np.r_[x, multipliers], expected, rtol=1e-7, atol=1e-8)


@dense_and_sparse_rows
def test_qp_with_redundant_rows(rows):
    more = np.vstack([A, A[0] + A[1]])
    x, multipliers = solve_equality_qp(Q, G, rows(more), [*B, B[0] + B[1]])
    np.testing.assert_allclose(A @ x, B)
    np.testing.assert_allclose(Q @ x + G + multipliers @ more, 0, atol=1e-8)


@every_form
def test_qp_with_a_line_of_minimisers(form):
    x, multipliers = solve_equality_qp(form(np.diag([1.0, 1, 0])), [-1, 0, 0], [[0, 1, 0]], [2])
    np.testing.assert_allclose([*x[:2], *multipliers], [1, 2, -2])


@dense_and_sparse_rows
def test_inconsistent_qp_is_refused(rows):
    with pytest.raises(ValueError, match="inconsistent"):
        solve_equality_qp(Q, G, rows(A[[0, 0]]), [1, 2])


@every_form
@pytest.mark.parametrize(("curvature", "slope"), [(-1.0, 1.0), (-1.0, 0.0), (0.0, 1.0)])
def test_unbounded_qp_is_refused(form, curvature, slope):
    with pytest.raises(ValueError, match="unbounded"):
        solve_equality_qp(form(np.diag([1, 1, curvature])), [1, 0, slope], [[0, 1, 0]], [2])
