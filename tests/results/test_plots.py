"""Each plot draws the numbers that the results give, under the user's names."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from hazard_helpers import fit, life_table, registry
from numpy.testing import assert_allclose
from statsmodels.duration.survfunc import SurvfuncRight

from smsurv.nonparametric import pohar_perme

DATA, LEFT = registry().rename(columns={"t": "years"}), "Surv(years, dead)"
MATCHED, GRID = life_table().match(), np.linspace(0, 10, 11)


@pytest.fixture(scope="module")
def res():
    return fit("te(t, age, k=4)", DATA, LEFT, expected=MATCHED)


@pytest.fixture(autouse=True)
def closing():
    yield
    plt.close("all")


def labels(ax):
    return ax.get_xlabel(), ax.get_ylabel()


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_a_prediction_gets_a_line_and_a_band_for_each_row(res):
    found, ax = res.get_prediction({"age": [50, 80]}, GRID, "survival"), plt.subplots()[1]
    assert found.plot(ax=ax) is ax.figure
    assert labels(ax) == ("years", "net survival")
    assert legend(ax) == ["age = 50", "age = 80"]
    assert ax.lines[0].get_linestyle() != ax.lines[1].get_linestyle()
    assert_allclose(ax.lines[1].get_ydata(), found.predicted[11:])
    assert_allclose(ax.collections[1].get_paths()[0].vertices[:, 1].min(), found.conf_int()[-1, 0])


def test_at_one_time_the_axis_is_what_varies(res):
    ax = res.get_contrast({"age": [50, 60, 80]}, {"age": 65}, 1).plot().axes[0]
    assert labels(ax) == ("age", "excess hazard ratio")
    ax = res.get_standardized(times=5, by="sex").plot().axes[0]
    assert [text.get_text() for text in ax.get_xticklabels()] == ["sex = female", "sex = male"]


def test_plot_terms_draws_each_smooth_without_the_others():
    res = fit("s(age, k=4) + sex + s(t, by=sex, k=4)", DATA, LEFT)
    first, second = res.plot_terms().axes
    age, effect = first.lines[0].get_data()
    whole = res.predict({"age": age, "sex": "male"}, 1, "log_hazard")
    assert_allclose(np.diff(effect), np.diff(whole), atol=1e-10)
    times, effect = second.lines[1].get_data()
    whole = res.predict({"age": 60, "sex": "male"}, times, "log_hazard")
    assert_allclose(np.diff(effect), np.diff(whole), atol=1e-10)
    assert legend(second) == ["sex = female", "sex = male"]
    with pytest.raises(ValueError, match="2 panels"):
        res.plot_terms(ax=first)


def test_a_peaked_surface_gets_contours_by_ratios(res):
    ax, bar = res.plot_surface("years", "age").axes
    assert (*labels(ax), bar.get_ylabel()) == ("years", "age", "excess hazard")
    assert np.ptp(np.diff(ax.collections[0].levels)) > 0.05
    even = res.plot_surface("age", "t", "survival").axes[0].collections[0].levels
    assert_allclose(np.diff(even, 2), 0, atol=1e-12)
    with pytest.raises(ValueError, match="two of the model's variables"):
        res.plot_surface("t", "year")


def test_plot_fit_draws_kaplan_meier_or_pohar_perme(res):
    ax, peer = fit("t", DATA, LEFT).plot_fit().axes[0], SurvfuncRight(DATA["years"], DATA["dead"])
    times, values = ax.lines[1].get_data()
    assert_allclose(values[np.isin(times, peer.surv_times)], peer.surv_prob)
    ax, men = res.plot_fit(by="sex").axes[0], DATA[DATA["sex"] == "male"]
    assert legend(ax) == ["sex = female", "sex = male", "Pohar-Perme (thin)"]
    times, values = ax.lines[2].get_data()
    assert_allclose(values, res.get_standardized(men, times).predicted)
    times, values = ax.lines[3].get_data()
    assert_allclose(values, pohar_perme(f"{LEFT} ~ 1", men, MATCHED).predict(times))


def test_plot_stacked_fills_up_to_one(res):
    ax = res.plot_stacked(DATA.iloc[:1], GRID).axes[0]
    tops = [area.get_paths()[0].vertices[:, 1].max() for area in ax.collections]
    assert_allclose(tops[::2], [res.predict(DATA.iloc[:1], 10, "crude_disease")[0], 1])
    assert len({area.get_hatch() for area in ax.collections}) == 3


def test_plot_hazards(res):
    ax = res.plot_hazards({"age": 60}, GRID).axes[0]
    assert labels(ax) == ("years", "excess hazard")
    assert_allclose(ax.lines[0].get_ydata(), res.predict({"age": 60}, GRID))


def test_a_nonparametric_curve_renders_whatever_its_labels():
    data = DATA.assign(income=np.where(DATA["z"] > 0, "$10_$", "^$20"))
    figure = pohar_perme(f"{LEFT} ~ income", data, MATCHED).plot()
    figure.canvas.draw()
    assert labels(figure.axes[0]) == ("years", "net survival")
    assert len(figure.axes[0].lines) == len(figure.axes[0].collections) == 2
