"""Figures for a paper: numbers at risk, log axes, the reader's words and blank surfaces."""

import inspect
import pickle
from functools import partial
from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from every_model import EXAMPLES
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import SpecificationWarning

import smsurv
from smsurv.nonparametric import aalen_johansen, kaplan_meier


def trial(size=300):
    rng = np.random.default_rng(8)
    entry = rng.uniform(0, 1, size) * (rng.random(size) < 0.5)
    exit = entry + rng.exponential(2, size)
    return pd.DataFrame(
        {
            "id": np.arange(size),
            "arm": rng.choice(["A", "B"], size),
            "age": rng.normal(60, 10, size),
            "copies": rng.integers(0, 4, size),
            "entry": entry,
            "exit": np.minimum(exit, 4),
            "dead": exit < 4,
        },
        rng.permutation(size),
    )


DATA = trial()
CANCER = smsurv.datasets.load("cancer").iloc[:400]
LEFT = "Surv(entry, exit, dead)"
TIMES = [0, 0.5, 1, 2, 4]
GRID = np.linspace(0, 4, 9)


def fit(right="arm + age", data=DATA, model=smsurv.HazardModel, **options):
    return model.from_formula(f"{LEFT} ~ {right}", data, **options).fit()


def counted(data, weights=1):
    """The numbers at risk, by their definition."""
    entered = [(data["entry"] < time) | (data["entry"] == 0) for time in TIMES]
    return [
        int((weights * (has_entered & (data["exit"] >= time))).sum())
        for has_entered, time in zip(entered, TIMES, strict=True)
    ]


BY_ARM = [counted(DATA[DATA["arm"] == arm]) for arm in "AB"]


def numbers(figure, columns=5):
    cells = [text.get_text().replace(",", "") for text in figure.axes[0].texts]
    return np.reshape([int(cell) for cell in cells if cell.isdigit()], (-1, columns)).tolist()


def words(figure):
    return {text.get_text() for text in figure.findobj(plt.Text)}


@pytest.fixture(scope="module")
def res():
    return fit()


@pytest.fixture(autouse=True)
def closing():
    yield
    plt.close("all")


ARMS = {"arm": ["A", "B"], "age": [50, 70]}
PLOTS_BY_ARM = {
    "prediction": lambda res: res.get_prediction(ARMS, GRID, "survival").plot(at_risk=TIMES),
    "contrast": lambda res: res.get_contrast({"arm": "B"}, {"arm": "A"}, GRID).plot(at_risk=TIMES),
    "average": lambda res: res.get_standardized(times=GRID, by="arm").plot(at_risk=TIMES),
    "survival": lambda res: res.plot_survival("arm", at_risk=TIMES),
    "adjusted": lambda res: res.plot_survival("arm", adjusted=True, at_risk=TIMES),
    "ratio": lambda res: res.plot_hazard_ratio("arm", at_risk=TIMES),
    "fit": lambda res: res.plot_fit("arm", at_risk=TIMES),
    "fitted hazard": lambda res: res.plot_fit("arm", which="hazard", at_risk=TIMES),
    "hazards": lambda res: res.plot_hazards(ARMS, at_risk=TIMES),
    "kaplan_meier": lambda res: kaplan_meier(f"{LEFT} ~ arm", DATA).plot(at_risk=TIMES),
}


@pytest.mark.parametrize("plot", PLOTS_BY_ARM)
def test_every_curve_of_time_counts_each_arm_under_late_entry(res, plot):
    assert numbers(PLOTS_BY_ARM[plot](res)) == BY_ARM


def test_the_values_of_a_measurement_make_no_groups(res):
    ages = {"arm": "A", "age": DATA["age"].iloc[:2].to_numpy()}
    figure = res.get_prediction(ages, GRID).plot(at_risk=TIMES)
    assert numbers(figure) == [counted(DATA)]
    assert "Number at risk in the fitted data" in words(figure)


