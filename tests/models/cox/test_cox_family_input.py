"""What users trip over, in the risk-set models and the models of several processes."""

import pickle
import tracemalloc
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from risk_set_oracles import ROWS, competing, histories, split
from statsmodels.tools.sm_exceptions import (
    ConvergenceWarning,
    DomainWarning,
    MissingDataError,
    PerfectSeparationWarning,
    SpecificationWarning,
)

import smsurv
from smsurv.estimation import _bootstrap

FOLLOWED = {"groups": "id", "terminal": "death"}
DATA = histories(100).assign(f=lambda rows: np.take(list("abc"), rows["id"] % 3))
FIRST = DATA[DATA["start"] == 0].assign(
    event=lambda rows: np.maximum(rows["event"], 2 * rows["death"])
)
NEW = pd.DataFrame({"x": [0.5, -1], "f": ["b", "a"]})


@pytest.fixture(autouse=True)
def _few_refits(monkeypatch):
    """No test here reads the size of a bootstrap's errors."""
    monkeypatch.setattr(_bootstrap, "DEFAULT_REFITS", 12)


@dataclass
class Kind:
    """A model, its rows, its keywords, and a cumulative quantity that it predicts."""

    name: str
    data: pd.DataFrame
    keywords: dict = field(default_factory=dict)
    request: dict | None = None

    def model(self, right="x + f", data=None, **keywords):
        rows = self.data if data is None else data
        return getattr(smsurv, self.name).from_formula(
            ROWS + right, rows, **self.keywords | keywords
        )

    def fit(self, *arguments, **keywords):
        return self.model(*arguments, **keywords).fit()


KINDS = {
    "cox": Kind("CoxModel", DATA, {"groups": "id"}, {"which": "cumhaz"}),
    "fine-gray": Kind("FineGrayModel", FIRST, {"cause": 1}, {"which": "cif"}),
    "ghosh-lin": Kind("GhoshLinModel", DATA, FOLLOWED, {"which": "mean"}),
    "huang-wang": Kind("HuangWangModel", DATA, FOLLOWED),
    "competing": Kind("CompetingRisksModel", FIRST, {}, {"which": "cif", "cause": 1}),
    "marginal": Kind("MarginalIntensityModel", DATA, FOLLOWED, {"which": "mean"}),
}


def over(*names):
    return pytest.mark.parametrize("kind", [KINDS[name] for name in names], ids=names)


every = over(*KINDS)
risk_sets = over("cox", "fine-gray", "ghosh-lin", "huang-wang")
stratified = over("cox", "fine-gray", "ghosh-lin")
subjects = over("ghosh-lin", "huang-wang", "marginal")


def text(res):
    """The summary on one line. A bootstrap is kept short."""
    if isinstance(res.model, smsurv.HuangWangModel):
        res = res.model.fit(cov_kwds={"n_boot": 2})
    return " ".join(res.summary().as_text().split())


@over("cox", "ghosh-lin", "huang-wang", "marginal")
def test_an_event_coded_one_and_two_is_refused(kind):
    with pytest.raises(ValueError, match="'event' holds 1 .* and 2 .*event == 2"):
        kind.model(data=kind.data.assign(event=kind.data["event"] + 1))


@subjects
def test_so_is_such_a_terminal_event(kind):
    with pytest.raises(ValueError, match="terminal event 'death' must be 0/1"):
        kind.model(data=kind.data.assign(death=kind.data["death"] + 1))


@every
def test_no_events(kind):
    with pytest.raises(ValueError, match="has no events"):
        kind.model(data=kind.data.assign(event=0))


@over("huang-wang", "marginal")
def test_no_deaths(kind):
    with pytest.raises(ValueError, match="terminal event 'death' has no events"):
        kind.model(data=kind.data.assign(death=0))


