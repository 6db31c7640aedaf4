"""Times, labels and requests that have one right reading, or else none. All data are simulated."""

import pickle
from datetime import time

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.preprocessing import StandardScaler

import skhsmm
from skhsmm import CircadianFeatures, EMApproxHSMM
from skhsmm._data._clocks import find_clocks
from skhsmm._data._labels import read_labels
from skhsmm._data._sequences import read_frame
from skhsmm._data._tables import Columns, as_table
from skhsmm.terms import Factor, Periodic, Spline
from tests.data.test_time_axis import ZONE, dates, frame_of
from tests.simulate import dated, two_regimes

Y, STATES = two_regimes()
EM = EMApproxHSMM(2, dwell="geometric", n_init=1, random_state=0)
GAPPY = dates("h", 60).delete([5, 6, 30])


def following(frame, count):
    return frame.axis.index(frame.ticks[-1] + frame.axis.step * np.arange(1, count + 1))


@pytest.mark.parametrize("form", ["%Y-%m-%d %H:%M:%S", "%Y/%m/%d %H:%M", "%Y-%m-%dT%H:%M:%SZ"])
def test_iso_text_is_read_as_dates(form):
    index = pd.MultiIndex.from_product([["a", "b"], GAPPY.strftime(form)])
    assert_array_equal(frame_of(index).grid().places[:57], np.delete(np.arange(60), [5, 6, 30]))


def test_iso_text_with_changing_offsets_is_read_as_instants():
    times = dates("h", 9, "2024-03-30 22:00", tz=ZONE)
    assert frame_of(times.astype(str)).index().equals(times.tz_convert("UTC"))
    assert following(frame_of(dates("MS").strftime("%Y-%m")), 1)[0] == pd.Timestamp("2026-09-01")
    assert following(frame_of(pd.Index(["1999Q3", "1999Q4"])), 1)[0] == pd.Timestamp("2000")


@pytest.mark.parametrize(
    "index",
    [
        *map(GAPPY.strftime, ["%d/%m/%Y %H", "%d.%m.%y", "%b %d, %Y", "%d %B %Y", "%d-%b-%y"]),
        *map(GAPPY.strftime, ["%Y%m%d", "%H:%M", "%Y/%m", "%m/%Y", "%b %Y", "%G-W%V", "Q1 %Y"]),
        pd.Index(["4 März 2024", "5 März 2024"]),
        pd.Index(["2023-02-28", "2023-02-29", "2023-02-30"]),
        pd.Index(["2024-03-01 10:00", "2024-03-01 11:00+01:00"]),
        pd.Index([time(9), time(10)]),
        pd.interval_range(GAPPY[0], periods=3),
    ],
    ids=lambda index: str(index[0]),
)
def test_other_spellings_of_time_are_refused(index):
    with pytest.raises(ValueError, match=r"holds times such as.*pd\.to_datetime"):
        frame_of(index)


@pytest.mark.parametrize("form", ["row {}", "s{:03}", "{}", "gene-{}", "frame_{}.png", "marker {}"])
def test_labels_are_consecutive_steps(form):
    assert not frame_of(pd.Index([form.format(i) for i in range(5)])).timed


@pytest.mark.parametrize(
    ("index", "cure"),
    [
        (1_700_000_000 + 10 * np.arange(50), "unit='s'"),
        (1_700_000_000_000 + np.cumsum([1, 1, *[100] * 50]), "unit='s'"),
        (np.arange(0, 100, 2), "reset_index"),
        (dates("D", 50).strftime("%Y%m%d").astype(int), "format='%Y%m%d'"),
        (dates("MS", 50).strftime("%Y%m").astype(int), "format='%Y%m'"),
        (dates("D", 500).strftime("%Y%j").astype(int), "format='%Y%j'"),
        (dates("D", 50).strftime("%y%m%d").astype(int), "spell dates or times"),
        (dates("W", 80).strftime("%G%V").astype(int), "spell dates or times"),
        (dates("min", 200).strftime("%H%M").astype(int), "spell dates or times"),
    ],
)
def test_integers_that_count_no_steps_are_refused(index, cure):
    with pytest.raises(ValueError, match=f"counts steps.*{cure}"):
        frame_of(pd.Index(index))


