"""The formula of a nonparametric estimate: its follow-up, its groups and its strata."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import DomainWarning, SpecificationWarning

from smsurv._messages import listing, show, warn
from smsurv._table import Table, factorized, split_by
from smsurv._types import Floats, Ints
from smsurv.formula._calls import Call
from smsurv.formula._expression import Expression
from smsurv.formula._parse import RightSide
from smsurv.response._sample import Sample
from smsurv.response._survival import Survival, read_survival
from smsurv.response._ties import tied

# More levels than this come of a continuous column on the right side.
_MOST_CURVES = 500


def read_follow_up(response: Call, sample: Sample) -> tuple[Survival, Sample]:
    """Read ``Surv(...)``, and tie the times that differ by rounding error alone."""
    survival, sample = read_survival(response, sample)
    start, stop = tied(survival.start, survival.stop)
    return replace(survival, start=start, stop=stop), sample


class WeightedFollowUp(NamedTuple):
    """The rows of positive weight, and whether those weights are sampling weights."""

    survival: Survival
    weights: Floats
    sampled: bool
    sample: Sample


def _warn_of_fractional_counts(sample: Sample) -> None:
    weights = sample.weights()
    fractional = ~np.isclose(weights, np.round(weights))
    if fractional.any():
        warn(
            f"{sample.labels['weights']} counts repeated rows, but is not whole in "
            f"{sample.rows(fractional)}. With survey or inverse-probability weights, standard "
            "errors and tests would be wrong: pass sampling_weights= to kaplan_meier or CoxModel.",
            SpecificationWarning,
        )


def read_weighted_follow_up(response: Call, sample: Sample) -> WeightedFollowUp:
    """As `read_follow_up`, with any ``weights`` or ``sampling_weights`` of the sample."""
    _warn_of_fractional_counts(sample)
    sampled = "sampling_weights" in sample.labels
    argument = "sampling_weights" if sampled else "weights"
    if (given := sample.non_negative(argument)) is not None:
        if not given.any():
            raise ValueError(f"{sample.labels[argument]} is zero in every row. Correct it.")
        sample = sample.without(given == 0, "a weight of zero")
    survival, sample = read_follow_up(response, sample)
    weights = sample.non_negative(argument)
    if weights is None:
        weights = np.ones(len(sample))
    return WeightedFollowUp(survival, weights, sampled, sample)


def time_name(response: Call) -> str:
    """The user's own name for the time axis."""
    name = response.arguments["stop"].text
    return "time" if name == "stop" else name


def _split(factors: Iterable[Expression], sample: Sample) -> tuple[pd.DataFrame, list[Ints]]:
    """The combinations of some factors, and the rows of each."""
    columns = {}
    for factor in factors:
        if factor.timed:
            raise ValueError(
                f"The right side must be 1, or factors to split by, not {factor.text!r}."
            )
        column = factorized(factor.single(sample.table))
        if (column.codes < 0).any():
            raise ValueError(
                f"{factor.text} has no value in {sample.rows(column.codes < 0)}. Give these rows "
                "a level, or drop them."
            )
        columns[factor.text] = column
    return split_by(Table(columns, len(sample)))


def read_levels(right: RightSide, sample: Sample) -> tuple[pd.DataFrame, list[Ints]]:
    """The combinations of the factors on a right side, and the rows of each."""
    if right.calls:
        special_terms = listing(call.label for call in right.calls)
        raise ValueError(f"The right side must be 1, or factors to split by, not {special_terms}.")
    levels, members = _split(right.factors.values(), sample)
    if len(members) > _MOST_CURVES:
        raise ValueError(
            f"{right.text} would give {len(members):,} curves, one per level. Cut it into classes."
        )
    return levels, members


def read_compared_groups(right: RightSide, sample: Sample) -> tuple[pd.DataFrame, Ints]:
    """The levels that a test compares, and each row's place among them. Strata are left aside."""
    other_terms = [call for call in right.calls if call.name != "strata"]
    levels, members = read_levels(replace(right, calls=other_terms), sample)
    if len(members) < 2:
        raise ValueError(
            f"The test compares groups, but the right side, {right.text}, gives only one. Put a "
            "factor with two levels or more there, outside strata()."
        )
    groups = np.empty(len(sample), dtype=np.intp)
    for place, rows in enumerate(members):
        groups[rows] = place
    return levels, groups


def read_strata(right: RightSide, sample: Sample) -> list[Ints]:
    """The rows of each stratum. Without ``strata()``, all the rows are one."""
    factors = [margin for call in right.named("strata") for margin in call.margins]
    _, members = _split(factors, sample)
    return members


def describe_level(levels: pd.DataFrame, place: int) -> str:
    """One row of the levels in words, such as "sex 'male', stage 2"; empty without factors."""
    return ", ".join(f"{name} {show(column.iloc[place])}" for name, column in levels.items())


def warn_of_gap(survival: Survival, levels: pd.DataFrame, place: int) -> None:
    """Warn if nobody is at risk for a while between the first entry and the last exit."""
    order = np.argsort(survival.start)
    next_entry = survival.start[order][1:]
    covered_until = np.maximum.accumulate(survival.stop[order])[:-1]
    gaps = np.flatnonzero(next_entry > covered_until)
    if not len(gaps):
        return
    level = describe_level(levels, place)
    subject = f"Nobody with {level}" if level else "Nobody"
    resumed = next_entry[gaps[-1]]
    warn(
        f"{subject} is at risk between {covered_until[gaps[-1]]:.6g} and {resumed:.6g}, so from "
        "there on the curve misses some events, or has already fallen to zero. Condition on "
        f"being event-free at a later time: keep the rows that end after {resumed:.6g}, and move "
        "earlier entries up to it.",
        DomainWarning,
    )
