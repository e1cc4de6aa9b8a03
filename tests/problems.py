"""The lists of methods, and small problems with known answers, that the tests share."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, minimize, rosen, rosen_der, rosen_hess

import scipy_course_methods as course
from scipy_course_methods.interface.method import scipy_method

FIRST_ORDER = [
    course.course_steepest_descent,
    course.course_bfgs,
    course.course_sr1,
    course.course_lbfgs,
    course.course_cg,
    course.course_heavy_ball,
]
SECOND_ORDER = [course.course_newton, course.course_newton_cg, course.course_trust_region]
FEASIBLE_METHODS = [*FIRST_ORDER, *SECOND_ORDER]  # these take bounds or linear equalities, no more


@scipy_method()
def course_interior_point(fun, x0, args=(), **options):
    """The interior-point method. It only runs under a constraint, so it gets an idle one."""
    idle = LinearConstraint(np.ones(np.size(x0)), -np.inf, np.inf)
    options["constraints"] = options.get("constraints") or idle
    return course.course_constrained(fun, x0, args, algorithm="interior-point", **options)


METHODS = [
    *FEASIBLE_METHODS,
    course.course_constrained,
    course.course_auto,
    course_interior_point,
]  # every method that the contract binds


def over(methods):
    """Run a test once for each of these methods."""
    return pytest.mark.parametrize("method", methods, ids=lambda method: method.__name__)


def cases(name, by_id):
    """Run a test once for each value of a dict, under its key."""
    return pytest.mark.parametrize(name, by_id.values(), ids=by_id)


@dataclass(frozen=True)
class Problem:
    """A function with its derivatives, a start, and the minimiser if it is known."""

    fun: Callable
    jac: Callable | None
    hess: Callable | None
    x0: object
    solution: object = None

    def solve(self, method, **arguments):
        """Call `minimize`. Keywords that it does not have are options."""
        names = ("fun", "x0", "jac", "hess", "hessp", "args", "bounds", "constraints", "tol")
        given = {"fun": self.fun, "x0": self.x0, "jac": self.jac, "hess": self.hess}
        given |= {name: arguments.pop(name) for name in (*names, "callback") if name in arguments}
        return minimize(method=method, options=arguments, **given)

    def path(self, method, **arguments):
        """Return the iterates as rows, from the start on."""
        return np.array(self.solve(method, return_all=True, **arguments).allvecs)

    def scaled(self, factor, offset=0.0):
        """Return the problem of ``factor * f + offset``."""
        return replace(
            self,
            fun=lambda x: factor * self.fun(x) + offset,
            jac=lambda x: factor * self.jac(x),
            hess=lambda x: factor * self.hess(x),
        )

    def spied(self):
        """Return the problem with functions that record their calls."""
        return replace(self, fun=Spy(self.fun), jac=Spy(self.jac), hess=Spy(self.hess))


class Spy:
    """A function that keeps a copy of every x that it is called with."""

    def __init__(self, function):
        self.function, self.points = function, []

    def __call__(self, x, *args):
        self.points.append(np.array(x))
        return self.function(x, *args)

    @property
    def calls(self):
        return len(self.points)


def quietly(function):
    """Silence a test function's own overflows and NaNs, so that any warning is the package's."""

    def call(*args):
        with np.errstate(all="ignore"):
            return function(*args)

    return call


def assert_solved(result, solution, tolerance=1e-4):
    """Check that x is right and that the method says so."""
    __tracebackhide__ = True
    assert result.x.shape == np.shape(solution)
    assert np.all(abs(result.x - solution) <= tolerance), f"x = {result.x}: {result.message}"
    assert result.success, result.message


def assert_same_run(one, other):
    """Check that two runs ended at the very same point, at the same cost."""
    __tracebackhide__ = True
    np.testing.assert_array_equal(one.x, other.x)
    for field in ("fun", "status", "nit", "nfev", "njev"):
        assert one[field] == other[field], field


def symmetric(eigenvalues, seed=0):
    """Return a matrix with these eigenvalues and random eigenvectors."""
    size = len(eigenvalues)
    basis = np.linalg.qr(np.random.default_rng(seed).normal(size=(size, size)))[0]
    matrix = basis * eigenvalues @ basis.T
    return (matrix + matrix.T) / 2


def quadratic(matrix, solution, x0):
    """Return the problem of ``d @ matrix @ d / 2`` with ``d = x - solution``."""
    return Problem(
        lambda x: (x - solution) @ matrix @ (x - solution) / 2,
        lambda x: matrix @ (x - solution),
        lambda x: matrix,
        x0,
        solution,
    )


def random_quadratic(size, condition, seed=0):
    """Return a quadratic whose eigenvalues are spread evenly from 1 to `condition`."""
    solution, x0 = np.random.default_rng([seed, size]).normal(size=(2, size))
    return quadratic(symmetric(np.linspace(1, condition, size), seed), solution, x0)


CENTRE = np.array([0.7, -1.3, 2.1])
CURVATURE = np.array([[3.0, 1.0, 0.5], [1.0, 2.0, -0.4], [0.5, -0.4, 1.0]])
RATES = np.array([0.05, 0.3])


def bowl(x):
    miss = x - CENTRE
    return miss @ CURVATURE @ miss / 2 + np.sum(miss**4) / 4


def bowl_jac(x):
    return CURVATURE @ (x - CENTRE) + (x - CENTRE) ** 3


def bowl_hess(x):
    return CURVATURE + np.diag(3 * (x - CENTRE) ** 2)


# Well conditioned and strictly convex, but not quadratic.
BOWL = Problem(bowl, bowl_jac, bowl_hess, (-1.0, 1.0, 0.5), CENTRE)

ROSENBROCK = Problem(rosen, rosen_der, rosen_hess, (-1.2, 1.0), (1.0, 1.0))

# A milder curved valley, with no other stationary point.
VALLEY = Problem(
    lambda x: 30 * (x[1] - x[0] ** 2) ** 2 + (x[0] - 2) ** 2,
    lambda x: np.array([-120 * x[0], 60]) * (x[1] - x[0] ** 2) + [2 * (x[0] - 2), 0],
    lambda x: np.array([[360 * x[0] ** 2 - 120 * x[1] + 2, -120 * x[0]], [-120 * x[0], 60]]),
    (-1.0, 2.0),
    (2.0, 4.0),
)

# NaN where a variable is negative, which a unit step from the start makes it.
LOG_LOSS = Problem(
    quietly(lambda x: np.sum(x - RATES * np.log(x))),
    quietly(lambda x: 1 - RATES / x),
    quietly(lambda x: np.diag(RATES / x**2)),
    (0.6, 0.6),
    RATES,
)

# The start is a saddle between the minimisers (0, 1) and (0, -1).
DOUBLE_WELL = Problem(
    lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2,
    lambda x: np.array([2 * x[0], 4 * x[1] * (x[1] ** 2 - 1)]),
    lambda x: np.diag([2.0, 12 * x[1] ** 2 - 4]),
    (0.0, 0.0),
)


def nearest_well(result):
    """Return the minimiser of `DOUBLE_WELL` on the side where the run ended."""
    return [0.0, np.copysign(1, result.x[1])]
