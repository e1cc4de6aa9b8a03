"""Fit models of scikit-learn and statsmodels on our methods, although neither takes a callable."""

from sklearn.datasets import load_diabetes
from sklearn.linear_model import HuberRegressor, TweedieRegressor
from statsmodels.datasets import co2
from statsmodels.tsa.holtwinters import ExponentialSmoothing

from scipy_course_methods import use_course_methods

features, progress = load_diabetes(return_X_y=True)
monthly = co2.load_pandas().data["co2"].resample("MS").mean().ffill()["1992":]


def pipeline():
    HuberRegressor(max_iter=1000).fit(features, progress)
    for power in (1.0, 1.5, 2.0):
        TweedieRegressor(power=power, alpha=1e-3).fit(features, progress)
    return ExponentialSmoothing(monthly, trend="add", seasonal="add").fit().forecast(1).iloc[0]


print("First a comparison: both solve each call, and the pipeline gets SciPy's answers.\n")
with use_course_methods(compare=True) as log:
    forecast = pipeline()
print(f"{log}\n\nCO2 next month: {forecast:.2f} ppm\n")

print("Then on our methods alone.\n")
with use_course_methods() as log:
    forecast = pipeline()
print(f"{log}\n\nCO2 next month: {forecast:.2f} ppm")