def test_a_subject_split_at_a_time_of_the_table_counts_once():
    spans = (DATA["entry"] < 1) & (DATA["exit"] > 1)
    parts = [DATA[~spans], DATA[spans].assign(exit=1.0, dead=False), DATA[spans].assign(entry=1.0)]
    res = fit(data=pd.concat(parts), model=smsurv.CoxModel, groups="id")
    assert numbers(res.plot_survival("arm", at_risk=TIMES)) == BY_ARM


def switched():
    """A fit in which everyone in arm A who is followed at time 1 then moves to arm B."""
    moves = (DATA["entry"] < 1) & (DATA["exit"] > 1) & (DATA["arm"] == "A")
    before = DATA[moves].assign(exit=1.0, dead=False)
    after = DATA[moves].assign(entry=1.0, arm="B")
    return fit(data=pd.concat([DATA[~moves], before, after]), model=smsurv.CoxModel, groups="id")


def test_the_heading_says_if_subjects_stay_in_their_first_group():
    figure = switched().get_standardized(times=GRID, by="arm").plot(at_risk=TIMES)
    assert numbers(figure) == BY_ARM
    assert "Number at risk, by the group at entry" in words(figure)


def test_survival_by_a_group_that_changes_warns():
    moved = counted(DATA[(DATA["arm"] == "A") & (DATA["exit"] > 1)])[2]
    with pytest.warns(SpecificationWarning, match=f"changes during follow-up in {moved} subjects"):
        switched().plot_survival("arm")


def test_a_weight_repeats_a_person_but_a_sampling_weight_does_not():
    repeated = fit(weights="copies").plot_survival(at_risk=TIMES)
    assert numbers(repeated) == [counted(DATA, DATA["copies"])]
    sampled = fit(sampling_weights=DATA["copies"] * 7.5).plot_survival(at_risk=TIMES)
    assert numbers(sampled) == [counted(DATA, DATA["copies"] > 0)]


def test_recurrent_events_count_the_subjects_still_followed():
    example = EXAMPLES["MarginalIntensityModel"]
    figure = example.fit(right="g").plot_survival(at_risk=[0, 1, 2])
    ends = example.data.groupby("id")["stop"].max()
    assert numbers(figure, 3) == [[int((ends >= time).sum()) for time in (0, 1, 2)]]


def test_an_illness_death_model_counts_the_living():
    example = EXAMPLES["IllnessDeathModel"]
    data = example.data
    figure = example.fit(right="g").plot_stacked(times=[70, 80], at_risk=[70, 80])
    alive = [int(((data["entry"] < age) & (data["time"] >= age)).sum()) for age in (70, 80)]
    assert numbers(figure, 2) == [alive]
    on_duration = example.fit(right="g", clock="semi-markov")
    with pytest.raises(ValueError, match="do not say how many people are at risk"):
        on_duration.get_prediction({"g": "no"}, [1, 2], transition="12").plot(at_risk=True)


def test_a_multi_state_model_counts_those_observed_or_those_in_the_source():
    first = DATA.assign(state="well", to=np.where(DATA["dead"], "ill", None))
    ill = first[first["dead"]].assign(state="ill", entry=first["exit"], exit=first["exit"] + 1)
    stays = pd.concat([first, ill.assign(to="dead")], ignore_index=True)
    formula = "Stay(entry, exit, state, to) ~ arm"
    options = {"transitions": ["well->ill", "ill->dead"], "groups": "id"}
    res = smsurv.MultiStateModel.from_formula(formula, stays, **options).fit()
    by_arm = [counted(stays[stays["arm"] == arm]) for arm in "AB"]
    assert numbers(res.plot_survival("arm", [0, 4], state="dead", at_risk=TIMES)) == by_arm
    assert numbers(aalen_johansen(formula, stays, **options).plot(at_risk=TIMES)) == by_arm
    assert {"well", "Ill", "dead"} <= words(res.plot_fit(labels={"ill": "Ill"}))
    ratio = res.plot_hazard_ratio("arm", transition="ill->dead", at_risk=TIMES)
    assert numbers(ratio) == [counted(ill[ill["arm"] == arm]) for arm in "AB"]