@pytest.mark.parametrize("first", ["2020-01-15", "2020-01-28 09:30", "2020-01-31 23:59"])
@pytest.mark.parametrize("zone", [None, ZONE])
def test_a_fixed_day_of_the_month_is_continued(first, zone):
    start = pd.Timestamp(first)
    months = pd.DatetimeIndex([start + pd.DateOffset(months=n) for n in range(40)], tz=zone)
    assert list(following(frame_of(months[:25].delete(7)), 15)) == list(months[25:])


def test_step_numbers_with_gaps_are_not_taken_for_dates():
    for kept in (
        np.r_[0:50, 100:150],
        np.r_[0:50, 100:150, 200:250],
        2_000_010 + np.r_[0:9, 10:50],
    ):
        assert_array_equal(frame_of(pd.Index(kept)).grid().places, kept - kept[0])


CLOSES = dates("B", 250, "2024-01-01 16:00", tz="America/New_York").tz_convert("UTC")
MORNINGS = dates("B", 250, "2024-01-01 08:00") + pd.to_timedelta(np.arange(250) * 7 % 30, "min")


@pytest.mark.parametrize("index", [CLOSES, MORNINGS])
def test_weekdays_at_a_changing_time_of_day_are_business_days(index):
    frame = frame_of(pd.DatetimeIndex(list(index)))
    assert_array_equal(frame.grid().places, np.arange(250))
    assert following(frame, 2).day_name().tolist() == ["Monday", "Tuesday"]


@pytest.mark.parametrize(
    "index",
    [
        pd.DatetimeIndex([pd.Timestamp("2020-01-30") + pd.DateOffset(months=n) for n in range(40)]),
        pd.DatetimeIndex(list(dates("MS", 40, "2020-01-01", tz=ZONE).tz_convert("UTC"))),
    ],
)
def test_months_on_changing_days_are_refused(index):
    with pytest.raises(ValueError, match=r"cannot continue: months.*to_period"):
        frame_of(index)


@pytest.mark.parametrize("duration", ["6m", "6MS"])
def test_months_are_not_read_as_minutes(duration):
    with pytest.raises(ValueError, match="Give months and years in days"):
        frame_of(dates("MS")).axis.to_steps("horizon", duration)


BARS = dates("30min", 48 * 28)
BARS = BARS[(BARS.day_of_week < 5) & (BARS.hour >= 9) & (BARS.hour < 16)]


@pytest.mark.parametrize("is_stated", [True, False])
@pytest.mark.parametrize(
    "index", [dates("bh", 99), dates("BME"), dates("SMS"), dates("SME"), dates("WOM-1MON"), BARS]
)
def test_calendars_that_cannot_be_continued_are_refused(index, is_stated):
    with pytest.raises(ValueError, match="calendar that skhsmm cannot continue"):
        frame_of(index if is_stated else pd.DatetimeIndex(index.to_numpy()))


def test_the_cures_for_a_calendar_work():
    assert len(frame_of(pd.Series(0, BARS).asfreq("30min").index).ticks) > len(BARS)
    assert frame_of(dates("BME").to_period("M")).axis.describe_step() == "1 month(s)"


def test_offsets_of_days_and_weeks_are_durations():
    axis = frame_of(dates("h")).axis
    assert axis.to_steps("horizon", pd.offsets.Day(2)) == 48
    assert axis.to_steps("horizon", pd.offsets.Week()) == 168
    assert following(frame_of(dates("D", 1)), 1)[0] == pd.Timestamp("2024-03-02")


SPRING = dates("h", 500, "2024-03-12", tz=ZONE)  # The clocks change at row 457.


