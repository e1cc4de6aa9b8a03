"""`solve` and the shared stopping rules serve an algorithm that has no gradient."""

import numpy as np
import pytest
from scipy.optimize import OptimizeResult

from scipy_course_methods.interface.driver import Setup, solve
from scipy_course_methods.interface.method import Arguments
from scipy_course_methods.interface.options import Options
from scipy_course_methods.problem.feasible import FeasibleSet
from scipy_course_methods.problem.objective import Point, Stalled
from scipy_course_methods.stopping import criteria, rules
from scipy_course_methods.stopping.merit import Merit
from scipy_course_methods.stopping.run import MeritRun
from scipy_course_methods.stopping.sequence import Rules

CENTRE = np.array([1.3, -0.7])


def bowl(x):
    return np.sum((x - CENTRE) ** 2)


def claim_a_stall(run, estimate):
    return estimate.meets(criteria.DECREASE, 0.0, 0.0)


def compass_search(fun, axes, **keywords):
    """Minimise by steps along some axes, which are halved when none of them lowers f."""
    given, x0 = Arguments.take(fun, (), keywords), np.zeros(2)
    options, feasible = Options.read(keywords, "compass"), FeasibleSet()

    def set_up(x0, calls, workers):
        objective = given.objective(x0, feasible, options, calls, workers)

        def algorithm(point):
            for length in 0.5 ** np.arange(30):
                for step in length * np.concatenate([axes, -axes]):
                    while (value := objective.value(point.x + step)) < point.value:
                        yield (point := Point.without_gradient(point.x + step, value))
            raise Stalled

        def result(summary):
            status, counts = summary.status, {"nfev": calls.nfev, "njev": calls.njev}
            return OptimizeResult(
                x=summary.point.x, success=status.code == 0, message=status.message, **counts
            )

        run = MeritRun(Merit(objective), options.tolerances())
        used = Rules(estimate=[], rescue=[claim_a_stall], verify=[rules.poll])
        return Setup(algorithm, objective.start(), run, used, 1000, result)

    return solve(given.task("compass", x0, feasible, options, set_up, False))


def test_a_run_on_values_alone_succeeds_without_a_gradient():
    result = compass_search(bowl, np.eye(2))
    assert result.success and result.njev == 0
    assert result.x == pytest.approx(CENTRE)


def test_the_poll_refutes_a_search_that_has_left_out_a_variable():
    result = compass_search(bowl, np.eye(2)[:1])
    assert not result.success or result.x == pytest.approx(CENTRE, abs=1e-2)
    assert result.x[1] < 0


def test_it_keeps_to_maxfun():
    result = compass_search(bowl, np.eye(2), maxfun=12)
    assert not result.success and result.nfev <= 12


def test_it_calls_back():
    seen = []
    result = compass_search(bowl, np.eye(2), callback=lambda x: seen.append(x.copy()))
    assert seen[-1] == pytest.approx(result.x)
