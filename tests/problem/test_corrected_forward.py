"""Forward differences that borrow the curvature from central ones."""

import numpy as np
from scipy.optimize import rosen, rosen_der

from scipy_course_methods.problem.calls import Calls
from scipy_course_methods.problem.differences import Differences
from scipy_course_methods.problem.function import Function


@np.errstate(invalid="ignore")  # as inside a run
def test_gradients_near_a_central_one_cost_half_and_are_nearly_as_good():
    x, calls = np.array([1.0, 1.001, 1.002]), Calls()
    differences = Differences(Function("fun", rosen, (), calls), x)
    differences.allow_correction(True)
    differences.use_central()
    differences.derivative(x, rosen(x))
    before, near = calls.nfev, x + 1e-5
    error = np.abs(differences.derivative(near, rosen(near)) - rosen_der(near)).max()
    assert calls.nfev - before == 3 and error < 1e-8  # plain forward differences err by 7e-6