def by_the_wall_clock(times, hours):
    wall = times.tz_localize(None)
    return 2 * np.pi * ((wall - wall[0]) / pd.Timedelta("1h") + 1).to_numpy() / hours


@pytest.mark.parametrize("n_training", [400, 480])
@pytest.mark.parametrize(("hours", "is_local"), [(24, True), (168, True), (12.42, False)])
def test_features_of_a_day_or_a_week_follow_local_time(hours, is_local, n_training):
    X = pd.DataFrame({"y": 0.0}, SPRING)
    features = CircadianFeatures(hours, n_harmonics=5).fit(X[:n_training])
    waves = pickle.loads(pickle.dumps(features)).transform(X.tz_convert("UTC"))
    angles = by_the_wall_clock(SPRING if is_local else SPRING.tz_convert("UTC"), hours)
    assert_allclose(waves["cos_1"], np.cos(angles), atol=1e-9)
    # An HSMM that gets these columns continues them in the same way.
    known = waves.to_numpy()[:n_training]
    filled = np.vstack([known, np.full((500 - n_training, 11), np.nan)])
    for clock in find_clocks(known, frame_of(SPRING[:n_training]).grid(), list(range(1, 11))):
        clock.fill(filled, frame_of(SPRING).grid())
    assert_allclose(filled[:, 1:], waves.iloc[:, 1:], atol=1e-6)


def test_rows_from_another_region_are_refused_by_a_local_clock():
    X = pd.DataFrame({"y": 0.0}, SPRING)
    with pytest.raises(ValueError, match="follows local time in Europe/London"):
        CircadianFeatures("24h").fit(X).transform(X.tz_convert("Asia/Tokyo"))


def test_a_local_clock_needs_more_than_offsets():
    X = pd.DataFrame({"y": 0.0}, SPRING.astype(str))
    CircadianFeatures(25).fit(X)
    with pytest.raises(ValueError, match="changing offsets from UTC and no time zone"):
        CircadianFeatures("24h").fit(X)


@pytest.fixture(scope="module")
def daily():
    """A model of the first 400 hours, and all 500."""
    wave = 3 * np.cos(by_the_wall_clock(SPRING, 24))
    X = pd.DataFrame({"y": wave + two_regimes(500)[0][:, 0]}, SPRING)
    return clone(EM).set_params(terms={"emission_mean": [Periodic("24h")]}).fit(X[:400]), X


@pytest.mark.whole
def test_a_daily_term_follows_local_time(daily, tmp_path):
    model, X = daily
    model.save(tmp_path / "model")
    table = skhsmm.load(tmp_path / "model").forecast(100)
    angles, params = by_the_wall_clock(X.index, 24)[400:], model.params_
    means = params["emission_mean"] + params["emission_coef"][:, 0] @ [
        np.cos(angles),
        np.sin(angles),
    ]
    assert_allclose(table["mean"], (table.filter(like="state") * means.T).sum(axis=1))


@pytest.mark.whole
@pytest.mark.parametrize("first", [13, 470])
def test_a_rebuilt_periodic_term_keeps_its_phase(daily, first):
    model, X = daily
    rebuilt = clone(model).set_params(terms=model.terms_, fixed=model.params_).fit(X[first:])
    again = clone(rebuilt).set_params(terms=rebuilt.terms_).fit(X[5:])
    for twin in (rebuilt, again):
        assert_allclose(twin.log_likelihood(X), model.log_likelihood(X))
    with pytest.raises(ValueError, match=r"fixed holds.*terms_"):
        clone(model).set_params(fixed=model.params_).fit(X[first:])
    with pytest.raises(ValueError, match="was fitted to steps of"):
        clone(rebuilt).fit(X.resample("2h").mean())


