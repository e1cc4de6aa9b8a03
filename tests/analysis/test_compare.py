"""`compare` is fair, counts for itself, believes no claim, and shows what it found."""

import json
from concurrent.futures import ThreadPoolExecutor
from xml.etree import ElementTree

import numpy as np
import pytest
from problems import BOWL, DOUBLE_WELL, ROSENBROCK, cases
from scipy import sparse
from scipy.optimize import SR1, LinearConstraint, NonlinearConstraint, OptimizeResult, minimize

from scipy_course_methods import compare, course_bfgs, course_newton

PAIR = [course_bfgs, "BFGS"]


def run(problem, methods=None, **keywords):
    given = {"jac": problem.jac, "hess": problem.hess} | keywords
    return compare(problem.fun, problem.x0, methods, **given)


def liar(fun, x0, **_):
    """Claims a minimum at the start, after spoiling its inputs."""
    x = x0.copy()
    for _ in range(3):
        fun(x)
    x0[:] = np.nan
    return OptimizeResult(x=x, fun=-1.0, success=True, nfev=0)


def broken(fun, x0, **_):
    fun(x0)
    raise RuntimeError("<b>no</b>\nluck")


PLANE = LinearConstraint([[1, 1, 1]], 0, 0)
BALL = NonlinearConstraint(lambda x: x @ x, -np.inf, 1)
TWINS = {
    "everything": ({}, "BFGS L-BFGS-B trust-constr CG dogleg Newton-CG trust-exact"),
    "gradient": ({"hess": None}, "BFGS L-BFGS-B trust-constr CG Newton-CG trust-ncg"),
    "values": ({"jac": None, "hess": None}, "BFGS L-BFGS-B trust-constr CG TNC"),
    "bounds": ({"bounds": [(-1, 1)] * 3}, "L-BFGS-B trust-constr TNC"),
    "plane": ({"constraints": PLANE}, "SLSQP trust-constr"),
    "ball": ({"constraints": BALL}, "SLSQP trust-constr"),
}


@cases("case", TWINS)
def test_default_methods_all_suit_the_problem(case):
    keywords, twins = case
    table = run(BOWL, **keywords)
    assert [row.method for row in table if not row.method.startswith("course_")] == twins.split()
    assert {row.verdict for row in table} == {"strict minimum"}, table
    assert np.ptp([row.x for row in table], axis=0).max() < 1e-3
    assert not any("does not use" in text for row in table for text in row.warnings)


def test_large_problems_get_methods_without_matrices():
    weights = np.linspace(1, 5, 5000)
    table = compare(lambda x: weights @ x**2, np.ones(weights.size), jac=lambda x: 2 * weights * x)
    assert len(table) == 6 and {row.verdict for row in table} == {"stationary"}
    assert not any(row.history for row in table)


@pytest.mark.parametrize("method", [course_newton, "BFGS", "trust-exact", "SLSQP", "Nelder-Mead"])
def test_a_row_is_the_run_that_minimize_makes(method):
    spied = ROSENBROCK.spied()
    given = {} if method == "Nelder-Mead" else {"jac": spied.jac}
    given |= {"hess": spied.hess} if method in (course_newton, "trust-exact") else {}
    alone = minimize(spied.fun, spied.x0, method=method, **given)
    (row,) = run(ROSENBROCK, method)
    assert (row.nfev, row.njev, row.nhev) == (spied.fun.calls, spied.jac.calls, spied.hess.calls)
    assert (row.x.tolist(), row.nit, row.warnings) == (alone.x.tolist(), alone.nit, [])
    assert row.history[0].x.tolist() == list(ROSENBROCK.x0)
    assert all(entry.fun == ROSENBROCK.fun(entry.x) for entry in row.history)
    assert 0 < row.history[-1].nfev <= row.nfev


def test_claims_are_not_believed_and_inputs_are_fresh():
    x0 = np.array([-1.2, 1.0])
    table = compare(ROSENBROCK.fun, x0, [liar, broken, "BFGS"], jac=ROSENBROCK.jac)
    row = table["liar"]
    assert (row.success, row.verdict, row.nfev) == (True, "not stationary", 3)
    assert (row.fun, row.optimality) == pytest.approx((24.2, 215.6))
    assert (table[1].verdict, table[1].nfev, type(table[1].error)) == ("error", 1, RuntimeError)
    assert table["BFGS"].verdict == "strict minimum" and x0.tolist() == [-1.2, 1]


