"""
Regimes of a raw vibration
==========================

A simulated pump runs smoothly, rattles, or has a slipping belt. Its vibration has the same mean and
the same variance throughout, so only the way that it moves tells the regimes apart.
``HSMMSegmenter`` finds them with no settings, and then recognises them in another recording.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from skhsmm import HSMMSegmenter
from skhsmm.plotting import plot_states

rng = np.random.default_rng(0)


def record(regimes, seconds):
    """Simulate the pump at 100 Hz, and return its vibration with each row's true regime."""
    truth = np.repeat(regimes, 100 * np.array(seconds))
    phase = np.where(truth == 2, 0.3, 0.45).cumsum()
    wave = np.where(truth == 1, (np.sin(phase) + np.sin(3 * phase)) / np.sqrt(2), np.sin(phase))
    times = pd.date_range("2025-03-03 09:00", periods=len(truth), freq="10ms")
    return pd.DataFrame({"vibration": rng.normal(wave, 0.2)}, times), truth


X, _ = record([0, 1, 0, 2, 1], [12, 8, 10, 9, 7])
segmenter = HSMMSegmenter().fit(X)
print(f"{segmenter.n_states_} states, with a window of {segmenter.window_} rows")
print(segmenter.segments(X)[["state", "start", "duration"]])

plot_states(segmenter, X)
plt.show()

# %%
# The segmenter works on slow features of the signal. The first two already show the regimes.

segmenter.features_.transform(X).iloc[:, :2].plot(figsize=(9, 2.5))
plt.show()

# %%
# A new recording gets the same states, even though they come in another order.

new, truth = record([2, 0, 1, 2], [5, 7, 4, 6])
accuracy = np.mean(segmenter.predict(new) == truth)
print(f"{accuracy:.0%} of the new rows are right")

plot_states(segmenter, new)
plt.show()
