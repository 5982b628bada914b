"""A covariate that was cut from the exit time."""

import numpy as np
import pandas as pd
import pytest
from hazard_helpers import model, registry, split
from statsmodels.tools.sm_exceptions import SpecificationWarning

DATA = registry(3000)
SPELLS = "Surv(start, stop, dead)"


@pytest.mark.parametrize("right", ["band", "C(band) + age", "s(age, by=C(band))", "band:age"])
@pytest.mark.parametrize("labels", [False, ["short", "medium", "long"]])
def test_bands_of_the_exit_time_warn(right, labels):
    data = DATA.assign(band=pd.cut(DATA["t"], [0, 1, 4, 10], labels=labels))
    with pytest.warns(SpecificationWarning, match=r"3 levels of 'band'.*3,000 rows.*pwc\(t"):
        model(right, data)


def test_bands_of_the_age_at_exit_warn_after_late_entry():
    data = DATA.assign(start=DATA["age"], stop=DATA["age"] + DATA["t"]).drop(columns="t")
    with pytest.warns(SpecificationWarning, match="'old'"):
        model("old", data.assign(old=data["stop"] > 75), SPELLS)


def test_rows_split_at_the_bands_pass():
    assert len(model("C(band) + age + sex", split(DATA, [1, 4]), SPELLS).exog_names) == 5


def test_rows_that_change_at_uneven_visits_pass():
    visit = np.random.default_rng(0).uniform(0.9, 1.1, 200)
    rows = pd.DataFrame(
        {
            "start": np.append(0 * visit, visit),
            "stop": np.append(visit, visit + 1),
            "second": np.repeat([0, 1], 200),
            "dead": np.arange(400) % 2,
        }
    )
    assert model("second", rows, SPELLS).exog_names == ["Intercept", "second"]


def test_a_rare_level_that_is_apart_by_chance_passes():
    data = DATA.iloc[:100]
    assert len(model("first", data.assign(first=data["t"] == data["t"].min())).exog_names) == 2


def test_resampled_rows_pass():
    data = DATA.iloc[:90].query("dead == 1").sample(200, replace=True, random_state=0)
    assert len(model("x", data).exog_names) == 2


def test_the_exit_time_itself_warns():
    data = DATA.assign(t=np.ceil(2 * DATA["t"]))
    with pytest.warns(SpecificationWarning, match="'spent'"):
        model("spent", data.assign(spent=data["t"]))
