"""The module paths that pickles name."""

import copy
import pickle
import pickletools
from importlib import import_module
from importlib.machinery import PathFinder

import pytest

import skhsmm
from skhsmm import families, terms
from skhsmm._former_paths import PUBLIC_MODULES, PicklesByPublicName

# Up to format version 3, a pickle named the module that defined each class. These are the classes
# and scorers that were public then, and the one private class that a public attribute could hold.
RELEASED = {
    "actigraphy._model": "RestActivityModel",
    "estimators._bayes": "ApproxHSMM",
    "estimators._classifier": "HSMMClassifier",
    "estimators._em": "EMApproxHSMM",
    "estimators._harmonic": "HarmonicApproxHSMM",
    "estimators._online": "OnlineFilter",
    "families._base": "ColumnBelief Dwell DwellBelief Emission",
    "families._bounded": "BernoulliEmission BetaEmission BinomialEmission",
    "families._dwells": "EndlessDwell GammaDwell GeometricDwell LogNormalDwell MixtureDwell "
    "NegativeBinomialDwell PoissonDwell UnstructuredDwell",
    "families._emissions": "CategoricalEmission GammaEmission GaussianEmission "
    "MultivariateGaussianEmission NegativeBinomialEmission PoissonEmission StudentTEmission "
    "VonMisesEmission WrappedCauchyEmission ZeroInflatedGammaEmission "
    "ZeroInflatedNegativeBinomialEmission ZeroInflatedPoissonEmission",
    "families._histogram": "HistogramEmission",
    "families._log_t": "LogTDwell",
    "families._mixture": "Mixture",
    "families._skewed": "LogNormalEmission WeibullEmission",
    "families._zero_inflated": "ZeroInflated",
    "families.laws": "Beta Dirichlet Gamma InverseGamma Law LogNormal Normal Odds",
    "inference._evidence": "Evidence",
    "inference._frequency": "FrequencyPosterior",
    "metrics": "ForecastScorer RemainingTimeScorer forecast_log_score interval_coverage neg_crps",
    "model_selection._selector": "DwellSelector",
    "model_selection._thresholds": "ThresholdCheck",
    "preprocessing": "CircadianFeatures SqrtScaler",
    "priors": "Prior",
    "terms._base": "Term",
    "terms._factor": "Factor",
    "terms._lag": "Lag",
    "terms._linear": "Linear",
    "terms._memory": "Memory",
    "terms._periodic": "Periodic",
    "terms._spline": "Spline",
    "terms._steps": "Steps",
}
PUBLIC = [
    "skhsmm",
    "skhsmm.actigraphy",
    "skhsmm.families",
    "skhsmm.model_selection",
    "skhsmm.terms",
]


@pytest.mark.parametrize("module", RELEASED)
def test_paths_of_released_pickles_open(module):
    """If this fails after you moved a module, add its old path to skhsmm/_former_paths.py."""
    for name in RELEASED[module].split():
        assert callable(pickle.loads(f"cskhsmm.{module}\n{name}\n.".encode()))


@pytest.mark.parametrize("path", PUBLIC_MODULES)
def test_no_stand_in_hides_a_real_module(path):
    assert PathFinder.find_spec(path, import_module(path.rpartition(".")[0]).__path__) is None


@pytest.mark.parametrize("path", PUBLIC)
def test_public_classes_in_private_modules_pickle_by_public_name(path):
    module = import_module(path)
    handed_to_plug_ins = {"ColumnBelief", "DwellBelief", "Steps"}  # no model holds these
    for name in set(module.__all__) - handed_to_plug_ins:
        kind = getattr(module, name)
        if isinstance(kind, type) and "._" in kind.__module__:
            assert issubclass(kind, PicklesByPublicName), name


@pytest.mark.parametrize(
    ("value", "path"),
    [
        (skhsmm.EMApproxHSMM(4), "skhsmm:EMApproxHSMM"),
        (skhsmm.Evidence(-12.5, 0.25, True, "bridge", ""), "skhsmm:Evidence"),
        (families.Mixture("gamma", 3), "skhsmm.families:Mixture"),
        (families.GeometricDwell(), "skhsmm.families:GeometricDwell"),
        (terms.Periodic(24), "skhsmm.terms:Periodic"),
    ],
)
def test_new_pickles_name_public_paths(value, path):
    content = pickle.dumps(value)
    words = {word for _, word, _ in pickletools.genops(content) if str(word).startswith("skhsmm")}
    assert path in words
    assert [word for word in words if "._" in word] == ["skhsmm._former_paths"]
    for twin in (pickle.loads(content), copy.copy(value), copy.deepcopy(value)):
        assert type(twin) is type(value)
        assert repr(twin) == repr(value)
