"""The warning of predictions far from the data in the variables of a smooth, and its silence."""

import numpy as np
import pandas as pd
import pytest
from hazard_helpers import fit
from statsmodels.tools.sm_exceptions import DomainWarning

import smsurv


def cohort(size, seed=0):
    """Diagnoses from 1990 to 2010, followed to 2010. The short arm is followed for three years."""
    rng = np.random.default_rng(seed)
    year = rng.uniform(1990, 2010, size)
    arm = rng.choice(["long", "short"], size)
    closing = np.minimum(2010 - year, np.where(arm == "short", 3, np.inf))
    death = rng.exponential(20, size)
    columns = {"t": np.minimum(death, closing), "dead": death < closing}
    return pd.DataFrame({"year": year, "age": rng.uniform(40, 80, size), "arm": arm, **columns})


DATA = cohort(1500)


@pytest.fixture(scope="module")
def res():
    return fit("te(t, year, k=[3, 3]) + s(age, k=4)", DATA)


def test_a_year_never_followed_that_long_warns(res):
    rows = {"age": 60, "year": [1991, 2008, 2009]}
    message = r"2 rows of exog are far from the data in t and year taken together.*year = 2008"
    for which in ("hazard", "survival"):
        with pytest.warns(DomainWarning, match=message):
            res.predict(rows, [1, 18], which)
    with pytest.warns(DomainWarning, match="1 row of the reference is far"):
        res.get_contrast({"year": 1991}, {"year": 2009}, 18)
    with pytest.warns(DomainWarning, match="far from the data"):
        res.get_quantile({"age": 60, "year": 2009}, 0.5)


@pytest.mark.parametrize("age", [25, 95])
def test_an_age_never_seen_warns(res, age):
    with pytest.warns(DomainWarning, match=f"1 row of exog is far from the data in age.*{age}"):
        res.predict({"age": age, "year": 1995}, 1)


def test_a_hole_in_the_range_warns_in_a_cox_model():
    data = DATA[(DATA["age"] - 60).abs() > 13]
    results = smsurv.CoxModel.from_formula("Surv(t, dead) ~ s(age, k=4)", data).fit()
    with pytest.warns(DomainWarning, match="far from the data in age"):
        results.predict({"age": 60}, 1)


def test_an_attained_age_is_read_along_the_way():
    results = fit("s(age + t, k=4)", DATA)
    assert results.predict({"age": 25}, 18) > 0
    with pytest.warns(DomainWarning, match=r"in age \+ t"):
        results.predict({"age": 25}, 18, "survival")
    assert results.predict({"age": 25}, 18, "survival", start=15) < 1


def test_a_level_seen_over_part_of_the_range_warns():
    results = fit("arm + s(t, by=arm, k=3)", DATA)
    assert results.predict({"arm": "long"}, 15) > 0
    with pytest.warns(DomainWarning, match="t and arm taken together.*arm = 'short'"):
        results.predict({"arm": "short"}, 15)


def test_time_counts_from_each_row_s_entry():
    data = DATA.assign(entry=np.maximum(2005 - DATA["year"], 0)).query("entry < t")
    results = fit("te(t, year, k=[3, 3])", data, "Surv(entry, t, dead)")
    assert (results.predict(data, which="survival", start="entry") < 1).all()
    with pytest.warns(DomainWarning, match="far from the data"):
        results.predict({"year": 1991}, 18, "survival")


def test_a_path_is_checked_segment_by_segment(res):
    path = {"id": 1, "start": [0, 1], "stop": [1, 18], "age": 60}
    assert res.predict(path | {"year": [2009, 1991]}, 18, "survival", id="id") < 1
    with pytest.warns(DomainWarning, match="1 row of exog is far"):
        res.predict(path | {"year": [1991, 2009]}, 18, "survival", id="id")


def test_an_average_warns_only_of_a_material_share(res):
    rows = {"age": 60, "year": [1991, 2009]}
    assert res.get_standardized(rows, 18, weights=[20, 1]).predicted < 1
    with pytest.warns(DomainWarning, match="1 row of exog, with 50% of the weight"):
        res.get_standardized(rows, 18)
    assert (res.get_standardized(times=[1, 5, 10]).predicted < 1).all()
    assert (res.brier_score(DATA, [5, 10]) < 0.25).all()


@pytest.mark.parametrize("seed", range(3))
def test_small_samples_are_silent(seed):
    results = fit("te(t, age, k=[3, 3])", cohort(60, seed))
    assert (results.predict({"age": [40, 60, 80]}, [1, 5], "survival") < 1).all()


def test_the_fitted_rows_and_the_plots_are_silent(res):
    plt = pytest.importorskip("matplotlib.pyplot")
    plt.switch_backend("Agg")
    assert (res.predict(DATA, which="survival") < 1).all()
    assert res.plot_surface("t", "year").axes
    assert res.plot_fit().axes
    plt.close("all")


def test_a_saved_model_warns_and_holds_no_patient_s_values(res, tmp_path):
    res.save(tmp_path / "fit")
    loaded = smsurv.load(tmp_path / "fit")
    with pytest.warns(DomainWarning, match="far from the data"):
        loaded.predict({"age": 60, "year": 2009}, 18)
    for coverage in loaded._engine.quantities.hazards[None].design.coverage:
        assert coverage.near.dtype == bool
        assert not np.isin([coverage.lower, coverage.upper], DATA[["t", "year", "age"]]).any()
