"""A run under the backend ends as the program expects: the last call, a wrong jac, the limits."""

from functools import partial

import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.optimize import NonlinearConstraint, minimize, rosen, rosen_der

from scipy_course_methods import use_course_methods
from scipy_course_methods.backend.dialects import DIALECTS
from scipy_course_methods.backend.minimize import twin_test
from scipy_course_methods.backend.versions import SCIPY
from scipy_course_methods.problem.objective import Point

X0 = [-1.2, 1.0]
NAMES = ["BFGS", "CG", "L-BFGS-B", "TNC", "SLSQP", "Newton-CG", "trust-ncg", "trust-constr"]
T = np.linspace(0.0, 3.0, 25)
Y = 2 * np.exp(-1.3 * T)


@pytest.fixture(autouse=True)
def log():
    with use_course_methods() as log:
        yield log


def noting(function, points):
    return lambda x, *args: points.append(x.copy()) or function(x, *args)


def misfit(p):
    return p[0] * np.exp(-p[1] * T) - Y


def slopes(p):
    return np.column_stack([np.exp(-p[1] * T), -p[0] * T * np.exp(-p[1] * T)])


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("jac", [None, True, rosen_der])
@pytest.mark.parametrize("limit", [4, 500])
def test_the_last_call_is_at_the_answer_and_counted(name, jac, limit, log):
    calls = []
    fun = noting((lambda x: (rosen(x), rosen_der(x))) if jac is True else rosen, calls)
    options = {"maxfun": 3 * limit} if name == "TNC" else {"maxiter": limit}
    result = minimize(fun, X0, jac=jac, method=name, options=options)
    assert calls[-1] == pytest.approx(result.x, rel=1e-7)
    assert log.recent[0].ours.calls == len(calls) and (jac is True or result.nfev == len(calls))


def test_a_derivative_or_a_constraint_is_not_called_elsewhere_afterwards():
    calls = []
    disc = {"type": "ineq", "fun": noting(lambda x: 1 - x @ x, calls)}
    result = minimize(noting(rosen, calls), X0, jac=noting(rosen_der, calls), constraints=disc)
    assert calls[-1] == pytest.approx(result.x, rel=1e-7)


LIMITED = {
    "minimize": lambda f, n: minimize(f(rosen), X0, method="L-BFGS-B", options={"maxfun": n}).x,
    "fmin": lambda f, n: optimize.fmin_l_bfgs_b(f(rosen), X0, rosen_der, maxfun=n)[0],
    "leastsq": lambda f, n: optimize.leastsq(f(misfit), [9, 9], maxfev=n, full_output=1)[0],
    "least_squares": lambda f, n: optimize.least_squares(f(misfit), [9, 9], slopes, max_nfev=n).x,
}


@pytest.mark.parametrize("name", LIMITED)
def test_the_last_call_is_within_the_callers_limit(name):
    for limit in range(1, 40):
        calls = []
        x = LIMITED[name](partial(noting, points=calls), limit)
        within_a_difference_step = pytest.approx(x, rel=1e-7, abs=2e-8)
        assert len(calls) <= limit and (limit < 10 or calls[-1] == within_a_difference_step)


def wrong(x):
    return rosen_der(x) + np.array([1, 0])


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("paired", [False, True])
def test_a_wrong_jac_gives_way_to_differences(name, paired, log):
    calls, steps = [], []
    fun = noting((lambda x: (rosen(x), wrong(x))) if paired else rosen, calls)
    callback = lambda x, *_: steps.append(x)  # noqa: E731
    result = minimize(fun, X0, jac=paired or wrong, method=name, callback=callback)
    assert result.success and result.x == pytest.approx([1, 1], abs=1e-3)
    assert result.nit == len(steps) and (paired or result.nfev == len(calls))
    assert len(log) == 1 and "jac disagreed with its function" in str(log)


MASK, MASKED_START = np.array([1.0, 1.0, 0.0]), [-1.2, 1.0, 0.5]


@pytest.mark.parametrize("paired", [False, True])
@pytest.mark.parametrize("name", NAMES)
def test_a_masked_jac_holds_its_variables(name, paired, log):
    def masked(x):
        return MASK * rosen_der(x)

    fun = (lambda x: (rosen(x), masked(x))) if paired else rosen
    hess = (
        (lambda x: np.outer(MASK, MASK) * optimize.rosen_hess(x)) if name == "trust-ncg" else None
    )
    result = minimize(fun, MASKED_START, jac=paired or masked, hess=hess, method=name)
    assert result.success and result.x[2] == 0.5
    assert masked(result.x) == pytest.approx(0, abs=1e-2)
    assert "held at their start" in str(log)


