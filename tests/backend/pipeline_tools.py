"""The methods that each pipeline must take, proof that they ran, and small data sets."""

import contextlib
import inspect
import sys

import numpy as np
from scipy.optimize import minimize

import scipy_course_methods as course

WITHOUT_HESSIAN = [course.course_bfgs, course.course_lbfgs, course.course_sr1]
WITH_CONSTRAINTS = [course.course_constrained, course.course_auto]
EVERY = [*WITHOUT_HESSIAN, course.course_trust_region, *WITH_CONSTRAINTS]


@contextlib.contextmanager
def watching():
    """Collect the code of every function that is called, and the method of every `minimize`.

    A counting wrapper would hide the type, equality and attributes that the callers react to.
    """
    target, previous = inspect.unwrap(minimize).__code__, sys.getprofile()
    called, methods = set(), []

    def hook(frame, event, _):
        if event == "call":
            called.add(frame.f_code)
            if frame.f_code is target:
                methods.append(frame.f_locals["method"])

    sys.setprofile(hook)
    try:
        yield called, methods
    finally:
        sys.setprofile(previous)


@contextlib.contextmanager
def runs_only(method):
    """Fail unless this method runs inside the block, and no solver of SciPy's does."""
    with watching() as (called, methods):
        yield
    assert method.__code__ in called, "the method never ran"
    assert methods and all(callable(each) and not isinstance(each, str) for each in methods)


def logit_data():
    rng = np.random.default_rng(2)
    design = np.c_[np.ones(200), rng.normal(size=(200, 2))]
    return (design @ [0.3, 1.0, -0.7] + rng.logistic(size=200) > 0) * 1.0, design


def decay_data():
    t = np.linspace(0.0, 3.0, 30)
    return t, 2 * np.exp(-1.3 * t) + 0.02 * np.random.default_rng(3).normal(size=30)
