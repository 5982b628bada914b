"""The summary prints a ratio only where there is one, and keeps its cells whole."""

import csv
import io

import numpy as np
import pytest
from every_model import EXAMPLES

import smsurv

DATA = EXAMPLES["HazardModel"].data


def with_ratio(res):
    """The coefficients that have a ratio, which must be their exponential."""
    rows = list(csv.reader(io.StringIO(res.summary().tables[1].as_csv())))[1:]
    shown = {row[0]: float(row[5]) for row in rows if row[5]}
    for name, ratio in shown.items():
        assert ratio == pytest.approx(np.exp(res.params[name]), abs=1e-4)
    return list(shown)


@pytest.mark.parametrize(
    "right",
    [
        "age + age:t",
        "age + s(t, by=age, k=3)",
        "age + te(t, age, k=3)",
        "age + s(age + t, k=3)",
        "g + pwc(t, [0, 2, 10]) + pwc(t, [0, 2, 10]):g",
        "g + s(t, by=g, k=3)",
        "log(t)",
    ],
)
def test_no_ratio_for_an_effect_that_varies_with_time(right, tmp_path):
    res = smsurv.HazardModel.from_formula(f"Surv(t, dead) ~ year + {right}", DATA).fit()
    res.save(tmp_path / "model")
    for results in (res, smsurv.load(tmp_path / "model")):
        assert with_ratio(results) == ["year"]
        assert "get_contrast" in str(results.summary())


def test_each_hazard_has_its_own_varying_effects():
    res = EXAMPLES["CompetingRisksModel"].fit(right="x + x:t", formulas={2: "x"})
    assert with_ratio(res) == ["2:x"]


def test_a_column_named_like_an_intercept_is_none():
    data = DATA.rename(columns={"age": "myIntercept"})
    res = smsurv.HazardModel.from_formula("Surv(t, dead) ~ myIntercept", data).fit()
    assert with_ratio(res) == ["myIntercept"]
    assert res.df_model == pytest.approx(1)
    assert "get_contrast" not in str(res.summary())


def test_csv_keeps_labels_and_numbers_whole():
    formula = "Surv(t, dead) ~ np.minimum(age, 70)"
    res = smsurv.HazardModel.from_formula(formula, smsurv.datasets.load("cancer")).fit()
    rows = {row[0]: row for row in csv.reader(io.StringIO(res.summary().as_csv())) if row}
    assert rows["Rows:"][1] == "5000"
    assert float(rows["np.minimum(age, 70)"][1]) == pytest.approx(res.params.iloc[1], abs=1e-4)
    assert f"Formula: {formula}" in rows
