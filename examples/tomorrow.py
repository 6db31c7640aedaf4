"""
Tomorrow, in counts
===================

A Pipeline takes the square root of simulated activity counts, adds the time of day, and lets that
decide when states end. Forecasts come back in counts.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.model_selection import TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import skhsmm
from skhsmm import CircadianFeatures, DwellSelector, EMApproxHSMM, SqrtScaler
from skhsmm.datasets import make_actigraphy
from skhsmm.metrics import ForecastScorer
from skhsmm.plotting import plot_forecast

X = make_actigraphy(n_days=12, epoch="20min")[["activity"]]
transforms = {
    "square root": SqrtScaler(),
    "logarithm": FunctionTransformer(np.log1p, np.expm1, check_inverse=False),
}
clock = ["cos_1", "sin_1"]
hmm = {"dwell": "geometric", "random_state": 0}
models = {
    "2 states": [EMApproxHSMM(2, **hmm)],
    "3 states": [EMApproxHSMM(3, **hmm)],
    "2 states and the clock": [
        CircadianFeatures("24h"),
        EMApproxHSMM(2, hazard_covariates=clock, **hmm),
    ],
}

# %%
# Scores on the original scale can compare Pipelines whose transforms differ.
#
# These nights are so regular that the clock all but decides when a state ends. EM then warns that
# the clock's coefficients run away. That matters if you read them, but here we only forecast.
warnings.filterwarnings("ignore", "Some estimates run away")

names = pd.MultiIndex.from_product([transforms, models])
candidates = [make_pipeline(transforms[first], *models[second]) for first, second in names]
selector = DwellSelector(
    candidates,
    cv=TimeSeriesSplit(3, test_size=72),
    scoring=ForecastScorer("neg_crps", horizon="24h"),
).fit(X)
crps = -selector.results_["cv_score"].set_axis(names).unstack()
print(crps.round(2))

# %%
# One call gives tomorrow, and one draws it. Joint paths answer questions about the whole day.

tomorrow = skhsmm.forecast(selector, "24h")
plot_forecast(selector, "24h", X)
plt.show()

_, states = selector.sample_forecast("24h", random_state=0)
hours = (states == 0).sum(axis=1) / 3
print(f"Hours of rest in the next 24: {np.quantile(hours, [0.05, 0.5, 0.95]).round(1)}")