def test_only_training_rows_have_a_phase_without_an_index():
    X, groups = np.vstack([np.zeros((40, 1)), Y, np.zeros((40, 1)), Y[::-1]]), np.arange(880) % 2
    features = CircadianFeatures(48).fit(X[:440])
    assert_allclose(features.transform(X[:7]), features.transform(X[:440])[:7])
    assert_allclose(features.transform([X[440:]]).iloc[:, 1:], features.transform(X)[:440, 1:])
    for later in (X[440:], pd.DataFrame(X[440:]), X[41:]):
        with pytest.raises(ValueError, match=r"phase of X is unknown.*\[X\]"):
            features.transform(later)
    features.fit(X[:440], groups=groups[:440])
    assert features.transform(X[440:], groups=groups[440:] + 2)[0, 1] == np.cos(2 * np.pi / 48)
    with pytest.raises(ValueError, match="phase of X is unknown"):
        features.transform(X[440:], groups=groups[440:])


def holds(stored, values):
    return any(value.tobytes() in pickle.dumps(stored) for value in values.ravel())


@pytest.mark.whole
def test_a_stored_model_keeps_only_what_it_uses():
    assert not holds(CircadianFeatures(48).fit(Y), Y)
    private = np.random.default_rng(0).random((400, 1))
    model = clone(EM).set_params(observed=[0]).fit(np.hstack([Y, private]))
    assert holds(model, Y)
    assert not holds([model, model.stream(np.hstack([Y, private]))], private)


@pytest.mark.whole
@pytest.mark.parametrize("is_dated", [True, False])
def test_covariates_that_are_one_step_off_are_refused(is_dated):
    X = dated(Y).assign(dose=np.random.default_rng(0).normal(size=400))
    X = X if is_dated else X.reset_index(drop=True)
    model = clone(EM).set_params(covariates="dose").fit(X[:397])
    assert model.forecast(3, covariates=X[397:]).index.equals(X.index[397:])
    with pytest.raises(ValueError, match="covariates has no row"):
        model.forecast(3, covariates=X[396:399])


@pytest.mark.whole
@pytest.mark.parametrize("times", [dates("D", 402), pd.RangeIndex(402)])
def test_future_covariates_go_to_their_own_subject_and_step(times):
    dose = np.random.default_rng(0).normal(size=400)
    own = pd.DataFrame({"y": Y[:, 0] + 10 * dose, "dose": dose}, times[:400])
    model = clone(EM).set_params(covariates="dose").fit(pd.concat({"a": own, "b": own}))
    index = pd.MultiIndex.from_product([["a", "b"], times[400:]], names=["who", "when"])
    future = pd.DataFrame({"dose": [0.0, 10, 20, 30]}, index)

    def doses(covariates, horizon=2):
        means = model.forecast(horizon, covariates=covariates)["mean"]
        return np.round((means - means.iloc[0]) / 100).tolist()

    assert doses(future[::-1]) == [0, 1, 2, 3]
    assert doses(future[::-1].reset_index("who")) == [0, 1, 2, 3]
    assert doses(pd.DataFrame({"dose": [20.0, 0]}, ["b", "a"]), horizon=1) == [0, 2]
    with pytest.raises(ValueError, match="several rows for"):
        doses(future.droplevel("who").sort_index())
    if times.dtype.kind == "M":
        assert doses(future[::-1].reset_index()) == [0, 1, 2, 3]
        with pytest.raises(ValueError, match="holds times such as"):
            doses(future.loc["a"].set_axis(times[400:].strftime("%d/%m/%Y")))


