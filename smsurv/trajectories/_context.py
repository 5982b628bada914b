"""The user's stays and groups, checked and turned into a sparse yes/no table."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from smsurv._messages import count, listing
from smsurv._table import as_frame, column_of, factorized
from smsurv._types import Ints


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
    """

    ids: pd.Index
    attributes: pd.Index
    table: sparse.csc_array

    @classmethod
    def read(cls, data: Any, id: str, attribute: str) -> "Context":
        frame = as_frame(data)
        for argument, name in (("id", id), ("attribute", attribute)):
            if not pd.api.types.is_scalar(name):
                raise ValueError(
                    f"{argument} must be the name of one column, not a {type(name).__name__}. "
                    "Put several columns of codes into one with data.melt."
                )
        id_column, attribute_column = column_of(frame, id), column_of(frame, attribute)
        if id == attribute:
            raise ValueError(
                f"id and attribute are both {id!r}. Name the column of patients in id, and the "
                "column of codes in attribute."
            )
        if not len(frame):
            raise ValueError(f"The data have 0 rows: pass one row a stay, with its {id!r}.")
        rows, ids = _numbered(id_column, "Fill them in, or drop these rows")
        if (rows < 0).any():
            raise ValueError(
                f"{id!r} is missing in {count((rows < 0).sum())}. Every stay must belong to "
                f"someone: fill it in, or drop these rows with data.dropna(subset=[{id!r}])."
            )
        columns, attributes = _numbered(
            attribute_column, "Make them missing, which stands for no code"
        )
        coded = columns >= 0
        table = sparse.csc_array(
            (np.ones(coded.sum(), dtype=bool), (rows[coded], columns[coded])),
            shape=(len(ids), len(attributes)),
        )
        # SciPy 1.13.0 keeps a code that is repeated in a patient's stays.
        table.sum_duplicates()
        order = np.argsort(-np.diff(table.indptr), kind="stable")
        return cls(ids, attributes[order], table[:, order])

    def having(self, attributes: Any) -> pd.Index:
        """The ids that have every one of some attributes."""
        several = isinstance(attributes, Iterable) and not isinstance(attributes, str | bytes)
        wanted = list(attributes) if several else [attributes]
        places = {value: place for place, value in enumerate(self.attributes)}
        unknown = [x for x in wanted if not pd.api.types.is_hashable(x) or x not in places]
        if unknown:
            raise ValueError(
                f"{self.attributes.name!r} holds {listing(unknown)} in 0 rows. Write the codes as "
                f"the data do; the most common are {listing(self.attributes)}."
            )
        found = self.table[:, np.array([places[x] for x in wanted], dtype=np.intp)]
        return self.ids[np.bincount(found.indices, minlength=len(self.ids)) == len(wanted)]

    def grouped(self, groups: Any) -> pd.Categorical:
        """The group of each object, from a Series or a dict keyed by id."""
        key = self.ids.name
        recipe = f"for example data.groupby({key!r})[column].first()"
        groups = pd.Series(dict(groups)) if isinstance(groups, Mapping) else groups
        if not isinstance(groups, pd.Series) or groups.index.nlevels > 1:
            raise ValueError(
                f"groups must be a dict keyed by {key!r}, or a pandas Series indexed by it alone, "
                f"{recipe}."
            )
        name = "groups" if groups.name is None else repr(groups.name)
        values = factorized(groups)
        places = self.ids.get_indexer(groups.index)
        known = (places >= 0) & (values.codes >= 0)
        places, given = places[known], values.codes[known]
        codes = np.full(len(self.ids), -1)
        codes[places] = given
        torn = np.unique(places[codes[places] != given])
        if len(torn):
            raise ValueError(
                f"{name} takes several values for {count(len(torn), 'id')} "
                f"({count(np.isin(places, torn).sum())}): {listing(self.ids[torn])}. Give each "
                f"{key!r} one group, {recipe}."
            )
        if (codes < 0).any():
            raise ValueError(
                f"{name} has no value for {count((codes < 0).sum(), 'id')} of {len(codes):,}: "
                f"{listing(self.ids[codes < 0])}. Index it by {key!r}, {recipe}, and give missing "
                "values a group of their own with fillna."
            )
        return pd.Categorical.from_codes(codes, values.categories)


def _numbered(column: pd.Series, if_blank: str) -> tuple[Ints, pd.Index]:
    """Each row's place among the column's sorted values, -1 if missing, and these values."""
    name = column.name
    try:
        codes, found = pd.factorize(column)
    except (TypeError, NotImplementedError):
        nested = sum(map(pd.api.types.is_list_like, column))
        raise ValueError(
            f"{name!r} holds lists in {count(nested)}. Give each value a row of its own with "
            f"data.explode({name!r})."
        ) from None
    # Going through a list sheds categorical orders and nullable types, and keeps every digit.
    values = pd.Index(found.tolist(), name=name, tupleize_cols=False)
    sizes = np.bincount(codes + 1, minlength=len(values) + 1)[1:]
    present = np.flatnonzero(~values.isna())
    values, sizes = values[present], sizes[present]
    if values.dtype.kind == "f":
        values = _whole_if_possible(values, sizes)
    elif values.dtype.kind == "O":
        blank = np.array([isinstance(x, str) and not x.strip() for x in values], dtype=bool)
        if blank.any():
            raise ValueError(f"{name!r} is blank text in {count(sizes[blank].sum())}. {if_blank}.")
    try:
        order = values.argsort()
    except TypeError:
        text = np.array([isinstance(x, str) for x in values])
        odd = ~text if text.any() else np.array([not isinstance(x, Real) for x in values])
        raise ValueError(
            f"{name!r} mixes types: {count(sizes[odd].sum())} with {listing(values[odd], 3)} and "
            f"{count(sizes[~odd].sum())} with {listing(values[~odd], 3)}. Convert it to one "
            f"type, for example with data[{name!r}].astype('string')."
        ) from None
    # The spare last place is where the missing rows' -1 lands.
    places = np.full(len(found) + 1, -1)
    places[present[order]] = np.arange(len(order))
    return places[codes], values[order]


def _whole_if_possible(values: pd.Index, sizes: Ints) -> pd.Index:
    """Undo the conversion to floats that a missing value forces on a column of integers."""
    numbers = values.to_numpy()
    rounded = np.abs(numbers) >= 2**53
    if rounded.any():
        raise ValueError(
            f"{values.name!r} holds numbers too long for floating point to tell apart in "
            f"{count(sizes[rounded].sum())}, such as {listing(values[rounded], 3)}. Read the "
            "column as text."
        )
    return values.astype(np.int64) if (numbers % 1 == 0).all() else values
