"""Sparse Hessians under bounds: what `course_auto` picks, and ill-conditioned trust regions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import Bounds, minimize

from scipy_course_methods import course_auto, course_trust_region

N = 400
SOLUTION = np.maximum(np.sin(np.linspace(0, 9, N)), 0)
BENDS = sparse.csr_array(sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(N, N)))
PUSH = BENDS @ SOLUTION - 1e-3 * (SOLUTION == 0)  # makes SOLUTION the minimiser over x >= 0


def obstacle(method, hess=lambda x: BENDS, **options):
    return minimize(
        lambda x: x @ (BENDS @ x / 2 - PUSH),
        np.ones(N),
        jac=lambda x: BENDS @ x - PUSH,
        hess=hess,
        bounds=Bounds(0, np.inf),
        method=method,
        options=options,
    )


@pytest.mark.parametrize(
    ("given", "name"),
    [
        ({}, "course_newton"),
        ({"initial_trust_radius": 3.0}, "course_trust_region"),
        ({"hess": lambda x: BENDS.toarray()}, "course_trust_region"),
    ],
)
def test_auto_follows_the_form_of_the_hessian(given, name):
    result = obstacle(course_auto, **given)
    assert result.success and result.method == name
    assert_allclose(result.x, SOLUTION, atol=1e-6)


def test_trust_region_is_not_slowed_by_ill_conditioning():
    result = obstacle(course_trust_region)
    assert result.success and result.nit <= 15
    assert_allclose(result.x, SOLUTION, atol=1e-6)
