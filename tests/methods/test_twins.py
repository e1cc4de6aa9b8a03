"""Each method takes the options, and returns the fields, of the SciPy method that it replaces."""

import numpy as np
import pytest
from problems import BOWL, CENTRE, ROSENBROCK, assert_solved, cases, over, random_quadratic
from scipy.optimize import minimize
from scipy.sparse.linalg import LinearOperator

import scipy_course_methods as course

COMMON = {"maxiter": 500, "disp": False}
DIFFERENCES = {"eps": 1.49e-8, "finite_diff_rel_step": None, "workers": None}
CG = {"gtol": 1e-5, "norm": np.inf, "return_all": False, "c1": 1e-4, "c2": 0.4, **DIFFERENCES}
TRUST = {"initial_trust_radius": 1.0, "max_trust_radius": 1000.0, "eta": 0.15, "gtol": 1e-4}
TRUST |= {"return_all": False, "inexact": True, "subproblem_maxiter": None, "workers": None}
OPTIONS = {
    "BFGS": {**CG, "c2": 0.9, "xrtol": 0, "hess_inv0": None},
    "CG": CG,
    "Newton-CG": {"xtol": 1e-5, "eps": 1.49e-8, "return_all": False, "c1": 1e-4, "c2": 0.9},
    "L-BFGS-B": {"maxcor": 10, "ftol": 2.22e-9, "gtol": 1e-5, "maxfun": 15000, "maxls": 20}
    | {"iprint": -1, **DIFFERENCES},
    "TNC": {"scale": None, "offset": None, "mesg_num": None, "maxCGit": -1, "eta": -1, "stepmx": 0}
    | {"accuracy": 0, "minfev": 0, "ftol": -1, "xtol": -1, "gtol": -1, "rescale": -1}
    | {"maxfun": None, **DIFFERENCES},
    "dogleg": TRUST,
    "trust-exact": TRUST,
    "trust-ncg": TRUST,
    "trust-krylov": TRUST,
    "trust-constr": {"xtol": 1e-8, "gtol": 1e-8, "barrier_tol": 1e-8, "verbose": 0}
    | {"sparse_jacobian": None, "finite_diff_rel_step": None, "initial_constr_penalty": 1.0}
    | {"initial_tr_radius": 1.0, "initial_barrier_parameter": 0.1, "workers": None}
    | {"initial_barrier_tolerance": 0.1, "factorization_method": None},
}
TWINS = {
    "BFGS": course.course_bfgs,
    "CG": course.course_cg,
    "Newton-CG": course.course_newton_cg,
    "L-BFGS-B": course.course_lbfgs,
    "TNC": course.course_newton_cg,
    "dogleg": course.course_newton,
    "trust-exact": course.course_trust_region,
    "trust-ncg": course.course_trust_region,
    "trust-krylov": course.course_trust_region,
    "trust-constr": course.course_sr1,
}
TRUST_REGIONS = [course.course_trust_region, course.course_sr1]


@pytest.mark.parametrize("twin", TWINS)
def test_twins_default_options_are_taken(twin):
    assert_solved(BOWL.solve(TWINS[twin], **COMMON, **OPTIONS[twin]), CENTRE, 1e-3)


@pytest.mark.parametrize("twin", [twin for twin in TWINS if twin != "trust-constr"])
def test_twins_fields_are_returned(twin):
    hess = None if twin in ("BFGS", "CG", "L-BFGS-B", "TNC") else BOWL.hess
    theirs = minimize(BOWL.fun, BOWL.x0, method=twin, jac=BOWL.jac, hess=hess)
    ours = BOWL.solve(TWINS[twin])
    assert set(theirs) <= set(ours)
    assert {key: np.shape(ours[key]) for key in theirs} == {
        key: np.shape(value) for key, value in theirs.items()
    }


def test_sr1_has_the_unconstrained_fields_of_trust_constr():
    result = BOWL.solve(course.course_sr1)
    gradient = BOWL.jac(result.x)
    np.testing.assert_array_equal([result.grad, result.lagrangian_grad], [gradient, gradient])
    assert result.optimality == abs(gradient).max()
    assert result.tr_radius > 0
    assert {"execution_time", "nhev"} <= set(result)


def test_nan_has_the_twins_status():
    statuses = {
        twin: BOWL.solve(TWINS[twin], jac=lambda x: np.full(3, np.nan)).status
        for twin in ("BFGS", "CG", "Newton-CG", "L-BFGS-B")
    }
    assert statuses == {"BFGS": 3, "CG": 3, "Newton-CG": 3, "L-BFGS-B": 2}


