"""Every LinearOperator in a result takes what SciPy's own take, and can be pickled."""

import pickle

import numpy as np
import pytest
from scipy.optimize import least_squares, minimize, rosen, rosen_der
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import scipy_course_methods as course

A = np.array([[1.0, 0, 0], [0, 2, 0], [0, 0, 3], [1, 1, 1]])
X0, SIGMA = np.array([1.1, 1.2, 1.3]), np.array([1.0, 2, 3, 4])


def only_vectors(matrix, v):
    assert v.ndim == 1
    return matrix @ v


def forward(v):
    return only_vectors(A, v)


def backward(v):
    return only_vectors(A.T, v)


BY_VECTORS = LinearOperator(A.shape, forward, backward, dtype=float)


def fit():
    found = course.course_least_squares(lambda x: A @ x - 1, X0, lambda x: aslinearoperator(A))
    return found.jac, A


def robust_fit():
    found = course.course_least_squares(
        lambda x: A @ x - 1, X0, lambda x: BY_VECTORS, loss="cauchy"
    )
    theirs = least_squares(
        lambda x: A @ x - 1, found.x, lambda x: A.copy(), loss="cauchy", max_nfev=1
    )
    return found.jac, theirs.jac


def failed_curve_fit():
    with pytest.raises(RuntimeError) as caught:
        course.course_curve_fit(
            lambda _, *p: A @ p, None, np.ones(4), X0, SIGMA, jac=lambda *_: BY_VECTORS, maxfev=1
        )
    return pickle.loads(pickle.dumps(caught.value)).result.jac, A / SIGMA[:, None]


def lbfgs():
    found = minimize(rosen, X0, jac=rosen_der, method=course.course_lbfgs).hess_inv
    inverse = np.diag(np.broadcast_to(found.scale, 3))
    for s, y in zip(found.sk, found.yk, strict=True):
        left = np.eye(3) - np.outer(s, y) / (s @ y)
        inverse = left @ inverse @ left.T + np.outer(s, s) / (s @ y)
    return found, inverse


def bfgs_named_lbfgsb():
    with course.use_course_methods({"L-BFGS-B": course.course_bfgs}):
        found = minimize(rosen, X0, jac=rosen_der, method="L-BFGS-B").hess_inv
    return found, minimize(rosen, X0, jac=rosen_der, method=course.course_bfgs).hess_inv


OUR_OWN = [robust_fit, failed_curve_fit, lbfgs, bfgs_named_lbfgsb]


@pytest.mark.filterwarnings("ignore:Calling .* on 'column vectors'")
@pytest.mark.parametrize("make", [fit, *OUR_OWN])
@pytest.mark.parametrize("stored", [False, True])
def test_products_are_those_of_scipys_operator_for_the_same_matrix(make, stored):
    ours, matrix = make()
    ours = pickle.loads(pickle.dumps(ours)) if stored else ours
    theirs, compared = aslinearoperator(matrix), 0
    for one, other in ((ours, theirs), (ours.T, theirs.T), (ours.H, theirs.H)):
        for name in ("matvec", "matmat", "dot", "rmatvec", "rmatmat"):
            n = one.shape[0 if name[0] == "r" else 1]
            for shape in ((n,), (n, 1), (n, 2), (n, n), (2, n), (2, 5, n), (5, n, 2), (0, n)):
                operand = np.cos(np.arange(np.prod(shape))).reshape(shape)
                try:
                    expected = getattr(other, name)(operand)
                except ValueError:  # batches came with SciPy 1.18
                    continue
                found, compared = getattr(one, name)(operand), compared + 1
                assert found.shape == expected.shape
                np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-10)
    assert compared >= 40


def test_a_fit_hands_back_the_users_operator_as_scipy_does():
    for solve in (least_squares, course.course_least_squares):
        operator = aslinearoperator(A)
        assert solve(lambda x: A @ x - 1, X0, lambda x, J=operator: J).jac is operator


def test_full_output_asks_an_operator_for_vectors_only():
    problem = lambda _, *p: A @ p, None, np.ones(4), X0
    details = course.course_curve_fit(*problem, jac=lambda *_: BY_VECTORS, full_output=True)[2]
    expected = course.course_curve_fit(*problem, jac=lambda *_: A, full_output=True)[2]
    assert details["fjac"] == pytest.approx(expected["fjac"])


@pytest.mark.parametrize("make", OUR_OWN)
@pytest.mark.parametrize("scipys_own", [{}, {"ndim": 2, "_xp": np.empty(0)}], ids=["1.17", "1.18"])
def test_the_state_stored_under_another_scipy_is_restored(make, scipys_own):
    operator, matrix = make()
    state = {name: value for name, value in vars(operator).items() if name not in ("ndim", "_xp")}
    restored = object.__new__(type(operator))
    restored.__setstate__(state | scipys_own)
    assert restored @ X0 == pytest.approx(matrix @ X0)
