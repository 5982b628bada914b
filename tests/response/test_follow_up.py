"""From dates to rows at risk, against days counted by hand."""

import datetime
import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import smsurv

JANUARY = ("2012-01-01", "2012-01-31")
# The origin, the exit and the event; and for those at risk in January, their days and event there.
CASES = [
    ("2011-12-21", "2011-12-31", 1, None),
    ("2011-12-21", "2012-01-01", 1, (10, 11, 1)),
    ("2012-01-21", "2012-01-31", 1, (0, 10, 1)),
    ("2012-01-21", "2012-02-01", 1, (0, 10, 0)),
    ("2012-01-31", "2012-01-31", 1, (0, 0.5, 1)),
    ("2011-12-31", "2011-12-31", 1, None),
    ("2012-01-05", "2012-01-05", 0, None),
    ("2012-01-31", "2012-03-01", 1, None),
    ("2011-06-01", "2012-01-15", 0, (213, 228, 0)),
]
DATA = pd.DataFrame([case[:3] for case in CASES], columns=["origin", "exit", "dead"])
DATA[["origin", "exit"]] = DATA[["origin", "exit"]].apply(pd.to_datetime)
AT_RISK = [place for place, case in enumerate(CASES) if case[3]]


def follow(data=DATA, **arguments):
    return smsurv.follow_up(data, "origin", "exit", "dead", **({"period": JANUARY} | arguments))


def assert_january(rows):
    found = rows[["start", "stop", "dead"]].astype(float) * [365.25, 365.25, 1]
    assert_allclose(found, [CASES[place][3] for place in AT_RISK])


def test_the_days_at_risk():
    given = DATA.copy()
    rows = follow(given)
    assert_january(rows)
    assert list(rows.index) == AT_RISK
    pd.testing.assert_frame_equal(given, DATA)


def test_adjacent_periods_share_out_all_time_and_deaths():
    rng = np.random.default_rng(0)
    origin = pd.Timestamp("2012-01-01") + pd.to_timedelta(rng.integers(30, size=500), "D")
    exit = origin + pd.to_timedelta(rng.integers(15, size=500), "D")
    data = pd.DataFrame({"origin": origin, "exit": exit, "dead": rng.integers(2, size=500)})
    edges = pd.date_range("2011-12-25", "2012-03-01", freq="4D")
    periods = [(first, after - pd.Timedelta(days=1)) for first, after in itertools.pairwise(edges)]
    parts = pd.concat([follow(data, period=period, max_time=0.03) for period in periods])
    whole = follow(data, period=None, max_time=0.03)
    assert_allclose((parts["stop"] - parts["start"]).groupby(level=0).sum(), whole["stop"])
    assert_allclose(parts["dead"].groupby(level=0).sum(), whole["dead"])
    assert whole["dead"].sum() == data["dead"][(exit - origin).days <= 10].sum()


@pytest.mark.parametrize(
    "convert",
    [
        lambda dates: dates.astype("datetime64[s]"),
        lambda dates: dates + pd.to_timedelta(23 - dates.dt.day % 24, "h"),
        lambda dates: dates.dt.tz_localize("Asia/Tokyo"),
        lambda dates: (
            (dates + pd.Timedelta(hours=23)).dt.tz_localize("America/Lima").astype(object)
        ),
        lambda dates: dates.dt.date,
        lambda dates: dates.astype("category"),
    ],
    ids=["seconds", "times of day", "time zone", "timestamps", "date objects", "categorical"],
)
def test_only_the_day_counts(convert):
    assert_january(follow(DATA.assign(origin=convert(DATA["origin"]), exit=convert(DATA["exit"]))))


@pytest.mark.parametrize("library", ["polars", "pyarrow"])
def test_frames_of_other_libraries(library):
    pyarrow = pytest.importorskip("pyarrow")
    data = DATA.assign(
        origin=DATA["origin"].dt.date, exit=DATA["exit"].dt.tz_localize("Asia/Tokyo")
    )
    table = pyarrow.Table.from_pandas(data)
    assert_january(follow(table.to_pandas(types_mapper=pd.ArrowDtype)))
    if library == "polars":
        table = pytest.importorskip("polars").from_arrow(table)
    assert_january(follow(table))


@pytest.mark.parametrize("dtype", [bool, "boolean", "Int8", "Float64", float, object, "category"])
def test_the_event_keeps_its_type_and_the_rows_their_labels(dtype):
    data = DATA.astype({"dead": dtype}).set_axis(["same"] * len(DATA))
    rows = follow(data)
    assert_january(rows)
    assert rows["dead"].dtype == data["dead"].dtype


def test_causes_and_unknown_events_are_kept():
    causes = pd.array([1, 2, None, 2, 3, 1, 0, 1, 1], dtype="Int64")
    for events in (causes, pd.Categorical(causes)):
        kept = follow(DATA.assign(dead=events))["dead"]
        assert_allclose(kept.astype("Float64").fillna(-1).tolist(), [2, -1, 0, 3, 1])


def test_a_period_with_nobody_at_risk_has_no_rows():
    assert follow(period=(datetime.date(1990, 1, 1), np.datetime64("1990-12-31"))).empty


@pytest.mark.parametrize(
    ("columns", "arguments", "message"),
    [
        ({"exit": DATA["exit"].astype(str)}, {}, "'exit' must hold dates.* in 9 rows"),
        ({"origin": 2012.5}, {}, "'origin' must hold dates, but holds 2012.5"),
        ({"exit": DATA["exit"].where(DATA["dead"] == 1)}, {}, r"missing in 2 rows \(index 6, 8\)"),
        ({"exit": DATA["exit"] - pd.Timedelta(days=1)}, {}, "'exit' is before 'origin' in 3 rows"),
        (
            {
                "origin": DATA["origin"].dt.tz_localize("UTC"),
                "exit": DATA["exit"].dt.tz_localize("Asia/Tokyo"),
            },
            {},
            "different time zones",
        ),
        ({"dead": "alive"}, {}, "The event 'dead'.* must be numeric"),
        ({"stop": 1}, {}, "already have 'stop'"),
        ({}, {"period": JANUARY[::-1]}, "is empty"),
        ({}, {"period": (2012, 2015)}, "but holds 2012"),
        ({}, {"period": ("2012", "2015")}, "but holds '2012'"),
        ({}, {"period": ("01/02/2012", "01/03/2012")}, "but holds '01/02/2012'"),
        ({}, {"period": "2012-01-01"}, "its first and its last day"),
        ({}, {"max_time": 0}, "positive number of years"),
    ],
)
def test_bad_input(columns, arguments, message):
    with pytest.raises(ValueError, match=message):
        follow(DATA.assign(**columns), **arguments)
