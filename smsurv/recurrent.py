"""The layouts of recurrent events that the Cox-type methods are fitted to."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from smsurv._messages import check_choice
from smsurv._table import as_frame, column_of
from smsurv._types import Bools, Ints
from smsurv.formula._calls import Call
from smsurv.formula._expression import Expression
from smsurv.response._histories import Histories
from smsurv.response._sample import Sample
from smsurv.response._selection import Selection

__all__ = ["layout"]


class _Arrangement(NamedTuple):
    """For each row of a layout: the row of the histories that it copies, its rank and its event."""

    rows: Ints
    rank: Ints
    event: Bools


def layout(
    data: Any,
    kind: str,
    id: str = "id",
    start: str = "start",
    stop: str = "stop",
    event: str = "event",
    max_events: int | None = None,
) -> pd.DataFrame:
    """Arrange recurrent events for `smsurv.CoxModel`.

    Fit the result with ``strata(stratum)`` in the formula and ``groups=id``. A row's rank is one
    more than the number of its subject's earlier events.

    Parameters
    ----------
    data : DataFrame
        Each row is one at-risk interval, in any order. The frame is not changed.
    kind : {"ag", "pwp-total", "pwp-gap", "wlw", "lwa"}
        Andersen-Gill: the rows as they are, in one stratum. Prentice-Williams-Peterson: a stratum
        per rank, on the total time or on the time since the last event. Wei-Lin-Weissfeld: for
        each rank, every subject from the origin to that event. Lee-Wei-Amato: likewise, for the
        ranks that the subject reaches, in one stratum.
    id, start, stop, event : str
        The columns that hold the subject, the two ends of the interval, and the flag of an event
        at its stop.
    max_events : int, optional
        Drop the rows of higher rank. No stratum is made for a rank that nobody reaches.

    Returns
    -------
    DataFrame
        Every column of `data`, with the times and events rewritten, and ``stratum``; by subject,
        then time. Rows with no time at risk are left out.

    Examples
    --------
    >>> rows = {"id": [1, 1, 2], "start": [0, 2, 0], "stop": [2, 5, 4], "event": [1, 0, 0]}
    >>> layout(rows, "pwp-gap")
       id  start  stop  event  stratum
    0   1    0.0   2.0      1        1
    1   1    0.0   3.0      0        2
    2   2    0.0   4.0      0        1
    """
    check_choice("kind", kind, ("ag", "pwp-total", "pwp-gap", "wlw", "lwa"))
    if max_events is not None and not (isinstance(max_events, int | np.integer) and max_events > 0):
        raise ValueError(f"max_events must be a whole number of at least 1, not {max_events!r}.")
    frame = as_frame(data)
    if "stratum" in frame.columns:
        raise ValueError(
            "The data already have a column 'stratum', which layout writes. Rename it."
        )
    histories, sample = _read_histories(frame, id, {"start": start, "stop": stop, "event": event})
    arrangement = _arrange(histories, kind, max_events)

    rows = arrangement.rows
    table = frame.iloc[sample.positions[rows]].reset_index(drop=True)
    event_type = bool if table[event].dtype == bool else int
    table[event] = arrangement.event.astype(event_type)
    if kind == "pwp-gap":
        origin = histories.last_event_time()[rows]
        table[start] = histories.survival.start[rows] - origin
        table[stop] = histories.survival.stop[rows] - origin
    return table.assign(stratum=1 if kind in ("ag", "lwa") else arrangement.rank)


def _read_histories(
    frame: pd.DataFrame, id: str, columns: dict[str, str]
) -> tuple[Histories, Sample]:
    """Read and check the rows as a model would. `columns` names each argument of ``Surv``."""
    # A placeholder stands for the column, whose name need not be valid in a formula.
    arguments = {
        argument: Expression(name, "_c0", {"_c0": name}, False)
        for argument, name in columns.items()
    }
    call = Call("Surv", f"Surv({', '.join(columns.values())})", arguments)
    sample = Selection([call], arguments={"groups": id}).draw(frame)
    if sample.dropped:
        incomplete = [name for name in (id, *columns.values()) if column_of(frame, name).hasnans]
        raise ValueError(
            f"{', '.join(map(repr, incomplete))} is missing in {len(frame) - len(sample):,} of the "
            "rows, so the events cannot be ranked. Fill them in, or drop these subjects."
        )
    return Histories.read(call, sample)


def _arrange(histories: Histories, kind: str, max_events: int | None) -> _Arrangement:
    """Choose the rows of a layout, by subject, then rank, then time."""
    rank = histories.earlier_events() + 1
    highest_rank = rank.max() if max_events is None else min(max_events, rank.max())
    rows = histories.order[rank[histories.order] <= highest_rank]
    arrangement = _Arrangement(rows, rank[rows], histories.survival.event[rows])
    if kind == "wlw":
        last_rank = np.full(len(histories), highest_rank)
    elif kind == "lwa":
        last_rank = np.minimum(rank[histories.last], highest_rank)
    else:
        return arrangement
    return _copy_to_later_ranks(arrangement, histories.subjects[rows], last_rank)


def _copy_to_later_ranks(original: _Arrangement, subjects: Ints, last_rank: Ints) -> _Arrangement:
    """Put each row at risk of its subject's later events too, as the marginal methods do.

    `subjects` holds the subject of each row, and `last_rank` the highest rank of each subject. A
    row keeps its event only at its original rank.
    """
    n_copies = last_rank[subjects] - original.rank + 1
    source = np.repeat(np.arange(len(subjects)), n_copies)
    first_copy = np.cumsum(n_copies) - n_copies
    ranks_ahead = np.arange(len(source)) - first_copy[source]
    rank = original.rank[source] + ranks_ahead
    event = original.event[source] & (ranks_ahead == 0)
    order = np.lexsort((rank, subjects[source]))
    return _Arrangement(original.rows[source[order]], rank[order], event[order])
