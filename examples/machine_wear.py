"""
Remaining life of machines
==========================

Simulated machines go from new to worn to failed, and never back. A left-to-right model learns
how long each stage lasts from machines that ran to failure. For those still running, it then gives
the law of the time that is left.
"""

import matplotlib.pyplot as plt
import numpy as np

from skhsmm import ApproxHSMM

STAGES = ["new", "worn", "critical", "failed"]
rng = np.random.default_rng(0)


def run_to_failure() -> tuple[np.ndarray, int]:
    """A machine's daily vibration, until three days after it fails, and the day that it does."""
    days = 1 + rng.negative_binomial(12, 12 / (12 + np.array([39, 24, 11])))
    stages = np.repeat(range(4), [*days, 3])
    return rng.normal(np.take([1.0, 2.0, 3.5, -2.0], stages), 0.6)[:, None], days.sum()


model = ApproxHSMM(
    n_states=4,
    allowed_transitions="left_to_right",
    initial=[1, 0, 0, 0],
    inference="auto",
    random_state=0,
).fit([run_to_failure()[0] for _ in range(40)])
print(dict(zip(STAGES, model.dwell_means_.round(1).tolist(), strict=True)))

# %%
# Other machines are inspected at an age that has nothing to do with their health.

fleet = [(*run_to_failure(), rng.integers(5, 70)) for _ in range(130)]
histories = [values[:age] for values, life, age in fleet if age <= life]
left = np.array([life + 1 - age for _, life, age in fleet if age <= life])

laws = model.remaining_time(histories, until=3)
cdfs = [1 - law["survival"].to_numpy() for _, law in laws.groupby(level=0)]
lower, median, upper = np.transpose([np.searchsorted(cdf, [0.05, 0.5, 0.95]) for cdf in cdfs])
covered = (lower <= left) & (left <= upper)
print(f"The 90% intervals hold the true remaining life of {covered.mean():.0%} of {len(left)}.")

# %%
# An interval of whole days holds a little more than its stated share.

shown = np.argsort(median)[:: len(left) // 40]
figure, ax = plt.subplots(figsize=(8, 3.5), layout="constrained")
ax.vlines(range(len(shown)), lower[shown], upper[shown], lw=4, alpha=0.4, label="90% interval")
ax.plot(left[shown], "o", color="black", ms=3, label="true")
ax.set(xlabel="simulated machines, by predicted life", ylabel="days until failure", xticks=[])
ax.legend(frameon=False, loc="upper left")
plt.show()
