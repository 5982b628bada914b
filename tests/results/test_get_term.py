"""One smooth's part of the predictor, against the columns of the prediction matrix."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from every_model import EXAMPLES
from hazard_helpers import fit, registry
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import DomainWarning

import smsurv

NEW = pd.DataFrame(
    {
        "t": [0.5, 1, 3],
        "age": [60, 70, 65],
        "x": [1, 2, 3.0],
        "z": [0, -1, 1.0],
        "sex": ["male", "female", "male"],
    },
    index=[7, 3, 3],
)


@pytest.fixture(scope="module")
def res():
    return fit("s(t, k=4) + s(age, k=4) + s(age + t, k=4, by=z) + sex")


def assert_is_part_of_design(res, label, effect, design):
    names = [name for name in res.params.index if name.startswith(f"{label}[")]
    columns = design[names].to_numpy()
    covariance = res.cov_params().loc[names, names].to_numpy()
    error = np.sqrt(np.diag(columns @ covariance @ columns.T))
    assert_allclose(effect.predicted, columns @ res.params[names], atol=1e-10)
    assert_allclose(effect.se, error, rtol=1e-6, atol=1e-12)
    assert_allclose(effect.conf_int()[:, 1], effect.predicted + 1.959964 * error, atol=1e-6)


@pytest.mark.parametrize(
    ("label", "columns"),
    [
        ("s(t, k=4)", ["t"]),
        ("s(t, k=4, by=sex, diff=True)", ["t", "sex"]),
        ("s(x, k=5, by=t, bs='ps')", ["t", "x"]),
        ("s(age + t, k=4, by=z)", ["t", "age", "z"]),
        ("te(x, t, k=3, by=sex)", ["t", "x", "sex"]),
        ("ti(np.log(x), z, k=3)", ["x", "z"]),
    ],
)
@pytest.mark.filterwarnings("ignore:.*misses the data")
def test_a_term_is_its_columns_of_the_design(label, columns):
    res = fit(f"log(t + 1) + age + sex + {label}")
    effect = res.get_term(label, NEW[columns])
    assert_is_part_of_design(res, label, effect, res.get_design(NEW))
    assert list(effect.summary_frame().columns[: len(columns)]) == columns


@pytest.mark.parametrize("kind", [kind for kind in EXAMPLES if EXAMPLES[kind].request is not None])
@pytest.mark.filterwarnings("ignore")
def test_every_model_centres_its_smooth_and_keeps_it_in_a_file(kind, tmp_path):
    example = EXAMPLES[kind]
    res = example.fit(right="s(x, k=3, fx=True)")
    label = f"{example.prefix}s(x"
    effect = res.get_term(label, example.data[["x"]])
    assert effect.predicted.std() > 1e-3
    assert abs(effect.predicted.mean()) < 0.1 * effect.predicted.std()
    res.save(tmp_path / "model")
    loaded = smsurv.load(tmp_path / "model").get_term(label, example.data[["x"]])
    pd.testing.assert_frame_equal(loaded.summary_frame(), effect.summary_frame())


def test_beside_a_large_random_effect():
    data = registry(1500).assign(g=np.arange(1500) % 260)
    with pytest.warns(match="events a group"):
        res = fit("s(age, k=4) + re(g)", data)
    assert_is_part_of_design(res, "s(age, k=4)", res.get_term("s(", NEW), res.get_design(NEW))


def test_the_plot_draws_the_same_numbers(res):
    figure = res.plot_terms()
    age, drawn = figure.axes[1].lines[0].get_data()
    plt.close(figure)
    effect = res.get_term("s(age,k=4)", {"age": age})
    assert_allclose(effect.predicted, drawn)
    widths = np.diff(effect.conf_int(simultaneous=True)) / np.diff(effect.conf_int())
    assert np.all((widths > 0.95) & (widths < 1.6))


@pytest.mark.parametrize(
    ("term", "exog", "message"),
    [
        ("s(age", NEW, r"Several labels start with 's\(age'"),
        ("sex", NEW, r"No smooth .* The smooths are 's\(t, k=4\)'"),
        ("s(t", {"age": 60}, "give exog a column named 't'"),
        ("s(age + t", {"t": 1, "age": 60}, "exog lacks the column 'z'"),
        ("s(age,", {"age": [60, np.nan]}, "'age' is missing in 1 row"),
    ],
)
def test_bad_input(res, term, exog, message):
    with pytest.raises(ValueError, match=message):
        res.get_term(term, exog)


def test_it_warns_beyond_the_data(res):
    with pytest.warns(DomainWarning, match="1 row of exog is far from the data in age"):
        res.get_term("s(age,", {"age": [60, 200]})
    with pytest.warns(DomainWarning, match="past the last follow-up"):
        res.get_term("s(t", {"t": 50})
