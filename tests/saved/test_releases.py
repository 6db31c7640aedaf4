"""The files in this folder come from released versions, and never change.

Those in ``v3_later`` were written by the last release of format version 3, after ``v3`` was frozen.
"""

import json
import pickle
from inspect import signature
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from sklearn.base import clone

import skhsmm
from tests.saved.cases import (
    CASES,
    DATA,
    LEVEL,
    Hinge,
    LogisticEmission,
    answers,
    answers_after_more_pieces,
    bare_objects,
    classifier_answers,
    data_of,
    search_answers,
    waveform_answers,
)

SAVED = Path(__file__).parent
ROUNDING = {"rtol": 1e-6, "atol": 1e-9}  # other CPUs and versions of XLA round differently
# Since version 4, the start law and the share of zeros answer to these models' terms differently.
# So a new fit must match today's likelihood at the top of an ascent from the saved estimates.
REDEFINED = ("vector_lags", "zero_terms")

# These fits are tiny, and some are rightly warned about.
pytestmark = [
    pytest.mark.whole,
    pytest.mark.filterwarnings(
        "ignore::sklearn.exceptions.ConvergenceWarning",
        "ignore::skhsmm.exceptions.SelectionWarning",
        "ignore::skhsmm.exceptions.UnusedStateWarning",
        "ignore::sklearn.exceptions.InconsistentVersionWarning",
    ),
]


def each(pattern, slow=()):
    paths = sorted(SAVED.glob(f"v*/{pattern}"))
    cases = [pytest.param(path, marks=[pytest.mark.slow] * (path.stem in slow)) for path in paths]
    return pytest.mark.parametrize("path", cases, ids=lambda p: f"{p.parent.name}/{p.stem}")


def load(path):
    return skhsmm.load(path, families=[LogisticEmission], terms=[Hinge])


def assert_same_answers(found, expected):
    assert set(expected["attributes"]) <= set(found["attributes"])
    assert_allclose(found["behaviour"], expected["behaviour"], **ROUNDING)
    for key in expected.keys() & {"labels", "n_parameters", "path"}:
        assert found[key] == expected[key]
    for name, values in expected.get("params", {}).items():
        assert_allclose(found["params"][name], values, **ROUNDING)
    if "evidence" in expected:
        (value, error), (recorded, recorded_error) = found["evidence"], expected["evidence"]
        assert abs(value - recorded) <= 4 * np.hypot(error, recorded_error)
    if "std_errors" in expected:
        # The Hessian comes from finite differences.
        assert_allclose(found["std_errors"], expected["std_errors"], rtol=1e-3, atol=1e-5)


def with_true_interval(recorded):
    """Version 3 gave the second forecast of an angle an interval of no width, opposite its mean.

    This works out the true ends from the recorded parameters and probabilities of the states.
    """
    numbers, params = recorded["behaviour"], recorded["params"]
    mean, lower, upper, *chances = numbers[16:22]
    assert lower == upper == pytest.approx(mean - np.pi)
    laws = stats.vonmises(params["emission_concentration"], params["emission_mean"])

    def excess(angle, level):
        return (laws.cdf(angle) - laws.cdf(mean - np.pi)) @ chances - level

    ends = [optimize.brentq(excess, mean - np.pi, mean + np.pi, (q,)) for q in (0.05, 0.95)]
    return recorded | {"behaviour": [*numbers[:17], *ends, *numbers[19:]]}


@each("*.skhsmm", slow=["memory"])
def test_models_open_whole(path, tmp_path):
    expected = json.loads(path.with_suffix(".json").read_text())
    if path == SAVED / "v3" / "angles.skhsmm":
        expected = with_true_interval(expected)
    load(path).save(tmp_path / "again")
    unpickled = pickle.loads(path.with_suffix(".pickle").read_bytes())
    for model in (load(path), unpickled, load(tmp_path / "again")):
        assert set(signature(type(model)).parameters) <= set(vars(model))
        assert_same_answers(answers(model, data_of(path.stem)), expected)


