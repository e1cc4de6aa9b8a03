"""Pickles of earlier releases name modules that have moved, and must still open."""

import pickle
import subprocess
import sys

import pytest

import scipy_course_methods as course
from scipy_course_methods.moved import MOVED

NAMED_IN_PICKLES = {
    "analysis.adapters": ("distribution_optimizer", "_fit_distribution"),
    "analysis.compare": ("compare", "compare"),
    "analysis.plot_line_search": ("plot_line_search", "plot_line_search"),
    "checkpoints.reading": ("read_checkpoint", "read_checkpoint"),
    "fitting.incremental": ("incremental_gradient", "incremental_gradient"),
    "fitting.kalman": ("KalmanFilter", "ExtendedKalmanFilter"),
    "interface.public_quadratics": ("solve_equality_qp", "QPSolution"),
    "interface.public_searches": ("strong_wolfe_search", "LineSearchResult"),
    "problem.undefined": (None, "NumericError"),
}


def reference(module, name):
    """Return the pickle of a function or class, as a release with that module wrote it."""
    return f"cscipy_course_methods.{module}\n{name}\n.".encode()


@pytest.mark.parametrize("old", MOVED)
def test_an_old_name_leads_to_the_same_object(old):
    public, stored = NAMED_IN_PICKLES[old]
    assert public is None or pickle.loads(reference(old, public)) is getattr(course, public)
    assert pickle.loads(reference(old, stored)).__module__.endswith(MOVED[old])


def test_an_old_pickle_opens_before_the_package_is_imported():
    data = reference("interface.public_searches", "strong_wolfe_search")
    script = f"import pickle; print(pickle.loads({data!r}).__name__)"
    shown = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert shown.strip() == "strong_wolfe_search"
