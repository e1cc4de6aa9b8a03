"""Where SciPy's methods or its versions differ, the backend does as the installed one does."""

import subprocess
import sys
import warnings
from functools import partial

import numpy as np
import pytest
from problems import Spy
from scipy import optimize
from scipy.optimize import minimize, rosen, rosen_der, rosen_hess

from scipy_course_methods import course_bfgs, use_course_methods
from scipy_course_methods.backend.dialects import DIALECTS, SCIPYS_OPTIONS

X0 = np.array([1.1, 1.2])
MAPPED = {"Nelder-Mead": course_bfgs, "Powell": course_bfgs}
VALUES = {
    **dict.fromkeys(("gtol", "ftol", "xtol", "xrtol", "xatol", "fatol", "tol"), 1e-3),
    **dict.fromkeys(("maxiter", "maxfun", "maxfev"), 5000),
    **dict.fromkeys(("maxcor", "maxls", "maxCGit", "subproblem_maxiter", "max_trust_radius"), 20),
    **dict.fromkeys(("disp", "return_all", "adaptive", "sparse_jacobian"), False),
    **dict.fromkeys(("iprint", "verbose", "mesg_num", "stepmx", "accuracy", "minfev"), 0),
    **dict.fromkeys(("scale", "offset", "direc", "initial_simplex", "hess_inv0"), None),
    **dict.fromkeys(("finite_diff_rel_step", "factorization_method", "workers"), None),
    **dict.fromkeys(("initial_trust_radius", "initial_tr_radius", "initial_constr_penalty"), 1.0),
    **dict.fromkeys(("initial_barrier_parameter", "initial_barrier_tolerance", "eta"), 0.1),
    **dict.fromkeys(("eps", "barrier_tol"), 1e-8),
} | {"c1": 1e-4, "c2": 0.5, "norm": 2, "rescale": -1, "inexact": True}


def solve(name, **arguments):
    dialect = DIALECTS[name.lower()]
    derivatives = {"jac": rosen_der} if dialect.twin else {}
    derivatives |= {"hess": rosen_hess} if "hess" in dialect.takes else {}
    return minimize(rosen, X0, method=name, **derivatives, **arguments)


def heard(call):
    """Return the category, the text and the file of each warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return [(each.category, str(each.message), each.filename) for each in caught]


def by_us(call):
    with use_course_methods(MAPPED) as log:
        answer = call()
    assert len(log) == 1
    return answer


def test_every_option_is_tried():
    assert set(VALUES) == SCIPYS_OPTIONS


@pytest.mark.parametrize("name", [name for name in DIALECTS if name != "trust-constr"])
def test_each_option_warns_as_in_scipy(name):
    for option, value in VALUES.items():
        value = -1 if (name, option) == ("l-bfgs-b", "iprint") else value  # its silent level
        call = partial(heard, partial(solve, name, options={option: value}))
        theirs, ours = call(), by_us(call)
        assert [each[:2] for each in ours] == [each[:2] for each in theirs], option
        assert all(each[2] == __file__ for each in ours)


def test_trust_constr_warns_of_the_options_that_scipy_refuses():
    for option, value in VALUES.items():
        call = partial(heard, partial(solve, "trust-constr", options={"maxiter": 2, option: value}))
        try:
            expected = [each[1] for each in call()]
        except TypeError:
            expected = [f"Unknown solver options: {option}"]
        assert [each[1] for each in by_us(call)] == expected


def test_unknown_options_share_one_warning():
    call = partial(heard, partial(solve, "CG", options={"maxls": 3, "iprint": 1}))
    assert by_us(call) == call()


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("TNC", {"maxiter": 1}),
        ("BFGS", {"maxfun": 2}),
        ("BFGS", {"ftol": 1}),
        ("SLSQP", {"gtol": 9}),
    ],
)
def test_an_option_that_scipy_ignores_ends_no_run(name, options):
    with pytest.warns(optimize.OptimizeWarning, match="Unknown solver options"):
        found = by_us(partial(solve, name, options=options))
    assert found.success and (found.x == by_us(partial(solve, name)).x).all()


def test_our_own_options_still_reach_our_method():
    assert by_us(partial(solve, "BFGS", options={"history": True})).history
    with pytest.warns(optimize.OptimizeWarning, match="The nearest .* 'maxiter'"):
        by_us(partial(solve, "BFGS", options={"max_iter": 5}))


def test_fmin_l_bfgs_b_neither_warns_nor_prints(capfd):
    call = partial(heard, partial(optimize.fmin_l_bfgs_b, rosen, X0, rosen_der))
    assert by_us(call) == call() == [] and capfd.readouterr().out == ""


@pytest.mark.parametrize("options", [{"disp": True}, {"iprint": 0}, {"disp": 0, "iprint": 1}])
def test_lbfgsb_prints_only_where_scipys_does(options, capsys):
    script = (  # Fortran holds its output back until the process ends
        "from scipy.optimize import minimize, rosen; "
        f"minimize(rosen, [1.1, 1.2], method='L-BFGS-B', options={options})"
    )
    printed = subprocess.check_output([sys.executable, "-W", "ignore", "-c", script])
    by_us(partial(heard, partial(solve, "L-BFGS-B", options=options)))
    assert bool(capsys.readouterr().out) == bool(printed)


@pytest.mark.parametrize("limit", ["maxiter", "maxfun"])
def test_lbfgsb_words_its_limits_as_scipy_does(limit):
    call = partial(solve, "L-BFGS-B", options={limit: 2})
    assert by_us(call).message == call().message


@pytest.mark.parametrize("name", ["SLSQP", "TNC", "BFGS"])
def test_a_callback_gets_a_result_only_where_scipy_passes_one(name):
    def kinds():
        seen = set()
        solve(name, callback=lambda intermediate_result: seen.add(type(intermediate_result)))
        return seen

    assert by_us(kinds) == kinds()


@pytest.mark.parametrize("method", ["lm", "trf"])
def test_nfev_of_a_fit_counts_differences_where_scipys_does(method):
    def counts_differences():
        fun = Spy(lambda x: np.append(10 * (x[1:] - x[:-1] ** 2), 1 - x))
        found = optimize.least_squares(fun, np.full(6, 0.5), method=method)
        return found.nfev > fun.calls / 2

    assert by_us(counts_differences) == counts_differences()
