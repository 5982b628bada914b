"""Columns of new rows that a prediction does not read, where the user seems to think it does."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from smsurv._messages import listing, warn
from smsurv.prediction._quantity import Quantities, Quantity

# The least similarity of a misspelt name to the right one, once their case is the same. It
# keeps "stage" apart from "age".
_NEAR_NAME = 0.8


def model_columns(quantities: Quantities, quantity: Quantity) -> set[str]:
    """The columns of any of the model's hazards, and the others that this quantity reads."""
    columns = {*quantities.strata_columns, *quantity.columns, *quantity.within, *quantity.optional}
    for hazard in quantities.hazards.values():
        columns.update(hazard.design.columns(random=True))
    return columns


def column_names(*arguments: Any) -> list[str]:
    """Those of some arguments that name a column."""
    return [argument for argument in arguments if isinstance(argument, str)]


def _near_name(name: Any, candidates: Iterable[str]) -> str | None:
    """The candidate that a name may be a misspelling of."""
    by_folded = {candidate.casefold(): candidate for candidate in sorted(candidates)}
    matches = get_close_matches(str(name).casefold(), by_folded, 1, _NEAR_NAME)
    return by_folded[matches[0]] if matches else None


def _suggestions(names: Iterable[Any], candidates: Collection[str]) -> str:
    """A question for each name that is near one of the candidates."""
    questions = ""
    for name in names:
        if meant := _near_name(name, candidates):
            questions += f" Did you mean {meant!r} for {name!r}?"
    return questions


def _as_objects(column: pd.Series, size: int) -> pd.Series:
    """A column's values, whatever their storage, with a lone one repeated."""
    values = column.to_numpy(dtype=object, copy=True)
    values[pd.isna(values)] = np.nan
    return pd.Series(np.resize(values, size), dtype=object)


@dataclass(frozen=True, eq=False)
class ComparedColumns:
    """The columns of the two sides of a comparison.

    Attributes
    ----------
    frame, reference : DataFrame
        Their rows pair by position. A lone row goes with every row of the other side.
    read : collection of str
        The columns through which the sides can give different predictions.
    neutral : collection of str
        Other columns that have a use, such as the time, and so are no sign of a mistake.
    """

    frame: pd.DataFrame
    reference: pd.DataFrame
    read: Collection[str]
    neutral: Collection[str] = ()

    def _is_shared(self, name: Any) -> bool:
        return name in self.frame.columns and name in self.reference.columns

    def _differs(self, name: Any) -> bool:
        """Whether a column is in both sides, once, with different values."""
        if not self._is_shared(name):
            return False
        first = self.frame[name]
        second = self.reference[name]
        if first.ndim > 1 or second.ndim > 1 or first.equals(second):
            return False
        size = max(len(first), len(second))
        return not _as_objects(first, size).equals(_as_objects(second, size))

    def _unread_differences(self) -> list[Any]:
        """The unread columns that differ. One that a side lacks counts if it looks misspelt."""
        differences = []
        for name in dict.fromkeys([*self.frame.columns, *self.reference.columns]):
            if name in self.read or name in self.neutral:
                continue
            if self._differs(name) or (not self._is_shared(name) and _near_name(name, self.read)):
                differences.append(name)
        return differences

    def check_left_out(self, absent: Collection[str]) -> None:
        """Refuse to let the `absent` covariates cancel, if one of them may have been misspelt."""
        unread = self._unread_differences()
        # A covariate that only one side gives is asked for later, by its name.
        in_one_side = set(self.frame.columns) ^ set(self.reference.columns)
        if unread:
            fault = f"differ in {listing(unread)}, which the model does not read"
        elif not any(name in in_one_side or self._differs(name) for name in self.read):
            fault = "differ in nothing that the model reads"
        else:
            return
        noun = "column" if len(absent) == 1 else "columns"
        raise ValueError(
            f"exog lacks the {noun} {listing(sorted(absent))}, and so does reference, while they "
            f"{fault}.{_suggestions(unread, absent)} Give the covariates to compare under their "
            "names in the formula, and leave out any other column that differs."
        )

    def warn_if_alike(self) -> None:
        """Warn if the sides differ, but only in columns that are not read."""
        sizes = (len(self.frame), len(self.reference))
        can_pair = sizes[0] == sizes[1] or min(sizes) == 1
        if not can_pair or any(self._differs(name) for name in self.read):
            return
        if unread := self._unread_differences():
            warn(
                f"The two sides differ only in {listing(unread)}, which the model does not read "
                f"for this prediction, so it is the same for both.{_suggestions(unread, self.read)}"
                " Vary a covariate of the formula.",
                SpecificationWarning,
            )


def warn_of_unused_column(name: str, frame: pd.DataFrame) -> None:
    """Warn of a column of times that has the name of an argument that was not passed."""
    if name not in frame.columns:
        return
    column = frame[name]
    if not pd.api.types.is_numeric_dtype(column):
        return
    # A start of 0 is what a prediction assumes anyway.
    if name == "start" and column.eq(0).all():
        return
    warn(
        f"exog has a column {name!r}, which this prediction ignores. To condition on it, pass "
        f"{name}={name!r}; otherwise drop or rename it.",
        SpecificationWarning,
    )


def warn_of_exit_times(
    quantities: Quantities, quantity: Quantity, frame: pd.DataFrame, response: Collection[str]
) -> None:
    """Warn that rows which hold the whole `response` give a quantity at their exits.

    That is a surprise for one that is usually wanted at its default time, as the cure fraction is.
    """
    # A hazard with no term of time has a default time too, which only a frailty makes matter.
    if quantity.default_time is None or quantity.constant or quantity.extras:
        return
    time_columns = [name for name in quantities.time_names if name in frame.columns]
    if time_columns and all(name in frame.columns for name in response):
        warn(
            f"This is the {quantity.label} of those still event-free at each row's own "
            f"{time_columns[0]!r}, and not at time {quantity.default_time:g}. For that, pass "
            f"times=[{quantity.default_time:g}]. To keep it without the warning, leave the event "
            "out of exog.",
            SpecificationWarning,
        )
