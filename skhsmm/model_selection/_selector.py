"""Model selection by evidence, information criteria or cross-validated forecasts."""

from collections.abc import Callable, Sequence
from functools import partial
from inspect import getdoc, signature
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator, DensityMixin, MetaEstimatorMixin, clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import ParameterGrid
from sklearn.utils import Tags, get_tags
from sklearn.utils.validation import check_is_fitted

from .._data._labels import in_one_piece
from .._data._tables import as_table, check_y, read_values
from .._limits import check_choice
from .._storage import Storable
from ..estimators._bayes import ApproxHSMM
from ..estimators._delegation import delegate
from ..estimators._online import OnlineFilter, stream
from ..estimators._pipelines import fit_with, last_step, layers
from ..estimators._types import Folds, Grid, Scoring
from ..families import DWELLS
from ..inference._evidence import EVIDENCE_METHODS
from . import _ranking, _running
from ._running import Measure, Runner

_DEFAULT_DWELLS = ["geometric", "poisson", "negative_binomial", "gamma"]


def _default_grid(estimator: Any) -> dict[str, list]:
    """Offer the usual dwell laws, and the estimator's own if it names another."""
    prefix, hsmm = last_step(estimator)
    is_listed = isinstance(hsmm.dwell, str) and hsmm.dwell in ("auto", *_DEFAULT_DWELLS)
    is_listed = is_listed or any(DWELLS[name]() == hsmm.dwell for name in _DEFAULT_DWELLS)
    return {f"{prefix}dwell": _DEFAULT_DWELLS + ([] if is_listed else [hsmm.dwell])}


def _refitted(X: Any, metadata: dict[str, Any], candidate: Any) -> Any:
    return fit_with(clone(candidate), X, **metadata)


def _delegated(name: str) -> Callable:
    """Make a method that calls the winner's method of this name, through any Pipeline."""

    def method(self: "DwellSelector", *args: Any, **kwargs: Any) -> Any:
        self._winner()
        return delegate(self, name, self.original_scale, *args, **kwargs)

    original = getattr(ApproxHSMM, name)
    headline, _, details = (getdoc(original) or "").partition("\n\n")
    link = f"This calls the best estimator's method; see `skhsmm.ApproxHSMM.{name}`."
    if name == "summary":
        link += "\nUnder EM, see `skhsmm.EMApproxHSMM.summary`: it has other columns."
    method.__name__ = name
    method.__qualname__ = f"DwellSelector.{name}"
    method.__doc__ = f"{headline}\n\n{link}\n\n{details}"
    method.__signature__ = signature(original)  # type: ignore[attr-defined]
    return method


