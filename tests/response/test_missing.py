"""Missing values are judged on what an expression gives, and a biased loss of rows is reported."""

import numpy as np
import pandas as pd
import pytest
from every_model import EXAMPLES
from hazard_helpers import fit, model, registry
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import SpecificationWarning, ValueWarning

import smsurv
from smsurv.formula._missing import columns_that_may_be_missing
from smsurv.formula._parse import parse
from smsurv.response._screening import Screening
from smsurv.response._selection import Selection

FULL = registry()
GAP = FULL.index % 10 == 0
DATA = FULL.assign(
    x=FULL["x"].mask(GAP), stage=FULL["stage"].mask(GAP), high=(FULL["x"] > 2).mask(GAP)
)
X, OLD = DATA["x"], DATA["age"] > 65
HIGH = (X > 2).astype(float).mask(GAP)


def filled(values):
    return values.fillna(0)


def above_two(values):
    return np.where(values > 2, 1, 0)


@pytest.mark.parametrize(
    ("right", "values"),
    [
        ("x.fillna(0)", X.fillna(0)),
        ("x.fillna(x.median())", X.fillna(X.median())),
        ("np.nan_to_num(center(x))", (X - X.mean()).fillna(0)),
        ("x.notna()", X.notna()),
        ("pd.isna(x)", X.isna()),
        ("x.where(x.notna(), z)", X.fillna(DATA["z"])),
        ("np.where(x.isna(), 0, x)", X.fillna(0)),
        ("I(x.fillna(3) > 2)", X.fillna(3) > 2),
        ("stage.fillna('unknown')", DATA["stage"].fillna("unknown")),
        ("stage.fillna(stage.mode()[0])", DATA["stage"].fillna(DATA["stage"].mode()[0])),
        ("high.fillna(False)", HIGH.fillna(0)),
        ("I(np.floor(x).fillna('unknown') == 'unknown')", X.isna()),
        ("filled(x)", X.fillna(0)),
        ("above_two(x)", HIGH),
        ("I(x > 2)", HIGH),
        ("I(~high)", 1 - HIGH),
        ("np.where(x > 2, 1, 0)", HIGH),
        ("np.where(x > 2, 'b', 'a')", HIGH),
        ("np.select([x > 2], [1], 0)", HIGH),
        ("I(x.between(2, 9).astype(int) + z.isna())", HIGH),
        ("I(np.digitize(x, [2]) + z.isna())", HIGH),
        ("z.where(x > 2, 0)", DATA["z"] * HIGH),
        ("I(stage.isin(['I']) | z.isna())", (FULL["stage"] == "I").astype(float).mask(GAP)),
        ("I((x > 2) & (age > 65))", HIGH.where(OLD, 0)),
        ("I((x > 2) | (age > 65))", HIGH.mask(OLD, 1)),
        ("g.replace(3, np.nan)", DATA["g"].replace(3, np.nan)),
    ],
)
def test_a_term_keeps_the_rows_in_which_it_has_a_value(right, values):
    res = smsurv.HazardModel.from_formula(f"Surv(t, dead) ~ {right}", DATA).fit()
    expected = fit("column", DATA.assign(column=values).dropna(subset="column"))
    assert res.nobs == expected.nobs
    assert_allclose(res.params, expected.params, 1e-6)


@pytest.mark.parametrize(
    ("right", "rows"),
    [
        ("s({}, k=3)", 300),
        ("offset({})", 300),
        ("re(sex, {})", 300),
        ("I(t > {})", 300),
        ("I((t > x) * {})", 270),
    ],
)
def test_the_arguments_of_our_own_terms(right, rows):
    res = fit(right.format("x.fillna(1)"), DATA)
    assert res.nobs == rows
    assert_allclose(res.llf, fit(right.format("y"), DATA.assign(y=X.fillna(1))).llf)


@pytest.mark.parametrize(
    "event", ["died.notna()", "why.fillna(0) == 1", "(dead == 1) & (why == 1)"]
)
def test_an_event_read_from_a_blank(event):
    died = DATA["dead"] == 1
    data = DATA.assign(died=pd.Series(pd.Timestamp(2020, 1, 1), DATA.index).where(died))
    data["why"] = DATA["dead"].where(died)
    assert_allclose(fit("age", data, f"Surv(t, {event})").params, fit("age").params)


