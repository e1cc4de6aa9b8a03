"""Verdicts that are easy to get wrong: wrong derivatives, saddles, far minimisers, false kinks."""

import numpy as np
import pytest
from problems import BOWL, CENTRE, METHODS, SECOND_ORDER, Problem, assert_solved, cases, over
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.optimize import LinearConstraint, NonlinearConstraint, linprog, minimize

import scipy_course_methods as course

QUASI_NEWTON = [course.course_bfgs, course.course_lbfgs, course.course_sr1]
over_algorithms = pytest.mark.parametrize("algorithm", ["sqp", "interior-point"])
with_and_without_jac = cases("given", {"jac": {}, "no jac": {"jac": None, "hess": None}})


def constrained(fun, x0, algorithm, **problem):
    options = {"algorithm": algorithm}
    return minimize(fun, x0, method=course.course_constrained, options=options, **problem)


@over_algorithms
@pytest.mark.parametrize("n", [3, 300])
def test_start_at_the_solution_gets_its_multipliers(algorithm, n):
    cost, total = np.arange(1.0, n + 1), LinearConstraint(sparse.csr_array(np.ones((1, n))), 1)
    problem = {"jac": lambda x: cost, "bounds": [(0, None)] * n, "constraints": total}
    result = constrained(lambda x: cost @ x, np.eye(n)[0], algorithm, **problem)
    assert_solved(result, np.eye(n)[0])
    assert result.multipliers == pytest.approx([1]) and result.optimality < 1e-6


@over_algorithms
@pytest.mark.parametrize("n", [2, 30])
@pytest.mark.parametrize("factor", [2.0, 0.5, 0.0])
def test_one_wrong_entry_of_a_constraints_jacobian_is_named(algorithm, n, factor):
    sphere = NonlinearConstraint(
        lambda x: x @ x, 1, 1, jac=lambda x: 2 * x * np.r_[np.ones(n - 1), factor]
    )
    x0 = -np.linspace(1, 0.5, n)
    result = constrained(np.sum, x0, algorithm, jac=np.ones_like, constraints=sphere)
    assert not result.success and "jac of constraints[0]" in result.message


@over(METHODS)
@pytest.mark.parametrize("n", [2, 40])
@pytest.mark.parametrize("factor", [-1.0, 0.0])
def test_wrong_jac_of_a_variable_that_starts_on_its_bound(method, n, factor):
    target, wrong = np.linspace(1, 2, n), np.r_[factor, np.ones(n - 1)]
    problem = Problem(
        lambda x: np.sum((x - target) ** 2),
        lambda x: 2 * (x - target) * wrong,
        lambda x: 2 * np.eye(n),
        np.r_[0, np.full(n - 1, 0.5)],
    )
    result = problem.solve(method, bounds=[(0, 9)] * n)
    assert not result.success and "jac" in result.message


@over(METHODS)
@cases("options", {"default": {}, "gtol": {"gtol": 1e-6}, "ftol": {"ftol": 1e-6}})
def test_jac_that_forgets_a_variable(method, options):
    problem = Problem(
        lambda x: BOWL.fun(x[:3]) + (x[3] - 2) ** 2,
        lambda x: np.r_[BOWL.jac(x[:3]), 0],
        None,
        [*BOWL.x0, 1.0],
    )
    result = problem.solve(method, **options)
    assert not result.success and "jac" in result.message


@pytest.mark.parametrize("method", ["lm", "gauss-newton"])
@pytest.mark.parametrize("factor", [-1.0, 0.0])
@pytest.mark.parametrize("start", [0.0, 9.0])
def test_wrong_column_of_a_variable_that_starts_on_its_bound(method, factor, start):
    result = course.course_least_squares(
        lambda x: x - [1, 2], [start, 0.5], lambda x: np.diag([factor, 1]), (0, 9), method
    )
    assert result.cost < 1e-12 if result.success else "jac" in result.message


@over(METHODS)
def test_jac_with_a_harmless_error_is_accepted(method):
    result = BOWL.scaled(1.0, offset=1.0).solve(method, jac=lambda x: BOWL.jac(x) + 1e-7)
    assert_solved(result, CENTRE)


def saddle(units):
    """1 + u^2 - v^2 + v^4 with (u, v) = x / units. The start leads straight to the saddle."""
    return Problem(
        lambda x: 1 + (x / units) ** 2 @ [1, -1] + (x[1] / units[1]) ** 4,
        lambda x: (x / units) * [2, 4 * (x[1] / units[1]) ** 2 - 2] / units,
        lambda x: np.diag([2, 12 * (x[1] / units[1]) ** 2 - 2] / units**2),
        units * [1, 0],
    )


