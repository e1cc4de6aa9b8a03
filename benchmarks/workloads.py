"""Solve the problems that real libraries hand to SciPy, with SciPy's method and with our twin.

    python benchmarks/workloads.py
    python benchmarks/workloads.py sm_ arch_garch --messages

It needs the extra `workloads`. Each workload makes an ordinary call of a library, or is a user's
script. Its call of SciPy is caught and solved three times: by SciPy (scipy), by our twin with the
options that were passed (same), and by our twin with none (default).

A cell gives the status, the final f, the calls of f and its derivatives, after @ the calls until f
was within 1e-6 of SciPy's final value at a feasible point, and the processor time. The status is
ok, LIM (the method's own limit), FAIL, CUT (by this script; f is the best seen) or EXC.

In the summary, "lost" are the workloads on which SciPy succeeds and we fail or end higher by 1e-4
of f, or by 2% where f is noisy. "calls" is the geometric mean of our calls over SciPy's, and
"worst" their largest ratio. Both leave out the workloads on which we end lower by that margin.
"""

from __future__ import annotations

import argparse
import math
import os
from collections.abc import Iterable
from statistics import geometric_mean

import workload_libraries as libraries
import workload_scripts as scripts
from processes import fresh_processes
from workload_runs import Run, Workload, race

MARGIN, NOISY_MARGIN = 1e-4, 0.02
LABELS = ("scipy", "same", "default")
_LISTED = (
    Workload(libraries.sm_sarimax, 4000),
    Workload(libraries.sm_unobserved, 12_000),
    Workload(libraries.sm_ets),
    Workload(libraries.sm_markov, 1500),
    Workload(libraries.sm_mixedlm, 1500),
    Workload(libraries.sm_negbin),
    Workload(libraries.sm_mnlogit),
    Workload(libraries.arch_garch),
    Workload(libraries.arch_egarch_t),
    Workload(libraries.sk_logistic, 5000),
    Workload(libraries.sk_gp, 600),
    Workload(libraries.sk_huber),
    Workload(libraries.ll_weibull_aft, 2000, skip=1),
    Workload(libraries.pyhf_fit),
    Workload(libraries.ase_eos, skip=1),
    Workload(libraries.lmfit_peaks),
    Workload(scripts.jax_f32, 5000),
    Workload(scripts.ode_least_squares, 4000, noisy=True),
    Workload(scripts.ode_minimize, 4000, noisy=True),
    Workload(scripts.bundle, 5000),
    Workload(scripts.bundle_small, 3000),
    Workload(scripts.vqe, noisy=True, sampler=scripts.CHAIN),
)
WORKLOADS = {workload.function.__name__: workload for workload in _LISTED}


def race_named(name: str) -> tuple[str, int, list[Run]]:
    """Run a workload in a worker, which looks it up so that its sampler is not a copy."""
    return race(WORKLOADS[name])


def cell(run: Run) -> str:
    return f"{run.status:4} {run.f:<15.9g}{run.calls:6} @{run.reach or '-':<6}{run.seconds:6.2f} s"


def summary(pairs: dict[str, tuple[Run, Run]]) -> str:
    """Sum up our runs against SciPy's, which come first in each pair."""
    lost, ratios, reach = [], {}, []
    for name, (theirs, ours) in pairs.items():
        margin = (NOISY_MARGIN if WORKLOADS[name].noisy else MARGIN) * abs(theirs.f)
        if theirs.status == "ok" and not (ours.status == "ok" and ours.f <= theirs.f + margin):
            lost.append(name)
        if not ours.f < theirs.f - margin:
            ratios[name] = ours.calls / theirs.calls
        if ours.reach and theirs.reach:
            reach.append(ours.reach / theirs.reach)
    worst = max(ratios, key=ratios.__getitem__, default="none")
    return (
        f"succeeded {sum(ours.status == 'ok' for _, ours in pairs.values())}, "
        f"calls {_mean(ratios.values()):.2f}, worst {ratios.get(worst, math.nan):.1f} ({worst}), "
        f"calls to SciPy's f {_mean(reach):.2f}, lost {len(lost)} {lost}"
    )


def _mean(ratios: Iterable[float]) -> float:
    return geometric_mean(list(ratios) or [math.nan])


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("prefixes", nargs="*", help=f"of the names: {', '.join(WORKLOADS)}")
    parser.add_argument("--messages", action="store_true", help="print each run's message")
    parser.add_argument("--jobs", type=int, default=1, help="processes; default: 1")
    args = parser.parse_args()
    names = [name for name in WORKLOADS if name.startswith(tuple(args.prefixes) or "")]
    if not names:
        parser.error(f"no workload begins with any of {args.prefixes}")
    os.environ.setdefault("JAX_PLATFORMS", "cpu")
    print(f"{'workload':18} {'method':13} {'n':>4}", *(f"| {label:42}" for label in LABELS))
    rows = {}
    with fresh_processes(args.jobs) as pool:
        for name, future in [(name, pool.submit(race_named, name)) for name in names]:
            try:
                method, size, rows[name] = future.result()
            except ModuleNotFoundError as error:
                print(f"{name:18} skipped: {error}")
                continue
            print(f"{name:18} {method:13} {size:4}", *(f"| {cell(run)}" for run in rows[name]))
            for label, run in zip(LABELS, rows[name] if args.messages else (), strict=False):
                print(f"    {label:8}{run.message}")
    print(
        f"SciPy succeeded on {sum(runs[0].status == 'ok' for runs in rows.values())} of {len(rows)}"
    )
    for column in (1, 2):
        pairs = {name: (runs[0], runs[column]) for name, runs in rows.items()}
        print(f"{LABELS[column]}: {summary(pairs)}")


if __name__ == "__main__":
    main()
