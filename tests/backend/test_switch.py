"""When the backend is in use, for whom, and what it leaves behind."""

import inspect
import pickle
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import assert_same_run
from scipy import optimize
from scipy.optimize import minimize, rosen, rosen_der

import scipy_course_methods as course
from scipy_course_methods import use_course_methods

X0 = [-1.2, 1.0]
TAKEN = ["minimize", "least_squares", "leastsq", "curve_fit"]
TAKEN += [f"fmin_{name}" for name in ("bfgs", "l_bfgs_b", "cg", "ncg", "tnc", "slsqp")]


def solve(method="BFGS", through=minimize):
    return through(rosen, X0, jac=rosen_der, method=method)


SCIPYS, OURS, OURS_CG = solve(), solve(course.course_bfgs), solve(course.course_cg)


def who(result):
    """Tell from the iterates alone which solver ran."""
    known = {"scipy": SCIPYS, "bfgs": OURS, "cg": OURS_CG}
    (name,) = (name for name, run in known.items() if (run.x == result.x).all())
    return name


def state_of_scipy():
    functions = [getattr(optimize, name) for name in TAKEN]
    return [(f, f.__code__, f.__kwdefaults__, dict(vars(f))) for f in functions]


def test_nothing_changes_until_it_is_entered():
    before, backend = state_of_scipy(), use_course_methods()
    assert who(solve()) == "scipy" and state_of_scipy() == before and len(backend.log) == 0


@pytest.mark.parametrize("name", ["BFGS", "bfgs", "Bfgs", None])
def test_the_named_method_runs_as_its_twin(name):
    with use_course_methods() as log:
        result = solve(name)
    result["nfev"] -= result.nfev == OURS.nfev + 1  # a last call at the answer
    assert_same_run(result, OURS)
    assert len(log) == 1


def test_every_way_of_holding_the_function_is_diverted_and_released():
    held = [minimize, partial(minimize, tol=None)]
    with use_course_methods():
        from scipy.optimize import minimize as bound_inside

        held += [bound_inside, optimize.minimize, pickle.loads(pickle.dumps(minimize))]
        assert {who(solve(through=each)) for each in held} == {"bfgs"}
    assert {who(solve(through=each)) for each in held} == {"scipy"}


def test_scipy_is_as_it_was_after_an_exception():
    before = state_of_scipy()
    with pytest.raises(ZeroDivisionError), use_course_methods() as log:
        minimize(lambda x: 1 // 0, X0)
    assert state_of_scipy() == before
    assert (len(log), log.sites[0].ours.raised, log.sites[0].ours.calls) == (1, 1, 1)


def test_somebody_elses_wrapper_around_scipy_does_no_harm(monkeypatch):
    monkeypatch.setattr(optimize, "minimize", lambda *args, **kwargs: minimize(*args, **kwargs))
    with use_course_methods() as log:
        assert who(solve(through=optimize.minimize)) == who(solve()) == "bfgs"
    assert len(log) == 2


def test_signatures_stay():
    def signatures():
        return [inspect.signature(getattr(optimize, name)) for name in TAKEN]

    before = signatures()
    with use_course_methods():
        assert signatures() == before


@pytest.mark.parametrize("method", ["Nelder-Mead", "Powell", "COBYLA", course.course_cg])
def test_other_methods_are_untouched(method):
    run = partial(minimize, lambda x: (x - 1) @ (x - 1), X0, method=method)
    expected = run()
    with use_course_methods() as log:
        found = run()
    assert len(log) == 0 and (found.x == expected.x).all() and found.nfev == expected.nfev


@pytest.mark.parametrize(
    ("ours", "expected"), [(None, "scipy"), (course.course_cg, "cg"), ("course_cg", "cg")]
)
def test_a_method_can_be_mapped(ours, expected):
    with use_course_methods({"bfgs": ours}):
        assert who(solve()) == expected
        x = optimize.fmin_bfgs(rosen, X0, rosen_der, disp=0)
    assert who(optimize.OptimizeResult(x=x)) == expected


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ({"methods": course.course_bfgs}, "methods"),
        ({"methods": {"BGFS": None}}, "each key of methods"),
        ({"methods": {"BFGS": "CG"}}, "BFGS"),
        ({"methods": {"leastsq": course.course_bfgs}}, "leastsq"),
        ({"compare": "yes"}, "compare"),
    ],
)
def test_bad_arguments_are_named(arguments, named):
    with pytest.raises(ValueError, match=f"{named}.* must"):
        use_course_methods(**arguments)


