"""Rest against diaries and devices' own sleep logs, beside Cole-Kripke.

    python benchmarks/sleep_accuracy.py DATA

DATA is the data folder, with ``sleep`` and ``sleep_other`` in it. No method sees the labels.
"""

import argparse
import warnings
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.metrics import cohen_kappa_score

from skhsmm.actigraphy import RestActivityModel, read_recording

LABELS = {"sleep": "diary_sleep", "sleep_other": "labelled_sleep"}
MINUTE = pd.Timedelta("1min")
SHORTEST_NIGHT = 180  # minutes
COLD = 29  # °C: a period's median temperature under this is not that of a covered wrist

# Cole-Kripke's weights of minutes -4 to +2, for counts in hundreds, capped at 300.
WEIGHTS = np.array([106, 54, 58, 76, 230, 74, 67]) / 1000
# Its counts are an ActiGraph's. Other devices are scaled to this 90th percentile of moving minutes.
BUSY_COUNT = 3000


def runs(mask):
    edges = np.flatnonzero(np.diff(np.asarray(mask), prepend=False, append=False))
    return list(zip(edges[::2], edges[1::2], strict=True))


def cole_kripke(activity):
    counts = activity.fillna(0) * BUSY_COUNT / activity[activity > 0].quantile(0.9)
    padded = np.pad(np.minimum(counts / 100, 300), (4, 2))
    return np.correlate(padded, WEIGHTS) < 1


def webster(asleep):
    """Sleep just after long waking, and short sleep amid long waking, become waking."""
    rescored, waking = asleep.copy(), runs(~asleep)
    for start, stop in waking:
        for least, minutes in ((4, 1), (10, 3), (15, 4)):
            if stop - start >= least:
                rescored[stop : stop + minutes] = False
    for (before, start), (stop, after) in pairwise(waking):
        for longest, least in ((6, 10), (10, 20)):
            if stop - start <= longest and min(start - before, after - stop) >= least:
                rescored[start:stop] = False
    return rescored


def tudor_locke(asleep):
    """Periods of 160 minutes or more, from 5 minutes of sleep to the next 10 of waking."""
    in_bed, rest = np.zeros(len(asleep), bool), np.zeros(len(asleep), bool)
    marks = [(start, True) for start, stop in runs(asleep) if stop - start >= 5]
    marks += [(start, False) for start, stop in runs(~asleep) if stop - start >= 10]
    for start, value in sorted(marks):
        in_bed[start:] = value
    for start, stop in runs(in_bed):
        rest[start:stop] = 160 <= stop - start <= 1440
    return rest


def kappa(labels, rest):
    scored = labels.notna().to_numpy()
    return cohen_kappa_score(labels[scored] == 1, rest[scored])


def edges(labels, periods):
    """Each labelled edge of a night, against that of the period that overlaps the night most."""
    times, known = labels.index, np.pad(labels.notna(), 1)
    for start, stop in runs(labels == 1):
        if stop - start < SHORTEST_NIGHT:
            continue
        onset, end = times[start], times[stop - 1] + MINUTE
        overlaps = periods["end"].clip(upper=end) - periods["onset"].clip(lower=onset)
        found = periods.loc[overlaps.idxmax()] if (overlaps > 0 * MINUTE).any() else None
        for name, time, seen in (("onset", onset, known[start]), ("end", end, known[stop + 1])):
            if seen and found is None:
                yield {"edge": name, "held": False}
            elif seen:
                lower, upper = found[f"{name}_lower"], found[f"{name}_upper"]
                yield {
                    "edge": name,
                    "held": lower <= time <= upper,
                    "width": (upper - lower) / MINUTE,
                    "error": abs(found[name] - time) / MINUTE,
                }


def count_periods(recording, labels, periods):
    """A nap is found if rest periods cover half of it. An extra period meets no labelled sleep."""
    times = recording.index
    inside = [(times >= own.onset) & (times < own.end) for own in periods.itertuples()]
    covered = sum(inside, np.zeros(len(times)))
    naps = runs(recording["nap"] == 1) if "nap" in recording else []
    temperature = recording.get("temperature", pd.Series(np.inf, times))
    return {
        "naps": len(naps),
        "naps found": sum(covered[start:stop].mean() >= 0.5 for start, stop in naps),
        "naps touched": sum(covered[start:stop].any() for start, stop in naps),
        "extra periods": sum((labels[rows] == 0).all() for rows in inside),
        "cold periods": sum(temperature[rows].median() < COLD for rows in inside),
    }


def fitted(recording, seed):
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        model = RestActivityModel(n_jobs=1, random_state=seed).fit(recording)
    return model, len(warned)


def score(recording, label, seed, quick):
    labels, seen = recording[label], recording.filter(["activity", "temperature"])
    model, n_warnings = fitted(seen, seed)
    periods = model.rest_periods(seen)
    kappas = {"skhsmm": kappa(labels, model.predict(seen) == 0)}
    if not quick:
        shifted = seen.shift(freq="12h")
        kappas["shifted"] = kappa(labels, fitted(shifted, seed)[0].predict(shifted) == 0)
        kappas["activity alone"] = kappas["skhsmm"]
    if not quick and "temperature" in seen:
        alone = seen["activity"]
        kappas["activity alone"] = kappa(labels, fitted(alone, seed)[0].predict(alone) == 0)
    kappas["Cole-Kripke"] = kappa(labels, tudor_locke(webster(cole_kripke(seen["activity"]))))
    counts = count_periods(recording, labels, periods) | {"warnings": n_warnings}
    return kappas, counts, pd.DataFrame(edges(labels, periods))


def describe(edges):
    figures = {"edges": len(edges), "held": edges["held"].mean()}
    return pd.Series(figures | edges[["width", "error"]].median().add_prefix("median ").to_dict())


def show(title, table):
    print(f"{title}\n{table.round(3).to_string()}\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", action="store_true", help="fit each recording only once")
    arguments = parser.parse_args()
    kappas, counts, found = {}, {}, {}
    for folder, label in LABELS.items():
        if not (paths := sorted((arguments.data / folder).glob("*.csv.gz"))):
            parser.error(f"{arguments.data / folder} holds no .csv.gz files")
        for path in paths:
            key = folder, path.name.split(".")[0]
            scores = score(read_recording(path), label, arguments.seed, arguments.quick)
            kappas[key], counts[key], found[key] = scores

    kappas, found = pd.DataFrame(kappas).T, pd.concat(found).droplevel([1, 2])
    show("Cohen's kappa of rest against the labels, a minute at a time", kappas)
    show("By folder", kappas.groupby(level=0).agg(["mean", "min"]).stack())
    if not arguments.quick:
        change = (kappas["shifted"] - kappas["skhsmm"]).abs().max()
        print(f"Shifting every stamp by 12 hours changes a kappa by at most {change:.3f}.\n")
    parts = dict(list(found.groupby(level=0)) + list(found.groupby("edge"))) | {"all": found}
    intervals = pd.DataFrame({name: describe(part) for name, part in parts.items()}).T
    show("Labelled edges of nights in the 90% intervals; widths and errors in minutes", intervals)
    show("Rest periods", pd.DataFrame(counts).T.groupby(level=0).sum())


if __name__ == "__main__":
    main()