@every
def test_empty_rows_are_dropped_unless_they_hold_an_event(kind):
    empty = kind.data[:2].assign(start=0.05, stop=0.05, event=0, death=0)
    res = kind.fit(data=pd.concat([kind.data, empty]))
    assert_allclose(res.params, kind.fit().params)
    assert "no time at risk: 2" in text(res)
    with pytest.raises(ValueError, match="'start' equals 'stop' in 2 rows"):
        kind.model(data=pd.concat([kind.data, empty.assign(event=1)]))
    with pytest.raises(ValueError, match="is after 'stop' in 2 rows|stop before they start"):
        kind.model(data=pd.concat([kind.data, empty.assign(start=1)]))


@every
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda stop: -stop, "negative"),
        (lambda stop: stop * np.inf, "infinite"),
        (lambda stop: pd.to_timedelta(stop, "D"), "time differences"),
    ],
)
def test_impossible_times(kind, change, message):
    with pytest.raises((ValueError, TypeError), match=f"'stop'.*{message}"):
        kind.model(data=kind.data.assign(stop=change(kind.data["stop"])))


@every
def test_rounding_error_and_integer_times_change_nothing(kind):
    noise = 1 + 1e-14 * np.random.default_rng(0).normal(size=(len(kind.data), 2))
    blurred, whole, times = kind.data.copy(), kind.data.copy(), ["start", "stop"]
    blurred[times] *= noise
    whole[times] = (10 * whole[times]).round().astype(int)
    wanted = kind.fit().params.filter(like="x")
    for own in (blurred, whole):
        assert_allclose(kind.fit(data=own).params.filter(like="x"), wanted, rtol=1e-7)


def test_tying_times_empties_no_interval():
    rows = {"start": [0, 0, 1, 0], "stop": [1, 2, 1 + 1e-12, 3], "event": [0, 1, 1, 0]}
    assert_allclose(
        smsurv.CoxModel.from_formula(ROWS + "1", rows).fit().predict(None, [1.5], "cumhaz"), 1 / 3
    )


@over("cox", "competing", "marginal")
def test_late_entry_is_counted_and_a_start_before_it_warns(kind):
    late = kind.data.assign(start=kind.data["start"] + 60, stop=kind.data["stop"] + 60)
    res = kind.fit(data=late)
    assert f"Rows starting after 0: {len(late)}" in text(res)
    wanted = kind.fit().predict(NEW, [2.05], **kind.request)
    assert_allclose(res.predict(NEW, [62.05], start=60, **kind.request), wanted, rtol=1e-6)
    with pytest.warns(DomainWarning, match="before the first entry at 60"):
        res.predict(NEW, [62], **kind.request)


@subjects
def test_overlaps_and_rows_after_death_are_refused_by_subject(kind):
    again = kind.data.query("id == 7").assign(death=0)
    with pytest.raises(
        ValueError, match="(overlapping|after the terminal).* in 1 subject .*: 7\\."
    ):
        kind.model(data=pd.concat([kind.data, again]))
    after = kind.data.query("death == 1")[:1].assign(start=8, stop=9, death=0)
    with pytest.raises(ValueError, match=f"after the terminal.*: {after['id'].item()}\\."):
        kind.model(data=pd.concat([kind.data, after]))


def test_a_cox_model_takes_overlaps_as_clustered_rows():
    once, twice = (
        KINDS["cox"].fit(data=own, ties="breslow") for own in (DATA, pd.concat([DATA] * 2))
    )
    assert_allclose(twice.cov_params(), once.cov_params())


@over("cox", "fine-gray", "ghosh-lin", "competing", "marginal")
def test_a_level_with_no_events_is_named(kind):
    rows = kind.data.assign(
        event=kind.data["event"].mask((kind.data["f"] == "c") & (kind.data["event"] == 1), 0)
    )
    with pytest.warns(PerfectSeparationWarning, match="f\\[T.c\\]' runs to infinity"):
        res = kind.fit(data=rows)
    if kind.name in ("CoxModel", "CompetingRisksModel", "MarginalIntensityModel"):
        rest = kind.fit(data=rows[rows["f"] != "c"])
        label = next(name for name in rest.params.index if name.endswith("x"))
        assert_allclose(
            [res.params[label], res.bse[label]], [rest.params[label], rest.bse[label]], rtol=1e-5
        )
    assert res.converged


