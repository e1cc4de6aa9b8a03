"""How `course_least_squares` ends, counts, reports and refuses."""

import inspect

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds, curve_fit, least_squares
from scipy.sparse.linalg import aslinearoperator

from scipy_course_methods import course_curve_fit, course_least_squares

START = [-1.2, 1.0]


def valley(x, steepness=10.0, *, floor=0.5):
    return np.array([steepness * (x[1] - x[0] ** 2), 1 - x[0], floor])


def valley_jac(x, steepness=10.0, *, floor=0.5):
    return np.array([[-2 * steepness * x[0], steepness], [-1, 0], [0, 0]])


@pytest.mark.parametrize(
    ("ours", "theirs"), [(course_least_squares, least_squares), (course_curve_fit, curve_fit)]
)
def test_arguments_are_scipys_in_scipys_order(ours, theirs):
    names = list(inspect.signature(theirs).parameters)
    assert list(inspect.signature(ours).parameters)[: len(names)] == names


@pytest.mark.parametrize("jac", ["2-point", valley_jac])
def test_args_and_kwargs(jac):
    result = course_least_squares(valley, START, jac, args=(3.0,), kwargs={"floor": 2.0})
    assert result.cost == pytest.approx(2.0)
    assert result.jac[0, 1] == pytest.approx(3.0)


@pytest.mark.parametrize(
    ("tolerances", "status"),
    [
        ({"gtol": 1e-3, "xtol": None}, 1),
        ({"ftol": 1e-3, "xtol": None}, 2),
        ({"xtol": 1e-3}, 3),
        ({"ftol": 1e3, "xtol": 1e3}, 4),
        ({"xtol": None}, 2),
    ],
)
def test_status_names_the_tolerance(tolerances, status):
    result = course_least_squares(lambda x: np.exp(x) - [1, 7], [1.0], **tolerances)
    assert result.success and result.status == status
    assert result.x[0] == pytest.approx(np.log(4), rel=1.0 if status == 4 else 0.02)


@pytest.mark.parametrize("method", ["lm", "gauss-newton"])
@pytest.mark.parametrize("limit", [1, 2, 3, 4, 7, 12, 20])
def test_max_nfev_is_hard_and_the_best_point_is_kept(limit, method):
    costs = []

    def counted(x):
        costs.append(0.5 * valley(x) @ valley(x))
        return valley(x)

    result = course_least_squares(counted, START, method=method, max_nfev=limit)
    assert (result.status, result.success) == (0, False) and "max_nfev" in result.message
    assert result.nfev == len(costs) <= limit
    assert_array_equal(result.fun, valley(result.x))
    assert result.cost == pytest.approx(min(costs), rel=1e-6)


def test_callbacks():
    points, states = [], []
    result = course_least_squares(valley, START, callback=points.append)
    assert len(points) == result.nit
    assert_array_equal(points[-1], result.x)

    def stop(intermediate_result):
        states.append(intermediate_result)
        raise StopIteration

    result = course_least_squares(valley, START, callback=stop)
    assert (result.status, result.success, result.nit) == (-2, False, 1)
    assert states[0].cost == result.cost
    assert_array_equal(states[0].fun, result.fun)


@pytest.mark.parametrize("kind", [StopIteration, KeyError])
@pytest.mark.parametrize("after", [0, 1, 3, 9])
def test_exceptions_pass_through(kind, after):
    calls = []

    def failing(x):
        if len(calls) == after:
            raise kind("mine")
        calls.append(x)
        return valley(x)

    with pytest.raises(kind, match="mine"):
        course_least_squares(failing, START)


def test_the_users_arrays_are_neither_changed_nor_kept():
    x0, buffer = np.array(START), np.empty(3)

    def careless(x):
        buffer[:] = valley(x)
        x[:] = np.nan
        return buffer

    result = course_least_squares(careless, x0)
    assert_allclose(result.x, 1)
    assert x0.tolist() == START and not np.shares_memory(result.fun, buffer)


