"""The models that are saved in each format version, and the answers that are recorded for them.

Old fixtures are checked with this code, so add cases and never change one.
"""

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import stats
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.naive_bayes import GaussianNB
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import skhsmm
from skhsmm import ApproxHSMM, EMApproxHSMM, HarmonicApproxHSMM, HSMMClassifier, Prior, families
from skhsmm.actigraphy import RestActivityModel
from skhsmm.families import (
    BinomialEmission,
    Emission,
    GaussianEmission,
    Mixture,
    UnstructuredDwell,
    WeibullEmission,
    ZeroInflated,
)
from skhsmm.terms import Factor, Lag, Memory, Periodic, Spline, Term

# Simulated series that depend on no random generator.
STEPS = np.arange(144)
DATA = pd.DataFrame(
    {"activity": 3 + 4 * (STEPS % 48 > 15) + np.sin(STEPS**2.0) + np.cos(STEPS**1.5)},
    index=pd.date_range("2024-03-01", periods=144, freq="30min", name="time"),
)
STATES = np.repeat(
    [0, 1, 2, 0, 2, 1, 0, 1, 2, 1, 0, 2, 0, 1, 2, 0],
    [9, 12, 7, 14, 6, 10, 8, 5, 11, 9, 13, 4, 10, 8, 9, 9],
)
WIDE = DATA.assign(
    activity=5 * STATES + np.sin(STEPS**2.0) + np.cos(STEPS**1.5),
    second=np.sin(STEPS**2.0) + np.sin(STEPS**1.7) - 2 * STATES,
    third=np.cos(STEPS**1.5) + np.sin(STEPS**1.9),
    count=np.round(2 + 4 * STATES + 2 * np.sin(STEPS**1.3)),
    code=np.where(STEPS % 5 == 0, STEPS % 4, STATES).astype(float),
    dose=np.sin(STEPS / 3),
    heat=20 + np.cos(STEPS / 7),
)
NAMES = np.array(["low", "middle", "high"])
LEVEL = WIDE[["activity"]]
PEOPLE = pd.concat({"b": LEVEL[:80], "a": LEVEL[80:]}, names=["subject"])
NAMED = {"emission": "gaussian", "dwell": "geometric", "initial": "stationary"}


class LogisticEmission(Emission):
    """A family of the user's own."""

    def priors(self, belief):
        return {"mean": belief.mean_law(), "scale": belief.sd_law()}

    def log_density(self, y, mean, scale):
        z = (y - mean) / scale
        return -jnp.logaddexp(0, z) - jnp.logaddexp(0, -z) - jnp.log(scale)

    def distribution(self, mean, scale):
        return stats.logistic(mean, scale)

    def guess(self, y):
        return {"mean": np.median(y), "scale": y.std() / 1.8}


