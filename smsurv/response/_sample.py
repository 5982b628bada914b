"""The rows that a model is fitted to: chosen once, for every column that it reads."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from smsurv._messages import count, listing
from smsurv._table import (
    Column,
    Table,
    aligned_with_rows,
    as_numbers,
    column_of,
    column_or_array,
    factorized,
    levels_to_check,
    normalized,
    warn_of_missing_codes,
    warn_of_twins,
)
from smsurv._types import Bools, Floats, Ints
from smsurv.response._screening import Screening

# Rows in a block: its moments stay in cache, and Python's share of a pass, which threads cannot
# divide, is small.
BLOCK_ROWS = 10_000
# An error shows the labels of this many rows.
_ROWS_SHOWN = 6


class NoRowsError(ValueError):
    """No row is left to fit. `dropped` and `screening` are as in a `Sample`."""

    def __init__(
        self,
        message: str,
        dropped: Mapping[str, int] | None = None,
        screening: Screening | None = None,
    ) -> None:
        super().__init__(f"There is no row to fit: {message}")
        self.dropped = dropped or {}
        self.screening = screening or Screening()

    def __reduce__(self) -> tuple[Any, ...]:
        return ValueError, self.args


def subset_positions(frame: pd.DataFrame, subset: Any) -> Ints | None:
    """The rows that a mask or some labels choose; None if there is no subset."""
    if subset is None:
        return None
    usage = "subset must be a boolean mask, such as data['age'] > 60, or labels of the index"
    if not isinstance(subset, slice):
        if not np.ndim(subset):
            raise ValueError(f"{usage}, not {subset!r}.")
        given = pd.Series(list(subset) if isinstance(subset, pd.MultiIndex) else subset)
        if pd.api.types.infer_dtype(given, skipna=True) == "boolean":
            mask = column_or_array(frame, "subset", subset).astype("boolean")
            return np.flatnonzero(mask.to_numpy(dtype=bool, na_value=False))
        if len(given) == len(frame) > 2 and given.isin([0, 1]).all():
            raise ValueError(f"{usage}, but it holds a 0 or a 1 for each row. Write subset == 1.")
    try:
        return pd.Series(np.arange(len(frame)), index=frame.index).loc[subset].to_numpy()
    except KeyError as error:
        raise ValueError(f"{usage}, but some are not in it: {str(error)[:200]}.") from None


def _label(argument: str, given: Any) -> str:
    """How a message names an argument."""
    return f"{argument}={given!r}" if isinstance(given, str) else argument


def _argument_columns(frame: pd.DataFrame, arguments: Mapping[str, Any]) -> dict[str, str]:
    """The columns that arguments name, or are: ``weights="w"`` or ``weights=data["w"]``."""
    columns = {}
    for argument, given in arguments.items():
        if isinstance(given, str):
            columns[argument] = given
        elif isinstance(given, pd.Series) and isinstance(given.name, str):
            # A Series that is computed from a column keeps its name.
            if given.name in frame.columns and given.equals(frame[given.name]):
                columns[argument] = given.name
    return columns


def _on_rows(table: Table, rows: Ints) -> Table:
    """Some rows of a table, whose factors keep only the levels that occur in them."""
    columns = {
        name: factorized(column) if isinstance(column, pd.Categorical) else column
        for name, column in table.take(rows).columns.items()
    }
    return Table(columns, len(rows))


@dataclass(frozen=True, eq=False)
class Sample:
    """The complete rows of the user's data.

    Attributes
    ----------
    frame : DataFrame
        The user's data, never changed.
    positions : ndarray
        The rows of `frame` that are kept.
    table : Table
        The columns that the formulas read, on those rows.
    arguments : Table
        Likewise the arguments that name data, such as ``weights``; `labels` names them in errors.
    dropped : dict
        The count of rows left out for each reason.
    screening : Screening
        What choosing the rows showed.
    argument_columns : dict
        The column of `frame` that each argument came from, where that is known.
    """

    frame: pd.DataFrame
    positions: Ints
    table: Table
    arguments: Table
    labels: Mapping[str, str]
    dropped: Mapping[str, int] = field(default_factory=dict)
    screening: Screening = field(default_factory=Screening)
    argument_columns: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def read(
        cls,
        frame: pd.DataFrame,
        columns: Iterable[str],
        arguments: Mapping[str, Any],
        positions: Ints | None = None,
    ) -> "Sample":
        """Read some columns, and the arguments that are not None, at `positions` or in all rows."""

        def copied(values: pd.Series) -> Column:
            # A copy, so that the model does not change if the user's frame later does.
            return normalized(values if positions is None else values.iloc[positions]).copy()

        rows = np.arange(len(frame)) if positions is None else positions
        given = {key: value for key, value in arguments.items() if value is not None}
        table = {name: copied(column_of(frame, name)) for name in columns}
        passed = {key: copied(column_or_array(frame, key, value)) for key, value in given.items()}
        labels = {key: _label(key, value) for key, value in given.items()}
        return cls(
            frame,
            rows,
            Table(table, len(rows)),
            Table(passed, len(rows)),
            labels,
            argument_columns=_argument_columns(frame, given),
        )

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def index(self) -> pd.Index:
        return self.frame.index[self.positions]

    def kept(self) -> pd.DataFrame:
        """The user's data on these rows; the columns that the model reads are as it read them."""
        frame = self.frame.iloc[self.positions].copy(deep=False)
        for name, column in self.table.columns.items():
            frame[name] = column
        return frame

    def without(self, unwanted: Bools, reason: str) -> "Sample":
        """Leave out some rows, and count them."""
        if not unwanted.any():
            return self
        kept = np.flatnonzero(~unwanted)
        dropped = {**self.dropped, reason: int(unwanted.sum())}
        if not len(kept):
            raise NoRowsError(f"all have {reason}. Check the times.", dropped, self.screening)
        return replace(
            self,
            positions=self.positions[kept],
            table=_on_rows(self.table, kept),
            arguments=_on_rows(self.arguments, kept),
            dropped=dropped,
        )

    def rows(self, chosen: Bools) -> str:
        """Count some rows, and name the first."""
        labels = self.frame.index[self.positions[chosen][:_ROWS_SHOWN]]
        more = ", ..." if chosen.sum() > _ROWS_SHOWN else ""
        return f"{count(chosen.sum())} (index {listing(labels)}{more})"

    def non_negative(self, argument: str) -> Floats | None:
        """An argument such as ``weights`` as finite non-negative numbers; None if not given."""
        if argument not in self.labels:
            return None
        values = as_numbers(self.arguments[argument], self.labels[argument])
        wrong = ~(np.isfinite(values) & (values >= 0))
        if wrong.any():
            raise ValueError(
                f"{self.labels[argument]} must be finite and not negative, but holds "
                f"{listing(np.unique(values[wrong]), 3)} in {self.rows(wrong)}. Correct them."
            )
        return values

    def weights(self) -> Floats:
        """The argument ``weights``, or ones."""
        weights = self.non_negative("weights")
        return np.ones(len(self)) if weights is None else weights

    def _on_kept_rows(self, argument: str, given: Any) -> pd.Series:
        """An argument that was given for the kept rows, or for all those of the data."""
        if isinstance(given, pd.Series):
            if len(given) < len(self.frame):
                return aligned_with_rows(given, self.frame.iloc[self.positions, :0], argument)
        elif not isinstance(given, str) and np.shape(given) == (len(self),):
            return column_or_array(pd.DataFrame(index=self.index), argument, given)
        return column_or_array(self.frame, argument, given).iloc[self.positions]

    def late_column(self, argument: str, given: Any) -> Column:
        """A column or array that is named after the rows were chosen."""
        values = self._on_kept_rows(argument, given)
        label = _label(argument, given)
        if values.hasnans:
            raise ValueError(
                f"{label} is missing in {self.rows(values.isna().to_numpy())} of the fit. Fill "
                "them in, or drop these rows before building the model."
            )
        column = normalized(values)
        levels = levels_to_check(column)
        warn_of_missing_codes(label, levels)
        warn_of_twins(label, levels)
        return column


def partition(
    size: int, groups: Ints | None = None, block_rows: int | None = None, least: int = 0
) -> list[Ints]:
    """Split the rows into blocks of about equal size that keep each group whole.

    That size is `block_rows` or the default, or `least` if it is larger.
    """
    most_rows = max(block_rows or BLOCK_ROWS, least)
    n_blocks = math.ceil(size / most_rows)
    if size > max(most_rows / 2, least):
        # An even number keeps two threads busy to the end.
        n_blocks += n_blocks % 2
    edges = np.arange(1, n_blocks) * size // n_blocks
    if groups is None:
        return np.split(np.arange(size), edges)
    order = np.argsort(groups, kind="stable")
    sorted_groups = groups[order]
    edges = np.unique(np.searchsorted(sorted_groups, sorted_groups[edges]))
    return np.split(order, edges[edges > 0])
