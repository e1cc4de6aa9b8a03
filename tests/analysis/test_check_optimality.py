"""`check_optimality` on the worked examples of text 5, and on points of a known kind."""

import numpy as np
import pytest
from problems import ROSENBROCK, Spy, cases, symmetric
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, minimize

from scipy_course_methods import check_optimality

QUADRANT = [(0, None), (0, None)]


def equal(fun):
    return {"type": "eq", "fun": fun}


def at_most_zero(fun):
    return NonlinearConstraint(fun, -np.inf, 0)


def test_example_3_1_is_a_strict_minimum():
    report = check_optimality(lambda x: x[0] ** 2 - x[0] * x[1] + x[1] ** 2 - 3 * x[1], [1, 2])
    assert (report.verdict, report.fun, report.active, report.v) == ("strict minimum", -3, [], [])
    assert report.curvatures == pytest.approx([1, 3], rel=1e-5)
    assert report.condition == pytest.approx(3, rel=1e-5)


def test_example_3_2_has_its_tangent_orthogonal_to_the_point():
    x = np.array([0.6, 0.8])
    report = check_optimality(lambda y: y @ x, x, constraints=equal(lambda y: y @ y - 1))
    assert report.verdict == "maximum"
    assert report.v[0] == pytest.approx([-0.5])
    assert abs(report.direction) == pytest.approx([0.8, 0.6])
    assert report.direction @ x == pytest.approx(0, abs=1e-9)


def test_example_3_3_is_not_regular():
    """The origin minimises x^2 + y^2 - 4 x y on the two axes, though that form is indefinite."""
    axes = equal(lambda x: x[0] * x[1])
    report = check_optimality(lambda x: x @ x - 4 * x[0] * x[1], [0, 0], constraints=axes)
    assert (report.verdict, report.licq) == ("inconclusive", False)
    assert check_optimality(lambda x: x @ x, [0, 0], constraints=axes).verdict == "strict minimum"


def test_example_3_4_is_a_minimum_only_on_its_line():
    def fun(x):
        return x[0] ** 2 - x[1] ** 2

    report = check_optimality(fun, [0, 0], constraints=equal(lambda x: x[1]))
    assert (report.verdict, report.licq) == ("strict minimum", True)
    assert report.curvatures == pytest.approx([2])
    free = check_optimality(fun, [0, 0])
    assert free.verdict == "saddle"
    assert abs(free.direction) == pytest.approx([0, 1], abs=1e-9)


def test_example_3_5_has_minus_f_z_as_its_multiplier():
    """On the graph z = x^2 + y^2, f is 3 (x - 1)^2 + 3 (y + 2)^2 - 15."""
    graph = equal(lambda x: x[2] - x[0] ** 2 - x[1] ** 2)
    report = check_optimality(lambda x: x @ [-6, 12, 3], [1, -2, 5], constraints=graph)
    assert report.verdict == "strict minimum"
    assert report.v[0] == pytest.approx([-3])
    assert report.curvatures == pytest.approx([6 / 21, 6], rel=1e-4)  # 21 = 1 + |grad h|^2


def test_multipliers_follow_trust_constr():
    constraints = [
        {"type": "ineq", "fun": lambda x: 1 - x[0]},
        LinearConstraint(sparse.csr_array([[0.0, 1, 0], [1, 1, 1]]), [0, -9], [0, 9]),
    ]
    report = check_optimality(
        lambda x, centre: (x - centre) @ (x - centre),
        [1, 0, -1],
        2.0,
        bounds=Bounds(-np.inf, [np.inf, np.inf, -1]),
        constraints=constraints,
    )
    assert report.verdict == "strict minimum"
    assert np.concatenate(report.v) == pytest.approx([-2, 4, 0, 0, 0, 6])
    assert report.active == ["constraints[0]", "constraints[1] row 0", "bounds[2]"]
    assert "constraints[1] row 0" in repr(report) and "LICQ        holds" in repr(report)


DISC = {"constraints": at_most_zero(lambda x: x @ x - 1)}
KINDS = {
    "cap": (lambda x: -x @ x, [0, 0], {}, "maximum"),
    "cubic": (lambda x: x[0] ** 3, [0], {}, "inconclusive"),
    "beside a cubic": (lambda x: x[0] ** 3, [1e-4], {}, "inconclusive"),
    "exact cubic": (lambda x: x[0] ** 3, [1e-6], {"hess": lambda x: 6 * x}, "inconclusive"),
    "quartic": (lambda x: x[0] ** 4 + x[1] ** 2, [0, 0], {}, "inconclusive"),
    "quartic with jac": (lambda x: x[0] ** 4, [0], {"jac": lambda x: 4 * x**3}, "inconclusive"),
    "trough": (lambda x: (x[0] + 3 * x[1] - 1) ** 2, [0.1, 0.3], {}, "inconclusive"),
    "ring": (lambda x: (x @ x - 1) ** 2, [0.6, 0.800001], {}, "inconclusive"),
    "constant": (lambda x: 7.0, [1, 2], {}, "inconclusive"),
    "gentle slope": (lambda x: 1e-20 * x[0], [1, 2], {}, "not stationary"),
    "endless slope": (lambda x: -np.log(x[0]), [1e9], {}, "not stationary"),
    "undefined": (lambda x: np.nan, [1], {}, "not stationary"),
    "tiny units": (lambda x: np.cosh(1e6 * x[0] - 1), [0], {"x_scale": 1e-6}, "not stationary"),
    "wrong sign": (lambda x: x[0], [1, 0], DISC, "not stationary"),
    "right sign": (lambda x: x[0], [-1, 0], DISC, "strict minimum"),
    "slack": (lambda x: x[0], [-0.99, 0], DISC, "not stationary"),
    "outside": (lambda x: x[0], [-1.1, 0], DISC, "infeasible"),
    "out of bounds": (lambda x: x @ x, [-1, 0], {"bounds": QUADRANT}, "infeasible"),
    "level on the rim": (lambda x: -x @ x, [0.6, 0.8], DISC, "inconclusive"),
    "down along the rim": (lambda x: -x @ (x * [1, 2]), [1, 0], DISC, "saddle"),
    "strongly active": (lambda x: x[0] - x[0] ** 2, [0], {"bounds": [(0, 1)]}, "strict minimum"),
    "weakly active": (lambda x: x[1] ** 2 - x[0] ** 2, [0, 0], {"bounds": QUADRANT}, "saddle"),
    "copositive": (lambda x: x @ x + 4 * x.prod(), [0, 0], {"bounds": QUADRANT}, "strict minimum"),
    "not copositive": (lambda x: x @ x - 4 * x.prod(), [0, 0], {"bounds": QUADRANT}, "saddle"),
    "fixed": (lambda x: x[0] ** 2 - x[1], [0, 3], {"bounds": [(-1, 1), (3, 3)]}, "strict minimum"),
}


