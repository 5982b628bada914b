"""Standard populations of cancer patients."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from smsurv._messages import count, listing, show
from smsurv._table import as_numbers, normalized
from smsurv._types import Floats, Ints

_ICSS_LOWER_ENDS = (15, 45, 55, 65, 75)
# The share of each age class in each standard.
_ICSS_SHARES = {
    1: (0.07, 0.12, 0.23, 0.29, 0.29),
    2: (0.28, 0.17, 0.21, 0.20, 0.14),
    3: (0.60, 0.10, 0.10, 0.10, 0.10),
}
# An age beyond this is a code for a missing value, or is not in years.
_IMPOSSIBLE_AGE = 130


@dataclass(frozen=True, eq=False)
class AgeStandard:
    """Age classes and their shares in a standard population.

    Attributes
    ----------
    lower_ends : ndarray of shape (classes,)
        The lowest age of each class, in increasing order. The last class is open.
    shares : ndarray of shape (classes,)
        They add up to one.
    """

    lower_ends: Floats
    shares: Floats

    @classmethod
    def icss(cls, number: int) -> "AgeStandard":
        """One of the three International Cancer Survival Standards."""
        return cls(np.array(_ICSS_LOWER_ENDS, dtype=float), np.array(_ICSS_SHARES[number]))

    @classmethod
    def read(cls, standard: Any) -> "AgeStandard":
        """The user's ``standard=``: 1, 2 or 3, or the weight of each class by its lowest age."""
        if not isinstance(standard, Mapping | pd.Series):
            is_number = np.ndim(standard) == 0 and not isinstance(standard, bool)
            if is_number and standard in _ICSS_SHARES:
                return cls.icss(standard)
            raise ValueError(
                "standard must be 1, 2 or 3, or a dict from the lowest age of each class to its "
                f"weight, such as {{15: 0.4, 65: 0.6}}, not {standard!r}."
            )
        given = pd.Series(standard)
        ages = as_numbers(normalized(pd.Series(given.index)), "In standard, each lowest age")
        weights = as_numbers(normalized(given), "In standard, each weight")
        if not np.isfinite(ages).all() or given.index.has_duplicates:
            raise ValueError(f"In standard, the ages must be finite and distinct: {listing(ages)}.")
        if not (np.isfinite(weights).all() and np.all(weights >= 0) and weights.any()):
            raise ValueError(
                "In standard, the weights must be finite, not negative and not all zero, but they "
                f"are [{listing(weights)}]."
            )
        order = np.argsort(ages)
        return cls(ages[order], weights[order] / weights.sum())

    def name(self, place: int) -> str:
        """The name of a class, such as "45-54" or "75+"."""
        lowest = self.lower_ends[place]
        if place == len(self.lower_ends) - 1:
            return f"{show(lowest)}+"
        following = self.lower_ends[place + 1]
        if lowest % 1 or following % 1:
            return f"{show(lowest)} to under {show(following)}"
        return f"{show(lowest)}-{show(following - 1)}"

    def classes(self, ages: Floats, column: str = "age") -> Ints:
        """The class of each age; `column` names the ages in an error."""
        wrong = ~((ages >= self.lower_ends[0]) & (ages < _IMPOSSIBLE_AGE))
        if wrong.any():
            youngest = show(self.lower_ends[0])
            raise ValueError(
                f"The standard is for ages in years from {youngest} on, but {column} is missing, "
                f"under {youngest} or impossible in {count(wrong.sum())}. Leave these rows out."
            )
        return np.digitize(ages, self.lower_ends[1:])

    def sizes(self, classes: Ints, where: str = "") -> Ints:
        """The rows in each class. One that has a share must have rows; `where` names the group."""
        sizes = np.bincount(classes, minlength=len(self.shares))
        empty = np.flatnonzero((sizes == 0) & (self.shares > 0))
        if len(empty):
            names = [self.name(position) for position in empty.tolist()]
            raise ValueError(
                f"Nobody is in the age class {listing(names)}{where}, so the "
                "standard cannot be applied. Pool more patients, or give weights of your own."
            )
        return sizes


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
    if standard not in _ICSS_SHARES:
        raise ValueError(f"standard must be 1, 2 or 3, not {standard!r}.")
    if isinstance(age, pd.DataFrame):
        age = age.squeeze(axis="columns")
    if np.asarray(age).squeeze().ndim > 1:
        raise ValueError(f"age must be one column of ages, but has the shape {np.shape(age)}.")
    ages = as_numbers(normalized(pd.Series(np.ravel(age))), "age")
    icss = AgeStandard.icss(standard)
    classes = icss.classes(ages)
    return icss.shares[classes] / icss.sizes(classes)[classes]
