"""Averages and scores of fits whose rows are not one equal person each."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import SpecificationWarning

import smsurv

rng = np.random.default_rng(8)
PEOPLE = pd.DataFrame({"id": np.arange(300), "x": rng.normal(size=300), "start": 0.0})
PEOPLE["stop"] = rng.exponential(np.exp(-PEOPLE["x"]))
PEOPLE["cause"] = rng.integers(0, 3, 300)
PEOPLE["w"] = np.where(PEOPLE["x"] > 0, 3, 1)
FORMULA = "Surv(start, stop, cause > 0) ~ x"


def split(people, cut):
    cut = pd.Series(cut, people.index)
    goes_on = people["stop"] > cut
    early = people.assign(stop=np.minimum(people["stop"], cut), cause=people["cause"] * ~goes_on)
    return pd.concat([early, people.assign(start=cut)[goes_on]], ignore_index=True)


SPLIT = split(PEOPLE, 0.7)


@pytest.mark.parametrize(
    ("model", "formula"),
    [
        (smsurv.HazardModel, FORMULA),
        (smsurv.CoxModel, FORMULA),
        (smsurv.CompetingRisksModel, "Surv(start, stop, cause) ~ x"),
    ],
)
def test_the_clusters_of_the_covariance_are_subjects(model, formula):
    built = model.from_formula(formula, SPLIT)
    res = built.fit(cov_type="cluster", cov_kwds={"groups": "id"})
    whole = model.from_formula(formula, PEOPLE).fit().get_standardized(times=[1])
    assert_allclose(res.get_standardized(times=[1]).predicted, whole.predicted, rtol=1e-5)
    with pytest.warns(SpecificationWarning, match="continue one another.*cov_kwds"):
        built.fit().get_standardized(times=[1])


def test_rounded_times_warn_if_split_but_not_under_late_entry():
    rounded = PEOPLE.assign(stop=np.ceil(4 * PEOPLE["stop"]))
    some_time = np.where(PEOPLE["id"] % 4 == 0, 1 + PEOPLE["id"] % 3, np.inf)
    with pytest.warns(SpecificationWarning, match="continue one another"):
        smsurv.CoxModel.from_formula(FORMULA, split(rounded, some_time)).fit().get_standardized(
            times=[2]
        )
    late = rounded.assign(start=np.where(some_time < rounded["stop"], some_time, 0))
    res = smsurv.CoxModel.from_formula(FORMULA, late).fit()
    assert_allclose(res.get_standardized(times=[2]).predicted, res.predict(late, [2]).mean())


@pytest.mark.parametrize("argument", ["weights", "sampling_weights"])
@pytest.mark.parametrize("weights", ["w", PEOPLE["w"].to_numpy()], ids=["column", "array"])
def test_an_unweighted_average_of_weighted_rows_warns(argument, weights):
    res = smsurv.HazardModel.from_formula(FORMULA, PEOPLE, **{argument: weights}).fit()
    with pytest.warns(SpecificationWarning, match="counts the rows of exog equally"):
        average = res.get_standardized(PEOPLE, [1])
    assert_allclose(average.predicted, res.predict(PEOPLE, [1], which="survival").mean())
    weighted = res.get_standardized(PEOPLE, [1], weights="w")
    assert_allclose(weighted.predicted, res.get_standardized(times=[1]).predicted)
    res.get_standardized({"x": np.linspace(-1, 1, 300)}, [1])


def test_a_loaded_model_knows_its_column_of_weights(tmp_path):
    smsurv.HazardModel.from_formula(FORMULA, PEOPLE, weights="w").fit().save(tmp_path / "fit")
    with pytest.warns(SpecificationWarning, match="weights='w'"):
        smsurv.load(tmp_path / "fit").get_standardized(PEOPLE.head(50), [1])


def test_concordance_takes_split_rows_unless_the_event_recurs():
    whole = smsurv.CoxModel.from_formula(FORMULA, PEOPLE).fit().concordance(PEOPLE)
    res = smsurv.CoxModel.from_formula(FORMULA, SPLIT, groups="id").fit()
    assert_allclose(res.concordance(SPLIT), whole)
    recurrent = SPLIT.assign(cause=1)
    with pytest.raises(ValueError, match="start later"):
        smsurv.CoxModel.from_formula(FORMULA, recurrent, groups="id").fit().concordance(recurrent)


def test_an_interaction_with_a_column_named_intercept_is_tested():
    data = PEOPLE.assign(Intercept=rng.normal(size=300))
    res = smsurv.CoxModel.from_formula("Surv(stop, cause > 0) ~ x:Intercept", data).fit()
    assert "x:Intercept" in res.test_proportional_hazards().index
