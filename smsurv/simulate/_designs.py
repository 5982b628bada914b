"""Ready-made designs: a cancer registry with its life table, and those of Charles-Nelson (2020)."""

from typing import Any

import numpy as np
import pandas as pd

from smsurv._types import Floats
from smsurv.lifetable._life_table import LifeTable
from smsurv.simulate._frailties import draw_frailties
from smsurv.simulate._inputs import check_number
from smsurv.simulate._inversion import Hazard, LogHazard
from smsurv.simulate._recurrent import draw_histories
from smsurv.simulate._survival import survival

_PATIENTS_PER_CENTRE = 25
_MAX_FOLLOW_UP_YEARS = 10
_CLOSING_YEAR = 2021


def life_table() -> pd.DataFrame:
    """The death rates of an invented population.

    They follow a Gompertz-Makeham curve in age, are higher in men, and fall by 1.5% per year.

    Returns
    -------
    DataFrame
        The ``rate`` per person-year, by ``age`` (0 to 110), ``year`` (1995 to 2025) and ``sex``.

    Examples
    --------
    >>> life_table().columns.tolist()
    ['age', 'year', 'sex', 'rate']
    """
    cells = pd.MultiIndex.from_product(
        [range(111), range(1995, 2026), ["female", "male"]], names=["age", "year", "sex"]
    )
    table = cells.to_frame(index=False)
    women_in_2010 = 2e-4 + 1.1e-5 * np.exp(0.102 * table["age"])
    rate_ratio = np.exp(0.45 * (table["sex"] == "male") - 0.015 * (table["year"] - 2010))
    return table.assign(rate=np.minimum(rate_ratio * women_in_2010, 1))


def _log_excess_hazard(t: Floats, x: pd.DataFrame) -> Floats:
    """The registry's log excess hazard. The column ``risk`` holds the effects of sex and stage."""
    scaled_age = (x["age"].to_numpy() - 65) / 12
    scaled_year = (x["year"].to_numpy() - 2008) / 8
    baseline = -2.5 + 1.1 * np.exp(-((t - 0.7) ** 2)) - 0.15 * t
    age_slope = 0.1 + 0.6 * np.exp(-2 * t)
    progress = scaled_year * (0.3 - 0.08 * scaled_age)
    return (
        baseline + scaled_age * age_slope + 0.05 * scaled_age**2 - progress + x["risk"].to_numpy()
    )