@pytest.mark.parametrize("right", ["x.bfill()", "x.fillna(x.groupby(sex).transform('mean'))"])
def test_a_filling_from_other_rows_is_refused(right):
    with pytest.raises(ValueError, match="depends on the other rows"):
        model(right, DATA)


@pytest.mark.parametrize(("dtype", "filling"), [(float, "'unknown'"), ("category", "9")])
def test_numeric_codes_take_a_level_for_the_missing(dtype, filling):
    code = (DATA["g"] % 3).mask(GAP)
    res = fit(f"code.fillna({filling})", DATA.assign(code=code.astype(dtype)))
    expected = fit("C(code)", DATA.assign(code=code.fillna(9)))
    assert_allclose(res.params, expected.params)
    assert_allclose(res.predict({"code": 1}, 1), expected.predict({"code": 1}, 1))


def test_values_outside_the_breaks_are_refused():
    outside = (DATA["age"] <= 50).sum()
    with pytest.raises(ValueError, match=f"no value in {outside} rows.*include_lowest"):
        smsurv.HazardModel.from_formula("Surv(t, dead) ~ pd.cut(age, [50, 70, 110])", DATA)


def test_values_outside_a_mapping_are_dropped_with_a_warning():
    with pytest.warns(
        SpecificationWarning, match=f"missing in {(FULL['g'] == 11).sum()} rows that its mapping"
    ):
        res = fit(f"g.map({dict(enumerate(range(11)))})", FULL)
    assert_allclose(res.params, fit("g", FULL[FULL["g"] < 11]).params)
    with pytest.raises(ValueError, match="is missing.* in 1 row"):
        res.predict({"g": 11}, 1)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (DATA["dead"] == 0, "no censored row is left, so the fit likely overstates"),
        ((DATA["dead"] == 1) & ~GAP, "events, so the fit likely understates"),
        (DATA.index % 3 == 0, "100 of 300 rows are dropped"),
    ],
)
@pytest.mark.parametrize("name", ["age", "w"])
def test_a_biased_loss_of_rows_warns(rows, message, name):
    data = DATA.assign(w=1.0)
    data[name] = data[name].mask(rows)
    with pytest.warns(SpecificationWarning, match=message) as caught:
        model("age", data, weights="w")
    assert f"'{name}' is missing" in str(caught[0].message)


@pytest.mark.parametrize("living", [3, 100])
def test_a_cause_left_blank_for_the_living(living):
    data = DATA.assign(cause=(1 + DATA["g"] % 2).mask(DATA.index < living))
    with pytest.warns(SpecificationWarning, match=f"'cause' is missing in {living} rows.*fillna"):
        smsurv.CompetingRisksModel.from_formula("Surv(t, cause) ~ age", data)


@pytest.mark.parametrize("kind", EXAMPLES)
def test_every_model_keeps_filled_rows_and_warns_of_many_dropped(kind):
    example = EXAMPLES[kind]
    data = example.data
    lacking = data.get("id", data.index.to_series()) % 2 == 0
    holed = data.assign(x=data["x"].mask(lacking))
    assert len(example.model(holed, "x.fillna(0)").endog) == len(example.model(data, "x").endog)
    with pytest.warns(SpecificationWarning, match="'x' is missing"):
        example.model(holed, "x")


def test_the_evidence_of_partitions_adds_up():
    data = DATA.assign(sex=DATA["sex"].mask(DATA.index >= 270, "Male")).sort_values("x")
    formula = parse("Surv(t, dead) ~ I((x > 2) & (z > 0)) + sex", data.columns, {})
    selection = Selection(formula.responses, [formula.right])
    parts = [selection.draw(part, warn=False).screening for part in (data[:260], data[260:])]
    total = sum(parts, Screening())
    assert total == selection.draw(data, warn=False).screening
    with pytest.warns(ValueWarning, match="'Male' and 'male'"):
        total.warn()


def test_the_columns_that_new_rows_may_lack():
    right = parse("Surv(t, dead) ~ x.fillna(0) + z.isna() + z + log(age)", DATA.columns, {}).right
    assert columns_that_may_be_missing(right.expressions()) == {"x"}