@every
def test_constant_and_collinear_columns_are_named(kind):
    with pytest.raises(ValueError, match="'one' is constant"):
        kind.model("x + one", kind.data.assign(one=1))
    with pytest.raises(ValueError, match="'u' is collinear with .*'x', 'z'"):
        kind.model("x + z + u", kind.data.assign(u=kind.data["x"] - kind.data["z"]))


@stratified
def test_columns_that_the_strata_absorb_are_named(kind):
    with pytest.raises(ValueError, match="^'z' is constant among the rows at risk"):
        kind.model("x + z + strata(z)")
    with pytest.raises(ValueError, match="^A combination of 'x', 'u' is constant"):
        kind.model(
            "x + g + u + strata(z)", kind.data.assign(u=1e4 * kind.data["x"] + 3e3 * kind.data["z"])
        )
    rows = kind.data.assign(event=kind.data["event"] * (kind.data["f"] != "c"))
    with pytest.raises(ValueError, match="^'x:f\\[c\\]' .* a stratum with no events"):
        kind.model("x:f + strata(f)", rows)


@pytest.mark.parametrize(
    ("term", "named"),
    [("one:t", "^'one:t' is"), ("s(t, by=one, k=3)", r"^A combination of 's\(t, by=one")],
)
def test_a_constant_times_a_function_of_time_is_named(term, named):
    with pytest.raises(ValueError, match=named):
        smsurv.CoxModel.from_formula(f"Surv(stop, event == 1) ~ x + {term}", FIRST.assign(one=1))


def test_a_function_of_time_is_named():
    rows = pd.concat(FIRST.assign(start=k, stop=k + FIRST["stop"] / 6, year=k) for k in range(3))
    with pytest.raises(ValueError, match="^'year' is constant among the rows at risk.* of time"):
        smsurv.CoxModel.from_formula("Surv(start, stop, event == 1) ~ x + year", rows)


@over("cox", "fine-gray", "competing")
def test_a_band_of_the_exit_time_warns(kind):
    rows = FIRST.assign(event=FIRST["event"] == 1, band=FIRST["stop"] > 0.6)
    with pytest.warns(SpecificationWarning, match="'band' have disjoint exit times"):
        kind.model("band", rows)


@every
def test_missing_values_drop_the_same_rows_everywhere(kind):
    rows = kind.data.assign(unused=np.nan, x=kind.data["x"].mask(kind.data["id"] == 1))
    keywords = {
        "CoxModel": {"weights": "u"},
        "GhoshLinModel": {"weight_formula": "u"},
        "HuangWangModel": {"terminal": {"death": "u"}},
        "MarginalIntensityModel": {"terminal": {"death": "u"}},
        "CompetingRisksModel": {"formulas": {2: "u"}},
    }.get(kind.name, {})
    rows["u"] = (rows["g"] + 1).mask((rows["id"] == 2) & bool(keywords))
    rows["id"] = rows["id"].mask((rows["id"] == 3) & ("groups" in kind.keywords))
    before, complete = rows.copy(), rows.dropna(subset=["x", "u", "id"])
    res = kind.fit(data=rows, **keywords)
    assert_allclose(res.params, kind.fit(data=complete, **keywords).params)
    assert f"missing values: {len(rows) - len(complete)}" in text(res)
    pd.testing.assert_frame_equal(rows, before)
    with pytest.raises(MissingDataError, match="'x'"):
        kind.model(data=rows, missing="raise")


