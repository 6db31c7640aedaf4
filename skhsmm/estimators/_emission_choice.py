"""From the emission families that were asked for to those that a model holds."""

from collections.abc import Sequence

import numpy as np

from .._data._design import Design
from .._hsmm._emissions import TRIALS
from .._hsmm._predictor import PlacedTerm
from .._warn import warn
from ..exceptions import DataWarning
from ..families import CategoricalEmission, Emission, HistogramEmission
from ..families._automatic import choose_emission
from ..families._wrapper import Wrapper
from ..terms import Linear
from ..terms._steps import Column
from ._settings import Settings, one_each


def read_emissions(settings: Settings, values: np.ndarray, design: Design) -> tuple[Emission, ...]:
    """A family for each observed column, with any options that depend on its values."""
    observed, symbols = design.roles.observed, design.columns.symbols
    asked = one_each("emission", settings.emission, len(observed), "observed column")
    seen = [column[~np.isnan(column)] for column in values[:, observed].T]
    families = []
    for column, family, y in zip(observed, asked, seen, strict=True):
        if column in symbols:
            family = _for_symbols(family, design, column)
        elif family is None:
            family = choose_emission(y, settings.n_states)
        elif _would_collapse(family, y):
            warn(
                f"Column {design.columns.names[column]!r} is constant, at {y[0]:g}. It is modelled "
                "as that one value, and has no say in the states.",
                DataWarning,
            )
            family = HistogramEmission()
        if family._component_key is not None:
            # The columns of one mixture must end up with one family, or they would part company.
            y = np.concatenate(
                [z for z, other in zip(seen, asked, strict=True) if other == family] or [y]
            )
        family = family.for_values(y)
        if not family._parameter_names:
            raise ValueError(
                f"{type(family).__name__}.priors names no parameter, so all states would emit "
                "alike. Give it one, or leave its column out with `observed`."
            )
        families.append(family)
    return tuple(families)


def _for_symbols(family: Emission | None, design: Design, column: int) -> Emission:
    if isinstance(family, CategoricalEmission | None):
        return CategoricalEmission(len(design.columns.symbols[column]))
    if isinstance(family, Wrapper) and isinstance(family.base, CategoricalEmission):
        return family
    how = ", in a list with one family per column," if len(design.roles.observed) > 1 else ""
    raise not_numeric(design, column, f"Use emission='categorical' for it{how} or 'auto',")


def not_numeric(design: Design, column: int, cure: str) -> ValueError:
    return ValueError(
        f"Column {design.columns.names[column]!r} of X is not numeric: it has the values "
        f"{design.columns.symbols[column][:5]}. {cure} if they are symbols; subjects belong in the "
        "index or groups, and `observed` can leave a column out."
    )


def _would_collapse(family: Emission, y: np.ndarray) -> bool:
    """On a constant column a density grows without end, and most in the commonest state."""
    is_constant = len(y) > 1 and y.min() == y.max()
    return is_constant and not family.discrete and not isinstance(family, HistogramEmission)


def columns_of_trials(settings: Settings) -> list[Column]:
    """Those that the families name, which are therefore not observed."""
    asked = settings.emission if isinstance(settings.emission, tuple) else [settings.emission]
    return [one._trials_column for one in asked if one and one._trials_column is not None]


def terms_of_trials(families: Sequence[Emission]) -> list[PlacedTerm]:
    """Trials reach a family as a term whose coefficient is 1, and so reach forecasts too."""
    placed: list[PlacedTerm] = []
    for column, family in enumerate(families):
        if family._trials_column is not None:
            term = Linear(family._trials_column)
            term.origin_, term._is_fitted = 0.0, True
            placed.append(PlacedTerm(term, TRIALS, (str(term.column),), len(placed), (column,)))
    return placed
