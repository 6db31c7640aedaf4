"""
Where do elk travel?
====================

Four elk were located once a day (Morales et al. 2004, through R's moveHMM). Each step is either
short and winding, in camp, or long and straight. Does the share of time in camp depend on the
distance to water? ``tox -e data`` fetches the table; without it, a track is simulated.
"""

import os
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from skhsmm import EMApproxHSMM
from skhsmm.plotting import plot_effect
from skhsmm.terms import Spline


def simulated_track(n_days=700):
    rng, travelling = np.random.default_rng(0), np.zeros(n_days, bool)
    water = 3000 * np.sin(np.arange(n_days) / 9) ** 2
    for day in range(1, n_days):
        leaving = 0.05 + water[day - 1] / 6000 if travelling[day - 1] else 0.1
        travelling[day] = travelling[day - 1] ^ (rng.random() < leaving)
    step = rng.gamma(1.2, np.where(travelling, 3.0, 0.3))
    angle = rng.vonmises(np.where(travelling, 0, np.pi), np.where(travelling, 2, 0.5))
    return pd.DataFrame({"ID": "simulated", "step": step, "angle": angle, "dist_water": water})


path = Path(os.environ.get("SKHSMM_DATA", "../data"), "elk.csv")
elk = pd.read_csv(path) if path.exists() else simulated_track()
print(f"{len(elk)} days of {', '.join(elk['ID'].unique())}")

# %%
# The spline's smoothness is learnt. A row's covariates rule the move to the next row. In moveHMM
# they rule the move *to* their own row, so to match it, shift the column up by one row.

model = EMApproxHSMM(
    2,
    dwell="geometric",
    observed=["step", "angle"],
    emission=["zero_inflated_gamma", "von_mises"],
    terms={"hazard": [Spline("dist_water")]},
    random_state=0,
).fit(elk, groups=elk["ID"])
plot_effect(model, "stationary", along="dist_water", state_names=["in camp", "travelling"])
plt.show()