@stratified
def test_a_stratum_with_no_events_is_reported(kind):
    rows = kind.data.assign(event=kind.data["event"] * (kind.data["f"] != "a"))
    res = kind.fit("x + strata(f)", rows)
    assert "Strata with no events, which add nothing to the fit: 1 ('a')" in text(res)
    assert f"Events: {(rows['event'] == 1).sum()}" in text(res)
    found = res.get_prediction(NEW, [2], **kind.request).summary_frame()
    assert found["se"][0] > 0 == found["predicted"][1] == found["ci_upper"][1]


@over("cox", "competing")
def test_fractional_weights_need_a_sandwich(kind):
    rows = FIRST.assign(event=FIRST["event"] == 1, w=FIRST["g"] + 0.5)
    one, other = (
        getattr(smsurv, kind.name).from_formula(ROWS + "x", rows, weights=scale * rows["w"])
        for scale in (1, 37)
    )
    with pytest.warns(SpecificationWarning, match="fractional in 100 rows"):
        one.fit()
    assert_allclose(one.fit(cov_type="cluster").bse, other.fit(cov_type="cluster").bse, rtol=1e-6)


@over("cox", "fine-gray", "ghosh-lin", "competing", "marginal")
def test_conflicting_covariance_options_raise_and_the_summary_names_the_choice(kind):
    with pytest.raises(ValueError, match="'groups'.* does not apply to cov_type='bayes'"):
        kind.model().fit(cov_type="bayes", cov_kwds={"groups": "id"})
    assert "sandwich over 100 clusters" in text(
        kind.model().fit(cov_type="cluster", cov_kwds={"groups": "id"})
    )


@stratified
def test_a_fit_that_stops_early_says_so(kind):
    with pytest.warns(ConvergenceWarning):
        assert not kind.model().fit(maxiter=1).converged


def test_a_value_that_overflows_is_named():
    rows = competing(digits=6).sort_values("time", ignore_index=True)
    rows.loc[0, ["x", "cause"]] = 99999, 1
    model = smsurv.CoxModel.from_formula("Surv(time, cause > 0) ~ z + x", rows)
    with pytest.warns(SpecificationWarning) as caught:
        assert model.fit(maxiter=60).converged
    assert str(caught[0].message).startswith("x gives 1 row (index 0) a relative risk too far")


@risk_sets
def test_memory_is_linear_in_the_rows(kind):
    rng, size = np.random.default_rng(0), 20_000
    stop, flags = rng.exponential(size=size), rng.integers(3, size=size)
    rows = pd.DataFrame(
        {"id": np.arange(size), "start": 0, "stop": stop, "x": rng.normal(size=size)}
    )
    rows = rows.assign(event=flags if "cause" in kind.keywords else flags == 1, death=flags == 2)
    if "terminal" in kind.keywords:
        later = rows.assign(start=stop, stop=stop + rng.exponential(size=size), event=False)
        rows = pd.concat([rows.assign(death=False), later])
    tracemalloc.start()
    try:
        res = kind.fit("x", rows)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert res.converged
    # Rows by times would take over 1,000 MB.
    assert peak < 60e6


def test_a_design_too_large_to_hold_is_refused():
    size = 110_000
    rows = {"time": np.arange(size) + 1, "centre": np.arange(size) % 1000}
    with pytest.raises(ValueError, match="re\\(centre\\).*GB.*frailty\\(\\)"):
        smsurv.CoxModel.from_formula("Surv(time, 1) ~ re(centre)", rows)


@pytest.fixture(scope="module", params=[name for name, kind in KINDS.items() if kind.request])
def fitted(request):
    kind = KINDS[request.param]
    return kind.fit("s(x, k=4, fx=True) + f"), kind.request


def test_new_rows_must_have_the_known_levels_and_columns(fitted):
    (res, request), x = fitted, [0, 0]
    with pytest.raises(ValueError, match="'d'.*'a', 'b', 'c'"):
        res.predict({"x": x, "f": ["a", "d"]}, [1], **request)
    with pytest.raises(ValueError, match="lacks the column 'x'"):
        res.predict(NEW[["f"]], [1], **request)


