"""Fit a decay with error bars, then with outliers in the data, then as the data arrive."""

import numpy as np

from scipy_course_methods import ExtendedKalmanFilter, course_curve_fit

NAMES, TRUTH, NOISE = ("height", "rate", "level"), (3.0, 1.3, 0.5), 0.05


def decay(t, height, rate, level):
    return height * np.exp(-rate * t) + level


def show(title, values, covariance):
    errors = np.sqrt(covariance.diagonal())
    cells = (f"{n} {v:.3f} +- {e:.3f}" for n, v, e in zip(NAMES, values, errors, strict=True))
    print(f"{title:<24}", *cells, sep="   ")


def main():
    rng = np.random.default_rng(0)
    t = rng.uniform(0, 4, 200)
    y = decay(t, *TRUTH) + rng.normal(scale=NOISE, size=t.size)
    show("truth", TRUTH, np.zeros((3, 3)))
    show("least squares", *course_curve_fit(decay, t, y))

    spoilt = y + 3 * (np.arange(t.size) % 10 == 0)
    show("outliers, least squares", *course_curve_fit(decay, t, spoilt))
    show("outliers, Cauchy loss", *course_curve_fit(decay, t, spoilt, loss="cauchy", f_scale=0.1))

    stream = ExtendedKalmanFilter(lambda p, t, y: decay(t, *p) - y, [2, 1, 0], covariance=1.0)
    for block in zip(np.split(t, 10), np.split(y, 10), strict=True):
        stream.update(*block, sigma=NOISE)
    show("20 points at a time", stream.x, stream.covariance)


if __name__ == "__main__":
    main()
