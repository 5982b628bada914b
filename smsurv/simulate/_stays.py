"""Hospital stays in the year after weight-loss surgery."""

from numbers import Integral

import numpy as np
import pandas as pd

from smsurv._messages import show

_SURGERIES = ("band", "bypass", "sleeve")
_SURGERY_SHARES = (0.15, 0.30, 0.55)

# Each course of care: its chance after each surgery, and the chance of each code within it.
# The numbers are invented.
_COURSES = (
    ((0.10, 0.16, 0.14), {"Z090": 0.65, "Z488": 0.30, "Z713": 0.20}),  # follow-up
    ((0.01, 0.04, 0.03), {"K801": 0.60, "K802": 0.40, "R104": 0.25}),  # gallstones
    ((0.003, 0.02, 0.03), {"K316": 0.65, "K650": 0.50, "R104": 0.20, "Z488": 0.30}),  # leak
    ((0.05, 0.01, 0.015), {"R13": 0.55, "K910": 0.45, "E86": 0.20}),  # food intolerance
    ((0.005, 0.04, 0.005), {"K565": 0.55, "K439": 0.35, "R104": 0.45}),  # obstruction
    ((0.015, 0.01, 0.025), {"K219": 0.60, "K297": 0.45, "R101": 0.25}),  # reflux
    ((0.06, 0.002, 0.002), {"T855": 0.80, "Z465": 0.40}),  # trouble with a device
)
_COURSE_CODES = sorted({code for _, codes in _COURSES for code in codes})
# Unrelated stays take their codes from chapters that no course uses.
_OTHER_CHAPTERS = "ABCDFGHIJLMNOS"
_OTHER_STAYS = 0.15


def hospital_stays(
    n: int, *, n_codes: int = 100, seed: int | np.random.Generator | None = None
) -> pd.DataFrame:
    """Simulate the hospital stays that follow weight-loss surgery.

    Each patient may follow several courses of care, such as gallstones or a leak, at chances that
    depend on the surgery. A course brings a few related codes, which may recur. Unrelated stays
    draw from a long tail of rare codes. A gamma frailty makes some patients prone to all of them.

    Parameters
    ----------
    n : int
        The number of patients.
    n_codes : int, default 100
        The number of codes that can occur, from 20 to 10,000. A small sample misses rare ones.
    seed : int or Generator, optional
        Makes the draw repeatable.

    Returns
    -------
    DataFrame
        One row a stay: ``id`` from 1 to `n`, ``surgery`` ("band", "bypass" or "sleeve") and
        ``code``, shaped like an ICD-10 code of three or four characters without its dot. A
        patient with no stay has one row, whose code is missing.

    Examples
    --------
    >>> stays = hospital_stays(500, seed=1)
    >>> stays.columns.tolist(), stays["id"].nunique()
    (['id', 'surgery', 'code'], 500)
    """
    if isinstance(n, bool) or not isinstance(n, Integral) or n < 1:
        raise ValueError(f"n must be a whole number of patients, at least 1, not {show(n)}.")
    if not isinstance(n_codes, Integral) or not 20 <= n_codes <= 10_000:
        raise ValueError(f"n_codes must be a whole number from 20 to 10,000, not {show(n_codes)}.")
    rng = np.random.default_rng(seed)
    surgery = rng.choice(len(_SURGERIES), size=n, p=_SURGERY_SHARES)
    frailty = rng.gamma(shape=1.5, scale=1 / 1.5, size=n)

    patients, codes = [], []
    for chances, course in _COURSES:
        following = np.flatnonzero(rng.random(n) < np.take(chances, surgery) * frailty)
        for code, chance in course.items():
            admitted = following[rng.random(len(following)) < chance]
            patients.append(np.repeat(admitted, rng.geometric(0.85, len(admitted))))
            codes.append(np.full(len(patients[-1]), code, dtype=object))

    others = _other_codes(n_codes - len(_COURSE_CODES), rng)
    weights = 1 / (np.arange(len(others)) + 10)
    patients.append(np.repeat(np.arange(n), rng.poisson(_OTHER_STAYS * frailty)))
    codes.append(rng.choice(others, size=len(patients[-1]), p=weights / weights.sum()))

    patients.append(np.setdiff1d(np.arange(n), np.concatenate(patients)))
    codes.append(np.full(len(patients[-1]), np.nan, dtype=object))
    patient = np.concatenate(patients)
    order = np.lexsort((rng.random(len(patient)), patient))
    return pd.DataFrame(
        {
            "id": patient[order] + 1,
            "surgery": np.take(_SURGERIES, surgery[patient[order]]),
            "code": np.concatenate(codes)[order],
        }
    )


def _other_codes(size: int, rng: np.random.Generator) -> np.ndarray:
    numbers = rng.choice(1000 * len(_OTHER_CHAPTERS), size=size, replace=False)
    return np.array([f"{_OTHER_CHAPTERS[x // 1000]}{x % 1000:03d}" for x in numbers], dtype=object)
