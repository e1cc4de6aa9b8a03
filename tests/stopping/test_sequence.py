"""The stopping sequence: one exit, every claim verified, and a result that says why it ended."""

import ast
import pickle
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import BOWL, METHODS, ROSENBROCK, over

import scipy_course_methods as course
from scipy_course_methods.problem.feasible import EVERY_DIRECTION
from scipy_course_methods.problem.objective import Point
from scipy_course_methods.stopping import criteria, statuses
from scipy_course_methods.stopping.actions import CONTINUE, WITHDRAW, Estimate
from scipy_course_methods.stopping.sequence import Rules, TerminationTest

ROOT = Path(course.__file__).parent
POINT = Point(np.zeros(1), 1.0, np.ones(1), EVERY_DIRECTION)


class Idle:
    """A run that has no state, and whose measurement claims if it is told to."""

    def __init__(self, claims=False):
        self.claims = claims

    def begin(self, point):
        return point

    observe = observe_stall = begin

    def track_progress(self):
        return False

    def measure(self, estimate):
        return claim(self, estimate) if self.claims else estimate

    def diagnose(self, estimate):
        return statuses.STUCK

    def best(self, latest):
        return latest


def claim(run, estimate):
    return estimate.meets(criteria.DECREASE, 0.0, 1.0)


def sequence(run, **rules):
    rules.setdefault("estimate", [lambda run, point: Estimate(point)])
    return TerminationTest(run, Rules(**rules), lambda *_: None)


CLAIMANTS = {
    "estimate": {"estimate": [lambda run, point: claim(run, Estimate(point))]},
    "refine": {"refine": [claim]},
    "measure": {},
    "rescue": {"rescue": [claim]},
}


@pytest.mark.parametrize("step", CLAIMANTS)
def test_a_claim_from_any_step_is_verified(step):
    run, rules = Idle(claims=step == "measure"), CLAIMANTS[step]
    assert sequence(run, **rules).after_step(POINT).status.success
    refuted = sequence(run, **rules, verify=[lambda *_: statuses.SADDLE])
    assert refuted.after_step(POINT).status == statuses.SADDLE


def test_without_a_claim_an_iterate_goes_on_and_a_stall_fails():
    test = sequence(Idle())
    assert test.after_step(POINT) is None
    assert test.after_stall(POINT).status == statuses.STUCK


def test_a_limit_is_a_success_only_while_a_verified_claim_stands():
    closing = iter([CONTINUE, WITHDRAW])
    test = sequence(Idle(claims=True), finish=[lambda *_: next(closing)])
    assert not test.fail(POINT, statuses.MAXITER).status.success
    assert test.after_step(POINT) is None
    assert test.fail(POINT, statuses.MAXITER).status.success
    assert test.after_step(POINT) is None
    assert not test.fail(POINT, statuses.MAXITER).status.success


def nodes():
    for path in sorted(ROOT.rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            yield path.relative_to(ROOT).as_posix(), node


def test_one_place_makes_a_status_of_success():
    makers = [
        path
        for path, node in nodes()
        if isinstance(node, ast.Call)
        and ast.unparse(node.func) == "Status"
        and "SUCCESS" in ast.unparse(node.args[0])
    ]
    assert makers == ["stopping/sequence.py"]


def test_only_their_owners_assign_the_noise_level_and_the_sizes():
    owned = {"precision", "measured", "typical", "unknown", "metric"}
    foreign = [
        (path, ast.unparse(node))
        for path, node in nodes()
        if isinstance(node, ast.Attribute)
        and isinstance(node.ctx, ast.Store)
        and node.attr in owned
        and ast.unparse(node.value) != "self"
    ]
    assert foreign == []


@over(METHODS)
@settings(max_examples=8)
@given(
    st.sampled_from([{}, {"gtol": 1e-4}, {"ftol": 1e-5}, {"jac": None, "hess": None}]),
    st.integers(-8, 8),
    st.sampled_from([0.0, 1.0]),
)
def test_a_success_names_a_test_that_is_met(method, options, power, offset):
    result = BOWL.scaled(10.0**power, offset=offset * 10.0**power).solve(method, **options)
    why = result.termination
    assert result.success and why.value <= why.tolerance
    assert why.test in ("predicted decrease", "rounding", "noise", "gtol", "ftol", "KKT error")


@over(METHODS)
def test_the_predicted_decrease_is_about_what_is_left(method):
    result = BOWL.scaled(1.0, offset=1.0).solve(method, ftol=1e-4)
    assert result.fun - 1 <= 30 * result.termination.tolerance + 1e-15
    assert result.termination.predicted_decrease == result.termination.value


@over(METHODS)
def test_a_failure_names_its_kind(method):
    assert ROSENBROCK.solve(method, maxiter=2).termination.test == "maxiter"
    assert ROSENBROCK.solve(method, maxfun=3).termination.test == "maxfun"


def test_a_fit_says_why_it_ended(capsys):
    t = np.linspace(0, 1, 9)
    result = course.course_least_squares(
        lambda x: np.exp(x * t) - 1 - t, [0.0], ftol=1e-3, verbose=2
    )
    why = pickle.loads(pickle.dumps(result)).termination
    assert why.test == "ftol" and why.predicted_decrease <= why.value <= why.tolerance
    assert why.tolerance == pytest.approx(1e-3 * result.cost)
    assert "rule small_prediction: claim ftol" in capsys.readouterr().out


def test_verbose_shows_each_rule_that_acted(capsys):
    why = ROSENBROCK.solve(course.course_bfgs, jac=None, verbose=1).termination
    shown = capsys.readouterr().out
    assert why.rules and all(f"rule {name}: " in shown for name in why.rules)
    assert f"Ended by: {why.test}" in shown
