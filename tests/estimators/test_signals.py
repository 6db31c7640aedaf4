"""Wide, smooth and circular signals, and the searches that they and text call for."""

from pydoc_data.topics import topics

import jax
import numpy as np
import pandas as pd
import pytest
from hmmlearn.hmm import CategoricalHMM, GaussianHMM
from jax.test_util import check_grads
from numpy.testing import assert_allclose
from scipy import signal, stats
from sklearn.base import clone
from sklearn.metrics import adjusted_rand_score

from skhsmm import ApproxHSMM, DwellSelector, EMApproxHSMM
from skhsmm._fitting._starts import over_windows
from skhsmm._fitting._target import ExpectingDensity
from skhsmm.exceptions import SelectionWarning
from skhsmm.families import EMISSIONS
from tests import dense
from tests.simulate import SHORT_RUN, two_regimes, visits

pytestmark = pytest.mark.whole

X, STATES = two_regimes()
HMM = EMApproxHSMM(2, emission="gaussian", dwell="geometric", n_init=3, random_state=0)


@pytest.mark.parametrize(
    ("tied", "kind"), [(None, "full"), (["emission_sd", "emission_correlation"], "tied")]
)
def test_full_covariances_reach_hmmlearns_optimum(tied, kind):
    rng = np.random.default_rng(0)
    wide = rng.normal(size=(400, 14)) @ rng.normal(size=(14, 14)) + STATES[:, None]
    peer = GaussianHMM(2, kind, n_iter=300, tol=1e-6, covars_prior=0, random_state=0)
    model = clone(HMM).set_params(emission="multivariate_gaussian", initial="fitted", tied=tied)
    model.fit(wide)
    assert (np.diff(model.history_) >= 0).all()
    peer.init_params, peer.means_ = "stc", np.array([wide[j == STATES].mean(0) for j in (0, 1)])
    assert model.log_likelihood_ > peer.fit(wide).score(wide) - 1e-3
    assert model.n_parameters_ == sum(peer._get_n_fit_scalars_per_param().values())


@pytest.mark.filterwarnings("ignore::skhsmm.exceptions.RepeatedValueWarning")  # they are counts
@pytest.mark.parametrize("name", ["gaussian", "multivariate_gaussian", "poisson", "categorical"])
def test_a_closed_form_m_step_is_the_numerical_maximum(name, monkeypatch):
    rng = np.random.default_rng(0)
    y = rng.poisson(1 + STATES[:, None] + rng.poisson(1, (400, 1)), (400, 3)).clip(max=4) * 1.0
    y[rng.random(y.shape) < 0.2] = np.nan
    family, weights = EMISSIONS[name]().for_values(np.array([4])), np.eye(2)[STATES].T
    model = clone(HMM).set_params(emission=family, n_init=1)
    with monkeypatch.context() as patch:
        patch.setattr("skhsmm._fitting._em.closed_blocks", lambda target: [])
        params = model.fit(y, known_states=STATES).params_
    expected = {k.removeprefix("emission_"): v for k, v in params.items() if "emission" in k}
    found = expected | ({"mean": 0 * expected["mean"]} if "mean" in expected else {})
    for _ in range(40):  # missing values make the correlated step an iteration
        found = family.maximise(y.T, weights, found, ())
    for key, values in expected.items():
        assert_allclose(found[key], values, atol=1e-3)  # the optimiser's tolerance


def test_wide_densities_have_true_gradients_and_no_lapack_call_that_could_deadlock():
    rng = np.random.default_rng(0)
    y, seen = rng.normal(size=(5, 20)), rng.random((5, 20)) > 0.2
    correlations = np.array([np.corrcoef(rng.normal(size=(5, 30))) for _ in range(3)])

    def density(correlation):
        params = {"mean": np.zeros(5), "sd": np.ones(5), "correlation": correlation + correlation.T}
        return EMISSIONS["multivariate_gaussian"]().joint_log_density(y, seen, params).sum()

    with jax.enable_x64():
        check_grads(jax.jit(density), (correlations[0],), order=1)
        assert "lapack" not in jax.jit(jax.vmap(jax.grad(density))).lower(correlations).as_text()


def test_a_fit_takes_no_hessian(monkeypatch):
    counted, evaluate = [], ExpectingDensity._batch
    monkeypatch.setattr(
        ExpectingDensity, "_batch", lambda *a: counted.append(len(a[1])) or evaluate(*a)
    )
    wide = np.random.default_rng(0).normal(size=(400, 14)) + 2 * STATES[:, None]
    model = clone(HMM).set_params(emission="multivariate_gaussian").fit(wide)
    assert sum(counted) < model.n_parameters_


