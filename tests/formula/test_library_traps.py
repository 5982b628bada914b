"""The silent failures of formulaic and statsmodels, none of which may reach a user."""

import math
import os
import pickle
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from hazard_helpers import fit, model, registry
from numpy.testing import assert_allclose
from statsmodels.base.model import LikelihoodModel, LikelihoodModelResults
from statsmodels.iolib.summary2 import summary_col

import smsurv

DATA = registry()


@pytest.mark.parametrize("right", ["poly(t, 1)", "center(t)", "scale(t)", "bs(t, df=1, degree=1)"])
def test_time_is_found_inside_a_stateful_transform(right):
    res, plain = fit(right), fit("t")
    assert_allclose(res.predict(None, [0, 7], "survival"), plain.predict(None, [0, 7], "survival"))


@pytest.mark.parametrize(
    "term",
    [
        "center(age)",
        "I(age - age.mean())",
        "I(age / np.std(age))",
        "poly(age, 1)",
        "I(age / max(age))",
    ],
)
def test_one_new_row_keeps_what_was_learned(term):
    assert_allclose(fit(term).predict({"age": 50}, 1), fit("age").predict({"age": 50}, 1))


@pytest.mark.parametrize("term", ["age.rank()", "pd.qcut(age, 3)", "lag(age)", "age.cumsum()"])
def test_a_term_that_reads_other_rows_is_refused(term):
    with pytest.raises(ValueError, match="depends on the other rows"):
        smsurv.HazardModel.from_formula(f"Surv(t, dead) ~ {term}", DATA)


@pytest.mark.parametrize(
    ("name", "right"),
    [
        ("scale", "scale"),
        ("exp", "I(exp * 1)"),
        ("a.b", "center(`a.b`)"),
        ("a.b", "center(a.b)"),
        ("x y", "Q('x y')"),
        ("x y", "`x y`"),
        ("class", "I(Q('class'))"),
        ("âge", "âge"),
        ("log", "log + offset(0 * log(t))"),
        ("C", "C + offset(0 * C)"),
        ("s", "s"),
    ],
)
def test_a_column_may_have_any_name(name, right):
    data = DATA.rename(columns={"age": name})
    assert_allclose(fit(right, data).predict(data), fit("age").predict(DATA))


def test_the_callers_names_serve_but_hide_nothing():
    C, log, size = 3, math.log, 4

    def halved(x):
        return x / 2

    formula = "Surv(t, dead) ~ C(sex) + log(t) + re(g) + s(halved(age), k=size)"
    res = smsurv.HazardModel.from_formula(formula, DATA).fit()
    assert (C, log(1), size, re.__name__) == (3, 0, 4, "re")
    assert_allclose(res.llf, fit("sex + np.log(t) + re(g) + s(age, k=4)").llf, atol=1e-4)


def test_a_callers_variable_never_stands_for_a_column():
    age = DATA["age"]
    res = smsurv.HazardModel.from_formula("Surv(t, dead) ~ age + sex", DATA).fit()
    with pytest.raises(ValueError, match="exog lacks the column 'age'"):
        res.predict({"sex": ["male"] * len(age)}, 1)
    with pytest.raises(ValueError, match="no column 'age'"):
        smsurv.HazardModel.from_formula("Surv(t, dead) ~ age", DATA.drop(columns="age"))


@pytest.mark.parametrize(
    ("right", "same"),
    [
        ("exp10(z / 5)", "I(10 ** (z / 5))"),
        ("I(id ** 10)", "I((id / 100) ** 10)"),
        ("I(id ** -1)", "I(1 / id)"),
        ("stage.map({'I': 1, 'II': 2, 'III': 5})", "I(1 * (stage == 'II') + 4 * (stage == 'III'))"),
        ("C(sex + stage)", "sex * stage"),
    ],
)
def test_an_expression_means_what_it_says(right, same):
    assert_allclose(fit(right).predict(DATA.iloc[:3]), fit(same).predict(DATA.iloc[:3]), 1e-6)


@pytest.mark.parametrize(
    "right",
    [
        "C(stage):log(t)",
        "log(t) + C(stage):log(t)",
        "sex * stage * t",
        "0 + stage + sex:age",
        "sex + bs(t, df=4):sex",
        "C(t > 2):stage + age",
        "C(stage, contr.sum) * poly(age, 2)",
    ],
)
def test_names_and_coding_are_those_of_the_whole_formula(right):
    res, columns = fit(right), model_matrix(right, DATA)
    assert list(res.params.index) == list(columns.columns)
    assert_allclose(res.predict(DATA, which="log_hazard"), columns @ res.params, atol=1e-9)


def test_missing_values_go_before_any_transform_whatever_the_index():
    data = DATA.assign(age=DATA["age"].mask(DATA.index < 5)).set_axis(DATA["g"])
    assert_allclose(fit("center(age)", data).params, fit("center(age)", DATA.iloc[5:]).params)


@pytest.mark.parametrize("term", ["log(z)", "log(g)"])
def test_a_value_that_is_not_finite_is_refused(term):
    with pytest.raises(ValueError, match=r"infinite or not a number in \d+ rows"):
        model(term)


@pytest.mark.parametrize(
    ("right", "new", "message"),
    [
        ("stage", {"stage": "IV"}, "'IV' in 1 row.*'I', 'II', 'III'"),
        ("stage", {"stage": 2}, "holds 2 in 1 row"),
        ("C(g)", {"g": "2"}, "holds '2' in 1 row"),
        ("C(np.floor(x))", {"x": 7.5}, "holds 7 in 1 row.*0, 1, 2, 3"),
        ("s(t, by=sex)", {"sex": "Male"}, "'Male'"),
        ("age", {"age": "60"}, "must be numeric"),
        ("age", {"age": [60, None]}, "'age' is missing in 1 row"),
    ],
)
def test_new_rows_are_checked_against_the_fit(right, new, message):
    with pytest.raises(ValueError, match=message):
        fit(right).predict(new, 1)


