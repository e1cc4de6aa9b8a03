"""The keywords and the `infodict` of SciPy's `leastsq`, which `curve_fit` hands through."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy
from numpy.lib import NumpyVersion
from scipy.linalg import lapack

from ..interface import checks
from ..problem.arrays import EPS, Vector
from .linear.jacobians import Jacobian, dense

KEYWORDS = ("maxfev", "epsfcn", "diag", "factor", "col_deriv")
FIRST_PIVOT = int(NumpyVersion(scipy.__version__) < "1.15.0")  # Fortran's count, until then
_REAL = checks.number("a finite number", np.isfinite)
_CALLS = checks.limit(0, math.floor)  # 0 or less asks for the default


def translate_keywords(given: dict[str, Any]) -> dict[str, Any]:
    """Return the keywords with those of `leastsq` restated for `solve`. `col_deriv` stays."""
    settings = dict(given)

    def restate(theirs: str, ours: str, convert: Any) -> None:
        if (value := settings.pop(theirs, None)) is None:
            return
        if settings.get(ours) is not None:
            raise TypeError(f"give either {theirs} or {ours}, got both")
        settings[ours] = convert(theirs, value)

    restate("maxfev", "max_nfev", lambda name, value: _CALLS(name, value) or None)
    restate("epsfcn", "diff_step", _step_for)
    restate("diag", "x_scale", _sizes_for)
    restate("factor", "longest_first_step", checks.positive)
    return settings


def _step_for(name: str, epsfcn: Any) -> float | None:
    """Return the relative difference step that suits this relative error in the residuals."""
    error = _REAL(name, epsfcn)
    return error**0.5 if error > EPS else None


def _sizes_for(name: str, diag: Any) -> Any:
    if not ((weights := checks.finite_array(name, diag)) > 0).all():
        checks.refuse(name, "positive", diag)
    return 1 / weights


def qr_fields(jacobian: Jacobian, residuals: Vector) -> dict[str, Any]:
    """Return `fjac`, `ipvt` and `qtf`: J[:, ipvt] = Q R, with R in the upper triangle of fjac.T."""
    m, n = jacobian.shape
    matrix, target = np.zeros((max(m, n), n), order="F"), np.zeros((max(m, n), 1))
    matrix[:m], target[:m, 0] = dense(jacobian), residuals  # rows of zeros make R square
    packed, pivots, tau = lapack.dgeqp3(matrix, lwork=64 * (n + 1), overwrite_a=True)[:3]
    rotated = lapack.dormqr("L", "T", packed, tau, target, 64)[0][:n, 0]
    pivots = (pivots - 1 + FIRST_PIVOT).astype(np.int32)
    return {"fjac": np.tril(packed.T), "ipvt": pivots, "qtf": rotated}
