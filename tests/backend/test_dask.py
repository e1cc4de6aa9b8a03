"""Finite differences on a real Dask cluster give the serial run, call for call."""

import os

import numpy as np
import pytest
from pipeline_tools import EVERY
from problems import assert_same_run, over
from scipy.optimize import minimize

from scipy_course_methods import compare, course_bfgs

X0 = np.zeros(4)


@pytest.fixture
def spread(client):
    """The map of the cluster."""
    return lambda function, points: client.gather(client.map(function, points, pure=False))


def objective():
    """Return a closure, which Dask sends by value: its workers cannot import this module."""
    return lambda x, centre: np.sum(np.cosh(x - centre * np.arange(x.size)))


@over(EVERY)
def test_same_run_as_serial(method, spread):
    serial = minimize(objective(), X0, 0.3, method)
    assert_same_run(minimize(objective(), X0, 0.3, method, options={"workers": spread}), serial)
    assert serial.x == pytest.approx([0, 0.3, 0.6, 0.9], abs=1e-4)


def test_compare_counts_remote_calls(spread):
    methods = {"serial": course_bfgs, "dask": (course_bfgs, {"workers": spread})}
    serial, remote = compare(objective(), X0, methods, args=0.3)
    assert remote.nfev == serial.nfev and remote.verdict == "strict minimum"


def test_an_error_on_a_worker_reaches_the_caller(spread):
    home = os.getpid()

    def only_at_home(x):
        if os.getpid() != home:
            raise LookupError("far from home")
        return x @ x

    with pytest.raises(LookupError, match="far from home"):
        minimize(only_at_home, X0, method=course_bfgs, options={"workers": spread})