def _cases():
    """By name: an estimator, its X, and the other arguments of fit."""
    two = NAMED | {"n_states": 2, "random_state": 0}
    brief = two | {"n_chains": 2, "n_draws": 60, "prior": Prior(dwell_mean="8h")}
    three = two | {"n_states": 3}
    sampled = three | {"n_chains": 2, "n_draws": 200}
    quick = sampled | {"inference": "importance"}
    roles = {"covariates": "dose", "hazard_covariates": "heat", "transition_covariates": "dose"}
    mixed = {
        "dwell": ["poisson", UnstructuredDwell(3), "negative_binomial"],
        "emission": ["gaussian", "poisson", "student_t"],
    }
    joint = {"emission": ["multivariate_gaussian", "gaussian", "multivariate_gaussian"]}
    labels = {"known_states": np.where(STEPS % 3, -1, STATES)}
    structure = {
        "allowed_transitions": [[0, 1, 1], [1, 0, 1], [1, 0, 0]],
        "initial": "fitted",
        "fixed": {"emission_mean": [[0], [np.nan], [np.nan]]},
        "tied": "emission_sd",
    }
    by_state = Prior(mean_loc=[[0], [5], [10]], mean_scale=2.0)
    clock = {"period": "24h", "harmonics_on": ("hazard",)}
    scaled = make_pipeline(skhsmm.SqrtScaler(), EMApproxHSMM(**two))
    return {
        "ApproxHSMM": (ApproxHSMM(**brief | {"dwell": "negative_binomial"}), DATA, {}),
        "HarmonicApproxHSMM": (
            HarmonicApproxHSMM(period="24h", inference="importance", **brief),
            DATA,
            {},
        ),
        "EMApproxHSMM": (EMApproxHSMM(**two), DATA, {}),
        "DwellSelector": (
            skhsmm.DwellSelector(scaled, {"emapproxhsmm__n_states": [1, 2]}),
            DATA,
            {},
        ),
        "SqrtScaler": (skhsmm.SqrtScaler(), DATA, {}),
        "CircadianFeatures": (skhsmm.CircadianFeatures("24h"), DATA, {}),
        "RestActivityModel": (RestActivityModel(random_state=0), DATA, {}),
        "covariates": (ApproxHSMM(**sampled, **roles), WIDE[["activity", "dose", "heat"]], {}),
        "covariates_em": (EMApproxHSMM(**three, **roles), WIDE[["activity", "dose", "heat"]], {}),
        "subjects": (ApproxHSMM(**quick | {"initial": "entry"}), PEOPLE, {}),
        "known_states": (ApproxHSMM(**quick), LEVEL, labels),
        "mixed": (ApproxHSMM(**sampled | mixed), WIDE[["activity", "count", "second"]], {}),
        "categorical": (ApproxHSMM(**sampled | {"emission": "categorical"}), WIDE[["code"]], {}),
        "multivariate": (EMApproxHSMM(**three | joint), WIDE[["activity", "second", "third"]], {}),
        "own_family": (EMApproxHSMM(**three | {"emission": LogisticEmission()}), LEVEL, {}),
        "one_state": (ApproxHSMM(**quick | {"n_states": 1}), LEVEL, {}),
        "structure": (EMApproxHSMM(**three | structure), LEVEL, {}),
        "named_states": (EMApproxHSMM(**three), LEVEL, {"known_states": NAMES[STATES]}),
        "ordered": (ApproxHSMM(**sampled, order_by="dwell_mean", prior=by_state), LEVEL, {}),
        "lags": (ApproxHSMM(**sampled, lags=2, emission_weight=0.5), LEVEL, {}),
        "angles": (EMApproxHSMM(**three | {"emission": "von_mises"}), np.arctan(LEVEL - 5), {}),
        "clock": (HarmonicApproxHSMM(**quick | {"n_states": 2}, **clock), DATA, {}),
        "cohort": (ApproxHSMM(**sampled, random_effects=["emission_mean"]), PEOPLE, {}),
    }


class Hinge(Term):
    """A term of the user's own."""

    def __init__(self, column):
        self.column = column

    def fit(self, steps):
        self.knot_ = float(np.median(steps.values(self.column)))

    def transform(self, steps):
        return np.maximum(steps.values(self.column) - self.knot_, 0)


def _cases_of_version_3():
    two = NAMED | {"n_states": 2, "n_init": 2, "random_state": 0}
    three = two | {"n_states": 3}
    quick = two | {"n_chains": 2, "n_draws": 200, "inference": "importance"}
    table = WIDE.assign(activity=DATA["activity"], shift=NAMES[STEPS % 3], note=STEPS.astype(str))
    plain = {
        "emission_mean": [Periodic("24h"), Hinge("dose")],
        "emission_sd": [Factor("shift")],
        "dwell_mean": ["heat"],
    }
    smooth = {"observed": "activity", "terms": {"emission_mean": [Spline("dose", 5)]}}
    vector = {"emission_mean": [Lag(columns=["activity", "second"])], "hazard": [Lag(1, "second")]}
    counted = {"emission_mean[count]": [Lag()], "emission_probabilities": ["dose"]}
    memory = {"n_states": 3, "dwell": "log_t", "terms": {"dwell_mean": [Memory()]}}
    positive = WIDE["count"] + np.sin(STEPS**2.0) ** 2 + 0.5
    kinds = pd.DataFrame(
        {
            "flag": (WIDE["code"] > 0).astype(float),
            "hits": WIDE["count"],
            "trials": 14.0 + STEPS % 3,
            "share": positive / 15,
            "size": positive,
            "wait": positive**1.5 * (STEPS % 7 > 0),
            "turn": np.arctan(WIDE["second"]),
        }
    )
    laws = ["bernoulli", BinomialEmission("trials"), "beta", "lognormal"]
    laws += [ZeroInflated(WeibullEmission()), "wrapped_cauchy"]
    return {
        "terms": (ApproxHSMM(**quick, observed="activity", terms=plain), table, {}),
        "spline_em": (EMApproxHSMM(**two, **smooth), table, {}),
        "spline": (ApproxHSMM(**quick, **smooth), table, {}),
        "vector_lags": (EMApproxHSMM(**two, terms=vector), table[["activity", "second"]], {}),
        "lagged_counts": (
            ApproxHSMM(**quick | {"emission": ["poisson", "categorical"]}, terms=counted),
            table[["count", "code", "dose"]],
            {},
        ),
        "memory": (ApproxHSMM(**quick | memory, prior=Prior(switching_scale=0.3)), LEVEL, {}),
        "mixture": (ApproxHSMM(**quick | {"emission": Mixture(GaussianEmission())}), LEVEL, {}),
        "automatic": (
            EMApproxHSMM(**three | {"emission": "auto"}),
            WIDE[["activity", "count"]],
            {},
        ),
        "families": (EMApproxHSMM(**two | {"emission": laws}), kinds, {}),
    }


