"""Bad input to ``Exposures`` and ``cumulative()``, and the forms that a table may take."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from every_model import EXAMPLES
from exposure_oracles import cohort, dosed_model, exposures_of
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import DomainWarning, SpecificationWarning

import smsurv

CURVE = "cumulative(dose, lags=[0, 4], k=3)"
EPISODES = {"id": [1, 2, 3], "start": [0, 1, 2], "stop": [1, 1, 1.5], "dose": 1}


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("age", "no term reads it"),
        ("cumulative(dose)", "wrong number of arguments"),
        ("cumulative(dosis, [0, 4])", "no column 'dosis' in the exposures. Did you mean 'dose'"),
        ("cumulative(log(dose), [0, 4])", "must be a plain column"),
        ("cumulative(dose, 4)", "the lags must be a list of at least 2"),
        ("cumulative(dose, [4, 0])", "0 comes after 4"),
        ("cumulative(dose, [0, np.inf])", "finite numbers"),
        ("cumulative(dose, [-1, 4])", "would act before it is given"),
        ("cumulative(dose, [0, 4], k=2)", "at least 3"),
        ("cumulative(dose, [0, 1, 4], k=5)", "lists 3 knots, but k=5"),
        ("cumulative(dose, [0, 4], doses=[0.2, 1, 2])", "doses must start at 0"),
        ("cumulative(dose, [0, 4], by=age)", "by= is not expected"),
        ("cumulative(dose, [0, 4]):age", "must be a term of its own"),
        ("cumulative(dose, [50, 60])", "no record in any window"),
        ("mspline(t) + cumulative(dose, [0, 4])", "proportional covariates only"),
    ],
)
def test_a_wrong_term_is_refused(right, message):
    with pytest.raises(ValueError, match=message):
        dosed_model(right)


@pytest.mark.parametrize(
    ("column", "value"), [("id", np.nan), ("date", np.nan), ("date", np.inf), ("dose", np.nan)]
)
def test_an_incomplete_record_is_named_and_never_dropped(column, value):
    _, records = cohort()
    records = records.astype(float).set_axis(records.index + 1000)
    records.loc[[1003, 1007], column] = value
    with pytest.raises(ValueError, match=rf"'{column}' is missing.* 2 rows \(index 1003, 1007\)"):
        dosed_model(CURVE, records=records)


def test_wrong_tables_are_refused():
    patients, records = cohort()
    with pytest.raises(ValueError, match=r"'stop' is not after 'start' in 2 rows \(index 1, 2\)"):
        smsurv.Exposures(EPISODES, id="id", start="start", stop="stop")
    for columns in ({}, {"start": "start"}, {"time": "start", "stop": "stop"}):
        with pytest.raises(ValueError, match="either time="):
            smsurv.Exposures(EPISODES, id="id", **columns)
    with pytest.raises(TypeError, match="time must be the name of a column"):
        smsurv.Exposures(records, id="id", time=records["date"])
    with pytest.raises(ValueError, match="'date' must be numeric, but holds dates"):
        exposures_of(records.assign(date=pd.Timestamp("2020-01-01")))
    with pytest.raises(TypeError, match=r"Pass smsurv.Exposures\("):
        smsurv.HazardModel.from_formula(f"Surv(time, dead) ~ {CURVE}", patients, exposures=records)
    with pytest.raises(ValueError, match="needs the table of doses: pass exposures="):
        smsurv.HazardModel.from_formula(f"Surv(time, dead) ~ {CURVE}", patients)
    with pytest.raises(ValueError, match="no column 'id' in the data"):
        dosed_model(CURVE, patients.drop(columns="id"))
    with pytest.raises(ValueError, match="No id in the data has a record.* 0, 1, 2 .* '0'"):
        dosed_model(CURVE, records=records.sort_values("id").astype({"id": str}))
    with pytest.raises(ValueError, match="no record in any window"):
        dosed_model(CURVE, records=records.iloc[:0])


def test_only_a_surface_refuses_a_negative_dose():
    _, records = cohort()
    records.loc[5, "dose"] = -1
    assert dosed_model(CURVE, records=records).fit().converged
    with pytest.raises(ValueError, match=r"'dose' is negative in 1 row \(index 5\)"):
        dosed_model("cumulative(dose, [0, 4], doses=[0, 1, 2])", records=records)


@pytest.mark.parametrize(
    ("kind", "clock"),
    [("IllnessDeathModel", {"clock": "semi-markov"}), ("JointFrailtyModel", {"timescale": "gap"})],
)
def test_a_clock_that_restarts_is_refused(kind, clock):
    data = EXAMPLES[kind].data
    data["id"] = data.get("id", 1)
    exposures = exposures_of(cohort()[1])
    with pytest.raises(ValueError, match="cannot be used here.*restarts"):
        EXAMPLES[kind].model(data, CURVE, exposures=exposures, **clock)


def test_ids_match_by_value_in_any_type_of_column():
    patients, records = cohort()
    params = [-2, 0.5, 0.3, 0.1]
    expected = dosed_model(CURVE).loglike(params)
    named_patients = patients.assign(id="p" + patients["id"].astype(str))
    named_records = records.assign(id="p" + records["id"].astype(str))
    forms = [
        (patients.astype({"id": float}), records.convert_dtypes()),
        (named_patients.astype({"id": "category"}), pl.from_pandas(named_records)),
        (named_patients.iloc[::-1], named_records.astype({"id": "category"})),
    ]
    for other_patients, other_records in forms:
        assert_allclose(dosed_model(CURVE, other_patients, other_records).loglike(params), expected)


def test_a_later_change_to_the_frame_changes_nothing():
    patients, records = cohort()
    exposures = exposures_of(records)
    records.loc[:, ["dose", "date"]] = 1.0
    formula = f"Surv(time, dead) ~ {CURVE}"
    model = smsurv.HazardModel.from_formula(formula, patients, exposures=exposures)
    params = [-2, 0.5, 0.3, 0.1]
    assert model.loglike(params) == dosed_model(CURVE).loglike(params)


def test_a_dot_leaves_out_the_ids():
    assert dosed_model(f". + {CURVE}").exog_names[:3] == ["Intercept", "age", f"{CURVE}[0]"]


def test_a_function_of_the_caller_keeps_the_name_cumulative():
    def cumulative(values):
        return 2 * values

    patients, _ = cohort()
    model = smsurv.HazardModel.from_formula("Surv(time, dead) ~ cumulative(age)", patients)
    assert model.exog_names == ["Intercept", "cumulative(age)"]


@pytest.mark.parametrize("spell", ["{:03d}".format, "{:<3}".format, "{}.0".format, int])
def test_ids_that_match_only_in_part_warn(spell):
    patients, records = cohort()
    patients["id"] = patients["id"].astype(str)
    lost = records.loc[records["id"] < 50, "id"].nunique()
    records["id"] = [spell(label) if label < 50 else str(label) for label in records["id"]]
    with pytest.warns(SpecificationWarning, match=f"spell {lost} ids differently from the data"):
        dosed_model(CURVE, patients, records)


def test_a_misspelt_id_warns_in_a_prediction_and_an_unexposed_one_does_not():
    res = dosed_model(CURVE).fit()
    plans = exposures_of(pd.DataFrame({"id": ["a", "A", "late", "unused"], "date": 0, "dose": 1}))
    hazards = res.predict({"id": ["a", "A", "never"]}, [1], exposures=plans)
    assert_allclose(hazards[2], np.exp(res.params["Intercept"]))
    with pytest.warns(SpecificationWarning, match="such as 'late' for 'Late'"):
        res.predict({"id": ["a", "A", "Late"]}, [1], exposures=plans)


def test_a_window_far_beyond_the_data_warns():
    patients, records = cohort()
    pairs = patients.merge(records, on="id")
    longest = (pairs["time"] - pairs["date"]).max()
    with pytest.warns(SpecificationWarning, match=f"more than {longest:.6g} after a dose"):
        dosed_model("cumulative(dose, [0, 365], k=3)")


@pytest.mark.parametrize("model", ["CoxModel", "FineGrayModel", "GhoshLinModel", "HuangWangModel"])
def test_a_free_baseline_says_what_takes_exposures(model):
    patients, records = cohort()
    with pytest.raises(ValueError, match="free baseline.*Use HazardModel"):
        getattr(smsurv, model).from_formula(
            f"Surv(time, dead) ~ {CURVE}", patients, exposures=exposures_of(records)
        )


def test_long_ids_match_as_integers_and_warn_as_floats():
    patients, records = cohort()
    patients["id"] += 2**53
    records["id"] += 2**53
    res = dosed_model(CURVE, patients, records).fit()
    assert_allclose(res.llf, dosed_model(CURVE).fit().llf)
    rounded = patients.astype({"id": float})
    with pytest.warns(SpecificationWarning, match="In the data, 'id' holds floats"):
        dosed_model(CURVE, rounded, records)
    with pytest.warns(SpecificationWarning, match="In the exposures, 'id' holds floats"):
        exposures_of(records.astype({"id": float}))
    with pytest.warns(SpecificationWarning, match="In exog, 'id' holds floats"):
        res.predict(rounded, [1], exposures=exposures_of(records))


@pytest.mark.parametrize(
    ("term", "near", "far"),
    [(CURVE, 4, 5), ("cumulative(dose, [0, 4], k=3, doses=[0, 1, 2])", 2.4, 3)],
)
def test_a_dose_far_beyond_the_fitted_ones_warns_once_it_acts(term, near, far, tmp_path):
    dosed_model(term).fit().save(tmp_path / "fit.smsurv")
    res = smsurv.load(tmp_path / "fit.smsurv")
    plans = pd.DataFrame({"id": ["near", "far", "far"], "date": [0, 0, 2], "dose": [near, 1, far]})
    rows = {"id": ["never", "far", "near"]}
    res.predict(rows, [1, 2], "survival", exposures=exposures_of(plans))
    with pytest.warns(DomainWarning, match=f"1 row of exog .* dose = {far}, .* up to 2\\)"):
        res.predict(rows, [1, 3], "survival", exposures=exposures_of(plans))
    with pytest.warns(DomainWarning, match="33% of the weight"):
        res.get_standardized(rows, [3], exposures=exposures_of(plans))


def test_a_surface_warns_of_a_far_dose_and_a_weight_curve_scales():
    point = {"lag": 1, "dose": 10}
    dosed_model(CURVE).fit().get_term("cumulative", point)
    surface = dosed_model("cumulative(dose, [0, 4], k=3, doses=[0, 1, 2])").fit()
    with pytest.warns(DomainWarning, match="dose = 10"):
        surface.get_term("cumulative", point)
