"""Problems on which a release gave a wrong verdict, each with its right answer."""

import numpy as np
import pytest
from scipy.optimize import minimize, rosen

from scipy_course_methods import course_constrained


@pytest.mark.parametrize("size", [2, 3, 5])
@pytest.mark.parametrize("radius", [0.5, 0.7, 1.0, 1.2])
def test_start_where_the_constraint_is_flat(size, radius):
    ball = {"type": "ineq", "fun": lambda x: radius**2 - x @ x}
    result = minimize(rosen, np.zeros(size), method=course_constrained, constraints=ball)
    peer = minimize(rosen, np.zeros(size), method="SLSQP", constraints=ball, tol=1e-12)
    assert result.success
    assert result.fun == pytest.approx(peer.fun, rel=1e-6)
