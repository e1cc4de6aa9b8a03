"""The Kalman filter for constant parameters, and its extended form (text 4, 6.6 and 6.7).

The text updates H = forgetting H + C^T C. These filters update the triangular R with H = R^T R by
QR instead, which does not square the condition number and works while H is still singular.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...interface import checks
from ...problem.arrays import (
    EPS,
    Matrix,
    Vector,
    finite_vector,
    require_finite,
)
from ...problem.calls import Calls
from ..linear.jacobians import column_norms, dense, shaped
from ..linear.linearised import MARGIN, Factored, absorb
from ..statistics import Whitening, covariance_of
from .batches import Block

# The check of a forgetting factor.
_FORGETTING = checks.number("above 0 and at most 1", lambda value: 0 < value <= 1)


class _SquareRootFilter:
    """Minimises |R x - t|^2, where [R, t] is all that is kept of the blocks so far."""

    def __init__(self, x0: Vector, covariance: ArrayLike | None, forgetting: float) -> None:
        n = x0.size
        self._x, self._forgetting = x0, _FORGETTING("forgetting", forgetting)
        self._factor = np.zeros((n, n + 1))
        self._rows = 0.0  # how many have been absorbed and not forgotten; rounding grows with it
        self._error = 0.0  # the relative error of the rows themselves
        if covariance is not None:
            prior = checks.finite_array("covariance", covariance)
            if prior.ndim < 2 and (prior > 0).all():
                prior = np.sqrt(prior)
            root = Whitening("covariance", prior, n)(np.eye(n))
            self._factor = absorb(self._factor, root, root @ x0)[:n]

    @property
    def x(self) -> Vector:
        """The estimate. Along directions that no block has fixed yet, it stays where it was."""
        return self._x.copy()

    @property
    def covariance(self) -> Matrix:
        """H^-1, with inf for the parameters that are not determined yet.

        It is the covariance of `x` if each block's `sigma` is right and nothing is forgotten.
        """
        with np.errstate(all="ignore"):
            error = self._error + EPS * math.sqrt(self._rows + self._x.size)
            return covariance_of(_model(self._factor, self._x, error))[0]

    def _absorb(self, matrix: Matrix, targets: Vector, sigma: Any, error: float = 0.0) -> Vector:
        """Add the equations matrix @ x = targets, or raise and change nothing."""
        n, whiten = self._x.size, Whitening("sigma", sigma, targets.size)
        faded = math.sqrt(self._forgetting) * self._factor
        factor = absorb(faded, whiten(matrix), whiten(targets))[:n]
        rows = self._forgetting * self._rows + targets.size
        x = np.full(n, np.nan)
        if np.isfinite(column_norms(factor)).all():
            x = _solve(factor, self._x, error + EPS * math.sqrt(rows + n))
        if not np.isfinite(x).all():
            raise ValueError(
                "the block must keep the estimate finite, got an overflow. Rescale it."
            )
        self._factor, self._rows, self._error, self._x = factor, rows, error, x
        return x.copy()


def _model(factor: Matrix, x: Vector, error: float) -> Factored:
    """Return |R (x + p) - t|^2 as a model in p, for columns of R with this relative error."""
    root, targets = factor[:, :-1], factor[:, -1]
    errors = MARGIN * error * column_norms(root)
    return Factored(root, root @ x - targets, np.where(errors > 0, errors, 1.0), np.ones(x.size))


def _solve(factor: Matrix, x: Vector, error: float) -> Vector:
    """Return the minimiser nearest to x. A unique one is found without x, which may be huge."""
    model = _model(factor, np.zeros(x.size), error)
    return (
        x + _model(factor, x, error).gauss_newton.step
        if model.deficient
        else model.gauss_newton.step
    )


class KalmanFilter(_SquareRootFilter):
    """Recursive least squares for the linear model ``z = C x``, in constant memory.

    After block i, `x` minimises ``sum_j forgetting**(i - j) * |z_j - C_j x|**2``. So without
    forgetting, one pass over the data gives the batch answer.

    Parameters
    ----------
    size : int
        The number of parameters, n.
    x0 : array_like, shape (n,), optional
        The first estimate; 0 by default. Without `covariance` it has no weight.
    covariance : float or array_like, shape (n,) or (n, n), optional
        The variances or the covariance matrix of `x0`, which then counts as a block of data.
    forgetting : float
        The factor, in (0, 1], by which each update scales the weight of all earlier blocks.

    Examples
    --------
    >>> line = KalmanFilter(2)
    >>> for t, z in [(0, 1), (1, 3), (2, 4), (3, 7)]:
    ...     estimate = line.update([1, t], z)
    >>> line.x.round(6).tolist()
    [0.9, 1.9]
    """

    def __init__(
        self,
        size: int,
        *,
        x0: ArrayLike | None = None,
        covariance: ArrayLike | None = None,
        forgetting: float = 1.0,
    ) -> None:
        size = checks.count(1)("size", size)
        start = np.zeros(size) if x0 is None else finite_vector("x0", x0, size)
        super().__init__(start, covariance, forgetting)

    def update(self, C: ArrayLike, z: ArrayLike, sigma: ArrayLike | None = None) -> Vector:
        """Take in a block and return the new estimate. A bad block raises and changes nothing.

        Parameters
        ----------
        C : array_like, shape (r, n)
            The block's rows of the model; one row may be a vector.
        z : array_like, shape (r,)
            Its observations.
        sigma : float or array_like, shape (r,) or (r, r), optional
            Their standard deviations, or their covariance matrix.
        """
        targets = finite_vector("z", z)
        matrix = dense(shaped(C, (targets.size, self._x.size), "C"))
        require_finite("C", matrix)
        with np.errstate(all="ignore"):
            return self._absorb(matrix, targets, sigma)


class ExtendedKalmanFilter(_SquareRootFilter):
    """The Kalman filter for a nonlinear model: each block is linearised at the latest estimate.

    Early blocks are linearised at poor estimates and never again. A `covariance` keeps the first
    steps short, and `forgetting` lets their errors fade.

    Parameters
    ----------
    fun : callable
        ``fun(x, *block)`` returns the residuals of a block.
    x0 : array_like, shape (n,)
        The first estimate.
    jac : callable, optional
        ``jac(x, *block)`` returns their Jacobian. The default is central differences.
    covariance, forgetting
        As in `KalmanFilter`.

    Examples
    --------
    >>> decay = ExtendedKalmanFilter(lambda x, t, z: np.exp(-x[0] * t) - z, [1.0], forgetting=0.5)
    >>> for t in np.linspace(0.1, 2, 40):
    ...     estimate = decay.update(t, np.exp(-0.7 * t))
    >>> decay.x.round(6).tolist()
    [0.7]
    """

    def __init__(
        self,
        fun: Callable[..., Any],
        x0: ArrayLike,
        jac: Callable[..., Any] | None = None,
        *,
        covariance: ArrayLike | None = None,
        forgetting: float = 1.0,
    ) -> None:
        self._fun, self._jac, self._x0 = fun, jac, finite_vector("x0", x0)
        Block(fun, jac, (), self._x0, Calls())  # refuses what cannot be called
        super().__init__(self._x0, covariance, forgetting)

    def update(self, *block: Any, sigma: ArrayLike | None = None) -> Vector:
        """Take in a block and return the new estimate. A bad block raises and changes nothing.

        Parameters
        ----------
        *block
            The data, which are passed on to `fun` and `jac`.
        sigma : float or array_like, shape (r,) or (r, r), optional
            The standard deviations of the block's r residuals, or their covariance matrix.
        """
        with Calls() as calls:
            data = Block(self._fun, self._jac, block, self._x0, calls)
            residuals, jacobian = data.linearise(self._x)
            require_finite("the value of fun", residuals)
            require_finite("the Jacobian", jacobian := dense(jacobian))
            error = data.residuals.precision ** (2 / 3) if self._jac is None else 0.0
            # r + J (p - x) = 0 reads J p = J x - r.
            return self._absorb(jacobian, jacobian @ self._x - residuals, sigma, error)
