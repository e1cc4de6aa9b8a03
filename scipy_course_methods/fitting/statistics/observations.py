"""The data of a curve fit: checked, freed of NaN, and turned into residuals."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...interface import checks
from ...problem.arrays import FLOAT, Vector, as_real, as_vector, require_finite
from ..linear.jacobians import shaped
from .whitening import Whitening


class Misfit:
    """The weighted misfit as a function of the parameters. It can be sent to workers.

    A single observation stands for as many as `f` has values. `by_columns` says that `jac`
    returns the transposed Jacobian.
    """

    def __init__(
        self, f: Any, jac: Any, by_columns: bool, xdata: Any, ydata: Vector, sigma: Any
    ) -> None:
        self._f, self._jac, self._xdata, self._ydata = f, jac, xdata, ydata
        self._by_columns, self._size = by_columns, ydata.size
        self._is_weighted = sigma is not None
        if sigma is not None and (sigma := as_real("sigma", sigma)).ndim < 2:
            sigma = np.abs(sigma)  # as in sigma=ydata, for relative errors
        self._whiten = Whitening("sigma", sigma, ydata.size)

    def __call__(self, params: Vector) -> Any:
        found, ydata = self._f(self._xdata, *params), self._ydata
        if not (type(found) is np.ndarray and found.dtype is FLOAT and found.shape == ydata.shape):
            found = self._checked(found, params.dtype.kind == "c")
        elif not self._is_weighted:
            return found - ydata  # which cannot warn, as the data are finite
        with np.errstate(all="ignore"):
            residuals = self._whiten(found - ydata)
            return residuals.astype(found.dtype, copy=False)  # the type tells of f's precision

    def _checked(self, value: Any, may_be_complex: bool) -> Any:
        found = np.asarray(value)
        if found.dtype.kind not in ("fc" if may_be_complex else "f"):
            found = as_real("the value of f", found)
        m = self._size = found.size if self._ydata.size == 1 else self._size
        if found.size not in (1, m) or found.size != max(found.shape, default=1):
            raise ValueError(f"the value of f must have shape ({m},), got shape {found.shape}")
        return found.reshape(-1)

    def jacobian(self, params: Vector) -> Any:
        """Return the user's Jacobian, weighted likewise."""
        found = self._jac(self._xdata, *params)
        if self._by_columns:
            found = found.T if hasattr(found, "T") else np.transpose(found)
        with np.errstate(all="ignore"):
            return self._whiten(shaped(found, (self._size, params.size)))


def read_data(
    xdata: Any, ydata: Any, sigma: Any, check_finite: Any, nan_policy: Any
) -> tuple[Any, Vector, Any]:
    """Return copies of the data, less what `nan_policy` omits."""
    strict = (
        nan_policy is None if check_finite is None else checks.flag("check_finite", check_finite)
    )
    if nan_policy is not None:
        checks.one_of("raise", "omit")("nan_policy", nan_policy)
    ydata = as_vector("ydata", numbers_in("ydata", ydata))
    if isinstance(xdata, list | tuple | np.ndarray) or (nan_policy and hasattr(xdata, "__array__")):
        xdata = numbers_in("xdata", xdata)
    arrays = {"ydata": ydata, "xdata": xdata} if isinstance(xdata, np.ndarray) else {"ydata": ydata}
    for name, array in arrays.items():
        if strict:
            require_finite(name, array)
        if nan_policy == "raise" and np.isnan(array).any():
            raise ValueError(f"{name} must hold no NaN when nan_policy is 'raise', got one")
    if nan_policy == "omit" and any(np.isnan(array).any() for array in arrays.values()):
        return _without_nan(xdata, ydata, sigma)
    return xdata, ydata, sigma


def numbers_in(name: str, data: Any) -> Any:
    """Return a new float array. Times count in their own unit, and NaT and None become NaN."""
    try:
        array = np.asarray(data)
        if array.dtype.kind in "mM":
            return np.where(np.isnat(array), np.nan, array.astype(float))
        if array.dtype.kind in "OUS":
            return array.astype(float)
    except (TypeError, ValueError):
        checks.refuse(name, "an array of real numbers", data)
    return as_real(name, array)


def _without_nan(xdata: Any, ydata: Vector, sigma: Any) -> tuple[Any, Vector, Any]:
    m = ydata.size
    if not (isinstance(xdata, np.ndarray) and xdata.shape[-1:] == (m,)):
        checks.refuse("xdata", f"an array whose last axis has {m} entries to omit NaN", xdata)
    keep = ~(np.isnan(ydata) | np.isnan(xdata).reshape(-1, m).any(axis=0))
    if not keep.any():
        raise ValueError("the data must hold an observation without NaN, got none")
    if sigma is not None and (sigma := as_real("sigma", sigma)).shape in ((m,), (m, m)):
        sigma = sigma[np.ix_(*[keep] * sigma.ndim)]
    return xdata[..., keep], ydata[keep], sigma
