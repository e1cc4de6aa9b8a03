"""What the timing benchmarks share: the choice of races by name, and the verdict."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Sequence

from processes import fresh_processes
from tqdm import tqdm


def run_races(
    description: str | None, every: Sequence[str], run_race: Callable[[str], tuple[str, bool]]
) -> int:
    """Print the line of each race that the command line picks; return 1 if a target is missed."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "words", nargs="*", help=f"run only the races whose name has one: {', '.join(every)}"
    )
    parser.add_argument("--default-threads", action="store_true", help="do not limit BLAS")
    args = parser.parse_args()
    names = [name for name in every if any(word in name for word in args.words or [""])]
    if not names:
        parser.error(f"no race has any of {args.words} in its name")
    missed = []
    with fresh_processes(one_thread=not args.default_threads) as pool:
        for name in tqdm(names, leave=False, disable=None):
            line, met = pool.submit(run_race, name).result()
            tqdm.write(line)
            if not met:
                missed.append(name)
    print(f"missed: {', '.join(missed)}" if missed else "every target met")
    return bool(missed)