def test_a_table_of_counts_has_no_numbers_at_risk():
    cells = {"deaths": [3, 5, 4], "years": [90.0, 80.0, 70.0], "band": [1.0, 2.0, 3.0]}
    res = smsurv.HazardModel.from_formula("Counts(deaths, years, time=band) ~ t", cells).fit()
    with pytest.raises(ValueError, match="do not say how many people are at risk"):
        res.get_prediction(times=[1, 2]).plot(at_risk=True)


def test_strata_that_end_early_give_no_warning_at_the_default_times():
    data = DATA.assign(site=np.where(DATA["exit"] < 2, DATA["id"] % 2, 0))
    res = fit("arm + strata(site)", data, smsurv.CoxModel)
    assert numbers(res.plot_survival("arm", at_risk=TIMES)) == BY_ARM


def test_a_cure_model_tells_everyones_ratio_from_that_of_the_uncured():
    res = smsurv.CureModel.from_formula("Surv(t, dead) ~ sex", CANCER, cure="sex").fit()
    assert res.plot_hazard_ratio("sex").axes[0].get_ylabel() == "hazard ratio"
    uncured = res.plot_hazard_ratio("sex", process="uncured").axes[0]
    assert uncured.get_ylabel() == "hazard ratio (uncured)"
    assert_allclose(np.log(uncured.lines[0].get_ydata()), res.params["uncured:sex[T.male]"])


def test_numbers_at_risk_need_the_rows_and_never_carry_them(tmp_path):
    res = fit()
    prediction = res.get_prediction(ARMS, GRID)
    pickled = pickle.dumps(prediction)
    assert DATA["exit"].min().tobytes() not in pickled
    res.save(tmp_path / "fit.smsurv")
    loaded = smsurv.load(tmp_path / "fit.smsurv")
    res.remove_data()
    for rowless in (prediction, pickle.loads(pickled), loaded.get_prediction(ARMS, GRID)):
        with pytest.raises(ValueError, match="at_risk needs the fitted rows"):
            rowless.plot(at_risk=True)
    assert loaded.plot_hazard_ratio("arm").axes[0].get_title() == "arm = B against A"


def test_numbers_at_risk_need_an_axis_of_time(res):
    with pytest.raises(ValueError, match="time on the horizontal axis"):
        res.get_prediction(ARMS, 1).plot(at_risk=True)
    with pytest.raises(ValueError, match="finite and not negative"):
        res.plot_survival(at_risk=[-1, 2])


@pytest.mark.parametrize("plot", ["plot_survival", "plot_forest"])
def test_no_text_is_clipped_or_overlaps_another(res, plot):
    figure = getattr(res, plot)("arm", labels={"A": "Usual care, with no further treatment"})
    figure.canvas.draw()
    (ax,) = figure.axes
    boxes = [text.get_window_extent() for text in [*ax.texts, ax.xaxis.label] if text.get_text()]
    assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.corners())
    assert not any(first.overlaps(second) for first, second in combinations(boxes, 2))


def shown_numbers(figure):
    cells = [text for text in figure.axes[0].texts if text.get_text().isdigit()]
    return [int(cell.get_text()) for cell in cells if cell.get_visible()]


def test_the_numbers_at_risk_follow_the_limits_of_the_axis(res):
    figure = res.plot_survival(at_risk=TIMES)
    figure.axes[0].set_xlim(0.4, 3)
    assert shown_numbers(figure) == counted(DATA)[1:4]
    figure.axes[0].set_xlim(0, 4)
    assert shown_numbers(figure) == counted(DATA)


def test_numbers_at_risk_do_not_run_together(res):
    figure = res.plot_survival(at_risk=[0.01, *TIMES])
    assert shown_numbers(figure) == counted(DATA)
    assert figure.axes[0].get_xticks().tolist() == TIMES


def test_long_names_leave_room_for_the_curves(res):
    name = "Levamisole three times a day for one year, with fluorouracil once a week from day 28"
    figure = res.plot_survival("arm", labels={"A": name}, at_risk=TIMES)
    figure.canvas.draw()
    (ax,) = figure.axes
    assert ax.get_position().width > 0.6
    assert ax.get_legend().get_window_extent().width < ax.bbox.width
    assert numbers(figure) == BY_ARM