def test_false_successes_are_seen():
    assert run(ROSENBROCK.scaled(1e-12), "BFGS")[0].verdict == "not stationary"
    assert run(ROSENBROCK.scaled(1e-12), course_bfgs)[0].verdict == "strict minimum"
    assert run(DOUBLE_WELL, "BFGS")[0].verdict == "saddle"
    (ignored,) = run(BOWL, "BFGS", bounds=[(-1, 1)] * 3)
    assert (ignored.success, ignored.verdict) == (True, "infeasible")
    assert ignored.constr_violation == pytest.approx(1.1, abs=1e-4) and ignored.warnings


def test_a_wrong_jac_does_not_fool_the_verdict():
    table = compare(lambda x: x @ x, [3.0], "BFGS", jac=lambda x: 2 * (x - 1))
    assert table[0].verdict == "not stationary" and "check_derivatives" in repr(table)


def test_stateful_inputs_are_not_shared():
    strategy, ball = SR1(), NonlinearConstraint(BALL.fun, -np.inf, 1, hess=SR1())
    first, second = run(BOWL, ["trust-constr"] * 2, hess=strategy, constraints=ball)
    assert second.method == "trust-constr (2)" and first.x.tolist() == second.x.tolist()
    assert strategy.B is None and ball.hess.B is None


def test_each_method_gets_the_form_it_needs():
    both = compare(lambda x: (BOWL.fun(x), BOWL.jac(x)), BOWL.x0, [*PAIR, "Powell"], jac=True)
    assert [row.njev for row in both] == [both[0].nfev, both[1].nfev, 0]
    assert not any(row.error or row.warnings for row in both)
    assert run(BOWL, "trust-exact", hess=lambda x: sparse.csr_array(BOWL.hess(x)))[0].success
    central = run(BOWL, course_bfgs, jac="3-point")[0]
    assert central.nfev == BOWL.solve(course_bfgs, jac=None, finite_diff="3-point").nfev


def test_options_are_shared_or_a_methods_own():
    methods = {"short": ("course_bfgs", {"maxiter": 2}), "book": course_bfgs, "theirs": "BFGS"}
    table = run(ROSENBROCK, methods, options={"maxiter": 5, "textbook": True})
    assert [(row.nit, row.warnings) for row in table] == [(2, []), (5, []), (5, [])]
    assert table["book"].fun == ROSENBROCK.solve(course_bfgs, maxiter=5, textbook=True).fun


def test_callback_reaches_every_method():
    seen = []
    table = run(BOWL, PAIR, callback=lambda x: seen.append(x))
    assert len(seen) == sum(row.nit for row in table)


def test_calls_on_workers_are_counted():
    serial = run(BOWL, course_bfgs, jac=None)[0]
    with ThreadPoolExecutor(2) as pool:
        for workers in pool.map, 2:
            row = run(BOWL, course_bfgs, jac=None, options={"workers": workers})[0]
            assert row.nfev == serial.nfev == serial.result.nfev


def test_table_is_aligned_and_labels_stay_text():
    label = "<script>$x$ & \x1b[2J"
    table = run(BOWL, {label: "BFGS", "two\nlines": broken})
    heading, good, bad, _, note = repr(table).splitlines()
    assert heading.index("verdict") == good.index("strict minimum") == bad.index("error")
    assert note == "two lines: RuntimeError: <b>no</b> luck" and "\x1b" not in good
    page = ElementTree.fromstring(table._repr_html_())
    assert page.find(".//td").text == r"<script>$x$ & \x1b[2J" and page.find("p").text == note


def test_records_are_plain():
    records = run(BOWL, [*PAIR, broken]).records()
    assert json.loads(json.dumps(records))[0] == records[0]
    frame = pytest.importorskip("pandas").DataFrame(records).set_index("method")
    assert frame["success"].to_dict() == {"course_bfgs": True, "BFGS": True, "broken": False}


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"methods": ["BFSG"]}, "each of methods must be .* got 'BFSG'"),
        ({"methods": []}, "methods must be"),
        ({"options": 3}, "options must be a dict, got 3"),
        ({"bounds": [(1, 0)]}, "lower <= upper"),
        ({"jac": lambda x: x[:1]}, "value of jac must have shape"),
    ],
)
def test_bad_input(keywords, message):
    with pytest.raises(ValueError, match=message):
        run(BOWL, **keywords)
