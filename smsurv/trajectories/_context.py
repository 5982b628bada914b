"""The user's stays and groups, checked and turned into a sparse yes/no table."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from smsurv._messages import count, listing
from smsurv._table import as_frame, column_of, factorized, warn_of_missing_codes, warn_of_twins
from smsurv._types import Ints

# From here on, floating point cannot tell all whole numbers apart.
_LARGEST_EXACT_FLOAT = 2**53


class _Numbering(NamedTuple):
    """A column's sorted distinct values, and each row's position among them, or -1 if missing."""

    codes: Ints
    levels: pd.Index


@dataclass(frozen=True, eq=False)
class Context:
    """Which object has which attribute.

    Attributes
    ----------
    ids : Index of shape (nobs,)
        The objects, sorted.
    attributes : Index of shape (n_attributes,)
        The attributes, the most common first. Its name is that of the user's column.
    table : csc_array of shape (nobs, n_attributes)
        True where an object has an attribute.
    row_labels : Index or None
        The index of the user's rows, or None if it holds their ids. It tells a column of the data
        from a Series that is indexed by id.
    """

    ids: pd.Index
    attributes: pd.Index
    table: sparse.csc_array
    row_labels: pd.Index | None

    @classmethod
    def read(cls, data: Any, id: str, attribute: str) -> "Context":
        """Read a frame that has one row per stay, given the names of two of its columns."""
        frame = as_frame(data)
        _check_columns(frame, id, attribute)
        objects = _number_values(frame[id], "Fill them in, or drop these rows")
        unowned = objects.codes < 0
        if unowned.any():
            raise ValueError(
                f"{id!r} is missing in {count(unowned.sum())}. Every stay must belong to "
                f"someone: fill it in, or drop these rows with data.dropna(subset=[{id!r}])."
            )
        attributes = _number_values(frame[attribute], "Make them missing, which stands for no code")
        coded = attributes.codes >= 0
        cells = (objects.codes[coded], attributes.codes[coded])
        shape = (len(objects.levels), len(attributes.levels))
        table = sparse.csc_array((np.ones(coded.sum(), dtype=bool), cells), shape=shape)
        # SciPy 1.13.0 keeps a code that is repeated in a patient's stays.
        table.sum_duplicates()
        commonest_first = np.argsort(-np.diff(table.indptr), kind="stable")
        indexed_by_id = frame.index.equals(objects.levels[objects.codes])
        return cls(
            ids=objects.levels,
            attributes=attributes.levels[commonest_first],
            table=table[:, commonest_first],
            row_labels=None if indexed_by_id else frame.index.copy(deep=True),
        )

    def having(self, attributes: Any) -> pd.Index:
        """The ids that have all of some attributes."""
        is_collection = isinstance(attributes, Iterable) and not isinstance(attributes, str | bytes)
        wanted = list(attributes) if is_collection else [attributes]
        column_of_code = {code: column for column, code in enumerate(self.attributes)}
        unknown = [
            code
            for code in wanted
            if not pd.api.types.is_hashable(code) or code not in column_of_code
        ]
        if unknown:
            raise ValueError(
                f"{self.attributes.name!r} holds {listing(unknown)} in 0 rows. Write the codes as "
                f"the data do; the most common are {listing(self.attributes)}."
            )
        columns = np.array([column_of_code[code] for code in wanted], dtype=np.intp)
        n_held = np.bincount(self.table[:, columns].indices, minlength=len(self.ids))
        return self.ids[n_held == len(wanted)]

    def grouped(self, groups: Any) -> pd.Categorical:
        """The group of each object, from a Series or a dict keyed by id."""
        groups = self._indexed_by_id(groups)
        name = "groups" if groups.name is None else repr(groups.name)
        labels = factorized(groups)
        objects = self.ids.get_indexer(groups.index)
        usable = (objects >= 0) & (labels.codes >= 0)
        objects = objects[usable]
        given_codes = labels.codes[usable]
        codes = np.full(len(self.ids), -1)
        codes[objects] = given_codes

        conflicting = np.unique(objects[codes[objects] != given_codes])
        if len(conflicting):
            raise ValueError(
                f"{name} takes several values for {count(len(conflicting), 'id')} "
                f"({count(np.isin(objects, conflicting).sum())}): "
                f"{listing(self.ids[conflicting])}. Give each {self.ids.name!r} one group, "
                f"{self._grouping_recipe}."
            )
        ungrouped = codes < 0
        if ungrouped.any():
            raise ValueError(
                f"{name} has no value for {count(ungrouped.sum(), 'id')} of {len(codes):,}: "
                f"{listing(self.ids[ungrouped])}. Index it by {self.ids.name!r}, "
                f"{self._grouping_recipe}, and give missing values a group of their own with "
                "fillna."
            )
        _warn_of_dirty_text(name, labels.categories[np.unique(codes)])
        return pd.Categorical.from_codes(codes, labels.categories)

    @property
    def _grouping_recipe(self) -> str:
        return f"for example data.groupby({self.ids.name!r})[column].first()"

    def _indexed_by_id(self, groups: Any) -> pd.Series:
        """The user's groups as a Series, refused unless its labels can be taken for ids."""
        if isinstance(groups, Mapping):
            return pd.Series(dict(groups))
        if not isinstance(groups, pd.Series) or groups.index.nlevels > 1:
            raise ValueError(
                f"groups must be a dict keyed by {self.ids.name!r}, or a pandas Series indexed by "
                f"it alone, {self._grouping_recipe}."
            )
        if self._labels_rows(groups.index):
            raise ValueError(
                f"groups has the index of the data's {count(len(groups))}, whose labels are not "
                f"their {self.ids.name!r}. Index it by {self.ids.name!r}, {self._grouping_recipe}."
            )
        return groups

    def _labels_rows(self, index: pd.Index) -> bool:
        """Whether an index is that of the data's rows, in any order.

        Row numbers often include every id, so they would be matched without any other error.
        """
        if self.row_labels is None or index.name == self.ids.name:
            return False
        return len(index) == len(self.row_labels) and set(index) == set(self.row_labels)


