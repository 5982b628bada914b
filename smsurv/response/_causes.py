"""The response ``Surv(time, cause)`` of competing risks."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from smsurv._messages import count, listing, show
from smsurv._table import factorized
from smsurv._types import Bools
from smsurv.formula._parse import Call
from smsurv.response._sample import Sample
from smsurv.response._survival import Survival, read_survival, require_events

_MOST_CAUSES = 30


def _plain(value: Any) -> Hashable:
    """A cause as it is written in labels: 1, not 1.0."""
    value = value.item() if isinstance(value, np.generic) else value
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _flags(call: Call, sample: Sample, censored: Any) -> dict[Hashable, Bools]:
    expression = call.arguments["event"]
    coded = factorized(expression.evaluate(sample.table))
    values, name = (
        [_plain(value) for value in coded.categories],
        f"In {call.label}, {expression.text!r}",
    )
    if (coded.codes < 0).any():
        raise ValueError(
            f"{name} has no value in {sample.rows(coded.codes < 0)}. Give each a cause."
        )
    if len(values) > _MOST_CAUSES:
        raise ValueError(
            f"{name} has {len(values):,} values, too many for causes. Pool the rare ones."
        )
    declared = (
        []
        if expression.column is None
        else getattr(sample.frame[expression.column].dtype, "categories", [])
    )
    if censored is not None and censored not in values and censored not in list(declared):
        if any(isinstance(value, str) for value in [*values, censored]) or censored != 0:
            raise ValueError(
                f"{name} holds {listing(values)} in its {count(len(sample))}, and never the "
                "censored value "
                f"{show(censored)}. Say which means no event with censored=, or pass "
                "censored=None if none does."
            )
    for value in pd.Index(declared):
        if value not in values and value != censored:
            raise ValueError(
                f"{name} declares the cause {show(value)}, which has no events. Pool it with "
                "another, or drop it with .cat.remove_unused_categories()."
            )
    flags = {value: coded.codes == j for j, value in enumerate(values) if value != censored}
    return dict(sorted(flags.items(), key=lambda item: (isinstance(item[0], str), item[0])))


def read_causes(
    call: Call, sample: Sample, censored: Any
) -> tuple[Survival, dict[Hashable, Bools], Sample]:
    """The response with any cause as its event, and the rows of each cause, in sorted order."""
    flags = _flags(call, sample, censored)
    event = np.any([np.zeros(len(sample), dtype=bool), *flags.values()], axis=0)
    require_events(event, np.ones(len(sample)), call.label)
    survival, kept = read_survival(call, sample, event)
    rows = slice(None) if kept is sample else np.isin(sample.positions, kept.positions)
    return survival, {cause: own[rows] for cause, own in flags.items()}, kept
