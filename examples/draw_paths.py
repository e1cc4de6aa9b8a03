"""Draw the picture in the README. Needs Matplotlib.

python examples/draw_paths.py docs/images/paths.png
"""

import sys

from matplotlib import pyplot
from scipy.optimize import rosen, rosen_der, rosen_hess

from scipy_course_methods import compare, plot_convergence, plot_paths

METHODS = ["course_trust_region", "course_bfgs", "course_cg", "course_steepest_descent"]


def main(path="paths.png"):
    table = compare(rosen, [-1.2, 1], METHODS, jac=rosen_der, hess=rosen_hess)
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 4), layout="constrained")
    plot_paths(rosen, table, ax=left).set_title("Paths on Rosenbrock's function")
    plot_convergence(table, x="calls", best=0, xscale="log", ax=right)
    right.set(title="Convergence", ylabel="f")
    left.get_legend().remove()
    figure.savefig(path, dpi=90)
    print(f"Saved {path}")


if __name__ == "__main__":
    main(*sys.argv[1:])
