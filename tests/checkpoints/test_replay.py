"""A resumed run is the uninterrupted one to the bit, and a changed one is never replayed."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from problems import METHODS, over
from scipy import optimize, sparse
from scipy.optimize import (
    NonlinearConstraint,
    OptimizeWarning,
    minimize,
    rosen,
    rosen_der,
    rosen_hess,
    rosen_hess_prod,
)
from scipy.sparse.linalg import aslinearoperator

import scipy_course_methods as course
from scipy_course_methods import course_bfgs, read_checkpoint
from scipy_course_methods.checkpoints.encoding import decode, encode

X0 = np.zeros(4)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a run #1?.db"


class Budget:
    """Counts the calls of all the functions that it wraps, and interrupts after `limit`."""

    def __init__(self, limit=np.inf):
        self.limit, self.calls = limit, 0

    def __call__(self, function):
        def counted(*arguments):
            if self.calls >= self.limit:
                raise KeyboardInterrupt
            self.calls += 1
            return function(*arguments)

        return counted


def assert_resumes(solve, path, repeats=2):
    """`solve(wrap, checkpoint)` is interrupted twice, resumed, and then replayed in full."""
    whole = solve(total := Budget(), None)
    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            solve(Budget(total.calls // 3), path)
    assert [run.state for run in read_checkpoint(path)] == ["interrupted"]
    for most in (total.calls - 2 * (total.calls // 3) + 2 * repeats, repeats):
        found = solve(budget := Budget(), path)
        assert np.array_equal(found.x, whole.x) and found.replayed > 0
        assert (found.nit, found.nfev, found.message) == (whole.nit, whole.nfev, whole.message)
        assert budget.calls <= most
    [run] = read_checkpoint(path)
    assert run.success == whole.success and run.nfev <= whole.nfev


@over(METHODS)
def test_every_method(method, path):
    def solve(wrap, checkpoint):
        return minimize(
            wrap(rosen), X0, method=method, options={"checkpoint": checkpoint, "maxiter": 40}
        )

    assert_resumes(solve, path)


@pytest.mark.parametrize(
    "given",
    [
        {"jac": lambda x: rosen_der(x).tolist()},
        {"jac": lambda x: rosen_der(x).astype(np.float32)},
        {"jac": rosen_der, "hess": lambda x: np.asfortranarray(rosen_hess(x))},
        {"jac": rosen_der, "hess": lambda x: sparse.coo_array(rosen_hess(x))},
        {"jac": rosen_der, "hessp": rosen_hess_prod},
    ],
)
def test_derivatives_are_replayed(given, path):
    def solve(wrap, checkpoint):
        wrapped = {name: wrap(function) for name, function in given.items()}
        return course.course_trust_region(wrap(rosen), X0, checkpoint=checkpoint, **wrapped)

    assert_resumes(solve, path, repeats=2 + len(given))


@pytest.mark.parametrize("algorithm", ["sqp", "interior-point"])
def test_constraints_are_replayed(algorithm, path):
    def solve(wrap, checkpoint):
        parts = lambda x: x @ x, lambda x: 2 * x, lambda x, v: 2 * v[0] * np.eye(4)
        fun, jac, hess = map(wrap, parts)
        rules = [NonlinearConstraint(fun, 0, 1, jac, hess), {"type": "ineq", "fun": wrap(sum)}]
        options = {"checkpoint": checkpoint, "algorithm": algorithm}
        return minimize(
            wrap(rosen),
            X0 + 0.1,
            constraints=rules,
            method=course.course_constrained,
            options=options,
        )

    assert_resumes(solve, path, repeats=10)  # five calls at the start, and each function's latest
    [run] = read_checkpoint(path)
    assert run.constr_violation < 1e-7 and run.calls["the hess of constraints[0]"] > 1


@pytest.mark.parametrize("keywords", [{}, {"jac": "cs"}, {"loss": "huber"}, {"workers": map}])
def test_fits(keywords, path):
    def residuals(x):
        return np.r_[10 * (x[1:] - x[:-1] ** 2), 1 - x]

    def solve(wrap, checkpoint):
        return course.course_least_squares(
            wrap(residuals), X0 - 1, checkpoint=checkpoint, **keywords
        )

    assert_resumes(solve, path, repeats=6 if "workers" in keywords else 2)


def test_a_function_that_gives_its_gradient_too(path):
    def solve(wrap, checkpoint):
        both = wrap(lambda x: (rosen(x), rosen_der(x)))
        return minimize(both, X0, jac=True, method=course_bfgs, options={"checkpoint": checkpoint})

    assert_resumes(solve, path, repeats=3)


def test_an_operator_is_called_again(path):
    hess = {"jac": rosen_der, "hess": lambda x: aslinearoperator(rosen_hess(x))}
    first, second = (course.course_newton_cg(rosen, X0, checkpoint=path, **hess) for _ in range(2))
    assert np.array_equal(first.x, second.x) and len(read_checkpoint(path)) == 1


def test_an_exception_that_blocks_the_run_is_raised_again(path):
    def fenced(x):
        if x[0] > 0.3:
            raise LookupError("fence")
        return rosen(x)

    for _ in range(2):
        with pytest.raises(LookupError, match="fence"):
            course_bfgs(fenced, [0, 0], jac=rosen_der, catch=LookupError, checkpoint=path)
    assert len(read_checkpoint(path)) == 1


@pytest.mark.parametrize(
    "change",
    [
        {"fun": lambda x: rosen(x) + 1},
        {"fun": lambda x: rosen(x) + x @ x},
        {"fun": lambda x: rosen(x) + (x[0] > 0.9)},
        {"jac": lambda x: rosen_der(x) * (1 + 1e-9 * (x[0] > 0.9))},
        {"x0": X0 + 0.1},
        {"gtol": 1e-3},
        {"bounds": [(-5, 5)] * 4},
    ],
)
def test_a_change_begins_a_new_run_and_keeps_the_old(change, path):
    problem = {"fun": rosen, "x0": X0, "jac": rosen_der}
    first = course_bfgs(**problem, checkpoint=path)
    with pytest.warns(OptimizeWarning, match="No run in the checkpoint .* matches"):
        found = course_bfgs(**problem | change, checkpoint=path)
    assert found.replayed == 0 and np.array_equal(found.x, course_bfgs(**problem | change).x)
    assert len(runs := read_checkpoint(path)) == 2 and runs[0].fun <= first.fun
    for again in (problem, problem | change):  # each finds its own run
        assert course_bfgs(**again, checkpoint=path).replayed > 0


def test_options_that_only_show_the_run_change_nothing(path):
    course_bfgs(rosen, X0, checkpoint=path)
    found = course_bfgs(rosen, X0, checkpoint=path, history=True, callback=lambda x: None)
    assert found.replayed == found.nfev - 1 and len(found.history) == found.nit + 1


def test_a_noisy_function_begins_anew(path):
    rng = np.random.default_rng(0)

    def solve():
        return course_bfgs(lambda x: x @ x + 1e-9 * rng.normal(), [1, 2], checkpoint=path)

    solve()
    with pytest.warns(OptimizeWarning, match="new run"):
        assert solve().replayed == 0


def test_functions_that_agree_at_the_start_are_told_apart_in_a_few_calls(path):
    def program(wrap):
        with course.use_course_methods(checkpoint=path) as log:
            fits = [minimize(wrap(lambda x, k=k: rosen(x) + k * x @ x), X0) for k in range(20)]
        return [fit.x.tolist() for fit in fits], str(log)

    answers, notes = program(Budget())
    assert "checkpoint" not in notes
    again, notes = program(budget := Budget())
    assert again == answers and budget.calls <= 5 * 20 and "were replayed" in notes


def test_a_fit_under_the_backend(path):
    t = np.linspace(0, 3, 20)

    def fit(wrap):
        with course.use_course_methods(checkpoint=path):
            return optimize.curve_fit(
                wrap(lambda t, a, k: a * np.exp(-k * t)), t, 3 / (1 + t), [1, 1]
            )

    first, second = fit(Budget()), fit(budget := Budget())
    assert all(map(np.array_equal, first, second)) and budget.calls <= 3


@pytest.mark.filterwarnings("ignore:No run in the checkpoint")
def test_threads_share_a_file_even_for_the_same_problem(path):
    def solve(k):
        return course_bfgs(rosen, X0 + k % 3, checkpoint=path).x.tolist()

    with ThreadPoolExecutor(6) as pool:
        found = list(pool.map(solve, range(12)))
    assert found == [course_bfgs(rosen, X0 + k % 3).x.tolist() for k in range(12)]
    assert all(run.success for run in read_checkpoint(path))


def test_a_run_whose_file_another_has_extended_goes_on_as_a_copy(path):
    calls = 0

    def fun(x):
        nonlocal calls
        if (calls := calls + 1) == 30:
            course_bfgs(rosen, X0, checkpoint=path)
        return rosen(x)

    found = course_bfgs(fun, X0, checkpoint=path)
    assert [(run.state, run.nfev) for run in read_checkpoint(path)] == [
        ("succeeded", found.nfev)
    ] * 2


@settings(max_examples=100, deadline=None, derandomize=True)
@given(
    arrays.arrays(arrays.floating_dtypes(), arrays.array_shapes(min_dims=0, max_dims=2)),
    st.booleans(),
)
def test_values_come_back_as_they_were(array, transposed):
    array = array.T if transposed else array
    found = decode(*encode(array))
    assert (found.dtype, found.shape, found.tobytes()) == (
        array.dtype,
        array.shape,
        array.tobytes(),
    )
    assert found.flags.fnc == array.flags.fnc
