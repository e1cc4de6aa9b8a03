"""The plots hold the numbers that they claim to show."""

import io

import numpy as np
import pytest
from problems import BOWL, ROSENBROCK, Spy

import scipy_course_methods as course

Figure = pytest.importorskip("matplotlib.figure").Figure
LABELS = [r"$\nonsense{$", "_hidden", "a_b^c"]


@pytest.fixture
def ax():
    """Axes that must render without an error once the test has drawn on them."""
    figure = Figure()
    yield figure.add_subplot()
    figure.savefig(io.BytesIO(), format="png", dpi=30)


@pytest.fixture(scope="module")
def result():
    return ROSENBROCK.solve(course.course_trust_region, history=True)


def line(ax, label):
    (found,) = (each for each in ax.get_lines() if each.get_label().startswith(label))
    return found.get_xydata()


def test_convergence_by_each_cost(ax, result):
    costs = {
        "iterations": range(result.nit + 1),
        "calls": [entry.nfev + entry.njev + entry.nhev for entry in result.history],
        "time": [entry.time for entry in result.history],
    }
    for cost, expected in costs.items():
        assert course.plot_convergence({cost: result}, x=cost, best=-1, ax=ax) is ax
        assert line(ax, cost)[:, 0].tolist() == list(expected)
        assert line(ax, cost)[:, 1].tolist() == [ROSENBROCK.fun(e.x) + 1 for e in result.history]
    assert ax.get_yscale() == "log" and len(ax.get_legend().get_texts()) == 3


def test_the_best_run_ends_lowest(ax):
    table = course.compare(BOWL.fun, BOWL.x0, ["course_newton", "BFGS", "dogleg"], jac=BOWL.jac)
    course.plot_convergence(table, ax=ax)
    assert len(ax.get_lines()) == 2  # dogleg raised, having no Hessian
    best, other = sorted(table[:2], key=lambda row: row.fun)
    assert 0 < line(ax, best.method)[-1, 1] < line(ax, other.method)[-1, 1]


def test_paths_and_trust_regions(ax, result):
    assert course.plot_paths(ROSENBROCK.fun, {"run": result}, trust_regions=True, ax=ax) is ax
    path = line(ax, "run")
    assert path.tolist() == [entry.x.tolist() for entry in result.history]
    assert len(ax.patches) == result.nit
    for circle, start, end in zip(ax.patches, path[:-1], path[1:], strict=True):
        assert list(circle.center) == start.tolist()
        assert np.linalg.norm(end - start) <= 1.2 * circle.radius


def test_constraints_are_drawn_and_bounds_are_kept(ax, result):
    fun, disc = Spy(ROSENBROCK.fun), {"type": "ineq", "fun": lambda x: 1 - x @ x}
    limits = [(-2, 2), (-2, 2)]
    course.plot_paths(fun, result, bounds=[(-1.5, 3)], constraints=disc, limits=limits, ax=ax)
    assert np.min(fun.points) >= -1.5 and ax.get_xlim() == (-2, 2)
    shade = ax.collections[-1].get_paths()[0].vertices
    assert np.linalg.norm(shade, axis=1).min() == pytest.approx(1, abs=0.01)


def test_wolfe_intervals_of_a_parabola(ax):
    """Along (1 - a)^2, Armijo holds up to 2 (1 - c1), and the slope is flat within c2 of 1."""
    course.plot_line_search(lambda x: x @ x, None, [1.0], [-1.0], c1=0.2, c2=0.5, ax=ax)
    for label, interval in ("steps that lower", (0, 1.6)), ("steps that flatten", (0.5, 1.5)):
        steps, heights = line(ax, label).T
        assert steps[np.isfinite(heights)][[0, -1]] == pytest.approx(interval, abs=0.01)
    assert line(ax, "chosen").tolist() == [[1, 0]]


def test_performance_profile(ax):
    costs = {"a": [10, 40, np.inf, np.inf], "b": [20, 10, 5, np.inf], "c": [np.inf] * 4}
    assert course.plot_performance_profile(costs, ax=ax) is ax
    assert line(ax, "a").tolist() == [[1, 0.25], [4, 0.5], [6, 0.5]]
    assert line(ax, "b").tolist() == [[1, 0.5], [2, 0.75], [6, 0.75]]
    assert not line(ax, "c")[:, 1].any()


def test_labels_stay_text(ax):
    course.plot_performance_profile({label: [1] for label in LABELS}, ax=ax)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == LABELS


def test_without_axes_there_is_a_new_figure(result):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("Agg")
    assert course.plot_convergence(result).figure is pyplot.gcf()
    pyplot.close()


def test_bad_input(ax, result):
    with pytest.raises(ValueError, match="'history': True"):
        course.plot_convergence(BOWL.solve(course.course_bfgs), ax=ax)
    with pytest.raises(ValueError, match="x must be one of 'iterations'"):
        course.plot_convergence(result, x="nfev", ax=ax)
    with pytest.raises(ValueError, match="ax must be a Matplotlib Axes"):
        course.plot_convergence(result, ax=ax.figure)
    with pytest.raises(ValueError, match="must be 2, got 3"):
        course.plot_paths(BOWL.fun, BOWL.solve(course.course_bfgs, history=True), ax=ax)
    with pytest.raises(ValueError, match="limits must be"):
        course.plot_paths(ROSENBROCK.fun, result, limits=[(1, 0), (0, 1)], ax=ax)
    for costs in [1], [1, 0], [1, np.nan]:
        with pytest.raises(ValueError, match=r"costs\['b'\] must"):
            course.plot_performance_profile({"a": [1, 2], "b": costs}, ax=ax)


@pytest.mark.parametrize(("y", "scale"), [("radius", "log"), ("ratio", "linear")])
def test_any_recorded_column_is_drawn(ax, y, scale):
    run = ROSENBROCK.solve(course.course_sr1, history=True, textbook=True, maxiter=20)
    course.plot_convergence({"run": run}, y=y, ax=ax)
    start, *drawn = line(ax, "run")[:, 1].tolist()
    assert np.isnan(start) and drawn == [getattr(entry, y) for entry in run.history[1:]]
    assert ax.get_yscale() == scale
    with pytest.raises(ValueError, match="recorded"):
        course.plot_convergence(run, y="cg_iterations", ax=ax)


def test_errors_are_drawn_on_a_linear_axis_unless_asked(ax, result):
    errors = {"short": [0.1, 0.01], "long": 0.9 ** np.arange(200)}
    course.plot_convergence(errors | {"run": result}, ax=ax)
    assert line(ax, "short").tolist() == [[0, 0.1], [1, 0.01]] and len(ax.get_lines()) == 3
    assert (ax.get_xscale(), ax.get_yscale()) == ("linear", "log")
    course.plot_convergence([1, 0.5], xscale="log", yscale="linear", ax=ax)
    assert (ax.get_xscale(), ax.get_yscale(), ax.get_ylabel()) == ("log", "linear", "error")
    with pytest.raises(ValueError, match="'iterations' for a sequence"):
        course.plot_convergence(errors, x="calls", ax=ax)
