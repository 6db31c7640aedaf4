"""Random effects."""

import pickle
from dataclasses import replace

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy import special, stats
from sklearn.base import clone

import skhsmm
from skhsmm import ApproxHSMM, DwellSelector, EMApproxHSMM, HarmonicApproxHSMM, Prior, plotting
from skhsmm._cohorts._effects import Transport
from skhsmm._cohorts._posterior import Cohort
from tests import dense
from tests.simulate import SHORT_RUN, DenseModel, cohort

pytestmark = pytest.mark.whole

X, TRUTH = cohort([190] * 10 + [100] * 2)
NEW, NEW_TRUTH = cohort([150, 150], seed=1)
NEW = NEW.rename({"s0": "new0", "s1": "new1"})
OPTIONS = {"random_effects": ["emission_mean", "dwell_mean"], "subject_covariates": "patient"}
BAYES = ApproxHSMM(2, **OPTIONS, **SHORT_RUN | {"n_warmup": 100, "n_draws": 400}, initial="entry")


@pytest.fixture(scope="module")
def model():
    return clone(BAYES).fit(X)


def dense_log_likelihood(params, thresholds, y, stationary=False):
    twin = DenseModel(params, thresholds)
    entry = np.concatenate([np.eye(a)[0] for a in thresholds]) / 2
    mass = twin.initial if stationary else entry
    for densities in twin.emission.pdf(y)[:, dense.owners(thresholds)]:
        mass = mass * densities @ twin.matrix
    return np.log(mass.sum())


def personal(params, offsets, patient):
    """From the documented model: means add, and dwells less 1 multiply."""
    shifts = offsets + patient * np.array(
        [params[f"{name}_effect"][:, 0] for name in OPTIONS["random_effects"]]
    )
    means = params["emission_mean"] + shifts[0][:, None]
    return params | {
        "emission_mean": means,
        "dwell_mean": 1 + (params["dwell_mean"] - 1) * np.exp(shifts[1]),
    }


def test_the_log_density_is_a_sum_of_dense_references(model):
    fitted, rng, few = model._model, np.random.default_rng(0), X.loc[["s0", "s1", "s11"]]
    start = replace(fitted.hsmm.start, kind="stationary")
    spec = replace(fitted.spec, hsmm=replace(fitted.hsmm, start=start))
    subjects = [fitted.encode(fitted.read(own, None))[0] for _, own in few.groupby("subject")]
    target = Cohort(spec, subjects, np.array([[0.0], [1.0], [1.0]]), np.array([14, 9]))
    theta, noise = spec.space.unconstrain(model.params_), rng.normal(size=(3, 2, 2))
    spreads = np.array([model.params_[f"{name}_spread"] for name in OPTIONS["random_effects"]])
    expected = spec.space.maps.log_prior(theta) + stats.norm.logpdf(noise).sum()
    for (_, own), scores in zip(few.groupby("subject"), noise, strict=True):
        params = personal(model.params_, spreads * scores, own["patient"].iloc[0])
        expected += dense_log_likelihood(params, (14, 9), own[["activity"]].to_numpy(), True)
    plain, point = Transport.none(3, 4), np.append(theta, noise)
    assert_allclose(target.density(plain)(point)[0], expected, rtol=1e-9)

    # A transport changes the coordinates, and with them the density by its Jacobian.
    transport = target.transport_at(point)
    slopes = [
        target.non_centred(transport, point + 1e-3 * step) for step in np.eye(len(point))[-12:]
    ]
    moved = target.non_centred(transport, point)
    log_jacobian = np.linalg.slogdet((slopes - moved)[:, -12:] / 1e-3)[1]
    expected = target.density(plain)(moved)[0] + log_jacobian
    assert_allclose(target.density(transport)(point)[0], expected, rtol=1e-9)


def test_with_spreads_of_zero_it_is_the_pooled_model():
    alike = cohort([190] * 4, spreads=(0, 0), effect=0)[0][["activity"]]
    pooled = ApproxHSMM(2, dwell="geometric", **SHORT_RUN | {"n_draws": 500})
    fixed = {"emission_mean_spread": 0, "dwell_mean_spread": 0}
    model = (
        clone(pooled).set_params(random_effects=OPTIONS["random_effects"], fixed=fixed).fit(alike)
    )
    found, expected = model.log_evidence(), pooled.fit(alike).log_evidence()
    assert abs(found.value - expected.value) < 4 * np.hypot(
        found.standard_error, expected.standard_error
    )
    assert model.n_parameters_ == pooled.n_parameters_
    assert_allclose(model.subject_params_["dwell_mean"], np.tile(model.dwell_means_, (4, 1)))
    params = {name: model.params_[name] for name in pooled.params_}
    twin = EMApproxHSMM(2, dwell="geometric", fixed=params, n_init=1).fit(alike)
    assert_allclose(model.log_likelihood(alike), twin.log_likelihood_, rtol=1e-10)


