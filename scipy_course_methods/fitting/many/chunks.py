"""Fits one chunk of data sets: the clear cases together, and every other one alone."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ...problem.undefined import NumericError
from ..curve_fit import DEFAULTS
from ..least_squares import SMALL_GAIN, STATUSES, STOPPED, fit
from ..statistics.covariance import fit_covariance
from ..statistics.observations import Misfit
from ..statistics.whitening import is_symmetric
from ..termination.criteria import XTOL
from ..termination.run import LAST_MOVE
from .broadcast import Model, agree
from .data_sets import Array, Chunk
from .stacked import Finished, levenberg_marquardt

NOT_FITTED, UNUSABLE = STOPPED, -3  # an interruption came first; the data or the start are bad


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
