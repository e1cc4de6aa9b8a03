"""Models that break far from their start: parameters that diverge, bounds that divide."""

import numpy as np
import pytest
from problems import assert_solved, over
from scipy import special, stats
from scipy.optimize import least_squares, minimize, root

import scipy_course_methods as course

QUASI_NEWTON = [course.course_bfgs, course.course_lbfgs]
over_seeds = pytest.mark.parametrize("seed", range(4))


@over(QUASI_NEWTON)
@over_seeds
def test_negative_binomial_ends_at_its_poisson_limit(method, seed):
    """The counts are underdispersed, so the size diverges, and far out f is all cancellation."""
    counts = np.random.default_rng(seed).binomial(20, 0.3, 200)

    def fun(p):
        mean, size = np.exp(p)
        ways = special.gammaln(counts + size) - special.gammaln(size) - special.gammaln(counts + 1)
        return -np.sum(
            ways + size * np.log(size / (size + mean)) + counts * np.log(mean / (size + mean))
        )

    with np.errstate(all="ignore"):
        result = minimize(fun, np.zeros(2), method=method)
    assert result.success
    assert result.fun == pytest.approx(-stats.poisson.logpmf(counts, counts.mean()).sum(), abs=0.05)


@over_seeds
def test_beta_binomial_does_not_fall_to_a_constant(seed):
    wins = np.random.default_rng(seed).hypergeometric(24, 36, 30, 80)
    with np.errstate(all="ignore"):
        result = minimize(
            lambda p: -stats.betabinom.logpmf(wins, 30, *np.exp(p)).sum(),
            np.zeros(2),
            method=course.course_lbfgs,
        )
    limit = -stats.binom.logpmf(wins, 30, wins.mean() / 30).sum()
    assert result.success and result.fun == pytest.approx(limit, abs=0.1)


def separated(x):
    """A logit whose second coefficient separates some of the data."""
    return (x[0] - 1) ** 2 + 1 + np.logaddexp(0, -x[1])


@over([*QUASI_NEWTON, course.course_newton, course.course_trust_region])
def test_message_names_the_variable_that_diverges(method):
    """`diverging_variables`."""
    result = minimize(separated, [0, 0], method=method)
    assert result.success and result.fun < 1 + 1e-6
    assert "levelled off along x[1]:" in result.message


@over([*QUASI_NEWTON, course.course_newton])
def test_descent_of_an_exponential_to_a_minimum_is_no_divergence(method):
    result = minimize(lambda x: np.exp(x[0]) - x[0], [12], method=method)
    assert_solved(result, [0], 1e-3)
    assert "levelled" not in result.message


@over(QUASI_NEWTON)
def test_true_fall_beyond_a_plateau_is_taken(method):
    result = minimize(
        lambda x: 5 * np.exp(-x[0]) - 3 * np.exp(-((x[0] - 11) ** 2)), [0], method=method
    )
    assert result.success and result.fun < -2.99


def test_closing_step_makes_x_more_accurate_than_scipys():
    """`closing_step`, on logistic regressions at one gtol."""
    better = 0
    for seed in range(20):
        rng = np.random.default_rng(seed)
        rows = rng.normal(size=(200, 3))
        labels = rows.sum(axis=1) + rng.logistic(size=200) > 0

        def loss(b, rows=rows, labels=labels):
            z = rows @ b
            return np.mean(np.logaddexp(0, z) - labels * z), (
                special.expit(z) - labels
            ) @ rows / 200

        exact = root(lambda b: loss(b)[1], np.zeros(3), tol=1e-13).x
        ours, scipys = (
            np.abs(minimize(loss, np.zeros(3), jac=True, tol=1e-5, **each).x - exact).max()
            for each in ({"method": course.course_bfgs, "options": {"closing_step": True}}, {})
        )
        better += ours < scipys
    assert better >= 18


@pytest.mark.parametrize("seed", range(8))
def test_range_of_a_variogram_does_not_collapse_onto_its_bound(seed):
    lag = np.linspace(50, 3000, 25)
    noise = 1 + 0.08 * np.random.default_rng(seed).normal(size=25)
    y = (0.2 - 1.5 * np.expm1(-((lag / 600) ** 1.5))) * noise

    def residuals(p):
        assert p[1] > 0
        return p[2] - p[0] * np.expm1(-lag / p[1]) - y

    least = least_squares(residuals, [1.5, 600, 0.2], bounds=(0, np.inf), x_scale="jac").cost
    result = course.course_least_squares(
        residuals, [y.mean(), lag.mean(), y.mean()], bounds=(0, np.inf)
    )
    assert result.success and result.cost <= least * (1 + 1e-6)


def test_fit_still_ends_exactly_on_an_active_bound():
    result = course.course_least_squares(
        lambda x: x - np.array([-1, 5]), [1, 1], bounds=(0, [3, 2])
    )
    assert result.success and result.x.tolist() == [0, 2]


