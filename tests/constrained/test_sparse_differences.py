"""`finite_diff_jac_sparsity` costs one call for each group of columns."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import NonlinearConstraint, minimize

from scipy_course_methods import course_constrained


def on_circles(n, sparsity, jac="2-point"):
    """The least sum with each pair of variables on a circle, which is at x = -1."""
    circles = NonlinearConstraint(
        lambda x: x[::2] ** 2 + x[1::2] ** 2, 2, 2, jac, finite_diff_jac_sparsity=sparsity
    )
    x0 = np.tile([-0.5, -1.5], n // 2)
    return minimize(np.sum, x0, jac=np.ones_like, constraints=circles, method=course_constrained)


@pytest.mark.parametrize("jac", ["2-point", "3-point", "cs"])
@pytest.mark.parametrize("n", [40, 600])
def test_a_jacobian_costs_calls_by_the_group(n, jac):
    result = on_circles(n, sparse.kron(sparse.identity(n // 2), [[1, 1]]), jac)
    assert result.success
    assert_allclose(result.x, -1, atol=1e-5)
    assert result.constr_nfev[0] <= 10 * result.constr_njev[0]


@pytest.mark.parametrize("shape", [(3, 4), (2, 5)])
def test_a_pattern_of_the_wrong_shape_is_refused(shape):
    with pytest.raises(ValueError, match=r"finite_diff_jac_sparsity of constraints\[0\] must have"):
        on_circles(4, np.ones(shape))
