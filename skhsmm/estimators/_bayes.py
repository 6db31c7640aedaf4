"""The Bayesian estimator."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from .._data._seeds import RandomState
from .._fitting._estimation import Bayes
from .._fitting._modes import total_evidence
from .._fitting._posterior import Posterior
from .._hsmm._parameter import Params
from .._limits import MAX_CHAINS, MAX_STARTS, check_choice, check_count, check_fraction
from .._warn import warn
from ..inference import _numpyro  # noqa: F401  (Importing it later, on a thread, is not safe.)
from ..inference._evidence import EVIDENCE_METHODS, Evidence
from ..inference._methods import METHODS, Nuts
from ..priors import Prior
from . import _summary, _types
from ._base import BaseHSMM


class ApproxHSMM(BaseHSMM):
    """Split a time series into hidden states and learn how long each lasts, with uncertainty.

    A hidden semi-Markov model (HSMM) is like a mixture model whose component persists in time. The
    series *visits* one state, stays for a random number of steps called the *dwell*, and moves on
    to another. Each row is drawn from the *emission* law of the current state. A hidden Markov
    model (HMM) is the special case of geometric dwells, in which a visit is as likely to end at
    one step as at any other.

    For speed, each dwell law is followed exactly up to a *threshold*, and continued geometrically
    beyond it. The model is then an HMM on *sub-states*, which count the steps of a visit. This
    estimator samples the posterior of the parameters; `EMApproxHSMM` maximises the likelihood.

    Parameters
    ----------
    n_states : int or "auto", default=3
        The number of hidden states. ``"auto"`` takes from 1 to 10. It adds a state only while that
        state lasts in time, and not where it merely mends the shape of the others.
    dwell : str, Dwell, or a list with one per state; default="auto"
        The law of a visit's length; see `skhsmm.families.DWELLS`. ``"geometric"`` is the plain HMM.
        ``"auto"`` is the negative binomial. It becomes gamma for visits that are more regular than
        that allows, and geometric where it would collapse onto single steps.
    min_dwell : int or duration, or one per state; optional
        The shortest possible visit. It works with every dwell law, and ``dwell_mean`` stays the
        mean of whole visits. Only a visit that a sequence's start or end cuts off can be shorter.
        By default it is 1, but ``dwell="auto"`` raises it where a smooth signal would flicker.
    emission : str, Emission, or a list with one per observed column; default="auto"
        The law of an observation given the state; see `skhsmm.families.EMISSIONS`. ``"auto"`` is
        the simplest family that fits each column. It keeps a family whose parameters are named in
        another argument, so that ``tied=["emission_sd"]`` gives a Gaussian.
    thresholds : "auto", "prior", "exact", int or duration, or one per state; default="auto"
        The dwell beyond which a law is continued geometrically. ``"auto"`` aims at an
        `approximation_error_` under 0.005. ``"prior"`` takes the dwell that is not exceeded with
        prior probability 0.9. ``"exact"`` gives the exact HSMM, at a cost that is quadratic in the
        length of the series.
    prior : Prior, optional
        Whatever it leaves out gets a weak default on the data's scale.
    initial : {"auto", "stationary", "uniform", "entry", "fitted", "under way"} or array
        Where a sequence begins. ``"stationary"`` is the long-run law of the chain, as if recording
        began at an arbitrary time. ``"uniform"`` makes all sub-states equally likely. Under the
        next two a visit has just begun, in a state that has equal probabilities (``"entry"``) or
        fitted ones; an array of shape (n_states,) gives them. ``"under way"`` fits them too, but
        meets the visit at a random moment. The default, ``"auto"``, is stationary unless many
        sequences show otherwise, or the chain leaves some states for good.
    allowed_transitions : {"left_to_right", "cycle"} or array, optional
        Which state may follow which, as booleans of shape (n_states, n_states); by default any
        other. A state with no way out is absorbing.
    fixed : dict, optional
        Values to hold, by their names in `params_`. One value serves all states, NaN leaves an
        entry free, and mean dwells take durations.
    tied : list of str, optional
        Parameters that all states share, such as ``["emission_sd"]``.
    order_by : "auto", a parameter's name or None; default="auto"
        What numbers the states that nothing else tells apart. ``"auto"`` takes the first column's
        mean, and matches each draw's states to the mode's. A name puts every draw in that order.
    observed : list of str or int, optional
        The columns of X to model; by default all that are not covariates. Other columns that no
        term names are left out, and may hold anything.
    terms : dict, optional
        What parameters depend on, as in ``{"hazard": [Spline("water"), "temperature"]}``. A key is
        an emission parameter, perhaps with a ``[column]``; ``"dwell_mean"``; ``"hazard"``, the
        chance that a visit ends now; ``"transitions"``; or ``"initial"``, the first state of a
        sequence. See `skhsmm.terms`.
    covariates, hazard_covariates, transition_covariates : list of str or int, optional
        Shorthands for linear terms on ``"emission_mean"``, ``"hazard"`` and ``"transitions"``.
    random_effects : list of str, optional
        Parameters that differ between subjects, such as ``["emission_mean", "dwell_mean"]``. Each
        subject has a normal offset on the scale of the link, with a spread per state.
    subject_covariates : list of column names or positions, optional
        Columns that are constant within a subject, and shift those same parameters.
    lags : int, or list of steps or durations; default=0
        A shorthand for a `~skhsmm.terms.Lag` with these lags on ``"emission_mean"``.
    emission_weight : float or "auto", default=1.0
        A power on the emission densities, for rows that are too alike to count as independent.
    start_params : dict, optional
        Values to begin the search from, in the form of `fixed`.
    warm_start : bool, default=False
        Begin the search at the last fit.
    inference : {"nuts", "importance", "auto"}, default="nuts"
        ``"importance"`` resamples weighted draws from around each mode. It is quicker, and warns
        when its check fails. ``"auto"`` then goes on to NUTS.
    n_chains : int, default=4
        The number of NUTS chains. Importance sampling gives its draws the same shape.
    n_warmup : int, default=150
        Warm-up draws per chain. Few are needed, since chains start at the mode and are whitened.
    n_draws : int, default=500
        Kept draws per chain.
    target_accept : float, default=0.8
        The acceptance rate that NUTS aims at. Raise it if there are divergences.
    n_init : int, default=10
        Starts of the search for modes. Each mode that carries weight is then sampled.
    backend : {"auto", "native", "jax"}, default="auto"
        The C++ kernel or the slower pure JAX; ``"auto"`` takes the kernel where it runs.
    n_jobs : int, optional
        Threads for starts and chains. By default all cores, or a joblib worker's share of them.
        Results do not depend on it.
    random_state : int, RandomState or Generator, optional
        Seeds the fit, and the methods that draw unless they are given a seed of their own.
    verbose : "auto" or bool, default="auto"
        Show the progress of a fit that takes more than a few seconds; ``"auto"`` does so at a
        terminal or in a notebook.

    Attributes
    ----------
    means_ : ndarray of shape (n_states, observed columns)
        Emission means, with any covariates at their origin.
    dwell_means_ : ndarray of shape (n_states,)
        Mean dwells in steps. Under terms, they are those of the visits in the training data, and
        ``params_`` holds the intercepts.
    transitions_ : ndarray of shape (n_states, n_states)
        Row j holds the probabilities of the next state when a visit to state j ends.
    params_ : dict of ndarray
        The mean of every parameter in the heaviest mode: ``emission_mean``, ``dwell_dispersion``
        and so on.
    posterior_ : dict of ndarray
        Their draws from all modes, of shape (n_chains, n_draws, ...).
    modes_ : DataFrame
        One row per mode: its ``weight``, and each state's first mean and mean dwell.
    subjects_, subject_params_ : Index, dict of ndarray
        With random effects: the subjects, and each one's posterior mean of those parameters. Then
        `params_` and `posterior_` are the population's, with ``<name>_spread`` and
        ``<name>_effect`` on the scale of the link.
    state_names_ : ndarray
        If ``known_states`` held names. Methods that give states then give these.
    symbols_ : dict
        If any column held text: its symbols, in the order of their codes.
    thresholds_, approximation_error_ : ndarray of shape (n_states,)
        The thresholds, and the total variation between each dwell law and its approximation.
    prior_ : Prior
        The prior with nothing left out, in steps.
    diagnostics_ : Bunch
        ``max_rhat``, ``min_ess``, ``min_ess_tail``, ``n_divergences`` and ``n_max_tree_depth`` for
        NUTS; ``min_ess`` and ``pareto_k`` for importance sampling.
    inference_ : {"nuts", "importance"}
        The method that gave the draws.
    converged_ : bool
        False, with a warning, if R-hat is above 1.05, an effective sample size is under 100, over
        1% of draws diverge, warm-up had under 20 draws, or Pareto k is above 0.7 (or above
        1 - 1 / log10(n), if that is less, for n weighted points).
    terms_ : dict
        The fitted terms, shorthands included. As the ``terms`` of another estimator they keep their
        origins and knots, so with ``fixed=params_`` they rebuild the model on other rows.
    covariate_origins_ : dict
        Where each covariate has no effect: 0, or its mean if 0 is far outside its range.
    lag_origins_ : ndarray
        With lags: what each column's are measured from, by the same rule.
    emissions_ : list of Emission
        The family of each observed column, with ``"auto"`` resolved.
    dwells_, min_dwell_ : list of Dwell, and ndarray of shape (n_states,)
        Each state's dwell family, and its shortest visit in steps.
    n_states_, initial_ : int, str
        The number of states, and the name of the start law.
    emission_weight_ : float
        The weight in use, with ``"auto"`` resolved.
    observed_columns_ : ndarray
        Positions of the columns of X that are modelled.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if they had any.
    backend_ : {"native", "jax"}
        The back end of the fit.
    n_parameters_ : int or float
        The number of free parameters. Under EM, a smooth counts for its effective number.
    data_digest_ : str
        A hash of the observed values. Evidence can be compared only where it is equal.

    See Also
    --------
    EMApproxHSMM : The same model, fitted by maximum likelihood.
    HarmonicApproxHSMM : The same model with a rhythm, such as the time of day.
    DwellSelector : Chooses among dwell laws and other settings.

    References
    ----------
    Hadj-Amar, Jewson and Fiecas (2022). Bayesian approximations to hidden semi-Markov models
    for telemetric monitoring of physical activity. arXiv:2006.09061.

    Langrock and Zucchini (2011). Hidden Markov models with arbitrary state dwell-time
    distributions. Computational Statistics & Data Analysis 55, 715-724.

    Hoffman and Gelman (2014). The No-U-Turn sampler: adaptively setting path lengths in
    Hamiltonian Monte Carlo. Journal of Machine Learning Research 15, 1593-1623.

    Examples
    --------
    Four simulated days from noon, in which state 0 turns out to be the night:

    >>> from skhsmm import ApproxHSMM
    >>> from skhsmm.datasets import make_actigraphy
    >>> X = make_actigraphy(epoch="30min")[["activity"]] ** 0.5
    >>> model = ApproxHSMM(2, dwell="geometric", inference="importance", random_state=0).fit(X)
    >>> model.means_.round().tolist()
    [[1.0], [4.0]]
    >>> model.predict(X)[20:26].tolist()
    [1, 1, 1, 0, 0, 0]
    >>> model.posterior_["dwell_mean"].shape
    (4, 500, 2)
    """

    def __init__(
        self,
        n_states: int | str = 3,
        *,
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
        self.n_states = n_states
        self.dwell = dwell
        self.min_dwell = min_dwell
        self.emission = emission
        self.thresholds = thresholds
        self.prior = prior
        self.initial = initial
        self.allowed_transitions = allowed_transitions
        self.fixed = fixed
        self.tied = tied
        self.order_by = order_by
        self.observed = observed
        self.terms = terms
        self.covariates = covariates
        self.hazard_covariates = hazard_covariates
        self.transition_covariates = transition_covariates
        self.random_effects = random_effects
        self.subject_covariates = subject_covariates
        self.lags = lags
        self.emission_weight = emission_weight
        self.start_params = start_params
        self.warm_start = warm_start
        self.inference = inference
        self.n_chains = n_chains
        self.n_warmup = n_warmup
        self.n_draws = n_draws
        self.target_accept = target_accept
        self.n_init = n_init
        self.backend = backend
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def set_params(self, **params: Any) -> Self:
        """Set the estimator's parameters, as in scikit-learn.

        Parameters
        ----------
        **params
            New values by name. ``prior__<setting>`` works even without a prior, and changes a copy.

        Returns
        -------
        self
            The estimator.
        """
        if any(name.startswith("prior__") for name in params):
            prior = params.get("prior", self.prior)
            params["prior"] = Prior() if prior is None else replace(prior)
        return super().set_params(**params)

    def _restored(self) -> None:
        if self.inference == "laplace":  # Files of release 0.1 may hold this former name.
            self.inference = "importance"
        super()._restored()

    def _estimation(self) -> Bayes:
        if not isinstance(self.prior, Prior | None):
            raise ValueError(f"prior must be a skhsmm.Prior or None, got {self.prior!r}.")
        nuts = Nuts(
            n_chains=check_count("n_chains", self.n_chains, high=MAX_CHAINS),
            n_warmup=check_count("n_warmup", self.n_warmup, low=0),
            n_draws=check_count("n_draws", self.n_draws, low=4),
            target_accept=check_fraction("target_accept", self.target_accept),
        )
        return Bayes(
            n_init=check_count("n_init", self.n_init, high=MAX_STARTS),
            prior=self.prior or Prior(),
            method=METHODS[check_choice("inference", self.inference, METHODS)](nuts),
            n_kept=nuts.n_chains * nuts.n_draws,
            sort_draws=self.order_by not in ("auto", None),
        )

    def log_evidence(self, method: str = "bridge", *, max_iter: int = 1000) -> Evidence:
        """The log marginal likelihood of the training data, summed over the modes.

        Parameters
        ----------
        method : {"bridge", "importance", "laplace"}, default="bridge"
            Meng and Wong's bridge sampler; importance sampling from a Student-t; or the normal
            approximation at the mode. After importance sampling there are no chains to bridge
            from, so ``"bridge"`` gives the importance estimate, and says so in ``method``.
        max_iter : int, default=1000
            The most iterations of the bridge sampler.

        Returns
        -------
        Evidence
            With ``value``, ``standard_error`` and ``converged``. It warns when not converged.
            With random effects it comes from the fit, whatever the `method`, and is refused with a
            ``ValueError`` unless its check passed.

        References
        ----------
        Meng and Wong (1996). Simulating ratios of normalizing constants via a simple identity: a
        theoretical exploration. Statistica Sinica 6, 831-860.
        """
        check_choice("method", method, EVIDENCE_METHODS)
        check_count("max_iter", max_iter)
        posterior, rng = self._model.posterior, np.random.default_rng([self._model.seed, 2])
        self._warn_if_weighted("evidence")
        if self._model.hsmm.effects is not None:
            return _checked_evidence(posterior)
        target = self._target("the evidence")
        evidence = total_evidence(target, posterior.modes, method, rng, max_iter)
        if evidence.converged and posterior.problems and method != "laplace":
            evidence = replace(evidence, converged=False, problem="the chains had not converged")
        if not evidence.converged:
            message = f"The {evidence.method} evidence is not to be trusted: {evidence.problem}."
            warn(message, ConvergenceWarning)
        return evidence

    def _std_errors(self) -> Params:
        draws = self._model.posterior.draws or {}
        return {
            name: np.nan_to_num(values, posinf=0.0).std(axis=(0, 1))
            for name, values in draws.items()
        }

    def summary(self, level: float = 0.9, *, subjects: bool = False) -> pd.DataFrame:
        """A table of the parameters and their uncertainty.

        Parameters
        ----------
        level : float, default=0.9
            Probability of the central intervals.
        subjects : bool, default=False
            With random effects, add each subject's own values, in rows such as
            ``subject_dwell_mean[ann, 0]``.

        Returns
        -------
        DataFrame
            One row per parameter, such as ``dwell_mean[0]``. The columns are ``mean``, ``sd``,
            ``lower``, ``upper`` and, for NUTS, the bulk ``ess``, ``rhat`` and ``ess_tail``. If
            anything is fixed or tied, ``constraint`` says which.
        """
        model, level = self._model, check_fraction("level", level)
        draws = model.posterior.draws or {}
        entries = _summary.entries(model, draws) | _summary.wave_entries(model, draws)
        entries |= _summary.subject_entries(model) if subjects else {}
        values = np.stack(list(entries.values()), axis=-1)
        columns = _summary.of_draws(values, level, model.posterior.has_chains)
        return _summary.table(model, columns, list(entries))

    def to_arviz(self) -> Any:
        """Hand the draws to ArviZ, which comes with ``skhsmm[arviz]``.

        Returns
        -------
        DataTree, or InferenceData before ArviZ 1.0
            The group ``posterior``, with named dimensions, and any statistics of the sampler as
            ``sample_stats``. Importance sampling has no chains, so its draws come as one, without
            an R-hat, and ``posterior.attrs`` holds their ``pareto_k`` and ``min_ess``.
        """
        model = self._model
        try:
            import arviz
        except ImportError as error:
            raise ImportError("to_arviz needs ArviZ: install the extra, skhsmm[arviz].") from error
        posterior = model.posterior
        draws = posterior.draws if posterior.has_chains else posterior.as_one_chain()
        # ArviZ 0 takes these as keywords, which the types of ArviZ 1 do not know.
        groups: dict[str, Any] = {"posterior": draws, "sample_stats": posterior.statistics}
        groups = {name: group for name, group in groups.items() if group}
        dims = {name: list(one.dims) for name, one in model.spec.unordered.items()}
        coords = {dim: list(names) for dim, names in _summary.axis_labels(model).items() if names}
        if arviz.__version__.startswith("0."):
            data = arviz.from_dict(**groups, coords=coords, dims=dims)
        else:
            data = arviz.from_dict(groups, coords=coords, dims=dims)
        data["posterior"].attrs.update(posterior.diagnostics, inference=posterior.method)
        if posterior.problems and not posterior.has_chains:
            problems = "; ".join(posterior.problems)
            warn(f"ArviZ cannot tell that these draws are poor: {problems}.", ConvergenceWarning)
        return data


def _checked_evidence(posterior: Posterior) -> Evidence:
    evidence = posterior.modes[0].evidence
    if evidence is not None and evidence.converged and not posterior.problems:
        return evidence
    problem = "there are too many of them" if evidence is None else evidence.problem
    raise ValueError(
        f"The evidence is refused under these random_effects: {problem or posterior.problems[0]}. "
        "Compare such models by cross-validation, as DwellSelector does with criterion='cv'."
    )
