"""The term ``frailty(g)``: its groups, its distribution, and what a late start means."""

import ast
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from smsurv._messages import check_choice, count, listing, show, warn
from smsurv._types import Bools, Floats, Ints
from smsurv.design._smooths import learn_groups
from smsurv.design._terms import Training
from smsurv.formula._calls import Call
from smsurv.formula._expression import Expression
from smsurv.formula._parse import RightSide
from smsurv.formula._syntax import syntax_tree
from smsurv.likelihood._laws import LAWS
from smsurv.response._sample import Sample
from smsurv.response._survival import Survival, read_flags, response_values
from smsurv.response._ties import tied


def timeless_training(sample: Sample) -> Training:
    """The rows, to learn what does not depend on time: their times and events are left empty."""
    no_events = np.zeros(0, dtype=np.intp)
    return Training(sample.table, np.zeros(len(sample)), no_events, (0, 0), [])


def _groups_argument(written: str) -> str:
    """The argument ``g`` of a ``frailty()`` term, in which a string names a column."""
    tree = syntax_tree(written)
    assert isinstance(tree, ast.Call)
    by_keyword = [keyword.value for keyword in tree.keywords if keyword.arg == "g"]
    node = [*tree.args, *by_keyword][0]
    return str(node.value) if isinstance(node, ast.Constant) else ast.unparse(node)


def refuse_nesting_and_slopes(
    calls: Sequence[Call],
    subject: str,
    elsewhere: str = "HazardModel or ExcessHazardModel, with Surv()",
) -> None:
    """Raise if `subject`, which integrates over one effect per group, is given more."""
    if len(calls) > 1:
        raise ValueError(
            f"{subject} takes one frailty() term, since it integrates over one level of groups, "
            f"but the formula has {calls[0].label} and {calls[1].label}. Keep it for the smaller "
            f"groups, and write the other as in re({calls[1].arguments['g'].text}): several re() "
            f"terms may be crossed or nested. For nested frailties, use {elsewhere}."
        )
    for call in calls:
        if "slope" in call.arguments:
            group = call.arguments["g"].text
            raise ValueError(
                f"{subject} takes no slope= in frailty(), since it integrates over one effect per "
                f"group, but the formula has {call.label}. For an independent slope, write "
                f"frailty({group}) + re({group}, {call.arguments['slope'].text}). For a correlated "
                f"one, use {elsewhere}."
            )


@dataclass(frozen=True, eq=False)
class FrailtyTerm:
    """A shared frailty: the rows' groups, as places among `levels`, and its distribution."""

    call: Call
    group: Expression
    levels: pd.Index
    codes: Ints
    dist: str

    @property
    def label(self) -> str:
        return self.call.label

    @classmethod
    def find(cls, right: RightSide, sample: Sample) -> "FrailtyTerm | None":
        """The frailty of a right side, if it has one, for a model that takes no more than that."""
        calls = right.named("frailty")
        refuse_nesting_and_slopes(calls, "This model")
        return cls.read(calls[0], sample) if calls else None

    @classmethod
    def read(cls, call: Call, sample: Sample) -> "FrailtyTerm":
        """The groups and the distribution of one term."""
        training = timeless_training(sample)
        dist: Any = training.option(call.arguments.get("dist"), "lognormal")
        check_choice(f"In {call.label}, dist", dist, LAWS)
        group, groups = learn_groups(call, training)
        return cls(call, group, groups.categories, groups.codes.astype(np.intp), dist)

    def has_groups_of(self, written: str) -> bool:
        """Whether a ``frailty()`` term, as another formula writes it, names the same groups."""
        return _groups_argument(written) == _groups_argument(self.label)

    def mixed_groups(self, values: Floats | Ints) -> Ints:
        """The groups whose rows have more than one value, as places among `levels`."""
        group_values = np.zeros(len(self.levels), dtype=values.dtype)
        group_values[self.codes] = values
        return np.unique(self.codes[group_values[self.codes] != values])

    def check_constant(self, values: Floats, name: str, reason: str) -> None:
        """Raise unless the rows of each group have one value."""
        mixed = self.mixed_groups(values)
        if len(mixed):
            raise ValueError(
                f"{name} must be constant within each group of {self.label}, {reason}. It varies "
                f"in {count(len(mixed), 'group')}: {listing(self.levels[mixed])}."
            )

    def refuse_truncation(self, survival: Survival, sample: Sample) -> None:
        """For a model whose rows can only be spells at risk."""
        if "truncated" in self.call.arguments:
            if self.truncated_rows(survival, sample).any():
                raise ValueError(f"{self.label} needs the hazard before entry: use HazardModel.")
        elif (unexplained := self._unexplained(survival)).any():
            warn(
                f"{sample.rows(unexplained)} start where no row of their group stops, and are "
                "taken as spells at risk: write truncated=False to say so. If an earlier event "
                "would have kept them from the data, use HazardModel with truncated=True.",
                SpecificationWarning,
            )

    def _unexplained(self, survival: Survival) -> Bools:
        """The rows that start after 0, and not at a stop of their own group."""
        start, stop = tied(survival.start, survival.stop)
        # Complex numbers sort by real part, then imaginary: by group, then time.
        return (start > 0) & ~np.isin(self.codes + 1j * start, self.codes + 1j * stop)

    def truncated_rows(self, survival: Survival, sample: Sample) -> Bools:
        """The rows that are seen only because their group was event-free at their start."""
        late = survival.start > 0
        given = self.call.arguments.get("truncated")
        if given is not None and given.columns:
            name = f"In {self.label}, truncated must be True or False, but {given.text!r}"
            return late & read_flags(response_values(given, sample), name, "Mark the entry rows.")
        answer = None if given is None else given.raw()
        if answer is not None and not isinstance(answer, bool | np.bool_):
            raise ValueError(
                f"In {self.label}, truncated must be True, False or a boolean column, "
                f"not {show(answer)}."
            )
        if answer is not None or not late.any():
            return late & bool(answer)
        unexplained = self._unexplained(survival)
        if unexplained.any():
            group = self.group.text
            raise ValueError(
                f"With {self.label}, a start after 0 has two meanings, and "
                f"{sample.rows(unexplained)} start where no row of their group stops. Had an event "
                "come before the start, would the subject be missing from the data? If so, write "
                f"frailty({group}, truncated=True). If not, as for gaps between recurrent events, "
                f"write frailty({group}, truncated=False)."
            )
        return np.zeros_like(late)
