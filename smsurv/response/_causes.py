"""The response ``Surv(time, cause)`` of competing risks."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from smsurv._messages import count, listing, show, warn
from smsurv._table import factorized, levels_to_check, warn_of_missing_codes
from smsurv._types import Bools
from smsurv.formula._expression import Expression
from smsurv.formula._parse import Call
from smsurv.response._sample import Sample
from smsurv.response._survival import Survival, read_survival, require_events, response_values

# A column with more values than this holds times or diagnoses, and not causes to model.
_MOST_CAUSES = 30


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


def _check_none_censored(
    name: str, values: Sequence[Any], censored: Any, declared: Sequence[Any], sample: Sample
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


def _rows_of_causes(call: Call, sample: Sample, censored: Any) -> dict[Hashable, Bools]:
    expression = call.arguments["event"]
    name = f"In {call.label}, {expression.text!r}"
    coded = factorized(response_values(expression, sample))
    values: list[Any] = [_plain(value) for value in coded.categories]
    if (coded.codes < 0).any():
        raise ValueError(
            f"{name} has no value in {sample.rows(coded.codes < 0)}. Give each a cause."
        )
    if len(values) > _MOST_CAUSES:
        raise ValueError(
            f"{name} has {len(values):,} values, too many for causes. Pool the rare ones."
        )
    declared = _declared_levels(expression, sample)
    if censored is not None and censored not in values:
        _check_none_censored(name, values, censored, declared, sample)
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


def read_causes(
    call: Call, sample: Sample, censored: Any
) -> tuple[Survival, dict[Hashable, Bools], Sample]:
    """The response with any cause as its event, and the rows of each cause, in sorted order."""
    causes = _rows_of_causes(call, sample, censored)
    any_cause = np.zeros(len(sample), dtype=bool)
    for rows in causes.values():
        any_cause |= rows
    require_events(any_cause, np.ones(len(sample)), call.label)
    survival, kept = read_survival(call, sample, any_cause)
    if kept is not sample:
        is_kept = np.isin(sample.positions, kept.positions)
        causes = {cause: rows[is_kept] for cause, rows in causes.items()}
    return survival, causes, kept
