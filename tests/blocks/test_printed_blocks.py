"""Algorithms 5, 8 and 12 of text 1 on their own, with the steps that they take."""

import pickle

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import rosen, rosen_der

import scipy_course_methods as course

START = np.array([-1.2, 1.0])


def test_algorithm_8_bisects():
    found = course.strong_wolfe_search(rosen, rosen_der, START, -rosen_der(START), textbook=True)
    assert found.success and found.step == 2.0**-10
    assert found.trials == tuple(2.0**-k for k in range(11))


def test_algorithm_8_doubles_and_then_bisects_from_zero():
    """Along this line, f = (t - 5.5)^2, and the curvature condition is |t - 5.5| < 0.55."""
    found = course.strong_wolfe_search(
        lambda x: x @ x, lambda x: 2 * x, [-5.5], [1.0], c2=0.1, textbook=True
    )
    assert found.trials == (1, 2, 4, 8, 4, 6)


@pytest.mark.parametrize("search", [course.backtracking_search, course.strong_wolfe_search])
def test_trials_are_where_f_was_called(search):
    seen, direction = [], -rosen_der(START)
    found = search(lambda x: seen.append(x.copy()) or rosen(x), rosen_der, START, direction)
    assert np.array(seen[1:]) == pytest.approx(START + np.outer(found.trials, direction))


def test_cg_iterates_minimise_over_the_krylov_spaces():
    matrix, g = np.diag([1.0, 2.0, 5.0, 9.0]), np.ones(4)
    found = course.conjugate_gradient(matrix, g, history=True)
    assert found.iterates.shape == (5, 4) and not found.iterates[0].any()
    for k in range(1, 5):
        basis = np.vander(matrix.diagonal(), k, increasing=True)
        best = basis @ np.linalg.solve(basis.T @ matrix @ basis, -g @ basis)
        assert found.iterates[k] == pytest.approx(best)
    assert course.conjugate_gradient(matrix, g).iterates is None


@pytest.mark.parametrize("protocol", range(pickle.HIGHEST_PROTOCOL + 1))
def test_the_attributes_are_pickled_but_are_no_tuple_fields(protocol):
    search = course.backtracking_search(lambda x: x @ x, lambda x: 2 * x, [1.0], [-4.0])
    solve = course.conjugate_gradient([[2.0]], [-2.0], history=True)
    search, solve = pickle.loads(pickle.dumps((search, solve), protocol))
    assert (len(search), search.trials) == (7, (1, 0.5, 0.25))
    assert (len(solve), solve.iterates.tolist()) == (5, [[0], [1]])
    assert type(search)(*search).trials == () and type(solve)(*solve).iterates is None


@pytest.mark.parametrize("form", [np.array, sparse.csr_array, lambda matrix: matrix.dot])
@pytest.mark.parametrize("lowest", [1.0, -2.5])
def test_algorithm_12(form, lowest):
    values, g, radius = np.array([lowest, 3.0]), np.array([4.0, 5.0]), 0.5

    def length(multiplier):
        return np.linalg.norm(g / (values + multiplier))

    low = max(0.0, -lowest)
    high = low + 1
    while length(high) > radius:
        low, high = high, 2 * high
    while not 0 < radius - length(middle := (low + high) / 2) < 1e-10 * radius:
        low, high = (middle, high) if length(middle) > radius else (low, middle)
    found = course.solve_trust_region_subproblem(form(np.diag(values)), g, radius, textbook=True)
    assert found.case == "boundary" and found.multiplier == pytest.approx(middle, rel=1e-14)
    assert found.step == pytest.approx(-g / (values + middle))


def test_algorithm_12_ends_in_the_hard_case():
    found = course.solve_trust_region_subproblem(np.diag([1.0, -2.0]), [3, 0], 2, textbook=True)
    assert found.case == "hard" and abs(found.step) == pytest.approx([1, 3**0.5])
