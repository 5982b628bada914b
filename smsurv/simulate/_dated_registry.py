"""A cancer registry as it keeps its records: with dates, and with patients who are cured."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from smsurv._types import Floats, Ints
from smsurv.lifetable._labels import decimal_years
from smsurv.lifetable._life_table import LifeTable
from smsurv.simulate._designs import life_table
from smsurv.simulate._inputs import check_count
from smsurv.simulate._survival import draw_other_deaths

_FIRST_DIAGNOSIS = np.datetime64("2000-01-01")
_CLOSING_DAY = np.datetime64("2019-12-31")
_DAYS_PER_YEAR = 365.25
# The Weibull distribution of the uncured, of whom few outlive ten years.
_SHAPE = 1.2
_SCALE_YEARS = 1.6


def _time_to_excess_death(
    rng: np.random.Generator, age: Floats, year: Floats, stage: Ints
) -> Floats:
    """Draw each patient's time to death from the cancer, which is infinite for the cured."""
    scaled_age = (age - 65) / 10
    scaled_year = (year - 2010) / 10
    scaled_stage = stage - 1
    share_cured = expit(0.2 - 0.25 * scaled_age - scaled_stage + 0.5 * scaled_year)
    relative_risk = np.exp(0.1 * scaled_age + 0.3 * scaled_stage)
    time = _SCALE_YEARS * (rng.exponential(size=len(age)) / relative_risk) ** (1 / _SHAPE)
    return np.where(rng.random(len(age)) < share_cured, np.inf, time)


def dated_registry(n: int, *, seed: Any = None) -> pd.DataFrame:
    """Draw the records of patients diagnosed from 2000 to 2019, and followed to the end of 2019.

    Let ``a = (age - 65) / 10``, ``y = (year - 2010) / 10``, and s be -1, 0 or 1 by stage. Net
    survival is ``c + (1 - c) exp(-K(t))``, with the share cured c and a Weibull K::

        logit c = 0.2 - 0.25 a - s + 0.5 y
        K(t)    = (t / 1.6)**1.2 * exp(0.1 a + 0.3 s)

    It does not depend on sex. Other deaths follow `life_table`, and do.

    Parameters
    ----------
    n : int
        The number of patients.
    seed : int or Generator, optional
        Makes the draw repeatable.

    Returns
    -------
    DataFrame
        ``age`` at diagnosis; ``sex``; ``stage``; the dates ``diagnosis`` and ``exit``; and
        ``dead``, which says whether the exit is a death.

    Examples
    --------
    >>> dated_registry(100, seed=1).columns.tolist()
    ['age', 'sex', 'stage', 'diagnosis', 'exit', 'dead']
    """
    check_count("n", n)
    rng = np.random.default_rng(seed)
    days_open = (_CLOSING_DAY - _FIRST_DIAGNOSIS).astype(int)
    days_to_closing = rng.integers(1, days_open, size=n, endpoint=True)
    diagnosis = _CLOSING_DAY - days_to_closing.astype("timedelta64[D]")
    stage = rng.integers(3, size=n)
    patients = pd.DataFrame(
        {
            "age": np.round(18 + 72 * rng.beta(3.5, 2, n), 2),
            "sex": pd.Categorical.from_codes(rng.integers(2, size=n), ["female", "male"]),
            "stage": pd.Categorical.from_codes(stage, ["I", "II", "III"]),
            "diagnosis": diagnosis,
        }
    )
    age = patients["age"].to_numpy()
    excess_death = _time_to_excess_death(rng, age, decimal_years(diagnosis), stage)
    years_to_closing = days_to_closing / _DAYS_PER_YEAR
    end = np.minimum(excess_death, years_to_closing)
    expected = LifeTable.from_frame(life_table(), rate="rate", by=["sex"]).match(year="diagnosis")
    other_death = draw_other_deaths(rng, expected, patients, np.zeros(n), end).time
    years_to_exit = np.minimum(end, other_death)
    days_to_exit = np.round(years_to_exit * _DAYS_PER_YEAR).astype("timedelta64[D]")
    dead = years_to_exit < years_to_closing
    return patients.assign(exit=diagnosis + days_to_exit, dead=dead.astype(int))
