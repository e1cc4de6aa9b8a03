"""Run small problems as people type them, with and without `use_course_methods`.

    python benchmarks/typed.py
    python benchmarks/typed.py bounds fits --first 1000 --count 100 --list

The groups are free, bounds, constraints and fits; `tests/typed_problems.py` draws and judges them.
An answer is

    right   a success at a feasible point, where SciPy's SLSQP finds nothing lower close by;
    saddle  a success where the slope vanishes, with something lower close by;
    false   any other untrue success, or one of ours above SciPy's value on a convex problem;
    failed  an honest failure, or an exception;
    shy     a failure at a right answer.

`lost` counts the problems on which SciPy is right and we are not, and `missed` the others on which
we are not right although an answer is known. `calls` and `time` are geometric means of ours over
SciPy's, where both are right.
"""

from __future__ import annotations

import argparse
import os
import sys
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")  # BLAS reads it when NumPy is imported
sys.path.append(str(Path(__file__).resolve().parent.parent / "tests"))

from typed_problems import GROUPS, VERDICTS, Comparison, compare, pooled_ratio


def columns(cells: Iterable[object]) -> str:
    """Return the cells side by side."""
    return "".join(f"{cell:>7}" for cell in cells)


def tally(verdicts: Iterable[str]) -> str:
    """Return a column for each verdict, with how often it occurs."""
    counts = Counter(verdicts)
    return columns(counts[verdict] for verdict in VERDICTS)


def row(name: str, comparisons: list[Comparison]) -> str:
    """Return a line of the table."""
    scipys = tally(each.scipys_verdict for each in comparisons)
    ours = tally(each.our_verdict for each in comparisons)
    lost = sum(each.is_lost for each in comparisons)
    missed = sum(each.is_missed for each in comparisons)
    ratios = [round(pooled_ratio(comparisons, cost), 2) for cost in ("calls", "seconds")]
    return f"{name:18}{scipys} |      {ours} |{columns([lost, missed, *ratios])}"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("groups", nargs="*", default=GROUPS, help="by default, all four")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=300, help="the problems in each group")
    parser.add_argument(
        "--list", action="store_true", help="print each problem that we get wrong as a program"
    )
    asked = parser.parse_args()
    if unknown := [group for group in asked.groups if group not in GROUPS]:
        parser.error(f"no group is called {unknown[0]}; choose from {', '.join(GROUPS)}")
    if asked.first < 0 or asked.count < 1:
        parser.error("--first must be at least 0, and --count at least 1")

    found: dict[str, list[Comparison]] = {group: [] for group in asked.groups}
    for group, comparisons in found.items():
        for seed in range(asked.first, asked.first + asked.count):
            comparison = compare(group, seed)
            comparisons.append(comparison)
            if asked.list and comparison.our_verdict != "right":
                print(comparison)
    found["all"] = [each for comparisons in found.values() for each in comparisons]

    heads = columns(VERDICTS)
    print(f"{'':12}SciPy:{heads} | ours:{heads} |{columns(['lost', 'missed', 'calls', 'time'])}")
    for name, comparisons in found.items():
        print(row(name, comparisons))


if __name__ == "__main__":
    main()
