"""One suite over every dwell family."""

import functools

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats
from sklearn.naive_bayes import GaussianNB

import skhsmm
from skhsmm import ApproxHSMM, EMApproxHSMM, HSMMClassifier
from skhsmm._hsmm._dwell_laws import DwellLaw
from skhsmm._hsmm._dwells import hazard_logits
from skhsmm.families import DWELLS, DwellBelief, TableDwell
from tests.simulate import SHORT_RUN, negative_binomial

OFFSETS = np.linspace(-2.5, 0, 10)
SHAPES = {
    "geometric": {},
    "poisson": {},
    "negative_binomial": {"dispersion": 4.0},
    "mixture": {"weight": 0.4, "ratio": 0.15, "short_dispersion": 1.5, "dispersion": 20.0},
    "unstructured": {"offsets": OFFSETS},
    "gamma": {"cv": 0.5},
    "lognormal": {"cv": 0.6},
    "log_t": {"scale": 0.2, "df": 3.0},
}
GAUSSIAN = {"emission": "gaussian", "initial": "stationary"}
every_family = pytest.mark.parametrize("name", DWELLS)


def log_t_log_survival(mean, x, scale, df):
    law = stats.t(df, scale=scale)
    hazard = law.pdf(np.log(4)) / law.sf(np.log(4)) / 4
    body = integrate.quad(lambda x: law.sf(np.log(x)), 0, 4, points=[1], epsabs=1e-12)[0]
    x = np.maximum(x, 0) * (body + law.sf(np.log(4)) / hazard) / (mean - 1)
    return law.logsf(np.log(np.minimum(x, 4))) - hazard * np.maximum(x - 4, 0)


def rounded(log_survival, dwells):
    """log P(D > d), where values below 16 are rounded at random and the others to the nearest."""
    logs = log_survival(dwells - 0.5)
    offsets, weights = special.roots_legendre(500)
    short = np.arange(16)[:, None] + (offsets + 1) / 2
    logs[1:17] = special.logsumexp(log_survival(short), b=weights / 2, axis=1)
    return logs


def reference_log_survival(name, mean, shape, dwells):
    """log P(D > d) from SciPy."""
    if name == "geometric":
        return stats.geom(1 / mean).logsf(dwells)
    if name == "poisson":
        pmf = stats.poisson(mean - 1, loc=1).logpmf(np.arange(1, 3000))
        return np.logaddexp.accumulate(pmf[::-1])[::-1][dwells]
    if name == "negative_binomial":
        return negative_binomial(mean, shape["dispersion"]).logsf(dwells)
    if name == "mixture":
        w, long = shape["weight"], (mean - 1) / (1 - shape["weight"] * (1 - shape["ratio"]))
        short = negative_binomial(1 + shape["ratio"] * long, shape["short_dispersion"]).sf(dwells)
        return np.log(
            w * short + (1 - w) * negative_binomial(1 + long, shape["dispersion"]).sf(dwells)
        )
    if name == "log_t":
        return rounded(lambda x: log_t_log_survival(mean, x, **shape), dwells)
    square = shape["cv"] ** 2
    law = stats.gamma(1 / square, scale=(mean - 1) * square)
    if name == "lognormal":
        law = stats.lognorm(np.sqrt(np.log1p(square)), scale=(mean - 1) / np.sqrt(1 + square))
    return rounded(law.logsf, dwells)


@functools.cache
def program(name, length):
    """A family's table, and the gradient of a sum of its hazards."""

    def hazards(params):
        table = DWELLS[name]().table(length, **params)
        return jax.nn.log_sigmoid(hazard_logits(*table))[:10].sum() + table[1][-1], table

    return jax.jit(
        jax.grad(hazards, has_aux=True), compiler_options={"xla_backend_optimization_level": 0}
    )


def table(name, length=200, **params):
    with jax.enable_x64(True):
        return jax.device_get(
            program(name, length)(jax.tree.map(np.float64, SHAPES[name] | params))
        )


