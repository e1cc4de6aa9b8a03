"""Under the backend each function answers as SciPy's own does, which is the reference here."""

import warnings
from functools import partial

import numpy as np
import pytest
from problems import Spy
from scipy import optimize
from scipy.optimize import NonlinearConstraint, minimize, rosen, rosen_der, rosen_hess

import scipy_course_methods as course
from scipy_course_methods import use_course_methods
from scipy_course_methods.backend import refuted

X0 = np.array([-1.2, 1.0])
WITH_HESSIAN = ["Newton-CG", "dogleg", "trust-ncg", "trust-krylov", "trust-exact", "trust-constr"]
NAMES = ["BFGS", "CG", "L-BFGS-B", "TNC", "SLSQP", *WITH_HESSIAN]
over_names = pytest.mark.parametrize("name", NAMES)
T = np.linspace(0.0, 3.0, 25)
Y = 2 * np.exp(-1.3 * T) + 0.02 * np.sin(17 * T)


def both(call, methods=None):
    """Return SciPy's answer and the backend's, which must come with the same kinds of warning."""
    answers, kinds = [], []
    for backend in (warnings.catch_warnings(), use_course_methods(methods)):
        with backend as log, warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            answers.append(call())
        kinds.append({each.category for each in caught} - {DeprecationWarning})
    assert len(log) == 1 and kinds[0] == kinds[1]
    return answers


def solve(name, **arguments):
    hess = {"hess": rosen_hess} if name in WITH_HESSIAN else {}
    return minimize(rosen, X0, method=name, **{"jac": rosen_der, **hess, **arguments})


def shape_of(value):
    if isinstance(value, tuple):
        return [shape_of(each) for each in value]
    if isinstance(value, dict):
        return {key: shape_of(each) for key, each in value.items()}
    return "list" if isinstance(value, list) else np.shape(value)


@over_names
def test_fields_and_status_of_a_success(name):
    options = {"maxfun": 1000} if name == "TNC" else {}
    theirs, ours = both(partial(solve, name, options=options))
    assert shape_of(theirs) == {key: shape_of(ours[key]) for key in theirs}
    assert ours.success and ours.x == pytest.approx([1, 1], abs=1e-3)
    assert ours.status in {"TNC": (0, 1, 2), "trust-constr": (1, 2)}.get(name, (theirs.status,))


@over_names
@pytest.mark.parametrize("disp", [False, True])
def test_status_and_warning_at_a_limit(name, disp):
    options = {"maxfun" if name == "TNC" else "maxiter": 3, "disp": disp and name != "L-BFGS-B"}
    theirs, ours = both(partial(solve, name, options=options))
    assert (ours.status, ours.success) == (theirs.status, False)


def test_a_limit_is_no_failure_where_scipys_test_is_met():
    def run(maxiter):
        options = {"maxiter": maxiter}
        quartic = {"fun": lambda x: 1e-6 * np.sum(x**4), "jac": lambda x: 4e-6 * x**3}
        return minimize(x0=[3.0, 2.0], method="BFGS", options=options, **quartic)

    with use_course_methods():
        early, late = run(0), run(8)
    assert (early.status, late.status, late.nit) == (1, 0, 8) and max(abs(late.jac)) < 1e-5


@over_names
def test_callback_gets_x_or_for_trust_constr_the_state_too(name):
    seen = []
    with use_course_methods():
        result = solve(name, callback=lambda *given: seen.append(given) or name != "trust-constr")
    assert result.success and len(seen) == result.nit
    assert {len(given) for given in seen} == {2 if name == "trust-constr" else 1}


@pytest.mark.parametrize("name", ["BFGS", "L-BFGS-B", "trust-exact", "trust-constr"])
def test_callback_stops_the_run(name):
    def stop(intermediate_result):
        assert intermediate_result.fun == rosen(intermediate_result.x)
        raise StopIteration

    theirs, ours = both(partial(solve, name, callback=stop))
    assert (ours.status, ours.success, ours.nit) == (theirs.status, False, 1)


def test_trust_constr_reports_the_jacobians_of_the_constraints():
    disc = NonlinearConstraint(lambda x: x @ x, -np.inf, 1, lambda x: 2 * x[None])
    arguments = {"constraints": disc, "bounds": [(-2, 2)] * 2, "hess": None}
    theirs, ours = both(partial(solve, "trust-constr", **arguments))
    assert set(theirs) <= set(ours) and ours.grad == pytest.approx(rosen_der(ours.x))
    np.testing.assert_allclose(np.vstack(ours.jac), [2 * ours.x, [1, 0], [0, 1]])
    assert ours.status == 2 or ours.optimality < 1e-8


