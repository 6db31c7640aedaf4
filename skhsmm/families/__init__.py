"""Dwell and emission families. An estimator takes an instance wherever it takes a name."""

from . import laws
from ._base import ColumnBelief, Dwell, DwellBelief, Emission
from ._dwells import (
    GammaDwell,
    GeometricDwell,
    LogNormalDwell,
    MixtureDwell,
    NegativeBinomialDwell,
    PoissonDwell,
    UnstructuredDwell,
)
from ._emissions import (
    CategoricalEmission,
    GammaEmission,
    GaussianEmission,
    MultivariateGaussianEmission,
    NegativeBinomialEmission,
    PoissonEmission,
    StudentTEmission,
    VonMisesEmission,
    ZeroInflatedGammaEmission,
    ZeroInflatedNegativeBinomialEmission,
    ZeroInflatedPoissonEmission,
)

DWELLS: dict[str, type[Dwell]] = {
    "geometric": GeometricDwell,
    "poisson": PoissonDwell,
    "negative_binomial": NegativeBinomialDwell,
    "mixture": MixtureDwell,
    "unstructured": UnstructuredDwell,
    "gamma": GammaDwell,
    "lognormal": LogNormalDwell,
}
"""The names that ``dwell`` accepts."""

EMISSIONS: dict[str, type[Emission]] = {
    "gaussian": GaussianEmission,
    "multivariate_gaussian": MultivariateGaussianEmission,
    "student_t": StudentTEmission,
    "von_mises": VonMisesEmission,
    "gamma": GammaEmission,
    "poisson": PoissonEmission,
    "negative_binomial": NegativeBinomialEmission,
    "categorical": CategoricalEmission,
    "zero_inflated_poisson": ZeroInflatedPoissonEmission,
    "zero_inflated_negative_binomial": ZeroInflatedNegativeBinomialEmission,
    "zero_inflated_gamma": ZeroInflatedGammaEmission,
}
"""The names that ``emission`` accepts."""

__all__ = [
    "DWELLS",
    "EMISSIONS",
    "CategoricalEmission",
    "ColumnBelief",
    "Dwell",
    "DwellBelief",
    "Emission",
    "GammaDwell",
    "GammaEmission",
    "GaussianEmission",
    "GeometricDwell",
    "LogNormalDwell",
    "MixtureDwell",
    "MultivariateGaussianEmission",
    "NegativeBinomialDwell",
    "NegativeBinomialEmission",
    "PoissonDwell",
    "PoissonEmission",
    "StudentTEmission",
    "UnstructuredDwell",
    "VonMisesEmission",
    "ZeroInflatedGammaEmission",
    "ZeroInflatedNegativeBinomialEmission",
    "ZeroInflatedPoissonEmission",
    "laws",
]
