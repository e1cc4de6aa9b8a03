"""Take each stopping rule out of its list in turn, and name the rules that no test misses.

    python benchmarks/ablation.py
    python benchmarks/ablation.py minimum fit.plateau taylor_test --each
    python benchmarks/ablation.py constrained.restoration --all

The tests run once as they are, which shows the rules that act in each. A rule is then taken out,
and the tests in which it acted run again, the quickest first, until one fails: its witness. A
test that takes ten times as long as before, and over two seconds, has failed too. The exit code is
1 if a rule has no witness, and 2 if the tests cannot be collected.

By default the tests are those that were written as witnesses. `--all` takes the whole suite, which
needs some minutes. A rule that acts only in a test's subprocess is not seen. Needs a POSIX system.
"""

from __future__ import annotations

import argparse
import functools
import signal
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from typing import Any, NamedTuple

import pytest
from _pytest.runner import runtestprotocol

from scipy_course_methods.constrained.termination import rules as constrained
from scipy_course_methods.fitting.recursive import incremental
from scipy_course_methods.fitting.termination import rules as fit
from scipy_course_methods.stopping.minimum import rules as minimum
from scipy_course_methods.stopping.sequence import Rules

TESTS = Path(__file__).resolve().parent.parent / "tests"
KINDS: dict[str, Rules[Any, Any]] = {
    "minimum": minimum.RULES,
    "constrained": constrained.RULES,
    "fit": fit.RULES,
    "incremental": incremental.RULES,
}
WITNESSES = "stopping/test_rules_*.py"
WITNESSES_ELSEWHERE = {
    "stopping/test_brittle_models.py": [
        "test_message_names_the_variable_that_diverges",
        "test_closing_step_makes_x_more_accurate_than_scipys",
        "test_hanging_chain_does_not_run_away_from_its_length",
        "test_fit_takes_the_step_that_met_xtol",
    ],
    "stopping/test_contract_truth.py": [
        "test_unbounded_function_is_named",
        "test_scale_of_f_does_not_matter",
    ],
    "stopping/test_finishing.py": [
        "test_minimiser_at_a_kink",
        "test_median_by_absolute_deviations",
        "test_noisy_f_ends_soon_at_its_noise_and_gives_it",
    ],
    "stopping/test_verdicts.py": ["test_cancellation_inside_f_counts_as_noise"],
    "methods/test_hostile.py": ["test_rare_case_ends_honestly"],
    "methods/test_reports.py": ["test_hessian_undefined_at_a_rejected_point"],
    "problem/test_lost_steps.py": [
        "test_a_minimiser_is_found_from_any_start",
        "test_a_huge_parameter_is_found_in_residuals_of_ordinary_size",
    ],
    "constrained/test_constrained_stopping.py": [
        "test_start_that_says_nothing_of_size",
        "test_noise_in_a_constraint",
        "test_time_stamp_that_is_wanted_to_a_fraction_of_a_second",
        "test_inequalities_hold_exactly_at_the_end",
    ],
    "constrained/test_hard_constraints.py": [
        "test_wrong_constraint_jacobian_is_named",
        "test_start_where_every_gradient_vanishes",
        "test_maximum_on_the_circle_is_left",
    ],
    "fitting/test_fit_contract.py": [
        "test_a_start_at_the_solution",
        "test_a_wrong_jacobian_is_no_success",
        "test_a_plateau_is_no_success",
    ],
    "fitting/test_fit_endings.py": [
        "test_a_double_root_takes_few_steps",
        "test_noise_ends_in_a_success_that_gives_its_level",
        "test_a_minimiser_where_the_jacobian_vanishes_is_hit_exactly",
    ],
    "fitting/test_fit_least_squares.py": [
        "test_a_start_at_a_saddle_is_left",
        "test_a_parameter_without_effect_at_the_start_is_brought_back",
    ],
    "fitting/test_fit_incremental.py": ["test_incremental_gradient_honours_gtol"],
}
SLOWDOWN, LEAST_SECONDS = 10, 2.0  # of processor time, so that a busy machine changes no verdict


class Rule(NamedTuple):
    name: str  # such as "fit.plateau"
    step: list[Any]  # the package's own list, which holds the rule
    place: int


class Trial(NamedTuple):
    test: pytest.Item
    seconds: float
    acted: set[str]


def every_rule() -> Iterator[Rule]:
    for kind, rules in KINDS.items():
        for step in (getattr(rules, field.name) for field in fields(rules)):
            for place, function in enumerate(step):
                yield Rule(f"{kind}.{function.__name__}", step, place)


