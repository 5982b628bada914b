"""What every model class promises."""

import pickle
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula
from every_model import EXAMPLES, fitted
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.base.model import LikelihoodModel, LikelihoodModelResults
from statsmodels.iolib.summary2 import summary_col

import smsurv

pytestmark = pytest.mark.parametrize("kind", EXAMPLES)


def assert_same_fit(example, res, other, rtol=1e-5, unit=1):
    effect = f"{example.prefix}g[T.yes]"
    assert res.converged and other.converged
    assert_allclose([other.params[effect], other.edf], [res.params[effect], res.edf], rtol=rtol)
    assert_allclose(other.bse[effect], res.bse[effect], rtol=10 * rtol)
    if example.request is not None:
        request = {**example.request, "start": example.request.get("start", 0) * unit}
        found = other.predict(example.new, [unit * t for t in example.at], **request)
        assert_allclose(found, res.predict(example.new, example.at, **example.request), rtol=rtol)


def test_the_examples_cover_the_classes(kind):
    assert sorted(EXAMPLES) == sorted(name for name in smsurv.__all__ if name.endswith("Model"))
    assert (
        isinstance(fitted(kind).model, LikelihoodModel)
        and type(fitted(kind).model).__name__ == kind
    )


def test_the_members_of_statsmodels(kind):
    res = fitted(kind)
    labels, covariance = res.params.index, res.cov_params()
    assert isinstance(res, LikelihoodModelResults) and res.converged is True
    assert labels.is_unique and list(labels) == res.model.exog_names
    assert all(
        own.index.equals(labels)
        for own in (res.bse, res.pvalues, res.conf_int(), covariance, covariance.T)
    )
    assert res.nobs == len(EXAMPLES[kind].data)
    assert_allclose(res.bse, np.sqrt(np.diag(covariance)))
    assert_allclose(res.conf_int(0.1)[1], res.params + stats.norm.ppf(0.95) * res.bse)
    tested = res.pvalues.notna()
    assert_allclose(res.pvalues[tested], 2 * stats.norm.sf(np.abs(res.params / res.bse))[tested])
    assert_allclose(res.edf_terms.sum(), res.edf)
    assert list(res.wald_test_terms().table.columns) == ["statistic", "pvalue", "df_constraint"]
    assert isinstance(res.smoothing_params, pd.Series)


def test_the_criteria(kind):
    res = fitted(kind)
    if not EXAMPLES[kind].has_likelihood:
        assert np.isnan([res.llf, res.aic]).all()
        for ask in (
            lambda: res.model.loglike(res.params),
            lambda: res.qic,
            lambda: smsurv.compare(res),
            lambda: res.predict({"x": [1]}, [1]),
        ):
            with pytest.raises((ValueError, NotImplementedError), match="likelihood"):
                ask()
        return
    assert_allclose(
        [res.aic, res.aic_corrected, res.lcv],
        np.array([2 * res.edf, 2 * res.edf_corrected, res.edf])
        - [2 * res.llf, 2 * res.llf, res.llf],
    )
    assert np.isfinite([res.laml, res.bic, res.qic]).all() and res.llf_penalized <= res.llf + 1e-9
    assert_allclose(res.model.loglike(res.params), res.llf, atol=1e-7)
    again = (
        EXAMPLES[kind]
        .model()
        .fit(smoothing=res.smoothing_params, start_params=res.params, cov_type="bayes")
    )
    assert_allclose([again.llf, again.edf], [res.llf, res.edf], atol=1e-4)


def test_score_and_hessian(kind):
    res = fitted(kind)
    if not EXAMPLES[kind].has_likelihood:
        with pytest.raises(NotImplementedError, match="no likelihood"):
            res.model.score(res.params)
        return
    model, rng = res.model, np.random.default_rng(0)
    root = np.linalg.cholesky(res.cov_params() + np.diag(1e-6 * res.bse**2))
    at, *moves = (root @ rng.normal(size=(len(root), 4))).T
    at, step = res.params.to_numpy() + at / 2, 1e-4
    for move in moves:
        ahead, behind = at + step * move, at - step * move
        assert_allclose(
            model.score(at) @ move,
            (model.loglike(ahead) - model.loglike(behind)) / (2 * step),
            rtol=1e-5,
            atol=1e-6,
        )
        change = (model.score(ahead) - model.score(behind)) / (2 * step)
        assert_allclose(root.T @ model.hessian(at) @ move, root.T @ change, atol=1e-5)


@pytest.mark.parametrize("engine", ["patsy", "formulaic"])
def test_string_constraints_under_either_engine(kind, engine, monkeypatch):
    if hasattr(statsmodels.formula, "options"):
        monkeypatch.setattr(statsmodels.formula.options, "formula_engine", engine)
    example = EXAMPLES[kind]
    res = example.fit(right="x + g")
    x, g = f"{example.prefix}x", f"{example.prefix}g[T.yes]"
    assert_allclose(res.t_test(f"{g} = 0.1").tvalue, (res.params[g] - 0.1) / res.bse[g])
    both = res.params[[x, g]]
    statistic = both @ np.linalg.solve(res.cov_params().loc[[x, g], [x, g]], both)
    assert_allclose(res.wald_test(f"{x} = 0, {g} = 0").statistic, statistic)
    assert_allclose(res.f_test(f"{x} = 0, {g} = 0").fvalue, statistic / 2)
    assert_allclose(res.wald_test_terms().table.loc[f"{example.prefix}g", "pvalue"], res.pvalues[g])
    assert f"{res.params[g]:.4f}" in str(summary_col([res, fitted(kind)]))
    with pytest.raises(ValueError, match="Cannot read the constraint"):
        res.t_test("nothing = 0")


