"""Writes the saved models of a new format version: ``python -m tests.saved.make``."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.pipeline import make_pipeline

import skhsmm
from skhsmm._storage._plain import VERSION

# A simulated series that depends on no random generator.
STEPS = np.arange(144)
DATA = pd.DataFrame(
    {"activity": 3 + 4 * (STEPS % 48 > 15) + np.sin(STEPS**2.0) + np.cos(STEPS**1.5)},
    index=pd.date_range("2024-03-01", periods=144, freq="30min", name="time"),
)


def behaviour(model):
    """Numbers that depend on all parts of a fitted model."""
    if hasattr(model, "transform"):
        return np.ravel(model.transform(DATA[50:55])).tolist()
    if hasattr(model, "rest_periods"):
        return np.ravel(model.predict_proba(DATA)[10:25]).tolist()
    parts = [model.score_samples(DATA[10:20]), model.forecast(2), model.summary().iloc[:, 0]]
    return np.concatenate([np.ravel(part) for part in parts]).tolist()


def estimators():
    from skhsmm.actigraphy import RestActivityModel

    shared = {"n_states": 2, "dwell": "geometric", "random_state": 0}
    sampled = shared | {"n_chains": 2, "n_draws": 60, "prior": skhsmm.Prior(dwell_mean="8h")}
    em = skhsmm.EMApproxHSMM(**shared)
    return [
        skhsmm.ApproxHSMM(**sampled | {"dwell": "negative_binomial"}),
        skhsmm.HarmonicApproxHSMM(period="24h", inference="laplace", **sampled),
        em,
        skhsmm.DwellSelector(
            make_pipeline(skhsmm.SqrtScaler(), em), {"emapproxhsmm__n_states": [1, 2]}
        ),
        skhsmm.SqrtScaler(),
        skhsmm.CircadianFeatures("24h"),
        RestActivityModel(random_state=0),
    ]


if __name__ == "__main__":
    folder = Path(__file__).with_name(f"v{VERSION}")
    folder.mkdir()
    for estimator in estimators():
        path = folder / f"{type(estimator.fit(DATA)).__name__}.skhsmm"
        estimator.save(path)
        path.with_suffix(".pickle").write_bytes(pickle.dumps(estimator))
        attributes = sorted(name for name in vars(estimator) if not name.startswith("_"))
        expected = {"attributes": attributes, "behaviour": behaviour(estimator)}
        path.with_suffix(".json").write_text(json.dumps(expected, indent=1) + "\n")
    online = skhsmm.load(folder / "ApproxHSMM.skhsmm").stream(DATA[:100])
    (folder / "OnlineFilter.pickle").write_bytes(pickle.dumps(online))
