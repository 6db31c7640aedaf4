"""
Too many segments
=================

In a smooth signal, neighbouring rows repeat each other. A plain fit counts each as fresh evidence,
and cuts the series at every swing. Here are two cures, on a simulated series.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.signal import lfilter

from skhsmm import EMApproxHSMM
from skhsmm.plotting import plot_states

rng = np.random.default_rng(0)
truth = np.repeat(np.arange(6) % 2, [260, 180, 200, 240, 170, 150])
noise = lfilter([0.3], [1, -1.5, 0.6], rng.normal(size=len(truth)))
X = (2.5 * truth + noise)[:, None]

long_visits = {"dwell_mean": len(X) / 4, "dwell_dispersion": 10}
settings = {
    "a plain fit": {},
    "emission_weight='auto'": {"emission_weight": "auto"},
    "the same, with a fixed dwell law": {"emission_weight": "auto", "fixed": long_visits},
}

figure, axes = plt.subplots(len(settings), figsize=(8, 5.5), sharex=True, layout="constrained")
counts = {}
for ax, (title, options) in zip(axes, settings.items(), strict=True):
    model = EMApproxHSMM(2, random_state=0, **options).fit(X)
    counts[title] = len(model.segments(X))
    plot_states(model, X, ax=ax)
    ax.set_title(f"{title}: {counts[title]} segments, where there are 6", loc="left", size="medium")
    ax.get_legend().remove()
    ax.label_outer()
plt.show()
