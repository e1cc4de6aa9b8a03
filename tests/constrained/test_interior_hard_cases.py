"""The tests of constraint forms and hard problems again, with the interior-point method chosen."""

import pytest
from test_constraint_forms import *  # noqa: F403
from test_hard_constraints import *  # noqa: F403
from test_reports_constrained import *  # noqa: F403

from scipy_course_methods.constrained import run

del test_exact_hessians_are_used_and_counted  # noqa: F821  It holds SQP to its count of steps.


@pytest.fixture(autouse=True, scope="module")
def interior_point_by_default():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(run, "_suited_to", lambda program: "interior-point")
        yield
