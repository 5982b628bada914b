"""Every model class on the kinds of frame that people really have."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
from every_model import EXAMPLES
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import MissingDataError

pytestmark = pytest.mark.parametrize("kind", EXAMPLES)


def from_stata(data):
    """Labelled columns come back as ordered categoricals, and integers as narrow ones."""
    file = io.BytesIO()
    data.astype({"g": "category"}).to_stata(file, write_index=False)
    file.seek(0)
    return pd.read_stata(file)


def as_from_spss(data):
    """Every number is a float, and labelled columns are categoricals."""
    numbers = dict.fromkeys(data.select_dtypes("number"), float)
    return data.astype({**numbers, "g": pd.CategoricalDtype(["never seen", "no", "yes"])})


FORMS = {
    "polars": lambda data: pl.from_pandas(data).with_columns(pl.col("g").cast(pl.Categorical)),
    "nullable": lambda data: data.convert_dtypes(),
    "arrow": lambda data: data.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda data: data.astype(object),
    "stata": from_stata,
    "spss": as_from_spss,
    "r": lambda data: data.astype({"g": "string"}).set_axis(
        np.arange(1, len(data) + 1).astype(str)
    ),
    "two-level index": lambda data: data.set_index([data["g"].rename("a"), data["x"].rename("b")]),
}


def estimates(example, data=None, right="x + g", **options):
    res = example.model(data, right, **options).fit()
    assert res.converged
    return res.params


@pytest.mark.slow
def test_any_kind_of_frame(kind):
    example = EXAMPLES[kind]
    data = example.data
    data["x"] = data["x"].where(data.get("id", data.index) != 3)
    plain = estimates(example, data)
    for name, form in FORMS.items():
        pd.testing.assert_series_equal(estimates(example, form(data)), plain, rtol=1e-9, obj=name)


def test_any_column_name(kind):
    example = EXAMPLES[kind]
    data = example.data.rename(columns={"x": "âge au diag."})
    data["ph.group"] = data["g"]
    assert_allclose(
        estimates(example, data, "`âge au diag.` + C(`ph.group`)"), estimates(example), rtol=1e-9
    )


@pytest.mark.parametrize(("shift", "scale"), [(0, 1e-9), (0, 1e9), (1e7, 1)])
def test_a_covariate_of_any_scale(kind, shift, scale):
    example = EXAMPLES[kind]
    moved, plain = (
        estimates(example, example.data.assign(x=lambda d: shift + scale * d["x"])),
        estimates(example),
    )
    slopes = plain.index.str.endswith("x")
    kept = ~plain.index.str.endswith("Intercept")
    assert_allclose((moved * np.where(slopes, scale, 1))[kept], plain[kept], rtol=1e-5, atol=1e-7)


def test_numbers_stored_as_text(kind):
    example = EXAMPLES[kind]
    data = example.data
    text = (data["x"] + data.get("id", data.index.to_series()) / 7).round(1).astype(str)
    with pytest.raises(ValueError, match="'x'.*decimal commas"):
        example.model(data.assign(x=text.str.replace(".", ",")), "x + g")
    with pytest.raises(ValueError, match="'x'.*1 row, such as 'n/a'"):
        example.model(data.assign(x=text.mask(data.index == 4, "n/a")), "x + g")
    classes = pd.cut(
        data["x"],
        data["x"].quantile([0, 0.3, 0.6, 1]),
        labels=["0", "1-2", "3"],
        include_lowest=True,
    )
    assert f"{example.prefix}x[T.1-2]" in estimates(example, data.assign(x=classes.astype(str)))


def test_missing_values(kind):
    example = EXAMPLES[kind]
    data = example.data.assign(unused=np.nan)
    lacking = data["id"] == 3 if "id" in data else data.index < 2
    data.loc[lacking, "x"] = np.nan
    res = example.fit(data, "x + g")
    assert res.nobs == len(data) - lacking.sum()
    assert (
        f"Rows dropped, missing values: {lacking.sum()} "
        in " ".join(str(res.summary()).split()) + " "
    )
    assert_allclose(res.params, estimates(example, subset=~lacking), rtol=1e-9)
    with pytest.raises(MissingDataError, match="'x'"):
        example.model(data, "x + g", missing="raise")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.mask(t.index == 2, -1), "negative in 1 row"),
        (lambda t: t.mask(t.index == 2, np.inf), "infinite in 1 row"),
        (lambda t: pd.to_timedelta(t, unit="D"), "time differences.*dt.days"),
        (lambda t: pd.Timestamp(2000, 1, 1) + pd.to_timedelta(t, unit="D"), "dates.*dt.days"),
    ],
)
def test_bad_times(kind, change, message):
    example = EXAMPLES[kind]
    data, name = example.data, example.times[-1]
    with pytest.raises(ValueError, match=f"'{name}'.*{message}"):
        example.model(data.assign(**{name: change(data[name])}), "x + g")


def test_collinear_and_constant_columns(kind):
    example = EXAMPLES[kind]
    data = example.data.assign(months_old=lambda d: 12 * d["x"], one=1)
    with pytest.raises(ValueError, match="'months_old' is collinear with 'x'"):
        example.model(data, "x + months_old")
    with pytest.raises(ValueError, match="'one' is constant"):
        example.model(data, "x + one")


def test_a_formula_too_large(kind):
    example = EXAMPLES[kind]
    data = example.data
    with pytest.raises(ValueError, match=r"te\(x, x, x, x, k=9\) needs 6,561 columns"):
        example.model(data, "te(x, x, x, x, k=9)")
    span = data["id"].max() if "id" in data else 0
    many = pd.concat(
        [data.assign(id=data.get("id", 0) + j * span) for j in range(25)], ignore_index=True
    )
    with pytest.raises(ValueError, match=r"name needs [\d,]+ columns.*frailty\(name\)"):
        example.model(many.assign(name=[f"patient {j}" for j in many.index]), "name")
