"""Every way to state a constraint, and the result in SLSQP's and trust-constr's conventions."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, minimize
from scipy.sparse.linalg import aslinearoperator

from scipy_course_methods import course_auto, course_constrained

# Hock and Schittkowski's problem 71, with its published solution.
X0, SOLUTION, LEAST = [1.0, 5.0, 5.0, 1.0], [1.0, 4.7429996, 3.8211500, 1.3794083], 17.0140173
BOX = [(1, 5)] * 4


def fun(x):
    return x[0] * x[3] * x[:3].sum() + x[2]


def jac(x):
    both = x[0] * x[3]
    return np.array([x[3] * x[:3].sum() + both, both, both + 1, x[0] * x[:3].sum()])


def hess(x):
    a, d, total = x[0], x[3], x[:3].sum()
    return np.array([[2 * d, d, d, a + total], [d, 0, 0, a], [d, 0, 0, a], [a + total, a, a, 0]])


def values(x):
    return np.array([x.prod(), x @ x])


def jacobian(x):
    return np.array([x.prod() / x, 2 * x])


def weighted_hessian(x, w):
    return w[0] * x.prod() * (1 - np.eye(4)) / np.outer(x, x) + 2 * w[1] * np.eye(4)


def both(**derivatives):
    return NonlinearConstraint(values, [25, 40], [np.inf, 40], **derivatives)


FORMS = {
    "dicts": [
        {"type": "ineq", "fun": lambda x: x.prod() - 25},
        {"type": "EQ", "fun": lambda x: x @ x - 40},
    ],
    "dicts with args": (
        {
            "type": "ineq",
            "fun": lambda x, a: x.prod() - a,
            "jac": lambda x, a: x.prod() / x,
            "args": (25,),
        },
        {"type": "eq", "fun": lambda x, a, b: x @ x - a * b, "args": [8, 5]},
    ),
    "vector": both(),
    "three-point": both(jac="3-point"),
    "complex step": both(jac="cs"),
    "jacobian": both(jac=jacobian),
    "sparse jacobian": both(jac=lambda x: sparse.coo_array(jacobian(x))),
    "hessian": both(jac=jacobian, hess=weighted_hessian),
    "sparse hessian": both(
        jac=jacobian, hess=lambda x, w: sparse.csr_array(weighted_hessian(x, w))
    ),
    "operator": both(jac=jacobian, hess=lambda x, w: aslinearoperator(weighted_hessian(x, w))),
    "mixed and redundant": [
        NonlinearConstraint(np.prod, 25, 1000),
        {"type": "eq", "fun": lambda x: [x @ x - 40, 80 - 2 * x @ x]},
        LinearConstraint(sparse.identity(4), 1, 5),
        LinearConstraint(np.ones(4), -np.inf, np.inf),
    ],
}
DERIVATIVES = {
    "f": {},
    "jac": {"jac": jac},
    "hess": {"jac": jac, "hess": hess},
    "hessp": {"jac": jac, "hessp": lambda x, p: hess(x) @ p},
}


def solve(constraints=FORMS["jacobian"], method=course_constrained, **keywords):
    return minimize(fun, X0, method=method, bounds=BOX, constraints=constraints, **keywords)


@pytest.mark.parametrize("sparse_algebra", [False, True])
@pytest.mark.parametrize("given", DERIVATIVES)
@pytest.mark.parametrize("form", FORMS)
def test_every_form_reaches_the_published_solution(form, given, sparse_algebra):
    result = solve(FORMS[form], options={"sparse_jacobian": sparse_algebra}, **DERIVATIVES[given])
    assert result.success and result.status == 0
    assert_allclose(result.x, SOLUTION, atol=2e-5)
    assert result.fun == fun(result.x) == pytest.approx(LEAST, abs=1e-6)
    assert result.constr_violation <= 1e-8 and result.optimality <= 1e-5


def test_exact_hessians_are_used_and_counted():
    calls = []
    constraint = both(jac=jacobian, hess=lambda x, w: calls.append(0) or weighted_hessian(x, w))
    result = solve(constraint, jac=jac, hess=hess, tol=1e-12)
    assert result.constr_nhev == [len(calls), 0] and 0 < result.nhev <= len(calls)
    assert result.nit <= 7 and result.optimality <= 1e-12


TARGET = np.array([2.0, 2.0, 2.0, -2.0, 2.0])
SIDES = [
    LinearConstraint(np.eye(5)[[0, 1]], [-5, 0], [1, 0]),  # two-sided, then an equality
    {"type": "ineq", "fun": lambda x: 0.5 - x[4]},
    NonlinearConstraint(lambda x: x[3], -1, 4),
]


def nearest(method):
    with warnings.catch_warnings():
        warnings.simplefilter("error" if callable(method) else "ignore")
        return minimize(
            lambda x: np.sum((x - TARGET) ** 2),
            [0.0, 0.0, -2.0, 0.0, 0.0],
            jac=lambda x: 2 * (x - TARGET),
            bounds=Bounds(-9, [9, 9, -1, 9, 9]),
            constraints=SIDES,
            method=method,
            tol=1e-10,
        )


def test_v_is_trust_constrs():
    ours, theirs = nearest(course_constrained), nearest("trust-constr")
    expected = [[2, 4], [-3], [-2], [0, 0, 6, 0, 0]]
    for mine, scipys, exact in zip(ours.v, theirs.v, expected, strict=True):
        assert_allclose(mine, exact, atol=1e-8)
        assert_allclose(mine, scipys, atol=1e-3)
    assert_allclose(np.concatenate(ours.constr), np.concatenate(theirs.constr), atol=1e-4)


def test_multipliers_are_slsqps():
    theirs = nearest("SLSQP")
    if "multipliers" not in theirs:
        pytest.skip("this SciPy's SLSQP reports no multipliers")
    assert_allclose(nearest(course_constrained).multipliers, theirs.multipliers, atol=1e-6)


def test_two_argument_callback_sees_the_state_and_can_stop():
    seen = []

    def callback(x, state):
        seen.append((x, state.constr_violation, state.nit))
        return state.nit == 2

    result = solve(callback=callback)
    assert (result.success, result.status, [nit for *_, nit in seen]) == (False, 99, [1, 2])
    assert_allclose(result.x, seen[-1][0])
    assert seen[0][1] == pytest.approx(max(abs(values(seen[0][0])[1] - 40), 25 - seen[0][0].prod()))


@pytest.mark.parametrize("method", [course_constrained, course_auto])
def test_twins_options_are_taken(method):
    options = {
        "ftol": 1e-12,
        "iprint": 1,
        "eps": 1e-7,
        "xtol": 1e-8,
        "barrier_tol": 1e-8,
        "verbose": 0,
    }
    options |= {"initial_tr_radius": 1.0, "factorization_method": None, "maxiter": 100}
    assert_allclose(solve(method=method, options=options).x, SOLUTION, atol=1e-5)


@pytest.mark.parametrize("limit", [1, 4, 12])
def test_maxfun_is_hard(limit):
    result = solve(options={"maxfun": limit})
    assert result.status == 1 and result.nfev <= limit and result.fun == fun(result.x)


@pytest.mark.parametrize(
    ("constraint", "error", "words"),
    [
        ({"fun": sum}, ValueError, "type of constraints"),
        ({"type": "less", "fun": sum}, ValueError, "'eq' or 'ineq'"),
        ({"type": "eq"}, ValueError, "'fun'"),
        ({"type": "eq", "fun": 3}, TypeError, "callable"),
        (sum, TypeError, "dicts"),
        (NonlinearConstraint(values, [1, 2, 3], 9), ValueError, "1 or 2 entries"),
        (NonlinearConstraint(sum, 2, 1), ValueError, "lower <= upper"),
        (both(jac=lambda x: np.ones((4, 2))), ValueError, r"shape \(2, 4\)"),
        (LinearConstraint(np.ones(3), 0, 1), ValueError, r"shape \(m, 4\)"),
        (NonlinearConstraint(sum, 0, 1, keep_feasible=True), ValueError, "keep_feasible"),
    ],
)
def test_bad_constraint_is_named(constraint, error, words):
    with pytest.raises(error, match=words):
        solve(constraint)


@pytest.mark.parametrize(
    ("keywords", "choice"),
    [
        ({}, "course_bfgs"),
        ({"options": {"maxcor": 5, "iprint": 0, "xrtol": 0}}, "course_bfgs"),
        ({"options": {"max_dense_size": 2}}, "course_lbfgs"),
        ({"bounds": [(0, 3)] * 3, "options": {"hess_inv0": np.eye(3)}}, "course_lbfgs"),
        ({"hess": lambda x: 2 * np.eye(3)}, "course_trust_region"),
        ({"hessp": lambda x, p: 2 * p, "bounds": Bounds(0, 3)}, "course_trust_region"),
        ({"constraints": {"type": "ineq", "fun": sum}}, "course_constrained"),
    ],
)
def test_auto_reports_its_choice(keywords, choice):
    result = minimize(lambda x: np.sum((x - 1) ** 2), np.zeros(3), method=course_auto, **keywords)
    assert result.method == choice and result.success
    assert_allclose(result.x, 1, atol=1e-5)
