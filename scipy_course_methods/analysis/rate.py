"""Estimates how fast a run converged."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..interface.checks import finite_array, refuse
from ..problem.arrays import EPS, Matrix, Vector, finite_vector

FEWEST = 4  # errors; they give three ratios, and so two signs of how the ratios change
ROUNDING = 100 * EPS  # errors below this share of |x| say nothing of the method
QUADRATIC_ORDER = 1.8  # between the secant method's 1.62 and 2
SPEED_UP = 1.5  # a superlinear run gains this many times more digits at its end than before
STEADY_RISE = 1.15  # or this many times more than halfway, if every step gains more than the last
FAST, SLOW = 0.25, 0.9  # a superlinear run ends with a lower ratio, a sublinear one with a higher
SLOW_DOWN = 0.82  # a power of k gains 0.71 times as much in its fourth quarter as in its third


class Rate(NamedTuple):
    """How a run converged, in terms of its errors e_k."""

    kind: str
    """One of "sublinear", "linear", "superlinear" or "quadratic"."""
    order: float
    """The q of e_{k+1} = C e_k^q; 1 for a linear or sublinear run."""
    ratio: float
    """The mean of e_{k+1} / e_k towards the end."""


def estimate_rate(run: Any, solution: ArrayLike | None = None) -> Rate:
    """Classify the end of a run as sublinear, linear, superlinear or quadratic.

    A rate is a limit, and a run is finite. Use a tight tolerance, and read the answer as evidence.

    Parameters
    ----------
    run : OptimizeResult or array_like
        A result with `history` or `allvecs`, a row of `compare`, the iterates as rows, or a
        vector of errors.
    solution : array_like, optional
        The limit of the iterates. Without it the errors are inferred from the steps.
        Iterations that did not move are left out.

    Returns
    -------
    Rate
        A named tuple of `kind`, `order` and `ratio`.

    Examples
    --------
    >>> estimate_rate([1e-1, 1e-2, 1e-4, 1e-8]).kind
    'quadratic'
    >>> rate = estimate_rate([0.5**k for k in range(20)])
    >>> rate.kind, round(rate.ratio, 6)
    ('linear', 0.5)
    """
    errors, to_last = _errors(run, solution)
    if errors.size < FEWEST:
        refuse("run", f"long enough to give {FEWEST} errors above rounding", errors.size)
    if to_last.size >= FEWEST and _speeds_up(gains := _gains(to_last)):
        return _fast_rate(gains)
    if _speeds_up(gains := _gains(errors)) or _keeps_rising(gains):
        return _fast_rate(gains)
    quarter = 2 * (gains.size // 8) or 1  # even if it can be, so that a zigzag cancels
    ratio = float(np.exp(-gains[-2 * quarter :].mean()))
    slowing = gains[-quarter:].mean() < SLOW_DOWN * gains[-2 * quarter : -quarter].mean()
    return Rate("sublinear" if ratio >= 1 or (slowing and ratio > SLOW) else "linear", 1.0, ratio)


def _gains(errors: Vector) -> Vector:
    """Return log(e_k / e_{k+1}), which is constant at a linear rate and doubles at a quadratic."""
    return -np.diff(np.log(errors))


def _speeds_up(gains: Vector) -> bool:
    """Return whether the last two steps, not just a lucky one, beat those before."""
    end, before = gains[-2:], gains[:-2][-max(3, gains.size // 2) :].mean()
    each = end.min() > max(before, -np.log(FAST) / 2)
    return bool(each and end.mean() > max(SPEED_UP * before, -np.log(FAST)))


def _keeps_rising(gains: Vector) -> bool:
    """Return whether the gains grow slowly but without fail, as those of 1 / k! do."""
    half = gains[gains.size // 2 :]
    steady = half.size >= FEWEST and (np.diff(half) > 0).all()
    return bool(steady and half[-1] > max(STEADY_RISE * half[0], -np.log(FAST)))


def _fast_rate(gains: Vector) -> Rate:
    earlier, middle, last = np.maximum(gains[-3:], 0.0)
    order = max(1.0, float((middle + last) / (earlier + middle)))
    quadratic = (
        order >= QUADRATIC_ORDER and min(earlier, middle) > 0 and last > max(earlier, middle)
    )
    return Rate("quadratic" if quadratic else "superlinear", order, float(np.exp(-last)))


def _errors(run: Any, solution: ArrayLike | None) -> tuple[Vector, Vector]:
    """Return the errors, or without a solution the steps and the distances to the last iterate.

    Steps shrink as the errors of a slow run do. For a fast run the last iterate is the limit.
    """
    iterates, unknown = _iterates(run), np.zeros(0)
    if iterates.ndim == 1 and solution is None:
        return _above(np.abs(iterates), 0.0), unknown
    iterates = iterates.reshape(len(iterates), -1)
    iterates = iterates[np.r_[True, np.diff(iterates, axis=0).any(axis=1)]]

    def lengths(vectors: Matrix) -> Vector:
        return _above(np.linalg.norm(vectors, axis=1), ROUNDING * np.abs(iterates[-1]).max())

    if solution is None:
        return lengths(np.diff(iterates, axis=0)), lengths(iterates - iterates[-1])
    return lengths(iterates - finite_vector("solution", solution, iterates.shape[1])), unknown


def _iterates(run: Any) -> Matrix:
    if history := getattr(run, "history", None):
        run = [entry.x for entry in history]
    elif hasattr(run, "x"):
        if not hasattr(run, "allvecs"):
            raise ValueError("run must have been made with the option history or return_all")
        run = run.allvecs
    iterates: Matrix = finite_array("run", run)
    if iterates.ndim not in (1, 2) or not iterates.size:
        refuse("run", "a result, iterates as rows, or a vector of errors", run)
    return iterates


def _above(errors: Vector, floor: float) -> Vector:
    """Return the errors up to the first that is lost in rounding."""
    return errors[: int(np.logical_and.accumulate(errors > floor).sum())]