@pytest.mark.parametrize("height", [300.0, 3e6, -300.0])
def test_amplitude_that_starts_at_1_gets_there_in_a_few_steps(height):
    u, v = np.mgrid[:25, :25].reshape(2, -1)

    def image(p):
        return p[4] + p[0] * np.exp(-((u - p[1]) ** 2 + (v - p[2]) ** 2) / (2 * p[3] ** 2))

    truth = [height, 12.3, 11.6, 2, height / 30]
    result = course.course_least_squares(lambda p: image(p) - image(truth), [1, 12, 12, 1, 0])
    assert result.success and result.x == pytest.approx(truth, rel=1e-6)
    assert result.nit <= 12


@pytest.mark.parametrize("slack", [1.2, 1.6, 1.6134, 1.7])
def test_hanging_chain_does_not_run_away_from_its_length(slack):
    """`unbounded_merit`: the energy falls with the square of the length."""
    width, links = 14.65, 20

    def pieces(y):
        return np.hypot(width / links, np.diff(np.r_[0, y, 0]))

    result = minimize(
        lambda y: pieces(y) @ (np.r_[0, y] + np.r_[y, 0]) / 2,
        np.full(links - 1, -0.1 * width),
        constraints={"type": "eq", "fun": lambda y: pieces(y).sum() - slack * width},
        method=course.course_constrained,
        options={"maxiter": 400},
    )
    a = root(lambda a: 2 * a * np.sinh(width / (2 * a)) - slack * width, 5).x[0]  # the catenary's
    assert result.success
    assert -result.x.min() == pytest.approx(a * (np.cosh(width / (2 * a)) - 1), rel=0.02)


def test_fit_takes_the_step_that_met_xtol():
    """`closing_step` of a fit: the gradient is small as well, as SciPy's own tests expect."""
    for x0 in ([-2, 1], [2, 2], [-2, 2], [0, 2], [-1.2, 1]):
        result = course.course_least_squares(
            lambda x: 100 * np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]]),
            np.clip(x0, [-9, 1.5], 9),
            lambda x: 100 * np.array([[-20 * x[0], 10], [-1, 0]]),
            ([-9, 1.5], 9),
        )
        assert result.success and result.optimality < 1e-3


def test_a_sine_from_its_fourier_peak_keeps_its_well():
    x, lost = np.linspace(0, 1, 400), 0
    for seed in range(60):
        rng = np.random.default_rng(seed)
        cycles, phase = rng.uniform(5, 40), rng.uniform(2, 4)  # so the amplitude changes sign
        y = np.sin(2 * np.pi * cycles * x + phase) + 0.5 + 0.1 * rng.normal(size=400)
        fit = course.course_least_squares(
            lambda p, y=y: p[0] * np.sin(2 * np.pi * p[1] * x + p[2]) + p[3] - y,
            [1.4 * y.std(), round(cycles), 0, y.mean()],
        )
        lost += abs(fit.x[1] - cycles) > 0.05
    assert lost <= 2


@pytest.mark.parametrize("top", [30, 54, 100, 300])
def test_a_large_amplitude_does_not_drag_a_constant_across_its_pole(top):
    x = np.linspace(0.08, 4, 60)
    found, _ = course.course_curve_fit(lambda x, v, k: v * x / (k + x), x, top * x / (0.9 + x))
    assert found == pytest.approx([top, 0.9])


@over(QUASI_NEWTON)
def test_a_flat_stretch_does_not_send_the_next_trial_far_out(method):
    """The secants of a nearly linear f promise a minimiser at 1e9; beyond 1e6, f cancels to 0."""

    def fun(x):
        return 0.0 if abs(x[0]) > 1e6 else 1e4 + np.hypot(x[0] - 3e3, 1) + 0.5 * x[1] ** 2

    def jac(x):
        return np.array([(x[0] - 3e3) / np.hypot(x[0] - 3e3, 1), x[1]]) * (abs(x[0]) <= 1e6)

    assert_solved(minimize(fun, [1.0, 30.0], jac=jac, method=method), [3e3, 0], 1e-2)


def test_steps_towards_zero_are_no_divergence():
    result = minimize(lambda x: abs(x[0]), [0.7], jac=np.sign, method=course.course_bfgs)
    assert_solved(result, [0], 1e-8)
    assert "levelled" not in result.message


def test_long_valley_pays_little_for_the_guard_against_cancellation():
    """In a sum of three exponentials, CG's decreases rise and fall by orders of magnitude."""
    t = np.linspace(0, 1.15, 24)
    y = np.exp(-np.outer(t, [1, 3, 5])) @ [0.1, 0.9, 1.6]

    def misfit(p):
        decays = np.exp(-np.outer(t, p[3:]))
        r = decays @ p[:3] - y
        return r @ r, 2 * np.concatenate([r @ decays, -p[:3] * ((r * t) @ decays)])

    start = [1.2, 5.6, 6.5, 0.3, 5.5, 7.6]
    result = minimize(misfit, start, jac=True, method=course.course_cg, options={"maxiter": 1500})
    assert result.fun < 1e-5 and result.nfev < 5 * result.nit