class DwellSelector(Storable, MetaEstimatorMixin, DensityMixin, BaseEstimator):
    """Fit several HSMMs to the same data, rank them, and then act as the best.

    It is used like ``GridSearchCV``, but by default needs no held-out data: Bayesian candidates
    are ranked by their `skhsmm.Evidence`, and EM candidates by BIC. Despite its name, the grid
    may hold any setting, and not only the dwell law.

    Each distinct warning of the candidates comes once, with their names. A selection that takes
    more than a few seconds shows its progress in a terminal or a notebook.

    It warns when a candidate has not converged, and when the winner's lead is weak or within
    error, or its size is on the edge of the grid. Only cross-validation can compare
    candidates that see different transforms of the data, so the other criteria refuse them.

    Around a Pipeline, it takes and answers in the units, dates and subjects of `X`, even if a step
    drops the index. That holds for forecasts, their scores, samples and effects. Parameters and
    log-likelihoods, as from `summary` and `score`, are those of the HSMM at the Pipeline's end.

    With metadata routing on, ``groups`` and ``known_states`` go to the steps, the splitter and the
    scorer that request them. With it off, they go to each of those that takes them.

    Parameters
    ----------
    estimator : an HSMM, a Pipeline that ends in one, or a list of either
        The model whose settings are varied, or the models to compare.
    param_grid : dict or list of dicts, optional
        As in ``GridSearchCV``. For one estimator, the default is the geometric, Poisson, negative
        binomial and gamma dwells, and the estimator's own law.
    criterion : {"auto", "regimes", "evidence", "bic", "aic", "icl", "cv"}, default="auto"
        ``"regimes"`` chooses the number of states by the rule of ``n_states="auto"``. Among the
        candidates with that number, it goes by the evidence for Bayesian estimators and by BIC for
        EM. ``"auto"`` does the same, but is ``"cv"`` if `cv` or `scoring` is given.
    method : {"bridge", "importance", "laplace"}, default="bridge"
        How to estimate the evidence.
    cv : int, splitter or iterable of folds, optional
        For ``"cv"``: by default five ``TimeSeriesSplit`` folds, or ``GroupKFold`` over subjects.
    scoring : {"log_score", "neg_crps"} or callable, optional
        For ``"cv"``, where higher is better: by default `skhsmm.metrics.forecast_log_score`.
    n_jobs : int, optional
        Candidates and folds to fit at once through joblib, on threads unless
        ``joblib.parallel_config`` says otherwise. By default EM candidates share the cores, and
        Bayesian ones take turns. The results are the same for any value.
    refit : bool, default=True
        Whether to keep `best_estimator_`, fitted to all the data.
    original_scale : bool, default=True
        Give the observed values in the units of `X`, and score named metrics in those. Set it to
        False for the scale that the HSMM sees, as you must if a step has no inverse.

    Attributes
    ----------
    results_ : DataFrame
        One row per candidate, in the order of the grid, with ``params``, ``converged``,
        ``seconds`` and ``rank``. The evidence adds ``log_evidence``, ``standard_error``,
        ``posterior_probability`` and ``stopped_early``. From 4,000 rows on, a candidate that trails
        by more than 20 under Laplace's method is stopped before it samples: its evidence is that
        rough figure, without an error, and it counts as not converged.
        An information criterion adds ``log_likelihood``,
        ``n_parameters``, ``aic``, ``bic``, ``icl`` if it was asked for, and ``weight``.
        Cross-validation adds ``cv_score``, ``standard_error`` and ``fold_scores``. Counting
        regimes adds ``n_states`` and ``persistence``: the log-likelihood that a candidate gains
        over the same states drawn independently at each row.
    best_estimator_ : estimator
        The winner, fitted to all the data. It is absent if ``refit=False``.
    best_params_ : dict
        Its settings from the grid.
    best_index_ : int
        Its row in `results_`.
    best_score_ : float
        Its value of the criterion, which under ``"regimes"`` is its evidence or BIC.
    bayes_factors_ : ndarray of shape (n_candidates,)
        Each candidate against the one with the highest evidence, so at most 1. Under AIC, BIC or
        ICL it is exp(-difference / 2), and under ``"cv"`` NaN.
    criterion_ : str
        The criterion that was used, with ``"auto"`` resolved.
    verdict_ : str
        The outcome in a sentence, and then whatever qualifies it: that the evidence would take more
        states, the edge of the grid, a floor that holds up the winner, or a negative binomial dwell
        at its Poisson limit.
    n_features_in_ : int
        The number of columns of X.

    References
    ----------
    Hadj-Amar, Jewson and Fiecas (2022), arXiv:2006.09061.

    Examples
    --------
    Nights are all about equally long, which a geometric dwell cannot express:

    >>> from skhsmm import DwellSelector, EMApproxHSMM
    >>> from skhsmm.datasets import make_actigraphy
    >>> X = make_actigraphy(epoch="30min")[["activity"]] ** 0.5
    >>> estimator = EMApproxHSMM(2, thresholds=60, random_state=0)
    >>> selector = DwellSelector(estimator, {"dwell": ["geometric", "poisson"]}).fit(X)
    >>> selector.best_params_, selector.criterion_
    ({'dwell': 'poisson'}, 'bic')
    >>> selector.results_["rank"].tolist()
    [2, 1]
    """

    _saved: ClassVar = (
        "results_",
        "criterion_",
        "verdict_",
        "best_index_",
        "best_params_",
        "best_score_",
        "best_estimator_",
        "bayes_factors_",
        "n_features_in_",
    )
    _optional: ClassVar = ("best_estimator_",)

    __metadata_request__fit: ClassVar = {"groups": True, "known_states": True}
    __metadata_request__predict: ClassVar = {"groups": True, "known_states": True}
    __metadata_request__predict_proba: ClassVar = {"groups": True, "known_states": True}
    __metadata_request__score: ClassVar = {"groups": True, "sample_weight": None}

    def __init__(
        self,
        estimator: Any,
        param_grid: Grid | Sequence[Grid] | None = None,
        *,
        criterion: str = "auto",
        method: str = "bridge",
        cv: Folds = None,
        scoring: Scoring = None,
        n_jobs: int | None = None,
        refit: bool = True,
        original_scale: bool = True,
    ) -> None:
        self.estimator = estimator
        self.param_grid = param_grid
        self.criterion = criterion
        self.method = method
        self.cv = cv
        self.scoring = scoring
        self.n_jobs = n_jobs
        self.refit = refit
        self.original_scale = original_scale

    def fit(self, X: Any, y: Any = None, *, groups: Any = None, known_states: Any = None) -> Self:
        """Fit and rank all candidates.

        Parameters
        ----------
        X, y, groups, known_states
            As in `skhsmm.ApproxHSMM.fit`.

        Returns
        -------
        self
            The fitted selector.
        """
        settings, candidates = self._candidates()
        criterion, counts_regimes = self._criterion(candidates)
        check_choice("method", self.method, EVIDENCE_METHODS)
        # A Pipeline may start by dropping columns that are no numbers, so its steps check X.
        given = X
        X = X if hasattr(X, "iloc") else as_table(X)
        X = X if hasattr(X, "iloc") else read_values(None, X, reset=True)
        check_y(y, given, len(X))
        metadata = {"groups": groups, "known_states": in_one_piece(known_states, X)}
        names = _ranking.labels(settings)
        runner = Runner(candidates, names, self.n_jobs)
        sampling = any(hasattr(model, "log_evidence") for model in runner.models)
        are_named = any(repr(model.emission) != "'auto'" for model in runner.models)
        if criterion == "cv":
            folds = _running.make_folds(self.cv, X, groups)
            scorer = _running.read_scorer(self.scoring, self.original_scale)
            timed = _running.with_time(X, groups)
            on_fold = partial(_running.measure_fold, X=timed, metadata=metadata, scorer=scorer)
            tasks = [(i, partial(on_fold, fold=fold)) for i in range(len(names)) for fold in folds]
            flat = runner.run(tasks, sampling=sampling)
            rows = [
                _running.pool_folds(flat[i : i + len(folds)])
                for i in range(0, len(flat), len(folds))
            ]
            fitted = [None] * len(candidates)
        else:
            measure = Measure(criterion, self.method, counts_regimes)
            pairs = runner.measure(X, metadata, measure)
            emitted = [row["emitted"] for _, row in pairs]
            if not are_named and len({one.atoms for one in emitted}) > 1:
                # Their choices cannot be compared, so all are fitted again with one of them.
                shared = max(emitted, key=lambda one: sum(map(len, one.atoms))).families
                for model in runner.models:
                    model.set_params(emission=list(shared))
                runner = Runner(candidates, names, self.n_jobs)
                pairs = runner.measure(X, metadata, measure)
            fitted, rows = [pair[0] for pair in pairs], [pair[1] for pair in pairs]

        table = _ranking.rank(rows, settings, criterion)
        if criterion != "cv" or getattr(scorer, "metric", None) == "log_score":
            _ranking.check_same_units([row["emitted"] for row in rows], are_named)
        if criterion == "cv":
            _ranking.warn_of_mixed_lags(candidates, X)
        best = int(table["rank"].idxmin())
        winner: Any = fitted[best]
        if self.refit and winner is None:
            refit = partial(_refitted, X, metadata)
            (winner,) = runner.run([(best, refit)], sampling=sampling)
        order = table.sort_values("rank").index
        runner.report(order)
        sentences = [_ranking.verdict(table, criterion, names)]
        sentences += _ranking.edge_notes(_ranking.edges(settings, best))
        ranked = [winner, *(fitted[i] for i in order[1:])]
        verdict = " ".join(sentences + _ranking.winner_notes(ranked, runner.findings[best]))
        if self.refit:
            self.best_estimator_ = winner
        else:
            self.__dict__.pop("best_estimator_", None)
        self.results_, self.verdict_ = table, verdict
        self.criterion_ = "regimes" if counts_regimes else criterion
        self.best_index_, self.best_params_ = best, settings[best]
        self.best_score_ = float(table[_running.COLUMNS[criterion]][best])
        factors = np.nan if criterion == "cv" else np.exp(_ranking.log_factors(table, criterion))
        self.bayes_factors_ = np.full(len(table), factors)
        self.n_features_in_ = 1 if X.ndim == 1 else X.shape[1]
        return self

    @property
    def feature_names_in_(self) -> np.ndarray:
        """The names of the columns that the best estimator saw."""
        return self.best_estimator_.feature_names_in_

    def _restore(self, state: dict[str, Any]) -> None:
        """Keep the answers of a selector from before ``original_scale`` on the HSMM's scale."""
        super()._restore(state | {"arguments": {"original_scale": False} | state["arguments"]})

    def _candidates(self) -> tuple[list[dict[str, Any]], list[Any]]:
        several = isinstance(self.estimator, list | tuple)
        estimators = list(self.estimator) if several else [self.estimator]
        if not estimators or not all(
            hasattr(last_step(e)[1], "evaluate_forecasts") for e in estimators
        ):
            raise ValueError(
                "estimator must be a skhsmm HSMM, a Pipeline that ends in one, or a list of "
                f"either; got {self.estimator!r}."
            )
        grid = self.param_grid
        if grid is None:
            grid = {} if several else _default_grid(self.estimator)
        settings, candidates = [], []
        for estimator in estimators:
            for params in ParameterGrid(grid):
                settings.append({"estimator": clone(estimator), **params} if several else params)
                candidates.append(clone(estimator).set_params(**clone(params, safe=False)))
        return settings, candidates

    def _criterion(self, candidates: list[Any]) -> tuple[str, bool]:
        """Give the criterion that ranks the candidates, and whether regimes are counted first."""
        criterion = check_choice("criterion", self.criterion, ("auto", "regimes", *_running.SIGNS))
        bayesian = [hasattr(last_step(candidate)[1], "log_evidence") for candidate in candidates]
        by_folds = self.cv is not None or self.scoring is not None
        if by_folds and criterion not in ("auto", "cv"):
            raise ValueError(f"cv and scoring go with criterion='cv', not with {criterion!r}.")
        if by_folds:
            criterion = "cv"
        elif criterion in ("auto", "regimes"):
            criterion = "evidence" if any(bayesian) else "bic"
        wants_bayesian = criterion == "evidence"
        if criterion != "cv" and any(kind != wants_bayesian for kind in bayesian):
            raise ValueError(
                f"criterion={self.criterion!r} does not suit every candidate: 'evidence' needs "
                "Bayesian estimators, 'bic', 'aic' and 'icl' need EM, and 'cv' takes both."
            )
        sizes = {str(last_step(candidate)[1].n_states) for candidate in candidates}
        is_implied = self.criterion == "auto" and not by_folds and len(sizes) > 1
        return criterion, self.criterion == "regimes" or is_implied

    def _winner(self) -> Any:
        check_is_fitted(self, "results_")
        if not hasattr(self, "best_estimator_"):
            raise NotFittedError("This selector kept no best_estimator_; fit it with refit=True.")
        return layers(self)[1]

    def stream(self, X: Any = None) -> OnlineFilter:
        """Start a filter for rows that arrive one by one, as `skhsmm.ApproxHSMM.stream` does.

        Parameters
        ----------
        X : array or DataFrame of shape (n_rows, n_features), optional
            The rows of one sequence so far.

        Returns
        -------
        OnlineFilter
            It follows the best estimator, and passes new rows through its transformers.
        """
        self._winner()
        return stream(self, X, self.original_scale)

    predict = _delegated("predict")
    predict_proba = _delegated("predict_proba")
    score = _delegated("score")
    filter_proba = _delegated("filter_proba")
    score_samples = _delegated("score_samples")
    score_sequences = _delegated("score_sequences")
    sample_states = _delegated("sample_states")
    log_likelihood = _delegated("log_likelihood")
    pseudo_residuals = _delegated("pseudo_residuals")
    segments = _delegated("segments")
    forecast = _delegated("forecast")
    sample_forecast = _delegated("sample_forecast")
    forecast_score = _delegated("forecast_score")
    evaluate_forecasts = _delegated("evaluate_forecasts")
    remaining_time = _delegated("remaining_time")
    remaining_times = _delegated("remaining_times")
    sample = _delegated("sample")
    sample_predictive = _delegated("sample_predictive")
    sample_dwells = _delegated("sample_dwells")
    dwell_pmf = _delegated("dwell_pmf")
    effect = _delegated("effect")
    summary = _delegated("summary")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        if hasattr(self.estimator, "__sklearn_tags__"):
            tags.input_tags.positive_only = get_tags(self.estimator).input_tags.positive_only
        return tags
