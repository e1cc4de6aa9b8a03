"""SciPy's own callers of `minimize` give the same answers with a course method."""

import pickle
from functools import partial

import numpy as np
import pytest
import scipy
from numpy.testing import assert_allclose
from pipeline_tools import EVERY, WITH_CONSTRAINTS, runs_only
from problems import over
from scipy import optimize, stats

from scipy_course_methods import course_bfgs, distribution_optimizer

BOX = [(-2.0, 2.0), (-2.0, 2.0)]
SAMPLE = np.random.default_rng(4).logistic(1.0, 2.0, size=200)


def wells(x):
    return (x[0] ** 2 - 1) ** 2 + 0.3 * x[0] + (x[1] - 0.5 * x[0]) ** 2


def wells_jac(x):
    gap = x[1] - 0.5 * x[0]
    return np.array([4 * x[0] * (x[0] ** 2 - 1) + 0.3 - gap, 2 * gap])


DEEPEST = np.roots([4, 0, -4, 0.3]).min() * np.array([1, 0.5])


@over(EVERY)
def test_basinhopping(method):
    local = {"jac": wells_jac, "method": method}
    with runs_only(method):
        got = optimize.basinhopping(wells, [1, 1], 12, stepsize=2, seed=0, minimizer_kwargs=local)
    assert_allclose(got.x, DEEPEST, atol=1e-3)
    assert got.success and got.nfev > 0 and got.njev > 0


@over(EVERY)
def test_dual_annealing(method):
    local = {"method": method, "bounds": BOX}
    with runs_only(method):
        got = optimize.dual_annealing(wells, BOX, maxiter=20, seed=0, minimizer_kwargs=local)
    assert_allclose(got.x, DEEPEST, atol=1e-3)


@over(EVERY)
def test_shgo(method):
    with runs_only(method):
        got = optimize.shgo(
            wells, BOX, n=32, sampling_method="sobol", minimizer_kwargs={"method": method}
        )
    assert_allclose(got.x, DEEPEST, atol=1e-3)


@over(WITH_CONSTRAINTS)
def test_shgo_with_a_constraint(method):
    floor = {"type": "ineq", "fun": lambda x: x[1] + 0.2}
    run = partial(optimize.shgo, wells, BOX, constraints=floor, n=64, sampling_method="sobol")
    with runs_only(method):
        got = run(minimizer_kwargs={"method": method})
    assert_allclose(got.x, [np.roots([4, 0, -3.5, 0.5]).min(), -0.2], atol=1e-3)


@pytest.mark.skipif(
    np.lib.NumpyVersion(scipy.__version__) < "1.17.0", reason="a callable polish counts as True"
)
@over(EVERY)
def test_differential_evolution(method):
    polish = partial(optimize.minimize, method=method)
    with runs_only(method):
        got = optimize.differential_evolution(wells, BOX, maxiter=3, seed=0, polish=polish)
    assert_allclose(got.x, DEEPEST, atol=1e-3)
    assert got.jac is not None  # present only when the polished point was accepted


@over(EVERY)
def test_distribution_fit(method):
    optimizer = pickle.loads(pickle.dumps(distribution_optimizer(method)))
    with runs_only(method):
        got = stats.t.fit(SAMPLE, fdf=5, optimizer=optimizer)
    assert_allclose(got, stats.t.fit(SAMPLE, fdf=5), atol=2e-3)


def test_a_failed_fit_warns():
    with pytest.warns(optimize.OptimizeWarning, match="did not converge"):
        stats.t.fit(SAMPLE, optimizer=distribution_optimizer(course_bfgs, maxiter=1))


def test_an_adapter_wants_a_callable():
    with pytest.raises(TypeError, match=r"method must be a callable .* got 'BFGS'"):
        distribution_optimizer("BFGS")


@over(EVERY)
def test_a_method_never_passes_for_one_of_scipys(method):
    assert not isinstance(method, str) and method not in ("BFGS", "L-BFGS-B", "SLSQP")
    with pytest.raises((AttributeError, ValueError)):
        optimize.least_squares(wells_jac, [1.0, 1.0], method=method)
    with pytest.raises(ValueError, match="Unknown solver"):
        optimize.root(wells_jac, [1.0, 1.0], method=method)
