"""Each sequence starts from the law that its own covariates give, checked on dense matrices."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression

import skhsmm
from skhsmm import EMApproxHSMM
from skhsmm.exceptions import ThresholdWarning
from skhsmm.terms import Factor, Lag, Periodic
from tests import dense

pytestmark = pytest.mark.whole

THRESHOLDS, MEANS, LEVELS = (6, 5, 4), np.array([5.0, 3.0, 2.5]), np.array([0.0, 1.5, 3.0])
MOVES = np.array([[0, 0.7, 0.3], [0.4, 0, 0.6], [0.5, 0.5, 0]])
ON_HAZARD = np.array([[-1.5], [0.8], [0.3]])
ON_MOVES = np.array([[0, 0, 1.2], [0, 0, -0.7], [0, 0.9, 0]])[..., None]
FIXED = {"emission_mean": LEVELS, "emission_sd": 1.0, "dwell_mean": MEANS, "transitions": MOVES}


def panel():
    """Some sequences share their first dose, and their lengths need two batches."""
    rng, parts = np.random.default_rng(0), {}
    for i, (length, first) in enumerate([(3, 1), (150, 0), (1, 1), (7, -1), (2, 0.5), (9, 0)]):
        dose = np.append(first, rng.uniform(-1, 1, length - 1))
        parts[i] = pd.DataFrame({"y": rng.normal(1.5, 1.5, length), "dose": dose})
    return pd.concat(parts)


X = panel()


def matrices_at(doses):
    pairs = zip(MEANS, THRESHOLDS, strict=True)
    laws = [(stats.poisson(mean - 1), np.arange(threshold)) for mean, threshold in pairs]
    hazards = np.concatenate([law.pmf(ages) / law.sf(ages - 1) for law, ages in laws])
    moves = MOVES * np.exp(ON_MOVES[..., 0] * doses[:, None, None])
    moves /= moves.sum(axis=2, keepdims=True)
    return dense.dense_matrices(
        len(doses), hazards, moves, THRESHOLDS, doses[:, None] * ON_HAZARD.T
    )


def dense_passes():
    """Yield the log-likelihood and the smoothed and filtered probabilities of each sequence."""
    for _, rows in X.groupby(level=0):
        matrices = matrices_at(rows["dose"].to_numpy())
        logs = stats.norm.logpdf(rows[["y"]], LEVELS)
        start = dense.stationary(matrices[0])
        forward, backward, value = dense.log_space(logs, matrices, start, THRESHOLDS)
        joint = forward + logs[:, dense.owners(THRESHOLDS)]
        yield value, dense.by_state(joint + backward, THRESHOLDS), dense.by_state(joint, THRESHOLDS)


@pytest.fixture(scope="module")
def model():
    model = EMApproxHSMM(
        3,
        emission="gaussian",
        dwell="poisson",
        initial="stationary",
        thresholds=THRESHOLDS,
        terms={"hazard": ["dose"], "transitions": ["dose"]},
        fixed=FIXED | {"hazard_coef": ON_HAZARD, "transition_coef": ON_MOVES},
        n_init=1,
    )
    with pytest.warns(ThresholdWarning):  # They are kept low for the dense matrices.
        return model.fit(X)


def test_each_sequence_is_stationary_under_its_first_covariates(model, tmp_path):
    values, smoothed, filtered = zip(*dense_passes(), strict=True)
    assert_allclose(model.log_likelihood_, sum(values), rtol=1e-11)
    assert_allclose(model.predict_proba(X), np.vstack(smoothed), atol=1e-10)
    assert_allclose(model.filter_proba(X), np.vstack(filtered), atol=1e-10)
    assert_allclose(model.stream().update(X.loc[[3]]), filtered[3], atol=1e-10)
    model.save(tmp_path / "model")
    assert_allclose(skhsmm.load(tmp_path / "model").log_likelihood(X), sum(values), rtol=1e-11)


def test_sequences_are_decoded_together_as_they_are_alone(model):
    alone = [X.loc[[i]] for i in range(6)]
    assert_array_equal(model.predict(X), np.concatenate([model.predict(one) for one in alone]))
    each = pd.concat([model.remaining_times(one) for one in alone])
    assert_allclose(model.remaining_times(X), each, rtol=1e-9)
    paths = model.sample_states(X, n_paths=4000, random_state=0)
    shares = (paths[..., None] == np.arange(3)).mean(axis=0)
    # The largest of 516 errors, each with an sd of at most 0.008.
    assert_allclose(shares, model.predict_proba(X), atol=0.035)


def test_the_gradient_follows_the_start_law(model):
    fitted = model._model
    free = fitted.spec.of(fitted.hsmm, fitted.spec.beliefs, False, {})
    target = fitted.target("a test", 1)
    density = type(target)(free, target.rows, target.thresholds).density
    theta = free.space.unconstrain(model.params_)
    steps = 1e-5 * np.eye(len(theta))
    differences = (density.values(theta + steps) - density.values(theta - steps)) / 2e-5
    assert_allclose(density(theta)[1], differences, atol=1e-6)


def two_sites(seed):
    """Short stretches of a steady process, whose state 0 lasts longer at one site."""
    rng, parts = np.random.default_rng(seed), {}
    for i in range(40):
        dwells = 1 + rng.poisson(np.tile([[3, 3], [11, 3]][i % 2], 30))
        states = np.repeat(np.arange(60) % 2, dwells)[rng.integers(100, 150) :][:12]
        dose = rng.normal(size=12)
        y = rng.normal(4 * states + dose / 2)
        parts[i] = pd.DataFrame({"y": y, "site": "ab"[i % 2], "dose": dose})
    return pd.concat(parts)


@pytest.mark.parametrize(
    ("seed", "dwell", "terms"),
    [
        (0, "poisson", {"dwell_mean": [Factor("site"), "dose"], "emission_mean": ["dose"]}),
        (1, "geometric", {"hazard": [Factor("site"), "dose"], "emission_sd": [Factor("site")]}),
        (2, "geometric", {"hazard": [Factor("site"), "dose", Periodic(6)]}),
    ],
)
def test_names_origins_and_units_of_covariates_change_nothing(seed, dwell, terms):
    data, rng = two_sites(seed), np.random.default_rng(seed)
    estimator = EMApproxHSMM(2, emission="gaussian", dwell=dwell, initial="stationary", terms=terms)
    estimator.set_params(n_init=2, tol=1e-8, random_state=0)
    found = []
    for first, origin, unit in [("a", 0, 1), ("z", rng.uniform(1, 3), 1), ("z", -1e4, -1e-3)]:
        other = data.assign(dose=unit * (data["dose"] - origin)).replace({"site": {"a": first}})
        fitted = clone(estimator).fit(other)
        at = {"dose": unit * (0.5 - origin)}
        effect = fitted.effect("dwell_mean", "site", at=at, values=[first, "b"])
        found.append([fitted.log_likelihood_, fitted.n_parameters_, *effect["estimate"]])
    values, counts, *means = np.transpose(found)
    assert np.ptp(counts) == 0
    # Laws under terms on the mean dwell are blended from tables around the intercept, each to
    # within 0.002 in total variation. Twice that moves a Poisson mean by 0.01 of its sd.
    is_blended = "dwell_mean" in terms
    assert np.ptp(values) < (0.01 if is_blended else 1e-4)
    assert (np.ptp(means, axis=1) < (0.01 if is_blended else 1e-3) * np.sqrt(means)[:, 0]).all()


ON_THE_START = EMApproxHSMM(3, emission="gaussian", dwell="geometric", initial="fitted")


@pytest.fixture(scope="module")
def beginnings():
    rng = np.random.default_rng(0)
    age = rng.normal(size=150)
    states = rng.integers(3, size=(150, 4))
    states[:, 0] = np.argmax(np.outer(age, [1.0, -1.0, 0.0]) + rng.gumbel(size=(150, 3)), axis=1)
    index = pd.MultiIndex.from_product([range(150), range(4)], names=["id", "time"])
    return pd.DataFrame({"y": rng.normal(20 * states).ravel(), "age": age.repeat(4)}, index), states


def test_terms_on_the_start_are_a_multinomial_regression_of_the_first_states(beginnings, tmp_path):
    data, states = beginnings
    model = clone(ON_THE_START).set_params(terms={"initial": ["age"]}, tol=1e-8, random_state=0)
    model.fit(data).save(tmp_path / "model")
    reference = LogisticRegression(tol=1e-10, max_iter=1000).set_params(C=1e12)
    reference.fit(data[["age"]][::4], states[:, 0])
    slopes = reference.coef_ - reference.coef_[0]
    assert_allclose(model.params_["initial_coef"], slopes, atol=1e-3)
    assert list(model.summary().filter(like="initial_coef", axis=0).index) == [
        "initial_coef[1, age]",
        "initial_coef[2, age]",
    ]
    old = pd.DataFrame({"age": [2.0]})
    expected = reference.predict_proba(old)
    loaded = skhsmm.load(tmp_path / "model")
    assert_allclose(loaded.filter_proba([old.assign(y=np.nan)[["y", "age"]]]), expected, atol=1e-3)
    assert_allclose(model.effect("initial", "age", values=[2])["estimate"], expected[0], atol=1e-3)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"terms": {"initial": ["age"]}, "initial": "stationary"}, "Use initial='fitted'"),
        ({"terms": {"initial": [Lag(1)]}}, "first row has no past"),
        ({"terms": {"initial": [Periodic(3)]}}, "same at the first row of every sequence"),
    ],
)
def test_terms_that_cannot_act_on_the_start_are_refused(beginnings, settings, message):
    with pytest.raises(ValueError, match=message):
        clone(ON_THE_START).set_params(observed="y", **settings).fit(beginnings[0])
