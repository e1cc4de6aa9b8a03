"""Fit a Weibull distribution to a few failure times, with standard errors and 95% intervals."""

import numpy as np
from scipy.optimize import minimize

from scipy_course_methods import course_bfgs, estimate_uncertainty

hours = 4000 * np.random.default_rng(1).weibull(1.5, 15)


def negative_log_likelihood(p: np.ndarray) -> float:
    shape, life = p
    ratio = hours / life
    return -np.sum(np.log(shape / life) + (shape - 1) * np.log(ratio) - ratio**shape)


bounds = [(0.1, 20), (1, None)]
result = minimize(negative_log_likelihood, [1, 1000], bounds=bounds, method=course_bfgs)
found = estimate_uncertainty(
    negative_log_likelihood, result, bounds=bounds, names=["shape", "life"], profile=0.95
)
print(found)
print(f"\nThe correlation is {found.correlation[0, 1]:.2f}.")
