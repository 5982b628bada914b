"""What stays and visits share: their states, their subjects, and the covariates that they need."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from smsurv._messages import listing
from smsurv._table import factorized, is_missing
from smsurv._types import Bools, Ints
from smsurv.formula._calls import Call
from smsurv.formula._expression import Expression
from smsurv.response._graph import StateGraph
from smsurv.response._histories import Histories
from smsurv.response._losses import subjects_cut_short
from smsurv.response._sample import Sample
from smsurv.response._screening import Screening
from smsurv.response._selection import Selection, _Gaps
from smsurv.response._survival import Survival, response_values

# The argument of each response in which a missing value is information.
_MAY_BE_BLANK = {"Stay": "to", "Visit": "state"}


@dataclass(frozen=True, eq=False)
class StateSelection(Selection):
    """A selection in which a row needs only the covariates that its own likelihood reads.

    Attributes
    ----------
    needed : sequence of ndarray
        For each right side, the positions in the frame of the rows that need it.
    moves : dict
        The positions of the rows that show each kind of move, under its name in a warning.
    """

    needed: Sequence[Ints] = ()
    moves: Mapping[str, Ints] = field(default_factory=dict)

    def _required_of_responses(self) -> Iterator[Expression]:
        for call in self.responses:
            blank = _MAY_BE_BLANK[call.name]
            yield from (value for key, value in call.arguments.items() if key != blank)

    def _gaps(self, sample: Sample) -> _Gaps:
        gaps = Selection._gaps(replace(self, right_sides=()), sample)
        for right, positions in zip(self.right_sides, self.needed, strict=True):
            needs = np.isin(sample.positions, positions, kind="table")
            if not (right.columns and needs.any()):
                continue
            needing = sample.without(~needs, "no need of these covariates")
            of_side = Selection((), [right])._gaps(replace(needing, labels={}))
            for name, lacking in of_side.rows.items():
                rows = gaps.rows.setdefault(name, np.zeros(len(sample), dtype=bool))
                rows[needs] |= lacking
            for text, uncovered in of_side.uncovered.items():
                gaps.uncovered[text] = max(gaps.uncovered[text], uncovered)
        return gaps

    def _counts(self, sample: Sample, gaps: _Gaps, incomplete: Bools) -> Screening:
        dropped = sample.positions[incomplete]
        return Screening(
            rows=Counter(rows=len(sample)),
            dropped=Counter(rows=len(dropped)),
            missing=Counter({name: int(rows.sum()) for name, rows in gaps.rows.items()}),
            uncovered=gaps.uncovered,
            kinds=Counter({name: len(rows) for name, rows in self.moves.items()}),
            dropped_kinds=Counter(
                {name: int(np.isin(dropped, rows).sum()) for name, rows in self.moves.items()}
            ),
            cut_short=subjects_cut_short(self.responses[-1], sample, incomplete),
        )


def places_in(whole: Sample, part: Sample) -> Ints:
    """The place of each row of `part` among those of `whole`, or -1."""
    place_of_position = np.full(len(whole.frame), -1, dtype=np.intp)
    place_of_position[whole.positions] = np.arange(len(whole))
    return place_of_position[part.positions]


def read_states(
    call: Call, argument: str, sample: Sample, graph: StateGraph, codes: Sequence[str] = ()
) -> Ints:
    """The place of each row's value among the states and then the `codes`; -1 if it is missing."""
    expression = call.arguments[argument]
    if not expression.columns:
        state = graph.state(expression.raw(), f"{call.label}")
        return np.full(len(sample), state, dtype=np.intp)
    values = response_values(expression, sample)
    places = graph.codes(values, codes)
    unknown = (places < 0) & ~is_missing(values)
    if unknown.any():
        advice = "Correct these rows, or add the transitions of these states"
        if call.name == "Visit":
            advice += ", or say in codes= which states they stand for"
        elif argument == "to":
            advice += ". A stay that is censored has a missing value there, or its own state"
        raise ValueError(
            f"In {call.label}, {expression.text!r} holds "
            f"{listing(factorized(values[unknown]).categories)} in {sample.rows(unknown)}, but "
            f"the states are {listing(graph.states, 30)}. {advice}."
        )
    return places


def subject_histories(survival: Survival, sample: Sample) -> Histories:
    """Rows as the histories of the subjects in ``groups``. Without it, each row is a subject."""
    if "groups" not in sample.labels:
        return Histories(survival, np.arange(len(sample)), pd.Index(sample.index), {})
    groups = factorized(sample.arguments["groups"])
    return Histories(survival, groups.codes.astype(np.intp), groups.categories, {})


def listed_moves(graph: StateGraph, sources: Ints, targets: Ints) -> str:
    """The kinds of move among some pairs of states, in words."""
    pairs = np.unique(np.column_stack([sources, targets]), axis=0)
    return listing(graph.arrow(source, target) for source, target in pairs)
