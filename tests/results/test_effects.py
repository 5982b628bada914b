"""The table of effects holds true ratios, however the formula is written."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from every_model import EXAMPLES
from numpy.testing import assert_allclose
from statsmodels.stats.multitest import multipletests
from statsmodels.tools.sm_exceptions import ConvergenceWarning, PerfectSeparationWarning

import smsurv


def trial(size=400):
    rng = np.random.default_rng(5)
    data = pd.DataFrame(
        {
            "arm": rng.choice(["A", "B", "C"], size),
            "sex": rng.choice(["F", "M"], size),
            "age": rng.normal(60, 10, size),
            "year": rng.normal(2010, 3, size),
        }
    )
    time = rng.exponential(np.exp(0.5 * (data["arm"] == "B") - 0.03 * (data["age"] - 60)))
    return data.assign(time=np.minimum(time, 2), dead=time < 2)


DATA = trial()
IS_MALE = DATA["sex"] == "M"
ESTIMATES = ["hazard ratio", "ci_lower", "ci_upper"]


def cox(right, data=DATA, **options):
    return smsurv.CoxModel.from_formula(f"Surv(time, dead) ~ {right}", data).fit(**options)


def contrast(res, exog, reference, time=1):
    frame = res.get_contrast(exog, reference, time).summary_frame()
    return frame[["predicted", "ci_lower", "ci_upper"]].iloc[0]


@pytest.fixture(autouse=True)
def closing():
    yield
    plt.close("all")


def test_main_effects_are_the_exponentials_of_the_coefficients():
    res = cox("arm + age + year")
    table = res.effects_table(per={"age": 10}, alpha=0.1)
    assert table.index.tolist() == [
        *[("arm", level) for level in "ABC"],
        ("age", "per 10"),
        ("year", "per unit"),
    ]
    steps = np.array([[1], [1], [10], [1]])
    expected = np.exp(steps * np.column_stack([res.params, res.conf_int(0.1)]))
    assert_allclose(table[ESTIMATES].iloc[1:], expected)
    assert_allclose(table["pvalue"].iloc[1:], res.pvalues)
    assert table.iloc[0].fillna("").tolist() == [1, "", "", "", "reference"]


@pytest.mark.parametrize(
    "right", ["C(arm, Sum) * C(sex, Helmert)", "C(arm, Poly) * sex", "sex + arm:sex", "arm:sex"]
)
def test_the_ratios_do_not_depend_on_the_coding(right):
    expected = cox("arm * sex").effects_table()
    table = cox(right).effects_table()
    for variable in ("arm", "sex"):
        assert table.loc[variable].index.equals(expected.loc[variable].index)
        assert_allclose(table.loc[variable][ESTIMATES], expected.loc[variable][ESTIMATES], 1e-6)


def test_a_chosen_reference_comes_first():
    table = cox("C(arm, contr.treatment('B'))").effects_table().loc["arm"]
    assert table.index.tolist() == ["B", "A", "C"]
    assert_allclose(table.loc["A", "hazard ratio"], np.exp(-cox("arm").params["arm[T.B]"]))


def test_an_interaction_gives_the_effect_at_each_level_and_the_ratio_of_ratios():
    res = cox("arm * sex")
    table = res.effects_table()
    expected = contrast(res, {"arm": "B", "sex": "M"}, {"arm": "A", "sex": "M"})
    assert_allclose(table.loc[("arm", "sex = M", "B"), ESTIMATES].astype(float), expected)
    row = table.loc[("arm by sex", "", "C, M")]
    assert_allclose(np.log(row["hazard ratio"]), res.params["arm[T.C]:sex[T.M]"])
    assert row["note"] == "ratio of ratios"


@pytest.mark.parametrize("right", ["sex * year", "sex * center(year)", "sex * poly(year, 2)"])
def test_a_numeric_modifier_is_held_at_stated_values(right):
    res = cox(right)
    table = res.effects_table("sex", at={"year": [2008, 2012]})
    expected = contrast(res, {"sex": "M", "year": 2012}, {"sex": "F", "year": 2012})
    assert_allclose(table.loc[("sex", "year = 2012", "M"), ESTIMATES].astype(float), expected)


@pytest.mark.parametrize(
    ("column", "values"),
    [
        (IS_MALE, ["False", "True"]),
        (IS_MALE.astype(int), ["0", "1"]),
        (IS_MALE + 1.0, ["1", "2"]),
    ],
)
def test_a_modifier_with_two_values_is_held_at_both(column, values, tmp_path):
    formula = "Surv(time, dead) ~ arm * male"
    res = smsurv.HazardModel.from_formula(formula, DATA.assign(male=column)).fit()
    res.save(tmp_path / "fit.smsurv")
    table = smsurv.load(tmp_path / "fit.smsurv").effects_table("arm")
    for value, rows in zip(values, (DATA[~IS_MALE], DATA[IS_MALE]), strict=True):
        totals = rows.groupby("arm")[["dead", "time"]].sum()
        rates = totals["dead"] / totals["time"]
        assert_allclose(
            table.loc[("arm", f"male = {value}"), "hazard ratio"], rates / rates["A"], 1e-6
        )


def test_a_third_value_in_the_last_row_makes_a_measurement():
    doses = np.append(IS_MALE[:-1] + 1.0, 1.5)
    table = cox("arm * dose", DATA.assign(dose=doses)).effects_table("arm")
    assert set(table.index.get_level_values("given")) == {"dose = 0"}


def test_a_condition_and_a_labelled_code_are_shown_as_factors():
    expected = cox("sex").effects_table()[ESTIMATES]
    condition = cox("I(sex == 'M')").effects_table()
    coded = cox("code", DATA.assign(code=10 * IS_MALE + 1))
    labelled = coded.effects_table(labels={"code": {1: "Women", 11: "Men"}})
    for table, levels in ((condition, ["False", "True"]), (labelled, ["Women", "Men"])):
        assert table.index.get_level_values("level").tolist() == levels
        assert_allclose(table[ESTIMATES], expected, 1e-6)
    assert coded.effects_table().index.tolist() == [("code", "per unit")]


def test_the_step_between_two_codes_names_them():
    expected = cox("sex").effects_table()[ESTIMATES].iloc[1:]
    for lower, level in ((0, "1 vs 0"), (1, "2 vs 1")):
        coded = cox("code", DATA.assign(code=IS_MALE + lower))
        table = coded.effects_table()
        assert table.index.tolist() == [("code", level)]
        assert_allclose(table[ESTIMATES], expected, 1e-6)
    assert coded.effects_table(per={"code": 1}).index.tolist() == [("code", "per unit")]


def test_labels_rename_the_headings():
    labels = {"variable": "Factor", "note": "Remark", "p-value": "P", "hazard ratio": "HR"}
    table = cox("sex").effects_table(labels=labels, formatted=True)
    assert [*table.index.names, *table] == ["Factor", "level", "HR", "95% CI", "P", "Remark"]


def test_an_effect_that_changes_once_has_a_ratio_before_and_after():
    data = DATA.assign(male=IS_MALE.astype(int))
    table = cox("male + male:I(t > 1)", data).effects_table()
    early = cox("male", data.assign(dead=data["dead"] & (data["time"] <= 1)))
    late = cox("male", data[data["time"] > 1])
    assert_allclose(np.log(table["hazard ratio"]), [*early.params, *late.params], atol=1e-6)


@pytest.mark.parametrize("cov_type", ["bayes", "cluster"])
def test_a_level_with_no_events_has_no_ratio(cov_type):
    data = DATA.assign(dead=DATA["dead"] & (DATA["arm"] != "A"))
    options = {"cov_kwds": {"groups": np.arange(len(data))}} if cov_type == "cluster" else {}
    with pytest.warns(PerfectSeparationWarning):
        table = cox("arm + age", data, cov_type=cov_type, **options).effects_table()
    assert table["note"].tolist() == ["reference", *["no finite estimate"] * 2, ""]
    assert table[[*ESTIMATES, "pvalue"]].iloc[1:3].isna().all(axis=None)


def test_infinite_parameters_may_have_a_finite_difference():
    data = DATA.assign(dead=DATA["dead"] & (DATA["arm"] != "C"))
    with pytest.warns(PerfectSeparationWarning):
        table = cox("C(arm, Sum)", data).effects_table()
    assert table["note"].tolist() == ["reference", "", "no finite estimate"]
    expected = cox("arm", data[data["arm"] != "C"]).effects_table()
    assert_allclose(table[ESTIMATES].iloc[1], expected[ESTIMATES].iloc[1], 1e-4)


def test_a_ratio_near_one_gets_the_decimals_that_it_needs():
    res = cox("days", DATA.assign(days=365 * DATA["age"]))
    lower, upper = np.exp(res.conf_int().iloc[0])
    written = res.effects_table(formatted=True)["95% CI"].iloc[0].split(" to ")
    assert written[0] != written[1]
    assert_allclose(np.array(written, dtype=float), [lower, upper], atol=upper - lower)


def test_a_forest_plot_keeps_effects_that_share_a_label():
    res = cox("arm + age + year")
    ax = res.plot_forest(labels={"B": "Active", "C": "Active", "age": "X", "year": "X"}).axes[0]
    drawn = [lines.get_segments()[0][:, 0] for lines in ax.collections]
    assert_allclose(drawn, np.exp(res.conf_int()))


def test_a_numeric_modifier_is_otherwise_stated_to_be_zero():
    table = cox("sex * center(age)").effects_table("sex")
    assert table.index.tolist() == [("sex", "center(age) = 0", level) for level in "FM"]
    assert cox("sex * poly(age, 2)").effects_table("sex")["note"].tolist() == ["varies with age"]


@pytest.mark.parametrize(
    ("right", "notes"),
    [
        ("s(t, k=3) + s(age, k=4)", {"age": "smooth effect"}),
        ("age + I(age**2)", {"age": "no single ratio"}),
        ("age + I(age * (year - 2010))", {"age": "no single ratio", "year": "no single ratio"}),
        ("age + te(t, age, k=3)", {"age": "varies with time"}),
        ("sex + s(t, by=sex, k=3)", {"sex": "varies with time"}),
        ("age + I(age * t)", {"age": "varies with time"}),
        ("sex + s(age, by=sex, k=3)", {"sex": "varies with age", "age": "smooth effect"}),
    ],
)
def test_an_effect_with_no_single_ratio_has_a_note_instead(right, notes):
    res = smsurv.HazardModel.from_formula(f"Surv(time, dead) ~ arm + {right}", DATA).fit()
    table = res.effects_table()
    others = table.drop(index="arm").droplevel("level")
    assert others["note"].to_dict() == notes
    assert others[[*ESTIMATES, "pvalue"]].isna().all(axis=None)
    assert_allclose(table.loc[("arm", "B"), "hazard ratio"], np.exp(res.params["arm[T.B]"]))


def test_an_effect_that_is_constant_in_periods_has_a_ratio_in_each():
    formula = "Surv(time, dead) ~ sex * pwc(t, breaks=[0, 1, 2]) + offset(age / 100)"
    res = smsurv.HazardModel.from_formula(formula, DATA).fit()
    table = res.effects_table()
    assert table.index.get_level_values("variable").unique().tolist() == ["sex"]
    expected = contrast(res, {"sex": "M"}, {"sex": "F"}, 1.5)
    assert_allclose(table[ESTIMATES].iloc[-1], expected)


def test_a_cumulative_exposure_goes_by_its_term_and_not_by_its_ids():
    data = DATA.assign(id=DATA.index)
    doses = pd.DataFrame({"id": data["id"], "time": data["age"] % 1, "dose": data["year"] % 1})
    term = "cumulative(dose, lags=[0, 1])"
    exposures = smsurv.Exposures(doses, id="id", time="time")
    model = smsurv.HazardModel.from_formula(f"Surv(time, dead) ~ {term}", data, exposures=exposures)
    assert model.fit().effects_table()["note"].to_dict() == {(term, ""): "varies with the lag"}


def test_strata_have_no_ratio_but_may_modify_one():
    table = cox("arm:sex + strata(sex)").effects_table()
    assert "sex" not in table.index
    men = cox("arm", DATA[DATA["sex"] == "M"]).effects_table()
    assert_allclose(table.loc[("arm", "sex = M")][ESTIMATES], men[ESTIMATES], 1e-6)


def test_percentile_limits_are_those_of_the_parameters():
    options = {"n_boot": 40, "seed": 1, "limits": "percentile"}
    res = cox("age", cov_type="bootstrap", cov_kwds=options)
    assert_allclose(res.effects_table()[["ci_lower", "ci_upper"]], np.exp(res.conf_int()))


MEASURES = {
    "ExcessHazardModel": {"excess hazard ratio"},
    "FineGrayModel": {"subdistribution hazard ratio"},
    "GhoshLinModel": {"rate ratio"},
    "HuangWangModel": {"rate ratio", "hazard ratio"},
    "MarginalIntensityModel": {"rate ratio", "hazard ratio"},
    "CureModel": {"hazard ratio", "excess hazard ratio", "odds ratio of cure"},
}


@pytest.mark.filterwarnings("ignore:(?s).*(times=|baseline at every event time)")
@pytest.mark.parametrize("kind", EXAMPLES)
def test_every_model_names_its_ratios_and_keeps_them_in_a_file(kind, tmp_path):
    res = EXAMPLES[kind].fit(right="x + g")
    table = res.effects_table()
    measures = set(table.reset_index().get("measure", table.columns[:1]))
    assert measures <= MEASURES.get(kind, {"hazard ratio"})
    estimated = table[table["note"] == ""].iloc[:, 0]
    coefficients = res.params.filter(regex=r"(^|:)(x|g\[T.yes\])$")
    assert_allclose(np.sort(np.log(estimated)), np.sort(coefficients))
    assert table.index.is_unique
    res.save(tmp_path / "fit.smsurv")
    pd.testing.assert_frame_equal(smsurv.load(tmp_path / "fit.smsurv").effects_table(), table)


def test_the_formatted_table_is_in_the_readers_words():
    labels = {"sex": "Sex", "F": "Women", ("sex", "M"): "Men", "unused": "anything"}
    res = cox("sex")
    table = res.effects_table(labels=labels, formatted=True)
    ratio, lower, upper = np.exp([res.params.iloc[0], *res.conf_int().iloc[0]])
    assert table.loc[("Sex", "Women")].tolist() == ["1.00", "", "", "reference"]
    assert table.loc[("Sex", "Men"), "hazard ratio"] == f"{ratio:.2f}"
    assert table.loc[("Sex", "Men"), "95% CI"] == f"{lower:.2f} to {upper:.2f}"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"per": {"sex": 2}}, "numeric variables: 'age'"),
        ({"per": {"age": 0}}, "other than 0"),
        ({"at": {"Age": 60}}, "at names 'Age'"),
        ({"variables": ["arm"]}, "variables names 'arm'"),
        ({"labels": ["Age"]}, "labels must be a dict"),
        ({"alpha": 95}, "alpha must lie"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        cox("sex + age").effects_table(**arguments)


def test_the_table_of_a_failed_fit_warns():
    with pytest.warns(ConvergenceWarning):
        res = cox("age", maxiter=0)
    with pytest.warns(ConvergenceWarning, match="Do not rely on these ratios"):
        res.effects_table()


def test_a_forest_plot_draws_the_intervals_of_each_fit():
    fits = {"Crude": cox("arm"), "Adjusted": cox("arm + age")}
    ax = smsurv.plot_forest(fits, per={"age": 10}, labels={"age": "Age"}).axes[0]
    names = [text.get_text().strip() for text in ax.get_yticklabels()]
    assert names == ["arm", "A", "B", "C", "Age, per 10"]
    assert (ax.get_xscale(), ax.get_xlabel()) == ("log", "hazard ratio")
    drawn = np.array([lines.get_segments()[0][:, 0] for lines in ax.collections])
    assert_allclose(drawn[[0, 2]], np.exp(fits["Crude"].conf_int()))
    assert_allclose(drawn[[1, 3, 4]], np.exp(fits["Adjusted"].conf_int().mul([1, 1, 10], axis=0)))
    assert [text.get_text() for text in ax.get_legend().get_texts()] == list(fits)


def test_an_infinite_estimate_does_not_stretch_a_forest_plot():
    with pytest.warns(PerfectSeparationWarning):
        res = cox("arm", DATA.assign(dead=DATA["dead"] & (DATA["arm"] != "C")))
    left, right = res.plot_forest().axes[0].get_xlim()
    assert 0.1 < left < 1 < right < 10


def test_pairwise_tests_compare_each_two_levels():
    frame = cox("C(arm, Sum) + age").t_test_pairwise("C(arm, Sum)", method="holm").result_frame
    assert frame.index.tolist() == ["B-A", "C-A", "C-B"]
    tests = cox("arm + age").t_test("arm[T.B], arm[T.C], arm[T.C] - arm[T.B]")
    assert_allclose(frame["coef"], tests.effect, 1e-6)
    assert_allclose(frame["pvalue-holm"], multipletests(tests.pvalue, method="holm")[1], 1e-5)
    with pytest.raises(ValueError, match="also in another term"):
        cox("arm * sex").t_test_pairwise("arm")


def test_a_fit_with_no_penalty_does_not_call_its_covariance_bayesian():
    res = cox("age", cov_type="bayes")
    assert res.cov_type == "bayes"
    assert "bayes" not in str(res.summary()) and "penalized" not in str(res.summary())
    assert "bayes" in str(cox("s(age, k=4)").summary())
