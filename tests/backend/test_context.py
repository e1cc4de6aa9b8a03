"""The user's functions run in the caller's context, as they do under SciPy."""

from contextvars import ContextVar

import numpy as np
from scipy.optimize import minimize, rosen, rosen_der

from scipy_course_methods import use_course_methods


def test_fun_jac_and_the_caller_share_context_variables():
    variable, seen = ContextVar("cache", default=None), set()

    def fun(x):
        variable.set("set by fun")
        return rosen(x)

    def jac(x):
        seen.add((variable.get(), np.geterr()["over"]))
        return rosen_der(x)

    with use_course_methods(), np.errstate(over="raise"):
        minimize(fun, [-1.2, 1.0], jac=jac)
    assert seen == {("set by fun", "raise")} and variable.get() == "set by fun"
