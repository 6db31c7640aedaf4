"""The Bayesian estimator."""

import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Bunch
from sklearn.utils.validation import check_is_fitted

from .._limits import MAX_CHAINS, check_cells, check_choice, check_count, check_fraction
from .._model import Model, Params
from .._rows import Rows
from .._sequences import Frame
from .._space import Space, build_space
from .._warn import warn
from ..inference import _evidence, _nuts
from ..inference._ascent import covariance_at
from ..inference._diagnostics import mixing
from ..inference._dwell_laws import TOLERANCE, approximation_errors
from ..inference._evidence import Evidence
from ..inference._mode import Rule, find_peak
from ..inference._target import Target
from ..priors import Prior, complete
from ._advice import warn_of_cost
from ._base import BaseHSMM
from ._parameters import interval, tabulate

_WIDEST = 3.0  # no prior is much wider than this in the free coordinates


class ApproxHSMM(BaseHSMM):
    """Bayesian hidden semi-Markov model, in the approximation of Langrock and Zucchini.

    States are numbered by rising emission mean of the first observed column.

    Parameters
    ----------
    n_states : int, default=3
    dwell : str, Dwell, or a list with one a state; default="negative_binomial"
        The law of a visit's length; see `skhsmm.families.DWELLS`. ``"geometric"`` is the plain HMM.
    emission : str, Emission, or a list with one an observed column; default="gaussian"
        The law of an observation given the state; see `skhsmm.families.EMISSIONS`.
    thresholds : "auto", "prior", "exact", int or duration, or one a state; default="auto"
        The dwell beyond which a law is continued geometrically. ``"auto"`` keeps
        `approximation_error_` under 0.005; ``"prior"`` holds a dwell with prior probability 0.9;
        ``"exact"`` gives the exact HSMM, at a cost that is quadratic in the length of the series.
    prior : Prior, optional
        Whatever it leaves out gets a weak default on the data's scale.
    initial : {"stationary", "uniform", "entry"}, default="stationary"
        The law of the first row: the chain's own; uniform over all sub-states; or each state
        equally likely and just begun.
    covariates, hazard_covariates, transition_covariates : list of column names or positions
        Regressors of the emission mean, of the logit of each state's hazard, and of the logits of
        where a visit goes next. A column may be in several lists. All others are observed.
    inference : {"nuts", "laplace"}, default="nuts"
        ``"laplace"`` resamples importance draws from around the mode. It is quicker, and warns
        when its Pareto-k check fails.
    n_chains : int, default=4
    n_warmup : int, default=150
        Warm-up draws a chain. Few are needed, since chains start at the mode and are whitened.
    n_draws : int, default=500
        Kept draws a chain.
    target_accept : float, default=0.8
        Raise it if there are divergences.
    n_init : int, default=10
        Starts of the search for the highest mode, around which the chains then sample.
    backend : {"auto", "native", "jax"}, default="auto"
    n_jobs : int, optional
        Threads for starts and chains. By default all cores, or a joblib worker's share of them.
        Results do not depend on it.
    random_state : int, RandomState or Generator, optional
    verbose : "auto" or bool, default="auto"
        Show a progress bar; ``"auto"`` does so at a terminal or in a notebook.

    Attributes
    ----------
    means_ : ndarray of shape (n_states, observed columns)
        Emission means, with any covariates at their origin.
    dwell_means_ : ndarray of shape (n_states,)
        Mean dwells in steps.
    transitions_ : ndarray of shape (n_states, n_states)
        Where a visit goes when it ends.
    params_ : dict of ndarray
        The posterior mean of every parameter: ``emission_mean``, ``dwell_dispersion`` and so on.
    posterior_ : dict of ndarray
        Their draws, of shape (n_chains, n_draws, ...).
    thresholds_, approximation_error_ : ndarray of shape (n_states,)
        The thresholds, and the total variation between each dwell law and its approximation.
    prior_ : Prior
        The prior with nothing left out, in steps.
    diagnostics_ : Bunch
        ``max_rhat``, ``min_ess`` and ``n_divergences``; ``pareto_k`` for ``"laplace"``.
    converged_ : bool
        False, with a warning, if R-hat is above 1.05, an effective sample size is under 100, over
        1% of draws diverge, warm-up had under 20 draws, or Pareto k is above 0.7.
    covariate_origins_ : dict
        Where each covariate has no effect: 0, or its mean if 0 is far outside its range.
    observed_columns_ : ndarray
        Positions of the columns of X that are not covariates.
    backend_ : str
    n_parameters_ : int
    data_digest_ : str
        A hash of the observed values. Evidence can be compared only where it is equal.

    Examples
    --------
    >>> from skhsmm.datasets import make_actigraphy
    >>> X = make_actigraphy(random_state=0)[["activity"]] ** 0.5
    >>> model = ApproxHSMM(n_states=3, random_state=0).fit(X)
    >>> model.predict_proba(X).shape
    (1152, 3)
    """

    _threshold_rules = ("auto", "prior", "exact")
    _bayesian = True

    def __init__(
        self,
        n_states: int = 3,
        *,
        dwell: Any = "negative_binomial",
        emission: Any = "gaussian",
        thresholds: Any = "auto",
        prior: Prior | None = None,
        initial: str = "stationary",
        covariates: Any = None,
        hazard_covariates: Any = None,
        transition_covariates: Any = None,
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
        self.n_states = n_states
        self.dwell = dwell
        self.emission = emission
        self.thresholds = thresholds
        self.prior = prior
        self.initial = initial
        self.covariates = covariates
        self.hazard_covariates = hazard_covariates
        self.transition_covariates = transition_covariates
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
        """As in scikit-learn. ``prior__<setting>`` works without a prior, and changes a copy."""
        if any(name.startswith("prior__") for name in params):
            prior = params.get("prior", self.prior)
            params["prior"] = Prior() if prior is None else replace(prior)
        return super().set_params(**params)

    def _check_settings(self) -> None:
        check_choice("inference", self.inference, ("nuts", "laplace"))
        check_count("n_chains", self.n_chains, high=MAX_CHAINS)
        check_count("n_warmup", self.n_warmup, low=0)
        check_count("n_draws", self.n_draws, low=4)
        check_fraction("target_accept", self.target_accept)
        if not isinstance(self.prior, Prior | None):
            raise ValueError(f"prior must be a skhsmm.Prior or None, got {self.prior!r}.")

    def _fit_space(self, model: Model, rows: Rows, frame: Frame) -> tuple[Prior, Space]:
        given = self.prior or Prior()
        self.prior_ = complete(given, rows, model.n_states, model.emissions, frame.clock.to_steps)
        return self.prior_, self._space(model, rows)

    def _space(self, model: Model, rows: Rows) -> Space:
        return build_space(model, self.prior_, rows)

    def _estimate(
        self, target: Target, rule: Rule | None, rng: np.random.Generator
    ) -> tuple[Target, dict[str, Any]]:
        space = target.space
        check_cells("The posterior", self.n_chains * self.n_draws * space.size, "Keep fewer draws.")
        with ThreadPoolExecutor(1) as background:
            if self.inference == "nuts" and target.n_threads > 1:
                background.submit(_nuts.compile_sampler, target)
            target, peak = find_peak(
                target, rng, n_init=self.n_init, max_iter=500, tol=1e-5, rule=rule
            )
        covariance = covariance_at(target, peak.theta, widest=_WIDEST)
        sample = self._by_nuts if self.inference == "nuts" else self._by_importance
        for last_try in (False, False, True):
            draws, problems = sample(target, peak.theta, covariance, rng)
            point = {name: values.mean(axis=(0, 1)) for name, values in draws.items()}
            # The thresholds were chosen at the mode, and must hold at the mean as well.
            errors = approximation_errors(target.model, point, target.thresholds)
            if last_try or rule is None or errors.max() < TOLERANCE:
                break
            wider = np.maximum(rule(point), target.thresholds)
            if (wider == target.thresholds).all():
                break
            target = target.with_thresholds(wider)

        shape = (self.n_chains, self.n_draws)
        public = self._public({name: np.concatenate(chains) for name, chains in draws.items()})
        self.posterior_ = {k: v.reshape(shape + v.shape[1:]) for k, v in public.items()}
        self.converged_ = not problems
        if problems:
            message = f"The posterior sample has not converged: {'; '.join(problems)}."
            warn(message, ConvergenceWarning)
        return target, {"point": point, "mode": space.constrain(peak.theta), "draws": draws}

    def _by_nuts(
        self, target: Target, mode: np.ndarray, covariance: np.ndarray, rng: np.random.Generator
    ) -> tuple[Params, list[str]]:
        total = self.n_chains * (self.n_warmup + self.n_draws)
        warn_of_cost(target, total)
        with _progress_bar(self.verbose, total) as bar:
            trace = _nuts.sample(
                *(target, mode, covariance, rng),
                n_chains=self.n_chains,
                n_warmup=self.n_warmup,
                n_draws=self.n_draws,
                target_accept=self.target_accept,
                progress=bar.update if bar is not None else lambda count: None,
            )
        draws, divergences = target.space.constrain(trace.theta), int(trace.diverging.sum())
        flat = [values.reshape(self.n_chains, self.n_draws, -1) for values in draws.values()]
        rhats, sizes = mixing(np.concatenate(flat, axis=2))
        rhat, ess = float(np.fmax.reduce(rhats)), float(np.fmin.reduce(sizes))
        self.diagnostics_ = Bunch(max_rhat=rhat, min_ess=ess, n_divergences=divergences)
        self._importance: Evidence | None = None
        checks = {
            f"R-hat is {rhat:.2f} (raise n_draws, or try fewer states)": rhat <= 1.05,
            f"the effective sample size is {ess:.0f} (raise n_draws)": ess >= 100,
            f"{divergences} draws diverged (raise target_accept)": trace.diverging.mean() <= 0.01,
            f"n_warmup={self.n_warmup} is too short to tune the sampler": self.n_warmup >= 20,
        }
        return draws, [problem for problem, passed in checks.items() if not passed]

    def _by_importance(
        self, target: Target, mode: np.ndarray, covariance: np.ndarray, rng: np.random.Generator
    ) -> tuple[Params, list[str]]:
        count = max(self.n_chains * self.n_draws, 500)
        weighted = _evidence.adaptive_importance(target.values, mode, covariance, count, rng)
        theta = rng.choice(weighted.points, (self.n_chains, self.n_draws), p=weighted.weights())
        self.diagnostics_ = Bunch(
            max_rhat=np.nan, min_ess=weighted.ess(), n_divergences=0, pareto_k=weighted.pareto_k()
        )
        self._importance = weighted.evidence()
        problem = f"{self._importance.problem} (use inference='nuts')"
        return target.space.constrain(theta), [] if self._importance.converged else [problem]

    def log_evidence(self, method: str = "bridge", *, max_iter: int = 1000) -> Evidence:
        """The log marginal likelihood of the training data, around the mode that was sampled.

        Parameters
        ----------
        method : {"bridge", "importance", "laplace"}, default="bridge"
            Meng and Wong's bridge sampler; importance sampling from a Student-t; or the normal
            approximation at the mode. After ``inference="laplace"`` there are no chains to bridge
            from, so ``"bridge"`` gives the importance estimate, and says so in ``method``.
        max_iter : int, default=1000
            Of the bridge iteration.

        Returns
        -------
        Evidence
            With ``value``, ``standard_error`` and ``converged``. It warns when not converged.
        """
        check_choice("method", method, ("bridge", "importance", "laplace"))
        check_count("max_iter", max_iter)
        target, rng = self._target("the evidence"), np.random.default_rng([self._fit.seed, 2])
        draws = target.space.unconstrain(self._fit.draws or {})
        if method == "laplace":
            mode = target.space.unconstrain(self._fit.mode)
            covariance = covariance_at(target, mode, widest=_WIDEST)
            evidence = _evidence.laplace_method(target.values, mode, covariance, rng)
        elif self._importance is not None:
            evidence = self._importance
        elif method == "importance":
            evidence = _evidence.importance_sampling(target.values, draws, rng)
        else:
            evidence = _evidence.bridge_sampling(target.values, draws, rng, max_iter)
        if evidence.converged and not self.converged_ and method != "laplace":
            evidence = replace(evidence, converged=False, problem="the chains had not converged")
        if not evidence.converged:
            message = f"The {evidence.method} evidence is not to be trusted: {evidence.problem}."
            warn(message, ConvergenceWarning)
        return evidence

    def summary(self, level: float = 0.9) -> pd.DataFrame:
        """A row a parameter, such as ``dwell_mean[0]``, with its central interval at `level`.

        The columns are ``mean``, ``sd``, ``lower``, ``upper`` and, for NUTS, ``ess`` and ``rhat``.
        """
        check_is_fitted(self)
        level, n_chains = check_fraction("level", level), len(self.posterior_["transitions"])

        def describe(draws: np.ndarray) -> dict[str, np.ndarray]:
            columns = {
                "mean": draws.mean(axis=0),
                "sd": draws.std(axis=0),
                **interval(draws, level),
            }
            if self._importance is None:
                rhat, ess = mixing(draws.reshape(n_chains, -1, draws.shape[1]))
                columns |= {"ess": ess, "rhat": rhat}
            return columns

        flat = {name: np.concatenate(chains) for name, chains in self.posterior_.items()}
        return tabulate(self._entries(flat), describe)

    def to_arviz(self) -> Any:
        """The posterior as ArviZ's ``InferenceData``, with named dimensions."""
        check_is_fitted(self)
        try:
            import arviz
        except ImportError as error:
            raise ImportError("to_arviz needs ArviZ: install the extra, skhsmm[arviz].") from error
        roles, covariates = self._fit.roles, self._covariate_names()
        dims = {}
        for name, values in self.posterior_.items():
            second = {"emission": ["column"], "dwell": [], "hazard": []}
            axes = ["state", *second.get(name.split("_")[0], ["next_state"])]
            dims[name] = axes + [f"{name}_term"] * (values.ndim - 2 - len(axes))
        coords = {f"{name}_term": names for name, names in covariates.items() if names}
        coords["column"] = roles.named(roles.observed)
        return arviz.from_dict(posterior=self.posterior_, coords=coords, dims=dims)


def _progress_bar(verbose: Any, total: int) -> Any:
    if verbose == "auto":
        verbose = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not verbose:
        return nullcontext()
    from tqdm.auto import tqdm

    return tqdm(total=total, desc="NUTS", unit="draw", leave=False)
