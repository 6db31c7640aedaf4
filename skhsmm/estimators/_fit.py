"""A fit from end to end: read the data, specify the model, search for maxima, summarise them."""

from dataclasses import dataclass, replace

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._fitting._advice import findings_of_fit
from .._fitting._estimation import Found
from .._fitting._identification import RUNS_AWAY
from .._fitting._search import Search
from .._fitting._thresholds import approximation_errors, check_stretches
from .._prediction._model import FittedModel
from .._warn import Finding
from ._pilot import piloted
from ._problem import Problem, specify
from ._settings import Settings
from ._summary import axis_labels
from ._training import read_training


def fit_model(
    settings: Settings, X: object, y: object, groups: object, known_states: object
) -> tuple[FittedModel, list[Finding]]:
    """Fit the model that the settings describe, and say what the user should know about it."""
    training = read_training(settings, X, y, groups, known_states)
    problem = specify(settings, training)
    with problem.preparing():
        searched = search(problem)
    return summarise(searched)


@dataclass(frozen=True)
class Searched:
    """A fit that has found its maxima, with all that it needs to go on from there."""

    problem: Problem
    found: Found
    search: Search
    rng: np.random.Generator


def search(problem: Problem) -> Searched:
    """Climb the likelihood or the posterior density from many starting points."""
    settings, target, starting = problem.settings, problem.target, problem.starting
    estimation, n_init = settings.estimation, settings.estimation.n_init
    if (memory := problem.design.memory) is not None:
        target, starting = piloted(memory, target, problem.rule, starting, n_init, settings.seed)
        n_init = 1
    plan = Search(n_init, estimation.max_iter, estimation.tol, starting)
    rng = np.random.default_rng([settings.seed, 1])
    return Searched(problem, estimation.search(target, problem.rule, plan, rng), plan, rng)


def summarise(searched: Searched) -> tuple[FittedModel, list[Finding]]:
    """Turn the maxima into an estimate or a posterior sample, and check the result."""
    problem, found = searched.problem, searched.found
    settings, training = problem.settings, problem.training
    cohort = problem.cohort(found.target)
    target, posterior = settings.estimation.finish(
        found, problem.rule, searched.search, cohort, searched.rng
    )
    if target.hsmm.dwells.predictors:
        expected = target.expected_counts(posterior.point)
        check_stretches(target, posterior.point, expected.states)
        posterior = replace(posterior, mean_dwells=target.mean_dwells(posterior.point, expected))
    lead_in = target.rows.lead_in
    model = FittedModel(
        spec=target.spec if cohort is None else problem.spec,
        design=replace(problem.design, lead_in_length=lead_in.length if lead_in else 0),
        posterior=posterior,
        thresholds=target.thresholds,
        approximation_errors=approximation_errors(target, posterior.point),
        seed=settings.seed,
        training=training.frame,
        known_states=training.labels.ruled_out,
        state_names=training.labels.names,
        digest=problem.digest,
    )
    findings = list(problem.findings)
    # Estimates that run away get a finding of their own, which names them.
    if reasons := [reason for reason in posterior.problems if reason != RUNS_AWAY]:
        what = "The posterior sample" if settings.bayesian else "EM"
        message = f"{what} has not converged: {'; '.join(reasons)}."
        findings.append(Finding("convergence", message, ConvergenceWarning))
    findings += findings_of_fit(
        target, posterior, model.approximation_errors, cohort is None, axis_labels(model)
    )
    return model, findings
