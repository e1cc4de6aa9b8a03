"""The measured noise, against noise that was put in."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import cases

from scipy_course_methods.problem.calls import Calls
from scipy_course_methods.problem.feasible import FeasibleSet
from scipy_course_methods.problem.function import Function
from scipy_course_methods.problem.noise import measure_jumps, measure_noise

X = np.ones(1)


def measured(measure, f, *more):
    with Calls() as calls:
        function = Function("f", f, (), calls)
        return measure(function, FeasibleSet(), X, function(X), X, *more)


@given(st.integers(0, 2**31), st.floats(-12, -2))
def test_scatter_is_found_to_within_a_decade_or_so(seed, exponent):
    rng, deviation = np.random.default_rng(seed), 10.0**exponent
    found = measured(measure_noise, lambda x: np.exp(x[0]) + rng.normal(0, deviation))
    assert deviation / 30 < found < 10 * deviation


def test_jump_is_found_at_its_height():
    found = measured(measure_jumps, lambda x: x[0] ** 2 + 0.5 * (x[0] > 1.0043), X)
    assert found == pytest.approx(0.5, rel=0.01)


@cases(
    "shape",
    {
        "kink": np.abs,
        "steep step": lambda t: np.tanh(1e5 * t),
        "pole": lambda t: 1e-4 / t,
        "ripple": lambda t: np.sin(2e3 * t),
    },
)
def test_what_is_continuous_or_unbounded_is_no_jump(shape):
    assert measured(measure_jumps, lambda x: 3 + shape(x[0] - 1.0043), X) < 1e-12
