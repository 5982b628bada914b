"""The rows of a model, and how they fall into subjects and clusters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from smsurv._table import factorized
from smsurv._types import Floats, Ints
from smsurv.estimation._weights import is_sampled, with_subject_weights
from smsurv.response._histories import Histories
from smsurv.response._sample import Sample


def cluster_codes(groups: Any) -> Ints:
    """Number the clusters of a sandwich from 0."""
    codes = factorized(groups).codes.astype(np.intp)
    if codes.max() < 1:
        raise ValueError("groups holds a single cluster, and a sandwich needs many.")
    return codes


@dataclass(frozen=True, eq=False)
class ModelRows:
    """The complete rows that a model is fitted to.

    Attributes
    ----------
    outcome : DataFrame
        Their times and events: statsmodels' ``endog``.
    counts : dict
        What a summary says of them, each count under its heading.
    clusters : ndarray of shape (nobs,) or None
        The clusters that a sandwich takes by default. None makes each row its own.
    histories : Histories or None
        The subjects, in a model that knows of several rows per subject.
    identity : sequence of ndarray of shape (nobs,)
        What, beside the outcome and the weights, must be equal for two fits to be compared.
    population : ndarray or None
        The rows that stand for the subjects in an average, if not the first row of each.
    """

    sample: Sample
    outcome: pd.DataFrame
    counts: Mapping[str, float]
    clusters: Ints | None = None
    histories: Histories | None = None
    identity: Sequence[Floats] = ()
    population: Ints | None = None

    @classmethod
    def of_subjects(
        cls, sample: Sample, histories: Histories, identity: Sequence[Floats] = ()
    ) -> "ModelRows":
        """Rows that are the histories of subjects, who are then the independent units.

        Their `sample` has sampling weights on the scale of the subjects: build the model from it.
        """
        if len(histories) < 2:
            raise ValueError(
                f"{sample.labels['groups']} holds a single subject: check that column."
            )
        sample = with_subject_weights(sample, histories)
        counts = histories.counts()
        if "weights" in sample.labels:
            heading = "Effective subjects" if is_sampled(sample) else "Weighted subjects"
            counts[heading] = sample.weights()[histories.first].sum()
        return cls(sample, histories.to_frame(), counts, histories.subjects, histories, identity)

    def __len__(self) -> int:
        return len(self.sample)

    @cached_property
    def weights(self) -> Floats:
        return self.sample.weights()

    @property
    def sampled(self) -> bool:
        """Whether the weights are sampling weights, which need a sandwich."""
        return is_sampled(self.sample)

    def check_whole_subjects(self, clusters: Ints) -> None:
        """Raise if these clusters would split a subject."""
        if self.histories is None:
            return
        first_cluster = clusters[self.histories.first][self.histories.subjects]
        self.histories.refuse(
            clusters != first_cluster,
            "rows in different clusters",
            "A cluster must hold whole subjects.",
        )
