"""One series with gaps is the same series, whatever holds it and however it reaches the HSMM."""

import functools
import zlib
from typing import NamedTuple

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

import skhsmm
from skhsmm import CircadianFeatures, DwellSelector, EMApproxHSMM, OnlineFilter, SqrtScaler
from skhsmm.metrics import ForecastScorer
from tests.simulate import two_regimes

pytestmark = pytest.mark.whole

N_STEPS, N_AHEAD, PERIOD, ZONE = 120, 5, 25, "Europe/London"  # 25 hours follow elapsed time
MEANS, DWELLS, AMPLITUDE = np.array([8.0, 11.0]), np.array([12.0, 8.0]), 1.5
# Nothing is estimated, so that the answers can be worked out without the library.
FIXED = {"emission_mean": MEANS, "emission_sd": [1, 1], "dwell_mean": DWELLS}
MODEL = {"emission": "gaussian", "dwell": "geometric", "initial": "stationary"}
PLAIN = EMApproxHSMM(2, **MODEL, fixed=FIXED, n_init=1, random_state=0)
CLOCKED = clone(PLAIN).set_params(
    covariates=[1, 2], fixed=FIXED | {"emission_coef": np.tile([AMPLITUDE, 0], (2, 1, 1))}
)

COUNT = N_STEPS + N_AHEAD
HOURS = pd.date_range("2024-03-29", periods=COUNT, freq="h", unit="us")
ZONED = pd.date_range("2024-03-29", periods=COUNT, freq="h", unit="us", tz=ZONE)  # clocks change
DAYS = pd.date_range("2024-01-01", periods=COUNT, freq="D", unit="us")
LOCAL_DAYS = DAYS.tz_localize(ZONE)
MONTHS = pd.date_range("2001-01-01", periods=COUNT, freq="MS", unit="us")
ELAPSED = HOURS - HOURS[0]
NUMBERS = pd.Index(np.arange(COUNT) + 1000)
ROWS = pd.Index(np.arange(COUNT))


def indexed(convert=lambda times: times):
    return lambda y, times: pd.DataFrame({"y": y}, convert(times).rename("time"))


def arrow_backed(kind):
    def build(y, times):
        table = pa.table({"time": pa.array(times).cast(kind), "y": y})
        return table.to_pandas(types_mapper=pd.ArrowDtype).set_index("time")

    return build


def arrow(y, times):
    return pa.table({"time": pa.array(times), "y": y})


def polars(y, times):
    return pl.from_arrow(arrow(y, times))


def objects(convert):
    return indexed(lambda times: pd.Index(list(convert(times)), object))


# Each has the times that it stands for. Those that count ROWS mark a gap with NaN.
CONTAINERS = {
    "dates": (HOURS, indexed()),
    "nanoseconds": (HOURS, indexed(lambda times: times.as_unit("ns"))),
    "zoned": (ZONED, indexed()),
    "durations": (ELAPSED, indexed()),
    "integers": (NUMBERS, indexed()),
    "arrow integers": (NUMBERS, arrow_backed(pa.int64())),
    "arrow dates": (HOURS, arrow_backed(pa.timestamp("s"))),
    "arrow zoned": (ZONED, arrow_backed(pa.timestamp("us", ZONE))),
    "arrow days": (DAYS, arrow_backed(pa.date32())),
    "arrow durations": (ELAPSED, arrow_backed(pa.duration("us"))),
    "python dates": (DAYS, objects(lambda times: times.date)),
    "python local days": (LOCAL_DAYS, objects(pd.DatetimeIndex.to_pydatetime)),
    "python durations": (ELAPSED, objects(pd.TimedeltaIndex.to_pytimedelta)),
    "periods": (MONTHS, indexed(lambda times: times.to_period("M"))),
    "categories": (HOURS, indexed(pd.CategoricalIndex)),
    "polars": (HOURS, polars),
    "polars zoned": (ZONED, polars),
    "polars days": (DAYS, lambda y, times: polars(y, times).cast({"time": pl.Date})),
    "polars lazy": (HOURS, lambda y, times: polars(y, times).lazy()),
    "pyarrow": (ZONED, arrow),
    "polars without dates": (ROWS, lambda y, times: pl.DataFrame({"y": y}).fill_nan(None)),
    "array": (ROWS, lambda y, times: y[:, None]),
    "masked": (ROWS, lambda y, times: np.ma.masked_invalid(y[:, None])),
}


class Case(NamedTuple):
    container: str
    y: np.ndarray  # at every step, with NaN in the gaps
    steps: np.ndarray  # those that the container has rows for
    cuts: np.ndarray  # among those rows

    @classmethod
    def drawn(cls, container, output):
        rng = np.random.default_rng(zlib.crc32(f"{container} {output}".encode()))
        y = two_regimes(N_STEPS, rng.integers(1000), DWELLS, MEANS)[0][:, 0]
        for first in rng.integers(10, N_STEPS - 20, size=3):
            y[first : first + rng.integers(1, 10)] = np.nan
        steps = np.flatnonzero(~np.isnan(y) | (CONTAINERS[container][0] is ROWS))
        after_a_gap = np.searchsorted(steps, np.flatnonzero(np.isnan(y))[-1] + 1)
        return cls(container, y, steps, np.unique([5, 6, after_a_gap, rng.integers(7, 80)]))

    def held(self, rows=slice(None), power=1):
        times, build = CONTAINERS[self.container]
        return build(self.y[self.steps[rows]] ** power, times[self.steps[rows]])

    def pieces(self, power=1):
        return [self.held(rows, power) for rows in np.split(np.arange(len(self.steps)), self.cuts)]


