"""Published values, a peer, and recursions that share no code with the library."""

import math

import numpy as np
import pytest
from hmmlearn.hmm import GaussianHMM
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from skhsmm import ApproxHSMM, EMApproxHSMM, HarmonicApproxHSMM, estimate_frequency
from tests import dense
from tests.public import references
from tests.public.references import recording
from tests.simulate import case_study, negative_binomial, two_regimes

pytestmark = pytest.mark.whole

THRESHOLDS = {"geometric": (1, 1, 1), "negative_binomial": (250, 50, 50), "poisson": (160, 40, 25)}


@pytest.mark.parametrize("name", references.MODELS)
def test_fixed_models_match_their_dense_likelihoods_and_paths(data_dir, name):
    given, X = references.MODELS[name], recording(data_dir, name)
    expected = references.log_likelihood(given, X)
    for backend in ["jax", "native"]:
        model = EMApproxHSMM.from_params(**given, backend=backend)
        # Log-gamma, if it cancelled at the muskox dispersion of 2e8, would be 2e-6 off.
        assert_allclose(model.log_likelihood(X), expected, rtol=0, atol=1e-8)
    # Both backends decode with the same program.
    assert np.bincount(model.predict(X)).tolist() == references.viterbi_counts(given, X)


@pytest.mark.parametrize(
    ("name", "options", "published", "tolerance"),
    [
        (
            "earthquakes",
            {"n_states": 2, "dwell": "geometric", "emission": "poisson"},
            342.3183,
            0.01,
        ),
        (
            "earthquakes",
            {"n_states": 3, "dwell": "geometric", "emission": "poisson"},
            329.4603,
            0.01,
        ),
        ("muskox", {"n_states": 3, "emission": "gamma"}, 4654.7641, 0.1),
    ],
)
def test_em_reaches_the_published_optima(data_dir, name, options, published, tolerance):
    for seed in range(3):
        model = EMApproxHSMM(**options, random_state=seed).fit(recording(data_dir, name))
        assert_allclose(-model.log_likelihood_, published, rtol=0, atol=tolerance)


def test_em_seeds_agree_and_do_not_collapse_onto_the_recordings_zeros(data_dir):
    X = recording(data_dir, "S16")
    models = [EMApproxHSMM(random_state=seed).fit(X) for seed in range(5)]
    assert np.ptp([model.log_likelihood_ for model in models]) < 0.05  # thresholds may differ
    assert min(model.params_["emission_sd"].min() for model in models) > 0.3


@pytest.mark.parametrize(
    ("dwell", "initial", "expected", "printed"),
    [
        pytest.param("geometric", "stationary", -1634.87, None, marks=pytest.mark.slow),
        ("geometric", "uniform", -1634.65, -1635.33),
        pytest.param("negative_binomial", "stationary", -1635.95, None, marks=pytest.mark.slow),
        ("negative_binomial", "uniform", -1636.49, -1632.42),
    ],
)
def test_case_study_evidence(data_dir, dwell, initial, expected, printed):
    y, prior = case_study(data_dir)
    model = ApproxHSMM(
        dwell=dwell, thresholds=THRESHOLDS[dwell], prior=prior, initial=initial, random_state=0
    ).fit(y)
    evidence = model.log_evidence()
    assert evidence.converged
    assert abs(evidence.value - expected) < 0.2
    assert abs(model.log_evidence("importance").value - evidence.value) < 0.2
    if printed:
        assert abs(evidence.value + math.log(sum(THRESHOLDS[dwell]) / 6) - printed) < 0.2
    if dwell == "negative_binomial":
        # The reference is given to two or three digits and has Monte Carlo error of its own.
        assert_allclose(model.dwell_means_, [88.9, 13.1, 10.1], atol=0.6)
        assert_allclose(model.params_["dwell_dispersion"], [0.68, 0.70, 1.24], atol=0.06)
        assert_allclose(model.means_[:, 0], [0.93, 3.18, 5.39], atol=0.015)
        assert_allclose(model.params_["emission_sd"][:, 0], [0.68, 1.13, 0.74], atol=0.015)


