"""What a fit says of its data, as sums over the rows, so that parts of the data add up."""

import hashlib
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from smsurv._types import Floats


def digest(columns: Iterable[Floats]) -> int:
    """A sum of the rows' hashes, which their order cannot change."""
    mixed = np.zeros(1, dtype=np.uint64)
    for column in columns:
        mixed = pd.util.hash_array(mixed ^ (column + 0.0).view(np.uint64))
    return int(mixed.sum())


@dataclass(frozen=True)
class DataCounts:
    """`counts` go in the summary; `events` are weighted; `fractions` counts fractional weights."""

    rows: int
    counts: dict[str, float]
    events: float
    fractions: int
    digest: int

    def __add__(self, other: "DataCounts") -> "DataCounts":
        counts = Counter(self.counts)
        counts.update(other.counts)
        return DataCounts(
            self.rows + other.rows,
            dict(counts),
            self.events + other.events,
            self.fractions + other.fractions,
            self.digest + other.digest,
        )

    @property
    def fingerprint(self) -> str:
        return hashlib.sha256(str(self.digest % 2**64).encode()).hexdigest()[:16]
