"""Two frailties, one within the groups of the other: ``frailty(family) + frailty(id)``."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from smsurv._messages import count, listing
from smsurv._types import Bools, Floats, Ints
from smsurv.estimation._frailty import (
    START_VARIANCE,
    Frailty,
    NullModel,
    SharedFrailty,
    has_frailty,
)
from smsurv.estimation._solution import Findings
from smsurv.formula._calls import Call
from smsurv.formula._parse import RightSide
from smsurv.hazard._rules import Integral
from smsurv.likelihood._laws import LAWS
from smsurv.likelihood._nested_frailty import NestedBlock
from smsurv.likelihood._spells import Spells
from smsurv.prediction._two_effects import FittedNesting
from smsurv.response._frailty import FrailtyTerm
from smsurv.response._histories import Histories
from smsurv.response._sample import Sample
from smsurv.response._survival import Survival
from smsurv.response._ties import tied
from smsurv.results._record import FitRecord
from smsurv.solver._coordinates import Coordinates
from smsurv.solver._passes import Likelihood


def _check_calls(calls: Sequence[Call]) -> None:
    """Refuse what would take an integral in more than two dimensions."""
    if len(calls) > 2:
        raise ValueError(
            f"A model takes at most two frailty() terms, since each adds a dimension to an "
            f"integral, but the formula has {listing(call.label for call in calls)}. Keep them "
            "for the two smallest kinds of group, and write the others with re()."
        )
    for call in calls:
        if "slope" in call.arguments:
            slope = f"re({call.arguments['g'].text}, {call.arguments['slope'].text})"
            raise ValueError(
                f"{call.label} cannot be used beside another frailty() term, since a slope and "
                f"nesting together need an integral in three dimensions. Write the slope as "
                f"{slope}, or the larger groups with re()."
            )


def _outer_and_inner(first: FrailtyTerm, second: FrailtyTerm) -> list[FrailtyTerm]:
    """The two terms, that of the larger groups first. Raises unless they are nested."""
    outer, inner = sorted([first, second], key=lambda term: len(term.levels))
    outer_name = outer.group.text
    inner_name = inner.group.text
    straddling = inner.mixed_groups(outer.codes)
    if len(straddling):
        raise ValueError(
            f"{first.label} and {second.label} are crossed, not nested: there is more than one "
            f"{outer_name!r} in {count(len(straddling), 'group')} of {inner_name!r}: "
            f"{listing(inner.levels[straddling])}. For crossed groups, write frailty({inner_name}) "
            f"+ re({outer_name}). If the labels of {inner_name!r} only start again in each "
            f"{outer_name!r}, make them unique."
        )
    if len(outer.levels) == len(inner.levels):
        raise ValueError(
            f"{first.label} and {second.label} have the same {count(len(inner.levels), 'group')}, "
            "so their variances cannot be told apart. Remove one of them."
        )
    if outer.dist != "lognormal":
        raise ValueError(
            f"In {outer.label}, dist must be 'lognormal': the groups of {outer_name!r} hold those "
            f"of {inner_name!r}, and the outer effect is normal. The inner one may be gamma."
        )
    return [outer, inner]


def _truncated_rows(
    outer: FrailtyTerm, inner: FrailtyTerm, survival: Survival, sample: Sample
) -> Bools:
    """The truncated rows, as either term says. If neither does, the inner groups must explain."""
    saying = [term for term in (outer, inner) if "truncated" in term.call.arguments]
    answers = [term.truncated_rows(survival, sample) for term in saying or [inner]]
    differing = answers[0] != answers[-1]
    if differing.any():
        raise ValueError(
            f"{outer.label} and {inner.label} disagree on the truncation of "
            f"{sample.rows(differing)}. It selects on both frailties: write truncated= once."
        )
    return answers[0]


@dataclass(frozen=True, eq=False)
class NestedFrailty(SharedFrailty):
    """The frailty of the outer groups, which are the independent ones, and an `inner` one.

    The parameters are the outer log variance, then the inner.
    """

    inner: SharedFrailty = field(kw_only=True)

    @classmethod
    def read(cls, right: RightSide, survival: Survival, sample: Sample) -> "NestedFrailty":
        """The frailties of a right side that has several."""
        calls = right.named("frailty")
        _check_calls(calls)
        first, second = (FrailtyTerm.read(call, sample) for call in calls)
        outer_term, inner_term = _outer_and_inner(first, second)
        truncated = _truncated_rows(outer_term, inner_term, survival, sample)
        outer = SharedFrailty.of(outer_term, right, sample.weights(), truncated)
        inner = SharedFrailty.of(inner_term, right, sample.weights(), truncated)
        return cls(outer.term, outer.place, truncated, inner=inner)

    @property
    def outer(self) -> SharedFrailty:
        """The outer frailty alone."""
        return SharedFrailty(self.term, self.place, self.truncated)

    def subjects(self, survival: Survival) -> Histories | None:
        """The inner groups as the histories of subjects, unless two rows of one overlap in time."""
        term = self.inner.term
        start, stop = tied(survival.start, survival.end)
        groups = Histories(replace(survival, start=start, stop=stop), term.codes, term.levels, {})
        overlapping = (groups.previous >= 0) & (start < stop[groups.previous])
        return None if overlapping.any() else groups

    def counts(self) -> dict[str, int]:
        return {"Groups": len(self.term.levels), "Inner groups": len(self.inner.term.levels)}

    def coordinates(self) -> list[Coordinates]:
        return [*self.outer.coordinates(), *self.inner.coordinates()]

    def start(self) -> list[float]:
        return [np.log(START_VARIANCE / 2), np.log(START_VARIANCE / 2)]

    def null(self, reduced: FitRecord | None = None) -> NullModel:
        if reduced is None or not has_frailty(reduced):
            # These are the weights of independent estimates. The two here are negatively
            # correlated, so both are positive less often, and the p-value errs on the large side.
            return NullModel(Frailty(), (0.25, 0.5, 0.25))
        for kept in (self.outer, self.inner):
            if kept.is_frailty_of(reduced):
                return NullModel(kept, (0.5, 0.5))
        raise ValueError(
            f"reduced has a frailty that this model lacks. Give it {self.term.label} or "
            f"{self.inner.term.label}."
        )

    def block(
        self, spells: Spells, rows: Ints, weights: Floats, before_entry: Integral | None
    ) -> NestedBlock:
        outer = self.groups(rows, weights)
        inner = self.inner.groups(rows, weights)
        return NestedBlock(spells, outer, inner, LAWS[self.inner.term.dist], before_entry)

    def effects(self, likelihood: Likelihood, raw: Floats) -> pd.DataFrame:
        """One row per inner group, with its outer group's effect and its own."""
        inner = self.inner.term
        modes = np.zeros((len(inner.levels), 2))
        for rows, block_modes in likelihood.each("modes", raw):
            modes[inner.codes[rows]] = block_modes
        return pd.DataFrame(modes, inner.levels, [self.term.label, inner.label])

    def report(self, findings: Findings, effects: pd.DataFrame) -> FittedNesting:
        inner_modes = effects[self.inner.term.label].to_numpy()
        outer_modes = np.zeros(len(self.term.levels))
        outer_modes[self.term.codes] = effects[self.term.label].to_numpy()[self.inner.term.codes]
        # Each variance is inserted at its place in the formula, so the earlier one goes first.
        if self.place < self.inner.place:
            outer = self.report_at(findings, outer_modes, -2)
            inner = self.inner.report_at(findings, inner_modes, -1)
        else:
            inner = self.inner.report_at(findings, inner_modes, -1)
            outer = self.report_at(findings, outer_modes, -2)
        return FittedNesting(outer, inner)