class Answers(NamedTuple):
    log_likelihood: float
    filtered: np.ndarray
    path: np.ndarray
    means_ahead: np.ndarray


def by_hand(y, amplitude):
    """The forward and Viterbi recursions of a two-state Markov chain."""
    y = np.append(y, np.full(N_AHEAD, np.nan))
    means = MEANS + amplitude * np.cos(2 * np.pi * np.arange(1, COUNT + 1) / PERIOD)[:, None]
    densities = np.nan_to_num(stats.norm.pdf(y[:, None], means), nan=1.0)
    matrix = np.where(np.eye(2), 1 - 1 / DWELLS[:, None], 1 / DWELLS[:, None])
    start = DWELLS / DWELLS.sum()
    forward, best, sources = [start * densities[0]], start * densities[0], []
    for t in range(1, COUNT):
        forward.append(forward[-1] @ matrix * densities[t])
        if t < N_STEPS:
            sources.append((best[:, None] * matrix).argmax(axis=0))
            best = (best[:, None] * matrix).max(axis=0) * densities[t]
    path = functools.reduce(lambda p, source: [source[p[0]], *p], sources[::-1], [best.argmax()])
    filtered = forward / np.sum(forward, axis=1, keepdims=True)
    ahead = (filtered * means).sum(axis=1)[N_STEPS:]
    return Answers(np.log(forward[-1].sum()), filtered, np.array(path), ahead)


def check(estimator, hsmm, case, amplitude, power):
    expected, future = by_hand(case.y, amplitude), CONTAINERS[case.container][0][N_STEPS:]
    assert_allclose(hsmm.log_likelihood_, expected.log_likelihood, rtol=1e-9)
    assert_array_equal(estimator.predict(case.held(power=power)), expected.path[case.steps])
    online = OnlineFilter(estimator, original_scale=False)
    streamed = np.vstack([online.update(piece) for piece in case.pieces(power)])
    assert_allclose(streamed, expected.filtered[case.steps], atol=1e-9)
    for table in (hsmm.forecast(N_AHEAD), online.forecast(N_AHEAD)):
        assert_allclose(table["mean"], expected.means_ahead, rtol=1e-9)
        assert list(map(str, table.index)) == list(map(str, future))


@pytest.mark.parametrize("container", CONTAINERS)
def test_alone(container):
    case = Case.drawn(container, None)
    model = clone(PLAIN).fit(case.held())
    check(model, model, case, amplitude=0, power=1)


def pipeline_giving(output):
    pipeline = make_pipeline(SqrtScaler(), CircadianFeatures(PERIOD), clone(CLOCKED))
    return pipeline.set_output(transform=output)


@pytest.mark.parametrize("output", ["default", "pandas", "polars"])
@pytest.mark.parametrize("container", CONTAINERS)
def test_in_a_pipeline_and_a_selector(container, output):
    case = Case.drawn(container, output)
    pipeline = pipeline_giving(output).fit(case.held(power=2))
    check(pipeline, pipeline[-1], case, AMPLITUDE, power=2)
    selector = DwellSelector([pipeline]).fit(case.held(power=2))
    check(selector, selector.best_estimator_[-1], case, AMPLITUDE, power=2)


@pytest.mark.parametrize("output", ["default", "pandas", "polars"])
@pytest.mark.parametrize("container", ["arrow zoned", "integers", "polars", "array"])
def test_a_test_fold_continues_the_clock(container, output):
    case = Case.drawn(container, output)
    cut = case.cuts[-1]
    pipeline = pipeline_giving(output).fit(case.held(slice(cut), power=2))
    unseen = np.where(np.arange(N_STEPS) < case.steps[cut], case.y, np.nan)
    chances = by_hand(unseen, AMPLITUDE).filtered[:N_STEPS]
    wave = AMPLITUDE * np.cos(2 * np.pi * np.arange(1, N_STEPS + 1) / PERIOD)
    densities = (chances * stats.norm.pdf((case.y - wave)[:, None], MEANS)).sum(axis=1)
    found = ForecastScorer(original_scale=False)(pipeline, case.held(slice(cut, None), power=2))
    assert_allclose(found, np.nanmean(np.log(densities[case.steps[cut] :])), rtol=1e-9)


@pytest.mark.parametrize("container", ["polars zoned", "integers", "array"])
def test_polars_output_gives_forecasts_in_the_users_units(container):
    X = Case.drawn(container, "polars").held(power=2)
    found, expected = (pipeline_giving(output).fit(X) for output in ("polars", "default"))
    pd.testing.assert_frame_equal(skhsmm.forecast(found, 3, X), skhsmm.forecast(expected, 3))