def test_poisson_dwells_lose_the_case_study(data_dir):
    y, prior = case_study(data_dir)
    options = {"thresholds": THRESHOLDS["poisson"], "prior": prior, "inference": "importance"}
    model = ApproxHSMM(dwell="poisson", **options, random_state=0).fit(y)
    assert -1727.5 < model.log_evidence().value < -1635.95 - 50


@pytest.mark.parametrize(
    ("dwell", "expected"),
    [("geometric", -1629.05), pytest.param("negative_binomial", -1629.25, marks=pytest.mark.slow)],
)
def test_harmonic_evidence(data_dir, dwell, expected):
    y, prior = case_study(data_dir)
    options = {"dwell": dwell, "thresholds": THRESHOLDS[dwell], "prior": prior, "n_draws": 300}
    model = HarmonicApproxHSMM(period=1 / 0.003453, **options, random_state=0).fit(y)
    assert abs(model.log_evidence().value - expected) < 0.2


@pytest.mark.filterwarnings("ignore::skhsmm.exceptions.ThresholdWarning")  # they are the paper's
@pytest.mark.slow
def test_the_harmonic_poisson_fit_converges(data_dir):
    y, prior = case_study(data_dir)
    options = {"dwell": "poisson", "thresholds": THRESHOLDS["poisson"], "initial": "uniform"}
    model = HarmonicApproxHSMM(period=1 / 0.003453, prior=prior, random_state=0, **options).fit(y)
    assert model.converged_
    assert model.log_evidence().converged


@pytest.mark.parametrize("seed", range(3))
def test_frequency_of_the_recording_as_it_is(data_dir, seed):
    posterior = estimate_frequency(recording(data_dir, "S16"), random_state=seed)
    assert abs(posterior.frequency - 0.003453) < 1e-5


@pytest.mark.parametrize("initial", ["entry", "stationary"])
def test_exact_thresholds_equal_a_recursion_over_segments(initial):
    y, means = two_regimes(60, dwell=(20, 9))[0], np.array([20.0, 9.0])
    model = EMApproxHSMM.from_params(
        emission_params={"mean": [0, 4], "sd": [2, 2]},
        dwell_params={"mean": means, "dispersion": [3, 0.5]},
        thresholds="exact",
        initial=initial,
    )
    laws, d = list(map(negative_binomial, means, [3, 0.5])), np.arange(1, 5000)
    whole = first = np.array([law.pmf(d) for law in laws])
    if initial == "stationary":  # the visit under way has the residual-life law
        first = np.array([law.sf(d - 1) for law in laws]) / means.mean()
    densities, ending = stats.norm.pdf(y, [0, 4], 2), np.zeros((61, 2))
    for end, state in np.ndindex(61, 2):
        for start in range(end):
            law, entered = (
                (whole[state], ending[start, 1 - state]) if start else (first[state], 0.5)
            )
            length = law[end - start - 1 :].sum() if end == 60 else law[end - start - 1]
            ending[end, state] += entered * length * densities[start:end, state].prod()
    assert_allclose(model.log_likelihood(y), np.log(ending[60].sum()), rtol=1e-10)


def test_geometric_dwells_equal_hmmlearn():
    matrix, means = np.array([[0.9, 0.07, 0.03], [0.1, 0.7, 0.2], [0.05, 0.15, 0.8]]), [0.0, 2, 4]
    peer = GaussianHMM(3, random_state=0)
    peer.startprob_, peer.transmat_ = dense.stationary(matrix), matrix
    peer.means_, peer.covars_ = np.c_[means], np.c_[[1.0, 0.5, 2]]
    leave, (X, _) = 1 - np.diag(matrix), peer.sample(500)
    model = EMApproxHSMM.from_params(
        emission_params={"mean": means, "sd": np.sqrt([1, 0.5, 2])},
        dwell="geometric",
        dwell_params={"mean": 1 / leave},
        transitions=(matrix - np.diag(1 - leave)).round(15) / leave[:, None],
    )
    assert_allclose(model.log_likelihood(X), peer.score(X), rtol=1e-12)
    assert_allclose(model.predict_proba(X), peer.predict_proba(X), atol=1e-10)
    assert_array_equal(model.predict(X), peer.predict(X))
