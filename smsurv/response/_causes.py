"""The responses of competing risks: ``Surv(time, cause)`` and ``Interval(..., cause=)``."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import MissingDataError, SpecificationWarning

from smsurv._messages import count, listing, show, warn
from smsurv._table import factorized, levels_to_check, warn_of_missing_codes
from smsurv._types import Bools, Floats
from smsurv.formula._calls import Call
from smsurv.formula._expression import Expression
from smsurv.response._bounds import refuse_rows
from smsurv.response._intervals import read_interval
from smsurv.response._losses import MOST_CAUSES
from smsurv.response._sample import Sample
from smsurv.response._survival import Survival, read_survival, require_events, response_values


def _plain(value: Any) -> Hashable:
    """A cause as it is written in labels: 1, not 1.0."""
    value = value.item() if isinstance(value, np.generic) else value
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _declared_levels(expression: Expression, sample: Sample) -> list[Any]:
    """The categories of the user's column, those that never occur included."""
    if expression.column is None:
        return []
    dtype = sample.frame[expression.column].dtype
    return list(dtype.categories) if isinstance(dtype, pd.CategoricalDtype) else []


def _is_blank(censored: Any) -> bool:
    """Whether ``censored=`` is a missing value, such as NaN. None says that no row is censored."""
    return censored is not None and pd.isna(censored) is True


def _check_none_censored(
    name: str,
    values: Sequence[Any],
    censored: Any,
    declared: Sequence[Any],
    sample: Sample,
    scoring: bool,
) -> None:
    """The censored value never occurs: it may be mistaken, or have been left blank."""
    is_default = censored == 0 and not any(isinstance(value, str) for value in values)
    blanks = sample.screening.dropped["unknown"]
    if censored not in declared and not is_default:
        advice = " If it is blank for no event, fill it in with .fillna()." if blanks else ""
        raise ValueError(
            f"{name} holds {listing(values)} in its {count(len(sample))}, and never the censored "
            f"value {show(censored)}. Say which means no event with censored=, or pass "
            f"censored=None if none does.{advice}"
        )
    if blanks and not sample.screening.blank_may_mean_censored:
        warn(
            f"{name} is missing in {count(blanks)}, and without them no row is censored. If a "
            f"blank means no event, fill it in with .fillna({show(censored)}).",
            SpecificationWarning,
        )
    elif not blanks and not scoring:
        warn(
            f"{name} holds {listing(values)}, and never the censored value {show(censored)}, so "
            f"each of the {count(len(sample))} counts as an event. If one of these values means "
            "alive or no event, name it in censored=. If no row is censored, pass censored=None.",
            SpecificationWarning,
        )


def _check_count(name: str, values: Sequence[Any]) -> None:
    if len(values) > MOST_CAUSES:
        raise ValueError(
            f"{name} has {len(values):,} values, too many for causes. Pool the rare ones."
        )


def _sorted_causes(
    name: str, coded: pd.Categorical, declared: Sequence[Any], censored: Any
) -> dict[Hashable, Bools]:
    """The rows of each value but the censored one. Every `declared` cause must occur."""
    values: list[Any] = [_plain(value) for value in coded.categories]
    for value in declared:
        if value not in values and value != censored:
            raise ValueError(
                f"{name} declares the cause {show(value)}, which has no events. Pool it with "
                "another, or drop it with .cat.remove_unused_categories()."
            )
    warn_of_missing_codes(name, levels_to_check(coded) - {censored})
    causes = [value for value in values if value != censored]
    causes.sort(key=lambda cause: (isinstance(cause, str), cause))
    return {cause: coded.codes == values.index(cause) for cause in causes}


def _rows_of_causes(
    call: Call, sample: Sample, censored: Any, scoring: bool
) -> dict[Hashable, Bools]:
    expression = call.arguments["event"]
    name = f"In {call.label}, {expression.text!r}"
    if _is_blank(censored):
        raise ValueError(
            f"censored cannot be {show(censored)}, as rows with a missing cause are dropped. In "
            f"{call.label}, write {expression.text}.fillna(0), and leave out censored=."
        )
    coded = factorized(response_values(expression, sample))
    values: list[Any] = [_plain(value) for value in coded.categories]
    if (coded.codes < 0).any():
        raise ValueError(
            f"{name} has no value in {sample.rows(coded.codes < 0)}. Give each a cause."
        )
    _check_count(name, values)
    declared = _declared_levels(expression, sample)
    if censored is not None and censored not in values:
        _check_none_censored(name, values, censored, declared, sample, scoring)
    return _sorted_causes(name, coded, declared, censored)


