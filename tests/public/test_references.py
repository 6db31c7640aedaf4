"""The code that computes the references, against values recorded by other code."""

import json

import pytest

from tests.public import references

pytestmark = pytest.mark.whole


def test_likelihoods_agree_with_the_recorded_ones(data_dir):
    cases = json.loads((data_dir / "likelihoods.json").read_text())
    for (name, model), case in zip(references.MODELS.items(), cases, strict=True):
        X = references.recording(data_dir, name)
        assert model == case["model"], name
        # Seven decimals are recorded. The muskox figure is itself 1.8e-6 off, since log-gamma
        # cancels at its dispersion of 2e8.
        tolerance = 3e-6 if name == "muskox" else 1e-7
        recorded = pytest.approx(case["log_likelihood"], rel=0, abs=tolerance)
        assert references.log_likelihood(model, X) == recorded, name
        assert references.viterbi_counts(model, X) == case["viterbi_counts"], name


def test_device_facts_agree_with_the_recorded_ones(data_dir):
    recorded = json.loads((data_dir / "devices" / "expected.json").read_text())
    assert recorded.keys() == references.DEVICES.keys()
    for name, facts in recorded.items():
        found = references.device_facts(data_dir / "devices" / name)
        assert found == {key: facts[key] for key in found}, name
