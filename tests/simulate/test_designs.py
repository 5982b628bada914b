"""The ready-made designs, against the figures of Charles-Nelson (2020) and their own laws."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import SpecificationWarning

from smsurv.simulate import cancer_registry, joint_design_a, joint_design_b, life_table

N = 5000


def check_means(data, expected):
    totals = data.groupby("id")[list(expected)].sum()
    assert np.all(abs(totals.mean() - list(expected.values())) < 3 * totals.sem())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("theta", "deaths", "events"), [(0, 0.666, 1.275), (1, 0.527, 1.013), (5, 0.311, 0.603)]
)
def test_design_a(theta, deaths, events):
    check_means(joint_design_a(N, theta, seed=1), {"death": deaths, "event": events})


@pytest.mark.slow
@pytest.mark.parametrize(("rate", "shape", "events"), [(8, 1, 1.99), (16, 2, 1.32)])
def test_design_b(rate, shape, events):
    data = joint_design_b(N, rate=rate, shape=shape, seed=1)
    check_means(data, {"death1": 0.415, "death2": 0.265, "event": events})


def test_a_cap_on_the_events_says_when_it_bites():
    with pytest.warns(SpecificationWarning, match="reached max_events=2"):
        data = joint_design_a(200, max_events=2, seed=1)
    assert data.groupby("id")["event"].sum().max() == 2


def test_the_registry_has_the_rates_of_its_life_table():
    data = cancer_registry(300, seed=1)
    cells = zip(
        *(np.floor(data[key] + data["t"]) for key in ("age", "year")), data["sex"], strict=True
    )
    rates = life_table().set_index(["age", "year", "sex"])["rate"]
    assert_allclose(data["rate"], rates.loc[list(cells)])
    assert data["t"].max() <= 10 and (data["excess"] <= data["dead"]).all()
