"""The laws of how long a visit lasts (dwells) and of what is observed in it (emissions).

An estimator takes an instance wherever it takes a name. A family's parameters appear in its
``params_`` as ``dwell_<name>`` and ``emission_<name>``.
"""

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
from ._log_t import LogTDwell

DWELLS: dict[str, type[Dwell]] = {
    "geometric": GeometricDwell,
    "poisson": PoissonDwell,
    "negative_binomial": NegativeBinomialDwell,
    "mixture": MixtureDwell,
    "unstructured": UnstructuredDwell,
    "gamma": GammaDwell,
    "lognormal": LogNormalDwell,
    "log_t": LogTDwell,
}
"""The names that an estimator's ``dwell`` accepts, each with its class."""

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
"""The names that an estimator's ``emission`` accepts, each with its class."""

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
    "LogTDwell",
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
