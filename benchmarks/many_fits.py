"""Race `course_curve_fit_many` against a loop over SciPy's `curve_fit`, and xarray's `curvefit`.

    python benchmarks/many_fits.py [--first 0]

It needs xarray. Seven models are each fitted to 4,000 seeded data sets, of which the peers get 200.
The speed-ups are in processor time, as geometric means over the models. A fit is "worse" if its sum
of squares is 0.1% above SciPy's, and "false" if it succeeds although SciPy gains 0.1% from there.
"""

from __future__ import annotations

import os

os.environ.setdefault("OMP_NUM_THREADS", "1")  # before NumPy loads

import argparse
import time
import tracemalloc
import warnings
from collections.abc import Callable
from statistics import geometric_mean
from typing import Any

import generated_problems as curves
import numpy as np
import xarray
from scipy import optimize

from scipy_course_methods import course_curve_fit_many

MODELS = "decay", "peak", "hill", "logistic", "saturation", "ringing", "stretched"
RACES = {"20 points": (20, False), "100 points": (100, False), "50 points, bounds": (50, True)}
SETS, SAMPLE = 4000, 200


def draw(name: str, points: int, sets: int, seed: int) -> tuple[Any, ...]:
    """Return a model, its abscissae, data sets whose parameters vary by 15%, and a start."""
    rng = np.random.default_rng(seed)
    span, size = 10 ** rng.uniform(-3, 4), 10 ** rng.uniform(-4, 5)
    model, ends, centre = getattr(curves, name)(rng, span, size)
    x, truth = (
        np.linspace(*ends, points),
        centre * np.exp(0.15 * rng.normal(size=(sets, len(centre)))),
    )
    y = model(x, *truth.T[..., None])
    y += 0.02 * np.ptp(y, axis=1, keepdims=True) * rng.normal(size=y.shape)
    return model, x, y, np.array(centre)


def timed(job: Callable[[], Any]) -> tuple[Any, float]:
    started = time.process_time()
    return job(), time.process_time() - started


def race(name: str, points: int, bounded: bool, seed: int) -> tuple[float, float, int, int]:
    model, x, y, p0 = draw(name, points, SETS, seed)
    bounds = (0.75 * p0, 3 * p0) if bounded else (-np.inf, np.inf)
    names, sample = [f"p{i}" for i in range(p0.size)], y[:SAMPLE]

    def loop(starts: Any) -> Any:
        fits = zip(sample, starts, strict=False)
        return np.array([optimize.curve_fit(model, x, *each, bounds=bounds)[0] for each in fits])

    def by_xarray() -> Any:
        limits = dict(zip(names, zip(*bounds, strict=True), strict=True)) if bounded else None
        array = xarray.DataArray(sample, dims=("set", "x"), coords={"x": x})
        start = dict(zip(names, p0, strict=True))
        return array.curvefit(
            "x", lambda x, *p: model(x, *p), p0=start, bounds=limits, param_names=names
        )

    found, ours = timed(lambda: course_curve_fit_many(model, x, y, p0, bounds=bounds))
    (theirs, scipys), (_, xarrays) = timed(lambda: loop([p0] * SAMPLE)), timed(by_xarray)
    answers = found.x[:SAMPLE], theirs, loop(found.x)
    own, peer, best = (np.sum((model(x, *p.T[..., None]) - sample) ** 2, axis=1) for p in answers)
    worse, false = (
        np.sum(~(own <= 1.001 * peer)),
        np.sum(found.success[:SAMPLE] & (own > 1.001 * best)),
    )
    return scipys / ours * SETS / SAMPLE, xarrays / ours * SETS / SAMPLE, worse, false


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    first = parser.parse_args().first
    warnings.simplefilter("ignore")
    print(f"{'times as fast as':20}{'SciPy':>8}{'xarray':>8}{'worse':>8}{'false':>8}")
    for title, settings in RACES.items():
        rows = [race(name, *settings, first + k) for k, name in enumerate(MODELS)]
        scipys, xarrays, worse, false = np.transpose(rows)
        gains = f"{geometric_mean(scipys):8.1f}{geometric_mean(xarrays):8.1f}"
        print(f"{title:20}{gains}{worse.sum():8.0f}{false.sum():8.0f}")
    for sets in (100_000, 1_000_000):
        problem = draw("decay", 50, sets, first)
        seconds = timed(lambda problem=problem: course_curve_fit_many(*problem))[1]
        print(f"{sets:,} decays of 50 points: {seconds:.1f} s")
    problem = draw("decay", 50, 100_000, first)
    tracemalloc.start()
    course_curve_fit_many(*problem)
    share = tracemalloc.get_traced_memory()[1] / problem[2].nbytes
    print(f"Peak memory for 100,000: {share:.2f} of the data")


if __name__ == "__main__":
    main()