def witnesses() -> Iterator[str]:
    yield from map(str, sorted(TESTS.glob(WITNESSES)))
    for file, names in WITNESSES_ELSEWHERE.items():
        yield from (f"{TESTS / file}::{name}" for name in names)


def names_of(rule: Rule) -> set[str]:
    """Return the words that pick a rule on the command line."""
    return {rule.name, *rule.name.split(".")}


@contextmanager
def without(rule: Rule) -> Iterator[None]:
    function = rule.step.pop(rule.place)
    try:
        yield
    finally:
        rule.step.insert(rule.place, function)


@contextmanager
def time_limit(seconds: float) -> Iterator[None]:
    """Fail the running test after so much processor time. 0 sets no limit."""
    signal.signal(signal.SIGPROF, lambda *_: pytest.fail(f"still running after {seconds:.0f} s"))
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


class Ablation:
    """A pytest plugin that takes over the loop over the collected tests."""

    def __init__(self, rules: list[Rule], each: bool) -> None:
        self.rules, self.each = rules, each
        self.unmissed: list[str] | None = None
        self._acted: set[str] = set()
        self._limit = 0.0

    def pytest_runtestloop(self, session: pytest.Session) -> bool:
        if session.testsfailed:
            raise session.Interrupted("errors during collection")
        for rule in self.rules:
            rule.step[rule.place] = self._watched(rule.name, rule.step[rule.place])
        trials = sorted(self._passing(session.items), key=lambda trial: trial.seconds)
        self.unmissed = [rule.name for rule in self.rules if not self._is_missed(rule, trials)]
        return True

    @pytest.hookimpl(hookwrapper=True)
    def pytest_pyfunc_call(self) -> Iterator[None]:
        with time_limit(self._limit):
            yield

    def _watched(self, name: str, function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(function)
        def watched(*args: Any) -> Any:
            if (outcome := function(*args)) is not None:
                self._acted.add(name)
            return outcome

        return watched

    def _passing(self, tests: list[pytest.Item]) -> Iterator[Trial]:
        for test, following in zip(tests, [*tests[1:], None], strict=False):
            self._acted, started = set(), time.process_time()
            if failure := self._failure(test, following):
                print(f"left out, as it fails with every rule in place: {test.nodeid}: {failure}")
            else:
                yield Trial(test, time.process_time() - started, self._acted.copy())

    def _is_missed(self, rule: Rule, trials: list[Trial]) -> bool:
        reaching = [trial for trial in trials if rule.name in trial.acted]
        missed = False
        with without(rule):
            for test, seconds, _ in reaching:
                self._limit = max(SLOWDOWN * seconds, LEAST_SECONDS)
                if failure := self._failure(test):
                    print(f"{rule.name:<40}{test.nodeid}\n{'':<44}{failure}", flush=True)
                    missed = True
                    if not self.each:
                        break
        if not missed:
            print(f"{rule.name:<40}NO WITNESS among the {len(reaching)} tests in which it acts")
        return missed

    def _failure(self, test: pytest.Item, following: pytest.Item | None = None) -> str | None:
        """Run a test; return the first line of its error, if it fails."""
        for report in runtestprotocol(test, log=False, nextitem=following):
            if report.failed:
                crash = getattr(report.longrepr, "reprcrash", None)
                return (crash.message if crash else str(report.longrepr)).partition("\n")[0][:100]
        return None


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "rules", nargs="*", help=f"a kind ({', '.join(KINDS)}), a rule, or kind.rule; default: all"
    )
    source = parser.add_mutually_exclusive_group()
    source.add_argument("--all", action="store_true", help="use every test in which a rule acts")
    source.add_argument("--tests", nargs="+", help="use these tests, named as for pytest")
    parser.add_argument("--each", action="store_true", help="list every witness, not just one")
    args = parser.parse_args()
    rules = list(every_rule())
    if unknown := set(args.rules).difference(*map(names_of, rules)):
        parser.error(f"unknown: {sorted(unknown)}. The rules: {' '.join(r.name for r in rules)}")
    rules = [rule for rule in rules if not args.rules or names_of(rule) & set(args.rules)]
    tests = args.tests or ([str(TESTS)] if args.all else list(witnesses()))
    ablation = Ablation(rules, args.each)
    pytest.main(["-qq", "--tb=line", "-p", "no:cacheprovider", *tests], plugins=[ablation])
    if ablation.unmissed is None:
        return 2
    print(f"{len(rules) - len(ablation.unmissed)} of {len(rules)} rules have a witness.")
    if ablation.unmissed:
        print("No test misses:", *ablation.unmissed)
    return 1 if ablation.unmissed else 0


if __name__ == "__main__":
    sys.exit(main())
