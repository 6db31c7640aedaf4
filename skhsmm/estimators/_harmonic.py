"""The Bayesian estimator that knows the time of day."""

from inspect import signature
from typing import Any

import numpy as np

from .._data._clocks import Harmonics
from .._data._periodicity import resolve_frequency
from .._data._roles import PARTS
from .._data._sequences import Frame
from .._limits import MAX_HARMONICS, check_choice, check_count
from ..priors import Prior
from ._bayes import ApproxHSMM


class HarmonicApproxHSMM(ApproxHSMM):
    """`ApproxHSMM` in which each state's level or switching follows its own sum of sinusoids.

    The phase of new rows comes from their time index. For waves on the emission mean, `summary`
    adds each one's ``amplitude``, its ``peak_time`` in steps after the first training row and, for
    dated rows, the ``peak_hour`` on the clock of that first peak.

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
    **others
        As in `ApproxHSMM`.

    Attributes
    ----------
    frequency_ : float
        Cycles per step.
    period_ : float
        Steps per cycle.
    frequency_draws_ : ndarray or None
        The sampler's draws, when the period was estimated.
    """

    def __init__(
        self,
        n_states: int = 3,
        *,
        period: Any = "auto",
        n_harmonics: int = 1,
        harmonics_on: Any = ("emission",),
        dwell: Any = "negative_binomial",
        emission: Any = "gaussian",
        thresholds: Any = "auto",
        prior: Prior | None = None,
        initial: Any = "stationary",
        allowed_transitions: Any = None,
        fixed: dict[str, Any] | None = None,
        tied: Any = None,
        order_by: str | None = "auto",
        covariates: Any = None,
        hazard_covariates: Any = None,
        transition_covariates: Any = None,
        random_effects: Any = None,
        subject_covariates: Any = None,
        lags: int = 0,
        emission_weight: Any = 1.0,
        start_params: dict[str, Any] | None = None,
        warm_start: bool = False,
        inference: str = "nuts",
        n_chains: int = 4,
        n_warmup: int = 150,
        n_draws: int = 500,
        target_accept: float = 0.8,
        n_init: int = 10,
        backend: str = "auto",
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: Any = "auto",
    ) -> None:
        # scikit-learn reads the arguments from this signature, so they must be spelt out again.
        self.period = period
        self.n_harmonics = n_harmonics
        self.harmonics_on = harmonics_on
        given = locals()
        super().__init__(**{name: given[name] for name in signature(ApproxHSMM).parameters})

    def _harmonics(self, frame: Frame, column: int, seed: int) -> Harmonics:
        count = check_count("n_harmonics", self.n_harmonics, high=MAX_HARMONICS)
        parts = np.array(self.harmonics_on, object, ndmin=1).tolist() or [self.harmonics_on]
        on = tuple(str(check_choice("harmonics_on", part, PARTS)) for part in parts)
        frequency, draws = resolve_frequency(
            self.period, frame, column, np.random.default_rng(seed)
        )
        return Harmonics(frequency, count, on, draws)