@pytest.mark.parametrize("mean", [2.0, 12.0, 90.0, 1000.0])
@pytest.mark.parametrize("name", [name for name in DWELLS if name != "unstructured"])
def test_survival_matches_scipy_far_past_and_far_short_of_the_bulk(name, mean):
    _, (_, log_survival) = table(name, mean=mean)
    with np.errstate(divide="ignore"):
        expected = reference_log_survival(name, mean, SHAPES[name], np.arange(201))
    kept = expected > -600  # below this SciPy's own values underflow
    # The far tail is a quadrature, and so are the steps of the rounded laws.
    short = np.arange(201) <= 16 * (name == "log_t")
    assert_allclose(log_survival[kept & ~short], expected[kept & ~short], rtol=1e-7, atol=1e-7)
    # To save time, log_t averages over most of its short steps with only four points.
    assert_allclose(log_survival[short], expected[short], atol=1e-4)


@every_family
def test_the_law_sums_to_one_and_has_its_mean(name):
    _, (log_pmf, log_survival) = table(name, mean=8.0)
    assert_allclose(np.exp(log_pmf).sum() + np.exp(log_survival[-1]), 1, atol=1e-9)
    assert_allclose(-np.diff(np.exp(log_survival)), np.exp(log_pmf), atol=1e-12)
    # Rounding to the nearest step from 16 on moves the mean by a 24th of the density there.
    is_rounded = name in ("gamma", "lognormal", "log_t")
    assert_allclose(np.exp(log_survival).sum(), 8, atol=1e-3 if is_rounded else 1e-6)


@pytest.mark.parametrize("spread", [0.02, 0.3, 1.0])
@pytest.mark.parametrize("name", ["gamma", "lognormal", "log_t"])
def test_rounding_keeps_the_mean_of_short_visits(name, spread):
    shape = {"scale" if name == "log_t" else "cv": spread}
    for mean in (1.02, 1.3, 1.5, 2.0, 2.6, 3.4, 5.5):
        found = np.exp(table(name, mean=mean, **shape)[1][1]).sum()
        # The quadrature of log_t errs most where its peak is far narrower than a step.
        assert_allclose(found, mean, atol=0.03 if (name, spread) == ("log_t", 0.02) else 0.002)


@every_family
def test_gradients_are_right_and_stay_finite_at_extremes(name):
    def value(mean):
        log_pmf, log_survival = table(name, mean=mean)[1]
        return (log_pmf - log_survival[:-1])[:10].sum() + log_survival[-1]

    for mean in (2.0, 30.0, 1000.0):
        slope = (value(mean * (1 + 1e-5)) - value(mean * (1 - 1e-5))) / (2e-5 * mean)
        assert_allclose(table(name, mean=mean)[0]["mean"], slope, rtol=1e-5)  # central differences
    scalable = [key for key in SHAPES[name] if key.endswith(("dispersion", "cv", "scale"))]
    for mean in (1 + 1e-6, 1e6):
        for extreme in (0.05, 1e9 if "dispersion" in scalable else 10.0):
            gradient, logs = table(name, mean=mean, **dict.fromkeys(scalable, extreme))
            assert all(np.isfinite(part).all() for part in jax.tree.leaves((gradient, logs)))


@every_family
def test_priors_are_comparable(name):
    law, rng = DWELLS[name]().priors(DwellBelief(24.0, 4.0))["mean"], np.random.default_rng(0)
    means = law.constrain(np.array([law.sample(rng) for _ in range(20_000)]))
    assert_allclose([means.mean(), means.std()], [24, 4], atol=0.12)  # four standard errors


@pytest.mark.parametrize("mean", [2.0, 3.4, 7.0, 11.7, 12.2])
@pytest.mark.parametrize("name", ["gamma", "lognormal"])
def test_a_peak_narrower_than_a_step_keeps_its_mass(name, mean):
    _, (log_pmf, _) = table(name, mean=mean, cv=0.02)
    # A tenth of the missing mass that the table would take for a far tail.
    assert_allclose(np.exp(log_pmf).sum(), 1, atol=1e-5)


