"""Harmless terms can be saved, and the new ways to write them open nothing else."""

import numpy as np
import pandas as pd  # noqa: F401
import pytest
from every_model import EXAMPLES
from numpy.testing import assert_allclose

import smsurv
from smsurv.formula._expression import Expression
from smsurv.storage._allowlist import check

DATA = EXAMPLES["HazardModel"].data.assign(z=lambda d: d["age"].mask(d.index % 9 == 0))
STEP = 5


@pytest.mark.parametrize(
    "term",
    [
        "pwc(t, np.arange(0, 2 * STEP + 1, STEP))",
        "pwc(t, breaks=np.linspace(0, 10, num=3))",
        "pwc(t, np.linspace(0, t.max(), 3))",
        "pwc(t, range(0, 11, 5))",
        "pwc(t, list(range(3)) + [10])",
        "pwc(t, [*range(3), 10])",
        "pwc(t, np.r_[0, np.geomspace(1, 16, 3)])",
        "pwc(t, np.append(0, 4 ** np.arange(3)))",
        "pwc(t, np.array([0, 1, 2]) * STEP)",
        "pwc(t, np.arange(-5, 11, 5)[1:])",
        "bs(age, knots=np.arange(60, 80, 10))",
        "pd.cut(age, np.arange(0, 121, 60))",
        "s(t, knots=np.linspace(0, 10, 3))",
        "z.fillna(z.median()) + z.isna()",
        "np.nan_to_num(z, nan=60) + z.notna()",
        "np.where(pd.isna(z), 0, z)",
        "age.where(age > 60, 60) + np.isnan(z)",
        "I(stage.map({'I': 1, 'II': 2}).fillna(3))",
        "I(stage.replace('II', 'I').str.lower())",
    ],
)
def test_a_harmless_term_is_saved(term, tmp_path):
    res = smsurv.HazardModel.from_formula(f"Surv(t, dead) ~ {term}", DATA).fit(n_jobs=1)
    res.save(tmp_path / "model")
    expected = res.predict(DATA[1:6])
    assert np.isfinite(expected).all()
    assert_allclose(smsurv.load(tmp_path / "model").predict(DATA[1:6]), expected)


@pytest.mark.parametrize(
    "source",
    [
        "np.arange(1000000000)",
        "np.arange(0, 1, 1e-09)",
        "np.arange(_c0)",
        "np.linspace(0, 1, num=100000 * 100000)",
        "list(range(10 ** 12))",
        "list(range(3)) * 1000000000",
        "_c0.map(np.arange)",
        "_c0.map(range)",
        "np.r_[0:1000000000]",
        "np.r_['a']",
        "np.arange(9)[:, None]",
        "np.array(['a'], dtype='O') * 1000000000",
        "_c0.fillna(0, inplace=True)",
        "np.nan_to_num(_c0, False)",
        "_c0.replace('a', 'b', regex=True)",
        "_c0.str.replace('a', 'aa')",
    ],
)
def test_a_harmful_use_is_refused(source):
    with pytest.raises(ValueError, match="a saved model may not"):
        check(Expression(source, source, {"_c0": "x"}, False))
