"""
Do patients rest longer?
========================

Twenty simulated people wear a device for a week. Everyone has their own level of activity and
their own length of rest, and patients rest about a quarter longer. One model for the cohort
estimates that difference, with an uncertainty that allows for both the people and the nights.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from skhsmm import ApproxHSMM
from skhsmm.plotting import plot_subjects

rng = np.random.default_rng(0)


def recording(patient: bool) -> pd.DataFrame:
    """Half-hourly counts, as ``read_recording(path).resample("30min").mean()`` would give them."""
    usual = np.array([7 * 1.25**patient, 16]) * rng.lognormal(0, 0.08, 2)
    hours = rng.gamma(20, np.tile(usual, 12) / 20)
    awake = np.repeat(np.arange(24) % 2, np.ceil(2 * hours).astype(int))[10:346]
    roots = rng.normal(rng.normal([2, 6], [0.2, 0.6])[awake], np.take([0.6, 1.3], awake))
    times = pd.date_range("2025-03-03", periods=len(awake), freq="30min", name="time")
    return pd.DataFrame({"activity": roots**2}, times)


groups = pd.Series(["control", "patient"] * 10, [f"person {i}" for i in range(20)])
recordings = pd.concat({name: recording(own == "patient") for name, own in groups.items()})

# %%
# The table has a (subject, time) index, as ``read_recordings`` gives it for a folder of files.

is_patient = (groups == "patient").reindex(recordings.index, level=0)
X = np.sqrt(recordings).assign(patient=is_patient)
model = ApproxHSMM(
    n_states=2,
    random_effects=["emission_mean", "dwell_mean"],
    subject_covariates=["patient"],
    n_chains=2,
    random_state=0,
).fit(X)

ratios = np.exp(model.posterior_["dwell_mean_effect"][..., 0, 0])
lower, upper = np.quantile(ratios, [0.05, 0.95])
print(f"Patients rest {ratios.mean():.2f} times as long (90% interval {lower:.2f} to {upper:.2f}).")

# %%
# Dwells are in steps of half an hour. The grey band is the typical control.

plot_subjects(model, "dwell_mean", by=groups, state_names=["rest", "awake"])
plt.show()
