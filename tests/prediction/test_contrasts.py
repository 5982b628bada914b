"""Ratios, covariates that cancel, and contrasts and quantiles of averages."""

import numpy as np
import pytest
from hazard_helpers import fit, numerical_errors, registry
from numpy.testing import assert_allclose

import smsurv

DATA = registry().assign(cause=lambda data: data["dead"] * (1 + data["id"] % 2))
MEN = DATA.assign(sex="male")
WOMEN = DATA.assign(sex="female")
MAN = {"sex": "male", "age": 70}
WOMAN = {"sex": "female", "age": 70}


@pytest.fixture(scope="module")
def res():
    return fit("log(t) + age + sex")


@pytest.fixture(scope="module")
def cox():
    return smsurv.CoxModel.from_formula("Surv(t, dead) ~ age + sex", DATA).fit()


@pytest.mark.filterwarnings("ignore:The fit did not converge")
def test_any_quantity_has_a_ratio(res):
    def ratio(results):
        return results.predict(MAN, 3, "survival") / results.predict(WOMAN, 3, "survival")

    contrast = res.get_contrast(MAN, WOMAN, 3, "survival_ratio")
    assert_allclose(contrast.predicted, ratio(res))
    assert_allclose(contrast.se, numerical_errors(res, ratio), rtol=1e-4)
    assert_allclose(np.sqrt(contrast.conf_int().prod()), contrast.predicted)


def test_a_risk_is_the_incidence_of_a_cause_or_of_any_event():
    results = smsurv.CompetingRisksModel.from_formula("Surv(t, cause) ~ sex", DATA).fit()
    rows = {"sex": ["male", "female"]}
    first, second = [results.predict(rows, 3, "cif", cause=cause) for cause in (1, 2)]
    for which in ("cif_ratio", "risk_ratio"):
        ratio = results.get_contrast(MAN, WOMAN, 3, which, cause=1)
        assert_allclose(ratio.predicted, first[0] / first[1])
    of_any = results.get_contrast(MAN, WOMAN, 3, "risk_difference")
    assert_allclose(of_any.predicted, -np.diff(first + second))


@pytest.mark.parametrize("which", ["hazard_ratio", "log_hazard_difference"])
def test_covariates_that_cancel_are_not_asked_for(which):
    results = fit("s(t, k=4) + s(age + t, k=4) + sex + sex:t + C(stage) * x")
    rest = {"age": 70, "stage": "II", "x": 2}
    short = results.get_contrast({"sex": "male"}, {"sex": "female"}, [1, 4], which)
    whole = results.get_contrast(MAN | rest, WOMAN | rest, [1, 4], which)
    assert_allclose(short.summary_frame().iloc[:, -4:], whole.summary_frame().iloc[:, -4:])
    with pytest.raises(ValueError, match="lacks the column 'x'.*shares a term with 'stage'"):
        results.get_contrast({"stage": "II"}, {"stage": "I"}, 1, which)
    with pytest.raises(ValueError, match="lacks the column 'age'.*changes with time"):
        results.get_contrast({"sex": "male"}, {"sex": "female"}, 1, "cumhaz_ratio")


def test_a_cox_ratio_needs_neither_the_other_covariates_nor_the_stratum():
    results = smsurv.CoxModel.from_formula("Surv(t, dead) ~ age + x + strata(sex)", DATA).fit()
    ratio = results.get_contrast({"x": 3}, {"x": 2})
    assert_allclose(ratio.conf_int()[0], np.exp(results.conf_int().loc["x"]))
    of_cumhaz = results.get_contrast(
        {"x": 3, "sex": "male"}, {"x": 2, "sex": "male"}, 2, "cumhaz_ratio"
    )
    assert_allclose(of_cumhaz.conf_int(), ratio.conf_int())


def test_an_effect_that_varies_in_time_cancels_in_a_cox_model():
    results = smsurv.CoxModel.from_formula("Surv(t, dead) ~ x + x:t + z + z:t", DATA).fit()
    ratio = results.get_contrast({"x": 3}, {"x": 2}, [2])
    design = results.get_design({"x": 1, "z": 0}, [2])
    assert_allclose(design.iloc[0].sort_index(), [1, 2, 0, 0], atol=1e-10)
    assert_allclose(ratio.predicted, np.exp(design @ results.params))


def test_covariates_that_do_not_cancel_are_asked_for(res):
    with pytest.raises(ValueError, match="exog lacks the column 'age'"):
        res.get_contrast({"sex": "male"}, {"sex": "female"}, 1, "survival_ratio")
    with pytest.raises(ValueError, match="reference lacks the column 'age'"):
        res.get_contrast(MAN, {"sex": "female"}, 1)
    frail = fit("age + sex + frailty(stage, dist='gamma')")
    with pytest.raises(ValueError, match="exog lacks the column 'age'"):
        frail.get_contrast({"sex": "male"}, {"sex": "female"}, 1, frailty="marginal")


def population_risk(results, rows):
    return 1 - results.predict(rows, 3, "survival").mean()


def population_hazard(results, rows):
    return np.average(results.predict(rows, 3), weights=results.predict(rows, 3, "survival"))


@pytest.mark.parametrize(
    ("which", "average"), [("risk_ratio", population_risk), ("hazard_ratio", population_hazard)]
)
@pytest.mark.filterwarnings("ignore:The fit did not converge")
def test_a_standardized_ratio_is_that_of_the_two_averages(res, which, average):
    def ratio(results):
        return np.array([average(results, MEN) / average(results, WOMEN)])

    contrast = res.get_standardized(MEN, 3, which, reference=WOMEN)
    assert_allclose(contrast.predicted, ratio(res))
    assert_allclose(contrast.se, numerical_errors(res, ratio), rtol=1e-4)


@pytest.mark.filterwarnings("ignore:The fit did not converge")
def test_a_standardized_quantile_inverts_the_average_curve(res):
    table = res.get_standardized(q=[0.2, 0.4], by="sex").summary_frame()
    for row in table.itertuples():
        curve = res.get_standardized(DATA[DATA["sex"] == row.sex], row.predicted)
        assert_allclose(curve.predicted, 1 - row.q)

    def difference(results):
        men = results.get_standardized(MEN, q=0.3).predicted
        return men - results.get_standardized(WOMEN, q=0.3).predicted

    contrast = res.get_standardized(MEN, which="quantile_difference", reference=WOMEN, q=0.3)
    assert_allclose(contrast.predicted, difference(res))
    assert_allclose(contrast.se, numerical_errors(res, difference), rtol=1e-4)


def test_the_quantile_of_a_population_of_one_is_that_row_s(res, cox):
    for results in (res, cox):
        average = results.get_standardized(MAN, q=[0.2, 0.3], start=[0, 0.5]).summary_frame()
        of_row = results.get_quantile(MAN, [0.2, 0.3], start=[0, 0.5]).summary_frame()
        assert_allclose(average, of_row[average.columns], rtol=1e-6)


def test_averages_that_make_no_sense_are_refused(res, cox):
    with pytest.raises(ValueError, match="pass the second as reference="):
        res.get_standardized(MEN, 3, "risk_ratio")
    with pytest.raises(ValueError, match="needs a hazard"):
        cox.get_standardized(MEN, 3, "hazard_ratio", reference=WOMEN)
    with pytest.raises(ValueError, match="leave out times="):
        res.get_standardized(MEN, 3, "quantile")