def read_causes(
    call: Call, sample: Sample, censored: Any, scoring: bool = False
) -> tuple[Survival, dict[Hashable, Bools], Sample]:
    """The response with any cause as its event, and the rows of each cause, in sorted order.

    In `scoring` new data, the fit has already settled which value is the censored one.
    """
    causes = _rows_of_causes(call, sample, censored, scoring)
    any_cause = np.zeros(len(sample), dtype=bool)
    for rows in causes.values():
        any_cause |= rows
    require_events(any_cause, np.ones(len(sample)), call.label)
    survival, kept = read_survival(call, sample, any_cause)
    if kept is not sample:
        is_kept = np.isin(sample.positions, kept.positions)
        causes = {cause: rows[is_kept] for cause, rows in causes.items()}
    return survival, causes, kept


class CausesAtVisits(NamedTuple):
    """The response with any cause as its event, and the rows of each cause, in sorted order.

    `knot_times` are the times that default knots come from, and `sample` the rows that are kept.
    """

    any_cause: Survival
    causes: dict[Hashable, Bools]
    knot_times: Floats
    sample: Sample


def _is_empty_text(value: Any) -> bool:
    return isinstance(value, str) and not value.strip()


def _coded_causes(call: Call, sample: Sample) -> pd.Categorical:
    """The values of ``cause=``, in which empty text is missing."""
    coded = factorized(response_values(call.arguments["cause"], sample))
    empty = [value for value in coded.categories if _is_empty_text(value)]
    return coded.remove_categories(empty) if empty else coded


def _without_unknown_causes(call: Call, sample: Sample, unknown: Bools, missing: str) -> Sample:
    """Drop the events that have no cause. That is never at random, so the user is always told."""
    fault = (
        f"In {call.label}, {call.arguments['cause'].text!r} is missing in {sample.rows(unknown)} "
        "with an event."
    )
    advice = (
        "Give them a cause of their own, or if they had no event, leave their right bound missing."
    )
    if missing == "raise":
        raise MissingDataError(f"{fault} {advice}")
    kept = sample.without(unknown, "an event of no cause")
    warn(f"{fault} They are dropped, which understates the risks. {advice}", SpecificationWarning)
    return kept


def _check_against_bounds(
    call: Call, sample: Sample, event: Bools, has_cause: Bools, censored: Any
) -> None:
    """The right bound and the cause must agree on whether each row had an event."""
    advice = (
        "A censored row has no right bound: leave it missing. If that value is a cause, pass "
        "censored=None."
    )
    fault = "{right} says that there was an event, but {cause} is the censored value {censored},"
    refuse_rows(call, sample, event & ~has_cause, fault, advice, censored=show(censored))
    advice = (
        "An event needs a right bound, equal to the left one if its time is exact. For a censored "
        "row, leave the cause blank, or say which value means no event with censored=."
    )
    refuse_rows(
        call, sample, ~event & has_cause, "{cause} names a cause, but {right} is missing,", advice
    )


def read_causes_at_visits(
    call: Call, sample: Sample, censored: Any, missing: str
) -> CausesAtVisits:
    """Read ``Interval(left, right, entry, cause)``. A row with no right bound needs no cause."""
    if _is_blank(censored):
        # A blank cause already means no event here, and no other value does.
        censored = None
    any_cause, knot_times, sample = read_interval(call, sample, missing)
    coded = _coded_causes(call, sample)
    unknown = any_cause.event & (coded.codes < 0)
    if unknown.any():
        sample = _without_unknown_causes(call, sample, unknown, missing)
        return read_causes_at_visits(call, sample, censored, missing)
    require_events(any_cause.event, np.ones(len(sample)), call.label)

    expression = call.arguments["cause"]
    name = f"In {call.label}, {expression.text!r}"
    _check_count(name, list(coded.categories))
    declared = [
        value for value in _declared_levels(expression, sample) if not _is_empty_text(value)
    ]
    causes = _sorted_causes(name, coded, declared, censored)
    has_cause = np.zeros(len(sample), dtype=bool)
    for rows in causes.values():
        has_cause |= rows
    _check_against_bounds(call, sample, any_cause.event, has_cause, censored)
    return CausesAtVisits(any_cause, causes, knot_times, sample)