@each("*.skhsmm", slow=CASES.keys() - {"EMApproxHSMM", "ApproxHSMM", "covariates_em", "clock"})
def test_models_can_be_cloned_and_fitted_again(path):
    model, X = load(path), data_of(path.stem)
    twin = clone(model)
    assert repr(twin) == repr(model)
    oldest = path == min(SAVED.glob(f"v*/{path.name}"))  # the twins of later ones are the same
    if not (oldest and path.stem in CASES and hasattr(model, "params_")):
        return
    # Likelihoods are comparable only under the same automatic choices and the same penalty.
    if model.emission == "auto":
        twin.set_params(emission=model.emissions_)
    roughness = {name: value for name, value in model.params_.items() if "roughness" in name}
    refitted = clone(twin).fit(X, **CASES[path.stem][2])
    assert refitted.n_parameters_ == pytest.approx(model.n_parameters_, abs=0.1)  # splines' is real
    if len(model.modes_) == 1:  # among rivals, these short chains settle by the luck of rounding
        assert np.mean(refitted.predict(X) == model.predict(X)) > 0.97
    if hasattr(model, "log_likelihood_"):
        if roughness:
            refitted = twin.set_params(fixed=roughness).fit(X)
        elif path.stem in REDEFINED:
            model = twin.set_params(start_params=model.params_, n_init=1).fit(X)
        assert refitted.log_likelihood_ > model.log_likelihood_ - 1e-3


@each("OnlineFilter.pickle")
def test_filters_carry_on(path):
    online, model = pickle.loads(path.read_bytes()), load(path.parent / "ApproxHSMM.skhsmm")
    assert_allclose(online.update(DATA[100:]), model.filter_proba(DATA)[100:], **ROUNDING)


@each("MemoryFilter.pickle")
def test_filters_keep_their_memory(path):
    online, model = pickle.loads(path.read_bytes()), load(path.parent / "memory.skhsmm")
    assert_allclose(online.update(LEVEL[100:]), model.filter_proba(LEVEL)[100:], **ROUNDING)


@each("HSMMClassifier.pickle")
def test_classifiers_open_whole(path):
    expected = json.loads(path.with_suffix(".json").read_text())
    assert_allclose(classifier_answers(pickle.loads(path.read_bytes())), expected, **ROUNDING)


@each("waveforms/*.skhsmm")
def test_models_of_waveforms_open_whole(path):
    expected = json.loads(path.with_suffix(".json").read_text())
    for model in (load(path), pickle.loads(path.with_suffix(".pickle").read_bytes())):
        # Their features are worked out in single precision.
        assert_allclose(waveform_answers(model), expected, rtol=1e-4, atol=1e-4)


@each("pieces.pickle")
def test_a_fit_in_pieces_goes_on_learning(path):
    expected = json.loads(path.with_suffix(".json").read_text())
    found = answers_after_more_pieces(pickle.loads(path.read_bytes()))
    assert_allclose(found, expected, rtol=1e-3, atol=1e-4)  # an optimiser, and finite differences


@each("GridSearchCV.pickle")
def test_grid_searches_open_with_their_families_and_terms(path):
    expected, search = (
        json.loads(path.with_suffix(".json").read_text()),
        pickle.loads(path.read_bytes()),
    )
    assert_allclose(search_answers(search), expected, **ROUNDING)
    refitted = clone(search.estimator).set_params(**search.best_params_).fit(DATA)
    assert_allclose(refitted.score(DATA), expected[0], atol=1e-4)


@each("bare.pickle")
def test_bare_objects_open(path):
    found, expected = pickle.loads(path.read_bytes()), bare_objects()
    assert repr(found) == repr(expected)
    assert clone(found["prior"]).get_params() == expected["prior"].get_params()
    assert found["unfitted"].get_params().keys() == expected["unfitted"].get_params().keys()