def test_population_and_subjects_are_recovered(model):
    assert model.converged_
    assert model.posterior_["emission_mean_spread"].shape == (2, 400, 2)
    assert model.posterior_["dwell_mean_effect"].shape == (2, 400, 2, 1)
    assert model.subjects_.tolist() == [f"s{i}" for i in range(12)]
    summary = model.summary(subjects=True)
    truth = {"emission_mean_spread[1]": 0.6, "dwell_mean_spread[0]": 0.3, "dwell_mean[0]": 12}
    truth |= {"dwell_mean_effect[1, patient]": 0.5, "emission_mean_effect[0, patient]": 0}
    truth |= {f"subject_dwell_mean[s{i}, 0]": TRUTH[i, 1, 0] for i in range(12)}
    for name, value in truth.items():
        assert abs(summary["mean"][name] - value) < 4 * summary["sd"][name]
    assert_allclose(model.subject_params_["emission_mean"][..., 0], TRUTH[:, 0], atol=0.55)


def test_a_known_subject_has_its_own_parameters(model):
    shuffled = X.sort_index(level="time")
    assert_array_equal(
        model.predict(shuffled)[shuffled.index.get_indexer(X.index)], model.predict(X)
    )
    for i in (0, 5):
        far = model.forecast(600, X.loc[[f"s{i}"]])["mean"].iloc[-100:].mean()
        means, dwells = (
            model.subject_params_[name][i].ravel() for name in OPTIONS["random_effects"]
        )
        assert_allclose(far, means @ dwells / dwells.sum(), atol=0.05)  # 128 of the draws
    assert model.sample_predictive(X.loc[["s0", "s1"]], n_draws=3).shape == (3, 380, 1)
    assert stats.kstest(model.pseudo_residuals(X.loc[["s0", "s1"]]).ravel(), "norm").pvalue > 0.001


def test_a_new_subject_is_learnt_without_looking_ahead(model):
    own = NEW.loc[["new1"]]
    filtered, scores = model.filter_proba(own), model.score_samples(own)
    assert_allclose(model.filter_proba(own[:70]), filtered[:70], atol=1e-10)
    assert_allclose(model.score_samples(own[:70]), scores[:70], atol=1e-10)
    online, streamed = model.stream(), []
    for rows in np.split(np.arange(150), [1, 16, 40, 41, 100]):
        streamed.append(online.update(own.iloc[rows]))
        online = pickle.loads(pickle.dumps(online)) if rows[0] == 40 else online
    assert_allclose(np.vstack(streamed), filtered, atol=1e-9)
    assert_frame_equal(online.forecast(5), model.forecast(5, own), atol=1e-9)
    assert_allclose(model.evaluate_forecasts(own, horizon=1)["log_score"], scores, atol=1e-9)
    blocks = model.evaluate_forecasts(own, horizon=64, metrics=["log_score"])["log_score"]
    assert_allclose(blocks[::64], scores[::64], atol=1e-9)


@pytest.mark.slow
def test_a_new_subject_with_longer_visits_than_the_thresholds_gets_wider_ones():
    def regular(mean, rng):
        dwells = 1 + rng.poisson(mean - 1, 12)
        return pd.DataFrame({"y": rng.normal(np.repeat(np.arange(12) % 2 * 10.0, dwells))})

    rng = np.random.default_rng(0)
    people = pd.concat({f"s{mean}": regular(mean, rng) for mean in (6, 7, 8, 10, 12, 14)})
    options = {"emission": "gaussian", "dwell": "poisson", "random_effects": ["dwell_mean"]}
    model = ApproxHSMM(2, **options, **SHORT_RUN, initial="entry").fit(people)
    new = pd.concat({"new": regular(45, rng)})
    assert model.thresholds_.max() < 40
    left = model.remaining_times(new)
    last = left[left["age"].round() == 1].iloc[-1]  # A visit has just begun.
    # A Poisson law of mean 44 has 90% within 22 steps, and its mean is known to within 3 steps.
    assert 35 < last["q0.5"] < 53
    assert last["q0.95"] - last["q0.05"] < 30