def test_the_inner_block_decides_and_both_record():
    with use_course_methods() as outer:
        with use_course_methods({"BFGS": course.course_cg}) as inner:
            assert who(solve()) == "cg"
            with use_course_methods({"BFGS": None}):
                assert who(solve()) == "scipy"
        assert who(solve()) == "bfgs"
    assert (len(outer), len(inner)) == (2, 1)


def test_one_backend_nests_in_itself():
    backend = use_course_methods()
    with backend as log:
        with backend:
            solve()
        assert who(solve()) == "bfgs"
    assert who(solve()) == "scipy" and len(log) == 2


@given(st.lists(st.tuples(st.sampled_from(["bfgs", "cg", "scipy"]), st.booleans()), max_size=6))
def test_any_order_of_starts_and_stops(moves):
    methods = {"bfgs": course.course_bfgs, "cg": course.course_cg, "scipy": None}
    backends = {name: use_course_methods({"BFGS": method}) for name, method in methods.items()}
    before, started = state_of_scipy(), {}
    try:
        for name, starts in moves:
            if starts:
                started.setdefault(name, backends[name].start())
            else:
                started.pop(name, backends[name].stop())
        assert who(solve()) == ["scipy", *started][-1]
    finally:
        for backend in backends.values():
            backend.stop()
    assert state_of_scipy() == before


def test_a_pickled_copy_stops_what_another_copy_started():
    sent = pickle.dumps(use_course_methods())
    pickle.loads(sent).start()
    solve()
    assert len(pickle.loads(sent).stop()) == 1 and who(solve()) == "scipy"


def test_other_threads_are_served_and_counted():
    with use_course_methods() as log, ThreadPoolExecutor(4) as pool:
        assert set(map(who, pool.map(solve, ["BFGS"] * 12))) == {"bfgs"}
    with use_course_methods():
        alone = solve("BFGS")
    assert len(log) == 12 and log.sites[0].ours.calls == 12 * alone.nfev


def test_a_thread_with_its_own_block_keeps_to_it():
    both_inside = threading.Barrier(2, timeout=60)

    def work(method):
        with use_course_methods({"BFGS": method}) as log:
            both_inside.wait()
            found = who(solve())
            both_inside.wait()
        return found, len(log)

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(work, ["course_bfgs", "course_cg"])) == [("bfgs", 1), ("cg", 1)]
    assert who(solve()) == "scipy"


def test_calls_inside_an_objective_are_taken_over():
    def outer(a):
        return minimize(lambda x: (x[0] - a[0]) ** 2 + (a[0] - 2) ** 2, [0.0]).fun

    with use_course_methods() as log:
        result = minimize(outer, [0.0], method="Powell")
    assert result.x == pytest.approx(2, abs=1e-4) and len(log) == result.nfev


def test_compare_still_means_scipy():
    with use_course_methods() as log:
        (row,) = course.compare(rosen, X0, "BFGS", jac=rosen_der)
    assert who(row) == "scipy" and len(log) == 0


def wells(x):
    return (x[0] ** 2 - 1) ** 2 + 0.3 * x[0] + (x[1] - 0.5 * x[0]) ** 2


@pytest.mark.parametrize(
    "search",
    [
        lambda box: optimize.basinhopping(wells, [1, 1], niter=12, stepsize=2, seed=1),
        lambda box: optimize.dual_annealing(wells, box, maxiter=30, seed=1),
        lambda box: optimize.differential_evolution(wells, box, maxiter=10, seed=1),
        lambda box: optimize.shgo(wells, box, n=32, sampling_method="sobol"),
    ],
)
def test_scipys_global_optimisers(search):
    with use_course_methods() as log:
        result = search([(-2, 2)] * 2)
    left = np.roots([4, 0, -4, 0.3]).min()
    assert result.x == pytest.approx([left, left / 2], abs=1e-3)
    assert len(log) and {site.caller.partition(":")[0] for site in log.sites} == {__name__}


def test_importing_changes_nothing():
    script = (
        "from scipy.optimize import minimize as m; code = m.__code__; "
        "from scipy_course_methods import *; assert m.__code__ is code"
    )
    subprocess.run([sys.executable, "-c", script], check=True, cwd=f"{course.__path__[0]}/..")
