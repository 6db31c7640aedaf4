"""From measured candidates to a ranked table, and what must be said about its winner."""

from collections.abc import Iterator, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax
from sklearn.exceptions import ConvergenceWarning

from .._fitting._advice import VARIANCE_FLOOR
from .._warn import Finding, warn
from ..estimators._pipelines import last_step
from ..exceptions import SelectionWarning
from ._running import COLUMNS, SIGNS, Emitted, eligible

Setting = dict[str, Any]

_SMALLEST = {"n_states": 2, "n_harmonics": 1, "lags": 0, "order": 1}
"""The arguments that are sizes, each with the value below which there is no need to look."""


def labels(settings: Sequence[Setting]) -> list[str]:
    """Make a name for each candidate, such as ``dwell=poisson``."""
    names = []
    for setting in differences(settings):
        parts = (f"{name.split('__')[-1]}={_brief(value)}" for name, value in setting.items())
        names.append(", ".join(parts) or "as given")
    if len(set(names)) == len(names):
        return names
    return [f"{name} (candidate {i})" for i, name in enumerate(names)]


def differences(settings: Sequence[Setting]) -> list[Setting]:
    """Reduce each candidate's settings to those in which the candidates differ."""
    if len(settings) == 1:
        return list(settings)
    spelt = [_spelt_out(setting) for setting in settings]

    def differs(name: str) -> bool:
        values = {repr(setting[name]) for setting in spelt if name in setting}
        is_in_grid = any(name in setting for setting in settings)
        is_absent = any(name not in setting for setting in spelt)
        return len(values) > 1 or (is_in_grid and is_absent)

    return [{name: value for name, value in one.items() if differs(name)} for one in spelt]


def _spelt_out(setting: Setting) -> Setting:
    """Replace a whole estimator among the settings by its class, its steps and its arguments."""
    if "estimator" not in setting:
        return setting
    estimator = setting["estimator"]
    prefix, model = last_step(estimator)
    spelt: Setting = {"estimator": type(model).__name__}
    spelt["steps"] = estimator[:-1] if prefix and len(estimator) > 1 else None
    spelt |= {prefix + name: value for name, value in model.get_params(deep=False).items()}
    spelt |= {name: value for name, value in setting.items() if name != "estimator"}
    return {name.removeprefix(prefix): value for name, value in spelt.items()}


def _brief(value: object) -> str:
    model = last_step(value)[1]
    if hasattr(model, "n_states"):
        return f"{type(model).__name__}({model.n_states}, {model.dwell}, {model.emission})"
    if hasattr(value, "steps"):
        return " + ".join(_brief(step) for _, step in value.steps)
    return " ".join(str(value).split())


def edges(settings: Sequence[Setting], best: int) -> list[str]:
    """List the winner's sizes that are at the end of those offered, such as ``n_states=4``."""
    each = [dict(_sizes(setting)) for setting in differences(settings)]
    found = []
    for (name, smallest), value in each[best].items():
        offered = {sizes[name, smallest] for sizes in each if (name, smallest) in sizes}
        if len(offered) > 1 and (value == max(offered) or smallest < value == min(offered)):
            found.append(f"{name}={value}")
    return found


def _sizes(setting: Setting) -> Iterator[tuple[tuple[str, int], int]]:
    for name, value in setting.items():
        argument = name.split("__")[-1]
        if argument in _SMALLEST and isinstance(value, Integral):
            yield (name, _SMALLEST[argument]), int(value)
        elif argument == "terms" and isinstance(value, Mapping):
            for target, terms in value.items():
                for term in terms if isinstance(terms, list | tuple) else [terms]:
                    for size in [
                        size for size in _SMALLEST if isinstance(getattr(term, size, None), int)
                    ]:
                        of_term = f"{type(term).__name__} on {target} with {size}"
                        yield (of_term, _SMALLEST[size]), getattr(term, size)


_POISSON_LIMIT = 100  # times a mean dwell: a dispersion that adds under 1% to the variance


