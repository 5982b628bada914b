"""The layouts of recurrent events."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from risk_set_oracles import ROWS, histories, split

from smsurv import CoxModel
from smsurv.recurrent import layout

COLUMNS = ["id", "start", "stop", "event"]
# Unsorted. Subject a has a row cut with no event, and then a gap.
DATA = pd.DataFrame(
    [("b", 0, 6, 0), ("a", 2, 3, 0), ("a", 0, 2, 1), ("a", 5, 9, 0), ("a", 4, 5, 1)],
    columns=COLUMNS,
).assign(dose=[5, 2, 1, 4, 3])
BY_HAND = {
    "ag": "a0211 a2301 a4511 a5901 b0601",
    "pwp-total": "a0211 a2302 a4512 a5903 b0601",
    "pwp-gap": "a0211 a0102 a2312 a0403 b0601",
    "wlw": "a0211 a0202 a2302 a4512 a0203 a2303 a4503 a5903 b0601 b0602 b0603",
    "lwa": "a0211 a0201 a2301 a4511 a0201 a2301 a4501 a5901 b0601",
}


def written(rows):
    """Each row as its subject, start, stop, event and stratum."""
    every = rows[[*COLUMNS, "stratum"]].itertuples(index=False)
    return " ".join(row[0] + "".join(f"{value:g}" for value in row[1:]) for row in every)


@pytest.mark.parametrize("kind", BY_HAND)
def test_rows_by_hand(kind):
    before, rows = DATA.copy(), layout(DATA, kind)
    assert written(rows) == BY_HAND[kind]
    assert list(rows.columns) == [*DATA.columns, "stratum"]
    pd.testing.assert_frame_equal(DATA, before)


def test_higher_ranks_are_dropped_and_covariates_follow_their_rows():
    rows = layout(DATA, "wlw", max_events=2)
    assert written(rows) == "a0211 a0202 a2302 a4512 b0601 b0602"
    assert rows["dose"].tolist() == [1, 1, 2, 3, 5, 5]
    assert written(layout(DATA, "pwp-total", max_events=1)) == "a0211 b0601"


def test_any_column_names():
    names = dict(zip(COLUMNS, ["n° patient", "t 0", "t", "ev.1"], strict=True))
    rows = layout(DATA.rename(columns=names), "pwp-gap", **names)
    assert written(rows.rename(columns={v: k for k, v in names.items()})) == BY_HAND["pwp-gap"]


@pytest.mark.parametrize("kind", BY_HAND)
def test_split_rows_and_inexact_gaps_fit_alike(kind):
    data = histories()
    whole = data.assign(start=(10 * data["start"]).round(), stop=(10 * data["stop"]).round())
    one, other = (
        CoxModel.from_formula(
            ROWS + "x + strata(stratum)", layout(own, kind, max_events=3), groups="id"
        ).fit()
        for own in (whole, split(data))
    )
    assert_allclose([other.params, other.bse], [one.params, one.bse], rtol=1e-9)


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (DATA.replace({"start": {4: 2.5}}), {}, "overlapping rows in 1 subject.*'a'"),
        (DATA.replace({"start": {5: 10}}), {}, "stop before they start in 1 subject.*'a'"),
        (DATA.replace({"stop": {6: np.nan}}), {}, "'stop' is missing in 1 "),
        (DATA.assign(event=DATA["event"] + 1), {}, "must be 0/1"),
        (DATA.assign(stratum=1), {}, "already have a column 'stratum'"),
        (DATA, {"max_events": 0}, "max_events must be"),
        (DATA, {"kind": "pwp"}, "kind must be one of"),
        (DATA, {"id": "patient"}, "'patient'"),
    ],
)
def test_bad_input(rows, options, message):
    with pytest.raises((ValueError, KeyError), match=message):
        layout(rows, **{"kind": "ag"} | options)
