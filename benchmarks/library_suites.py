"""Run a library's own tests with SciPy's optimisers diverted to ours.

    python benchmarks/library_suites.py sklearn
    python benchmarks/library_suites.py lmfit --source lmfit-1.3.4

It needs the extra `suites`. It exits with 1 if a test fails that `library_suites_known.txt` does
not list. `--plain` runs the same tests on SciPy, and `--record` writes a line of JSON for each
test. lmfit's wheel has no tests, so it needs `--source`, its unpacked sdist.
"""

from __future__ import annotations

import argparse
import contextlib
import importlib.util
import json
import os
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Generator, Sequence, Sized
from pathlib import Path
from typing import Any, TextIO

import pytest

from scipy_course_methods import use_course_methods

KNOWN = Path(__file__).with_name("library_suites_known.txt")
# name: the package, its test files (patterns), and a -k expression. None uses the network.
SUITES = {
    "stats": ("scipy", "stats/tests/test_fit.py", "TestFit"),
    "discrete": (
        "statsmodels",
        "discrete/tests/test_con*.py discrete/tests/test_discrete.py miscmodels/tests/test_*.py",
        "",
    ),
    "mixed": ("statsmodels", "regression/tests/test_lme.py duration/tests/test_phreg.py", ""),
    "smoothing": (
        "statsmodels",
        "tsa/holtwinters/tests/test_*.py tsa/arima/estimators/tests/test_*.py",
        "not test_start_params and not simulate",  # the first has 100 basin hops for each model
    ),
    "statespace": (
        "statsmodels",
        "tsa/statespace/tests/test_mlemodel.py tsa/statespace/tests/test_structural.py "
        "tsa/statespace/tests/test_fixed_params.py tsa/regime_switching/tests/test_*.py",
        "",
    ),
    "sklearn": (
        "sklearn",
        "linear_model/tests/test_logistic.py linear_model/tests/test_huber.py "
        "linear_model/_glm/tests/test_glm.py gaussian_process/tests/test_gp?.py "
        "neural_network/tests/test_mlp.py neighbors/tests/test_nca.py",
        "not (sag or liblinear or newton or array_api or init_transformation or auto_init "
        "or n_jobs)",  # workers of joblib do not inherit the backend
    ),
    "arch": ("arch", "tests/univariate/test_mean.py", "not (fixed_equivalence or plot)"),
    "lmfit": ("lmfit", "../tests/test_*.py", "not (brute or pickler or emcee or default_max_nfev)"),
}

Facts = dict[str, Any]  # what became of one test
Wrapper = Generator[None, Any, Any]  # a hook of pytest that runs around the others


class Recorder:
    """The pytest plugin. Fits made at import or in a class's set-up count for all their tests."""

    def __init__(self, log: Sized, record: TextIO | None = None) -> None:
        self.log, self.record = log, record
        self.shared: Counter[str] = Counter()  # module or class -> calls taken over for its tests
        self.tests: dict[str, Facts] = {}
        self.now: Facts = {}  # of the test that is running

    @pytest.hookimpl(wrapper=True)
    def pytest_make_collect_report(self, collector: pytest.Collector) -> Wrapper:
        before = len(self.log)
        report = yield
        if isinstance(collector, pytest.Module):
            self.shared[collector.nodeid] += len(self.log) - before
            if report.failed:
                self._keep(collector.nodeid, {"outcome": "failed", "why": _why(report)})
        return report

    @pytest.hookimpl(wrapper=True)
    def pytest_fixture_setup(self, request: pytest.FixtureRequest) -> Wrapper:
        before = len(self.log)
        try:
            return (yield)
        finally:
            if request.scope != "function":
                self.shared[request.node.nodeid] += len(self.log) - before

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_protocol(self, item: pytest.Item) -> Wrapper:
        before, began, self.now = len(self.log), time.process_time(), {"outcome": "passed"}
        result = yield
        self.now["seconds"] = time.process_time() - began  # of CPU, which a busy machine spares
        calls = len(self.log) - before
        used = bool(calls or any(self.shared[node.nodeid] for node in item.listchain()))
        self._keep(item.nodeid, self.now | {"calls": calls, "used": used})
        return result

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        if not report.passed and self.now["outcome"] != "failed":
            self.now.update(outcome=report.outcome, why=_why(report))

    def _keep(self, name: str, facts: Facts) -> None:
        self.tests[name] = facts
        if self.record:
            print(json.dumps({"id": name, **facts}), file=self.record, flush=True)


def _why(report: pytest.TestReport | pytest.CollectReport) -> str:
    crash = getattr(report.longrepr, "reprcrash", None)
    return (crash.message if crash else str(report.longrepr))[:1000]


def run(
    paths: Sequence[Path],
    options: Sequence[str],
    root: Path,
    plain: bool = False,
    record: TextIO | None = None,
) -> dict[str, Facts]:
    """Run the tests in an empty folder, and return what became of each."""
    os.environ.setdefault("MPLBACKEND", "agg")
    backend = use_course_methods()
    recorder = Recorder(backend.log, record)
    arguments = ["-c", os.devnull, f"--rootdir={root}", "-p", "no:cacheprovider", "--timeout=60"]
    arguments += ["--continue-on-collection-errors", *options, *(str(root / p) for p in paths)]
    optimisers = contextlib.nullcontext() if plain else backend
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), optimisers:
        code = pytest.main(arguments, plugins=[recorder])
    if code not in (pytest.ExitCode.OK, pytest.ExitCode.TESTS_FAILED):
        sys.exit(f"pytest ended with {code!r}")
    return recorder.tests


def known_failures() -> set[str]:
    """Return the ids of the known failures, whose lines read ``id  # reason``."""
    lines = KNOWN.read_text().splitlines()
    return {line.partition("#")[0].strip() for line in lines}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("name", choices=SUITES)
    parser.add_argument("--plain", action="store_true", help="leave the optimisers to SciPy")
    parser.add_argument("--record", type=Path, help="a file for the outcomes")
    parser.add_argument("--source", type=Path, help="the library's unpacked sdist")
    asked = parser.parse_args()

    package, patterns, keywords = SUITES[asked.name]
    if (spec := importlib.util.find_spec(package)) is None or spec.origin is None:
        parser.error(f"{package} is not installed; install the extra `suites`")
    root = (asked.source or Path(spec.origin).parents[1]).resolve()
    paths = [path.resolve() for p in patterns.split() for path in sorted((root / package).glob(p))]
    if not paths:
        parser.error(f"{root} holds no tests of {package}; give --source")
    began = time.perf_counter()
    options = ["-p", "no:terminal", "--assert=plain", "-m", "not slow", "-k", keywords]
    with asked.record.open("w") if asked.record else contextlib.nullcontext() as record:
        tests = run(paths, options, root, asked.plain, record)

    known = known_failures()
    failed = [name for name, test in tests.items() if test["outcome"] == "failed"]
    new = [name for name in failed if name not in known]
    print(
        f"{asked.name}: {sum(test['outcome'] != 'skipped' for test in tests.values())} tests, "
        f"{sum(test.get('used', 0) for test in tests.values())} used the backend, "
        f"{len(failed)} failed, {len(new)} not known, {time.perf_counter() - began:.0f} s"
    )
    for name in failed:
        print("  NEW  " if name in new else "  known", name)
    for name in sorted(known & tests.keys()):
        if tests[name]["outcome"] == "passed" and not asked.plain:
            print("  known, but passes now:", name)
    return int(bool(new))


if __name__ == "__main__":
    sys.exit(main())
