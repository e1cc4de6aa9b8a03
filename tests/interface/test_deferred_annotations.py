"""Since Python 3.14 an annotation is evaluated when it is read, and need not be defined."""

import sys
from contextlib import nullcontext
from functools import partial, wraps

import numpy as np
import pytest
from scipy import optimize
from scipy.optimize import OptimizeResult, OptimizeWarning, minimize, rosen

import scipy_course_methods as course

pytestmark = pytest.mark.skipif(sys.version_info < (3, 14), reason="annotations are not deferred")

DISC = {"type": "ineq", "fun": lambda x: 9 - x @ x}
RUNS = {
    "bfgs": partial(minimize, rosen, [1.1, 1.2], method=course.course_bfgs),
    "constrained": partial(
        minimize, rosen, [1.1, 1.2], method=course.course_constrained, constraints=DISC
    ),
    "fit": partial(course.course_least_squares, np.sin, [0.5]),
    "incremental": partial(course.incremental_gradient, lambda x, z: x - z, [0.0], [1.0, 1.0]),
    "backend BFGS": partial(minimize, rosen, [1.1, 1.2], method="BFGS"),
    "backend fmin": partial(optimize.fmin_cg, rosen, [1.1, 1.2], disp=0),
    "backend fit": partial(optimize.least_squares, np.sin, [0.5]),
}


@pytest.mark.parametrize("name", RUNS)
def test_a_callback_is_called_in_the_form_that_it_asks_for(name):
    seen = []

    def by_position(xk: NDArray[np.float64]) -> np.NoSuchType:  # noqa: F821
        seen.append(type(xk))

    def by_keyword(intermediate_result: Result | None):  # noqa: F821
        seen.append(type(intermediate_result))

    class Recorder:
        def __call__(self, xk: NDArray):  # noqa: F821
            seen.append(type(xk))

    forms = {by_position: np.ndarray, by_keyword: OptimizeResult, Recorder(): np.ndarray}
    forms[partial(by_keyword)] = OptimizeResult
    forms[wraps(by_position)(lambda *given: by_position(*given))] = np.ndarray
    for callback, kind in forms.items():
        seen.clear()
        with course.use_course_methods() if name.startswith("backend") else nullcontext():
            RUNS[name](callback=callback)
        assert set(seen) == {kind}


def test_the_parameters_of_a_model_are_counted_and_named():
    def line(t: NDArray, slope: Real, offset: Real) -> NDArray:  # noqa: F821
        return slope * t + offset

    def idle(t: NDArray, slope: Real, unused: Real) -> NDArray:  # noqa: F821
        return slope * t

    data = [0.0, 1, 2, 3], [1.0, 3, 4, 7]
    assert course.course_curve_fit(line, *data)[0] == pytest.approx(np.polyfit(*data, 1))
    with pytest.warns(OptimizeWarning, match="do not determine unused"):
        course.course_curve_fit(idle, *data, p0=[1, 1])
