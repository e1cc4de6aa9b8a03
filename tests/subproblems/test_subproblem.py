"""The trust-region subproblem is solved globally: its KKT conditions are also sufficient."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import cases, symmetric
from scipy import sparse
from scipy.optimize import minimize
from scipy.sparse.linalg import aslinearoperator

from scipy_course_methods import course_trust_region, solve_trust_region_subproblem

norm = np.linalg.norm
TOLERANCE = 1e-7
KINDS = [
    "any",
    "definite",
    "hard",
    "nearly hard",
    "singular",
    "singular and consistent",
    "zero gradient",
]

every_form = cases(
    "form", {"dense": np.array, "sparse": sparse.csr_array, "operator": aslinearoperator}
)


@st.composite
def subproblems(draw, kind):
    """Draw (matrix, gradient, radius), with repeated eigenvalues and scales far from 1."""
    size = draw(st.sampled_from([1, 2, 3, 5, 12, 40]))
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    eigenvalues = np.sort(rng.choice([-1, 1], size) * 10 ** rng.uniform(-3, 1, size))
    lowest = slice(draw(st.integers(1, 3)))
    gradient = rng.normal(size=size)
    if kind in ("definite", "singular", "singular and consistent"):
        eigenvalues = np.sort(abs(eigenvalues))
    eigenvalues[lowest] = 0.0 if kind.startswith("singular") else eigenvalues[0]
    if kind in ("hard", "singular and consistent"):
        gradient[lowest] = 0.0
    elif kind == "nearly hard":
        gradient[lowest] *= 10.0 ** draw(st.integers(-16, -4))
    elif kind == "zero gradient":
        gradient[:] = 0.0
    basis = np.linalg.qr(rng.normal(size=(size, size)))[0] if draw(st.booleans()) else np.eye(size)
    matrix, scale = basis * eigenvalues @ basis.T, 10.0 ** draw(st.sampled_from([0, -12, 12]))
    radius = 10.0 ** draw(st.integers(-4, 4))
    return scale * (matrix + matrix.T) / 2, scale * basis @ gradient, radius


def assert_global_minimiser(matrix, gradient, radius, found):
    step, multiplier, case = found
    size = norm(matrix, 2) + norm(gradient) / radius
    assert multiplier >= 0
    assert norm(step) <= radius * (1 + TOLERANCE)
    residual = matrix @ step + multiplier * step + gradient
    assert norm(residual) <= TOLERANCE * (norm(matrix, 2) * norm(step) + norm(gradient))
    assert multiplier * abs(radius - norm(step)) <= TOLERANCE * size * radius
    assert np.linalg.eigvalsh(matrix)[0] + multiplier >= -TOLERANCE * size
    if case == "interior":
        assert multiplier == 0
    else:
        assert case in ("boundary", "hard")
        assert norm(step) == pytest.approx(radius, rel=TOLERANCE)


@every_form
@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=30)
@given(data=st.data())
def test_kkt_conditions(form, kind, data):
    matrix, gradient, radius = data.draw(subproblems(kind))
    found = solve_trust_region_subproblem(form(matrix), gradient, radius)
    assert_global_minimiser(matrix, gradient, radius, found)


@every_form
@pytest.mark.parametrize(
    ("diagonal", "gradient", "radius", "lengths", "multiplier", "case"),
    [
        ([2, 4], [2, 4], 5, [1, 1], 0, "interior"),
        ([1, 1], [6, 8], 5, [3, 4], 1, "boundary"),
        ([0, 0], [3, 4], 10, [6, 8], 0.5, "boundary"),
        ([1, -2], [9, 0], 1, [1, 0], 8, "boundary"),
        ([1, -2], [9, 0], 5, [3, 4], 2, "hard"),
        ([1, -2], [0, 0], 5, [0, 5], 2, "hard"),
        ([1, 2], [0, 0], 5, [0, 0], 0, "interior"),
    ],
)
def test_worked_cases(form, diagonal, gradient, radius, lengths, multiplier, case):
    found = solve_trust_region_subproblem(form(np.diag(diagonal) * 1.0), gradient, radius)
    np.testing.assert_allclose(abs(found.step), lengths, atol=1e-7)
    assert found.multiplier == pytest.approx(multiplier)
    assert found.case == case


@every_form
@pytest.mark.parametrize("lowest", [-1.0, 0.0, 1.0])
def test_larger_matrix(form, lowest):
    matrix = symmetric([lowest, *np.linspace(2, 20, 249)])
    for gradient in (np.ones(250), (matrix - lowest * np.eye(250)) @ np.ones(250)):
        for radius in (0.1, 100.0):
            found = solve_trust_region_subproblem(form(matrix), gradient, radius)
            assert_global_minimiser(matrix, gradient, radius, found)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("radius", 0),
        ("radius", np.nan),
        ("gradient", [1, np.inf]),
        ("matrix", np.eye(3)),
        ("matrix", np.full((2, 2), np.nan)),
    ],
)
def test_bad_input_is_refused(name, value):
    good = {"matrix": np.eye(2), "gradient": [1, 1], "radius": 1}
    with pytest.raises(ValueError, match=name):
        solve_trust_region_subproblem(**good | {name: value})


@pytest.mark.parametrize("lowest", [-1.0, 0.0, 1e-15, 1e-6, 1.0])
@pytest.mark.parametrize("radius", [1e-3, 1.0, 30.0])
def test_first_step_on_a_large_dense_problem_is_near_the_global_minimiser(lowest, radius):
    matrix, gradient = symmetric([lowest, *np.geomspace(0.01, 20, 449)]), np.ones(450)

    def model(x):
        return 0.5 * x @ matrix @ x + gradient @ x

    result = minimize(
        model,
        np.zeros(450),
        method=course_trust_region,
        jac=lambda x: matrix @ x + gradient,
        hess=lambda x: matrix,
        options={"initial_trust_radius": radius, "maxiter": 1},
    )
    length = norm(result.x)
    assert 0.9 * radius <= length <= radius * (1 + TOLERANCE)
    best = solve_trust_region_subproblem(matrix, gradient, length)
    assert result.fun == pytest.approx(model(best.step), rel=1e-2)
