"""Repeatable noise, two small functions and checks, for the tests of hard problems."""

import zlib

import numpy as np


def jitter(x, seed):
    """Return a number in [-1, 1) that depends erratically on x."""
    return zlib.crc32(np.asarray(x, float).tobytes(), seed) * 2654435761 % 2**32 / 2**31 - 1


def jitters(x, seed, size):
    """Return so many such numbers."""
    return np.random.default_rng([seed, zlib.crc32(x.tobytes())]).uniform(-1, 1, size)


def noisy(fun, level, seed):
    """Return `fun` with errors of up to level * max(1, |f|)."""
    return lambda x: (value := fun(x)) + level * max(1, abs(value)) * jitter(x, seed)


def noisy_residuals(fun, level, seed):
    """Return `fun` with errors of up to `level` in each entry."""
    return lambda x: (residuals := fun(x)) + level * jitters(x, seed, residuals.size)


def bowl(x):
    """A quadratic that is least at (1, 2)."""
    return np.sum((x - [1, 2]) ** 2)


def bowl_gradient(x):
    return 2 * (x - [1, 2])


def double_well(x):
    """Least at (1, 2) and (-1, 2), with a ridge along x[0] = 0."""
    return (x[0] ** 2 - 1) ** 2 + (x[1] - 2) ** 2


def double_well_gradient(x):
    return np.array([4 * x[0] * (x[0] ** 2 - 1), 2 * (x[1] - 2)])


def assert_solved(result, solution, atol):
    assert result.success, result.message
    assert np.abs(result.x - solution).max() <= atol, f"x = {result.x}: {result.message}"


def assert_fails_with(result, words):
    assert not result.success and words in result.message, result.message