def _cases_that_version_4_changed():
    """Models whose laws or priors mean something else since version 4. Both forms are saved."""
    two = NAMED | {"n_states": 2, "n_init": 2, "random_state": 0}
    zeros = two | {"emission": "zero_inflated_gamma"}
    amounts = WIDE[["dose"]].assign(amount=(DATA["activity"] + 1) ** 2 * (WIDE["dose"] < STEPS % 7))
    quick = {"n_chains": 2, "n_draws": 200, "inference": "importance"}
    short = two | {"n_states": 3, "dwell": ["gamma", "lognormal", "log_t"]}
    return {
        "zero_terms": (EMApproxHSMM(**zeros, terms={"emission_zero": ["dose"]}), amounts, {}),
        "zero_prior": (ApproxHSMM(**zeros, **quick), amounts[["amount"]], {}),
        "rounded_dwells": (ApproxHSMM(**short, **quick), LEVEL, {}),
    }


def _cases_of_version_4():
    two = NAMED | {"n_states": 2, "n_init": 2, "random_state": 0}
    three = two | {"n_states": 3}
    counts = WIDE[["count", "code"]].assign(rest=15 - WIDE["count"] - WIDE["code"])
    shares = {"emission": families.MultinomialEmission(15)}
    table = {"dwell": [families.TableDwell({15: 0.25, 16: 0.5, 18: 0.25}), "geometric"]}
    visits = WIDE[["activity", "dose"]].set_index(STEPS // 6, append=True).swaplevel()
    start = {"initial": "fitted", "terms": {"initial": ["dose"]}}
    # Summer time begins within these rows.
    local = DATA.set_axis(
        pd.date_range("2024-03-30", periods=144, freq="30min", tz="Europe/Berlin")
    )
    daily = {"terms": {"emission_mean": [Periodic("24h")]}}
    waves = EMApproxHSMM(**two, covariates=["cos_1", "sin_1"])
    clocked = make_pipeline(skhsmm.CircadianFeatures("24h"), waves)
    scaled = make_pipeline(StandardScaler(), EMApproxHSMM(**two))
    return {
        "defaults": (EMApproxHSMM("auto", random_state=0), LEVEL, {}),
        "local_clock": (EMApproxHSMM(**two, **daily), local, {}),
        "local_pipeline": (skhsmm.DwellSelector([clocked]), local, {}),
        "original_scale": (skhsmm.DwellSelector([scaled]), DATA, {}),
        "multinomial": (EMApproxHSMM(**three | shares), counts, {}),
        "table_dwell": (EMApproxHSMM(**two | table), DATA, {}),
        "min_dwell": (EMApproxHSMM(**three, min_dwell=["2h", 3, None]), LEVEL, {}),
        "start_terms": (EMApproxHSMM(**three | start), visits, {}),
        "listed_lags": (EMApproxHSMM(**two, terms={"emission_mean": [Lag(["1h", 24])]}), DATA, {}),
    }


CASES = _cases() | _cases_of_version_3() | _cases_that_version_4_changed() | _cases_of_version_4()


def piece(number):
    """One of a long run of pieces, which belong to two subjects in turn."""
    steps = 2500 * (number // 2) + np.arange(2500)
    values = 3 * (np.sin(steps / 5) + np.sin(steps / 8.3) > 0.4) + np.sin(steps**1.5 + number)
    return pd.concat({"ab"[number % 2]: pd.DataFrame({"y": values}, steps)}, names=["who", "time"])


def in_pieces():
    model = EMApproxHSMM(2, n_init=2, random_state=0, **NAMED)
    return model.partial_fit(piece(0)).partial_fit(piece(1))


def answers_after_more_pieces(model):
    summary = model.partial_fit(piece(2)).partial_fit(piece(3)).summary()
    return [model.log_likelihood_, *summary["estimate"], *summary["std_error"]]


def grid_search():
    """A search whose grid and results hold families and terms outside any of our estimators."""
    grid = {
        "dwell": [families.GeometricDwell(), UnstructuredDwell(2)],
        "emission": [GaussianEmission()],
        "terms": [{"emission_mean": [Periodic("24h"), Lag(1)]}],
    }
    model = EMApproxHSMM(2, n_init=1, random_state=0, **NAMED)
    return GridSearchCV(model, grid, cv=TimeSeriesSplit(2, test_size=24)).fit(DATA)


def search_answers(search):
    return [search.score(DATA), *search.cv_results_["mean_test_score"]]


WAVEFORM = np.sin(np.repeat([0.5, 0.9, 0.5], 300).cumsum())[:, None]


def waveform_models():
    return {
        "WaveformFeatures": skhsmm.WaveformFeatures(n_components=2).fit(WAVEFORM),
        "HSMMSegmenter": skhsmm.HSMMSegmenter().fit(WAVEFORM),
    }


def waveform_answers(model):
    if hasattr(model, "transform"):
        return np.ravel(model.transform(WAVEFORM)[::30]).tolist()
    parts = [model.predict_proba(WAVEFORM)[::30], model.dwell_pmf(9), model.dwell_means_]
    return np.concatenate([np.ravel(part) for part in parts]).tolist()


def classifier():
    return HSMMClassifier(GaussianNB(), min_dwell=3).fit(WIDE[["second"]], NAMES[STATES])


def classifier_answers(model):
    X = WIDE[["second"]]
    parts = [model.predict_proba(X)[:30], model.remaining_times(X)["mean"][:30], model.dwell_pmf(9)]
    return np.concatenate([np.ravel(part) for part in parts]).tolist()


def from_params():
    return EMApproxHSMM.from_params(
        emission_params={"mean": [10, 0, 5], "sd": [1, 2, 1]},
        dwell_params={"mean": [7, 11, 9], "dispersion": [5, 1, 20]},
        transitions=[[0, 1, 0], [0.25, 0, 0.75], [0.5, 0.5, 0]],
    )


def data_of(name):
    return CASES[name][1] if name in CASES else LEVEL.to_numpy()


def behaviour(model, X=DATA):
    """Numbers that depend on all parts of a fitted model."""
    if hasattr(model, "transform"):
        return np.ravel(model.transform(X[50:55])).tolist()
    if hasattr(model, "rest_periods"):
        return np.ravel(model.predict_proba(X)[10:25]).tolist()
    names = list(getattr(model, "covariate_origins_", ()))
    forecast = model.forecast(
        2,
        X=None if hasattr(X, "iloc") else X,
        covariates=X[names][:2].to_numpy() if names else None,
    )
    rows = X if X is PEOPLE else X[10:20]
    parts = [model.score_samples(rows), forecast, model.summary().iloc[:, 0]]
    return np.concatenate([np.ravel(part) for part in parts]).tolist()


def answers(model, X):
    """What is recorded beside a saved model."""
    found = {
        "attributes": sorted(name for name in vars(model) if not name.startswith("_")),
        "behaviour": behaviour(model, X),
    }
    if hasattr(model, "params_"):
        found["labels"] = list(model.summary().index)
        found["params"] = {name: np.ravel(value).tolist() for name, value in model.params_.items()}
        found["n_parameters"] = int(model.n_parameters_)
        found["path"] = "".join(map(str, model.predict(X)))
    if hasattr(model, "log_evidence") and not hasattr(model, "subject_params_"):
        evidence = model.log_evidence()
        found["evidence"] = [evidence.value, evidence.standard_error]
    if hasattr(model, "log_likelihood_"):
        found["std_errors"] = model.summary()["std_error"].tolist()
    return found


def bare_objects():
    """Public objects that users pickle on their own."""
    return {
        "prior": Prior(dwell_mean=["8h", 12], mean_scale=2.0),
        "evidence": skhsmm.Evidence(-12.5, 0.25, False, "bridge", "a problem"),
        "unfitted": ApproxHSMM(
            2, prior=Prior(dwell_sd=3), **NAMED | {"dwell": UnstructuredDwell(4)}
        ),
        "scorer": skhsmm.metrics.ForecastScorer("neg_crps", horizon="1h", original_scale=False),
    }