def rank(
    rows: list[dict[str, Any]], settings: list[dict[str, Any]], criterion: str
) -> pd.DataFrame:
    """Make the table of results, in the order of the candidates.

    Where regimes were counted, the candidates with that number of states rank first.
    """
    table = pd.DataFrame(rows).drop(columns="emitted")
    if table.pop("digest").nunique() > 1:
        raise ValueError(
            f"The candidates model different transforms of the data, so their {criterion} cannot "
            "be compared: a density changes with the scale. Give all the same observed columns, "
            "and either the same preprocessing, lags and emission_weight, or criterion='cv' with "
            "original_scale=True."
        )
    table.insert(0, "params", settings)
    scores = (SIGNS[criterion] * table[COLUMNS[criterion]]).fillna(-np.inf)
    if np.isneginf(scores).all():
        raise ValueError(f"No candidate has a finite {criterion}.")
    if criterion != "cv":
        name = "posterior_probability" if criterion == "evidence" else "weight"
        table.insert(
            table.columns.get_loc("converged"), name, softmax(log_factors(table, criterion))
        )
    order = np.lexsort([-scores, ~eligible(rows, scores.to_numpy())])
    if "regimes" in table:
        regimes = table.pop("regimes")
        table["n_states"] = [one.n_states for one in regimes]
        table["persistence"] = [one.persistence for one in regimes]
    table["rank"] = np.argsort(order) + 1
    return table


def criterion_of(table: pd.DataFrame, criterion: str) -> str:
    """Name the criterion that ranks candidates with the same number of states."""
    if criterion != "regimes":
        return criterion
    return "evidence" if "log_evidence" in table else "bic"


def log_factors(table: pd.DataFrame, criterion: str) -> np.ndarray:
    """Give each candidate's log Bayes factor against the highest, or its like from BIC or AIC."""
    scale = 1.0 if criterion == "evidence" else -0.5
    logs = scale * table[COLUMNS[criterion]].to_numpy()
    return np.nan_to_num(logs - np.nanmax(logs), nan=-np.inf)


def verdict(table: pd.DataFrame, criterion: str, names: list[str]) -> str:
    """Put the outcome in words, and warn of candidates that have not converged."""
    is_sure = table["converged"] | table.get("stopped_early", False)
    if failed := [name for name, sure in zip(names, is_sure, strict=True) if not sure]:
        message = (
            f"These candidates have not converged, so their rank is unsure: {'; '.join(failed)}."
        )
        warn(message, ConvergenceWarning)
    ranked = table.sort_values("rank")
    if "persistence" not in table:
        return _lead(table, criterion, names, ranked.index)
    rivals = ranked.index[ranked["n_states"] == ranked["n_states"].iloc[0]]
    lead = [_lead(table, criterion, names, rivals)] if len(rivals) > 1 else []
    return " ".join([_number_of_regimes(ranked, criterion), *lead])


def _number_of_regimes(ranked: pd.DataFrame, criterion: str) -> str:
    """Say how many regimes there are, and whether the evidence alone would take more states."""
    count = ranked["n_states"].iloc[0]
    favoured = ranked["n_states"].iloc[log_factors(ranked, criterion).argmax()]
    sentence = f"The data show {count} regime{'s' * int(count > 1)}."
    by = "The evidence" if criterion == "evidence" else "BIC"
    if favoured > count:
        sentence += (
            f" {by} alone would take {favoured} states, but the further ones add little that "
            "lasts: they follow the shape or the drift of the values."
        )
    elif favoured < count:
        sentence += f" {by} alone would take only {favoured}."
    return sentence


