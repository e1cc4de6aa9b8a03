"""A discretised control problem with 10,000 variables and 5,000 sparse constraints.

Bring the state y from 1 towards 0 at little cost, under y' = u - y^3 + y / 2 and |u| <= 0.6:

    minimise the integral of (y^2 + u^2) / 2 over 0 <= t <= 5.
"""

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, NonlinearConstraint, minimize

from scipy_course_methods import course_constrained


def control_problem(steps=5000, most_control=0.6):
    """Return `minimize`'s arguments. x holds the states and then the controls."""
    h = 5 / steps
    difference = sparse.diags([1.0, -1.0], [0, -1], shape=(steps, steps))

    def defects(x):  # of the implicit Euler steps
        y, u = x[:steps], x[steps:]
        return np.diff(y, prepend=1.0) - h * (u - y**3 + y / 2)

    def jacobian(x):
        by_state = difference + sparse.diags(h * (3 * x[:steps] ** 2 - 0.5))
        return sparse.hstack([by_state, -h * sparse.identity(steps)], format="csr")

    def hessian(x, weights):
        return sparse.diags(np.r_[6 * h * x[:steps] * weights, np.zeros(steps)])

    limits = np.repeat([np.inf, most_control], steps)
    return {
        "fun": lambda x: h * (x @ x) / 2,
        "x0": np.repeat([1.0, 0.0], steps),
        "jac": lambda x: h * x,
        "hess": lambda x: h * sparse.identity(2 * steps),
        "bounds": Bounds(-limits, limits),
        "constraints": NonlinearConstraint(defects, 0, 0, jac=jacobian, hess=hessian),
    }


if __name__ == "__main__":
    result = minimize(**control_problem(), method=course_constrained)
    states, controls = np.split(result.x, 2)
    print(result.message)
    print(f"cost {result.fun:.6f} after {result.nit} iterations")
    print(f"largest defect {result.constr_violation:.1e}, final state {states[-1]:.4f}")
    print(f"the control is at its limit for the first {np.mean(controls == -0.6):.1%} of the time")
