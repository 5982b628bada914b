"""Building a life table, and looking rates up in it."""

import io

import numpy as np
import pandas as pd
import pytest
from hazard_helpers import fit, life_table, model, rates, registry
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import DomainWarning

import smsurv
from smsurv import LifeTable

BANDS = pd.DataFrame(
    {"age": [0, 65, 0, 65], "year": [2000, 2000, 2005, 2005], "rate": [0.01, 0.04, 0.02, 0.08]}
)


def build(frame, **arguments):
    return LifeTable.from_frame(frame, **({"rate": "rate", "by": ["sex"]} | arguments))


def cumulative(matched, t, **person):
    """With nobody dead, Pohar-Perme is the inverse of a lone person's expected survival."""
    data = {"t": [t], "dead": [0], **person}
    return np.log(smsurv.nonparametric.pohar_perme("Surv(t, dead) ~ 1", data, matched).predict(t))


@pytest.mark.parametrize(("unit", "scale"), [("years", 1), ("months", 12), ("days", 365.25)])
@pytest.mark.parametrize("year", [2001.5, pd.Timestamp("2001-07-02 12:00")])
def test_a_life_runs_along_its_diagonal(unit, scale, year):
    matched = build(BANDS, by=()).match(time_unit=unit)
    total = 2 * 0.01 + 1.5 * 0.04 + 2.5 * 0.08
    assert_allclose(cumulative(matched, 6 * scale, age=63, year=year), total)


def test_the_last_cell_is_carried_on_with_a_warning():
    table = pd.DataFrame({"age": [108, 109, 110], "year": 2000, "rate": [0.5, 0.6, 0.7]})
    with pytest.warns(DomainWarning) as caught:
        total = cumulative(build(table, by=None).match(), 5, age=108.5, year=2000)
    assert_allclose(total, 0.25 + 0.6 + 3.5 * 0.7)
    assert "1 row" in str(caught[0].message)
    assert "last age, 110" in str(caught[0].message)
    assert "last year, 2000" in str(caught[1].message)


def test_probabilities_become_rates_and_certain_death_takes_the_age_before():
    table = pd.DataFrame({"age": [98, 99, 100], "year": 2000, "q": [0.3, 0.4, 1]})
    found = LifeTable.from_frame(table, probability="q").to_frame()["rate"]
    assert_allclose(found, -np.log([0.7, 0.6, 0.6]))


def test_several_strata_under_other_names():
    both = pd.concat([rates().assign(area=1), rates().eval("rate = 2 * rate").assign(area=2)])
    matched = build(both, by=["sex", "area"]).match("a", "y", by={"area": "region"})
    one = cumulative(life_table().match(), 3, age=70, year=2003, sex="male")
    assert_allclose(cumulative(matched, 3, a=70, y=2003, sex="Male", region=2), 2 * one)


def test_labels_of_bands_and_dates_are_read():
    labelled = BANDS.assign(age=["0-64", "65+"] * 2, year=pd.to_datetime(BANDS["year"].astype(str)))
    assert build(labelled, by=()).to_frame().equals(build(BANDS, by=()).to_frame())


@pytest.mark.parametrize("encoding", ["utf-8", "latin-1"])
def test_a_table_saved_by_a_spreadsheet(encoding):
    clean = rates().query("age < 3 and year < 1998")
    lines = clean.to_csv(index=False).replace("male,", "male ,").splitlines()
    text = "\ufeff" + "\r\n".join([*lines[:5], ",,,", "", " , , , ", *lines[5:], ",,,"])
    saved = pd.read_csv(io.StringIO(text.encode().decode(encoding)))
    pd.testing.assert_frame_equal(build(saved).to_frame(), build(clean).to_frame())


def spoiled(value):
    frame = rates()
    frame.loc[62, "rate"] = value
    return frame


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (rates().drop(62), "holes.* 1 cell: age 1, year 1995, sex 'female'"),
        (spoiled(np.nan), "holes.* 1 cell: age 1, year 1995, sex 'female'"),
        (spoiled(-0.1), "negative 'rate' in 1 cell: age 1, year 1995, sex 'female'"),
        (pd.concat([rates(), rates().loc[[62]]]), "repeated rows in 1 cell: age 1, year 1995"),
        (rates().eval("rate = 1000 * rate"), "not per thousand"),
        (rates().eval("age = 365 * age"), "must be in years"),
        (rates().drop(columns="sex"), "no column 'sex' in the life table"),
        (rates().iloc[:0], "no rows"),
    ],
)
def test_a_faulty_table_is_refused(frame, message):
    with pytest.raises(ValueError, match=message):
        build(frame)


def test_probabilities_of_survival_are_refused():
    with pytest.raises(ValueError, match="not of survival"):
        build(rates().eval("p = exp(-rate)"), rate=None, probability="p")


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (rates().query("age != 50"), "skips the age 50"),
        (rates().query("year != 2003"), "skips the year 2003"),
        (rates().eval("rate = rate / 365.25"), "multiply daily ones"),
    ],
)
def test_an_unlikely_table_warns(frame, message):
    with pytest.warns(DomainWarning, match=message):
        build(frame)


def test_an_abridged_table_does_not_warn():
    assert "ages 0 to 110" in repr(build(rates().query("age == 1 or age % 5 == 0")))


def test_a_stratum_that_the_table_lacks_lists_both_sets_of_levels():
    data = registry().replace({"sex": {"male": "M"}})
    with pytest.raises(ValueError, match="'M'.* rows.*are 'M', 'female'.*are 'female', 'male'"):
        model("1", data, expected=life_table().match())


def test_a_matched_table_equals_its_column_of_rates():
    data = smsurv.simulate.cancer_registry(300, seed=1)
    column, matched = (fit("t", data, expected=own) for own in ("rate", life_table().match()))
    assert_allclose(column.params, matched.params)


@pytest.mark.parametrize(
    ("standard", "shares"),
    [(1, [7, 12, 23, 29, 29]), (2, [28, 17, 21, 20, 14]), (3, [60, 10, 10, 10, 10])],
)
def test_icss_weights(standard, shares):
    weights = smsurv.icss_weights([15, 44.9, 45, 55, 64, 65, 75, 99], standard)
    assert_allclose(100 * weights, np.repeat(np.divide(shares, [2, 1, 2, 1, 2]), [2, 1, 2, 1, 2]))


@pytest.mark.parametrize(
    ("ages", "message"), [([14, 50], "under 15.* 1 row"), ([20, 50, 60, 80], "'65-74'")]
)
def test_icss_weights_need_adults_of_every_class(ages, message):
    with pytest.raises(ValueError, match=message):
        smsurv.icss_weights(ages)


def test_icss_weights_of_a_series_are_an_array_in_its_order():
    ages = pd.Series([80, 30, 50, 60, 70, 40], index=list("abcdef"))
    weights = smsurv.icss_weights(ages.sort_values())
    assert type(weights) is np.ndarray
    assert_allclose(weights, [0.035, 0.035, 0.12, 0.23, 0.29, 0.29])
