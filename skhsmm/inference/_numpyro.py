"""The parts of numpyro that we use, imported without its changes to global filters."""

import logging
import warnings

_absl = logging.getLogger("absl")
_filters = list(_absl.filters)
with warnings.catch_warnings():
    from numpyro.infer.hmc import hmc
    from numpyro.infer.util import ParamInfo
_absl.filters[:] = _filters

__all__ = ["ParamInfo", "hmc"]
