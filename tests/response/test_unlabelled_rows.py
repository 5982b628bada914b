"""A pandas Series beside data that have no labels to match it to."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import smsurv

rng = np.random.default_rng(4)
SORTED = pd.DataFrame(
    {
        "time": rng.exponential(size=120),
        "dead": rng.random(120) < 0.7,
        "x": rng.normal(size=120),
        "w": rng.integers(1, 4, 120),
        "g": np.arange(120) // 3,
    }
).sort_values("time")
ARGUMENTS = {"subset": SORTED["x"] > -1, "weights": SORTED["w"], "groups": SORTED["g"]}


def unlabelled(kind):
    columns = {name: column.to_numpy() for name, column in SORTED.items()}
    if kind == "polars":
        return pytest.importorskip("polars").DataFrame(columns)
    if kind == "arrow":
        return pytest.importorskip("pyarrow").table(columns)
    return columns


def model(data, **arguments):
    return smsurv.CoxModel.from_formula("Surv(time, dead) ~ x", data, **arguments)


@pytest.mark.parametrize("kind", ["dict", "polars", "arrow"])
@pytest.mark.parametrize("name", ARGUMENTS)
def test_a_series_must_be_numbered_in_order(kind, name):
    series = ARGUMENTS[name]
    with pytest.raises(ValueError, match=f"{name} has a pandas index.*to_numpy"):
        model(unlabelled(kind), **{name: series})
    numbered = model(unlabelled(kind), **{name: series.reset_index(drop=True)}).fit()
    assert_allclose(numbered.bse, model(SORTED, **{name: series}).fit().bse)


def test_arguments_that_come_after_the_model_are_refused_too():
    built = model(unlabelled("dict"))
    for groups in (SORTED["g"], SORTED["g"].iloc[1:]):
        with pytest.raises(ValueError, match="groups has a pandas index"):
            built.fit(cov_type="cluster", cov_kwds={"groups": groups})
    res = built.fit()
    for exog in (None, unlabelled("dict")):
        with pytest.raises(ValueError, match="weights has a pandas index"):
            res.get_standardized(exog, times=[1], weights=SORTED["w"])


def test_a_dict_of_series_has_their_labels():
    by_label = model(dict(SORTED.items()), weights=SORTED["w"].sort_index()).fit()
    assert_allclose(by_label.params, model(SORTED, weights="w").fit().params)
