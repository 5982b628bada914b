"""The numbers at risk among the fitted rows, in the groups that a plot compares."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from smsurv._table import column_of
from smsurv._types import Bools, Floats, Ints
from smsurv.nonparametric._steps import number_at_risk
from smsurv.prediction._at_risk import NumbersAtRisk
from smsurv.prediction._quantity import Quantity
from smsurv.results._rows import RowAccess

# A numeric column with more values than this is a measurement, and its values make no groups.
_MOST_CODES = 10


def _no_counter() -> None:
    return None


def _makes_groups(fitted: pd.Series, compared: pd.Series) -> bool:
    """Whether the compared values of a column differ, and are levels that the fitted rows have."""
    is_measurement = fitted.dtype.kind in "iuf" and fitted.nunique() > _MOST_CODES
    return compared.nunique() > 1 and not is_measurement and set(compared) <= set(fitted.unique())


def _members(fitted: pd.DataFrame, level: dict[Any, Any]) -> Bools:
    members = np.ones(len(fitted), dtype=bool)
    for name, value in level.items():
        members &= column_of(fitted, name, "the fitted data").isin([value]).to_numpy(dtype=bool)
    return members


def _first_row_of_own_subject(subjects: Ints, first_rows: Ints) -> Ints:
    """For each row, the one of `first_rows` that has its subject; or itself, if none has."""
    first_of_subject = np.full(subjects.max() + 1, -1)
    first_of_subject[subjects[first_rows]] = first_rows
    first = first_of_subject[subjects]
    return np.where(first < 0, np.arange(len(subjects)), first)


def subjects_that_change(access: RowAccess, columns: list[Any]) -> int:
    """The number of subjects whose rows differ in any of some columns."""
    if access.first_rows() is None or not columns:
        return 0
    values_per_subject = access.sample().kept()[columns].groupby(access.subjects()).nunique()
    return int((values_per_subject > 1).any(axis=1).sum())


@dataclass(frozen=True, eq=False)
class FittedCounter:
    """A `RiskCounter`. It reads the rows when it is called, so it keeps none after ``remove_data``.

    Attributes
    ----------
    fitted_rows : callable
        From the name of what needs them to the results' rows.
    quantity : Quantity
        What the plot shows, which sets the scale of time.
    compared : sequence of DataFrame
        The values that the curves are for.
    covariates : sequence of str or None
        The columns of `compared` that may make groups. None if its rows are the groups already.
    by_first_row : bool
        Whether a subject stays in the group of its first row, as in an average.
    of_new_rows : bool
        Whether the curves are of other rows than the fitted ones, which the heading must then say.
    """

    fitted_rows: Callable[[str], RowAccess]
    quantity: Quantity
    compared: Sequence[pd.DataFrame]
    covariates: Sequence[str] | None = None
    by_first_row: bool = False
    of_new_rows: bool = False

    def __reduce__(self) -> tuple[Any, ...]:
        # A pickled prediction must not bring the patients' rows with it.
        return _no_counter, ()

    def _levels(self, fitted: pd.DataFrame) -> pd.DataFrame:
        """One row per group. With no columns, the one group is everyone."""
        if self.covariates is None:
            return self.compared[0]
        columns = {}
        for name in self.covariates:
            if name in fitted and all(name in frame for frame in self.compared):
                values = pd.Series([value for frame in self.compared for value in frame[name]])
                if _makes_groups(fitted[name], values):
                    columns[name] = values
        return pd.DataFrame(columns).drop_duplicates() if columns else pd.DataFrame(index=[0])

    def __call__(self, times: Floats) -> NumbersAtRisk:
        access = self.fitted_rows("at_risk")
        follow_up = access.follow_up(self.quantity)
        if follow_up.heading is None:
            raise ValueError(
                "These data do not say how many people are at risk at a time on this axis, as in a "
                "table of counts, or on a clock that restarts in each state. Pass at_risk=False."
            )
        fitted = access.sample().kept()
        first_rows = access.first_rows()
        subjects = access.subjects()
        if self.by_first_row and first_rows is not None and subjects is not None:
            fitted = fitted.iloc[_first_row_of_own_subject(subjects, first_rows)]
        levels = self._levels(fitted)
        numbers = []
        for place in range(len(levels)):
            level = {name: values.iloc[place] for name, values in levels.items()}
            people = follow_up.weights * _members(fitted, level)
            numbers.append(number_at_risk(follow_up.start, follow_up.stop, people, times))
        heading = follow_up.heading
        if self.of_new_rows:
            heading = f"{heading} in the fitted data"
        if self.by_first_row and subjects_that_change(access, list(levels.columns)):
            heading = f"{heading}, by the group at entry"
        return NumbersAtRisk(heading, levels, np.array(numbers))
