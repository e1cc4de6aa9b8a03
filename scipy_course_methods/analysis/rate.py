"""Estimates how fast a run converged."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..interface.checks import finite_array, refuse
from ..problem.arrays import EPS, Matrix, Vector, finite_vector

# The fewest errors that give a rate: four give three ratios, and so two changes of the ratio.
FEWEST = 4
# An error below this share of max|x| is rounding, and says nothing of the method.
ROUNDING = 100 * EPS
# The least order that counts as quadratic; it lies between the secant method's 1.62 and 2.
QUADRATIC_ORDER = 1.8
# The least factor by which the digits gained per step grow over two steps of a quadratic run. In
# the limit it is 4.
LEAD_IN = 2.0
WINDOW = 6  # the number of steps over which the order of a superlinear run is averaged
# A run is superlinear if its last steps gain this many times the digits of its earlier ones.
SPEED_UP = 1.5
# A run whose every step gains more digits than the one before is superlinear if its last step gains
# this many times the digits of the step halfway.
STEADY_RISE = 1.15
FAST = 0.25  # a superlinear run must end with a ratio of successive errors below this
# A run that slows down is sublinear if it ends with a ratio of successive errors above this.
SLOW = 0.9
# A run slows down if its fourth quarter gains less than this share of the digits of its third. For
# errors that are a power of k the share is 0.71.
SLOW_DOWN = 0.82


class Rate(NamedTuple):
    """How a run converged, in terms of its errors ``e_k = |x_k - x*|``.

    A run has the order q if ``e_{k+1} = C e_k^q`` in the limit. With q = 1, the ratio
    ``e_{k+1} / e_k`` tends to 1 at a sublinear rate, to C < 1 at a linear one, and to 0 at a
    superlinear one. Any q > 1 is superlinear too, and q = 2 is quadratic.
    """

    kind: str
    """One of "sublinear", "linear", "superlinear" or "quadratic"."""
    order: float
    """The estimate of q: the factor by which ``log(e_k / e_{k+1})`` grows in a step.

    It is taken from the last 3 steps of a quadratic run and the last 8 of a superlinear one. It is
    1 for a linear or sublinear run. BFGS has no fixed order, and gives about 1.2 to 1.6.
    """
    ratio: float
    """The estimate of ``e_{k+1} / e_k``.

    For a linear or sublinear run it is the geometric mean over about the latter half of the steps.
    For a faster one it is that of the last step.
    """


def estimate_rate(run: Any, solution: ArrayLike | None = None) -> Rate:
    """Classify the end of a run as sublinear, linear, superlinear or quadratic.

    A rate is a limit, and a run is finite. Use a tight tolerance, and read the answer as evidence.
    BFGS that is stopped early can still look linear, or after a few lucky steps, quadratic.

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
    """A quadratic phase is short, so its order is read at the very end. BFGS needs more steps."""
    ratio = float(np.exp(-max(gains[-1], 0.0)))
    if _is_quadratic(gains):
        return Rate("quadratic", _order(gains, 2, 1), ratio)
    lag = 2 if gains.size > 3 else 1  # over two steps, a zigzag cancels
    return Rate("superlinear", _order(gains, min(WINDOW, gains.size - lag), lag), ratio)


def _order(gains: Vector, count: int, lag: int) -> float:
    """Return q, if the last `count` gains are q^lag times those `lag` steps before; at least 1."""
    later, earlier = gains[-count:].sum(), gains[-count - lag : -lag].sum()
    return float((later / earlier) ** (1 / lag)) if 0 < earlier < later else 1.0


def _is_quadratic(gains: Vector) -> bool:
    """Return whether the gains double at the end, and had begun to grow before that."""
    earlier, middle, last = gains[-3:]
    if gains.size > 3 and not 0 < LEAD_IN * gains[-4] < middle:
        return False
    is_rising = min(earlier, middle) > 0 and last > max(earlier, middle)
    return bool(is_rising and _order(gains, 2, 1) >= QUADRATIC_ORDER)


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
