"""Ordinary calls of libraries that hand a problem to SciPy, on data that ship with them.

Each imports its library itself, so that one that is missing costs only its own workloads.
"""

from __future__ import annotations

from typing import Any

import numpy as np


def _statsmodels_data(name: str) -> Any:
    import statsmodels.api as sm

    return getattr(sm.datasets, name).load_pandas()


def _co2() -> Any:
    return _statsmodels_data("co2").data["co2"].resample("MS").mean().ffill()["1985":]


def sm_sarimax() -> None:
    from statsmodels.tsa.statespace.sarimax import SARIMAX

    SARIMAX(_co2(), order=(1, 1, 1), seasonal_order=(0, 1, 1, 12)).fit(disp=0)


def sm_unobserved() -> None:
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    gdp = np.log(_statsmodels_data("macrodata").data["realgdp"].to_numpy())
    cycle = dict.fromkeys(("cycle", "damped_cycle", "stochastic_cycle"), True)
    UnobservedComponents(gdp, "local linear trend", **cycle).fit(disp=0)


def sm_ets() -> None:
    from statsmodels.tsa.exponential_smoothing.ets import ETSModel

    model = ETSModel(_co2(), trend="add", damped_trend=True, seasonal="add", seasonal_periods=12)
    model.fit(disp=0)


def sm_markov() -> None:
    from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

    rate = _statsmodels_data("macrodata").data["tbilrate"].to_numpy()
    MarkovRegression(rate[1:], 3, exog=rate[:-1], switching_variance=True).fit()


def sm_mixedlm() -> None:
    from statsmodels.formula.api import mixedlm

    data = _statsmodels_data("grunfeld").data
    mixedlm("invest ~ value + capital", data, groups="firm", re_formula="~capital").fit()


def sm_negbin() -> None:
    import statsmodels.api as sm

    data = _statsmodels_data("randhie")
    sm.NegativeBinomial(data.endog[:4000], sm.add_constant(data.exog[:4000])).fit(disp=0)


def sm_mnlogit() -> None:
    import statsmodels.api as sm

    data = _statsmodels_data("anes96")
    sm.MNLogit(data.endog, sm.add_constant(data.exog)).fit(method="bfgs", disp=0)


def _sp500_returns() -> Any:
    from arch.data import sp500

    return 100 * sp500.load()["Adj Close"].pct_change().dropna()


def arch_garch() -> None:
    from arch import arch_model

    arch_model(_sp500_returns()).fit(disp="off")


def arch_egarch_t() -> None:
    from arch import arch_model

    arch_model(_sp500_returns(), mean="AR", lags=1, vol="EGARCH", o=1, dist="skewt").fit(disp="off")


def sk_logistic() -> None:
    from sklearn import datasets, linear_model

    linear_model.LogisticRegression().fit(*datasets.load_digits(return_X_y=True))


def sk_gp() -> None:
    """A trend, a season, irregularities and noise in the CO2 record of Mauna Loa."""
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import RBF, ExpSineSquared, RationalQuadratic, WhiteKernel

    y = _co2().to_numpy()
    season = ExpSineSquared(1.0, 1.0, periodicity_bounds="fixed")
    kernel = 50.0**2 * RBF(50.0) + 2.0**2 * RBF(100.0) * season + 0.5**2 * RationalQuadratic()
    kernel += 0.1**2 * RBF(0.1) + WhiteKernel(0.1**2, (1e-5, 1e5))
    GaussianProcessRegressor(kernel).fit(1985 + np.arange(y.size)[:, None] / 12, y - y.mean())


def sk_huber() -> None:
    from sklearn import datasets, linear_model

    linear_model.HuberRegressor().fit(*datasets.load_diabetes(return_X_y=True))


def ll_weibull_aft() -> None:
    from lifelines import WeibullAFTFitter, datasets

    WeibullAFTFitter().fit(datasets.load_rossi(), "week", "arrest", ancillary=True)


def pyhf_fit() -> None:
    """A search in 30 bins with the signal strength fixed, as at each point of a limit scan."""
    import pyhf

    rng, mass = np.random.default_rng(0), np.linspace(0, 3, 30)
    background, signal = 800 * np.exp(-mass), 25 * np.exp(-(((mass - 1.5) / 0.2) ** 2)) + 0.01
    model = pyhf.simplemodels.uncorrelated_background(
        signal.tolist(), background.tolist(), (0.08 * background).tolist()
    )
    data = rng.poisson(background + signal).tolist() + model.config.auxdata
    pyhf.infer.mle.fixed_poi_fit(2.0, data, model)


def ase_eos() -> None:
    """The equation of state of silver."""
    from ase.build import bulk
    from ase.calculators.emt import EMT
    from ase.eos import EquationOfState

    cells = [bulk("Ag", a=a) for a in np.linspace(3.85, 4.3, 9)]
    energies = [EMT().get_potential_energy(cell) for cell in cells]
    EquationOfState([cell.get_volume() for cell in cells], energies, "birchmurnaghan").fit()


def lmfit_peaks() -> None:
    """Two Voigt peaks on a decaying background."""
    from lmfit.models import ExponentialModel, VoigtModel

    rng, x = np.random.default_rng(0), np.linspace(0, 250, 500)
    model = ExponentialModel() + VoigtModel(prefix="a_") + VoigtModel(prefix="b_")
    names = ["amplitude", "decay"]
    names += [f"{peak}_{name}" for peak in "ab" for name in ("amplitude", "center", "sigma")]
    true, start = (
        model.make_params(**dict(zip(names, values, strict=True)))
        for values in (
            (100, 90, 4000, 107, 9, 2500, 150, 8),
            (80, 60, 2000, 100, 15, 2000, 160, 15),
        )
    )
    y = model.eval(true, x=x) + rng.normal(0, 2.5, x.size)
    model.fit(y, start, x=x, method="least_squares")