@pytest.mark.parametrize("scheme", ["3-point", "cs"])
def test_a_difference_scheme_reaches_the_method(scheme):
    fun = Spy(rosen)
    with use_course_methods():
        result = minimize(fun, X0, jac=scheme, method="BFGS", options={"maxiter": 0})
    assert fun.calls == {"3-point": 5, "cs": 3}[scheme] + 1  # and the last, at x
    assert result.jac == pytest.approx(rosen_der(X0), rel=1e-9)


@pytest.mark.parametrize(
    "unused",
    [
        {"bounds": [(-2, 0), (-2, 0)]},
        {"constraints": {"type": "eq", "fun": sum}},
        {"hess": rosen_hess},
    ],
)
def test_what_scipy_ignores_with_a_warning(unused):
    _, ours = both(partial(solve, "BFGS", **unused))
    assert ours.x == pytest.approx([1, 1], abs=1e-4)


def test_jac_of_a_fixed_variable_by_differences():
    theirs, ours = both(partial(solve, "L-BFGS-B", jac=None, bounds=[(0.5, 0.5), (None, None)]))
    assert np.isnan(ours.jac).tolist() == np.isnan(theirs.jac).tolist() == [True, False]


def test_hess_inv_has_the_named_methods_type_whichever_ran():
    swapped = {"BFGS": course.course_lbfgs, "L-BFGS-B": course.course_bfgs}
    with use_course_methods(swapped):
        dense, operator = solve("BFGS").hess_inv, solve("L-BFGS-B", options={"maxcor": 5}).hess_inv
    for estimate in (dense, operator.todense(), operator @ np.eye(2)):
        assert estimate == pytest.approx(np.linalg.inv(rosen_hess([1, 1])), rel=0.2)


@pytest.mark.parametrize("name", ["Nelder-Mead", "Powell"])
def test_a_method_without_gradients_can_be_mapped(name):
    call = partial(minimize, rosen, X0, method=name, tol=1e-4, options={"maxfev": 2000})
    theirs, ours = both(call, {name: course.course_bfgs})
    assert shape_of(theirs) == shape_of(ours) and ours.x == pytest.approx([1, 1], abs=1e-4)


def test_what_we_refuse_goes_to_scipy():
    call = partial(solve, "SLSQP", constraints={"type": "ineq", "fun": lambda x: 1 - x @ x})
    with use_course_methods({"SLSQP": course.course_bfgs}) as log:
        found = call()
        with pytest.raises(KeyError, match="no type"):
            solve("SLSQP", constraints={"fun": sum})
    assert (found.x == call().x).all() and len(log) == 0
    assert "2 left to SciPy, because course_bfgs takes" in str(log)


def test_an_error_in_the_users_function_is_not_retried():
    fun = Spy(lambda x: int("one"))
    with use_course_methods(), pytest.raises(ValueError, match="one"):
        minimize(fun, X0)
    assert fun.calls == 1


def pair(x):
    return rosen(x), rosen_der(x)


FMIN = {
    "bfgs": partial(optimize.fmin_bfgs, rosen, X0, rosen_der, disp=0),
    "cg": partial(optimize.fmin_cg, rosen, X0, rosen_der, disp=0),
    "ncg": partial(optimize.fmin_ncg, rosen, X0, rosen_der, fhess=rosen_hess, avextol=1e-9, disp=0),
}


@pytest.mark.parametrize("name", FMIN)
@pytest.mark.parametrize("full_output", [0, 1])
@pytest.mark.parametrize("retall", [0, 1])
def test_shapes_from_the_older_functions(name, full_output, retall):
    theirs, ours = both(partial(FMIN[name], full_output=full_output, retall=retall))
    assert shape_of(ours) == shape_of(theirs)
    assert (ours[0] if full_output or retall else ours) == pytest.approx([1, 1], abs=1e-4)


@pytest.mark.parametrize("name", FMIN)
def test_warnflag(name):
    theirs, ours = both(partial(FMIN[name], full_output=1, maxiter=2))
    assert ours[-1] == theirs[-1] == 1


