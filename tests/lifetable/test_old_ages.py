"""The labels of the age bands, and the end of a table."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import DomainWarning

import smsurv
from smsurv.nonparametric import pohar_perme


def gompertz(ages):
    return pd.DataFrame({"age": ages, "rate": 3e-4 + 2e-5 * np.exp(0.098 * ages)})


def read(frame, year=None):
    return smsurv.LifeTable.from_frame(frame, year=year, rate="rate")


@pytest.mark.parametrize("first_zero", [60, 85, 100])
def test_rates_of_zero_at_all_old_ages_warn(first_zero):
    frame = gompertz(np.arange(106))
    frame.loc[frame["age"] >= first_zero, "rate"] = 0
    with pytest.warns(DomainWarning, match=f"zero at every age from {first_zero} on"):
        read(frame)


def test_a_small_population_may_have_no_death_at_the_oldest_ages_of_a_year():
    frame = pd.concat([gompertz(np.arange(106)).assign(year=year) for year in (2000, 2001)])
    frame["rate"] = np.where((frame["age"] >= 94) & (frame["year"] == 2000), 0, frame["rate"])
    assert (read(frame, "year").to_frame()["rate"] == 0).sum() == 12


@pytest.mark.parametrize(("first", "width"), [(2.5, 5), (2, 5), (0.5, 1)])
def test_midpoints_warn(first, width):
    with pytest.warns(DomainWarning, match="midpoints"):
        read(gompertz(np.arange(first, 100, width)))


@pytest.mark.parametrize(("first", "width"), [(0, 5), (15, 10), (0, 0.5)])
def test_lower_ends_do_not_warn(first, width):
    assert read(gompertz(np.arange(first, 100, width))).to_frame()["age"].min() == first


def net_survival(last, label):
    frame = gompertz(np.arange(0, last + 1, 5))
    frame["age"] = [f"{age}-{age + 4}" for age in frame["age"][:-1]] + [label]
    cohort = pd.DataFrame({"age": np.linspace(60, 95, 50), "time": np.linspace(0.1, 3, 50)})
    return pohar_perme("Surv(time, 1) ~ 1", cohort, expected=read(frame).match())


def test_an_open_band_covers_the_older_ages_unless_it_starts_young():
    assert len(net_survival(85, "85+").summary_frame([1])) == 1
    for last, label in ((85, "85-89"), (70, "70+")):
        with pytest.warns(DomainWarning, match=f"past its last age, {last}"):
            net_survival(last, label)
