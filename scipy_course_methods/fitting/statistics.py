"""The statistics of a fit: weighted observations in, the covariance of the parameters out."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import linalg

from ..interface import checks
from ..interface.checks import refuse
from ..problem.arrays import FLOAT, Mask, Matrix, Vector, as_real, as_vector, require_finite
from ..problem.feasible import EVERY_DIRECTION, FreeVariables
from ..subproblems.factor import cholesky
from .linear.jacobians import dense, scale_rows, shaped
from .linear.linearised import Factored
from .residuals.cost import Cost, FitPoint

# The asymmetry allowed in a covariance, relative to the product of the two standard deviations. It
# is beyond the rounding of single precision.
ASYMMETRY = 1e-3

INVOLVED = 1e-6  # a parameter is determined if its component in the null space of J is below this
# A parameter is undetermined if its component in the null space of J exceeds this, however large
# J's errors are.
SURELY_INVOLVED = 0.1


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


def is_symmetric(covariance: Matrix) -> Mask:
    """Return whether a covariance matrix, or each of a stack, is symmetric to single precision."""
    spread = np.sqrt(np.abs(np.diagonal(covariance, axis1=-2, axis2=-1)))
    allowed = ASYMMETRY * spread[..., :, None] * spread[..., None, :]
    asymmetry = np.abs(covariance - np.swapaxes(covariance, -2, -1))
    return np.asarray((asymmetry <= allowed).all(axis=(-2, -1)))


class Whitening:
    """The map r -> L^-1 r, for standard deviations (L diagonal) or a covariance matrix L L^T.

    An infinite standard deviation gives its residual no weight.
    """

    def __init__(self, name: str, sigma: Any, size: int) -> None:
        self._weights = self._factor = None
        if sigma is None:
            return
        values = as_real(name, sigma)
        if values.shape == (size, size):
            require_finite(name, values)
            self._factor = cholesky(values)
            if self._factor is None or not is_symmetric(values):
                refuse(name, "symmetric and positive definite", sigma)
        elif values.size == 1 or values.shape == (size,):
            if not (values > 0).all():
                refuse(name, "positive", sigma)
            self._weights = 1 / values.ravel()
        else:
            raise ValueError(
                f"{name} must be a number or have shape ({size},) or ({size}, {size}), "
                f"got shape {values.shape}"
            )

    def __call__(self, rows: Any) -> Any:
        """Whiten a vector of residuals, or the rows of their Jacobian."""
        if self._factor is not None:
            solve = linalg.solve_triangular
            return solve(self._factor, dense(rows), lower=True, check_finite=False)
        if self._weights is None:
            return rows
        if rows.ndim == 1:
            return rows * self._weights
        return scale_rows(rows, np.full(rows.shape[0], self._weights))


def fit_covariance(cost: Cost, point: FitPoint, absolute: bool) -> tuple[Matrix, Mask, int]:
    """Return `pcov`, the undetermined parameters, and the degrees of freedom."""
    box, face = cost.feasible, EVERY_DIRECTION
    if box.has_bounds and not np.all(movable := box.lower < box.upper):
        face = FreeVariables(np.asarray(movable))
    with np.errstate(all="ignore"):
        model = cost.factored(point, face)
        pcov, undetermined = covariance_of(model)
        spare = point.residuals.size - model.root.shape[1]
        if absolute:
            pcov = pcov / cost.unit / cost.unit
        else:  # a zero stays, and inf too
            scatter = 2 * point.value / spare if spare else np.inf
            np.multiply(pcov, scatter, out=pcov, where=pcov != 0)
    return np.where(np.isfinite(pcov), pcov, np.inf), undetermined, spare


def covariance_of(model: Factored) -> tuple[Matrix, Mask]:
    """Return (J^T J)^-1 and the variables that J leaves open, whose rows and columns are inf.

    The other entries hold however the open variables are chosen. Held variables have zeros.
    """
    root = model.root / model.errors[model.free, None]
    covariance = root.dot(root.T)
    if model.face.free is not None:
        covariance, free_part = np.zeros((model.size, model.size)), covariance
        covariance[np.ix_(model.face.free, model.face.free)] = free_part
    undetermined = np.zeros(model.size, dtype=bool)
    if model.deficient:
        _, values, rows = model.resolved
        shares = np.linalg.norm(np.eye(rows.shape[1]) - rows.T @ rows, axis=0)
        # J's errors have length 1 here, and tilt the ignored directions by this much.
        tilt = 1 / values[-1] if values.size else 0.0
        undetermined[model.free] = shares > np.clip(tilt, INVOLVED, SURELY_INVOLVED)
        covariance[undetermined] = covariance[:, undetermined] = np.inf
    return covariance, undetermined