def test_a_runaway_dispersion_stops_soon_at_the_poisson_limit(data_dir):
    motion = pd.read_csv(data_dir / "mocap/amc_86_03.csv.gz").drop(columns="label").to_numpy()[::8]
    model = EMApproxHSMM(
        7, emission="gaussian", dwell="negative_binomial", n_init=3, random_state=0
    ).fit(motion)
    assert model.converged_
    assert model.n_iter_ < 200
    assert model.params_["dwell_dispersion"].max() < 1e10


def test_starts_for_long_visits_see_the_level_and_the_spread_of_a_window():
    values = np.random.default_rng(0).normal(size=(60, 2))
    window = pd.DataFrame(values).rolling(9, center=True)
    expected = np.hstack([window.mean(), np.log(window.var(ddof=0) + 0.01) / 2])
    assert_allclose(over_windows(values, 9)[4:-4], expected[4:-4], atol=1e-12)


def test_text_is_fitted_as_well_as_by_ten_starts_of_hmmlearn():
    text = " ".join(topics[name] for name in sorted(topics)).lower()
    letters = list(" ".join("".join(c if "a" <= c <= "z" else " " for c in text).split())[:8000])
    codes = np.unique(letters, return_inverse=True)[1][:, None]
    peers = (
        CategoricalHMM(2, n_iter=200, implementation="scaling", random_state=s) for s in range(10)
    )
    best = max(peer.fit(codes).score(codes) for peer in peers)
    for seed in range(2):
        model = EMApproxHSMM(2, dwell="geometric", emission="categorical", initial="fitted")
        assert model.set_params(random_state=seed).fit(letters).log_likelihood_ > best - 0.01


def test_elk_reach_the_published_optimum(data_dir):
    table = pd.read_csv(data_dir / "elk.csv", index_col=["ID", "t"])
    water = (table["dist_water"] - table["dist_water"].mean()) / table["dist_water"].std()
    # There, the row that is moved to rules a move.
    tracks = table[["step", "angle"]].assign(water=water.groupby("ID").shift(-1).fillna(0))
    model = EMApproxHSMM(2, dwell="geometric", emission=["zero_inflated_gamma", "von_mises"])
    model.set_params(initial="fitted", hazard_covariates="water", random_state=0).fit(tracks)
    assert_allclose(model.log_likelihood_, -1887.446, rtol=0, atol=1e-3)


@pytest.fixture(scope="module")
def turning():
    """One state turns back, across the cut at pi."""
    return EMApproxHSMM.from_params(
        emission="von_mises",
        emission_params={"mean": [3.1, 1.0], "concentration": [6, 2]},
        dwell="geometric",
        dwell_params={"mean": [30, 10]},
    )


def test_forecasts_of_angles_are_circular(turning):
    history, grid = np.full((5, 1), -3.1), np.linspace(-np.pi, np.pi, 2000, endpoint=False)
    table = turning.forecast(4, history)
    masses = table.filter(like="state").to_numpy() @ stats.vonmises.pdf(
        grid, [[6], [2]], [[3.1], [1]]
    )
    masses /= masses.sum(axis=1, keepdims=True)
    assert_allclose(table["mean"], np.angle(masses @ np.exp(1j * grid)), atol=1e-9)
    turns = (grid - table[["lower"]].to_numpy()) % (2 * np.pi)
    inside = turns < (table["upper"] - table["lower"]).to_numpy()[:, None]
    assert_allclose((masses * inside).sum(axis=1), 0.9, atol=0.002)  # the grid
    assert (table["upper"] > np.pi).all()


def test_angles_are_fitted_and_scored_wherever_the_circle_is_cut(turning):
    angles, _ = turning.sample(600, random_state=0)
    model = ApproxHSMM(2, dwell="geometric", emission="von_mises", **SHORT_RUN)
    fits = [clone(model).fit((angles[:500] + turn) % (2 * np.pi)) for turn in (0, 2)]
    first, second = (fit.log_evidence() for fit in fits)
    assert abs(first.value - second.value) < 4 * np.hypot(
        first.standard_error, second.standard_error
    )
    assert (fits[0].summary().filter(like="emission_mean", axis=0)["sd"] < 0.15).all()
    scores = [
        fit.evaluate_forecasts((angles[500:] + turn) % (2 * np.pi), horizon=1)
        for fit, turn in zip(fits, (0, 2), strict=True)
    ]
    assert_allclose(scores[0].mean(), scores[1].mean(), atol=0.02)
    values = fits[0].sample_forecast(1, n_paths=20_000, random_state=0)[0].ravel()
    arcs = [
        np.abs(np.angle(np.exp(1j * (values - other)))).mean()
        for other in (angles[500], values[::-1])
    ]
    assert_allclose(scores[0]["crps"].iloc[0], arcs[0] - arcs[1] / 2, atol=0.02)
    with pytest.raises(ValueError, match=r"np\.radians"):
        model.fit(np.degrees(angles))


