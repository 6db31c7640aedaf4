"""
When will it switch?
====================

The cycles of a simulated refrigerator drift with the warmth of its kitchen, which nobody measured.
With `~skhsmm.terms.Memory`, each visit's length follows the recent ones, which sharpens both the
next hour's forecast and the time left in the current visit.

A quantile forest on lags remains better where the values within a visit have a shape of their own
and there are few cycles to learn from. The forecasting page has the figures.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.model_selection import TimeSeriesSplit, cross_validate

from skhsmm import EMApproxHSMM
from skhsmm.metrics import ForecastScorer, RemainingTimeScorer
from skhsmm.terms import Memory

rng = np.random.default_rng(0)
drift = np.exp(0.3 * np.sin(np.arange(140) / 7) + rng.normal(0, 0.06, 140))
running = np.repeat(np.arange(140) % 2, (np.tile([24, 12], 70) * drift).round().astype(int))
minutes = pd.date_range("2025-03-03", periods=len(running), freq="min")
X = pd.DataFrame({"watts": running * rng.normal(80, 4, len(running))}, index=minutes)

settings = {"emission": "auto", "dwell": "log_t", "random_state": 0}
models = {
    "independent dwells": EMApproxHSMM(2, **settings),
    "with memory": EMApproxHSMM(2, terms={"dwell_mean": [Memory()]}, **settings),
}

# %%
# Each model is fitted to the earlier rows and scored on the last 15 hours. Lower is better.

scoring = {"watts": ForecastScorer("neg_crps", horizon="1h"), "minutes left": RemainingTimeScorer()}
last_fold = list(TimeSeriesSplit(2, test_size=900).split(X))[-1:]
folds = {
    name: cross_validate(model, X, running, cv=last_fold, scoring=scoring, return_estimator=True)
    for name, model in models.items()
}
crps = pd.DataFrame({n: {s: -fold[f"test_{s}"][0] for s in scoring} for n, fold in folds.items()})
print(crps.round(2))

# %%
# Every row has a law of the minutes left, from the past alone.

truth = X.groupby(np.diff(running, prepend=0).astype(bool).cumsum()).cumcount(ascending=False)
shown = slice(-330, -30)
figure, axes = plt.subplots(2, figsize=(9, 4.5), sharex=True, sharey=True, layout="constrained")
for ax, (name, fold) in zip(axes, folds.items(), strict=True):
    left = fold["estimator"][0].remaining_times(X)[shown]
    ax.fill_between(left.index, left["q0.05"], left["q0.95"], alpha=0.3, label="90% interval")
    ax.plot(truth[shown], color="black", linewidth=1, label="truth")
    ax.set_title(name, loc="left")
    ax.set_ylabel("minutes left")
axes[0].legend(ncols=2, loc="upper right")
plt.show()
