"""`course_curve_fit_many`: data sets in chunks, the clear cases together and the others alone."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.optimize import OptimizeResult

from ...interface import checks
from ...interface.arguments import open_workers
from ...interface.monitor import progress_bar
from ...interface.options import warn
from ...problem.arrays import describe
from ...problem.calls import MapLike, NumericError
from ...problem.differences import SCHEMES
from ...problem.interruptions import carry
from ..arguments import UNBOUNDED
from ..curve_fit import DEFAULTS
from ..least_squares import SMALL_GAIN, STATUSES, STOPPED, fit
from ..statistics import Misfit, fit_covariance, is_symmetric
from ..termination.criteria import XTOL
from ..termination.run import LAST_MOVE
from .broadcast import DISAGREES, SLOW, Model, agree, examined
from .data_sets import Array, Chunk, DataSets
from .stacked import Finished, levenberg_marquardt

# The number of values in a chunk, so that its Jacobians stay in the processor's cache.
CHUNK_VALUES = 40_000
SLOW_CHUNK = 16  # the number of data sets in a chunk if they are fitted one at a time
# The most chunks given to the workers at once: more would hold more memory, and lose more to
# Ctrl-C.
CHUNKS_AT_ONCE = 64
SAMPLED = 5  # the number of starts at which the model may raise before that counts as its own fault

NOT_FITTED = STOPPED  # the status of a data set that an interruption left unfitted
UNUSABLE = -3  # the status of a data set whose data or start cannot be used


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


class Fits(NamedTuple):
    """The results, with a row for each data set."""

    x: Array
    pcov: Array
    cost: Array
    status: Array

    @classmethod
    def empty(cls, count: int, size: int) -> Fits:
        numbers = (np.full((count, *[size] * axes), np.nan) for axes in (1, 2, 0))
        return cls(*numbers, np.full(count, NOT_FITTED))  # type: ignore[call-arg]

    def part(self, start: int, stop: int) -> Fits:
        """Return views of some rows."""
        return Fits(*(array[start:stop] for array in self))


@dataclass(frozen=True)
class ChunkFitter:
    """What all chunks share. It can be sent to workers if the model can."""

    model: Model
    absolute_sigma: bool
    omits: bool

    def __call__(self, chunk: Chunk) -> tuple[Fits, bool]:
        """Return a chunk's results, and what `fill` does."""
        fits = Fits.empty(*chunk.p0.shape)
        return fits, self.fill(chunk, fits)

    def one_at_a_time(self) -> ChunkFitter:
        return replace(self, model=replace(self.model, broadcasts=False))

    def fill(self, chunk: Chunk, fits: Fits) -> bool:
        """Write each result as it is known. Stop and return False if stacked values are wrong."""
        with np.errstate(all="ignore"):
            present = ~np.isnan(chunk.ydata) if self.omits else np.ones(chunk.ydata.shape, bool)
            usable = _usable(chunk, present)
            fits.status[~usable] = UNUSABLE
            if self.model.broadcasts and not self._together(chunk, present, usable, fits):
                return False
            for row in np.flatnonzero(fits.status == NOT_FITTED).tolist():
                self._alone(chunk.take(row), present[row], fits.part(row, row + 1))
        return True

    def _together(self, chunk: Chunk, present: Array, usable: Array, fits: Fits) -> bool:
        spare = present.sum(axis=1) - (chunk.lower < chunk.upper).sum(axis=1)
        suits = usable & (spare > 0)
        if chunk.sigma is not None and chunk.sigma.ndim == 3:
            suits &= present.all(axis=1) & is_symmetric(chunk.sigma)
        if not (rows := np.flatnonzero(suits)).size:
            return True
        if not suits.all():
            chunk, present = chunk.take(rows), present[rows]
        finished: list[Finished] = []
        with suppress(Exception):  # one data set may have raised it. Each will be tried alone.
            filled = chunk._replace(ydata=np.where(present, chunk.ydata, 0.0))
            finished.extend(levenberg_marquardt(self.model, filled, _weights(chunk, present)))
        if not all(map(self._is_borne_out, sorted(finished, key=lambda each: -each.rows.size)[:1])):
            return False
        for each in finished:
            done = rows[each.rows]
            scatter = 1.0 if self.absolute_sigma else (2 * each.cost / spare[done])[:, None, None]
            fits.x[done], fits.cost[done], fits.pcov[done] = (
                each.x,
                each.cost,
                each.inverse * scatter,
            )
            fits.status[done] = np.where(each.by_xtol, STATUSES[XTOL.name], SMALL_GAIN)
        return True

    def _is_borne_out(self, finished: Finished) -> bool:
        """Compare stacked values with single calls, at the extremes of each parameter."""
        if not finished.rows.size:
            return True
        rows, points = (
            np.union1d(finished.x.argmin(0), finished.x.argmax(0)),
            finished.values.shape[1],
        )
        try:
            return agree(finished.values[rows], self.model.one_by_one(finished.x[rows], points))
        except Exception:
            return False

    def _alone(self, one: Chunk, present: Array, fits: Fits) -> None:
        """Fit a data set as `course_curve_fit` does, but with a status where that raises."""
        model, sigma = self.model, one.sigma
        f: Any = model.f
        jac = model.jac
        if not present.all():
            f, jac = _Kept(f, present), _Kept(jac, present) if callable(jac) else jac
            sigma = None if sigma is None else sigma[np.ix_(*[present] * sigma.ndim)]
        try:
            residuals = Misfit(f, jac, False, model.xdata, one.ydata[present], sigma)
            settings: dict[str, Any] = {"bounds": (one.lower, one.upper), "catch": NumericError}
            settings["jac"] = residuals.jacobian if callable(jac) else jac or DEFAULTS["jac"]
            result, cost, point = fit(residuals, one.p0, last_move=LAST_MOVE, **DEFAULTS | settings)
        except Exception as error:
            if not isinstance(error, NumericError):
                raise
            fits.status[0] = UNUSABLE
            return
        if result.success:
            fits.pcov[0] = fit_covariance(cost, point, self.absolute_sigma)[0]
        fits.x[0], fits.cost[0], fits.status[0] = result.x, result.cost, result.status


class _Kept(NamedTuple):
    """The model or its Jacobian, without the rows of omitted points."""

    function: Any
    present: Array

    def __call__(self, *arguments: Any) -> Any:
        found = self.function(*arguments)
        found = found.toarray() if sparse.issparse(found) else np.asarray(found)
        return found[self.present] if found.shape[:1] == self.present.shape else found


def _usable(chunk: Chunk, present: Array) -> Array:
    is_good = np.isfinite(chunk.ydata)
    if chunk.sigma is not None and chunk.sigma.ndim == 2:
        is_good &= np.abs(chunk.sigma) > 0
    inside = (chunk.lower <= chunk.p0) & (chunk.p0 <= chunk.upper) & np.isfinite(chunk.p0)
    return np.asarray((is_good | ~present).all(axis=1) & present.any(axis=1) & inside.all(axis=1))


def _weights(chunk: Chunk, present: Array) -> Array | None:
    if chunk.sigma is None:
        return None if present.all() else present.astype(float)
    if chunk.sigma.ndim == 3:
        return np.linalg.inv(np.linalg.cholesky(chunk.sigma))
    return np.where(present, 1 / np.abs(chunk.sigma), 0.0)