def test_a_masked_jac_within_bounds_and_from_its_own_answer():
    call = {"jac": lambda x: MASK * rosen_der(x), "bounds": [(None, 0.5), (0, 2), (0, 2)]}
    first = minimize(rosen, [0.0, 1.0, 0.5], **call)
    again = minimize(rosen, first.x, **call)
    for result in (first, again):
        assert result.success and result.x[[0, 2]].tolist() == [0.5, 0.5]


def test_the_zeros_of_a_jac_that_is_wrong_elsewhere_hold_nothing(log):
    result = minimize(rosen, MASKED_START, jac=lambda x: -MASK * rosen_der(x))
    assert result.success and result.x == pytest.approx([1, 1, 1], abs=1e-3)
    assert "jac disagreed with its function" in str(log)


def test_a_jac_that_is_zero_only_at_the_start_holds_nothing():
    def jac(x):  # the second entry is wrong, and 0 only at first
        return np.array([2 * (x[0] - 1), 2 * x[1] + (x[0] != 0) * 1e-30])

    result = minimize(lambda x: (x[0] - 1) ** 2 + (x[1] - 1) ** 2, [0.0, 0.0], jac=jac)
    assert result.success and result.x == pytest.approx([1, 1], abs=1e-3)


def test_records_and_limits_span_both_runs():
    whole = minimize(rosen, X0, jac=wrong, options={"return_all": True, "history": True})
    assert [entry.nit for entry in whole.history] == list(range(len(whole.allvecs)))
    assert len(whole.allvecs) == whole.nit + 1
    cut = minimize(rosen, X0, jac=wrong, options={"maxiter": whole.nit - 10})
    assert (cut.nit, cut.status) == (whole.nit - 10, 1)


@pytest.mark.parametrize("as_dict", [False, True])
def test_a_wrong_jacobian_of_a_constraint(as_dict, log):
    parts = {"fun": lambda x: x @ x - 1, "jac": lambda x: 2 * x * [1, 2]}
    circle = {"type": "eq", **parts} if as_dict else NonlinearConstraint(lb=0, ub=0, **parts)
    result = minimize(np.sum, [1, 0.5], jac=np.ones_like, constraints=circle)
    assert result.success and result.fun == pytest.approx(-(2**0.5))
    assert "the jac of constraints[0] disagreed" in str(log)
    assert (circle if as_dict else vars(circle))["jac"] is parts["jac"]


def test_a_wrong_jacobian_of_a_fit(log):
    found = [
        optimize.least_squares(misfit, [1, 3], lambda p: -slopes(p)).x,
        optimize.leastsq(misfit, [1, 3], Dfun=lambda p: -slopes(p).T, col_deriv=1)[0],
        optimize.curve_fit(lambda t, *p: misfit(p) + Y, T, Y, [1, 3], jac=lambda t, *p: -slopes(p))[
            0
        ],
    ]
    assert found == [pytest.approx([2, 1.3])] * 3
    assert all(call.ours.success and call.ours.note for call in log.recent)


def test_a_masked_jacobian_of_a_fit_holds_its_variables(log):
    def masked(p, form=np.array):
        return form(slopes(p) * [1, 0])

    call = {"fun": lambda p, form: misfit(p), "x0": [1, 3], "jac": masked}
    found = [
        optimize.least_squares(**call, kwargs={"form": np.array}).x,
        optimize.least_squares(**call, kwargs={"form": sparse.csr_array}, bounds=(0, 9)).x,
        optimize.leastsq(misfit, [1, 3], Dfun=lambda p: masked(p).T, col_deriv=1)[0],
    ]
    shape = np.exp(-3 * T)
    assert found == [pytest.approx([shape @ Y / (shape @ shape), 3])] * 3
    assert len(log) == 3 and all(call.ours.success for call in log.recent)


def winding(x):
    return 1e3 + 1e-3 * x[0] ** 2 + 100 * np.sum((x[1:] - np.sin(30 * x[0])) ** 2)


def test_a_run_that_creeps_ends_at_scipys_default_limit():
    result = minimize(winding, np.r_[20.0, np.zeros(9)], method="L-BFGS-B")
    assert result.success and 15_000 <= result.nfev < 15_200
    result = minimize(winding, [20.0, 0.0], method="BFGS")
    assert (result.status, result.nit) == (1, 400) and "iterations" in result.message


def last_iteration(name, value, most):
    """Return where a method's default limit ends a run in one variable with these values of f."""
    test = twin_test(DIALECTS[name.lower()], {}, 1)
    points = (Point.without_gradient(np.zeros(1), value(k)) for k in range(most))
    return next((k for k, point in enumerate(points) if test.note(point)), None)


