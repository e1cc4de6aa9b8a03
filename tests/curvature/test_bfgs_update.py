"""The in-place BLAS update of BFGS agrees with the plain one that textbook mode uses."""

import numpy as np
import pytest
from problems import symmetric

from scipy_course_methods.curvature.inverse import bfgs_formula, bfgs_update, symmetric_from_lower

sizes = pytest.mark.parametrize("size", [1, 2, 7, 60])


def inverse_and_pair(size):
    s = np.random.default_rng(size).normal(size=size)
    return symmetric(np.geomspace(0.1, 10, size)), s, symmetric(np.linspace(1, 5, size), 1) @ s


@sizes
def test_plain_update_is_the_product_formula(size):
    h, s, y = inverse_and_pair(size)
    left = np.eye(size) - np.outer(s, y) / (s @ y)
    expected = left @ h @ left.T + np.outer(s, s) / (s @ y)
    np.testing.assert_allclose(bfgs_update(h, s, y), expected, rtol=0, atol=1e-12)


@sizes
@pytest.mark.parametrize("scale", [1.0, 1e-3, 50.0])
def test_blas_update_agrees_with_the_plain_one(size, scale):
    """It holds H as `scale` times a matrix, of which it may use only the lower triangle."""
    h, s, y = inverse_and_pair(size)
    stored = np.asfortranarray(np.where(np.tri(size, dtype=bool), h / scale, np.nan))
    my = h @ y / scale
    updated = scale * symmetric_from_lower(bfgs_formula(stored, scale, s, my, s @ y, y @ my))
    np.testing.assert_allclose(updated, bfgs_update(h, s, y), rtol=0, atol=1e-12)
