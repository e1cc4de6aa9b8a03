"""The interior-point method, against closed forms and the KKT conditions."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, minimize

from scipy_course_methods import course_constrained
from scipy_course_methods.constrained.interior.loop import InteriorPoint
from scipy_course_methods.subproblems.symmetric import Factoriser


def solve(fun, x0, algorithm="interior-point", **arguments):
    options = {"algorithm": algorithm}
    return minimize(fun, x0, method=course_constrained, options=options, **arguments)


def simplex(n):
    """The nearest point of the simplex is max(target - level, 0), for the level that sums to 1."""
    target = np.random.default_rng(0).normal(size=n) / 5
    level = ((np.cumsum(np.sort(target)[::-1]) - 1) / np.arange(1, n + 1)).max()

    def fun(x):
        assert (x >= 0).all()
        return np.sum((x - target) ** 2) / 2

    problem = {
        "fun": fun,
        "x0": np.zeros(n),
        "jac": lambda x: x - target,
        "hess": lambda x: sparse.identity(n),
        "bounds": Bounds(0, np.inf),
        "constraints": LinearConstraint(sparse.csr_array(np.ones((1, n))), 1, 1),
    }
    return problem, np.maximum(target - level, 0), level


def discs(targets, sizes=1.0, f_unit=1.0, row_units=1.0):
    """The nearest point with each pair of variables in the unit disc, in other units."""
    n = targets.size
    pairs = sparse.csr_array(sparse.kron(sparse.identity(n // 2), [[1.0, 1.0]]))
    rows, ones = sparse.diags(row_units * np.ones(n // 2)) @ pairs, np.ones(n)
    return {
        "fun": lambda x: f_unit * np.sum((x / sizes - targets) ** 2) / 2,
        "x0": 0.3 * sizes * ones,
        "jac": lambda x: f_unit * (x / sizes - targets) / sizes,
        "hess": lambda x: sparse.diags(f_unit * ones / sizes**2),
        "constraints": NonlinearConstraint(
            lambda x: rows @ (x / sizes) ** 2,
            -np.inf,
            row_units,
            jac=lambda x: rows @ sparse.diags(2 * x / sizes**2),
            hess=lambda x, w: sparse.diags(2 * (w @ rows) / sizes**2),
        ),
    }


@pytest.mark.parametrize("with_hess", [True, False])
def test_bounds_are_met_exactly_with_their_multipliers(with_hess):
    problem, solution, level = simplex(1000)
    result = solve(**problem | ({} if with_hess else {"hess": None}))
    assert result.success and ((result.x == 0) == (solution == 0)).all()
    assert_allclose(result.x, solution, atol=1e-7)
    assert_allclose(result.v[0], level, atol=1e-7)
    assert_allclose(result.multipliers, -level, atol=1e-7)
    assert_allclose(result.v[1], -(problem["jac"](solution) + level), atol=1e-7)
    assert not result.v[1][solution > 0].any()


def test_an_iteration_takes_one_factorisation(monkeypatch):
    calls, ldl = [], Factoriser.ldl
    monkeypatch.setattr(Factoriser, "ldl", lambda *given: calls.append(1) or ldl(*given))
    result = solve(**simplex(1000)[0])
    assert result.success and result.nit <= 25 and len(calls) <= result.nit + 4


@pytest.mark.parametrize(
    ("n", "algorithm", "expected"),
    [(50, "auto", False), (300, "auto", True), (300, "sqp", False), (50, "interior-point", True)],
)
def test_choice_of_algorithm(n, algorithm, expected, monkeypatch):
    used, call = [], InteriorPoint.__call__
    monkeypatch.setattr(InteriorPoint, "__call__", lambda *given: used.append(1) or call(*given))
    problem, solution, _ = simplex(n)
    assert_allclose(solve(**problem, algorithm=algorithm).x, solution, atol=1e-7)
    assert bool(used) == expected


def test_unknown_algorithm_is_refused():
    with pytest.raises(ValueError, match=r"algorithm.*interior-point"):
        solve(**simplex(5)[0], algorithm="ipopt")


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_units_change_neither_the_answer_nor_much_the_calls(seed):
    rng = np.random.default_rng(seed)
    targets, sizes = rng.normal(size=40), 10 ** rng.uniform(-4, 4, 40)
    f_unit, row_units = 10 ** rng.uniform(-8, 8), 10 ** rng.uniform(-4, 4, 20)
    lengths = np.maximum(np.hypot(targets[::2], targets[1::2]), 1)
    plain, other = solve(**discs(targets)), solve(**discs(targets, sizes, f_unit, row_units))
    assert plain.success and other.success and other.nfev <= 2 * plain.nfev
    for x, v in ((plain.x, plain.v[0]), (other.x / sizes, other.v[0] * row_units / f_unit)):
        assert_allclose(x, targets / np.repeat(lengths, 2), atol=1e-5)
        assert_allclose(v, (lengths - 1) / 2, atol=1e-5)


def test_start_at_the_solution():
    problem, solution, _ = simplex(300)
    result = solve(**problem | {"x0": solution})
    assert result.success
    assert_allclose(result.x, solution, atol=1e-8)


def test_inequalities_that_leave_no_interior():
    problem, solution, _ = simplex(300)
    both = LinearConstraint(sparse.csr_array(np.ones((2, 300))), [1, -np.inf], [np.inf, 1])
    result = solve(**problem | {"constraints": both})
    assert result.success
    assert_allclose(result.x, solution, atol=1e-7)


def test_large_infeasible_problem_is_reported():
    result = solve(**discs(np.ones(400)), bounds=Bounds(1, 3))
    assert result.status == 4 and "constraints[0]" in result.message
    assert_allclose(result.x, 1, atol=1e-6)


def test_negative_curvature_leads_to_a_vertex():
    n = 300
    weights = np.linspace(1, 2, n)
    result = solve(
        lambda x: -weights @ x**2,
        np.full(n, 0.5),
        jac=lambda x: -2 * weights * x,
        hess=lambda x: sparse.diags(-2 * weights),
        bounds=Bounds(0, 1),
        constraints=LinearConstraint(sparse.csr_array(np.ones((1, n))), 150, 150),
    )
    assert result.success  # f is concave, so its local minimisers are vertices
    assert np.array_equal(np.sort(result.x), np.arange(n) >= 150)


def test_long_infeasible_chain_is_reported_after_few_jacobians():
    """Steps of at most 1 / n cannot lead from 0 to 2. The least squares spread the shortfall."""
    n = 500
    steps = sparse.csr_array(sparse.diags([1.0, -1.0], [0, -1], shape=(n, n)))
    chain = NonlinearConstraint(lambda x: steps @ x, -np.inf, 1 / n, jac=lambda x: steps)
    bounds = Bounds(np.r_[np.full(n - 1, -np.inf), 2.0], np.inf)
    result = solve(np.sum, np.zeros(n), jac=np.ones_like, bounds=bounds, constraints=chain)
    assert result.status == 4 and result.constr_njev[0] < 500
    assert_allclose(result.constr[0], 2 / n, rtol=1e-3)


def test_concave_problem_without_hessian_takes_few_steps():
    n, rng = 300, np.random.default_rng(0)
    weights = 10 ** rng.uniform(0, 3, n)
    result = solve(
        lambda x: -weights @ x**2,
        rng.uniform(0.4, 0.6, n),
        jac=lambda x: -2 * weights * x,
        bounds=Bounds(0, 1),
        constraints=LinearConstraint(sparse.csr_array(np.ones((1, n))), 150, 150),
    )
    assert result.success and result.nit <= 60
    assert_allclose(np.sort(result.x), np.arange(n) >= 150, atol=1e-6)
