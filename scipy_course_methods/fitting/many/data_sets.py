"""The arguments of `course_curve_fit_many`, checked, and cut into chunks of data sets."""

from __future__ import annotations

import math
from typing import Any, NamedTuple, NoReturn, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import Bounds

from ...interface import checks
from ...problem.arrays import Mask, as_real, require_finite
from ..arguments import read_box, require_inside
from ..curve_fit import count_parameters, default_start
from ..statistics import Whitening, numbers_in

Array: TypeAlias = NDArray[Any]  # with a first axis over the data sets


class Chunk(NamedTuple):
    """Some data sets, one in each row. `sigma` holds deviations or covariance matrices."""

    ydata: Array
    sigma: Array | None
    p0: Array
    lower: Array
    upper: Array

    def take(self, rows: Any) -> Chunk:
        return Chunk(*(None if part is None else part[rows] for part in self))  # type: ignore[arg-type]


class DataSets:
    """Holds views of the user's arrays. Only a chunk at a time is copied and made floating."""

    def __init__(
        self, f: Any, xdata: Any, ydata: Any, p0: Any, sigma: Any, bounds: Any, nan_policy: Any
    ) -> None:
        if nan_policy is not None:
            checks.one_of("raise", "omit")("nan_policy", nan_policy)
        self._ydata = _numbers("ydata", ydata)
        if not (self._ydata.ndim and self._ydata.shape[-1]):
            self._refuse("ydata", "a last axis over the points", self._ydata)
        self.shape, self.points = self._ydata.shape[:-1], self._ydata.shape[-1]
        self.count, self.omits = math.prod(self.shape), nan_policy == "omit"
        if nan_policy == "raise" and np.isnan(self._ydata.max(initial=0)):
            raise ValueError("ydata must hold no NaN when nan_policy is 'raise', got one")
        self.xdata, self._kept = self._read_xdata(xdata)
        self._sigma = None if sigma is None else self._read_sigma(_numbers("sigma", sigma))
        start = None if p0 is None else np.atleast_1d(_numbers("p0", p0))
        self.size = count_parameters(f) if start is None else start.shape[-1]
        lower, upper = (self._each("bounds", side, self.size) for side in _sides(bounds))
        is_shared = all(np.ndim(side) < 2 for side in _sides(bounds))
        if is_shared:  # then a fault is the caller's, and no data set's
            box = read_box(bounds, self.size)
        if start is None:
            start = default_start(*np.broadcast_arrays(*_sides(bounds), np.ones(self.size))[:2])
        if start.ndim == 1:
            require_finite("p0", start)
            if is_shared:
                require_inside(box, start)
        self._rest = self._each("p0", start, self.size), lower, upper

    def chunk(self, start: int, stop: int) -> Chunk:
        """Return the data sets with these flat indices."""
        index = np.unravel_index(np.arange(start, min(stop, self.count)), self.shape or (1,))

        def rows(array: Array) -> Array:
            return (array if self.shape else array[None])[index].astype(float, copy=False)

        ydata, sigma = rows(self._ydata), None if self._sigma is None else rows(self._sigma)
        if (kept := self._kept) is not None:
            ydata = ydata[:, kept]
            if sigma is not None:
                sigma = sigma[:, kept] if sigma.ndim == 2 else sigma[:, kept][:, :, kept]
        return Chunk(ydata, sigma, *map(rows, self._rest))

    @property
    def values_each(self) -> int:
        """The numbers that a chunk holds for each data set."""
        has_matrices = self._sigma is not None and self._sigma.ndim > self._ydata.ndim
        return int(self.points ** (2 if has_matrices else 1))

    def _read_xdata(self, xdata: Any) -> tuple[Any, Mask | None]:
        """Return xdata as the model gets it, and the points that remain, if some are omitted."""
        if not (isinstance(xdata, list | tuple) or hasattr(xdata, "__array__")):
            return xdata, None
        if not isinstance(xdata, list | tuple | np.ndarray) and np.ndim(xdata) != 1:
            return xdata, None  # a table, whose columns the model may name
        xdata = numbers_in("xdata", xdata)
        if not (self.omits and np.isnan(xdata).any()):
            require_finite("xdata", xdata)
            return xdata, None
        if xdata.shape[-1:] != (self.points,):
            self._refuse("xdata", f"a last axis of length {self.points} to omit NaN", xdata)
        kept = ~np.isnan(xdata).reshape(-1, self.points).any(axis=0)
        if not kept.any():
            raise ValueError("xdata must hold a point without NaN, got none")
        return xdata[..., kept], kept

    def _read_sigma(self, sigma: Array) -> Array:
        """Return deviations in the shape of ydata, or a covariance matrix for each data set."""
        m, ydata = self.points, self._ydata
        is_matrix = sigma.shape[-2:] == (m, m) and sigma.shape != ydata.shape
        if is_matrix and sigma.ndim in (2, ydata.ndim + 1):
            if sigma.ndim == 2:
                Whitening("sigma", sigma, m)
            return self._each("sigma", sigma, m, m)
        each = self._each("sigma", sigma, m)
        if sigma.ndim < 2 and not (np.abs(sigma) > 0).all() and not self.omits:
            checks.refuse("sigma", "positive", sigma)
        return each

    def _each(self, name: str, value: Array, *last: int) -> Array:
        """Return a view with an entry of the shape `last` for each data set."""
        if value.ndim <= len(last) or value.ndim == len(self.shape) + len(last):
            try:
                return np.broadcast_to(value, (*self.shape, *last))
            except ValueError:
                pass
        self._refuse(name, f"shape {last} or {(*self.shape, *last)}", value)

    def _refuse(self, name: str, expected: str, value: Array) -> NoReturn:
        raise ValueError(
            f"{name} must have {expected}, as ydata has shape {self._ydata.shape}, "
            f"got shape {value.shape}"
        )


def _numbers(name: str, value: Any) -> Array:
    """Return an array of numbers, with no copy if it is one. A masked entry becomes NaN."""
    if np.ma.isMaskedArray(value):
        return np.ma.filled(value.astype(float), np.nan)
    is_plain = hasattr(value, "dtype") and np.asarray(value).dtype.kind in "fiub"
    array: Array = np.asarray(value) if is_plain else numbers_in(name, value)
    return array


def _sides(bounds: Any) -> tuple[Array, Array]:
    if isinstance(bounds, Bounds):
        bounds = bounds.lb, bounds.ub
    try:
        lower, upper = bounds
    except (TypeError, ValueError):
        checks.refuse("bounds", "a Bounds or a pair (all lower bounds, all upper bounds)", bounds)
    return _side(lower, -np.inf), _side(upper, np.inf)


def _side(given: Any, missing: float) -> Array:
    side = np.asarray(given)
    if side.dtype == object:
        side = np.reshape([missing if item is None else item for item in side.flat], side.shape)
    return as_real("bounds", side)
