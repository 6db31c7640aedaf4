"""Choose a dwell law for an activity recording by Bayesian evidence, and decode its states.

For other measurements than activity, leave out the scaler, the prior and the emission.
"""

import argparse

import matplotlib.pyplot as plt
import pandas as pd
from sklearn.pipeline import make_pipeline

from skhsmm import ApproxHSMM, DwellSelector, Prior, SqrtScaler
from skhsmm.actigraphy import read_recording
from skhsmm.datasets import make_actigraphy
from skhsmm.plotting import plot_comparison, plot_states

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path", nargs="?", help="an activity recording; by default a simulated one")
parser.add_argument("--out", default="quickstart.png", help="where to save the plot")
parser.add_argument("--draws", type=int, default=500, help="draws in each of four chains")
args = parser.parse_args()

recording = read_recording(args.path) if args.path else make_actigraphy(n_days=10)
X = recording[["activity"]]

# A rest lasts 7.5 hours on average, give or take half an hour; less is known of the other states.
prior = Prior(dwell_mean=["7.5h", "2h", "2h"], dwell_sd=["30min", "1.5h", "1.5h"])
hsmm = ApproxHSMM(
    n_states=3,
    emission="gaussian",
    prior=prior,
    inference="auto",
    n_draws=args.draws,
    random_state=0,
)
selector = DwellSelector(hsmm)
pipeline = make_pipeline(SqrtScaler(), selector).fit(X)
best, states = selector.best_estimator_, pipeline.predict(X)

source = args.path or "A simulated recording"
print(f"{source}: {len(X)} rows, {X['activity'].isna().sum()} missing. Back end: {best.backend_}\n")
ranked = selector.results_.sort_values("rank")[["params", "log_evidence", "posterior_probability"]]
print(ranked.round(2).to_string(index=False))
print(f"\n{selector.verdict_}\n")
names = ["rest", "moderate", "active"]
for j, name in enumerate(names):
    print(
        f"{name:>8}: {(states == j).mean():.0%} of the time, mean sqrt(activity) "
        f"{best.means_[j, 0]:.2f}, mean dwell {best.dwell_means_[j]:.1f} steps"
    )

figure = plt.figure(figsize=(9, 5), layout="constrained")
top, bottom = (part.subplots() for part in figure.subfigures(2, height_ratios=[2, 1]))
first_days = X[X.index < X.index[0] + pd.Timedelta("4D")]
plot_states(pipeline, first_days, state_names=names, ax=top).set_title(source, loc="left")
plot_comparison(pipeline, ax=bottom)
for ax in (top, bottom):
    ax.spines[["top", "right"]].set_visible(False)
figure.savefig(args.out)
print(f"\nSaved {args.out}")
