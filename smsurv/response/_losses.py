"""Where dropped rows may take a toll that the count of all events does not show."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from smsurv._messages import show
from smsurv._table import Column, Table, factorized, is_missing
from smsurv._types import Bools
from smsurv.formula._calls import Call
from smsurv.formula._expression import Expression
from smsurv.formula._missing import trial_values
from smsurv.response._sample import Sample

# A column with more values than this holds times or diagnoses, and not causes to model.
MOST_CAUSES = 30
# Last rows are dropped selectively if their count is this many standard deviations above what
# chance gives, which values missing at random almost never reach.
_BEYOND_CHANCE = 4
# To cut a smaller share of the subjects short moves a fit too little for a warning.
_CUT_SHARE = 0.05


def _one_column(expression: Expression, table: Table) -> Column | None:
    """The values on rows that may be incomplete; None for a constant, or if they are no column."""
    values = trial_values(expression, table) if expression.columns else None
    return None if values is None or values.ndim > 1 else values


def _times(expression: Expression, table: Table) -> np.ndarray | None:
    """Likewise, and None unless they are numbers. Any other type is refused later."""
    values = _one_column(expression, table)
    return values if isinstance(values, np.ndarray) and values.dtype.kind in "iuf" else None


def _causes(response: Call, table: Table, event: Bools) -> dict[str, Bools]:
    """The rows of each cause, if the events have several."""
    if response.name == "Counts":
        return {}
    expression = response.arguments.get("event", response.arguments.get("cause"))
    values = None if expression is None else _one_column(expression, table)
    if expression is None or values is None:
        return {}
    causes = factorized(values[event]).categories
    if not 1 < len(causes) <= MOST_CAUSES:
        return {}
    return {
        f"rows in which {expression.text!r} is {show(cause)}": event & np.asarray(values == cause)
        for cause in causes
    }


def _transitions(illness: Call, table: Table, dead: Bools) -> dict[str, Bools]:
    """The rows of each transition that is seen in an illness-death model."""
    first_seen_ill = _times(illness.arguments["right"], table)
    if first_seen_ill is None:
        return {}
    ill = np.isfinite(first_seen_ill)
    return {
        "onsets of illness": ill,
        "deaths after illness": dead & ill,
        "deaths of those never seen ill": dead & ~ill,
    }


def kinds_of_event(
    responses: Sequence[Call], terminal: Sequence[str], table: Table, event: Bools
) -> dict[str, Bools]:
    """The rows of each cause, transition and terminal event.

    Parameters
    ----------
    responses : sequence of Call
        One response, or those of illness and of death.
    terminal : sequence of str
        The columns that flag terminal events.
    table : Table
        All the rows, the incomplete ones included.
    event : ndarray of shape (rows,)
        The rows in which the last response has an event of any kind.

    Returns
    -------
    dict
        The rows of each kind, under the plural noun by which a warning calls them.
    """
    kinds = _causes(responses[-1], table, event)
    if len(responses) > 1 and responses[0].name == "Interval":
        kinds.update(_transitions(responses[0], table, event))
    for name in terminal:
        kinds[f"terminal events in {name!r}"] = np.asarray(table[name] == 1)
    return kinds


def subjects_cut_short(response: Call, sample: Sample, incomplete: Bools) -> int:
    """The subjects who lose their last row and keep an earlier one, if chance cannot explain it.

    If a share p_i of subject i's rows is dropped at random, the last is among them with the
    chance p_i. So the count has the mean ``sum_i p_i`` and the variance ``sum_i p_i (1 - p_i)``.

    Parameters
    ----------
    response : Call
    sample : Sample
        All the rows. Its argument ``groups``, if it has one, names the subjects.
    incomplete : ndarray of shape (rows,)
        The rows that are dropped.

    Returns
    -------
    int
        0 if they are few, or no more than chance gives.
    """
    if not (incomplete.any() and "groups" in sample.labels and "start" in response.arguments):
        return 0
    stop = _times(response.arguments["stop"], sample.table)
    if stop is None:
        return 0
    subjects = factorized(sample.arguments["groups"]).codes
    rows = pd.DataFrame({"subject": subjects, "stop": stop, "dropped": incomplete})
    placed = rows[(subjects >= 0) & ~is_missing(stop)]
    dropped = placed.sort_values("stop", kind="stable").groupby("subject")["dropped"]
    shares = dropped.mean()
    stays = shares < 1
    cut_short = int(dropped.last()[stays].sum())
    expected = shares[stays].sum()
    deviation = np.sqrt((shares * (1 - shares)).sum())
    is_selective = cut_short > expected + _BEYOND_CHANCE * deviation
    return cut_short if is_selective and cut_short > _CUT_SHARE * len(shares) else 0