@pytest.mark.parametrize("name", ["SLSQP", "TNC"])
def test_a_plateau_of_100_iterations_does_not_end_a_run(name):
    assert last_iteration(name, lambda k: 1 - 1e-6 * k, 2000) == 1000


def test_a_fit_that_creeps_ends_at_scipys_default_limit():
    def residuals(x):
        return [30, 0.03 * x[0], 10 * (x[1] - np.sin(30 * x[0]))]

    steps = []
    keywords = {"callback": steps.append} if SCIPY >= (1, 16) else {}
    result = optimize.least_squares(residuals, [20.0, 0.0], **keywords)
    assert result.nfev == 201 and result.status in (0, 2) and len(steps) == 200 * len(keywords)


@pytest.mark.parametrize(
    "value", [lambda k: 1 + 0.9**k, lambda k: 0.9**k, lambda k: 300.0 - k], ids=range(3)
)
def test_a_run_that_converges_or_gains_may_pass_the_limit(value):
    assert last_iteration("BFGS", value, 290) is None


@pytest.mark.parametrize("name", ["L-BFGS-B", "trust-constr"])
def test_a_maxiter_of_0_allows_one_step_where_scipys_does(name):
    assert minimize(rosen, X0, method=name, options={"maxiter": 0}).nit == 1


def test_lbfgsb_words_its_success_as_scipy_does():
    calls = [
        partial(minimize, lambda x: x @ x, X0, jac=lambda x: 2 * x, method="L-BFGS-B"),
        partial(minimize, rosen, X0, method="L-BFGS-B", options={"ftol": 1e-3, "gtol": 1e-14}),
    ]
    ours = [call().message for call in calls]
    with use_course_methods({"L-BFGS-B": None}):
        assert ours == [call().message for call in calls]


def test_verbose_least_squares_prints_scipys_summary(capsys):
    call = partial(optimize.least_squares, lambda x: [x[0] ** 2 - 2, x[0] - 1], [3.0], verbose=1)
    call(loss="soft_l1")
    with use_course_methods({"least_squares": None}):
        call(loss="soft_l1")
    _, ours, _, theirs = capsys.readouterr().out.splitlines()
    assert ours.split(", ")[1:3] == theirs.split(", ")[1:3]


@pytest.mark.parametrize("name", ["BFGS", "L-BFGS-B", "CG", "SLSQP", "least_squares"])
def test_a_variable_whose_jac_is_zeroed_stays_at_its_start(name):
    rows, free = np.array([[1, 1, 0], [0, 1, 1], [1, 0, 2], [1, 1, 1.0]]), np.array([1, 0, 1])

    def residuals(x):
        return rows @ x - [1, 2, 3, 4]

    with use_course_methods():
        if name == "least_squares":
            x = optimize.least_squares(residuals, [1, 5, 1], lambda x: rows * free).x
        else:
            result = optimize.minimize(
                lambda x: residuals(x) @ residuals(x),
                [1, 5, 1],
                method=name,
                jac=lambda x: 2 * residuals(x) @ rows * free,
            )
            assert result.success
            x = result.x
    others = np.linalg.lstsq(rows[:, ::2], -residuals([0, 5, 0]), rcond=None)[0]
    assert x[1] == 5 and x[::2] == pytest.approx(others, abs=1e-4)


@pytest.mark.parametrize("exact", [True, False])
def test_the_answer_on_a_quadratic_is_as_exact_as_scipys(exact):
    a, b = np.array([[2.0, -2.0], [-2.0, 4.0]]), np.array([2.0, 0.0])
    jac = (lambda x: a @ x - b) if exact else None
    result = minimize(lambda x: x @ a @ x / 2 - b @ x, [-1, 1], jac=jac, method="SLSQP")
    assert result.x == pytest.approx(np.linalg.solve(a, b), abs=1e-6)


def test_a_fit_on_a_bound_ends_with_a_small_gradient():
    def residuals(x):
        return [10 * (x[1] - x[0] ** 2), 1 - x[0]]

    assert (
        optimize.least_squares(residuals, [2, 2], bounds=([-np.inf, 1.5], np.inf)).optimality < 1e-5
    )


def test_a_loose_xtol_is_not_refuted_by_the_slope_that_it_leaves():
    result = minimize(rosen, [2, 2], jac=rosen_der, method="Newton-CG", tol=1.0)
    assert result.success and result.nit <= 2 and result.fun < rosen([2, 2])
