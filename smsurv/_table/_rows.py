"""Tables of normalized columns, and their rows grouped by value."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from smsurv._table._columns import Column, factorized
from smsurv._table._text import levels_to_check, warn_of_missing_codes, warn_of_twins
from smsurv._types import Floats, Ints

# With a larger share of distinct rows, merging the repeats saves less than it costs.
_MOST_DISTINCT = 0.8


@dataclass(frozen=True, eq=False)
class Table:
    """Normalized columns of one length."""

    columns: Mapping[str, Column]
    size: int

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, name: str) -> Column:
        return self.columns[name]

    def take(self, index: Ints) -> "Table":
        """Some rows."""
        return Table({name: column[index] for name, column in self.columns.items()}, len(index))

    def select(self, names: Iterable[str]) -> "Table":
        """Some columns."""
        return Table({name: self.columns[name] for name in names}, self.size)

    def to_frame(self) -> pd.DataFrame:
        return pd.DataFrame(dict(self.columns), index=range(self.size))


class Repeats(NamedTuple):
    """One row of each kind, and each row's kind."""

    examples: Ints
    kinds: Ints


def _examples(kinds: Ints, n_kinds: int) -> Ints:
    """One row of each kind."""
    examples = np.empty(n_kinds, dtype=np.intp)
    examples[kinds] = np.arange(len(kinds))
    return examples


def _is_constant_within(column: Column, kinds: Ints, n_kinds: int) -> bool:
    values = column.codes if isinstance(column, pd.Categorical) else column
    return np.array_equal(values[_examples(kinds, n_kinds)][kinds], values)


def repeats(columns: Iterable[Column], size: int) -> Repeats | None:
    """The rows that are equal in all these columns; None unless a fifth are repeats."""
    kinds = np.zeros(size, dtype=np.intp)
    n_kinds = 1
    for column in columns:
        # Most later columns add nothing, which is quicker to see than to hash.
        if n_kinds > 1 and _is_constant_within(column, kinds, n_kinds):
            continue
        codes, levels = pd.factorize(column, use_na_sentinel=False)
        if n_kinds > 1:
            codes, levels = pd.factorize(kinds * len(levels) + codes)
        kinds = codes
        n_kinds = len(levels)
        if n_kinds > _MOST_DISTINCT * size:
            return None
    return Repeats(_examples(kinds, n_kinds), kinds)


def pooled(table: Table, weights: Floats) -> tuple[Table, Floats]:
    """A table with its repeated rows merged, where that pays, and the total weight of each row."""
    repeated = repeats(table.columns.values(), len(table))
    if repeated is None:
        return table, weights
    return table.take(repeated.examples), np.bincount(repeated.kinds, weights)


def split_by(table: Table) -> tuple[pd.DataFrame, list[Ints]]:
    """The combinations of a table's columns that occur, in sorted order, and the rows of each."""
    codes = np.zeros(len(table), dtype=np.intp)
    for name, column in table.columns.items():
        coded = factorized(column)
        levels = levels_to_check(coded)
        warn_of_missing_codes(repr(name), levels)
        warn_of_twins(repr(name), levels)
        codes = np.unique(codes * len(coded.categories) + coded.codes, return_inverse=True)[1]
    ends = np.cumsum(np.bincount(codes))
    members = np.split(np.argsort(codes, kind="stable"), ends[:-1])
    first_rows = table.take(np.array([rows[0] for rows in members]))
    combinations = {name: np.asarray(column) for name, column in first_rows.columns.items()}
    return pd.DataFrame(combinations, range(len(members))), members
