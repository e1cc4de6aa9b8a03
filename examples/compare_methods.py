"""Compare methods on Rosenbrock's function, then on the same function in other units."""

from scipy.optimize import rosen, rosen_der, rosen_hess

from scipy_course_methods import compare, course_bfgs, estimate_rate

X0 = [-1.2, 1.0]
METHODS = {
    "course_bfgs": course_bfgs,
    "course_bfgs, textbook": (course_bfgs, {"textbook": True}),
    "BFGS": "BFGS",
    "course_trust_region": "course_trust_region",
    "trust-exact": "trust-exact",
}


def compare_scaled(factor, **keywords):
    return compare(
        lambda x: factor * rosen(x),
        X0,
        METHODS,
        jac=lambda x: factor * rosen_der(x),
        hess=lambda x: factor * rosen_hess(x),
        **keywords,
    )


def main():
    table = compare_scaled(1.0, tol=1e-10)
    print("Rosenbrock's function, to a gradient of 1e-10", table, "", sep="\n")
    for row in table:
        print(f"{row.method:<23}{estimate_rate(row, solution=[1, 1]).kind}")
    print("\nThe same function times 1e-8, at default tolerances", compare_scaled(1e-8), sep="\n")


if __name__ == "__main__":
    main()