def _lead(table: pd.DataFrame, criterion: str, names: list[str], ranked: pd.Index) -> str:
    """Say by how much the first of the `ranked` candidates leads, and warn if that is little."""
    if len(ranked) == 1:
        return f"{names[ranked[0]]} is the only candidate."
    first, second = ranked[:2]
    if criterion == "cv":
        gains = table["fold_scores"][first] - table["fold_scores"][second]
        lead, error = gains.mean(), pd.Series(gains).sem()
        strength = "within the variation between folds" if not lead > 2 * error else ""
    else:
        lead = np.subtract(*log_factors(table, criterion)[[first, second]])
        error = (
            np.hypot(*table["standard_error"][[first, second]]) if criterion == "evidence" else 0
        )
        strength = "weak evidence" if lead < np.log(3) else ""
        strength = "within Monte Carlo error" if lead < 2 * error else strength
    gap = abs(table[COLUMNS[criterion]][first] - table[COLUMNS[criterion]][second])
    roughly = "roughly " if "stopped_early" in table and table["stopped_early"][second] else ""
    sentence = f"{names[first]} leads {names[second]} by {roughly}{format_gap(gap)}"
    sentence += f" in {COLUMNS[criterion]}"
    if criterion == "cv" and np.isfinite(error):
        sentence += f" (standard error of that lead: {error:.2g})"
    if strength:
        warn(f"The selection is close: {sentence}, which is {strength}.", SelectionWarning)
    return f"{sentence}, which is {strength}." if strength else f"{sentence}."


def format_gap(gap: float) -> str:
    return f"{gap:,.0f}" if gap >= 100 else f"{gap:.3g}"


def edge_notes(edges: list[str]) -> list[str]:
    """Warn that a winner at the end of a range may only be the best that was offered."""
    if not edges:
        return []
    note = (
        f"The winner has {' and '.join(edges)}, on the edge of the grid, so a value beyond it may "
        "be better."
    )
    warn(
        f"{note} If larger ones keep winning, the model is missing something: try "
        "lags or another emission, and choose n_states by criterion='regimes'.",
        SelectionWarning,
    )
    return [note]


def winner_notes(ranked: list[Any], findings: list[Finding]) -> list[str]:
    """List what speaks against the winner, given the fits from best to worst or None for each."""
    notes = []
    if any(finding.topic == VARIANCE_FLOOR for finding in findings):
        notes.append("A state of the winner is held up by variance_floor, and so is its lead.")
    winner, *others = (None if one is None else last_step(one)[1] for one in ranked)
    params = {} if winner is None else winner.params_
    if winner is not None and np.array_equal(winner.dwell, "poisson"):
        # A Poisson law beats a negative binomial at its limit, which then speaks for both.
        alike = (one for one in others if one is not None and one.n_states_ == winner.n_states_)
        params = next((one.params_ for one in alike if "dwell_dispersion" in one.params_), {})
    if "dwell_dispersion" in params:
        means = params["dwell_mean"]
        # Visits of a step or two are as regular under one law as under another.
        at_limit = (params["dwell_dispersion"] > _POISSON_LIMIT * means) & (means > 2)
        if at_limit.any():
            states = ", ".join(map(str, np.flatnonzero(at_limit)))
            notes.append(
                f"The negative binomial dwell is at its Poisson limit in state {states}; "
                "dwell='gamma' allows more regular visits."
            )
    return notes


def warn_of_mixed_lags(candidates: list[Any], X: Any) -> None:
    lags = {repr(last_step(candidate)[1].lags) for candidate in candidates}
    if len(lags) > 1 and pd.DataFrame(X).isna().any(axis=None):
        warn(
            "A value that lacks a lag is not scored, and X has missing values, so candidates with "
            "more lags are scored on fewer rows. Compare them on a stretch without gaps too.",
            SelectionWarning,
        )


def check_same_units(each: list[Emitted], are_named: bool) -> None:
    """Refuse to rank a density against a probability, since only the density has units.

    On whole numbers the two are roughly comparable, and ``emission="auto"`` has compared them.
    """
    if len({one.atoms for one in each}) > 1:
        raise ValueError(
            "Some candidates give a probability to a repeated value, such as 0, where others give "
            "it a density, so their ranking would depend on the units of X. Give all of them the "
            "same kind of emission, or compare their forecasts with scoring='neg_crps'."
        )
    kinds = {tuple(one.discrete or one.atoms for one in model.families) for model in each}
    if are_named and len(kinds) > 1:
        warn(
            "Some candidates give probabilities to whole numbers where others give a density, so "
            "their ranking is only rough. scoring='neg_crps' compares them exactly.",
            SelectionWarning,
        )
