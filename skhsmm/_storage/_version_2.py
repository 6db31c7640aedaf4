"""Reading format version 2, in which covariates, lags and harmonics were not yet terms."""

from collections.abc import Callable
from types import SimpleNamespace

import numpy as np

from .._data._clocks import Clock
from .._data._design import Design
from .._data._roles import Roles
from .._data._tables import Columns
from .._hsmm._beliefs import Beliefs
from .._hsmm._dwells import Dwells
from .._hsmm._emissions import Emissions
from .._hsmm._predictor import PlacedTerm, Predictor, coefficients_name
from .._hsmm._transitions import Transitions
from ..families import Dwell, Emission
from ..priors import Prior
from ..terms import Linear, Periodic
from ..terms._lag import raw_lag
from ..terms._periodic import wave_names
from . import _version_3

PARTS = {"emission": "emission_mean", "hazard": "hazard", "transition": "transitions"}
"""Version 2's name for each part of a model that could have covariates, with today's name."""


def dwells(families: tuple[Dwell, ...], n_terms: int = 0) -> Dwells:
    hazard = Predictor.plain("hazard", n_terms) if n_terms else None
    return _version_3.dwells(families=families, hazard=hazard)


def transitions(destinations: tuple[tuple[int, ...], ...], n_terms: int = 0) -> Transitions:
    return Transitions(destinations, Predictor.plain("transitions", n_terms) if n_terms else None)


def emissions(
    families: tuple[Emission, ...], n_states: int, n_terms: int = 0, n_lags: int = 0
) -> Emissions:
    covariates = Predictor.plain("emission_mean", n_terms, len(families))
    lags = Predictor.plain("emission_mean", n_lags, len(families), of_each_column=True)
    return Emissions(families, n_states, tuple(one for one in (covariates, lags) if one.width))


def _beliefs(prior: Prior, sd_floors: np.ndarray, **units: np.ndarray) -> Beliefs:
    by_predictor = {
        coefficients_name(target): units[f"{part}_units"] for part, target in PARTS.items()
    }
    return Beliefs(prior, sd_floors, by_predictor, units.get("subject_units", np.ones(0)))


def design(
    columns: Columns,
    roles: SimpleNamespace,
    dials: tuple[Clock, ...] = (),
    harmonics: SimpleNamespace | None = None,
    lead_in: SimpleNamespace | None = None,
    n_lags: int = 0,
    emission_weight: float = 1.0,
) -> Design:
    terms, everyone = [], tuple(range(len(roles.observed)))
    for part, target in PARTS.items():
        acted_on = everyone if part == "emission" else ()
        for place, column in enumerate(roles.acting_on[part]):
            line = Linear(columns.names[column])
            line.origin_, line._is_fitted = float(roles.origins[column]), True
            terms.append(PlacedTerm(line, target, (columns.names[column],), place, acted_on))
        if harmonics is not None and part in harmonics.on:
            wave = Periodic._at_frequency(harmonics.frequency, harmonics.count)
            labels, place = tuple(wave_names(harmonics.count)), len(roles.acting_on[part])
            terms.append(PlacedTerm(wave, target, labels, place, acted_on))
    for place, column in enumerate(roles.observed if n_lags else ()):
        lag = raw_lag(n_lags, columns.names[column], roles.origins[column])
        labels = tuple(str(order) for order in range(1, n_lags + 1))
        terms.append(PlacedTerm(lag, "emission_mean", labels, 0, (place,), of_each_column=True))
    covariates = sorted({column for listed in roles.acting_on.values() for column in listed})
    of_subjects = roles.acting_on.get("subject", [])
    return Design(
        columns=columns,
        roles=Roles(roles.observed, covariates, of_subjects, roles.typical, roles.origins),
        terms=tuple(terms),
        clocks=dials,
        lead_in_length=lead_in.length if lead_in else 0,
        emission_weight=emission_weight,
        frequency_draws=harmonics.frequency_draws if harmonics else None,
    )


RECORDS: dict[str, Callable] = {
    "Dwells": dwells,
    "Transitions": transitions,
    "Emissions": emissions,
    "Beliefs": _beliefs,
    "Design": design,
    "Roles": SimpleNamespace,
    "Harmonics": SimpleNamespace,
    "LeadIn": SimpleNamespace,
}
"""For each private class whose fields have changed since, what builds it from the old ones."""
