"""A long-only portfolio of least risk that earns a required return, on simulated returns."""

import numpy as np
from scipy.optimize import LinearConstraint, minimize

from scipy_course_methods import course_constrained

ASSETS, DAYS, MOST_IN_ONE = 40, 750, 0.15

rng = np.random.default_rng(0)
market = rng.normal(4e-4, 0.01, (DAYS, 1))
returns = market * rng.uniform(0.4, 1.6, ASSETS) + rng.normal(1e-4, 0.012, (DAYS, ASSETS))
mean, covariance = returns.mean(axis=0), np.cov(returns.T)
required = np.quantile(mean, 0.75)

# Daily variances are about 1e-4. The stopping test adapts to that; nothing needs rescaling.
result = minimize(
    lambda weights: weights @ covariance @ weights,
    np.full(ASSETS, 1 / ASSETS),
    jac=lambda weights: 2 * covariance @ weights,
    bounds=[(0, MOST_IN_ONE)] * ASSETS,
    constraints=[LinearConstraint(np.ones(ASSETS), 1, 1), LinearConstraint(mean, required, np.inf)],
    method=course_constrained,
)

print(result.message)
print(f"{np.count_nonzero(result.x)} of {ASSETS} assets are held; the rest are exactly 0")
print(f"yearly return {250 * mean @ result.x:.1%}, volatility {np.sqrt(250 * result.fun):.1%}")
print(f"one more unit of required return costs {result.multipliers[1]:.3g} in variance")
