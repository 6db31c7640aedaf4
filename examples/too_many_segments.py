"""
Too many segments
=================

In a smooth signal, neighbouring rows repeat each other. A fit that allows visits of any length
counts each row as fresh evidence, and cuts the series at every swing. The defaults learn a shortest
visit from those swings. If you know that visits are long, ``min_dwell`` says so. The series is
simulated.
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

settings = {
    "min_dwell=1": {"min_dwell": 1},
    "the defaults": {},
    "min_dwell=75": {"min_dwell": 75},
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