@over([*SECOND_ORDER, course.course_auto])
@pytest.mark.parametrize("units", [(1e4, 1e4), (1e9, 1e9), (1e-9, 1e-9), (1, 1e9), (1e6, 1e-6)])
def test_saddle_is_left_in_any_units(method, units):
    result = saddle(np.array(units)).solve(method)
    assert result.success and result.fun == pytest.approx(0.75)


@over_algorithms
@pytest.mark.parametrize("units", [(1e4, 1e4), (1e9, 1e9), (1, 1e9)])
def test_saddle_is_left_in_any_units_under_constraints(algorithm, units):
    fun, jac, hess, x0, _ = vars(saddle(np.array(units))).values()
    idle = LinearConstraint([1 / units[0], 0], -5, 5)
    result = constrained(fun, x0, algorithm, jac=jac, hess=hess, constraints=idle)
    assert result.success and result.fun == pytest.approx(0.75)


@over(METHODS)
@with_and_without_jac
@pytest.mark.parametrize("start", [3.0, 4.0])
def test_smooth_well_has_no_kink(method, given, start):
    well = Problem(lambda x: -np.exp(-x @ x), lambda x: 2 * x * np.exp(-x @ x), None, [start])
    result = well.solve(method, **given)
    assert_solved(result, [0], 1e-3)
    assert "kink" not in result.message


@over([*QUASI_NEWTON, course.course_constrained])
@pytest.mark.parametrize("seed", range(4))
def test_smooth_function_at_coordinates_of_millions(method, seed):
    """Exact ranges to six beacons within 300 m, in earth-centred metres."""
    rng, site = np.random.default_rng(seed), np.array([3.9e6, 3.1e5, 5.0e6])
    beacons, truth = site + rng.uniform(-300, 300, (6, 3)), site + rng.uniform(-80, 80, 3)
    ranges = np.linalg.norm(beacons - truth, axis=1)
    result = minimize(
        lambda x: 0.01 + np.sum((np.linalg.norm(beacons - x, axis=1) - ranges) ** 2),
        beacons.mean(axis=0),
        method=method,
    )
    assert result.success and "kink" not in result.message
    assert np.abs(result.x - truth).max() < 2e-3


@over([*QUASI_NEWTON, *SECOND_ORDER, course.course_cg])
@pytest.mark.parametrize("size", [3e19, 2e24])
def test_far_minimiser_is_no_divergence(method, size):
    problem = Problem(
        lambda x: np.cosh(x[0] / size - 1),
        lambda x: np.sinh(x / size - 1) / size,
        lambda x: np.cosh(x[None] / size - 1) / size**2,
        [1.0],
    )
    with np.errstate(over="ignore"):
        result = problem.solve(method)
    assert result.success and result.x[0] == pytest.approx(size, rel=1e-3)


def even(x):
    """Even in x[1], with a maximum at 0 and a minimum at 0.3."""
    return 1 + (x[0] - 1) ** 2 + (x[1] ** 2 - 0.09) ** 2


@over(METHODS)
@with_and_without_jac
def test_bound_at_which_f_is_even_is_left(method, given):
    jac = lambda x: np.array([2 * (x[0] - 1), 4 * x[1] * (x[1] ** 2 - 0.09)])  # noqa: E731
    result = Problem(even, jac, None, [0.0, 0.0]).solve(method, bounds=[(0, 5)] * 2, **given)
    assert_solved(result, [1, 0.3], 2e-3)


@over_algorithms
def test_bound_at_which_f_is_even_is_left_under_an_equality(algorithm):
    tie = LinearConstraint([1, 0, -1], 0, 0)
    result = constrained(even, np.zeros(3), algorithm, bounds=[(0, 5)] * 3, constraints=tie)
    assert_solved(result, [1, 0.3, 1], 2e-3)


@cases("jac", {"jac": lambda x: np.array([[1, 0], [0, 2 * x[1]], [1, 0]]), "no jac": "2-point"})
def test_bound_at_which_a_fit_is_even_is_left(jac):
    result = course.course_least_squares(
        lambda x: [x[0] - 1.5, x[1] ** 2 - 0.09, x[0] - 0.5], [0, 0], jac, (0, 5)
    )
    assert_solved(result, [1, 0.3])


