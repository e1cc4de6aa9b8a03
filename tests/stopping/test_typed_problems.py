"""Problems as people type them go no worse under `use_course_methods`, at a bounded price.

`python benchmarks/typed.py --list` runs many more seeds.
"""

import functools

import numpy as np
import pytest
from typed_problems import GROUPS, Judge, TypedProblem, compare, pooled_ratio

SEEDS = range(32)
HARD_SEEDS = {"constraints": [292]}  # SciPy solves these, and a saddle lies in the way
MOST_CALLS = {"free": 1.35, "bounds": 1.8, "constraints": 1.35, "fits": 0.85}  # over SciPy's

over_groups = pytest.mark.parametrize("group", GROUPS)
compared = functools.cache(compare)


def comparisons(group):
    return [compared(group, seed) for seed in [*SEEDS, *HARD_SEEDS.get(group, [])]]


@over_groups
def test_no_success_is_false(group):
    false = [str(each) for each in comparisons(group) if each.our_verdict == "false"]
    assert not false, "\n".join(false)


@over_groups
def test_no_problem_that_scipy_solves_is_lost(group):
    lost = [str(each) for each in comparisons(group) if each.is_lost]
    assert not lost, "\n".join(lost)


@over_groups
def test_pooled_calls_are_a_bounded_multiple_of_scipys(group):
    ratio = pooled_ratio([compared(group, seed) for seed in SEEDS], "calls")
    assert ratio <= MOST_CALLS[group]


@pytest.mark.parametrize(
    ("x", "success", "verdict"),
    [
        ([1, 1], True, "right"),
        ([1, 1], False, "shy"),
        ([0, 1], True, "saddle"),
        ([0.5, 1], True, "false"),
        ([1, 0], True, "false"),  # lower than the minimum, but not feasible
        ([0.5, 1], False, "failed"),
        ([np.nan, np.nan], False, "failed"),
    ],
)
def test_the_judge_tells_the_verdicts_apart(x, success, verdict):
    bounds = ", bounds=[(None, None), (1, None)]"
    problem = TypedProblem("lambda x: (x[0] ** 2 - 1) ** 2 + x[1]", [0, 1], bounds)
    assert Judge(problem).verdict(np.array(x, float), success) == verdict
