"""Show where the calls and the time of a run go: to its steps, or to which stopping rule.

    python benchmarks/rule_costs.py sse likelihood --seeds 10
    python benchmarks/rule_costs.py sm_sarimax arch_egarch_t

The arguments are groups of `generated.py`, or workloads of `workloads.py`. A line gives a share of
the run's calls and of its time, as means over the runs. "steps after X" are the iterations that
follow an action of the rule X, up to the next rule that acts. Rules below 0.3% are left out.
"""

from __future__ import annotations

import os

os.environ.setdefault("OMP_NUM_THREADS", "1")  # before NumPy loads

import argparse
import functools
import time
import warnings
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
from generated import attempt
from generated_problems import FAMILIES, draw

from scipy_course_methods import use_course_methods
from scipy_course_methods.constrained.termination.rules import RULES as CONSTRAINED
from scipy_course_methods.fitting.termination.rules import RULES as FIT
from scipy_course_methods.problem.calls import Calls
from scipy_course_methods.stopping.minimum.rules import RULES as MINIMUM
from scipy_course_methods.stopping.minimum.run import MinimumRun

SHOWN = 0.003


class Ledger:
    """Charges each call of f, and the time, to the part of the run that is at work."""

    def __init__(self) -> None:
        self.calls: Counter[str] = Counter()
        self.seconds: Counter[str] = Counter()
        self.begin()

    def begin(self) -> None:
        self.calls.clear()
        self.seconds.clear()
        self.account, self.depth, self.since = "steps", 0, time.thread_time()

    def switch(self, account: str) -> None:
        now = time.thread_time()
        self.seconds[self.account] += now - self.since
        self.account, self.since = account, now

    def charged(self, rule: Callable[..., Any]) -> Callable[..., Any]:
        """Return the rule with its costs, and those of the steps that it causes, on its account."""

        @functools.wraps(rule)
        def wrapped(*arguments: Any) -> Any:
            if self.depth:
                return rule(*arguments)
            after, self.depth = self.account, 1
            self.switch(rule.__name__)
            try:
                found = rule(*arguments)
                if found is not None and not hasattr(found, "claim"):
                    after = f"steps after {rule.__name__}"
                return found
            finally:
                self.switch(after)
                self.depth = 0

        return wrapped

    def install(self) -> None:
        for rules in (MINIMUM, CONSTRAINED, FIT):
            for listed in vars(rules).values():
                listed[:] = map(self.charged, listed)
        MinimumRun.measure = self.charged(MinimumRun.measure)
        count = Calls.count_values

        def counted(calls: Calls, number: int = 1) -> None:
            self.calls[self.account] += number
            count(calls, number)

        Calls.count_values = counted

    def shares(self, run: Callable[[], Any]) -> tuple[Counter[str], Counter[str]]:
        """Return each account's share of the calls and of the time of one run."""
        self.begin()
        run()
        self.switch("steps")
        calls, seconds = (
            Counter({name: part / each.total() for name, part in each.items()})
            for each in (self.calls, self.seconds)
        )
        return calls, seconds


def runs_of(name: str, seeds: int) -> list[Callable[[], Any]]:
    if families := [family for family in FAMILIES if name in (family, *family.split("/"))]:
        tasks = (draw(family, seed) for family in families for seed in range(seeds))
        return [functools.partial(attempt, task, False) for task in tasks]
    from workloads import WORKLOADS  # needs the extra `workloads`

    return [WORKLOADS[name].function]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="+")
    parser.add_argument("--seeds", type=int, default=5, help="for each family; default: 5")
    args, ledger = parser.parse_args(), Ledger()
    ledger.install()
    warnings.simplefilter("ignore")
    for name in args.names:
        runs = runs_of(name, args.seeds)
        with np.errstate(all="ignore"), use_course_methods():
            shares = [ledger.shares(run) for run in runs]
        calls, seconds = (sum(each, Counter()) for each in zip(*shares, strict=True))
        print(f"{f'{name}, {len(runs)} runs':44} calls   time")
        for account, share in (calls + seconds).most_common():
            if share >= SHOWN * len(runs):
                parts = (f"{each[account] / len(runs):6.1%}" for each in (calls, seconds))
                print(f"  {account:42}", *parts)


if __name__ == "__main__":
    main()
