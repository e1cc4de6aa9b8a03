"""Logistic regression on scikit-learn's breast-cancer data, with the features left unscaled.

Their sizes run from 0.001 to 4000, so the Hessian is badly conditioned. A method can stop on a
small step far from the optimum, and the verdicts show which did. Needs scikit-learn.
"""

import numpy as np
from scipy.special import expit
from sklearn.datasets import load_breast_cancer

from scipy_course_methods import check_derivatives, check_optimality, compare

FEATURES, BENIGN = load_breast_cancer(return_X_y=True)
DESIGN = np.column_stack([FEATURES, np.ones(len(FEATURES))])
RIDGE = np.append(np.ones(FEATURES.shape[1]), 0.0)  # scikit-learn's C=1; the intercept is free
METHODS = ["course_bfgs", "BFGS", "course_lbfgs", "L-BFGS-B"]
METHODS += ["course_newton_cg", "Newton-CG", "course_trust_region", "trust-exact"]


def loss(weights):
    scores = DESIGN @ weights
    return np.sum(np.logaddexp(0, scores) - BENIGN * scores) + RIDGE @ weights**2 / 2


def gradient(weights):
    return DESIGN.T @ (expit(DESIGN @ weights) - BENIGN) + RIDGE * weights


def hessian(weights):
    chances = expit(DESIGN @ weights)
    return DESIGN.T * (chances * (1 - chances)) @ DESIGN + np.diag(RIDGE)


def main():
    derivatives, start = {"jac": gradient, "hess": hessian}, np.zeros(RIDGE.size)
    print(check_derivatives(loss, start + 1e-3, **derivatives), end="\n\n")
    table = compare(loss, start, METHODS, **derivatives)
    print(table, end="\n\n")
    weights = table["course_trust_region"].x
    print(check_optimality(loss, weights, **derivatives), end="\n\n")
    print(f"Training accuracy: {np.mean((DESIGN @ weights > 0) == BENIGN):.1%}")


if __name__ == "__main__":
    main()
