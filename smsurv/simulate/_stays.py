"""Hospital stays in the year after weight-loss surgery."""

from numbers import Integral
from typing import NamedTuple

import numpy as np
import pandas as pd

from smsurv._messages import show
from smsurv._types import Floats, Ints

_SURGERIES = ("band", "bypass", "sleeve")
_SURGERY_SHARES = (0.15, 0.30, 0.55)


class _Course(NamedTuple):
    """A course of care: its probability after each surgery, and that of each code within it."""

    after_surgery: tuple[float, float, float]
    codes: dict[str, float]


class _Stays(NamedTuple):
    """The patient, numbered from 0, and the code of each of some stays."""

    patient: Ints
    code: np.ndarray


# The numbers are invented.
_COURSES = {
    "follow-up": _Course((0.10, 0.16, 0.14), {"Z090": 0.65, "Z488": 0.30, "Z713": 0.20}),
    "gallstones": _Course((0.01, 0.04, 0.03), {"K801": 0.60, "K802": 0.40, "R104": 0.25}),
    "leak": _Course((0.003, 0.02, 0.03), {"K316": 0.65, "K650": 0.50, "R104": 0.20, "Z488": 0.30}),
    "food intolerance": _Course((0.05, 0.01, 0.015), {"R13": 0.55, "K910": 0.45, "E86": 0.20}),
    "obstruction": _Course((0.005, 0.04, 0.005), {"K565": 0.55, "K439": 0.35, "R104": 0.45}),
    "reflux": _Course((0.015, 0.01, 0.025), {"K219": 0.60, "K297": 0.45, "R101": 0.25}),
    "trouble with a device": _Course((0.06, 0.002, 0.002), {"T855": 0.80, "Z465": 0.40}),
}
_COURSE_CODES = {code for course in _COURSES.values() for code in course.codes}
# The probability that a stay is the patient's last with its code.
_LAST_STAY_PROBABILITY = 0.85
_FRAILTY_SHAPE = 1.5

# Unrelated stays take their codes from chapters that no course uses.
_UNRELATED_CHAPTERS = "ABCDFGHIJLMNOS"
_CODES_PER_CHAPTER = 1000
_UNRELATED_STAYS_PER_PATIENT = 0.15
# The k-th unrelated code has the weight 1 / (k + offset): a long tail with no dominant code.
_RANK_OFFSET = 10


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
        Each row is one stay: ``id`` from 1 to `n`, ``surgery`` ("band", "bypass" or "sleeve") and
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
    frailty = rng.gamma(shape=_FRAILTY_SHAPE, scale=1 / _FRAILTY_SHAPE, size=n)

    parts = []
    for course in _COURSES.values():
        parts.extend(_course_stays(rng, course, surgery, frailty))
    parts.append(_unrelated_stays(rng, n_codes - len(_COURSE_CODES), frailty))
    admitted = np.concatenate([stays.patient for stays in parts])
    never_admitted = np.setdiff1d(np.arange(n), admitted)
    parts.append(_Stays(never_admitted, np.full(len(never_admitted), np.nan, dtype=object)))

    patient = np.concatenate([stays.patient for stays in parts])
    code = np.concatenate([stays.code for stays in parts])
    # By patient, and at random within a patient.
    order = np.lexsort((rng.random(len(patient)), patient))
    return pd.DataFrame(
        {
            "id": patient[order] + 1,
            "surgery": np.take(_SURGERIES, surgery[patient[order]]),
            "code": code[order],
        }
    )


def _course_stays(
    rng: np.random.Generator, course: _Course, surgery: Ints, frailty: Floats
) -> list[_Stays]:
    """Draw who follows a course of care, and their stays with each of its codes."""
    course_probability = np.take(course.after_surgery, surgery) * frailty
    following = np.flatnonzero(rng.random(len(surgery)) < course_probability)
    parts = []
    for code, probability in course.codes.items():
        admitted = following[rng.random(len(following)) < probability]
        n_stays = rng.geometric(_LAST_STAY_PROBABILITY, len(admitted))
        patient = np.repeat(admitted, n_stays)
        parts.append(_Stays(patient, np.full(len(patient), code, dtype=object)))
    return parts


def _unrelated_stays(rng: np.random.Generator, n_codes: int, frailty: Floats) -> _Stays:
    """Invent `n_codes` codes that belong to no course, and draw the stays that have them."""
    n_possible = _CODES_PER_CHAPTER * len(_UNRELATED_CHAPTERS)
    numbers = rng.choice(n_possible, size=n_codes, replace=False)
    codes = np.array([_unrelated_code(number) for number in numbers], dtype=object)
    weights = 1 / (np.arange(n_codes) + _RANK_OFFSET)
    n_stays = rng.poisson(_UNRELATED_STAYS_PER_PATIENT * frailty)
    patient = np.repeat(np.arange(len(frailty)), n_stays)
    return _Stays(patient, rng.choice(codes, size=len(patient), p=weights / weights.sum()))


def _unrelated_code(number: int) -> str:
    """Write a number as a chapter's letter and three digits."""
    chapter, digits = divmod(number, _CODES_PER_CHAPTER)
    return f"{_UNRELATED_CHAPTERS[chapter]}{digits:03d}"
