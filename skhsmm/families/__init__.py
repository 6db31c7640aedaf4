"""The laws of how long a visit lasts (dwells) and of what is observed in it (emissions).

An estimator takes an instance wherever it takes a name. A family's parameters appear in its
``params_`` as ``dwell_<name>`` and ``emission_<name>``.
"""

from . import laws
from ._angles import VonMisesEmission, WrappedCauchyEmission
from ._base import ColumnBelief, Dwell, DwellBelief, Emission
from ._continuous import (
    BetaEmission,
    GammaEmission,
    GaussianEmission,
    LogNormalEmission,
    StudentTEmission,
    WeibullEmission,
)
from ._counts import (
    BernoulliEmission,
    BinomialEmission,
    CategoricalEmission,
    MultinomialEmission,
    NegativeBinomialEmission,
    PoissonEmission,
)
from ._dwells import (
    GammaDwell,
    GeometricDwell,
    LogNormalDwell,
    MixtureDwell,
    NegativeBinomialDwell,
    PoissonDwell,
    TableDwell,
    UnstructuredDwell,
)
from ._histogram import HistogramEmission
from ._log_t import LogTDwell
from ._mixture import Mixture
from ._multivariate import MultivariateGaussianEmission
from ._wrapper import NAMED_BASES
from ._zero_inflated import (
    ZeroInflated,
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
    "histogram": HistogramEmission,
    "bernoulli": BernoulliEmission,
    "multinomial": MultinomialEmission,
    "beta": BetaEmission,
    "lognormal": LogNormalEmission,
    "weibull": WeibullEmission,
    "wrapped_cauchy": WrappedCauchyEmission,
}
"""The names that an estimator's ``emission`` accepts, each with its class."""

NAMED_BASES.update(EMISSIONS)

__all__ = [
    "DWELLS",
    "EMISSIONS",
    "BernoulliEmission",
    "BetaEmission",
    "BinomialEmission",
    "CategoricalEmission",
    "ColumnBelief",
    "Dwell",
    "DwellBelief",
    "Emission",
    "GammaDwell",
    "GammaEmission",
    "GaussianEmission",
    "GeometricDwell",
    "HistogramEmission",
    "LogNormalDwell",
    "LogNormalEmission",
    "LogTDwell",
    "Mixture",
    "MixtureDwell",
    "MultinomialEmission",
    "MultivariateGaussianEmission",
    "NegativeBinomialDwell",
    "NegativeBinomialEmission",
    "PoissonDwell",
    "PoissonEmission",
    "StudentTEmission",
    "TableDwell",
    "UnstructuredDwell",
    "VonMisesEmission",
    "WeibullEmission",
    "WrappedCauchyEmission",
    "ZeroInflated",
    "ZeroInflatedGammaEmission",
    "ZeroInflatedNegativeBinomialEmission",
    "ZeroInflatedPoissonEmission",
    "laws",
]
