"""The matrix-free methods need a fixed number of vectors, however many variables there are."""

import tracemalloc

import numpy as np
import pytest
from problems import Problem, assert_solved, over
from scipy.optimize import Bounds

import scipy_course_methods as course

SIZE = 20_000
MOST_VECTORS = 60  # 480 MB at a million variables
KRYLOV_BASIS = 250e6  # bytes, whatever n is; tracemalloc counts them even if they stay untouched
MOST_ITERATIONS = 300  # steepest descent would do with these, at a condition number of 32


@over([course.course_lbfgs, course.course_cg, course.course_newton_cg, course.course_trust_region])
@pytest.mark.parametrize("limit", [np.inf, 0.5])
def test_memory_is_a_few_vectors(method, limit):
    weights, target = np.logspace(0, 1.5, SIZE), np.sin(np.arange(SIZE))
    problem = Problem(
        lambda x: weights @ (np.cosh(x - target) - 1),
        lambda x: weights * np.sinh(x - target),
        None,
        np.zeros(SIZE),
    )
    tracemalloc.start()
    try:
        result = problem.solve(
            method,
            hessp=lambda x, p: weights * np.cosh(x - target) * p,
            bounds=Bounds(-limit, limit),
        )
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert_solved(result, np.clip(target, -limit, limit))
    assert result.nit < MOST_ITERATIONS
    reserved = KRYLOV_BASIS if method is course.course_trust_region else 0
    assert peak < MOST_VECTORS * target.nbytes + reserved
