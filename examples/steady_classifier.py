"""
A classifier that does not flicker
==================================

A simulated washing machine fills, washes, rinses and spins. A forest tells the phase from three
noisy sensors, row by row. ``HSMMClassifier`` adds what the labels say of durations and order.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.ensemble import RandomForestClassifier

from skhsmm import EMApproxHSMM, HSMMClassifier
from skhsmm.plotting import plot_dwells

PHASES = np.array(["fill", "wash", "rinse", "spin"])
machine = EMApproxHSMM.from_params(
    emission_params={"mean": [[2, 0, 0], [0, 1, 1], [1, 1, 0], [0, 3, 0]], "sd": 1},
    dwell="poisson",
    dwell_params={"mean": [8, 30, 18, 10]},
    transitions=np.roll(np.eye(4), 1, axis=1),
)
X, states = machine.sample(1600, random_state=0)
y, train, test = PHASES[states], slice(1200), slice(1200, None)

model = HSMMClassifier(RandomForestClassifier(20, random_state=0)).fit(X[train], y[train])
print(f"weight {model.emission_weight_}, prior correction {model.prior_correction_}")

# %%
# On later rows the forest flickers. The filter, which sees only the past, is steadier. With the
# whole recording, little is left to get wrong but the row at which a phase ends.

labels = {
    "truth": y[test],
    "forest": model.estimator_.predict(X[test]),
    "from the past": model.classes_[model.filter_proba(X[test]).argmax(axis=1)],
    "from all rows": model.predict(X[test]),
}
accuracy = {name: np.mean(found == y[test]) for name, found in labels.items()}

_, ax = plt.subplots(figsize=(10, 2.4), layout="constrained")
codes = np.searchsorted(model.classes_, list(labels.values()))
ax.imshow(codes, aspect="auto", interpolation="nearest", cmap="cividis")
ax.set_yticks(range(4), [f"{name}, {share:.0%}" for name, share in accuracy.items()])
ax.set_xlabel("step")
plt.show()

# %%
# These are the dwell laws that it learnt, over the visits that it finds in the later rows.

plot_dwells(model, X[test])
plt.show()