def test_named_tolerance_wins_over_tol():
    assert_solved(BOWL.solve(course.course_bfgs, tol=1.0, gtol=1e-10), CENTRE, 1e-9)
    assert_solved(BOWL.solve(course.course_newton_cg, tol=1.0, xtol=1e-10), CENTRE, 1e-9)


def test_tol_of_newton_cg_is_xtol():
    """As a gtol it would be met at the start."""
    assert_solved(BOWL.scaled(1e-9).solve(course.course_newton_cg, tol=1e-6), CENTRE, 1e-5)


@over([course.course_bfgs, course.course_lbfgs])
def test_hess_inv_is_symmetric_and_definite(method):
    inverse = ROSENBROCK.solve(method).hess_inv @ np.eye(2)
    np.testing.assert_allclose(inverse, inverse.T, rtol=1e-10)
    assert np.linalg.eigvalsh(inverse).min() > 0


def test_error_bars_are_no_worse_than_scipys():
    def worst_bar(problem, method):
        found = problem.solve(method, hess=None).hess_inv.diagonal()
        return abs(np.log(found / np.linalg.inv(problem.hess(None)).diagonal())).max() / 2

    problems = [random_quadratic(size, 100, seed) for size in (2, 5, 10) for seed in range(5)]
    ours, theirs = (
        np.mean([worst_bar(problem, method) for problem in problems])
        for method in (course.course_bfgs, "BFGS")
    )
    assert ours <= theirs + 0.01


def test_true_hess_inv0_gives_newtons_step():
    problem = random_quadratic(6, 100)
    inverse = np.linalg.inv(problem.hess(None))
    kept = inverse.copy()
    result = problem.solve(course.course_bfgs, hess_inv0=inverse)
    assert_solved(result, problem.solution, 1e-10)
    assert result.nit == 1
    np.testing.assert_array_equal(inverse, kept)


@over([course.course_bfgs, course.course_lbfgs])
def test_earlier_hess_inv_warms_the_start(method):
    problem = random_quadratic(10, 1e3)
    cold = problem.solve(course.course_bfgs)
    warm = problem.solve(course.course_bfgs, hess_inv0=problem.solve(method).hess_inv)
    assert_solved(warm, problem.solution)
    assert warm.nfev < cold.nfev


def test_lbfgs_hess_inv_is_an_operator():
    inverse = BOWL.solve(course.course_lbfgs).hess_inv
    assert isinstance(inverse, LinearOperator)
    np.testing.assert_allclose(inverse.todense() @ CENTRE, inverse @ CENTRE)


@over(TRUST_REGIONS)
def test_first_and_largest_radius_are_kept(method):
    path = BOWL.path(method, initial_trust_radius=0.01, max_trust_radius=0.1)
    lengths = np.linalg.norm(np.diff(path, axis=0), axis=1)
    assert lengths[0] == pytest.approx(0.01, rel=0.1)
    assert lengths.max() == pytest.approx(0.1, rel=0.1)
    np.testing.assert_allclose(path[-1], CENTRE, atol=1e-4)


@cases(
    "case",
    {
        "c1 above c2": (course.course_bfgs, {"c1": 0.5, "c2": 0.4}),
        "c1": (course.course_cg, {"c1": 0}),
        "indefinite hess_inv0": (course.course_bfgs, {"hess_inv0": -np.eye(3)}),
        "shape of hess_inv0": (course.course_bfgs, {"hess_inv0": np.eye(2)}),
        "update": (course.course_bfgs, {"update": "broyden"}),
        "maxls": (course.course_lbfgs, {"maxls": 0}),
        "maxcor": (course.course_lbfgs, {"maxcor": 0}),
        "beta": (course.course_cg, {"beta": "other"}),
        "unsound search": (course.course_cg, {"line_search": "constant"}),
        "shrink": (course.course_steepest_descent, {"shrink": 1}),
        "metric": (course.course_steepest_descent, {"metric": "l3"}),
        "indefinite metric": (course.course_steepest_descent, {"metric": [1, -1, 1]}),
        "momentum": (course.course_heavy_ball, {"momentum": 1, "step": 0.1}),
        "momentum alone": (course.course_heavy_ball, {"momentum": 0.5}),
        "modification": (course.course_newton, {"modification": "other"}),
        "forcing": (course.course_newton_cg, {"forcing": 1.5}),
        "preconditioner": (course.course_newton_cg, {"preconditioner": np.eye(2)}),
        "eta": (course.course_trust_region, {"eta": 0.25}),
        "first radius": (course.course_trust_region, {"initial_trust_radius": 0}),
        "largest radius": (course.course_sr1, {"max_trust_radius": -1}),
    },
)
def test_bad_option_is_refused_by_name(case):
    method, options = case
    with pytest.raises(ValueError, match=next(iter(options))):
        BOWL.solve(method, **options)
