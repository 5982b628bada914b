"""The layouts of recurrent events that the Cox-type methods are fitted to."""

from typing import Any

import numpy as np
import pandas as pd

from smsurv._messages import check_choice
from smsurv._table import as_frame, column_of
from smsurv.formula._expression import Expression
from smsurv.formula._parse import Call
from smsurv.response._histories import Histories
from smsurv.response._sample import Sample
from smsurv.response._selection import Selection

__all__ = ["layout"]


def _read(frame: pd.DataFrame, id: str, **columns: str) -> tuple[Histories, Sample]:
    arguments = {
        key: Expression(name, "_c0", {"_c0": name}, False) for key, name in columns.items()
    }
    call = Call("Surv", f"Surv({', '.join(columns.values())})", arguments)
    sample = Selection([call], arguments={"groups": id}).draw(frame)
    if sample.dropped:
        lacking = [name for name in (id, *columns.values()) if column_of(frame, name).hasnans]
        raise ValueError(
            f"{', '.join(map(repr, lacking))} is missing in {len(frame) - len(sample):,} of the "
            "rows, so the events cannot be ranked. Fill them in, or drop these subjects."
        )
    return Histories.read(call, sample)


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
        One row an interval at risk, in any order. It is not changed.
    kind : {"ag", "pwp-total", "pwp-gap", "wlw", "lwa"}
        Andersen-Gill: the rows as they are, in one stratum. Prentice-Williams-Peterson: a stratum
        a rank, on the total time or on the time since the last event. Wei-Lin-Weissfeld: for each
        rank, every subject from the origin to that event. Lee-Wei-Amato: likewise, for the ranks
        that the subject reaches, in one stratum.
    id, start, stop, event : str
        The columns.
    max_events : int, optional
        Drop the rows of higher rank. No stratum is made for a rank that nobody reaches.

    Returns
    -------
    DataFrame
        Every column of `data`, with the times and events rewritten, and ``stratum``; by subject,
        then time. Rows with no time at risk are left out.
    """
    check_choice("kind", kind, ("ag", "pwp-total", "pwp-gap", "wlw", "lwa"))
    if max_events is not None and not (isinstance(max_events, int | np.integer) and max_events > 0):
        raise ValueError(f"max_events must be a whole number of at least 1, not {max_events!r}.")
    frame = as_frame(data)
    if "stratum" in frame.columns:
        raise ValueError(
            "The data already have a column 'stratum', which layout writes. Rename it."
        )
    histories, sample = _read(frame, id, start=start, stop=stop, event=event)
    rank, survival = histories.earlier_events() + 1, histories.survival
    highest = rank.max() if max_events is None else min(max_events, rank.max())
    rows = histories.order[rank[histories.order] <= highest]
    stratum, flagged = rank[rows], survival.event[rows]
    if kind in ("wlw", "lwa"):
        reach = (
            np.minimum(rank[histories.last], highest)
            if kind == "lwa"
            else np.full(len(histories), highest)
        )
        copies = reach[histories.subjects[rows]] - rank[rows] + 1
        later = np.arange(copies.sum()) - np.repeat(np.cumsum(copies) - copies, copies)
        rows = np.repeat(rows, copies)
        order = np.lexsort((rank[rows] + later, histories.subjects[rows]))
        rows, later = rows[order], later[order]
        stratum, flagged = rank[rows] + later, survival.event[rows] & (later == 0)
    out = frame.iloc[sample.positions[rows]].reset_index(drop=True)
    out[event] = flagged if out[event].dtype == bool else flagged.astype(int)
    if kind == "pwp-gap":
        origin = histories.last_event_time()[rows]
        out[start], out[stop] = survival.start[rows] - origin, survival.stop[rows] - origin
    return out.assign(stratum=1 if kind in ("ag", "lwa") else stratum)