@pytest.mark.parametrize("adjusted", [False, True])
def test_a_survival_curve_is_the_average_over_the_subjects(res, adjusted):
    times, survival = res.plot_survival("arm", adjusted=adjusted).axes[0].lines[1].get_data()
    rows = DATA.assign(arm="B") if adjusted else DATA[DATA["arm"] == "B"]
    assert_allclose(survival, res.predict(rows, times, "survival").reshape(len(rows), -1).mean(0))


def test_an_adjusted_curve_needs_a_covariate_to_set(res):
    with pytest.raises(ValueError, match="must name a covariate of the model"):
        res.plot_survival("copies", adjusted=True)


def test_a_hazard_ratio_over_time_is_on_a_log_axis_with_plain_ticks():
    res = fit("arm * age + age:t", model=smsurv.CoxModel)
    ax = res.plot_hazard_ratio("age", 70, 60, at={"arm": "B"}).axes[0]
    times, ratios = ax.lines[0].get_data()
    beta = res.params
    assert_allclose(
        np.log(ratios), 10 * (beta["age"] + beta["arm[T.B]:age"] + beta["age:t"] * times)
    )
    assert (ax.get_yscale(), ax.lines[0].get_drawstyle()) == ("log", "default")
    assert ax.get_title() == "age = 70 against 60 (arm = B)"
    assert list(ax.lines[-1].get_ydata()) == [1, 1]
    assert 1 in [float(text.get_text()) for text in ax.get_yticklabels()]


def test_a_number_is_compared_between_its_quartiles(res):
    _, ratios = res.plot_hazard_ratio("age").axes[0].lines[0].get_data()
    lower, upper = DATA["age"].quantile([0.25, 0.75], interpolation="nearest")
    assert_allclose(np.log(ratios), res.params["age"] * (upper - lower))


def test_against_a_covariate_each_time_gets_a_line(res):
    prediction = res.get_prediction({"arm": "A", "age": [50, 60, 70]}, [1, 3], "survival")
    ax = prediction.plot(x="age", labels={"t": "Years"}).axes[0]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["Years = 1", "Years = 3"]
    assert_allclose(ax.lines[1].get_xydata(), np.c_[[50, 60, 70], prediction.predicted[1::2]])
    ax = res.get_standardized(times=[1, 3], by="arm").plot(x="arm").axes[0]
    assert [text.get_text() for text in ax.get_xticklabels()] == ["A", "B"]
    with pytest.raises(ValueError, match="x must be one of the inputs"):
        prediction.plot(x="sex")


def test_every_plot_takes_labels():
    exported = [
        getattr(module, name)
        for module in (smsurv, smsurv.nonparametric)
        for name in module.__all__
    ]
    for kind in filter(inspect.isclass, exported):
        for name, method in inspect.getmembers(kind, inspect.isfunction):
            if name.startswith("plot"):
                assert "labels" in inspect.signature(method).parameters, (kind, name)


def test_labels_replace_columns_levels_and_quantities():
    labels = {"exit": "Years", "age": "Age", "arm": {"A": "Control"}, "survival": "Alive"}
    res = fit("arm + s(age, by=arm, k=3)")
    assert {"Years", "Alive", "Control", "arm = B"} <= words(res.plot_fit("arm", labels=labels))
    assert {"Age", "Control"} <= words(res.plot_terms(labels=labels))
    assert {"Age", "Years"} <= words(res.plot_surface("t", "age", labels=labels))
    assert "Control" in words(res.plot_residuals("arm", labels=labels))


