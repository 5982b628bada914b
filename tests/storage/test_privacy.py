"""What a file keeps of the groups, and the arguments of save that decide it."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

import smsurv
from smsurv.storage import _container

pytestmark = pytest.mark.filterwarnings("ignore:.*disclose")


def centres(groups, size=12):
    rng = np.random.default_rng(2)
    centre = np.arange(groups * size) % groups
    x = rng.normal(size=len(centre))
    log_rate = rng.normal(0, 0.7, groups)[centre] + x * rng.normal(0.3, 0.6, groups)[centre]
    time = rng.exponential(np.exp(-log_rate))
    cause = rng.integers(1, 3, len(centre))
    return pd.DataFrame({"t": time, "dead": 1, "cause": cause, "x": x, "centre": centre})


def numbers_in(path):
    """Every float of a file's arrays, in the order of the file."""
    document, content = _container.read(path)
    arrays = []

    def gather(node):
        if isinstance(node, dict) and node.get("type") == "array":
            arrays.append((np.dtype(node["dtype"]), int(np.prod(node["shape"]))))
        elif isinstance(node, dict | list):
            for child in node.values() if isinstance(node, dict) else node:
                gather(child)

    gather(document)
    offset = 0
    for dtype, size in arrays:
        yield np.frombuffer(content, dtype, size, offset).astype(float)
        offset += size * dtype.itemsize


@pytest.mark.parametrize(
    ("kind", "formula", "groups", "ask"),
    [
        ("HazardModel", "Surv(t, dead) ~ x + re(centre) + re(centre, x)", 12, {}),
        ("HazardModel", "Surv(t, dead) ~ x + re(centre)", 260, {}),
        ("CompetingRisksModel", "Surv(t, cause) ~ x + re(centre)", 15, {"cause": 2}),
        ("CoxModel", "Surv(t, dead) ~ x + re(centre)", 12, {}),
    ],
)
def test_the_file_is_the_same_however_the_groups_are_labelled(kind, formula, groups, ask, tmp_path):
    data = centres(groups)
    relabelled = data.assign(centre=np.random.default_rng(0).permutation(groups)[data["centre"]])
    coding = {"censored": None} if "cause" in ask else {}
    for name, rows in {"first": data, "second": relabelled}.items():
        res = getattr(smsurv, kind).from_formula(formula, rows, **coding).fit(n_jobs=1)
        res.save(tmp_path / name)
    arrays = zip(numbers_in(tmp_path / "first"), numbers_in(tmp_path / "second"), strict=True)
    for first, second in arrays:
        assert_allclose(first, second, rtol=1e-4, atol=1e-6)

    loaded = smsurv.load(tmp_path / "second")
    frames = [
        results.get_prediction({"x": [0, 1]}, [0.5, 1], "survival", **ask).summary_frame()
        for results in (res, loaded)
    ]
    pd.testing.assert_frame_equal(*frames, rtol=1e-9)
    pairs = [sorted(zip(results.params, results.bse, strict=True)) for results in (res, loaded)]
    assert_allclose(*pairs)


def test_notes_name_no_group(tmp_path):
    data = centres(6).assign(centre=lambda d: "St Mary's " + d["centre"].astype(str))
    res = smsurv.HazardModel.from_formula("Surv(t, dead) ~ re(centre)", data).fit()
    note = f"{res.params.index[2]!r} rests on 2 rows."
    res._record = replace(res._record, notes=[note])
    res.save(tmp_path / "model")
    assert b"Mary" not in (tmp_path / "model").read_bytes()
    assert "a group of re(centre) rests on 2 rows." in str(
        smsurv.load(tmp_path / "model").summary()
    )


def test_the_arguments_of_save(tmp_path):
    res = smsurv.HazardModel.from_formula("Surv(t, dead) ~ frailty(centre)", centres(6)).fit()
    path = tmp_path / "model"
    with pytest.warns(ValueWarning, match="include_groups"):
        res.save(path, True)
    assert_allclose(smsurv.load(path).random_effects, res.random_effects)
    with pytest.raises(ValueError, match="times must be finite"):
        res.save(path, times=[1, np.nan], remove_data=True)
    assert len(res.martingale_residuals) == res.nobs

    res.save(path, remove_data=True)
    assert not hasattr(smsurv.load(path), "random_effects")
    with pytest.raises(ValueError, match="remove_data"):
        _ = res.martingale_residuals


def test_a_whole_step_baseline_warns_and_a_few_times_do_not(tmp_path):
    res = smsurv.CoxModel.from_formula("Surv(t, dead) ~ x", centres(12)).fit(n_jobs=1)
    path = tmp_path / "model"
    with pytest.warns(UserWarning, match="can disclose patients"):
        res.save(path)
    with warnings.catch_warnings(action="error"):
        res.save(path, times=[1, 0.3, 1])
    ask = {"exog": {"x": [0, 1]}, "times": [0.3, 1]}
    assert_allclose(smsurv.load(path).predict(**ask), res.predict(**ask))