def _check_columns(frame: pd.DataFrame, id: str, attribute: str) -> None:
    """Raise unless the two arguments name different columns of a frame that has rows."""
    for argument, name in (("id", id), ("attribute", attribute)):
        if not pd.api.types.is_scalar(name):
            raise ValueError(
                f"{argument} must be the name of one column, not a {type(name).__name__}. "
                "Put several columns of codes into one with data.melt."
            )
        column_of(frame, name)
    if id == attribute:
        raise ValueError(
            f"id and attribute are both {id!r}. Name the column of patients in id, and the "
            "column of codes in attribute."
        )
    if not len(frame):
        raise ValueError(f"The data have 0 rows: pass one row per stay, with its {id!r}.")


def _number_values(column: pd.Series, advice_if_blank: str) -> _Numbering:
    """Check a column of ids or codes, and number its values in sorted order."""
    name = column.name
    try:
        codes, distinct = pd.factorize(column)
    except (TypeError, NotImplementedError):
        n_nested = sum(map(pd.api.types.is_list_like, column))
        raise ValueError(
            f"{name!r} holds lists in {count(n_nested)}. Give each value a row of its own with "
            f"data.explode({name!r})."
        ) from None
    # Going through a list sheds categorical orders and nullable types, and keeps every digit.
    levels = pd.Index(distinct.tolist(), name=name, tupleize_cols=False)
    n_rows = np.bincount(codes + 1, minlength=len(levels) + 1)[1:]
    present = np.flatnonzero(~levels.isna())
    levels = levels[present]
    n_rows = n_rows[present]
    if levels.dtype.kind == "f":
        levels = _whole_if_possible(levels, n_rows)
    elif levels.dtype.kind == "O":
        _refuse_blanks(levels, n_rows, advice_if_blank)
    order = _sorting_order(levels, n_rows)
    _warn_of_dirty_text(repr(name), levels)
    # The spare last place is where the missing rows' -1 lands.
    sorted_codes = np.full(len(distinct) + 1, -1)
    sorted_codes[present[order]] = np.arange(len(order))
    return _Numbering(sorted_codes[codes], levels[order])


def _warn_of_dirty_text(name: str, levels: pd.Index) -> None:
    """Warn of levels that look like missing values, or like other spellings of one another."""
    if levels.dtype.kind == "O":
        text_levels = {level for level in levels.tolist() if isinstance(level, str)}
        warn_of_missing_codes(name, text_levels)
        warn_of_twins(name, text_levels)


def _refuse_blanks(levels: pd.Index, n_rows: Ints, advice: str) -> None:
    blank = np.array([isinstance(level, str) and not level.strip() for level in levels], dtype=bool)
    if blank.any():
        raise ValueError(
            f"{levels.name!r} is blank text in {count(n_rows[blank].sum())}. {advice}."
        )


def _sorting_order(levels: pd.Index, n_rows: Ints) -> Ints:
    """The order that sorts some values, which must be of one type."""
    try:
        return levels.argsort()
    except TypeError:
        usual = np.array([isinstance(level, str) for level in levels])
        if not usual.any():
            usual = np.array([isinstance(level, Real) for level in levels])
        raise ValueError(
            f"{levels.name!r} mixes types: {count(n_rows[~usual].sum())} with "
            f"{listing(levels[~usual], 3)} and {count(n_rows[usual].sum())} with "
            f"{listing(levels[usual], 3)}. Convert it to one type, for example with "
            f"data[{levels.name!r}].astype('string')."
        ) from None


def _whole_if_possible(levels: pd.Index, n_rows: Ints) -> pd.Index:
    """Undo the conversion to floats that a missing value forces on a column of integers."""
    numbers = levels.to_numpy()
    rounded = np.abs(numbers) >= _LARGEST_EXACT_FLOAT
    if rounded.any():
        raise ValueError(
            f"{levels.name!r} holds numbers too long for floating point to tell apart in "
            f"{count(n_rows[rounded].sum())}, such as {listing(levels[rounded], 3)}. Read the "
            "column as text."
        )
    return levels.astype(np.int64) if (numbers % 1 == 0).all() else levels
