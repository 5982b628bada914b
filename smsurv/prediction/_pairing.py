"""Which row of a reference goes with which row of the new data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from smsurv._messages import count
from smsurv._table import aligned
from smsurv._types import Ints


def row_labels(data: Any) -> pd.Index | None:
    """The index of a pandas frame, or of a dict's Series; None for rows that have no labels."""
    if isinstance(data, pd.DataFrame):
        return data.index
    if isinstance(data, Mapping):
        for column in data.values():
            if isinstance(column, pd.Series) and len(column) > 1:
                return column.index
    return None


def paired_rows(labels: pd.Index | None, reference_labels: pd.Index | None, size: int) -> Ints:
    """The row of the reference that goes with each row of the new data.

    Rows pair by label where both sides hold the same ones. They pair by position where labels say
    nothing: one side has none, or the two share none. Anything between is refused.

    Parameters
    ----------
    labels, reference_labels : Index or None
        The labels of the two sides.
    size : int
        The number of rows on either side.

    Returns
    -------
    ndarray of shape (size,)
    """
    if labels is None or reference_labels is None or labels.equals(reference_labels):
        return np.arange(size)
    shared = labels.to_flat_index().isin(reference_labels.to_flat_index())
    if not shared.any():
        return np.arange(size)
    if shared.all() and labels.is_unique and reference_labels.is_unique:
        places = pd.Series(np.arange(size), reference_labels)
        return aligned(places, labels, "reference").to_numpy()
    if shared.all():
        reason = "their indexes differ, and repeat labels"
    else:
        reason = f"the index of reference lacks the labels of {count((~shared).sum())}"
    raise ValueError(
        f"The rows of reference cannot be matched with those of exog by label: {reason}. Give "
        "both the same index; to pair them by position, use reset_index(drop=True) on both."
    )