@over([course.course_bfgs, course.course_lbfgs, course.course_constrained])
@pytest.mark.parametrize("offset", [0.0, 1.0])
@pytest.mark.parametrize("seed", range(3))
def test_tip_of_a_cone_is_a_success_without_jac(method, offset, seed):
    """The distance from a curved surface of dimension 3 in 6 variables."""
    rng = np.random.default_rng(seed)
    rows, x0 = rng.normal(size=(3, 6)), rng.uniform(0.3, 1.1, 6)
    target = rows @ np.sin(x0 + rng.uniform(-0.02, 0.02, 6))
    result = minimize(
        lambda x: offset + np.linalg.norm(rows @ np.sin(x) - target), x0, method=method
    )
    assert result.success and result.fun - offset < 1e-5


@pytest.mark.parametrize("seed", range(6))
def test_vertex_of_a_sorted_sum_is_a_success_without_jac(seed):
    """The mean of the 5 worst of 100 losses, whose least value a linear program gives."""
    losses = np.random.default_rng(seed).normal(size=(100, 6))
    least = linprog(
        np.r_[np.zeros(6), 1, np.full(100, 1 / 5)],
        np.c_[losses, -np.ones(100), -np.eye(100)],
        np.zeros(100),
        [np.r_[np.ones(6), np.zeros(101)]],
        [1],
        [(0, 1)] * 6 + [(None, None)] + [(0, None)] * 100,
    ).fun
    result = constrained(
        lambda w: np.sort(losses @ w)[-5:].mean(),
        np.full(6, 1 / 6),
        "sqp",
        bounds=[(0, 1)] * 6,
        constraints=LinearConstraint(np.ones(6), 1, 1),
    )
    assert result.success and result.fun == pytest.approx(least, rel=1e-4)


@over(QUASI_NEWTON)
@pytest.mark.parametrize("seed", range(4))
def test_cancellation_inside_f_counts_as_noise(method, seed):
    """log(1 + z) / z for a tiny z is a staircase in x."""
    centre = np.random.default_rng(seed).uniform(1, 2, 3)

    def fun(x):
        z = 1e-6 * x[0]
        return np.sum((x - centre) ** 2) + 10 * (np.log(1 + z) / z - 1 + z / 2) + 0.3

    assert_solved(minimize(fun, np.full(3, 0.7), method=method), centre, 1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_fit_of_a_loosely_integrated_model_is_a_success(seed):
    """Predators and prey at solve_ivp's default tolerances, whose errors are rough in x."""
    t, truth = np.linspace(0, 20, 21), np.array([0.55, 0.028, 0.84, 0.026, 34, 5.9])

    def path(p, **tolerances):
        def rates(_, z):
            return p[0] * z[0] - p[1] * z[0] * z[1], p[3] * z[0] * z[1] - p[2] * z[1]

        return solve_ivp(rates, (0, 20), p[4:], t_eval=t, **tolerances).y.ravel()

    data = path(truth, rtol=1e-10) * np.random.default_rng(seed).lognormal(0, 0.1, 42)
    start = [0.5, 0.025, 0.8, 0.025, 30, 4]
    result = course.course_least_squares(lambda p: path(p) - data, start, bounds=(0, np.inf))
    assert result.success and result.cost < np.sum((path(truth) - data) ** 2) / 2


def test_even_variables_of_a_fit_whose_sizes_are_unknown():
    result = course.course_least_squares(
        lambda p: np.r_[p[:3] ** 2 + 1, p[3] ** 2 - 4, p[4] - 1],
        [0, 0, 0, 0, 3],
        bounds=(0, np.inf),
    )
    assert_solved(result, [0, 0, 0, 2, 1], 1e-3)


@over_algorithms
def test_exponential_fall_under_an_equality_is_unbounded(algorithm):
    with np.errstate(over="ignore"):
        result = constrained(
            lambda x: -np.exp(x[0]),
            [1.0, 2.0],
            algorithm,
            jac=lambda x: np.array([-np.exp(x[0]), 0]),
            constraints=LinearConstraint([0, 1], 2, 2),
        )
    assert not result.success and "unbounded" in result.message


@over([course.course_lbfgs, course.course_heavy_ball, course.course_cg, course.course_bfgs])
def test_run_that_slides_off_a_saddle_after_its_claim_goes_on(method):
    """The first variables lower f by 1e13, beside which the saddle's slope is nothing at first."""
    curvatures = np.array([-4.8, -4.5, -4.0, -1.3, 0.2, 1.0])
    problem = Problem(
        lambda x: curvatures @ x**2 / 2 + x.sum(), lambda x: curvatures * x + 1, None, np.ones(6)
    )
    result = problem.solve(method, bounds=[(-1e5, 1e6)] * 6)
    assert result.success and result.x[3] in (-1e5, 1e6)
