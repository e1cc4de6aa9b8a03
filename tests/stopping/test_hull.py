"""The shortest vector in a convex hull, against the conditions that define it."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from scipy_course_methods.stopping.merit import shortest_in_hull


@given(st.integers(0, 2**31), st.integers(1, 12), st.integers(1, 6), st.floats(0, 3))
def test_no_row_leads_nearer_to_the_origin(seed, count, size, shift):
    rows = np.random.default_rng(seed).normal(shift, 1, (count, size))
    shortest, weights = shortest_in_hull(rows)
    assert weights.min() >= 0 and abs(weights.sum() - 1) < 1e-12
    np.testing.assert_allclose(weights @ rows, shortest)
    assert (rows @ shortest).min() >= shortest @ shortest - 1e-10
