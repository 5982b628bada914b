"""Missing values that take away one kind of event, or the ends of histories, are reported."""

import numpy as np
import pytest
from risk_set_oracles import ROWS, competing, histories, visits
from statsmodels.tools.sm_exceptions import SpecificationWarning

import smsurv
from smsurv.nonparametric import mean_cumulative

CAUSES = competing(300)
STAYS = histories(200)


def without_x(data, rows, share=1.0):
    """The data with x missing in a random share of some rows, and the count of those."""
    lost = rows & (np.random.default_rng(1).random(len(data)) < share)
    return data.assign(x=data["x"].mask(lost)), lost.sum()


@pytest.mark.parametrize(
    ("kind", "left", "options"),
    [
        (smsurv.CompetingRisksModel, "Surv(time, cause)", {}),
        (smsurv.CompetingRisksModel, "Interval(time, right, cause=cause)", {}),
        (smsurv.FineGrayModel, "Surv(time, cause)", {"cause": 1}),
    ],
)
def test_most_of_one_cause(kind, left, options):
    data = CAUSES.assign(right=(CAUSES["time"] + 0.1).where(CAUSES["cause"] > 0))
    of_cause = data["cause"] == 2
    holed, lost = without_x(data, of_cause, 0.7)
    message = f"{lost} of the {of_cause.sum()} rows in which 'cause' is 2"
    with pytest.warns(SpecificationWarning, match=message):
        kind.from_formula(f"{left} ~ x", holed, **options)
    at_random, lost = without_x(data, True, 0.15)
    assert len(kind.from_formula(f"{left} ~ x", at_random, **options).endog) == len(data) - lost


@pytest.mark.parametrize(
    "kind", ["JointFrailtyModel", "GhoshLinModel", "MarginalIntensityModel", "HuangWangModel"]
)
def test_most_of_the_terminal_events(kind):
    holed, lost = without_x(STAYS, STAYS["death"] == 1, 0.75)
    message = f"{lost} of the {STAYS['death'].sum()} terminal events in 'death'"
    with pytest.warns(SpecificationWarning, match=message):
        getattr(smsurv, kind).from_formula(ROWS + "x", holed, groups="id", terminal="death")


def test_most_of_the_deaths_under_a_mean_cumulative_function():
    holed, lost = without_x(STAYS.assign(x=STAYS["id"] % 2.0), STAYS["death"] == 1, 0.75)
    message = f"{lost} of the {STAYS['death'].sum()} terminal events in 'death'"
    with pytest.warns(SpecificationWarning, match=message):
        mean_cumulative(ROWS + "x", holed, groups="id", terminal="death")


def test_most_of_the_onsets():
    data = visits(CAUSES)
    ill = data["right"].notna()
    holed, lost = without_x(data, ill, 0.65)
    with pytest.warns(SpecificationWarning, match=f"{lost} of the {ill.sum()} onsets"):
        smsurv.IllnessDeathModel.from_formula("Interval(left, right) + Surv(end, dead) ~ x", holed)


def test_last_rows_dropped_while_earlier_ones_stay():
    is_last = ~STAYS["id"].duplicated(keep="last") & STAYS["id"].duplicated()
    holed, lost = without_x(STAYS, is_last, 0.5)
    with pytest.warns(SpecificationWarning, match=f"last rows of {lost} subjects"):
        smsurv.CoxModel.from_formula(ROWS + "x", holed[::-1], groups="id")


@pytest.mark.parametrize("seed", range(10))
def test_rows_or_whole_subjects_missing_at_random_give_no_warning(seed):
    lost = (np.random.default_rng(seed).random(len(STAYS)) < 0.1) | (STAYS["id"] % 20 == seed)
    holed, _ = without_x(STAYS, lost)
    model = smsurv.CoxModel.from_formula(ROWS + "x", holed, groups="id")
    assert len(model.endog) == (~lost).sum()
