"""
An appliance, under two emissions
=================================

A simulated refrigerator draws nothing while it rests, but for its door light. A Gaussian state
closes in on those exact zeros, so each opening of the door ends a visit. The default emission
gives the zeros a probability of their own, and the door light is simply a rare value of that state.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from skhsmm import EMApproxHSMM
from skhsmm.exceptions import RepeatedValueWarning
from skhsmm.plotting import plot_states

rng = np.random.default_rng(0)
lengths = rng.gamma(25, np.tile([40, 20], 30) / 25).round().astype(int)
running = np.repeat(np.arange(60) % 2, lengths)[:1280]
door_light = (rng.random(1280) < 0.04) * rng.uniform(3, 15, 1280)
minutes = pd.date_range("2025-03-03", periods=1280, freq="min")
X = pd.DataFrame({"watts": running * rng.normal(80, 4, 1280) + door_light}, index=minutes)

automatic = EMApproxHSMM(2, dwell="gamma", random_state=0).fit(X)
with warnings.catch_warnings(action="ignore", category=RepeatedValueWarning):  # it advises "auto"
    gaussian = EMApproxHSMM(2, emission="gaussian", dwell="gamma", random_state=0).fit(X)

print("Visits were simulated to last 40 and 20 minutes on average.")
for model in (gaussian, automatic):
    print(model.dwell_means_.round(), "under", model.emissions_[0])

# %%
# Only the automatic emission finds the compressor's cycle.

figure, axes = plt.subplots(2, figsize=(9, 4.5), sharex=True, layout="constrained")
for ax, model in zip(axes, (gaussian, automatic), strict=True):
    plot_states(model, X[:400], state_names=["off", "on"], ax=ax)
    ax.set_title(f"emission={model.emission!r}", loc="left")
plt.show()