@pytest.mark.parametrize("function", [optimize.fmin_l_bfgs_b, optimize.fmin_tnc])
@pytest.mark.parametrize(
    "given", [{"func": pair}, {"func": rosen, "fprime": rosen_der}, {"approx_grad": True}]
)
def test_the_older_functions_with_bounds(function, given):
    arguments = {"func": rosen, "x0": X0, "bounds": [(-2, 0.5), (None, None)]} | given
    theirs, ours = both(partial(function, **arguments, maxfun=500))
    assert shape_of(ours) == shape_of(theirs) and ours[0] == pytest.approx([0.5, 0.25], abs=1e-4)


def test_fmin_slsqp_with_each_kind_of_constraint():
    arguments = {
        "eqcons": [lambda x, a: x[0] - a],
        "f_ieqcons": lambda x, a: x[1:] - [2 * a, -9],
        "fprime_ieqcons": lambda x, a: np.eye(3)[1:],
        "bounds": [(-9, 9), (-9, 9), (3, 9)],
    }
    call = partial(optimize.fmin_slsqp, lambda x, a: x @ x, [5, 5, 5], args=(1,), **arguments)
    theirs, ours = both(partial(call, full_output=True, iprint=0))
    assert ours[0] == pytest.approx([1, 2, 3]) and ours[3] == theirs[3] == 0


def misfit(p, t=T):
    return p[0] * np.exp(-p[1] * t) - Y


def slopes(p, t=T):
    return np.column_stack([np.exp(-p[1] * t), -p[0] * t * np.exp(-p[1] * t)])


@pytest.mark.parametrize(
    "given", [{}, {"Dfun": slopes}, {"Dfun": lambda p, t: slopes(p, t).T, "col_deriv": 1}]
)
def test_leastsq(given):
    theirs, ours = both(partial(optimize.leastsq, misfit, [1, 3], T, full_output=1, **given))
    assert shape_of(ours) == shape_of(theirs) and ours[4] in (1, 2, 3, 4)
    assert ours[0] == pytest.approx(theirs[0], rel=1e-5)
    assert ours[1] == pytest.approx(np.linalg.inv(slopes(ours[0]).T @ slopes(ours[0])), rel=1e-5)


def test_leastsq_out_of_calls_and_with_a_singular_jacobian():
    theirs, ours = both(partial(optimize.leastsq, misfit, [1, 3], maxfev=4))
    assert ours[1] == theirs[1] == 5
    theirs, ours = both(partial(optimize.leastsq, misfit, [1, 3, 0], full_output=True))
    assert ours[1] is theirs[1] is None


def test_leastsq_succeeds_at_its_limit_if_nothing_is_left_to_gain():
    best = optimize.leastsq(misfit, [1, 3], Dfun=slopes, ftol=1e-14)[0]
    with use_course_methods():
        x, ier = optimize.leastsq(misfit, best * (1 + 1e-7), Dfun=slopes, xtol=1e-15, maxfev=1)
    assert ier == 1 and x == pytest.approx(best)


def test_least_squares_leaves_differences_out_of_its_count():
    theirs, ours = both(partial(optimize.least_squares, misfit, [1, 3], max_nfev=3))
    assert shape_of(ours) == shape_of(theirs) and (ours.status, ours.nfev) == (0, 3)


@pytest.mark.parametrize("given", [{}, {"bounds": (0, 5)}, {"method": "dogbox", "loss": "huber"}])
def test_curve_fit(given):
    call = partial(optimize.curve_fit, lambda t, a, k: a * np.exp(-k * t), T, Y, sigma=1 + T)
    theirs, ours = both(partial(call, full_output=True, **given))
    assert shape_of(ours) == shape_of(theirs)
    assert np.vstack(ours[:2]) == pytest.approx(np.vstack(theirs[:2]), rel=1e-3)
    with use_course_methods({"curve_fit": None}) as log:
        assert (call(**given)[0] == theirs[0]).all() and len(log) == 0


def test_curve_fit_raises_at_its_limit_and_goes_on_after_a_stall(monkeypatch):
    monkeypatch.setattr(refuted, "MOST_VARIABLES", 1)  # so that differences cannot end the stall
    call = partial(optimize.curve_fit, lambda t, a, k: a * np.exp(-k * t), T, Y)
    with use_course_methods() as log:
        with pytest.raises(RuntimeError, match="maxfev = 4"):
            call(maxfev=4)
        with pytest.warns(optimize.OptimizeWarning, match="may not have converged"):
            call(jac=lambda t, *p: -slopes(p))
    assert [site.ours.failed for site in log.sites] == [1, 1]
