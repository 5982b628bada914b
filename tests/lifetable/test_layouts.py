"""The labels and the layouts in which life tables are published."""

import numpy as np
import pandas as pd
import pytest
from hazard_helpers import rates, registry
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from statsmodels.tools.sm_exceptions import DomainWarning

import smsurv
from smsurv import LifeTable

LONG = rates().query("2017 <= year <= 2019")
CELLS = LifeTable.from_frame(LONG, rate="rate", by="sex").to_frame()
BY_YEAR = LONG.pivot(index=["sex", "age"], columns="year", values="rate")
BY_SEX = LONG.pivot(index=["year", "age"], columns="sex", values="rate").reset_index()


def read_ages(labels):
    table = LifeTable.from_frame({"age": labels, "mx": 0.01}, year=None, rate="mx")
    return table.to_frame()["age"].tolist()


@pytest.mark.parametrize(
    "labels",
    [
        "<1 year|1-4 years|5-84 years|85+ years",
        "&lt;1 year|1-4  years|5-84 years|85+  years",
        "AGELT1|AGE1-4|AGE5-84|AGE85PLUS",
        "AGEGROUP_AGELT1|AGEGROUP_YEARS01-04|AGEGROUP_YEARS05-84|AGEGROUP_YEARS85PLUS",
        "TOTAL|Y_LT1|Y1-4|Y5-84|Y_GE85",
        "Y_LT1|Y1-4|Y5-84|Y_OPEN",
        "Less than 1 year|From 1 to 4 years|From 5 to 84 years|85 years or over|Total",
        "Less than 1 year|1 year|5 years|85 years",
        "0\u20131. . . .|1\u20135 ....|5\u201385|85 and older",
        "All ages|Under 1|Aged 1 to 4|Aged 5 to 84|Aged 85 and over",
        "00 years|01-04 years|05-84 years|85+ years",
        "[0,1)|[1,5)|[5, 85)|[85,Inf)",
        "0|1_4|5_84|>84",
        "0|1-4|5-84|over 85",
        "0-1|1-5|5-85|>85",
        "0.0|1.0|5.0|\u226585",
    ],
)
def test_age_labels(labels):
    assert read_ages(labels.split("|")) == [0, 1, 5, 85]


def test_numbers_among_labels():
    assert read_ages([0, 1, 2.0, "3+", "Total"]) == [0, 1, 2, 3]


@pytest.mark.parametrize("label", ["unknown", "UNK", "6 months", "5-Sep", "9-5", "-1"])
def test_the_error_shows_only_the_unreadable_label(label):
    with pytest.raises(ValueError, match=f"cannot be read in 1 row: '{label}'. Drop"):
        read_ages(["0-4", label, "10+"])


def test_overlapping_ages_are_refused_and_gaps_warned_of():
    with pytest.raises(ValueError, match="'Y_GE85' and 'Y86' .*overlap"):
        read_ages(["Y84", "Y_GE85", "Y86"])
    with pytest.warns(DomainWarning, match="no ages between '0-4' and '10-14'"):
        read_ages(["0-4", "10-14", "15+"])


@pytest.mark.parametrize(
    ("periods", "lower_ends"),
    [
        (["2016-2018", "2017-2019", "2018-2020"], [2017, 2018, 2019]),
        (["1998\u201300", "1999\u201301"], [1999, 2000]),
        (["2010 to 2014", "2011 to 2015"], [2012, 2013]),
        (["2016/17", "2017/18"], [2016.5, 2017.5]),
        (["2010-2014", "2015-2019"], [2010, 2015]),
        (["2010-2015", "2015-2020"], [2010, 2015]),
        (["2010-01-01", "2011-01-01"], [2010, 2011]),
    ],
)
def test_periods(periods, lower_ends):
    table = LifeTable.from_frame({"age": 0, "year": periods, "mx": 0.01}, rate="mx")
    assert table.to_frame()["year"].tolist() == lower_ends


@pytest.mark.parametrize("name", [int, str, "X{}".format, "mx_{}".format, "{} ".format])
@pytest.mark.parametrize("year", ["year", None])
def test_a_column_per_year(name, year):
    wide = BY_YEAR.rename(columns=name)
    table = LifeTable.from_frame(wide, year=year, rate=wide.columns, by="sex")
    assert_frame_equal(table.to_frame(), CELLS)


@pytest.mark.parametrize(
    "arguments",
    [
        {"rate": ["male", "female"]},
        {"rate": ["male", "female"], "by": "sex"},
        {"rate": {"male": "m", "female": "f"}, "by": ["sex"]},
    ],
)
def test_a_column_per_sex(arguments):
    wide = BY_SEX.assign(m=BY_SEX["male"], f=BY_SEX["female"])
    assert_frame_equal(LifeTable.from_frame(wide, **arguments).to_frame(), CELLS)


@pytest.mark.parametrize(
    ("frame", "arguments", "message"),
    [
        (BY_YEAR.reset_index(), {"rate": "rate", "by": "sex"}, r"rate=\[2017, 2018, 2019\]"),
        (BY_YEAR.reset_index(), {"year": [2017, 2018]}, r"rate=\[2017, 2018, 2019\]"),
        (BY_SEX, {"rate": "rate", "by": "sex"}, "rate={'female': 'female', 'male': 'male'}"),
        (BY_SEX, {"rate": "male", "by": "sex"}, "rate={'female': 'female', 'male': 'male'}"),
        (BY_SEX.drop(columns="year"), {"rate": ["male", "female"]}, "year=None"),
        (LONG.drop(columns="year"), {"rate": "rate"}, "year=None"),
    ],
)
def test_a_naive_call_is_shown_the_right_one(frame, arguments, message):
    with pytest.raises(ValueError, match=message):
        LifeTable.from_frame(frame, **arguments)


def test_a_mark_for_a_missing_value_is_a_hole():
    with pytest.raises(ValueError, match="holes.* 1 cell: age 1\\."):
        LifeTable.from_frame({"age": [0, 1], "mx": ["0.004", ":"]}, year=None, rate="mx")


def test_a_table_of_one_period_holds_at_all_dates_and_saves(tmp_path):
    sheet = rates().query("year == 2010").drop(columns="year")
    undated = LifeTable.from_frame(sheet, year=None, rate="rate", by="sex").match()
    repeated = pd.concat([sheet.assign(year=year) for year in (1900, 2100)])
    dated = LifeTable.from_frame(repeated, rate="rate", by="sex").match()

    def fit(data, expected):
        model = smsurv.ExcessHazardModel.from_formula("Surv(t, dead) ~ t", data, expected=expected)
        return model.fit(n_jobs=1)

    fit(registry().drop(columns="year"), undated).save(tmp_path / "fit.smsurv")
    man = {"age": 80, "sex": "male"}
    request = {"times": np.arange(1, 4), "which": "overall_survival"}
    assert_allclose(
        smsurv.load(tmp_path / "fit.smsurv").predict(man, **request),
        fit(registry(), dated).predict(man | {"year": 2005}, **request),
    )


def test_a_table_of_several_periods_needs_the_cohorts_year():
    with pytest.raises(ValueError, match="3 periods"):
        LifeTable.from_frame(LONG, rate="rate", by="sex").match(year=None)