def test_labels_stay_text_in_every_format(kind):
    example, nasty = EXAMPLES[kind], r"<b>50% & \input_{$x$}"
    data = example.data.replace({"g": {"yes": nasty, "no": "0"}})
    res = example.fit(data, "x + g")
    summary = res.summary()
    covariance = "model-based" if res.cov_type == "bayes" else res.cov_type
    assert nasty in summary.as_text() and f"Covariance: {covariance}" in re.sub(
        " +", " ", str(summary)
    )
    assert "&lt;b&gt;50% &amp;" in summary.as_html() and "<b>" not in summary._repr_html_()
    assert (
        r"\textless{}b\textgreater{}50\% \& \textbackslash{}input\_\{\$x\$\}" in summary.as_latex()
    )
    assert summary._repr_latex_() == summary.as_latex()


def test_shuffled_rows_and_any_index(kind):
    example = EXAMPLES[kind]
    data = example.data.sample(frac=1, random_state=1)
    data.index = [f"row {j % 7}" for j in range(len(data))]
    before = data.copy(deep=True)
    assert_same_fit(example, fitted(kind), example.fit(data))
    pd.testing.assert_frame_equal(data, before)


def test_another_unit_of_time(kind):
    example, unit = EXAMPLES[kind], 365.25
    data = example.data
    data[list(example.times)] *= unit
    data["rate"] = data.get("rate", 0) / unit
    assert_same_fit(example, fitted(kind), example.fit(data, unit=unit), 2e-4, unit)


def test_split_rows(kind):
    example = EXAMPLES[kind]
    data = example.data
    stop = example.times[-1]
    data["start"] = data.get("start", 0.0)
    middle = data["start"] + 0.4 * (data[stop] - data["start"])
    flags = dict.fromkeys({"dead", "cause", "event", "death"} & set(data), 0)
    halves = pd.concat([data.assign(**flags, **{stop: middle}), data.assign(start=middle)])
    split = replace(example, left=example.left.replace(f"Surv({stop},", f"Surv(start, {stop},"))
    if example.refuses_split_rows:
        with pytest.raises(ValueError, match=example.refuses_split_rows):
            split.model(halves)
    else:
        assert_same_fit(example, fitted(kind), split.fit(halves), 2e-4)


def test_remove_data_and_pickling(kind):
    example = EXAMPLES[kind]
    res = example.fit(example.data.assign(name="a patient's name"))
    whole, text = pickle.loads(pickle.dumps(res)), str(res.summary())
    res.remove_data()
    pickled = pickle.dumps(res)
    assert b"a patient's name" not in pickled and res.model.endog is None
    for other in (whole, res, pickle.loads(pickled)):
        assert str(other.summary()) == text and other.params.equals(whole.params)
        if example.request is not None:
            pd.testing.assert_frame_equal(
                example.prediction(other).summary_frame(),
                example.prediction(fitted(kind)).summary_frame(),
            )
    with pytest.raises(ValueError, match="remove_data"):
        res.model.fit()
    with pytest.raises(ValueError, match="remove_data|no likelihood"):
        _ = res.martingale_residuals


def test_predictions(kind):
    example, res = EXAMPLES[kind], fitted(kind)
    if example.request is None:
        with pytest.raises(ValueError, match="|".join(example.alternatives)):
            res.get_standardized(times=[1])
        return
    new, request = example.new, example.request
    frame = example.prediction(res).summary_frame()
    assert list(frame.columns) == ["x", "g", "t", "predicted", "se", "ci_lower", "ci_upper"]
    assert (frame["ci_lower"] < frame["predicted"]).all() and (
        frame["predicted"] < frame["ci_upper"]
    ).all()
    assert_allclose(
        res.predict(frame[["x", "g", "t"]][::-1], **request)[::-1], frame["predicted"], rtol=1e-7
    )
    by_row = frame["predicted"].to_numpy().reshape(2, -1)
    assert_allclose(
        res.get_standardized(new, example.at, **request).predicted, by_row.mean(axis=0), rtol=1e-7
    )
    difference = {**request, "which": request["which"] + "_difference"}
    contrast = res.get_contrast(new[1:], new[:1], example.at, **difference)
    standardized = res.get_standardized(new[1:], example.at, reference=new[:1], **request)
    assert_allclose(contrast.predicted, by_row[1] - by_row[0], atol=1e-8)
    assert_allclose(contrast.se, standardized.se, rtol=1e-6)
    for wrong, message in [
        (new.assign(g="maybe"), "'maybe'.*'no', 'yes'"),
        (new.drop(columns="x"), "lacks the column 'x'"),
        (new.assign(x=np.nan), "'x' is missing in 2 rows"),
    ]:
        with pytest.raises(ValueError, match=message):
            example.prediction(res, wrong)


def test_checks_answer_or_say_why(kind):
    res = fitted(kind)
    questions = {
        "martingale_residuals": lambda: res.martingale_residuals,
        "deviance_residuals": lambda: res.deviance_residuals,
        "test_proportional_hazards": res.test_proportional_hazards,
        "test_frailty": res.test_frailty,
    }
    assert EXAMPLES[kind].checks <= set(questions)
    for name, ask in questions.items():
        if name in EXAMPLES[kind].checks:
            assert np.isfinite(np.asarray(ask(), dtype=float)).all(), name
        else:
            with pytest.raises(ValueError, match="has no|needs|not available"):
                ask()