def cancer_registry(n: int, *, variance: float = 0.15, seed: Any = None) -> pd.DataFrame:
    """Draw patients diagnosed from 2000 to 2015 and followed for up to ten years, until 2021.

    The excess hazard peaks in the first year, depends on age most just after diagnosis, and falls
    over the years. Other deaths follow `life_table`.

    Parameters
    ----------
    n : int
        The number of patients.
    variance : float, default 0.15
        The variance of a normal effect on the log excess hazard, which is shared within a centre
        of about 25 patients.
    seed : int or Generator, optional
        Makes the draw repeatable.

    Returns
    -------
    DataFrame
        ``id``, the centre; ``age`` and ``year`` at diagnosis; ``sex``; ``stage``; ``t``, in years;
        ``dead``; the population's ``rate`` at exit; and ``excess``, which flags the excess deaths.

    Examples
    --------
    >>> cancer_registry(100, seed=1).columns.tolist()
    ['id', 'age', 'year', 'sex', 'stage', 't', 'dead', 'rate', 'excess']
    """
    rng = np.random.default_rng(seed)
    male = rng.integers(2, size=n)
    stage = rng.integers(3, size=n)
    n_centres = max(n // _PATIENTS_PER_CENTRE, 2)
    patients = pd.DataFrame(
        {
            "id": rng.integers(n_centres, size=n) + 1,
            "age": 20 + 75 * rng.beta(4, 2.6, n),
            "year": rng.uniform(2000, 2016, n),
            "sex": pd.Categorical.from_codes(male, ["female", "male"]),
            "stage": pd.Categorical.from_codes(stage, ["I", "II", "III"]),
            "risk": 0.15 * male + 0.5 * (stage - 1),
        }
    )
    expected = LifeTable.from_frame(life_table(), rate="rate", by=["sex"]).match()
    end = np.minimum(_MAX_FOLLOW_UP_YEARS, _CLOSING_YEAR - patients["year"])
    drawn = survival(
        patients,
        _log_excess_hazard,
        end,
        groups="id",
        variance=variance,
        expected=expected,
        seed=rng,
    )
    return drawn.drop(columns=["risk", "frailty"], errors="ignore")


def _binary_covariates(rng: np.random.Generator, n: int) -> pd.DataFrame:
    return pd.DataFrame({"z1": rng.integers(2, size=n), "z2": rng.integers(2, size=n)})


def _weibull(*, rate: float, shape: float = 1, z1_effect: float, z2_effect: float = 0) -> LogHazard:
    """The log hazard of integral ``rate * t**shape * exp(z1_effect * z1 + z2_effect * z2)``."""
    check_number("rate", rate)
    check_number("shape", shape)

    def log_hazard(t: Floats, x: pd.DataFrame) -> pd.Series:
        return np.log(rate * shape * t ** (shape - 1)) + z1_effect * x["z1"] + z2_effect * x["z2"]

    return log_hazard


def joint_design_a(
    n: int,
    theta1: float = 1,
    theta2: float = 0,
    *,
    death_effect: float = 0.7,
    shape: float = 1,
    max_events: int = 1000,
    seed: Any = None,
) -> pd.DataFrame:
    """Draw recurrences and one terminal event, by the first design of Charles-Nelson (2020).

    With binary z1 and z2, the cumulative intensity is ``u1 u2 2 t**shape exp(z1 - z2 / 2)``, the
    hazard of death is ``u1 exp(death_effect * z1)``, and censoring is uniform on (0, 2). The
    thesis stops at 8 events per subject.

    Parameters
    ----------
    n : int
        The number of subjects.
    theta1, theta2 : float, default 1 and 0
        The variances of the gamma frailties u1 and u2.
    death_effect : float, default 0.7
        The log hazard ratio of death for z1.
    shape : float, default 1
        The Weibull shape of the intensity.
    max_events : int, default 1000
        A subject has no more events than this; a warning says if any reaches it.
    seed : int or Generator, optional
        Makes the draw repeatable.

    Returns
    -------
    DataFrame
        Each row is one at-risk interval: ``id``, ``z1``, ``z2``, ``start``, ``stop``, ``event``
        and ``death``.

    Examples
    --------
    >>> joint_design_a(20, seed=1)["id"].nunique()
    20
    """
    check_number("death_effect", death_effect)
    rng = np.random.default_rng(seed)
    frame = _binary_covariates(rng, n)
    u1 = draw_frailties(rng, n, theta1, "gamma")
    u2 = draw_frailties(rng, n, theta2, "gamma")
    end = rng.uniform(0, 2, n)
    log_intensity = _weibull(rate=2, shape=shape, z1_effect=1, z2_effect=-0.5)
    intensity = Hazard(log_intensity, frame, u1 * u2)
    terminal = {"death": Hazard(_weibull(rate=1, z1_effect=death_effect), frame, u1)}
    return draw_histories(rng, intensity, terminal, end, max_events=max_events)


def joint_design_b(
    n: int,
    theta1: float = 0.5,
    theta2: float = 0.5,
    *,
    rate: float = 8,
    shape: float = 1,
    max_events: int = 1000,
    seed: Any = None,
) -> pd.DataFrame:
    """Draw recurrences and two terminal events, by the RESTE design of Charles-Nelson (2020).

    With binary z1 and z2, the cumulative intensity is ``u1 u2 rate t**shape exp(z1 - z2 / 2)``,
    the hazards of death are ``1.5 u1 exp(0.7 z1)`` and ``2 u2 exp(-z1)``, and censoring is uniform
    on (0, 1).

    Parameters
    ----------
    n : int
        The number of subjects.
    theta1, theta2 : float, default 0.5
        The variances of the gamma frailties u1 and u2.
    rate : float, default 8
        The baseline cumulative intensity at time 1.
    shape : float, default 1
        The Weibull shape of the intensity.
    max_events : int, default 1000
        A subject has no more events than this; a warning says if any reaches it.
    seed : int or Generator, optional
        Makes the draw repeatable.

    Returns
    -------
    DataFrame
        Each row is one at-risk interval: ``id``, ``z1``, ``z2``, ``start``, ``stop``, ``event``,
        ``death1`` and ``death2``.

    Examples
    --------
    >>> joint_design_b(20, seed=1).columns.tolist()[-3:]
    ['event', 'death1', 'death2']
    """
    rng = np.random.default_rng(seed)
    frame = _binary_covariates(rng, n)
    u1 = draw_frailties(rng, n, theta1, "gamma")
    u2 = draw_frailties(rng, n, theta2, "gamma")
    end = rng.uniform(0, 1, n)
    log_intensity = _weibull(rate=rate, shape=shape, z1_effect=1, z2_effect=-0.5)
    intensity = Hazard(log_intensity, frame, u1 * u2)
    terminal = {
        "death1": Hazard(_weibull(rate=1.5, z1_effect=0.7), frame, u1),
        "death2": Hazard(_weibull(rate=2, z1_effect=-1), frame, u2),
    }
    return draw_histories(rng, intensity, terminal, end, max_events=max_events)