def test_labels_reach_the_parts_of_a_longer_label(res):
    def label(figure):
        return figure.axes[0].get_ylabel()

    labels = {"survival": "Alive"}
    adjusted = partial(res.plot_survival, "arm", GRID, adjusted=True)
    assert label(adjusted()) == "adjusted survival"
    assert label(adjusted(labels=labels)) == "Alive, adjusted"
    assert label(adjusted(labels={**labels, "adjusted survival": "Fair"})) == "Fair"
    assert label(res.get_standardized(times=GRID).plot(labels=labels)) == "Alive, standardized"
    # A ratio is another quantity, which the words for the hazard must not name.
    assert label(res.plot_hazard_ratio("arm", labels={"hazard": "Deaths"})) == "hazard ratio"

    data = DATA.assign(cause=DATA["dead"] * (1 + DATA["id"] % 2))
    labels = {("cause", 1): "Relapse"}
    causes = smsurv.CompetingRisksModel.from_formula("Surv(exit, cause) ~ arm", data).fit()
    panels = causes.plot_hazards({"arm": "A"}, labels=labels).axes
    assert [ax.get_ylabel() for ax in panels] == ["hazard, Relapse", "hazard of cause 2"]
    observed = aalen_johansen("Surv(exit, cause) ~ 1", data)
    assert label(observed.plot(state=1, labels=labels)) == "cumulative incidence, Relapse"
    assert "Relapse" in words(observed.plot(labels=labels))


def test_the_title_of_a_surface_rounds_its_defaults_alone():
    data = DATA.assign(exit=DATA["exit"] * np.pi / 3, dose=np.sin(DATA["id"]))
    res = fit("t + age + dose", data)
    middle = 2 * np.pi / 3
    assert res.plot_surface("age", "dose").axes[0].get_title() == f"exit = {middle:.2f}"
    median = data["age"].quantile(interpolation="higher")
    assert res.plot_surface("t", "dose").axes[0].get_title() == f"age = {median:.1f}"
    stated = res.plot_surface("age", "dose", at={"t": 1.2345}, labels={"t": "Years"})
    assert stated.axes[0].get_title() == "Years = 1.2345"


def test_the_axis_of_a_probability_over_time_starts_at_zero(res):
    early = [0, 0.1, 0.2]
    curves = kaplan_meier("Surv(exit, dead & (exit < 1)) ~ arm", DATA)
    person = {"arm": "A", "age": 60}
    figures = [
        curves.plot(),
        res.plot_fit(),
        res.plot_survival("arm", early),
        res.get_prediction(person, early, "survival").plot(),
        res.get_standardized(times=early).plot(),
    ]
    assert [figure.axes[0].get_ylim()[0] for figure in figures] == [0] * len(figures)
    # The axis still makes room for a later curve.
    ax = figures[0].axes[0]
    ax.plot([0, 1], [2, 2])
    assert ax.get_ylim()[1] > 2


def test_a_wide_band_does_not_flatten_the_hazards():
    res = fit("t + arm", DATA.iloc[:8])
    ax = res.plot_hazards({"arm": ["A", "B"]}).axes[0]
    highest = max(line.get_ydata().max() for line in ax.lines)
    bottom, top = ax.get_ylim()
    assert ax.dataLim.y1 > top
    assert bottom == 0
    assert highest < top < 2.2 * highest


def test_censoring_marks_lie_on_their_curves_and_skip_split_rows():
    data = {
        "start": [0, 0, 2, 0, 0, 0],
        "stop": [1, 2, 4, 3, 1.5, 5],
        "dead": [1, 0, 0, 0, 0, 1],
        "arm": list("AAAABB"),
    }
    curves = kaplan_meier("Surv(start, stop, dead) ~ arm", data)
    bands = len(curves.plot().axes[0].collections)
    first, second = curves.plot(censor_marks=True).axes[0].collections[bands:]
    assert_allclose(first.get_offsets(), [[3, 2 / 3], [4, 2 / 3]])
    assert_allclose(second.get_offsets(), [[1.5, 1]])


def test_a_surface_is_blank_where_nobody_is_followed():
    # The old are followed for one year only.
    ends = np.where(DATA["age"] > 60, 1.01, 4)
    data = DATA.assign(exit=np.minimum(DATA["exit"], ends), dead=DATA["exit"] < ends)
    res = fit("t + age", data)

    def is_filled(point, **options):
        bands = res.plot_surface("t", "age", **options).axes[0].collections[0].get_paths()
        return any(len(band.vertices) and band.contains_point(point) for band in bands)

    assert is_filled((3, 55)) and is_filled((0.5, 72))
    assert not is_filled((3, 72))
    assert is_filled((3, 72), too_far=None)