def test_groups_in_another_order_than_the_rows_are_refused():
    X, groups = pd.DataFrame(Y), pd.Series(np.arange(400) // 100)
    with pytest.raises(ValueError, match="groups has the index of X in another order"):
        clone(EM).fit(X, groups=groups[::-1])


@pytest.mark.parametrize("argument", ["observed", "covariates"])
def test_a_number_that_names_one_column_and_places_another_is_refused(argument):
    with pytest.raises(ValueError, match="The number 1 means a position"):
        clone(EM).set_params(**{argument: [1]}).fit(pd.DataFrame({1: Y[:, 0], 2: Y[::-1, 0]}))


def test_categories_are_symbols_even_if_they_are_numbers():
    columns, values = Columns.learn(pd.DataFrame({"v": pd.Categorical([500, 200, 404])}))
    assert columns.symbols == {0: [200, 404, 500]}
    assert_array_equal(values[:, 0], [2, 0, 1])
    assert_array_equal(columns.values(pd.DataFrame({"v": [404.0, np.nan]}), True), [[1], [np.nan]])


@pytest.mark.parametrize("times", [dates("h", 200), dates("MS", 200), dates("B", 200)])
def test_scaled_dates_are_no_signal(times):
    X = StandardScaler().fit_transform(np.column_stack([np.tile(times.asi8, 2), Y]))
    with pytest.raises(ValueError, match="'x0' rises in even steps"):
        clone(EM).fit(X, groups=np.arange(400) // 200)


@pytest.mark.parametrize(
    "X", [list(Y.reshape(8, 50)), list(Y.reshape(40, 10)), Y.reshape(8, 50).tolist()]
)
def test_a_list_of_flat_items_must_say_what_they_are(X):
    with pytest.raises(ValueError, match=r"could hold \d+ sequences, or \d+ rows"):
        as_table(X)


@pytest.mark.parametrize("term", [Periodic(1440, 100), Spline(1, 100)], ids=repr)
def test_terms_that_would_not_fit_in_memory_are_refused(term):
    X = np.random.default_rng(0).normal(size=(1_700_000, 1 + len(term.inputs)))
    with pytest.raises(ValueError, match="the limit is 500,000,000"):
        clone(EM).set_params(emission="gaussian", terms={"emission_mean": [term]}).fit(X)


@pytest.mark.parametrize("dtype", [object, "string", "category"])
@pytest.mark.parametrize("levels", [["1.1", "1.10"], ["01", "1"], ["None", "nan"], ["1.2.3", "2"]])
def test_text_stays_text(levels, dtype):
    columns, values = Columns.learn(pd.DataFrame({"v": [*levels, None]}, dtype=dtype))
    assert columns.symbols == {0: levels}
    assert_array_equal(values[:, 0], [0, 1, np.nan])


@pytest.mark.whole
def test_intervals_are_levels_and_states_and_can_be_saved(tmp_path):
    bands, known = pd.cut(np.sin(np.arange(400)), 3), pd.cut(STATES, 2)
    X = dated(Y).assign(band=bands)
    model = clone(EM).set_params(terms={"emission_mean": [Factor("band")]})
    model.fit(X, known_states=known).save(tmp_path / "model")
    loaded = skhsmm.load(tmp_path / "model")
    assert loaded.terms_["emission_mean"][0].levels_ == list(bands.categories)
    assert np.mean(loaded.predict(X) == np.asarray(known)) > 0.95


@pytest.mark.parametrize(
    ("known", "names"),
    [
        (np.array(["None", "jam", "-1"]), ["None", "jam"]),
        (["", "nan", None], ["", "nan"]),
        (["-1", "1", np.nan], ["-1", "1"]),
        (pd.Series(["1.1", "1.10", -1]), ["1.1", "1.10"]),
        (pd.Categorical(["None", "jam", None]), ["None", "jam"]),
    ],
)
def test_any_text_can_name_a_state(known, names):
    X = np.zeros((3, 1))
    labels = read_labels(known, X, read_frame(X, X, None), np.ones((2, 2), bool))
    assert labels.names == names
    assert_array_equal(labels.ruled_out, [[0, 1], [1, 0], [0, 0]])


def test_nan_that_an_array_has_turned_into_text_is_refused():
    with pytest.raises(ValueError, match="may be a name or a missing label"):
        clone(EM).fit(Y, known_states=np.array(["low", "high", np.nan, "low"] * 100))
