"""How well other laws for the length of rest would explain the same recording."""

import pandas as pd
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from ... import ApproxHSMM
from ..._warn import caught
from .._hsmm import dwell_families, fit_hsmm


def compare_rest_dwells(hsmm: ApproxHSMM, levels: pd.Series, step: pd.Timedelta) -> pd.DataFrame:
    """A row a family: its log Bayes factor against the fitted one, and whether that is precise."""
    fits = {"negative_binomial": hsmm}
    for family in ("poisson", "geometric"):
        # Chains for each rival would triple the time, for a figure that is read by its size.
        rival = clone(hsmm).set_params(dwell=dwell_families(family), inference="laplace")
        fits[family] = fit_hsmm(rival, levels, step)
    with caught(ConvergenceWarning):  # the table says so instead
        evidence = [fit.log_evidence() for fit in fits.values()]
    rows = [
        (own.value - evidence[0].value, own.converged and evidence[0].converged) for own in evidence
    ]
    return pd.DataFrame(rows, index=list(fits), columns=["log_factor", "precise"])