def test_new_rows_must_be_in_a_known_stratum():
    res = KINDS["cox"].fit("x + strata(f, z)", DATA.query("f != 'a' or z == 0"))
    with pytest.raises(ValueError, match="'d'.*'a', 'b', 'c'"):
        res.predict({"x": [0], "f": ["d"], "z": [0]}, [1])
    with pytest.raises(ValueError, match="strata of 1 row were not in the fit"):
        res.predict({"x": [0], "f": ["a"], "z": [1]}, [1])
    with pytest.raises(ValueError, match="no ratio between them"):
        res.get_contrast({"x": [0], "f": ["b"], "z": [1]}, {"x": [0], "f": ["b"], "z": [0]})


def test_each_row_and_time_is_predicted_on_its_own(fitted):
    (res, request), times = fitted, [2.5, 0, 0.7, 2.5]
    together = res.get_prediction(NEW, times, **request).summary_frame()
    alone = [
        res.get_prediction(NEW[j : j + 1], [t], **request).conf_int()[0]
        for j in (0, 1)
        for t in times
    ]
    assert_allclose(together[["ci_lower", "ci_upper"]], alone, rtol=1e-6)
    assert (
        not together.query("t == 0")[["predicted", "se", "ci_lower", "ci_upper"]].to_numpy().any()
    )
    assert (together.query("t > 0").eval("0 < ci_lower < predicted < ci_upper")).all()
    with pytest.warns(DomainWarning, match="past the last follow-up"):
        assert res.predict(NEW, [9], **request).min() > 0


def test_averaged_contrasts_have_intervals(fitted):
    res, request = fitted
    found = res.get_standardized(NEW, [2], reference=NEW.assign(f="c"), **request).summary_frame()
    one, other = (res.predict(own, [2], **request).mean() for own in (NEW, NEW.assign(f="c")))
    assert_allclose(found["predicted"], one - other)
    assert found.eval("ci_lower < predicted < ci_upper").all()


@over("fine-gray", "competing")
def test_an_incidence_that_is_never_reached_has_an_infinite_quantile(kind):
    res, cause = kind.fit(), {"cause": 1} if "cause" in kind.request else {}
    with pytest.warns(DomainWarning, match="never reached"):
        found = res.get_quantile(NEW[:1], [0.2, 0.999], **cause).predicted
    assert found[1] == np.inf
    before, at = res.predict(NEW[:1], found[0] * np.array([0.999, 1]), **kind.request)
    assert before < 0.2 <= at + 1e-9


@pytest.mark.filterwarnings("ignore:The file holds the baseline")
def test_predictions_outlive_the_data(fitted, tmp_path):
    res, request = fitted
    wanted = res.get_prediction(NEW, [1, 2], **request).conf_int()
    if isinstance(res.model, smsurv.CompetingRisksModel | smsurv.MarginalIntensityModel):
        # A smooth baseline holds no event times.
        res.save(tmp_path / "model")
    else:
        with pytest.warns(UserWarning, match="disclose"):
            res.save(tmp_path / "model")
    emptied = pickle.loads(pickle.dumps(res))
    emptied.remove_data()
    for own in (smsurv.load(tmp_path / "model"), emptied):
        assert_allclose(own.get_prediction(NEW, [1, 2], **request).conf_int(), wanted)


@pytest.mark.parametrize("term", ["frailty(id)", "frailty(id, dist='gamma')"])
@pytest.mark.parametrize("frailty", ["zero", "marginal", "group"])
def test_a_cox_frailty_offers_every_quantity(term, frailty):
    res = smsurv.CoxModel.from_formula(ROWS + f"x + {term}", split(DATA)).fit()
    for which in ("survival", "cumhaz", "rmst", "mean"):
        found = res.get_prediction(
            {"x": [1], "id": [4]}, [2], which, frailty=frailty
        ).summary_frame()
        assert found.eval("0 < ci_lower < predicted < ci_upper").all()
