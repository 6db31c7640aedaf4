"""From measured candidates to a ranked table, and what must be said about its winner."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax
from sklearn.exceptions import ConvergenceWarning

from .._fitting._advice import VARIANCE_FLOOR
from .._warn import Finding, warn
from ..estimators._pipelines import last_step
from ..exceptions import SelectionWarning
from ..families import EMISSIONS, Emission
from ._running import COLUMNS, SIGNS

Setting = dict[str, Any]

_SMALLEST = {"n_states": 2, "n_harmonics": 1, "lags": 0, "order": 1}
"""The arguments that are sizes, each with the value below which there is no need to look."""


def labels(settings: Sequence[Setting]) -> list[str]:
    """A name for each candidate, such as ``dwell=poisson``."""
    names = []
    for setting in differences(settings):
        parts = (f"{name.split('__')[-1]}={_brief(value)}" for name, value in setting.items())
        names.append(", ".join(parts) or "as given")
    if len(set(names)) == len(names):
        return names
    return [f"{name} (candidate {i})" for i, name in enumerate(names)]


def differences(settings: Sequence[Setting]) -> list[Setting]:
    """The settings with whole estimators spelt out, less all that the candidates share."""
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
    """The winner's sizes that are at the end of those offered, such as ``n_states=4``."""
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
        if argument in _SMALLEST:
            yield (name, _SMALLEST[argument]), value
        elif argument == "terms" and isinstance(value, Mapping):
            for target, terms in value.items():
                for term in terms if isinstance(terms, list | tuple) else [terms]:
                    for size in [size for size in _SMALLEST if hasattr(term, size)]:
                        of_term = f"{type(term).__name__} on {target} with {size}"
                        yield (of_term, _SMALLEST[size]), getattr(term, size)


_POISSON_LIMIT = 100  # times a mean dwell: a dispersion that adds under 1% to the variance


def rank(
    rows: list[dict[str, Any]], settings: list[dict[str, Any]], criterion: str
) -> pd.DataFrame:
    """The table of results, in the order of the candidates."""
    table = pd.DataFrame(rows)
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
    table["rank"] = scores.rank(ascending=False, method="first").astype(int)
    return table


def log_factors(table: pd.DataFrame, criterion: str) -> np.ndarray:
    """Each candidate's log Bayes factor against the best, or its like from BIC or AIC."""
    scale = 1.0 if criterion == "evidence" else -0.5
    logs = scale * table[COLUMNS[criterion]].to_numpy()
    return np.nan_to_num(logs - np.nanmax(logs), nan=-np.inf)


def verdict(table: pd.DataFrame, criterion: str, names: list[str]) -> str:
    """The outcome in a sentence. Warns of unconverged candidates and of a close call."""
    is_sure = table["converged"] | table.get("stopped_early", False)
    if failed := [name for name, sure in zip(names, is_sure, strict=True) if not sure]:
        message = (
            f"These candidates have not converged, so their rank is unsure: {'; '.join(failed)}."
        )
        warn(message, ConvergenceWarning)
    if len(table) == 1:
        return f"{names[0]} is the only candidate."
    first, second = np.argsort(table["rank"].to_numpy())[:2]
    if criterion == "cv":
        gains = table["fold_scores"][first] - table["fold_scores"][second]
        lead, error = gains.mean(), pd.Series(gains).sem()
        strength = "within the variation between folds" if not lead > 2 * error else ""
    else:
        lead = -log_factors(table, criterion)[second]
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
    """A winner at the end of a range of sizes may only be the best that was offered. It warns."""
    if not edges:
        return []
    note = (
        f"The winner has {' and '.join(edges)}, on the edge of the grid, so a value beyond it may "
        "be better."
    )
    warn(
        f"{note} If larger ones keep winning, the model is missing something: try "
        "criterion='icl', lags or another emission.",
        SelectionWarning,
    )
    return [note]


def winner_notes(ranked: list[Any], findings: list[Finding]) -> list[str]:
    """What the fits, best first, say against the winner. One that was not fitted whole is None."""
    notes = []
    if any(finding.topic == VARIANCE_FLOOR for finding in findings):
        notes.append("A state of the winner is held up by variance_floor, and so is its lead.")
    winner, *others = (None if one is None else last_step(one)[1] for one in ranked)
    params = {} if winner is None else winner.params_
    if winner is not None and np.array_equal(winner.dwell, "poisson"):
        # A Poisson law beats a negative binomial at its limit, which then speaks for both.
        alike = (one for one in others if one is not None and one.n_states == winner.n_states)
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
    lags = {last_step(candidate)[1].lags for candidate in candidates}
    if len(lags) > 1 and pd.DataFrame(X).isna().any(axis=None):
        warn(
            "A value that lacks a lag is not scored, and X has missing values, so candidates with "
            "more lags are scored on fewer rows. Compare them on a stretch without gaps too.",
            SelectionWarning,
        )


def warn_of_mixed_measures(candidates: list[Any]) -> None:
    """A density changes with the units of the data, and a probability does not.

    What ``"auto"`` or a histogram does depends on the data, so unfitted ones stand apart.
    """
    kinds = set()
    for candidate in candidates:
        model = last_step(candidate)[1]
        given = np.array(getattr(model, "emissions_", model.emission), object, ndmin=1)
        kinds.add(frozenset(map(_atoms, given)))
    if len(kinds) > 1:
        warn(
            "Some candidates give probabilities to counts or repeated values where others give a "
            "density, so the ranking depends on the units of X. scoring='neg_crps' does not.",
            SelectionWarning,
        )


def _atoms(given: Emission | str) -> str | tuple[float, ...]:
    if given == "auto":
        return "unknown"
    family = EMISSIONS[given]() if isinstance(given, str) else given
    try:
        return "all" if family.discrete else family.atoms
    except ValueError:  # a histogram that has no bins yet
        return "unknown"
