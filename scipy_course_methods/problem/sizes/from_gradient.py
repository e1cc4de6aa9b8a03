"""Automatic scaling at the start: the noise level of f, and a diagonal metric for the steps."""

from __future__ import annotations

import numpy as np

from ..arrays import Mask, Vector, largest
from ..objective import Objective, Point, Stalled
from ..refinement import refine_gradient, update_noise
from .probes import ALIKE, Axis

ADDITIVE = 1e-4  # forward slopes hold over a step back to within this share, unless f is noisy
USELESS = 0.5  # slopes with a larger relative error give no size and no direction
UNEVEN = 0.5  # decades: the mean spread in the start that chance alone leaves
OUT_OF_LINE = 3.0  # decades between a variable's effect on f and the usual one
NOTHING = 1e-14  # a smaller share of the largest effect is rounding
MOST_PROBED = 200  # variables; with more, probing them would cost more than the run
FAR_OFF = 1e3  # a start that misses a variable's size by this factor is not believed


def auto_scale(objective: Objective, point: Point, scales: bool = True) -> None:
    """Fit the differences to the noise, and choose the metric of the steps if `scales`."""
    differences = objective.differences
    if differences is not None and differences.scheme == "2-point" and not differences.user_fixed:
        error = differences.mismatch(point.x, point.value, point.gradient)
        if error > USELESS:
            raise Stalled  # x0 is a minimiser, or f is noisy: the stopping rules tell which
        is_suspect = error > ADDITIVE
    else:  # central differences at the start show that the forward ones were lost
        is_suspect = differences is not None and not (
            differences.user_fixed or objective.is_noisy(point)
        )
    if is_suspect and update_noise(objective, point):
        refine_gradient(objective, point, again=True)
    objective.is_scaled, objective.has_metric = True, scales
    if scales and (lengths := _lengths(objective, point)) is not None:
        objective.sizing.set_metric(lengths)
    elif scales:
        objective.sizing.share()


def _lengths(objective: Objective, point: Point) -> Vector | None:
    """Return a length L_i for each variable such that the effects |g_i| L_i are alike.

    Either one length serves all, or each start gives its own, whichever makes the slopes more
    even. Variables that remain out of line are probed.
    """
    sizing, differences, slopes = objective.sizing, objective.differences, np.abs(point.gradient)
    if differences is not None and differences.scheme != "cs":
        slopes = differences.significant(slopes, point.value)
    sizes = sizing.sizes(point.x)
    if largest(sizes) <= ALIKE**0.5 * sizes.min() and largest(slopes) <= ALIKE * slopes.min():
        return None
    movable = np.full(sizes.size, objective.feasible.lower < objective.feasible.upper)
    sloped = movable & (slopes > 0)
    known = sloped & ~sizing.unknown
    own = np.count_nonzero(known) > 1 and _start_shows_units(sizes[known], slopes[known])
    own |= bool(known.any() and objective.differences and objective.differences.has_grown)
    lengths = sizes.copy() if own else np.full(sizes.size, largest(sizes))
    effects = slopes * lengths
    if own:
        usual = _middle(effects[known])
        lengths[sizing.unknown] = _middle(sizes[known])
        doubtful = sizing.unknown | (np.abs(np.log10(effects / usual)) > OUT_OF_LINE) & sloped
        return _probed(objective, point, lengths, movable & doubtful, usual)
    sloped &= effects > NOTHING * largest(effects * movable)
    if sizes.size > MOST_PROBED or not sloped.any():
        return None
    least, most = effects[sloped].min(), effects[sloped].max()
    if most < 10**OUT_OF_LINE * least:
        return None
    usual = min(max(abs(point.value), least), most) if point.value else _middle(effects[sloped])
    ends = np.zeros(sizes.size, bool)
    ends[[np.argmax(effects == least), np.argmax(effects == most)]] = True
    sample = _probed(objective, point, lengths, ends, usual, revise=False)[ends]
    if sample.max() < ALIKE * sample.min():
        return None
    return _probed(objective, point, lengths, movable, usual)


def _probed(
    objective: Objective,
    point: Point,
    guesses: Vector,
    which: Mask,
    effect: float,
    revise: bool = True,
) -> Vector:
    """Return the guesses, with some replaced by the distance over which f changes by `effect`."""
    x, sizing, lengths = point.x, objective.sizing, guesses.copy()
    lower, upper = (
        np.full(x.size, side) for side in (objective.feasible.lower, objective.feasible.upper)
    )
    sizes = sizing.sizes(x)
    for i in which.nonzero()[0][:MOST_PROBED].tolist():
        axis = Axis(objective.function, x, point.value, i, lower[i], upper[i])
        guess = min(guesses[i], sizes[i]) if sizing.unknown[i] or not revise else guesses[i]
        if found := axis.size_for(effect, guess, point.gradient[i]):
            lengths[i] = found
            size = found if sizing.unknown[i] else min(found, max(sizes[i], 1.0))
            if revise and (sizing.unknown[i] or not 1 / FAR_OFF < size / sizes[i] < FAR_OFF):
                sizing.revise(i, size, x)
    return lengths


def _start_shows_units(sizes: Vector, slopes: Vector) -> bool:
    starts, steeps = np.log10(sizes), np.log10(slopes)
    return _spread(starts) > UNEVEN and _spread(starts + steeps) < _spread(steeps)


def _middle(values: Vector) -> float:
    return float(np.sort(values)[values.size // 2])


def _spread(values: Vector) -> float:
    return float(np.abs(values - _middle(values)).mean())