def test_a_weight_is_a_power_on_the_densities():
    params = {"emission_mean": [0, 4], "emission_sd": 1, "dwell_mean": [10, 5]}
    model = clone(HMM).set_params(fixed=params, emission_weight=0.3).fit(X)
    logs, matrix = stats.norm.logpdf(X, [0, 4]), np.array([[0.9, 0.1], [0.2, 0.8]])
    forward, _, value = dense.log_space(0.3 * logs, [matrix] * 400, np.array([2, 1]) / 3, (1, 1))
    assert_allclose(model.log_likelihood(X), value, rtol=1e-12)
    densities = (dense.by_state(forward, (1, 1)) * np.exp(logs)).sum(axis=1)
    assert_allclose(model.score_samples(X), np.log(densities), rtol=1e-10)


def test_weighted_fits_are_not_compared_silently():
    model = clone(HMM).set_params(emission_weight=0.5).fit(X)
    bayes = ApproxHSMM(2, dwell="geometric", emission_weight=0.5, inference="importance", n_init=2)
    for criterion in (
        model.aic,
        model.bic,
        model.icl,
        bayes.set_params(random_state=0).fit(X).log_evidence,
    ):
        with pytest.warns(SelectionWarning, match="no likelihood"):
            criterion()
    with pytest.raises(ValueError, match="emission_weight"):
        DwellSelector(HMM, {"emission_weight": [0.5, 1]}).fit(X)
    with pytest.raises(ValueError, match="emission_weight must be 'auto', or above 0"):
        model.set_params(emission_weight=0).fit(X)


def test_the_automatic_weight_sees_smoothness_and_not_regimes():
    rng = np.random.default_rng(0)
    path = visits(rng, [0, 1] * 5, [200, 200])
    white = rng.normal(size=len(path))
    smooth = signal.lfilter([np.sqrt(1 - 0.9**2)], [1, -0.9], white)
    fixed = {"dwell_mean": 200, "dwell_dispersion": 10}
    model = EMApproxHSMM(2, emission_weight="auto", fixed=fixed, n_init=2, random_state=0)
    assert model.fit((white + 2 * path)[:, None]).emission_weight_ > 0.8
    y = (smooth + 2 * path)[:, None]
    # The effective share of an autoregression's rows; a variogram of 2,000 rows is rough.
    assert 0.5 < model.fit(y).emission_weight_ / (0.1 / 1.9) < 2
    assert (
        adjusted_rand_score(path, model.predict(y))
        > 0.8
        > adjusted_rand_score(path, clone(HMM).fit(y).predict(y))
    )


def test_icl_is_the_bic_of_the_decoded_path():
    model = clone(HMM).fit(X)
    path, means = model.predict(X), model.dwell_means_
    moves = np.where(np.diff(path), 1 / means[path[:-1]], 1 - 1 / means[path[:-1]])
    law = stats.norm(model.means_[path], model.params_["emission_sd"][path])
    joint = np.log(means[path[0]] / means.sum()) + np.log(moves).sum() + law.logpdf(X).sum()
    assert_allclose(model.icl(X), 6 * np.log(400) - 2 * joint, rtol=1e-10)


@pytest.mark.filterwarnings("ignore::skhsmm.exceptions.UnusedStateWarning")
def test_a_winner_on_the_edge_of_the_grid_is_flagged():
    rng = np.random.default_rng(0)
    skewed = (10 * two_regimes(1200)[1] + rng.gamma(4, 0.5, 1200))[:, None]
    with pytest.warns(SelectionWarning, match="n_states=4, on the edge of the grid"):
        DwellSelector(HMM, {"n_states": [2, 3, 4]}, criterion="bic").fit(skewed)
    assert DwellSelector(HMM, {"n_states": [2, 3, 4]}).fit(skewed).best_index_ == 0
    assert DwellSelector(HMM, {"n_states": [2, 3, 4]}, criterion="icl").fit(skewed).best_index_ == 0
