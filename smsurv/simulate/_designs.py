"""Ready-made designs: a cancer registry with its life table, and those of Charles-Nelson (2020)."""

from typing import Any

import numpy as np
import pandas as pd

from smsurv._types import Floats
from smsurv.lifetable._life_table import LifeTable
from smsurv.simulate._inversion import Hazard, frailties
from smsurv.simulate._recurrent import draw_rows
from smsurv.simulate._survival import survival


def life_table() -> pd.DataFrame:
    """The rates of an invented population: ``age`` 0 to 110, ``year`` 1995 to 2025, and ``sex``.

    They follow a Gompertz-Makeham law, and fall by 1.5% a year.
    """
    cells = pd.MultiIndex.from_product(
        [range(111), range(1995, 2026), ["female", "male"]], names=["age", "year", "sex"]
    )
    table = cells.to_frame(index=False)
    level = np.exp(0.45 * (table["sex"] == "male") - 0.015 * (table["year"] - 2010))
    return table.assign(rate=np.minimum(level * (2e-4 + 1.1e-5 * np.exp(0.102 * table["age"])), 1))


def _excess(t: Floats, x: pd.DataFrame) -> Floats:
    age, year = (x["age"].to_numpy() - 65) / 12, (x["year"].to_numpy() - 2008) / 8
    baseline = -2.5 + 1.1 * np.exp(-((t - 0.7) ** 2)) - 0.15 * t
    return (
        baseline
        + age * (0.1 + 0.6 * np.exp(-2 * t))
        + 0.05 * age**2
        - year * (0.3 - 0.08 * age)
        + x["risk"].to_numpy()
    )


def cancer_registry(n: int, *, variance: float = 0.15, seed: Any = None) -> pd.DataFrame:
    """Draw patients diagnosed from 2000 to 2015 and followed for up to ten years, until 2021.

    The excess hazard peaks in the first year, depends on age most just after diagnosis, and falls
    over the years. Other deaths follow `life_table`.

    Parameters
    ----------
    n : int
    variance : float
        Of a log-normal frailty of the excess hazard, shared within a centre of about 25 patients.
    seed : int or Generator, optional

    Returns
    -------
    DataFrame
        ``id``, the centre; ``age`` and ``year`` at diagnosis; ``sex``; ``stage``; ``t``, in years;
        ``dead``; the population's ``rate`` at exit; and ``excess``, which flags the excess deaths.
    """
    rng = np.random.default_rng(seed)
    male, stage = rng.integers(2, size=n), rng.integers(3, size=n)
    patients = pd.DataFrame(
        {
            "id": rng.integers(max(n // 25, 2), size=n) + 1,
            "age": 20 + 75 * rng.beta(4, 2.6, n),
            "year": rng.uniform(2000, 2016, n),
            "sex": pd.Categorical.from_codes(male, ["female", "male"]),
            "stage": pd.Categorical.from_codes(stage, ["I", "II", "III"]),
            "risk": 0.15 * male + 0.5 * (stage - 1),
        }
    )
    expected = LifeTable.from_frame(life_table(), rate="rate", by=["sex"]).match()
    end = np.minimum(10, 2021 - patients["year"])
    drawn = survival(
        patients, _excess, end, groups="id", variance=variance, expected=expected, seed=rng
    )
    return drawn.drop(columns=["risk", "frailty"], errors="ignore")


def _two_frailties(
    n: int, theta1: float, theta2: float, rng: np.random.Generator
) -> tuple[pd.DataFrame, Floats, Floats]:
    frame = pd.DataFrame({"z1": rng.integers(2, size=n), "z2": rng.integers(2, size=n)})
    return frame, frailties(rng, n, theta1, "gamma"), frailties(rng, n, theta2, "gamma")


def _weibull(rate: float, shape: float, first: float, second: float = 0) -> Any:
    """The log hazard whose integral is ``rate * t**shape * exp(first * z1 + second * z2)``."""
    return lambda t, x: np.log(rate * shape * t ** (shape - 1)) + first * x["z1"] + second * x["z2"]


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
    """Recurrences and one terminal event: the first design of Charles-Nelson (2020).

    With binary z1 and z2, the cumulative intensity is ``u1 u2 2 t**shape exp(z1 - z2 / 2)``, the
    hazard of death is ``u1 exp(death_effect * z1)``, and censoring is uniform on (0, 2).

    Parameters
    ----------
    n : int
        Subjects.
    theta1, theta2 : float
        The variances of the gamma frailties u1 and u2.
    death_effect, shape : float
    max_events, seed
        As for `recurrent_events`. The thesis stops at 8 events.

    Returns
    -------
    DataFrame
        ``id``, ``z1``, ``z2``, ``start``, ``stop``, ``event`` and ``death``.
    """
    rng = np.random.default_rng(seed)
    frame, u1, u2 = _two_frailties(n, theta1, theta2, rng)
    death = {"death": Hazard(_weibull(1, 1, death_effect), frame, u1)}
    return draw_rows(
        rng,
        frame,
        rng.uniform(0, 2, n),
        _weibull(2, shape, 1, -0.5),
        u1 * u2,
        death,
        max_events=max_events,
    )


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
    """Recurrences and two terminal events: the RESTE design of Charles-Nelson (2020).

    The cumulative intensity is ``u1 u2 rate t**shape exp(z1 - z2 / 2)``, the hazards of death are
    ``1.5 u1 exp(0.7 z1)`` and ``2 u2 exp(-z1)``, and censoring is uniform on (0, 1).

    Parameters
    ----------
    n, theta1, theta2, max_events, seed
        As for `joint_design_a`.
    rate, shape : float

    Returns
    -------
    DataFrame
        ``id``, ``z1``, ``z2``, ``start``, ``stop``, ``event``, ``death1`` and ``death2``.
    """
    rng = np.random.default_rng(seed)
    frame, u1, u2 = _two_frailties(n, theta1, theta2, rng)
    deaths = {
        "death1": Hazard(_weibull(1.5, 1, 0.7), frame, u1),
        "death2": Hazard(_weibull(2, 1, -1), frame, u2),
    }
    return draw_rows(
        rng,
        frame,
        rng.uniform(0, 1, n),
        _weibull(rate, shape, 1, -0.5),
        u1 * u2,
        deaths,
        max_events=max_events,
    )
