"""
A series with days and weeks
============================

Simulated hourly demand follows the time of day and the day of the week, and has calm and stormy
spells. Lags of whole days and weeks carry the seasons, and the hidden states carry the spells. A
few readings are missing, which a forecast works around.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from skhsmm import EMApproxHSMM
from skhsmm.plotting import plot_forecast
from skhsmm.terms import Lag

rng = np.random.default_rng(0)
hours = pd.date_range("2025-01-06", periods=16 * 7 * 24, freq="h")
peaks = sum(np.exp(-(((hours.hour - peak) / 2.5) ** 2)) for peak in (8, 18))
usual = 30 + 50 * np.where(hours.day_of_week < 5, 1.0, 0.3) * peaks
stormy = np.repeat(np.arange(80) % 2, rng.poisson(np.tile([70, 30], 40)))[: len(hours)]
X = pd.DataFrame({"demand": usual + rng.normal(0, np.where(stormy, 9, 2))}, index=hours)
X = X.mask(rng.random(X.shape) < 0.01)
training, test = X[: 12 * 7 * 24], X[12 * 7 * 24 :]

# %%
# Each model forecasts a day, sees it, and goes on. The score is the CRPS, and lower is better.

choices = {"the last two hours": Lag(2), "a day and whole weeks": Lag(["1D", "7D", "14D", "21D"])}
models, crps = {}, {}
for name, lags in choices.items():
    model = EMApproxHSMM(2, dwell="geometric", n_init=2, random_state=0)
    models[name] = model.set_params(terms={"emission_mean": [lags]}).fit(training)
    crps[name] = model.evaluate_forecasts(test, horizon="1D", metrics=["crps"])["crps"].mean()
crps["last week's value"] = (X - X.shift(7 * 24)).loc[test.index, "demand"].abs().mean()
print(pd.Series(crps).round(1))

# %%
# The first day ahead needs no simulation, since all its lags are known. Further ahead, the forecast
# draws paths and feeds their values back in.

plot_forecast(models["a day and whole weeks"], "7D", X[-4 * 7 * 24 :])
plt.show()
