"""Small simulated series, made without skhsmm, and the case study's settings."""

import numpy as np
import pandas as pd
from scipy import stats

from skhsmm import Prior
from tests import dense

SHORT_RUN = {"n_chains": 2, "n_warmup": 60, "n_draws": 200, "n_init": 3, "random_state": 0}


def two_regimes(n=400, seed=0, dwell=(12, 8), means=(0.0, 4.0)):
    """Alternating visits with Poisson dwells and unit noise, as (n, 1) values and states."""
    rng = np.random.default_rng(seed)
    states = np.arange(n) % 2
    states = np.repeat(states, 1 + rng.poisson(np.take(dwell, states) - 1))[:n]
    return rng.normal(np.take(means, states))[:, None], states


def dated(values, start="2024-03-01", freq="5min", **options):
    index = pd.date_range(start, periods=len(values), freq=freq, name="time", **options)
    return pd.DataFrame(values, index=index, columns=["activity"])


def subjects(lengths):
    parts = {f"s{i}": dated(two_regimes(n, seed=i)[0]) for i, n in enumerate(lengths)}
    return pd.concat(parts, names=["subject"])


def case_study(data_dir):
    """The paper's series and prior."""
    y = np.sqrt(pd.read_csv(data_dir / "S16.csv")[["activity"]].interpolate())
    return y, Prior(
        dwell_mean=[90, 24, 24],
        dwell_sd=[6, 18, 18],
        mean_loc=y["activity"].mean(),
        mean_scale=2,
        variance_shape=2,
        variance_scale=0.5,
        transitions=[[0, 112.25, 112.25], [0.7407, 0, 2.9630], [0.7407, 2.9630, 0]],
    )


def negative_binomial(mean, dispersion):
    return stats.nbinom(dispersion, dispersion / (dispersion + mean - 1), loc=1)


class DenseModel:
    """A Gaussian model with negative binomial dwells, from its public parameters alone."""

    def __init__(self, params, thresholds):
        self.thresholds = thresholds
        self.emission = stats.norm(params["emission_mean"][:, 0], params["emission_sd"][:, 0])
        self.dwells = list(map(negative_binomial, params["dwell_mean"], params["dwell_dispersion"]))
        ages = [np.arange(1, a + 1) for a in thresholds]
        hazards = [law.pmf(d) / law.sf(d - 1) for law, d in zip(self.dwells, ages, strict=True)]
        self.hazards = np.concatenate(hazards)
        self.matrix = dense.dense_matrix(self.hazards, params["transitions"], thresholds)
        self.initial = np.maximum(dense.stationary(self.matrix), 0)

    def sweep(self, y):
        """Log forward and backward variables, and the log emissions of the sub-states."""
        logs = np.nan_to_num(self.emission.logpdf(np.reshape(y, (-1, 1))))
        matrices = [self.matrix] * len(logs)
        forward, backward, _ = dense.log_space(logs, matrices, self.initial, self.thresholds)
        return forward, backward, logs[:, dense.owners(self.thresholds)]

    def ahead(self, y, horizon):
        """State probabilities at each of the steps after `y`."""
        forward = self.sweep(np.append(y, np.full(horizon, np.nan)))[0]
        return dense.by_state(forward[len(y) :], self.thresholds)


def visits(rng, states, dwells):
    """The path of these visits, with Poisson dwells of these means."""
    return np.repeat(states, 1 + rng.poisson(np.take(dwells, states) - 1))


def machines(count, seed=0):
    """Each passes through three stages, with mean dwells 30, 20 and 10, and stops."""
    rng = np.random.default_rng(seed)
    paths = [visits(rng, [0, 1, 2], [30, 20, 10]) for _ in range(count)]
    return [rng.normal(np.take([4.0, 0.0, 8.0], path))[:, None] for path in paths], paths


def cohort(lengths, seed=0, spreads=(0.6, 0.3), effect=0.5):
    """Subjects with their own means, and log dwells that a group shifts; and those values."""
    rng, tables, truth = np.random.default_rng(seed), {}, []
    for i, length in enumerate(lengths):
        means = rng.normal([0, 4], spreads[0])
        dwells = 1 + np.exp(rng.normal(np.log([11, 7]) + effect * (i % 2), spreads[1]))
        path = visits(rng, np.arange(length) % 2, dwells)[:length]
        tables[f"s{i}"] = dated(rng.normal(means[path])).assign(patient=float(i % 2))
        truth.append([means, dwells])
    return pd.concat(tables, names=["subject"]), np.array(truth)