@cases("case", KINDS)
def test_verdict(case):
    fun, x, keywords, verdict = case
    report = check_optimality(fun, x, **keywords)
    assert report.verdict == verdict
    assert repr(report).startswith(verdict)


@cases("case", KINDS)
def test_first_order_alone(case):
    fun, x, keywords, verdict = case
    expected = verdict if verdict in ("not stationary", "infeasible") else "stationary"
    assert check_optimality(fun, x, second_order=False, **keywords).verdict == expected


def test_a_cusp_has_no_multipliers():
    cusp = at_most_zero(lambda x: [x[1] - x[0] ** 3, -x[1]])
    report = check_optimality(lambda x: x[0], [0, 0], constraints=cusp)
    assert (report.verdict, report.licq) == ("not stationary", False)
    assert "may be a minimiser" in report.reason


@pytest.mark.parametrize("factor", [1e-12, 1, 1e12])
@pytest.mark.parametrize("given", [(), ("jac",), ("jac", "hess")], ids=len)
def test_units_of_f_do_not_matter(factor, given):
    problem = ROSENBROCK.scaled(factor)
    derivatives = {name: getattr(problem, name) for name in given}
    near = check_optimality(problem.fun, [1.0001, 1.0002], **derivatives)
    assert near.verdict == "strict minimum"
    assert near.distance == pytest.approx(2e-4, rel=0.01)
    assert check_optimality(problem.fun, [1.01, 1.0201], **derivatives).verdict == "not stationary"


def test_curvatures_are_in_the_users_units():
    matrix, centre = symmetric([1e-3, 1, 50]), np.array([300, -2, 0.1])
    report = check_optimality(
        lambda x: (x - centre) @ matrix @ (x - centre) / 2, centre, hessp=lambda x, p: matrix @ p
    )
    assert report.curvatures == pytest.approx([1e-3, 1, 50])


@pytest.mark.parametrize("method", ["SLSQP", "trust-constr"])
def test_answers_of_scipy(method):
    problem = {"jac": ROSENBROCK.jac, "bounds": [(-2, 2), (-2, 2)], **DISC}
    result = minimize(ROSENBROCK.fun, [0.1, 0.1], method=method, **problem)
    report = check_optimality(ROSENBROCK.fun, result.x, **problem)
    assert (report.verdict, report.active) == ("strict minimum", ["constraints[0]"])
    assert report.v[0] == pytest.approx([0.1215], abs=1e-3)


def test_nothing_is_called_outside_the_bounds():
    fun = Spy(lambda x: x[0] + (x[1] - 1) ** 2 + x[2] ** 2)
    assert check_optimality(fun, [0, 1, 0], bounds=[(0, 1)]).verdict == "strict minimum"
    assert np.min(fun.points) >= 0 and np.max(fun.points) <= 1


def test_large_simplex():
    """The nearest point of the simplex to (1, ..., 1, -1, ..., -1) is level on the ones."""
    target = np.repeat([1.0, -1.0], 1500)
    problem = {
        "jac": lambda x: x - target,
        "bounds": Bounds(0, np.inf),
        "constraints": LinearConstraint(sparse.csr_array(np.ones((1, 3000))), 750, 750),
        "second_order": False,
    }
    x = np.repeat([0.5, 0.0], 1500)
    report = check_optimality(lambda x: np.sum((x - target) ** 2) / 2, x, **problem)
    assert report.verdict == "stationary"
    assert report.v[0] == pytest.approx([0.5], rel=1e-4)
    x[[0, -1]] = x[[-1, 0]]
    report = check_optimality(lambda x: np.sum((x - target) ** 2) / 2, x, **problem)
    assert report.verdict == "not stationary"


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"x": [np.nan]}, "x must be finite"),
        ({"x": np.zeros(2001)}, "second_order=False"),
        ({"tol": 0}, "tol must be between 0 and 1, got 0"),
        ({"x_scale": [1, 2, 3]}, "x_scale must be one number or 2"),
        ({"constraints": {"type": "less"}}, r"type of constraints\[0\]"),
    ],
)
def test_bad_input(keywords, message):
    with pytest.raises(ValueError, match=message):
        check_optimality(np.sum, **{"x": [0, 0]} | keywords)
