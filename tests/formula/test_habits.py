"""Spellings from other packages work or show ours, and new rows never change a meaning."""

import pandas as pd
import pytest
from hazard_helpers import fit, model, registry
from numpy.testing import assert_allclose

import smsurv
from smsurv._table import Table
from smsurv.formula._parse import parse

DATA = registry(200).assign(
    years=lambda d: d["age"].round().astype(int),
    old=lambda d: d["age"] > 65,
    code=lambda d: d["g"] % 3,
    grade=lambda d: pd.Categorical(d["stage"], ["III", "II", "I"], ordered=True),
)


@pytest.mark.parametrize(
    ("right", "ours"),
    [
        ("I(years^2)", r"I\(x\*\*2\)"),
        ("I((age - 60)^2)", r"\*\*"),
        ("s(years^2)", r"\*\*"),
        ("offset(2^code)", r"\*\*"),
        ("(age)^2", r"I\(age\*\*2\)"),
        ("age*age", r"I\(age\*\*2\)"),
        ("sex + age:sex:age", r"I\(age\*\*2\)"),
        ("log(age)*log(age)", r"I\(log\(age\)\*\*2\)"),
        ("factor(code)", r"C\(x\)"),
        ("as.factor(code)", r"C\(x\)"),
        ("relevel(sex, ref='male')", "Treatment"),
        ("ns(age, df=3)", r"s\(x\)"),
        ("rcs(age, 4)", r"s\(x\)"),
        ("pspline(age)", "bs='ps'"),
        ("age + cluster(g)", "groups="),
        ("tt(age)", r"s\(t, by=x\)"),
        ("ifelse(age > 60, 1, 0)", "np.where"),
        ("s(age, fx=TRUE)", "write True"),
        ("s(age, knots=c(40, 60, 80))", r"\[1, 2, 3\]"),
        ("I(code %in% c(1, 2))", "isin"),
        ("I(code in [1, 2])", "isin"),
        ("I(old && x > 2)", r"\) & \("),
        ("I(old and x > 2)", "write &"),
        ("I(years > 60 & old)", "parentheses"),
        ("I(code == 1 | code == 2)", "parentheses"),
        ("I(!old)", "~"),
        ("I(~code)", "True/False"),
        ("is.na(age)", "isna"),
        ("I(max(age, 60))", "np.maximum"),
        ("log(age, x)", "log10"),
        ("age > 60", r"inside I\(\)"),
        ("i.code", r"C\(code\)"),
        ("sex##stage", r"a\*b"),
        ("data$age", "name alone"),
        ("frailty.gamma(g)", "dist='gamma'"),
        ("hashed(stage, levels=2)", r"C\(g\)"),
        ("I(code == '1')", "Drop the quotes"),
        ("I(stage == 1)", "to_numeric"),
    ],
)
def test_a_foreign_spelling_shows_ours(right, ours):
    with pytest.raises(ValueError, match=ours):
        model(right, DATA)


@pytest.mark.parametrize("left", ["Surv(t, x, type='interval2')", "Surv(t, x)"])
def test_an_interval_written_with_surv(left):
    with pytest.raises(ValueError, match=r"Interval\("):
        model("age", DATA, left)


@pytest.mark.parametrize(
    ("right", "values"),
    [
        ("I(50 < age < 70)", DATA["age"].between(50, 70, "neither")),
        ("I(~(code % 2))", DATA["code"] % 2 == 0),
        ("I(old ^ (x > 2))", DATA["old"] != (DATA["x"] > 2)),
        ("I(grade > 'II')", DATA["stage"] == "I"),
        ("I(grade.cat.codes)", DATA["grade"].cat.codes),
        (
            "I(center(age) + center(age)**2)",
            (DATA["age"] - DATA["age"].mean()) * (1 + DATA["age"] - DATA["age"].mean()),
        ),
        ("scale(center(x)**2)", (DATA["x"] - DATA["x"].mean()) ** 2),
    ],
)
def test_a_term_equals_its_column_and_predicts_row_by_row(right, values, tmp_path):
    fit(right, DATA).save(tmp_path / "model")
    loaded = smsurv.load(tmp_path / "model")
    data = DATA.assign(column=values)
    expected = fit("column", data).predict(data)
    for row in (0, 7, 11):
        assert_allclose(loaded.predict(DATA.iloc[row].to_dict()), expected[row], 1e-6)


def test_names_imported_from_patsy_mean_formulaics():
    from patsy.builtins import Treatment, center  # noqa: F401

    formula = "Surv(t, dead) ~ C(stage, Treatment('II')) + center(age)"
    res = smsurv.HazardModel.from_formula(formula, DATA).fit()
    plain = fit("stage + age", DATA).params
    assert_allclose(res.params.iloc[1], -plain["stage[T.II]"], 1e-6)


@pytest.mark.parametrize(
    ("right", "name", "fitted", "same", "refused"),
    [
        ("I(~old)", "old", True, 1, 2),
        ("I(old + old)", "old", True, 1.0, "True"),
        ("I(code == 1)", "code", 1, True, "1"),
        ("code.isin([1])", "code", 1, pd.Categorical([1]), "1"),
        ("I(code.astype(str) == '1')", "code", 1, 1.0, "1"),
        ("stage.isin(['I'])", "stage", "I", pd.Categorical(["I"]), 1),
    ],
)
def test_new_rows_of_another_type(right, name, fitted, same, refused, tmp_path):
    res = fit(right, DATA)
    res.save(tmp_path / "model")
    for results in (res, smsurv.load(tmp_path / "model")):
        assert_allclose(results.predict({name: same}, 1), res.predict({name: fitted}, 1))
        with pytest.raises(ValueError, match=f"'{name}' holds"):
            results.predict({name: refused}, 1)


@pytest.mark.parametrize("right", ["center(age)", "poly(age, 2)", "bs(age, df=4)", "cr(age, df=3)"])
def test_a_transform_that_lost_its_state_does_not_learn_again(right):
    table = Table({"age": DATA["age"].to_numpy()}, len(DATA))
    formula = parse(f"Surv(t, dead) ~ {right}", DATA.columns, {})
    expression = formula.right.factors[right].learned(table, None)
    assert_allclose(expression.evaluate(table.take([3, 4])), expression.evaluate(table)[3:5])
    expression.state[expression.source].clear()
    with pytest.raises(ValueError, match="Refit the model"):
        expression.evaluate(table)