@pytest.mark.parametrize("df", [1.0, 2.5, 1e9])
@pytest.mark.parametrize("scale", [0.02, 0.3, 1.5])
def test_log_t_keeps_its_mean_and_a_low_threshold_however_heavy_its_tails(scale, df):
    gradient, logs = table("log_t", length=2048, mean=40.0, scale=scale, df=df)
    assert all(np.isfinite(part) for part in gradient.values())
    assert_allclose(np.exp(logs[1]).sum(), 40, atol=0.05)  # from rounding to whole steps
    assert DwellLaw(*logs).sufficient_threshold() < 4.5 * 40


COSTLY = dict.fromkeys(["gamma", "lognormal", "mixture", "log_t"], pytest.mark.slow)


@pytest.mark.whole
@pytest.mark.parametrize("name", [pytest.param(n, marks=COSTLY.get(n, ())) for n in DWELLS])
def test_sampling_em_nuts_and_saving(name, tmp_path):
    given = {key: [value, value] for key, value in SHAPES[name].items()} | {"mean": [14, 6]}
    emissions = {"mean": [0, 5], "sd": [1, 1]}
    truth = EMApproxHSMM.from_params(emission_params=emissions, dwell=name, dwell_params=given)
    X, states = truth.sample(1280, random_state=0)

    path = truth.sample(100_000, random_state=1)[1]
    ends = np.flatnonzero(np.diff(path))
    dwells = np.diff(ends)[path[ends[1:]] == 0]
    cdf = np.cumsum(np.exp(table(name, mean=14.0)[1][0]))
    found = np.cumsum(np.bincount(dwells, minlength=201)[1:201]) / len(dwells)
    # Kolmogorov's 0.1% point, plus what "auto" thresholds may distort.
    assert np.abs(found - cdf).max() < 1.95 / np.sqrt(len(dwells)) + 0.005

    for model in (EMApproxHSMM(2, n_init=2, random_state=0), ApproxHSMM(2, **SHORT_RUN)):
        summary = model.set_params(dwell=name, **GAUSSIAN).fit(X).summary()
        for key, values in truth.summary().filter(regex=r"_(mean|sd)\[", axis=0).iterrows():
            estimate, error = summary.loc[key].iloc[:2]
            assert abs(estimate - values["estimate"]) < 4 * error < 0.7 * max(estimate, 1), key
    assert np.mean(model.predict(X) == states) > 0.98
    model.save(tmp_path / "model")
    assert skhsmm.load(tmp_path / "model").log_likelihood(X) == model.log_likelihood(X)


def test_each_state_may_have_its_own_family():
    def model(dwell, **params):
        emissions = {"mean": [0, 3, 6], "sd": [1, 1, 1]}
        params["mean"] = [9, 4, 6]
        return EMApproxHSMM.from_params(
            emission_params=emissions, dwell=dwell, dwell_params=params, thresholds=30
        )

    mixed = model(["poisson", "negative_binomial", "poisson"], dispersion=[np.nan, 2, np.nan])
    X = mixed.sample(200, random_state=0)[0]
    limit = model("negative_binomial", dispersion=[1e12, 2, 1e12])
    assert_allclose(mixed.log_likelihood(X), limit.log_likelihood(X), atol=1e-7)
    assert_allclose(mixed.params_["dwell_dispersion"], [np.nan, 2, np.nan])


TABLES = np.array([[0, 0, 0.2, 0, 0.5, 0.3], [0.6, 0.4, 0, 0, 0, 0]])


def with_tables(**options):
    return EMApproxHSMM.from_params(
        emission_params={"mean": [0, 3], "sd": [1, 1]},
        dwell=[TableDwell(pmf) for pmf in TABLES],
        dwell_params={},
        **options,
    )


