"""Rest against sleep diaries: Cohen's kappa a person, and the error of onset and waking times.

    python benchmarks/sleep_accuracy.py DATA

DATA is the data folder, or its ``sleep`` folder. Every method sees only activity. Needs hmmlearn.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from hmmlearn.hmm import GaussianHMM
from sklearn.metrics import cohen_kappa_score

from skhsmm.actigraphy import RestActivityModel, read_recording


def five_minute_roots(activity):
    return np.sqrt(activity.resample("5min").mean().interpolate())


def by_hmmlearn(activity, seed):
    roots = five_minute_roots(activity).to_frame()
    fits = [GaussianHMM(3, n_iter=100, random_state=seed + i).fit(roots) for i in range(5)]
    model = max(fits, key=lambda fit: fit.score(roots))
    return pd.Series(model.predict(roots) == model.means_.argmin(), roots.index)


def by_rolling_median(activity, seed):
    medians = five_minute_roots(activity).rolling(24, center=True, min_periods=1).median()
    return medians <= medians.quantile(1 / 3)


def by_skhsmm(activity, seed):
    model = RestActivityModel(random_state=seed).fit(activity)
    return pd.Series(model.predict(activity) == 0, activity.index)


METHODS = {"skhsmm": by_skhsmm, "rolling median": by_rolling_median, "hmmlearn": by_hmmlearn}


def stretches(mask):
    """The first and the last time of each run of true values."""
    labels = (mask != mask.shift()).cumsum()[mask]
    return [(times[0], times[-1]) for times in labels.groupby(labels).groups.values()]


def timing_errors(rest, asleep):
    """Minutes from each diary night to the rest that overlaps it most; NaN if none does."""
    found, errors = stretches(rest), []
    for onset, waking in stretches(asleep):
        first, last = max(found, key=lambda run: min(run[1], waking) - max(run[0], onset))
        minutes = [(first - onset).total_seconds() / 60, (last - waking).total_seconds() / 60]
        errors.append(minutes if first <= waking and last >= onset else [np.nan, np.nan])
    return pd.DataFrame(errors, columns=["onset", "waking"])


def describe(errors):
    figures = {"nights": len(errors), "missed": errors["onset"].isna().sum()}
    for edge, minutes in errors.items():
        figures[f"{edge} median"] = minutes.median()
        figures[f"|{edge}| median"] = minutes.abs().median()
        figures[f"|{edge}| mean"] = minutes.abs().mean()
    return figures


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    folder = arguments.data / "sleep" if (arguments.data / "sleep").is_dir() else arguments.data
    if not (paths := sorted(folder.glob("*.csv.gz"))):
        parser.error(f"{folder} holds no .csv.gz files")

    kappas, errors = pd.DataFrame(columns=list(METHODS), dtype=float), {m: [] for m in METHODS}
    for path in paths:
        recording = read_recording(path)
        asleep, scored = recording["diary_sleep"] == 1, recording["diary_sleep"].notna()
        for name, method in METHODS.items():
            rest = method(recording["activity"], arguments.seed)
            rest = rest.reindex(recording.index, method="ffill")
            person = path.name.split(".")[0]
            kappas.loc[person, name] = cohen_kappa_score(asleep[scored], rest[scored])
            errors[name].append(timing_errors(rest, asleep))

    print("Cohen's kappa of rest against the diary, a minute at a time")
    print(pd.concat([kappas, kappas.agg(["mean", "min"])]).round(3).to_string())
    print("\nMinutes from the diary's time to the method's; negative is early")
    table = pd.DataFrame({name: describe(pd.concat(parts)) for name, parts in errors.items()})
    print(table.to_string(float_format="{:.0f}".format))


if __name__ == "__main__":
    main()
