"""One suite over every emission family."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import skhsmm
from skhsmm import ApproxHSMM, EMApproxHSMM
from skhsmm.families import (
    EMISSIONS,
    BinomialEmission,
    CategoricalEmission,
    ColumnBelief,
    HistogramEmission,
    Mixture,
    MultinomialEmission,
    ZeroInflated,
)
from tests.simulate import SHORT_RUN

PARAMS = {
    "gaussian": {"mean": [0, 4], "sd": [1, 1.5]},
    "multivariate_gaussian": {
        "mean": [[0, 1], [4, -1]],
        "sd": [[1, 2], [1.5, 1]],
        "correlation": [[[1, 0.7], [0.7, 1]], [[1, -0.4], [-0.4, 1]]],
    },
    "student_t": {"mean": [0, 6], "scale": [1, 1.5], "df": [4, 6]},
    "von_mises": {"mean": [-1, 2], "concentration": [3, 5]},
    "gamma": {"mean": [2, 20], "sd": [1.5, 8]},
    "poisson": {"mean": [2, 11]},
    "negative_binomial": {"mean": [2, 30], "dispersion": [2, 6]},
    "categorical": {"probabilities": [[0.8, 0.15, 0.05], [0.1, 0.2, 0.7]]},
    "zero_inflated_poisson": {"mean": [2, 12], "zero": [0.5, 0.1]},
    "zero_inflated_negative_binomial": {"mean": [3, 40], "zero": [0.6, 0.1], "dispersion": [5, 6]},
    "zero_inflated_gamma": {"mean": [1, 20], "zero": [0.6, 0.1], "sd": [1.5, 8]},
}
PARAMS |= {
    "bernoulli": {"mean": [0.1, 0.9]},
    "binomial": {"probability": [0.2, 0.7]},
    "multinomial": {"share": [[0.1, 0.3, 0.6], [0.5, 0.3, 0.2]]},
    "beta": {"mean": [0.3, 0.8], "precision": [12, 20]},
    "lognormal": {"mean": [2, 20], "log_sd": [0.6, 0.4]},
    "weibull": {"mean": [2, 20], "shape": [1.7, 3]},
    "wrapped_cauchy": {"mean": [-1, 2], "rho": [0.7, 0.8]},
    "histogram": {"probabilities": [[0.8, 0.15, 0.05], [0.05, 0.15, 0.8]]},
    "zero_inflated_gaussian": {"mean": [-1, 6], "zero": [0.4, 0.1], "sd": [1, 1.5]},
    "zero_inflated_beta": {"base_mean": [0.3, 0.8], "zero": [0.4, 0.1], "precision": [12, 20]},
    "mixture_gaussian": {
        "weights": [[0.3, 0.7], [0.6, 0.4]],
        "component_mean": [[-3, 1], [7, 12]],
        "component_sd": [[0.5, 1], [1, 1]],
    },
    "mixture_poisson": {"weights": [[0.3, 0.7], [0.6, 0.4]], "component_mean": [[1, 9], [30, 70]]},
}
FAMILIES = {name: family() for name, family in EMISSIONS.items()} | {
    "categorical": CategoricalEmission(3),
    "binomial": BinomialEmission(12),
    "multinomial": MultinomialEmission(12),
    "histogram": HistogramEmission([1.0, 3.0]).for_values(np.linspace(-2, 5, 50)),
    "zero_inflated_gaussian": ZeroInflated("gaussian"),
    "zero_inflated_beta": ZeroInflated("beta"),
    "mixture_gaussian": Mixture("gaussian"),
    "mixture_poisson": Mixture("poisson"),
}
every_family = pytest.mark.parametrize("name", FAMILIES)
# A histogram's steps need another rule of integration; see test_histogram.py.
smooth = pytest.mark.parametrize(
    "name", sorted(FAMILIES.keys() - {"multivariate_gaussian", "multinomial", "histogram"})
)
# What these add is a density and a guess, which the quick tests cover.
COSTLY = [
    "zero_inflated_poisson",
    "zero_inflated_negative_binomial",
    "binomial",
    "beta",
    "lognormal",
    "weibull",
    "wrapped_cauchy",
    "mixture_poisson",
    "zero_inflated_beta",
    "zero_inflated_gaussian",
    "bernoulli",
    "multivariate_gaussian",
    "multinomial",
    "student_t",
    "von_mises",
    "zero_inflated_gamma",
    "histogram",
]


def scipy_log_density(name, y, mean=None, zero=None, weights=None, **p):
    if weights is not None:
        base, p = name.removeprefix("mixture_"), {k[10:]: v for k, v in p.items()}
        each = [scipy_log_density(base, y, **{k: v[i] for k, v in p.items()}) for i in (0, 1)]
        return np.logaddexp(*(np.log(weights)[:, None] + each))
    if zero is not None:
        base = name.removeprefix("zero_inflated_")
        mean = p.pop("base_mean") if mean is None else mean / (1 - zero)
        with np.errstate(divide="ignore"):
            other = (1 - zero) * np.exp(scipy_log_density(base, y, mean, **p))
            return np.log(np.where(y != 0, other, zero + other * FAMILIES[base].discrete))
    return {
        "gaussian": lambda: stats.norm.logpdf(y, mean, p["sd"]),
        "student_t": lambda: stats.t.logpdf(y, p["df"], mean, p["scale"]),
        "gamma": lambda: stats.gamma.logpdf(y, (mean / p["sd"]) ** 2, scale=p["sd"] ** 2 / mean),
        "von_mises": lambda: stats.vonmises.logpdf(y, p["concentration"], mean),
        "poisson": lambda: stats.poisson.logpmf(y, mean),
        "negative_binomial": lambda: stats.nbinom.logpmf(
            y, p["dispersion"], 1 / (1 + mean / p["dispersion"])
        ),
        "categorical": lambda: np.log(p["probabilities"])[y.astype(int)],
        "bernoulli": lambda: stats.bernoulli.logpmf(y, mean),
        "binomial": lambda: stats.binom.logpmf(y, 12, p["probability"]),
        "beta": lambda: stats.beta.logpdf(y, mean * p["precision"], (1 - mean) * p["precision"]),
        "lognormal": lambda: stats.lognorm.logpdf(
            y, p["log_sd"], scale=mean / stats.lognorm.mean(p["log_sd"])
        ),
        "weibull": lambda: stats.weibull_min.logpdf(
            y, p["shape"], scale=mean / stats.weibull_min.mean(p["shape"])
        ),
        "wrapped_cauchy": lambda: stats.wrapcauchy.logpdf((y - mean) % (2 * np.pi), p["rho"]),
    }[name]()


def truth(name, params=None):
    options = {"dwell": "geometric", "dwell_params": {"mean": [15, 10]}}
    return EMApproxHSMM.from_params(
        emission=FAMILIES[name], emission_params=params or PARAMS[name], **options
    )


@smooth
def test_density_matches_scipy_sums_to_one_and_has_finite_gradients(name):
    family, params = FAMILIES[name], {k: np.array(v[0], float) for k, v in PARAMS[name].items()}
    if family.support == "counts":
        y = np.arange(300.0)[family.allowed(np.arange(300.0))[1]]
        weights = np.ones_like(y)
    elif family.support == "circle":
        y = params["mean"] + (np.arange(200) - 99.5) * np.pi / 100
        weights = np.full(200, np.pi / 100)
    elif family.link == "logit":
        y = special.expit(np.linspace(-20, 20, 4001))
        weights = y * (1 - y) / 100
    else:
        u = np.linspace(-12, 12, 4000)
        y, weights = (
            (np.sinh(u), np.cosh(u)) if family.support == "real" else (np.exp(u), np.exp(u))
        )
        weights = weights * (u[1] - u[0])
    if family.atoms:
        y, weights = np.append(y, 0), np.append(weights, 1)

    def total(params):
        logs = family.log_density(y, **params)
        return logs.sum(), logs

    declared = family.declarations(family.priors(ColumnBelief(1.0, 1.0, 1.0, 1.0)))
    with jax.enable_x64(True):
        function = jax.jit(jax.grad(total, has_aux=True))
        logs = np.asarray(function(params)[1])
        for factor in (1e-8, 1e8):
            for key in (key for key in params if declared[key].link in ("identity", "log")):
                gradient = function(params | {key: params[key] * factor})[0]
                assert all(np.isfinite(part).all() for part in gradient.values())
    kept = logs > -600
    assert_allclose(logs[kept], scipy_log_density(name, y[kept], **params), rtol=1e-10, atol=1e-11)
    assert_allclose(weights @ np.exp(logs), 1, atol=1e-8)  # the trapezoid rule
    law = family.distribution(**params)
    assert_allclose(weights * y @ np.exp(logs), [law.mean(), family.expectation(params)], atol=1e-6)
    for level in (0.03, 0.35, 0.95):
        quantile = law.ppf(level)
        assert law.cdf(quantile - 1e-6) < level < law.cdf(quantile + 1e-6)
        # The sum is within one step of the grid.
        assert_allclose((weights * np.exp(logs))[y <= quantile].sum(), law.cdf(quantile), atol=0.01)
        assert_allclose(law.sf(quantile), 1 - law.cdf(quantile), atol=1e-12)


@every_family
def test_any_parameter_with_a_link_may_differ_from_row_to_row(name):
    family = FAMILIES[name]
    laws = family.joint_priors([ColumnBelief(2.0, 1.0, 1.0, 1.0)] * 2)
    declared = family.declarations(laws)
    unlinked = [key for key in laws if declared[key].link is None]
    assert unlinked in ([], ["correlation"], ["weights"], ["share"])
    usual, other = ({k: law.constrain(law.centre + u) for k, law in laws.items()} for u in (0, 0.5))
    y, observed = np.array([[1.0, 2, 1], [2, 1, 1]]), np.array([[1, 1, 1], [1, 0, 1]], bool)
    y = y if family.link != "logit" else y - 1 if family.discrete else y / 3

    def logs(params):
        with jax.enable_x64(True):
            return np.asarray(jax.jit(family.joint_log_density)(y, observed, params))

    def law(params):
        return family.distribution(**{key: value[0] for key, value in params.items()})

    for key in (key for key in laws if declared[key].link):
        by_row = usual | {key: np.stack([usual[key], other[key], usual[key]], axis=1)}
        moved = usual | {key: other[key]}
        assert_allclose(logs(by_row), np.where([0, 1, 0], logs(moved), logs(usual)), rtol=1e-12)
        for method, at in (("cdf", y[0, 0]), ("sf", y[0, 0]), ("ppf", 0.7)):
            expected = [getattr(law(params), method)(at) for params in (usual, moved, usual)]
            assert_allclose(getattr(law(by_row), method)(at), expected, rtol=1e-9)


def test_dependent_columns_match_scipy_with_partly_missing_rows():
    rng = np.random.default_rng(0)
    correlation, sd, mean = np.corrcoef(rng.normal(size=(3, 6))), np.array([1, 2, 0.5]), np.ones(3)
    params = {"mean": [mean], "sd": [sd], "correlation": [correlation]}
    model = EMApproxHSMM.from_params(
        emission="multivariate_gaussian", emission_params=params, dwell_params={}
    )
    X = rng.normal(size=(4, 3))
    X[1, 0] = X[2, 1:] = X[3, 1] = np.nan
    covariance = correlation * np.outer(sd, sd)
    expected = [
        stats.multivariate_normal(mean[seen], covariance[np.ix_(seen, seen)]).logpdf(row[seen])
        for row, seen in zip(X, ~np.isnan(X), strict=True)
    ]
    assert_allclose(model.score_samples(X), expected, rtol=1e-10)


def test_the_interval_of_an_angle_is_right_in_every_direction():
    half_width = stats.vonmises.ppf(0.9, 3)
    for direction in np.linspace(-3, 3, 61):
        params = {"mean": [direction], "concentration": [3.0]}
        model = EMApproxHSMM.from_params(
            emission="von_mises", emission_params=params, dwell_params={}
        )
        ends = model.forecast(1, np.zeros((3, 1)), level=0.8)[["lower", "upper"]].iloc[0]
        assert_allclose(ends, [direction - half_width, direction + half_width], atol=1e-6)


@pytest.mark.parametrize("trials", [None, 12])
def test_multinomial_counts_match_scipy_with_partly_missing_rows(trials):
    share = np.array([0.1, 0.2, 0.3, 0.4])
    model = EMApproxHSMM.from_params(
        emission=MultinomialEmission(trials), emission_params={"share": [share]}, dwell_params={}
    )
    X = np.array([[1, 0, 5, 6], [2, np.nan, 3, np.nan], [0, 0, 0, np.nan], [np.nan, 12, 0, 0]])
    expected = []
    for row, seen in zip(X, ~np.isnan(X), strict=True):
        counts, shares = row[seen], share[seen] / share[seen].sum()
        if trials:
            counts = np.append(counts, trials - counts.sum())
            shares = np.append(share[seen], share[~seen].sum())
        expected.append(stats.multinomial.logpmf(counts, counts.sum(), shares))
    assert_allclose(model.score_samples(X), expected, atol=1e-12)


@pytest.mark.parametrize("trials", [None, 12])
def test_the_multinomial_m_step_ends_where_the_likelihood_is_level(trials):
    rng, family = np.random.default_rng(0), MultinomialEmission(trials)
    y = rng.multinomial(12, [0.2, 0.3, 0.5], 200).T.astype(float)
    y[rng.random(y.shape) < 0.3] = np.nan
    weights, params = rng.random((1, 200)), {"share": np.full((1, 3), 1 / 3)}
    for _ in range(100):
        params = family.maximise(y, weights, params, ())

    def total(logs):
        share = {"share": jax.nn.softmax(logs)}
        return weights[0] @ family.joint_log_density(np.nan_to_num(y), ~np.isnan(y), share)

    with jax.enable_x64(True):
        assert_allclose(jax.jit(jax.grad(total))(np.log(params["share"][0])), 0, atol=1e-8)


@pytest.mark.whole
def test_multinomial_states_are_found_whatever_the_totals():
    rng, states = np.random.default_rng(0), np.arange(800) // 25 % 2
    shares = np.array([[0.2, 0.3, 0.5], [0.4, 0.3, 0.3]])
    # The totals change in regimes of their own, which the states must not follow.
    totals = rng.poisson(np.where(np.arange(800) // 60 % 2, 400, 8))
    X = rng.multinomial(totals, shares[states])
    model = EMApproxHSMM(2, dwell="geometric", emission="multinomial", random_state=0).fit(X)
    assert np.mean(model.predict(X) == states) > 0.95
    assert_allclose(model.means_, shares, atol=0.008)  # four standard errors
    for method, argument in (("forecast", 3), ("sample", 3), ("pseudo_residuals", X)):
        with pytest.raises(ValueError, match=r"'multinomial' .* MultinomialEmission\(trials="):
            getattr(model, method)(argument)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"emission": MultinomialEmission(3)}, "row 1 add up to 4"),
        ({"emission": ["multinomial", "poisson", "poisson"]}, "2 or more columns"),
        ({"emission": "multinomial", "covariates": [2]}, "this model takes"),
    ],
)
def test_a_multinomial_refuses_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        EMApproxHSMM(2, **options).fit([[1, 1, 1], [2, 2, 0], [0, 1, 2]])
    with pytest.raises(ValueError, match="cannot be built on a multinomial"):
        Mixture("multinomial")


@pytest.mark.whole
@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n in COSTLY)) for n in FAMILIES]
)
def test_sampling_residuals_em_nuts_and_saving(name, tmp_path):
    source = truth(name)
    X, _ = source.sample(1280, random_state=0)
    # Residuals join the sampler, the density and the cdf: normal only if all three agree.
    assert stats.kstest(source.pseudo_residuals(X)[:, 0], "norm").pvalue > 0.001

    for model in (EMApproxHSMM(2, n_init=3, random_state=0), ApproxHSMM(2, **SHORT_RUN)):
        summary = model.set_params(dwell="geometric", emission=FAMILIES[name]).fit(X).summary()
        assert model.converged_
        for key, (value,) in source.summary().filter(like="emission", axis=0).iterrows():
            estimate, error = summary.loc[key].iloc[:2]
            assert abs(estimate - value) < 4 * error, key
        assert_allclose(model.means_, source.means_, rtol=0.3, atol=0.3)
    mean, lower, upper = model.forecast(1, level=0.8).iloc[0, :3]
    values = model.sample_forecast(1, n_paths=4000, random_state=0)[0][:, 0, 0]
    if model.emissions_[0].support == "circle":
        values = mean + np.angle(np.exp(1j * (values - mean)))
    error = np.sqrt(0.1 * 0.9 / len(values))
    for end, level in ((lower, 0.1), (upper, 0.9)):  # an atom at the end may hold the level
        assert np.mean(values < end) - 4 * error < level < np.mean(values <= end) + 4 * error
    model.save(tmp_path / "model")
    assert skhsmm.load(tmp_path / "model").log_likelihood(X) == model.log_likelihood(X)


@pytest.mark.whole
def test_categorical_states_with_the_same_mean_code_sample_without_divergences():
    probabilities = [[0.45, 0.1, 0.45], [0.1, 0.8, 0.1]]
    X, _ = truth("categorical", {"probabilities": probabilities}).sample(1280, random_state=0)
    model = ApproxHSMM(2, dwell="geometric", emission="categorical", **SHORT_RUN).fit(X)
    assert model.converged_
    assert_allclose(
        np.sort(model.params_["emission_probabilities"][:, 0, 1]), [0.1, 0.8], atol=0.08
    )


@pytest.mark.whole
def test_a_family_a_column_and_covariates_through_the_link():
    rng = np.random.default_rng(0)
    states, x = np.arange(1280) // 20 % 2, rng.normal(size=1280)
    slopes = np.array([0.5, -0.3])[states] * x
    tilts = np.exp(slopes[:, None] * np.arange(3))
    codes = (rng.random((1280, 1)) > (tilts / tilts.sum(1, keepdims=True)).cumsum(1)).sum(1)
    X = np.c_[rng.normal(5 * states + slopes), rng.poisson(4 * np.exp(slopes)), codes, x]
    families = ["gaussian", "poisson", "categorical"]
    model = EMApproxHSMM(
        2, dwell="geometric", emission=families, covariates=[3], n_init=2, random_state=0
    ).fit(X)
    # The least precise slope has a standard error of 0.055.
    assert_allclose(model.params_["emission_coef"][..., 0], [[0.5] * 3, [-0.3] * 3], atol=0.22)
    assert stats.kstest(model.pseudo_residuals(X).ravel(), "norm").pvalue > 0.001


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("poisson", 1.5, "whole numbers.*1.5.*row 3"),
        ("negative_binomial", -1, "whole numbers"),
        ("gamma", 0, "above 0.*zero_inflated_gamma"),
        ("zero_inflated_gamma", -2, "0 or more"),
        ("categorical", 0.5, "the codes 0 to 2"),
    ],
)
def test_a_value_outside_the_support_is_named(name, value, message):
    X = np.array([[1.0], [2], [1], [value], [2]])
    with pytest.raises(ValueError, match=message):
        EMApproxHSMM(2, emission=name).fit(X)
    with pytest.raises(ValueError, match=message):
        truth(name).predict(X)