@pytest.mark.parametrize("method", ["lm", "gauss-newton"])
@pytest.mark.parametrize("loss", ["linear", "arctan"])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_hole_in_the_domain_shortens_the_step(bad, loss, method):
    result = course_least_squares(
        lambda x: np.log(x) + 5 if x[0] > 0 else [bad], [0.9], method=method, loss=loss
    )
    assert result.success and result.x[0] == pytest.approx(np.exp(-5))


@pytest.mark.parametrize(
    "wrong", [lambda x: -valley_jac(x), lambda x: valley_jac(x) + 0.1 * np.eye(3, 2, k=-2)]
)
def test_a_wrong_jacobian_is_no_success(wrong):
    result = course_least_squares(valley, START, wrong)
    assert (result.status, result.success) == (-1, False) and "jac disagrees" in result.message


def test_a_plateau_is_no_success():
    result = course_least_squares(lambda x: np.exp(-((x - 100) ** 2)) - 0.5, [1.0])
    assert not result.success and "do not change" in result.message


def test_a_start_at_the_solution():
    assert course_least_squares(valley, [1, 1]).nit == 0
    assert course_least_squares(lambda x: x, [0, 0]).status == 1


def test_diff_step_and_workers():
    batches = []

    def mapper(function, points):
        batches.append(np.array(points))
        return map(function, points)

    result = course_least_squares(valley, START, diff_step=1e-4, workers=mapper)
    assert_allclose(batches[0] - START, np.diag([1.2e-4, 1e-4]))
    assert_allclose(result.x, 1, rtol=1e-6)


def test_a_bounds_object():
    result = course_least_squares(valley, START, bounds=Bounds(-2, [0.5, 2]))
    assert_allclose(result.x, [0.5, 0.25])
    assert result.active_mask.tolist() == [1, 0] and result.optimality < 1e-6


def test_verbose(capsys):
    for level, least, most in [(0, 0, 0), (1, 2, 6), (2, 10, 100)]:
        course_least_squares(valley, START, verbose=level)
        assert least <= capsys.readouterr().out.count("\n") <= most


@pytest.mark.parametrize(
    ("bad", "word"),
    [
        ({"x0": [np.nan, 1]}, "x0"),
        ({"x0": [[1, 2], [3, 4]]}, "x0"),
        ({"fun": lambda x: [np.nan, 1]}, "residuals must be finite"),
        ({"fun": lambda x: np.ones((2, 2))}, "value of fun"),
        ({"fun": lambda x: x * 1j}, "real"),
        ({"jac": "4-point"}, "jac"),
        ({"jac": lambda x: np.ones((2, 3))}, "value of jac"),
        ({"jac": lambda x: np.full((3, 2), np.nan)}, "Jacobian must be finite"),
        ({"diff_step": np.nan}, "diff_step"),
        ({"jac": lambda x: aslinearoperator(valley_jac(x)), "tr_solver": "exact"}, "tr_solver"),
        ({"bounds": (0, 1)}, "within the bounds"),
        ({"bounds": (1, 0)}, "bounds"),
        ({"bounds": [0, 1, 2]}, "bounds"),
        ({"method": "newton"}, "method"),
        ({"ftol": -1}, "ftol"),
        ({"x_scale": [1, 0]}, "x_scale"),
        ({"x_scale": [1, 2, 3]}, "x_scale"),
        ({"loss": "l1"}, "loss"),
        ({"loss": lambda z: z}, "loss"),
        ({"f_scale": 0}, "f_scale"),
        ({"tr_solver": "qr"}, "tr_solver"),
        ({"tr_options": {"regularise": True}}, "tr_options"),
        ({"jac_sparsity": np.ones((2, 2))}, "jac_sparsity"),
        ({"max_nfev": 0}, "max_nfev"),
        ({"verbose": 3}, "verbose"),
        ({"args": 3}, "args"),
        ({"kwargs": [1]}, "kwargs"),
    ],
)
def test_bad_input_is_refused_by_name(bad, word):
    with pytest.raises(ValueError, match=word):
        course_least_squares(**{"fun": valley, "x0": START, **bad})
