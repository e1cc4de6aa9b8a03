"""A beginner's mistake is answered with what to write instead."""

import pickle
import re

import pytest
from scipy import optimize
from scipy.optimize import LinearConstraint, OptimizeWarning, minimize, rosen

import scipy_course_methods as course

EQUALITY = {"type": "eq", "fun": lambda x: x[0] + 2 * x[1] - 3}


@pytest.mark.parametrize("name", ["lbfgs", "cg", "heavy_ball"])
def test_textbook_on_another_method_names_the_six_that_have_it(name):
    with pytest.warns(OptimizeWarning, match="no textbook mode") as caught:
        getattr(course, f"course_{name}")(rosen, [1.0, 1.0], textbook=True)
    named = re.findall(r"course_\w+", str(caught[0].message))[1:]
    assert len(set(named)) == 6
    assert all("\ntextbook : bool" in getattr(course, each).__doc__ for each in named)


@pytest.mark.parametrize("fit", [course.course_least_squares, course.course_curve_fit])
def test_a_fit_is_not_a_method(fit):
    with pytest.raises(TypeError, match=rf"Call it directly, as {fit.__name__}\("):
        minimize(rosen, [0.0, 0.0], method=fit)
    assert pickle.loads(pickle.dumps(fit)) is fit


def test_an_equality_as_a_dict_is_shown_as_a_linear_constraint():
    with pytest.raises(ValueError, match=re.escape("LinearConstraint([[1, 2]], 3, 3)")):
        minimize(rosen, [0.0, 0.0], method=course.course_newton, constraints=EQUALITY)
    shown = LinearConstraint([[1, 2]], 3, 3)
    result = minimize(rosen, [0.0, 0.0], method=course.course_newton, constraints=shown)
    assert result.success and EQUALITY["fun"](result.x) == pytest.approx(0)


def test_an_inequality_gets_no_such_advice():
    with pytest.raises(ValueError, match=r"Use course_constrained\.$"):
        course.course_newton(rosen, [0.0, 0.0], constraints=EQUALITY | {"type": "ineq"})


def test_under_the_backend_a_quoted_name_is_told_to_drop_the_quotes():
    with course.use_course_methods(), pytest.raises(ValueError, match="write method=course_bfgs"):
        optimize.minimize(rosen, [0.0, 0.0], method="course_bfgs")


def test_compare_mode_credits_nobody_where_both_reach_zero_as_well_as_differences_allow():
    with course.use_course_methods(compare=True) as log:
        optimize.minimize(rosen, [-1.2, 1.0])
    assert log.sites[0].ours.lower == log.sites[0].scipy.lower == 0


def test_auto_says_when_its_choice_has_no_textbook_mode():
    with pytest.warns(OptimizeWarning, match="no textbook mode"):
        course.course_auto(rosen, [1.0, 1.0], bounds=[(0, 2)] * 2, textbook=True)


def test_a_value_with_its_gradient_is_told_to_pass_jac():
    with pytest.raises(ValueError, match="pass jac=True"):
        minimize(lambda x: (x @ x, 2 * x), [1.0, 1.0], method=course.course_bfgs)
