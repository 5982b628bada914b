"""The kind and the unit of a life table's values, in long-lived to historical populations."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import DomainWarning

from smsurv import LifeTable

# Siler curves: the infant rate, the constant, and the Gompertz level at 80 and its slope.
POPULATIONS = {
    "long-lived": (0.002, 7e-5, 0.022, 0.112),
    "modern": (0.005, 4e-4, 0.06, 0.095),
    "high adult mortality": (0.02, 2e-3, 0.12, 0.068),
    "historical": (0.25, 0.01, 0.19, 0.075),
}
TODAY = ["long-lived", "modern"]
AGE_RANGES = {"whole": (0, 110), "from 50": (50, 100), "to 60": (0, 60), "from 80": (80, 105)}
ABRIDGED = np.array([0, 1, *range(5, 90, 5)])


def mortality(population, ages):
    infant, constant, at_80, slope = POPULATIONS[population]
    return infant * np.exp(-ages) + constant + np.minimum(at_80 * np.exp(slope * (ages - 80)), 0.9)


def single_years(population, age_range="whole"):
    first, last = AGE_RANGES[age_range]
    ages = np.arange(first, last + 1)
    return ages, mortality(population, ages + 0.5)


def abridged(population):
    """The rates of an abridged table, and the widths of its bands."""
    widths = np.diff(ABRIDGED, append=90)
    return mortality(population, ABRIDGED + widths / 2), widths


def read(ages, measure, values, **arguments):
    frame = pd.DataFrame({"age": ages, "x": values})
    table = LifeTable.from_frame(frame, year=None, **{measure: "x"}, **arguments)
    return table.to_frame()["rate"].to_numpy()


def complaint(ages, measure, values):
    """The text of the error or, since warnings are errors here, of the warning."""
    with pytest.raises((ValueError, DomainWarning)) as caught:
        read(ages, measure, values)
    return str(caught.value)


@pytest.mark.parametrize("age_range", AGE_RANGES)
@pytest.mark.parametrize("population", POPULATIONS)
class TestEveryPopulation:
    def test_each_measure_gives_the_rates_in_silence(self, population, age_range):
        ages, rates = single_years(population, age_range)
        survivors = 1e5 * np.exp(rates - np.cumsum(rates))
        assert_allclose(read(ages, "rate", rates), rates)
        assert_allclose(read(ages, "probability", -np.expm1(-rates)), rates)
        assert_allclose(read(ages, "survival", np.exp(-rates)), rates)
        assert_allclose(read(ages, "survivors", survivors), [*rates[:-1], rates[-2]])

    def test_another_unit_is_noticed(self, population, age_range):
        ages, rates = single_years(population, age_range)
        assert "daily" in complaint(ages, "rate", rates / 365.25)
        for factor in (100, 1000, 100_000):
            assert "not per thousand" in complaint(ages, "rate", factor * rates)

    def test_another_measure_is_noticed(self, population, age_range):
        ages, rates = single_years(population, age_range)
        alive = np.exp(rates - np.cumsum(rates))
        for measure in ("rate", "probability"):
            assert "survival=" in complaint(ages, measure, np.exp(-rates))
            assert "survivors=" in complaint(ages, measure, 1e5 * alive)
        assert "survivors=" in complaint(ages, "survival", alive)
        assert "probability=" in complaint(ages, "survival", -np.expm1(-rates))


@pytest.mark.parametrize("age_range", AGE_RANGES)
@pytest.mark.parametrize("population", TODAY)
def test_monthly_rates_are_noticed(population, age_range):
    ages, rates = single_years(population, age_range)
    assert "monthly" in complaint(ages, "rate", rates / 12)


def test_an_odd_cell_neither_hides_a_wrong_unit_nor_condemns_a_table():
    ages, rates = single_years("modern")
    assert "daily" in complaint(ages, "rate", np.where(ages == 90, 1, rates / 365.25))
    noisy = np.select([ages == 108, (ages == 109) | (ages == 9)], [6, 0], rates)
    assert_allclose(read(ages, "rate", noisy), noisy)
    assert "1 cell: age 60" in complaint(ages, "rate", np.where(ages == 60, 100 * rates, rates))


def test_one_stratum_in_another_unit_is_named():
    ages, rates = single_years("modern")
    frame = {"age": ages, "female": rates, "male": rates / 365.25}
    with pytest.warns(DomainWarning, match="such as sex 'male'"):
        LifeTable.from_frame(frame, year=None, rate=["female", "male"])


@pytest.mark.parametrize("population", POPULATIONS)
def test_chances_over_bands(population):
    rates, widths = abridged(population)
    surviving = np.append(np.exp(-widths * rates)[:-1], 0)
    for measure, values in (("survival", surviving), ("probability", 1 - surviving)):
        annual = read(ABRIDGED, measure, values, span="band")
        assert_allclose(annual[:-1], rates[:-1])
        assert annual[-1] == pytest.approx(rates[-1], rel=0.2)
    assert_allclose(read(ABRIDGED, "survival", np.exp(-rates), span="year"), rates)


@pytest.mark.parametrize("population", TODAY)
def test_chances_over_bands_are_never_annual_in_silence(population):
    rates, widths = abridged(population)
    dying = -np.expm1(-widths * rates)
    with pytest.warns(DomainWarning, match="read as annual. Pass span='band'"):
        read(ABRIDGED, "probability", dying)
    dying[-1] = 1
    with pytest.warns(DomainWarning, match="read as over the whole band"):
        assert_allclose(read(ABRIDGED, "probability", dying)[:-1], rates[:-1])
    assert "probability=" in complaint(ABRIDGED, "rate", dying)


@pytest.mark.parametrize("population", TODAY)
def test_chances_that_can_only_be_annual_need_no_span(population):
    rates, _ = abridged(population)
    assert_allclose(read(ABRIDGED, "probability", -np.expm1(-rates)), rates)


def test_chances_that_can_only_be_over_bands_need_no_span():
    rates, widths = abridged("historical")
    assert_allclose(read(ABRIDGED, "probability", -np.expm1(-widths * rates)), rates)


def test_the_last_band_has_the_width_of_its_label():
    dying = -np.expm1([-5 * 0.02, -10 * 0.05])
    assert_allclose(read(["70-74", "75-84"], "probability", dying, span="band"), [0.02, 0.05])


def test_survivors_cannot_rise_and_rates_have_no_span():
    assert "more survivors" in complaint([60, 61, 62], "survivors", [100, 98, 99])
    with pytest.raises(ValueError, match="span= goes with probability="):
        read([60], "rate", [0.01], span="band")
