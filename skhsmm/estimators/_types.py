"""What the estimators' arguments may be."""

from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike
from sklearn.model_selection import BaseCrossValidator, BaseShuffleSplit

from ..families import Dwell, Emission
from ..terms import Term
from ..terms._steps import Column, Duration

DwellLike = str | Dwell | Sequence[str | Dwell]
EmissionLike = str | Emission | Sequence[str | Emission]
Thresholds = Duration | Sequence[Duration] | np.ndarray
MinDwell = Duration | Sequence[Duration | None] | np.ndarray | None
Lags = int | Sequence[Duration]
NameOrArray = str | ArrayLike
Columns = Column | Sequence[Column] | None
Names = str | Sequence[str] | None
Values = Mapping[str, ArrayLike | Duration | Sequence[Duration | None]] | None
Terms = Mapping[str, Term | Column | Sequence[Term | Column]] | None
Grid = Mapping[str, Sequence[object] | np.ndarray]
Folds = int | BaseCrossValidator | BaseShuffleSplit | Iterable[tuple[ArrayLike, ArrayLike]] | None
Scoring = str | Callable[..., float] | None
