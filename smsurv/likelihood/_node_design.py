"""The designs of all the transitions on a block of gaps, side by side, as the kernel takes them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from smsurv._types import Floats, Ints
from smsurv.hazard._features import dense
from smsurv.hazard._predictor import LogLinearPredictor
from smsurv.hazard._rows import FactoredDesign


def _edges(sizes: Sequence[int]) -> Ints:
    """Where each of some runs begins when they are put end to end, and then their total."""
    return np.cumsum([0, *sizes], dtype=np.intp)


@dataclass(frozen=True, eq=False)
class NodeDesign:
    """Raw column c is the function ``function_of_local[local_of_raw[c]]`` times a feature.

    Attributes
    ----------
    predictors : sequence of LogLinearPredictor
    rows : sequence of FactoredDesign
        Each transition's predictor, and its design on the gaps.
    same_functions : sequence of int
        For each transition, the first whose functions of time are the same as its own.
    """

    predictors: Sequence[LogLinearPredictor]
    rows: Sequence[FactoredDesign]
    same_functions: Sequence[int]

    @cached_property
    def distinct(self) -> list[int]:
        """The transitions whose functions of time are evaluated."""
        return sorted(set(self.same_functions))

    @property
    def singular(self) -> bool:
        return any(predictor.singular for predictor in self.predictors)

    @cached_property
    def first_local(self) -> Ints:
        """Where each transition's local coefficients begin, and then their number."""
        return _edges([rows.depth for rows in self.rows])

    @cached_property
    def first_raw(self) -> Ints:
        """Where each transition's raw coefficients begin, and then their number."""
        return _edges([rows.size for rows in self.rows])

    @cached_property
    def function_of_local(self) -> Ints:
        """The column of `basis` that each local coefficient multiplies."""
        edges = _edges([self.rows[transition].depth for transition in self.distinct])
        columns = []
        for transition in self.same_functions:
            place = self.distinct.index(transition)
            columns.append(np.arange(edges[place], edges[place + 1]))
        return np.concatenate(columns)

    @cached_property
    def local_of_raw(self) -> Ints:
        """The local coefficient that each raw one adds to."""
        places = []
        for rows, first in zip(self.rows, self.first_local[:-1], strict=True):
            for group in rows.groups:
                functions = np.arange(group.functions.start, group.functions.stop)
                places.append(first + np.repeat(functions, group.width))
        return np.concatenate(places)

    @cached_property
    def feature_of_raw(self) -> Ints:
        """The column of `features` that multiplies each raw coefficient."""
        groups = [group for rows in self.rows for group in rows.groups]
        edges = _edges([group.width for group in groups])
        places = [
            np.tile(np.arange(first, first + group.width), group.depth)
            for group, first in zip(groups, edges[:-1], strict=True)
        ]
        return np.concatenate(places)

    def features(self) -> Floats:
        """The features of all the groups of all the transitions, of shape (gaps, features)."""
        parts = [dense(features) for rows in self.rows for features in rows.features]
        return np.ascontiguousarray(np.hstack(parts))

    def local(self, raw: Floats) -> Floats:
        """The local coefficients, of shape (gaps, locals)."""
        by_transition = np.split(raw, self.first_raw[1:-1])
        parts = [rows.local(part) for rows, part in zip(self.rows, by_transition, strict=True)]
        return np.hstack(parts)

    def basis(self, times: Floats, gaps: Ints) -> Floats:
        """The functions of time at some panels' nodes.

        Parameters
        ----------
        times : ndarray of shape (panels, nodes)
        gaps : ndarray of shape (panels,)

        Returns
        -------
        ndarray of shape (panels, nodes, functions)
        """
        owners = np.repeat(gaps, times.shape[1])
        parts = []
        for transition in self.distinct:
            functions = self.predictors[transition].functions
            parts.append(functions.values(times.ravel(), self.rows[transition].covariates, owners))
        basis = parts[0] if len(parts) == 1 else np.hstack(parts)
        return np.ascontiguousarray(basis).reshape(*times.shape, -1)

    def cuts(self, start: Floats, stop: Floats) -> Floats:
        """Each gap's times between which all the intensities are smooth: (gaps, cuts)."""
        gaps = np.arange(len(start))
        earliest = start.min()
        latest = stop.max()
        if earliest == latest:
            return np.empty((len(gaps), 0))
        finest = stop[stop > 0].min()
        shared = []
        by_gap = []
        for transition in self.distinct:
            predictor = self.predictors[transition]
            shared.append(predictor.cuts(earliest, latest, finest))
            by_gap.append(predictor.row_cuts(self.rows[transition], gaps, start, stop))
        cuts = np.unique(np.concatenate(shared))
        return np.hstack([np.broadcast_to(cuts, (len(gaps), len(cuts))), *by_gap])
