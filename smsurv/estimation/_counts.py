"""What a fit says of its data, as sums over the rows, so that parts of the data add up."""

import hashlib
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from smsurv._types import Floats


def digest(columns: Iterable[Floats]) -> int:
    """A sum of the rows' hashes, which their order cannot change."""
    hashes = np.zeros(1, dtype=np.uint64)
    for column in columns:
        # Adding zero turns -0.0 into 0.0, whose bits differ.
        bits = (column + 0.0).view(np.uint64)
        hashes = pd.util.hash_array(hashes ^ bits)
    return int(hashes.sum())


def dropped_headings(dropped: Mapping[str, int]) -> dict[str, float]:
    """The counts of rows left out, under their headings in a summary."""
    return {f"Rows dropped, {reason}": rows for reason, rows in dropped.items()}


@dataclass(frozen=True)
class DataCounts:
    """Sums over some rows.

    Attributes
    ----------
    summary : dict
        The counts that a summary shows, each under its heading.
    events : float
        The weighted number of events, of all processes together.
    fractional_weights : int
        The number of rows whose weight is not whole.
    digest : int
        The `digest` of the responses and the weights.
    """

    rows: int
    summary: Mapping[str, float]
    events: float = 0
    fractional_weights: int = 0
    digest: int = 0

    def __add__(self, other: "DataCounts") -> "DataCounts":
        summary = Counter(self.summary)
        summary.update(other.summary)
        return DataCounts(
            rows=self.rows + other.rows,
            summary=dict(summary),
            events=self.events + other.events,
            fractional_weights=self.fractional_weights + other.fractional_weights,
            digest=self.digest + other.digest,
        )

    @property
    def fingerprint(self) -> str:
        """Equal for two fits if their rows are the same, in any order."""
        return hashlib.sha256(str(self.digest % 2**64).encode()).hexdigest()[:16]
