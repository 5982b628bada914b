"""Standard populations of cancer patients."""

from typing import Any

import numpy as np
import pandas as pd

from smsurv._messages import count, listing
from smsurv._table import as_numbers, normalized
from smsurv._types import Floats

_CLASSES = ("15-44", "45-54", "55-64", "65-74", "75+")
_LOWER_ENDS = (15, 45, 55, 65, 75)
# An age beyond this is a code for a missing value, or is not in years.
_IMPOSSIBLE_AGE = 130
# The share of each age class in each standard.
_STANDARDS = {
    1: (0.07, 0.12, 0.23, 0.29, 0.29),
    2: (0.28, 0.17, 0.21, 0.20, 0.14),
    3: (0.60, 0.10, 0.10, 0.10, 0.10),
}


def icss_weights(age: Any, standard: int = 1) -> Floats:
    """Row weights that standardize survival by age.

    Each of five age classes gets its share in the International Cancer Survival Standard
    (Corazziari, Quinn and Capocaccia 2004), divided among its rows. To standardize within
    groups, compute the weights within each: ``data.groupby("sex")["age"].transform(icss_weights)``.

    Parameters
    ----------
    age : array_like
        Ages at diagnosis, in years, from 15 on.
    standard : {1, 2, 3}
        1 for most cancers, 2 for those whose incidence is flat in age, 3 for those of the young.

    Returns
    -------
    ndarray
        Weights that add up to one, in the order of `age`, for ``get_standardized(weights=...)``.

    Raises
    ------
    ValueError
        If an age is missing or under 15, or an age class is empty.

    Examples
    --------
    >>> icss_weights([30, 40, 50, 60, 70, 80]).tolist()
    [0.035, 0.035, 0.12, 0.23, 0.29, 0.29]
    """
    if standard not in _STANDARDS:
        raise ValueError(f"standard must be 1, 2 or 3, not {standard!r}.")
    if isinstance(age, pd.DataFrame):
        age = age.squeeze(axis="columns")
    if np.asarray(age).squeeze().ndim > 1:
        raise ValueError(f"age must be one column of ages, but has the shape {np.shape(age)}.")
    ages = as_numbers(normalized(pd.Series(np.ravel(age))), "age")
    wrong = ~((ages >= _LOWER_ENDS[0]) & (ages < _IMPOSSIBLE_AGE))
    if wrong.any():
        raise ValueError(
            f"The standards are for ages in years from 15 on, but age is missing, under 15 or "
            f"impossible in {count(wrong.sum())}. Leave these rows out."
        )
    classes = np.digitize(ages, _LOWER_ENDS[1:])
    sizes = np.bincount(classes, minlength=len(_CLASSES))
    if not sizes.all():
        empty = [name for name, size in zip(_CLASSES, sizes, strict=True) if not size]
        raise ValueError(
            f"Nobody is in the age class {listing(empty)}, so the standard cannot be applied. "
            "Pool more patients, or give weights of your own."
        )
    return np.array(_STANDARDS[standard])[classes] / sizes[classes]