def test_a_new_subjects_score_is_its_likelihood_averaged_over_the_population(model):
    own, rng, values = NEW.loc[["new1"]][:40], np.random.default_rng(0), []
    y = own[["activity"]].to_numpy()
    for _ in range(400):
        chain, draw = rng.integers([2, 400])
        params = {name: draws[chain, draw] for name, draws in model.posterior_.items()}
        spreads = np.array([params[f"{name}_spread"] for name in OPTIONS["random_effects"]])
        values.append(
            dense_log_likelihood(personal(params, rng.normal(0, spreads), 1), (30, 30), y)
        )
    expected = special.logsumexp(values) - np.log(400)
    error = np.exp(values - expected).std() / np.sqrt(400)
    # The model's own 128 draws have about twice that error.
    assert abs(model.score_sequences(own).iloc[0] - expected) < 3 * np.hypot(error, 2 * error) < 1.5


def test_subjects_can_go_to_a_cluster_and_a_model_to_a_file(model, tmp_path):
    from dask.distributed import Client, LocalCluster

    many = cohort([60] * 20, seed=2)[0].rename(lambda label: label + "x", level=0)
    expected = model.predict(many), model.sample_states(NEW, n_paths=2, random_state=0)
    with joblib.parallel_config(n_jobs=2):  # new processes
        assert_array_equal(model.predict(many), expected[0])
    model.save(tmp_path / "model")
    loaded = skhsmm.load(tmp_path / "model")
    cluster = LocalCluster(
        1, processes=False, protocol="tcp://", host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster), joblib.parallel_config(backend="dask"):
        assert_array_equal(loaded.predict(many), expected[0])
        assert_array_equal(loaded.sample_states(NEW, n_paths=2, random_state=0), expected[1])


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")  # a very short run
@pytest.mark.slow
def test_any_parameter_can_vary_and_unchecked_evidence_is_refused():
    names = ["emission_sd", "emission_coef", "transitions"]
    model = HarmonicApproxHSMM(3, period=48, dwell="geometric", random_effects=names, n_init=1)
    model.set_params(
        n_chains=1, n_warmup=10, n_draws=10, random_state=0, prior=Prior(subject_scale=0.5)
    )
    with pytest.raises(ValueError, match=r"refused.*criterion='cv'"):
        DwellSelector([model]).fit(NEW[["activity"]])
    model.fit(NEW[["activity"]])
    assert_allclose(model.subject_params_["transitions"].sum(axis=-1), 1)
    assert model.subject_params_["emission_coef"].shape == (2, 3, 1, 2)
    assert np.isfinite(model.score(X.loc[["s0"], ["activity"]][:20]))


def test_zeros_cannot_vary_without_the_mean_that_counts_them():
    model = ApproxHSMM(2, emission="zero_inflated_gamma", random_effects=["emission_zero"])
    with pytest.raises(ValueError, match="Add 'emission_mean'"):
        model.fit(X[["activity"]].clip(lower=0))


def test_a_plot_shows_a_subject_with_its_own_parameters(model):
    ax = plotting.plot_forecast(model, 3, X, subject="s5")
    assert_allclose(ax.lines[2].get_ydata(), model.forecast(3, X.loc[["s5"]])["mean"])


def test_the_forest_plot_draws_each_subjects_mean(model):
    groups = X["patient"].groupby("subject").first()
    axes = plotting.plot_subjects(model, "dwell_mean", by=groups)
    drawn = np.concatenate([line.get_xdata() for line in axes[1].lines])
    assert_allclose(np.sort(drawn), np.sort(model.subject_params_["dwell_mean"][:, 1]))
    assert {label.get_text() for label in axes[0].get_yticklabels()[:6]} == set(
        groups.index[groups == 0]
    )


@pytest.mark.parametrize(
    ("estimator", "data", "message"),
    [
        (EMApproxHSMM(2, **OPTIONS), X, "EM does not take random_effects"),
        (BAYES, X.loc["s0"], "needs several subjects"),
        (
            BAYES,
            X.assign(patient=np.arange(len(X)) > 200),
            "'patient' varies within the subject 's1'",
        ),
        (
            BAYES,
            X.assign(patient=X["patient"].where(X["patient"] > 0)),
            "is missing for the subject 's0'",
        ),
        (ApproxHSMM(2, subject_covariates="patient"), X, "name some"),
        (ApproxHSMM(2, random_effects="mean"), X, "random_effects names 'mean'"),
        (ApproxHSMM(2, random_effects="transitions"), X, "nothing that could vary"),
    ],
)
def test_a_bad_cohort_is_named(estimator, data, message):
    with pytest.raises(ValueError, match=message):
        estimator.fit(data)
