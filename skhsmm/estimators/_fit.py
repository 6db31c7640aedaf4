"""A fit from end to end: read the data, specify the model, search for maxima, summarise them."""

from dataclasses import replace

from sklearn.exceptions import ConvergenceWarning

from .._fitting._advice import findings_of_fit, findings_of_floors
from .._fitting._identification import RUNS_AWAY
from .._fitting._thresholds import approximation_errors, check_stretches
from .._prediction._model import FittedModel
from .._warn import Finding
from ._choices import first_choice, revised, with_number_of_states
from ._problem import specify
from ._searched import Searched, search
from ._settings import Settings
from ._summary import axis_labels
from ._training import read_training


def fit_model(
    settings: Settings, X: object, y: object, groups: object, known_states: object
) -> tuple[FittedModel, list[Finding]]:
    """Fit the model that the settings describe, and say what the user should know about it."""
    training = read_training(settings, X, y, groups, known_states)
    asked = with_number_of_states(settings, training)
    problem = specify(first_choice(asked, training), training)
    with problem.preparing():
        searched = search(problem)
    return summarise(revised(asked, searched))


def search_only(settings: Settings, X: object, groups: object, known_states: object) -> Searched:
    """Do all of `fit_model` but `summarise`, which a selector may then leave undone."""
    training = read_training(settings, X, None, groups, known_states)
    asked = with_number_of_states(settings, training)
    return revised(asked, search(specify(first_choice(asked, training), training)))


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
    findings, labels = list(problem.findings), axis_labels(model)
    # Estimates that run away get a finding of their own, which names them.
    if reasons := [reason for reason in posterior.problems if reason != RUNS_AWAY]:
        what = "The posterior sample" if settings.bayesian else "EM"
        message = f"{what} has not converged: {'; '.join(reasons)}."
        findings.append(Finding("convergence", message, ConvergenceWarning))
    if not settings.bayesian:
        findings += findings_of_floors(target, posterior.point, labels, settings.chosen_columns)
    findings += findings_of_fit(
        target, posterior, model.approximation_errors, cohort is None, labels
    )
    return model, findings
