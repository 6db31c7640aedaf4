"""The Bayesian estimator that knows the time of day."""

from inspect import signature

import numpy as np

from .._data._seeds import RandomState
from .._limits import MAX_HARMONICS, check_choice, check_count
from ..priors import Prior
from ..terms._steps import Duration
from . import _types
from ._bayes import ApproxHSMM
from ._settings import Harmonics

_KEYS = {"emission": "emission_mean", "hazard": "hazard", "transition": "transitions"}


class HarmonicApproxHSMM(ApproxHSMM):
    """A Bayesian HSMM for a series with a rhythm, such as that of the day.

    This is `ApproxHSMM`, with all of its attributes, in which each state's level or switching
    follows its own sum of sinusoids. The phase of new rows comes from their time index.

    For waves on the emission mean, `summary` adds each one's ``amplitude``, its ``peak_time`` in
    steps after the first training row and, for dated rows, the ``peak_hour`` on the clock of that
    first peak.

    Parameters
    ----------
    period : "auto", float or duration, default="auto"
        In steps, or a duration such as ``"24h"``. ``"auto"`` is the posterior mean from
        `estimate_frequency` on the first observed column, as in `CircadianFeatures`.
    n_harmonics : int, default=1
        How many multiples of the frequency to use.
    harmonics_on : str or list of str, default=("emission",)
        Any of ``"emission"``, ``"hazard"`` and ``"transition"``. With either of the last two, the
        stationary start is the law for that time of day, and the n-th harmonic's prior has 1 / n
        of ``switching_scale``.

    Other Parameters
    ----------------
    n_states, dwell, min_dwell, emission, thresholds, prior, initial, allowed_transitions, fixed
        The model, as in `ApproxHSMM`.
    tied, order_by, covariates, hazard_covariates, transition_covariates, lags, emission_weight
        The model, as in `ApproxHSMM`.
    observed, terms
        As in `ApproxHSMM`. The harmonics are a shorthand for a `~skhsmm.terms.Periodic` term.
    random_effects, subject_covariates
        Differences between subjects, as in `ApproxHSMM`.
    inference, n_chains, n_warmup, n_draws, target_accept, n_init, start_params, warm_start
        The search and the sampler, as in `ApproxHSMM`.
    backend, n_jobs, random_state, verbose
        As in `ApproxHSMM`.

    Attributes
    ----------
    frequency_, period_, frequency_draws_
        As in `CircadianFeatures`. The other attributes are those of `ApproxHSMM`.

    References
    ----------
    Hadj-Amar, Jewson and Fiecas (2022), arXiv:2006.09061.

    Examples
    --------
    >>> from skhsmm import HarmonicApproxHSMM
    >>> from skhsmm.datasets import make_actigraphy
    >>> X = make_actigraphy(epoch="30min")[["activity"]] ** 0.5
    >>> model = HarmonicApproxHSMM(
    ...     2, period="24h", emission="gaussian", dwell="geometric", random_state=0
    ... ).fit(X)
    >>> round(model.period_)
    48
    >>> model.summary().filter(like="peak_hour", axis=0).index.tolist()  # [state, harmonic]
    ['peak_hour[0, 1]', 'peak_hour[1, 1]']
    """

    def __init__(
        self,
        n_states: int | str = 3,
        *,
        period: Duration = "auto",
        n_harmonics: int = 1,
        harmonics_on: _types.Names = ("emission",),
        dwell: _types.DwellLike = "auto",
        min_dwell: _types.MinDwell = None,
        emission: _types.EmissionLike = "auto",
        thresholds: _types.Thresholds = "auto",
        prior: Prior | None = None,
        initial: _types.NameOrArray = "auto",
        allowed_transitions: _types.NameOrArray | None = None,
        fixed: _types.Values = None,
        tied: _types.Names = None,
        order_by: str | None = "auto",
        observed: _types.Columns = None,
        terms: _types.Terms = None,
        covariates: _types.Columns = None,
        hazard_covariates: _types.Columns = None,
        transition_covariates: _types.Columns = None,
        random_effects: _types.Names = None,
        subject_covariates: _types.Columns = None,
        lags: _types.Lags = 0,
        emission_weight: float | str = 1.0,
        start_params: _types.Values = None,
        warm_start: bool = False,
        inference: str = "nuts",
        n_chains: int = 4,
        n_warmup: int = 150,
        n_draws: int = 500,
        target_accept: float = 0.8,
        n_init: int = 10,
        backend: str = "auto",
        n_jobs: int | None = None,
        random_state: RandomState = None,
        verbose: bool | str = "auto",
    ) -> None:
        # scikit-learn reads the arguments from this signature, so they must be spelt out again.
        self.period = period
        self.n_harmonics = n_harmonics
        self.harmonics_on = harmonics_on
        given = locals()
        super().__init__(**{name: given[name] for name in signature(ApproxHSMM).parameters})

    def _harmonics(self) -> Harmonics:
        count = check_count("n_harmonics", self.n_harmonics, high=MAX_HARMONICS)
        parts = np.array(self.harmonics_on, object, ndmin=1).tolist() or [self.harmonics_on]
        keys = (_KEYS[check_choice("harmonics_on", part, _KEYS)] for part in parts)
        return Harmonics(self.period, count, tuple(dict.fromkeys(keys)))
