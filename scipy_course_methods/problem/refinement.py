"""Improves what is known of f at a point: its noise level, and its finite-difference gradient."""

from __future__ import annotations

from . import noise
from .arrays import Vector, dot
from .noise_level import JUMP_TO_NOISE
from .objective import Objective, Point

NOISE_TO_SIGNAL = 0.1  # noise above this share of f(x0) - f(x) hides the minimum itself
CLEAR_JUMP = 1e3  # a jump stands out once it is this many times the noise between jumps


def measure_noise(objective: Objective, point: Point) -> float:
    """Estimate the error in f near a point."""
    sizes = objective.size(point.x)
    return noise.measure_noise(objective.function, objective.feasible, point.x, point.value, sizes)


def update_noise(objective: Objective, point: Point, step: Vector | None = None) -> bool:
    """Measure the noise in f and record it; return whether it is far from what was assumed.

    If f should fall clearly along `step`, small discontinuities on it count as noise too.
    """
    function, known = objective.function, objective.function.noise
    level = measure_noise(objective, point)
    clear = CLEAR_JUMP * max(level, known.precision * abs(point.value))
    if step is not None and -dot(point.reduced, step) > clear:
        sizes = objective.size(point.x)
        jump = noise.measure_jumps(function, objective.feasible, point.x, point.value, sizes, step)
        if jump > clear:
            _record_jump(objective, point, jump)
    from_jumps = known.from_jumps(point.value)
    changed = known.record(max(level, from_jumps), point.value)
    # Noise that is a small share of |f| and yet beyond rounding cannot come from cancellation.
    is_minor = objective.resolution(point.value) < NOISE_TO_SIGNAL * abs(point.value)
    if level >= from_jumps and is_minor and objective.is_noisy(point):
        known.confirm()
    return changed


def note_jump(objective: Objective, point: Point, before: Vector, after: Vector) -> None:
    """Let a jump in f between two x count at the next `update_noise`, if it is no pole or wall."""
    if not objective.differences:
        return
    function, width = objective.function, after - before
    x = objective.feasible.move(before, -noise.SAMPLES / 2 * width)[0]
    at = function, objective.feasible, x, function(x), objective.size(x)
    _record_jump(objective, point, noise.measure_jumps(*at, noise.SAMPLES * width))


def _record_jump(objective: Objective, point: Point, height: float) -> None:
    if has_signal(objective, point, height):
        objective.function.noise.record_jump(height, point.value)


def find_quantisation(objective: Objective, point: Point) -> bool:
    """Record a staircase in f as noise, if it is well above the level assumed; say if it is."""
    function, sizes = objective.function, objective.size(point.x)
    level = noise.measure_quantisation(function, objective.feasible, point.x, point.value, sizes)
    if not (level > objective.resolution(point.value) and has_signal(objective, point, level)):
        return False
    function.noise.record_jump(JUMP_TO_NOISE * level, point.value)
    return function.noise.record(level, point.value)


def has_signal(objective: Objective, point: Point, level: float) -> bool:
    """Return whether noise of this level is small beside the decrease so far, or beside |f|."""
    descent = objective.start_value - point.value
    return level <= max(NOISE_TO_SIGNAL * descent, NOISE_TO_SIGNAL**3 * abs(point.value))


def refine_gradient(
    objective: Objective, point: Point, again: bool = False, extrapolate: bool = False
) -> bool:
    """Give a point its gradient by central differences; return whether it was computed anew.

    If they are central already, `again` recomputes them, as after a change in the noise level,
    and `extrapolate` moves on to Richardson's extrapolation.
    """
    if (differences := objective.differences) is None:
        return False
    central = differences.use_central()
    if not (central or again or (extrapolate and differences.extrapolate())):
        return False
    gradient, face = point.gradient, point.face
    objective.refresh(point)
    smooth = central and not objective.is_noisy(point)
    value_range = max(abs(point.value), abs(objective.start_value - point.value))
    if smooth and differences.shrink_sizes(point.x, value_range):
        objective.refresh(point)
    if not point.finite or (
        smooth and differences.retreat_from_kink(point.value, gradient, point.gradient)
    ):
        point.set_gradient(gradient, face)
    return True