@pytest.mark.parametrize("backend", ["auto", "jax"])
def test_a_table_gives_the_likelihood_of_a_sum_over_all_visits(backend):
    y = np.random.default_rng(0).normal(1, 2, 14)
    densities = stats.norm.pdf(y, [[0], [3]])

    def onwards(first, state):
        """The density of the rows from `first` on, where a visit to `state` begins."""
        if first >= len(y):
            return 1.0
        return sum(
            chance * densities[state, first : first + n].prod() * onwards(first + n, 1 - state)
            for n, chance in enumerate(TABLES[state], 1)
        )

    model = with_tables(initial=[1, 0], backend=backend)
    assert_allclose(model.log_likelihood(y[:, None]), np.log(onwards(0, 0)), rtol=1e-12)
    assert_allclose(model.dwell_means_, [4.9, 1.4])
    assert_allclose(model.dwell_pmf(6).T, TABLES, atol=1e-15)


@pytest.mark.whole
def test_a_table_in_sampling_em_nuts_and_saving(tmp_path):
    X, states = with_tables().sample(1280, random_state=0)
    ends = np.flatnonzero(np.diff(states))
    lengths = np.diff(ends)[states[ends[1:]] == 0]
    counts = np.bincount(lengths, minlength=7)[1:]
    assert stats.chisquare(counts[[2, 4, 5]], len(lengths) * TABLES[0, [2, 4, 5]]).pvalue > 0.001

    # Five parameters are left beside one table, and four beside two.
    tables = [TableDwell(pmf) for pmf in TABLES]
    em = EMApproxHSMM(2, dwell=[tables[0], "geometric"], n_init=2, random_state=0)
    for model, size in ((em, 5), (ApproxHSMM(2, dwell=tables, **SHORT_RUN), 4)):
        summary = model.set_params(**GAUSSIAN).fit(X).summary()
        assert model.n_parameters_ == size
        assert_allclose(model.dwell_means_[0], 4.9)
        estimates, errors = summary.filter(like="emission_mean", axis=0).iloc[:, :2].T.to_numpy()
        assert (np.abs(estimates - [0, 3]) < 4 * errors).all()
        assert np.isfinite(model.forecast(3)).all(axis=None)
        model.save(tmp_path / "model")
        assert skhsmm.load(tmp_path / "model").log_likelihood(X) == model.log_likelihood(X)


@pytest.mark.whole
def test_known_states_that_a_table_rules_out_are_refused():
    X, tables = with_tables().sample(1280, random_state=0)[0], [TableDwell(one) for one in TABLES]
    model = EMApproxHSMM(2, emission="gaussian", dwell=[tables[0], "geometric"], n_init=1)
    with pytest.raises(ValueError, match="zero probability"):
        model.fit(X, known_states=np.arange(1280) // 20 % 2)


@pytest.mark.whole
def test_a_classifier_takes_a_table():
    X, states = with_tables().sample(400, random_state=0)
    model = HSMMClassifier(GaussianNB(), dwell=[TableDwell(one) for one in TABLES]).fit(X, states)
    # A classifier adds about 1% of stray visits to any law.
    assert_allclose(model.dwell_pmf(6).T, TABLES, atol=0.02)


def test_a_table_with_keys_is_read_by_length():
    shares = pd.Series([5, 3, 5, 6, 5]).value_counts(normalize=True)
    assert TableDwell(shares) == TableDwell([0, 0, 0.2, 0, 0.6, 0.2, 0])


@pytest.mark.parametrize(
    ("pmf", "message"),
    [([3, 5], "the sum 8"), ([1.5, -0.5], "least entry -0.5"), (TABLES, "a list"), ({0: 1}, "key")],
)
def test_a_table_that_is_no_law_is_refused(pmf, message):
    with pytest.raises(ValueError, match=message):
        TableDwell(pmf)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"terms": {"dwell_mean": [1]}}, "TableDwell has no mean"), ({"min_dwell": 4}, "TableDwell")],
)
def test_a_table_refuses_what_would_change_it(options, message):
    X = np.random.default_rng(0).normal(size=(50, 2))
    with pytest.raises(ValueError, match=message):
        EMApproxHSMM(2, emission="gaussian", dwell=TableDwell(TABLES[0]), **options).fit(X)