@pytest.mark.parametrize(
    "dtype",
    [
        object,
        "string",
        "string[pyarrow]",
        pd.CategoricalDtype(["none", "I", "II", "III"]),
        pd.CategoricalDtype(["I", "II", "III"], ordered=True),
    ],
)
def test_any_kind_of_text_is_a_factor(dtype):
    res = fit("stage", DATA.astype({"stage": dtype}))
    pd.testing.assert_series_equal(res.params, fit("stage").params)


@pytest.mark.parametrize("dtype", [object, "Float64", "float64[pyarrow]"])
def test_any_kind_of_number_is_a_number(dtype):
    data = DATA.astype({"age": dtype, "dead": "boolean"})
    assert_allclose(fit("age", data).params, fit("age").params)


def test_numbers_stored_as_text_and_dates_are_refused():
    with pytest.raises(ValueError, match=r"looks numeric.*'\?'"):
        model("age", DATA.assign(age=DATA["age"].astype(object).mask(DATA["z"] > 2, "?")))
    with pytest.raises(ValueError, match="holds dates"):
        model("age", DATA.assign(age=pd.to_datetime(DATA["age"], unit="D")))


def test_a_fit_on_pandas_predicts_for_polars():
    polars, res = pytest.importorskip("polars"), fit("s(age) + stage")
    assert_allclose(res.predict(polars.from_pandas(DATA)), res.predict(DATA))


def test_the_results_are_statsmodels_own_without_its_wrapper():
    res = fit("s(t, by=sex, k=4) + stage + `a b`", DATA.assign(**{"a b": DATA["z"]}))
    assert isinstance(res, LikelihoodModelResults)
    assert isinstance(res.model, LikelihoodModel)
    names = ["stage[T.II]", "s(t, by=sex, k=4)[3]", "a b"]
    values, covariance = res.params[names], res.cov_params().loc[names, names]
    picks = np.eye(len(res.params))[res.params.index.get_indexer(names)]
    assert_allclose(res.cov_params(r_matrix=picks), covariance)
    assert_allclose(res.t_test(", ".join(names)).pvalue, res.pvalues[names])
    gap = values - [0, 1, 0]
    joint = res.wald_test(f"{names[0]} = 0, {names[1]} = 1, {names[2]} = 0")
    assert_allclose(joint.statistic, gap @ np.linalg.solve(covariance, gap))
    assert_allclose(res.f_test(picks).statistic, res.wald_test(picks).statistic / 3)
    assert res.wald_test_terms().table.loc["stage", "df_constraint"] == 2
    assert "stage[T.III]" in str(summary_col([res]))
    with pytest.raises(ValueError, match="Cannot read the constraint"):
        res.t_test("stage = 0")


def test_results_predict_after_remove_data_and_a_pickle():
    res = fit("bs(t, df=4) + center(age)")
    before = res.get_prediction({"age": 50}, 3, "survival").summary_frame()
    res.remove_data()
    stored = pickle.dumps(res)
    assert DATA["age"].to_numpy()[:2].tobytes() not in stored
    after = pickle.loads(stored).get_prediction({"age": 50}, 3, "survival").summary_frame()
    pd.testing.assert_frame_equal(after, before)


@pytest.mark.slow
def test_the_formula_engine_of_statsmodels_does_not_matter():
    code = (
        "import pickle, smsurv;"
        "model = smsurv.HazardModel.from_formula('Surv(t, dead) ~ t:age', "
        "smsurv.datasets.load('cancer')[:300]);"
        "print(pickle.loads(pickle.dumps(model.fit())).wald_test('t:age = 0').statistic)"
    )
    environment = os.environ | {"SM_FORMULA_ENGINE": "formulaic"}
    printed = subprocess.check_output([sys.executable, "-c", code], env=environment)
    assert_allclose(float(printed), fit("t:age").tvalues["t:age"] ** 2)


@pytest.mark.parametrize(
    "count", ["I(old + high)", "I((age > 60) + (x > 2))", "I(~young + high)", "I(high - young + 1)"]
)
def test_a_sum_of_conditions_counts_them(count):
    data = DATA.assign(old=DATA["age"] > 60, young=DATA["age"] <= 60, high=DATA["x"] > 2)
    data["both"] = data["old"].astype(int) + data["high"].astype(int)
    assert_allclose(fit(count, data).params, fit("both", data).params, atol=1e-9)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("age - age.mean()", "age - age.median()"),
        ("age > age.quantile(0.3)", "age > age.quantile(0.7)"),
        ("age - year.min()", "age - t0.min()"),
    ],
)
def test_expressions_that_differ_in_a_summary_alone_stay_apart(first, second):
    data = smsurv.datasets.load("cancer").iloc[:400].assign(t0=10.0)
    data["z"] = np.arange(len(data)) % 3
    columns = data.assign(a=eval(first, {}, data) * 1.0, b=eval(second, {}, data) * 1.0)
    inline = f"Surv(t, dead) ~ I(({first}) * 1.0) + I(({second}) * 1.0):z"
    res = smsurv.HazardModel.from_formula(inline, data).fit()
    expected = smsurv.HazardModel.from_formula("Surv(t, dead) ~ a + b:z", columns).fit()
    np.testing.assert_allclose(res.params, expected.params, rtol=1e-6)
