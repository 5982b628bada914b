"""Labelled values align by label or are refused, and dirty text is reported."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from every_model import EXAMPLES
from hazard_helpers import fit, model, registry
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

import smsurv

DATA = registry(200)
WEIGHTS = 1 + DATA["g"] % 3


def test_series_in_another_order_align():
    expected = fit("age", DATA, weights=WEIGHTS)
    columns = {"t": DATA["t"], "dead": DATA["dead"][::-1], "age": DATA["age"].sort_values()}
    res = fit("age", columns, weights=WEIGHTS.sort_values())
    assert_allclose(res.params, expected.params)
    died = DATA["dead"].sort_values()  # noqa: F841
    built = smsurv.HazardModel.from_formula("Surv(t, died) ~ age", DATA, weights=WEIGHTS)
    assert_allclose(built.fit().params, expected.params)


def test_a_series_of_subjects_serves_their_rows():
    by_group = pd.Series(1 + np.arange(12) % 3)
    res = fit("age", DATA.set_index("g"), weights=by_group)
    assert_allclose(res.params, fit("age", DATA, weights=WEIGHTS).params)


def test_late_groups_for_the_kept_rows_align():
    old = DATA["age"] > 60
    built = model("age", DATA, subset=old)
    errors = [
        built.fit(cov_type="cluster", cov_kwds={"groups": groups}).bse
        for groups in ((DATA["id"] // 2)[old][::-1], DATA["id"].to_numpy() // 2)
    ]
    assert_allclose(*errors)


@pytest.mark.parametrize(
    ("data", "weights"),
    [
        (DATA, WEIGHTS.set_axis(DATA.index + 1)),
        (DATA.set_index("g").sort_values("x"), WEIGHTS.set_axis(DATA["g"])),
        (DATA.set_index("g"), WEIGHTS),
        ({"t": DATA["t"], "dead": DATA["dead"][::-1], "age": list(DATA["age"])}, None),
    ],
)
def test_labels_that_cannot_be_matched_are_refused(data, weights):
    with pytest.raises(ValueError, match="index"):
        model("age", data, weights=weights)


def test_a_callers_series_in_a_term_is_refused():
    dose = DATA["x"]  # noqa: F841
    with pytest.raises(ValueError, match="Put it in a column"):
        smsurv.HazardModel.from_formula("Surv(t, dead) ~ I(age * dose)", DATA[::-1])


@pytest.mark.parametrize("dirt", ["", " ", ".", "N/A", "Male", "male "])
@pytest.mark.parametrize("right", ["sex", "I(sex == 'male')", "strata(sex)", "s(age, by=sex, k=3)"])
def test_dirty_levels_are_named(right, dirt):
    data = DATA.assign(sex=DATA["sex"].mask(DATA.index < 30, dirt))
    with pytest.warns(ValueWarning, match=f"'sex'.*'{dirt}'"):
        smsurv.CoxModel.from_formula(f"Surv(t, dead) ~ x + {right}", data)


def test_dirty_causes_groups_and_by():
    cause = DATA["dead"].map({0: "", 1: "cancer"}).mask(DATA.index < 20, ".")
    with pytest.warns(ValueWarning, match=r"holds '\.', which"):
        smsurv.CompetingRisksModel.from_formula(
            "Surv(t, cause) ~ 1", DATA.assign(cause=cause), censored=""
        )
    data = DATA.assign(site=DATA["g"].astype(str).mask(DATA.index < 5, "1 "))
    with pytest.warns(ValueWarning, match="'1' and '1 '"):
        smsurv.CoxModel.from_formula("Surv(t, dead) ~ x", data, groups="site")
    with pytest.warns(ValueWarning, match="'1' and '1 '"):
        fit("x", data).get_standardized(times=1, by="site")


@pytest.mark.parametrize("levels", [["AA", "Aa", "aa"], ["-", "+", "++"], ["None", "unknown", "1"]])
def test_clean_levels_pass(levels):
    assert len(model("v", DATA.assign(v=np.resize(levels, 200))).exog_names) == 3


def test_text_that_the_term_cleans_passes():
    data = DATA.assign(sex=DATA["sex"].mask(DATA["x"] > 3, DATA["sex"].str.upper() + " "))
    assert_allclose(fit("I(sex.str.strip().str.lower())", data).params, fit("sex", DATA).params)


def test_an_arrow_dictionary_keeps_its_order_and_its_missing_values():
    data = DATA.assign(stage=pd.Categorical(DATA["stage"].mask(DATA.index < 9), ["III", "II", "I"]))
    pd.testing.assert_series_equal(fit("stage", pa.table(data)).params, fit("stage", data).params)


def test_decimals_are_numbers():
    doses = [Decimal(int(g)) / 2 for g in DATA["g"]]
    table = pa.table(DATA).append_column("dose", pa.array(doses))
    expected = fit("I(g / 2)", DATA).params
    for data in (
        table,
        pl.from_arrow(table),
        table.to_pandas(types_mapper=pd.ArrowDtype),
        DATA.assign(dose=[int(doses[0]) if doses[0] % 1 == 0 else float(doses[0]), *doses[1:]]),
    ):
        assert_allclose(fit("dose", data).params, expected)


@pytest.mark.parametrize("kind", EXAMPLES)
def test_unused_columns_of_any_type_never_matter(kind):
    example = EXAMPLES[kind]
    frame = pl.from_pandas(example.data).with_columns(
        nested=pl.struct("x", "g"),
        listed=pl.concat_list("x", "x"),
        raw=pl.col("g").cast(pl.Binary),
        nothing=None,
    )
    expected = example.model(None, "x + g")
    for data in (frame.lazy(), frame.to_arrow()):
        built = example.model(data, "x + g")
        assert built.exog_names == expected.exog_names
        assert_allclose(built.endog, expected.endog)
