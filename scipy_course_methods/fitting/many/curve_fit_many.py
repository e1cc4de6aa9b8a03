"""`course_curve_fit_many`: one model and an array of data sets in, arrays of results out."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from ...interface import checks
from ...interface.arguments import open_workers
from ...interface.monitor import progress_bar
from ...interface.options import warn
from ...problem.arrays import describe
from ...problem.calls import MapLike
from ...problem.differences import SCHEMES
from ...problem.interruptions import carry
from ..arguments import UNBOUNDED
from .broadcast import DISAGREES, SLOW, Model, examined
from .chunks import NOT_FITTED, ChunkFitter, Fits
from .data_sets import Chunk, DataSets

CHUNK_VALUES = 40_000  # so that a chunk's Jacobians stay in the processor's cache
SLOW_CHUNK = 16  # data sets, if they are fitted one at a time
CHUNKS_AT_ONCE = 64  # for the workers: more would hold more memory, and lose more to Ctrl-C
SAMPLED = 5  # starts at which the model may raise before that counts as its own fault


def course_curve_fit_many(
    f: Callable[..., Any],
    xdata: Any,
    ydata: ArrayLike,
    p0: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    absolute_sigma: bool = False,
    *,
    bounds: Any = UNBOUNDED,
    jac: Callable[..., Any] | str | None = None,
    nan_policy: str | None = None,
    progress: bool = False,
    workers: Any = None,
) -> OptimizeResult:
    """Fit ``f(xdata, *params)`` to every data set of an array. Replaces a loop over `curve_fit`.

    The data sets are fitted together, with each parameter passed to `f` as a column of shape
    (k, 1). A model that cannot take that gets an `OptimizeWarning`, and is fitted in a loop.

    Parameters
    ----------
    f : callable
        The model, as for `course_curve_fit`.
    xdata : array_like or object
        The independent variables, which all data sets share.
    ydata : array_like, shape (..., m)
        The last axis runs over the points, and the others over the data sets.
    p0 : array_like, shape (n,) or (..., n), optional
        The start, shared or for each data set. The default is that of `course_curve_fit`.
    sigma : array_like, optional
        Standard deviations: one number, shape (m,), (..., 1) or (..., m). Or covariance matrices,
        of shape (m, m) or (..., m, m). The shape of `ydata` always means standard deviations.
    absolute_sigma : bool
        Whether `sigma` is in the units of `ydata`. If not, `pcov` is scaled to each fit's scatter.
    bounds : `Bounds` or (lower, upper)
        Each side is a number, or has shape (n,) or (..., n). Equal bounds fix a parameter.
    jac : callable or str, optional
        As for `course_curve_fit`. One that cannot take columns serves only the fits made alone.
    nan_policy : {"raise", "omit"}, optional
        Whether NaN is an error, or its point is left out. By default its data set fails.
    progress : bool
        Show a progress bar. Needs tqdm.
    workers : int or map-like callable, optional
        Spreads the chunks of data sets over processes.

    Returns
    -------
    OptimizeResult
        Of arrays whose first axes are those of the data sets: `x` (..., n), `pcov` (..., n, n),
        `cost`, which is half the weighted sum of squares, `success` and `status`. The status is
        that of `course_least_squares`, or -3 if the data, `sigma` or the start are unusable. A fit
        that failed has its best point in `x`, and NaN in `pcov`. An undetermined parameter has inf.

    Notes
    -----
    An exception that ends the call, such as Ctrl-C, carries the finished fits as `best_result`.
    The others have the status -2 there.

    Examples
    --------
    >>> ydata = [[1, 3, 5, 7], [2, 1, 0, -1]]
    >>> fits = course_curve_fit_many(lambda x, a, b: a * x + b, [0, 1, 2, 3], ydata)
    >>> fits.x.round(6).tolist(), fits.success.tolist()
    ([[2.0, 1.0], [-1.0, 2.0]], [True, True])
    """
    if not callable(f):
        raise TypeError(f"f must be callable, got {describe(f)}")
    if not (jac is None or callable(jac)):
        checks.one_of(*SCHEMES)("jac", jac)
    absolute_sigma = checks.flag("absolute_sigma", absolute_sigma)
    workers = None if workers is None else checks.workers("workers", workers)
    data = DataSets(f, xdata, ydata, p0, sigma, bounds, nan_policy)
    fits, model = Fits.empty(data.count, data.size), Model(f, jac, data.xdata)
    with np.errstate(all="ignore"):
        if (sample := _sample(model, data)) is not None:
            model = examined(model, sample)
    with ExitStack() as cleanup:
        bar = progress_bar("fits", data.count) if checks.flag("progress", progress) else None
        cleanup.callback(getattr(bar, "close", lambda: None))
        fitter = ChunkFitter(model, absolute_sigma, data.omits)
        try:
            for count in _fit_all(fitter, data, fits, open_workers(workers, cleanup)):
                if bar is not None:
                    bar.update(count)
        except BaseException as error:
            done = np.count_nonzero(fits.status != NOT_FITTED)
            carry(error, _result(fits, data), f"{done} of {data.count} fits are finished")
            raise
    return _result(fits, data)


def _sample(model: Model, data: DataSets) -> Chunk | None:
    """Return a data set at whose start the model works. A fault in the model is raised here."""
    faults = []
    for row in np.unique(np.linspace(0, data.count - 1, SAMPLED * bool(data.count)).astype(int)):
        one = data.chunk(row, row + 1)
        if not ((one.lower <= one.p0) & (one.p0 <= one.upper) & np.isfinite(one.p0)).all():
            continue
        try:
            found = np.asarray(model.f(model.xdata, *one.p0[0]))
        except (ValueError, ArithmeticError) as error:
            faults.append(error)
            continue
        if found.size not in (1, one.ydata.size) or found.size != max(found.shape, default=1):
            raise ValueError(
                f"the value of f must have shape ({one.ydata.size},), as ydata has shape "
                f"{(*data.shape, data.points)}, got shape {found.shape} for xdata of shape "
                f"{getattr(model.xdata, 'shape', '?')}"
            )
        return one
    if faults:
        raise faults[0]
    return None


def _fit_all(
    fitter: ChunkFitter, data: DataSets, fits: Fits, workers: MapLike | None
) -> Iterator[int]:
    """Fill in the results, and yield the number of data sets as each chunk is done."""
    start = 0
    while start < data.count:
        length = max(CHUNK_VALUES // data.values_each, 1) if fitter.model.broadcasts else SLOW_CHUNK
        stop = min(start + length * (CHUNKS_AT_ONCE if workers else 1), data.count)
        if workers is None:
            is_sound = fitter.fill(data.chunk(start, stop), fits.part(start, stop))
        else:
            starts, is_sound = range(start, stop, length), True
            chunks: Any = [data.chunk(first, first + length) for first in starts]
            job: Any = fitter
            for first, (found, was_sound) in zip(starts, workers(job, chunks), strict=True):
                for whole, part in zip(fits.part(first, first + length), found, strict=True):
                    whole[:] = part
                is_sound &= was_sound
        yield stop - start
        start = stop
        if not is_sound:  # what passed the check before is in doubt too
            warn(SLOW.format(DISAGREES))
            fitter, start = fitter.one_at_a_time(), 0
            fits.status[:] = NOT_FITTED
            fits.x[:] = fits.pcov[:] = fits.cost[:] = np.nan
            yield -stop


def _result(fits: Fits, data: DataSets) -> OptimizeResult:
    x, pcov, cost, status = (array.reshape(data.shape + array.shape[1:])[()] for array in fits)
    return OptimizeResult(x=x, pcov=pcov, cost=cost, success=status > 0, status=status)
