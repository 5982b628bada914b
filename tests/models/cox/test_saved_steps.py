"""A step baseline that is saved at some times only."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from risk_set_oracles import ROWS, competing, histories
from statsmodels.tools.sm_exceptions import DomainWarning

import smsurv

NEW = {"x": [0.5, -1], "g": [0, 1]}
TIMES = [0.6, 1.3, 2.9]


@pytest.fixture(scope="module", params=["bayes", "cluster", "ghosh-lin"])
def res(request):
    data = histories(400, digits=6)
    formula = ROWS + "x + strata(g)"
    if request.param == "ghosh-lin":
        model = smsurv.GhoshLinModel.from_formula(formula, data, groups="id", terminal="death")
        return model.fit(cov_type="bootstrap", cov_kwds={"n_boot": 15})
    return smsurv.CoxModel.from_formula(formula, data, groups="id").fit(cov_type=request.param)


def reloaded(res, tmp_path, **keywords):
    res.save(tmp_path / "fit.smsurv", **keywords)
    return smsurv.load(tmp_path / "fit.smsurv")


def outputs(res, times):
    predictions = [
        res.get_prediction(NEW, [0, *times], "mean"),
        res.get_prediction(NEW, times, "mean", start=times[0]),
        res.get_contrast(NEW, {"x": [0], "g": [1]}, times, "mean_difference", start=times[0]),
        res.get_contrast(NEW, {"x": [0, 0], "g": [0, 1]}),
        res.get_standardized(NEW, times),
    ]
    return np.concatenate([np.append(found.predicted, found.se) for found in predictions])


def test_it_predicts_the_same_at_its_times_however_often_it_is_saved(res, tmp_path):
    with pytest.warns(UserWarning, match="can disclose patients.*times="):
        whole = reloaded(res, tmp_path)
    coarse = reloaded(whole, tmp_path, times=TIMES)
    wanted = outputs(res, TIMES)
    for kept in (whole, coarse, reloaded(coarse, tmp_path), reloaded(res, tmp_path, times=TIMES)):
        assert_allclose(outputs(kept, TIMES), wanted, rtol=1e-7, atol=1e-9)
    coarser = reloaded(coarse, tmp_path, times=TIMES[1:])
    assert_allclose(outputs(coarser, TIMES[1:]), outputs(res, TIMES[1:]), rtol=1e-7, atol=1e-9)
    for ask in (
        lambda: coarse.predict(NEW, [1]),
        lambda: coarse.predict(NEW, [1.3], start=1),
        lambda: coarse.save(tmp_path / "other.smsurv", times=[1]),
    ):
        with pytest.raises(ValueError, match="0.6, 1.3, 2.9 only, and not at 1"):
            ask()


def test_the_file_holds_no_time_of_a_patient(tmp_path):
    data = competing(300, digits=9)
    fit = smsurv.CoxModel.from_formula("Surv(time, cause > 0) ~ x + strata(g)", data).fit()
    kept = reloaded(fit, tmp_path, times=[0.5, 1, 50])
    content = (tmp_path / "fit.smsurv").read_bytes()
    assert not any(
        t.tobytes() in content or str(t).encode() in content for t in data["time"].values
    )
    with pytest.warns(DomainWarning, match="past the last follow-up"):
        kept.predict(NEW, [50])
    for ask in (lambda: kept.predict(NEW, [1], "rmst"), lambda: kept.get_quantile(NEW)):
        with pytest.raises(ValueError, match="needs the whole curve"):
            ask()


def test_a_step_needs_ten_people_in_each_stratum_whatever_their_weights(tmp_path):
    data = pd.DataFrame({"time": np.tile(np.arange(1.0, 31), 2), "g": np.repeat([0, 1], 30)})
    data["dead"] = data.index != 45
    fit = smsurv.CoxModel.from_formula(
        "Surv(time, dead) ~ strata(g)", data, weights=[20] * 60
    ).fit()
    fit.remove_data()
    assert reloaded(fit, tmp_path, times=[10, 21]).predict({"g": [0]}, [10]) < 1
    for times in ([9], [10, 20], [10, 10.5]):
        with pytest.raises(ValueError, match="Fewer than ten people"):
            fit.save(tmp_path / "fit.smsurv", times=times)


def regular(people):
    """Everyone has an event at each of the times 1 to 6."""
    stop = np.tile(np.arange(1.0, 7), people)
    ids = np.repeat(np.arange(people), 6)
    return pd.DataFrame({"id": ids, "start": stop - 1, "stop": stop, "event": 1})


def test_recurrences_count_their_subjects_and_those_who_leave(tmp_path):
    def save(data):
        fit = smsurv.CoxModel.from_formula(ROWS + "1", data, groups="id").fit(cov_type="bayes")
        fit.save(tmp_path / "fit.smsurv", times=[3, 6])

    save(regular(10))
    save(regular(30).query("id >= 10 or stop <= 3"))
    with pytest.raises(ValueError, match="Fewer than ten people"):
        save(regular(9))
    with pytest.raises(ValueError, match="differ by fewer than ten people"):
        save(regular(30).query("id >= 1 or stop <= 3"))
