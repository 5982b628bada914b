"""Whether the steps of a saved baseline hold enough people to hide each of them.

A step of the baseline, with its slopes, gives the sums of the risks and of the covariates over its
risk set. Two successive steps then give those sums for the people who left or entered in between.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from smsurv._messages import show
from smsurv._saved import saved
from smsurv._types import Floats, Ints
from smsurv.design._strata import Strata
from smsurv.likelihood._risk_sets import EventTimes, RiskSets
from smsurv.models.cox._ranges import strata_in_words

# The usual smallest cell of a published table of health data.
FEWEST_PEOPLE = 10


def _reach_back(places: Ints, people: Ints, n_times: int, wanted: int) -> Ints:
    """For each event time, the latest place since which `wanted` people have had an occurrence.

    Parameters
    ----------
    places, people : ndarray of shape (occurrences,)
        The event time of each occurrence, in order, and whose it is.
    n_times, wanted : int

    Returns
    -------
    ndarray of shape (n_times,)
        -1 where fewer people have had one so far.
    """
    reach = np.full(len(places) + 1, -1)
    if wanted == 1 or np.bincount(people).max(initial=0) <= 1:
        reach[wanted:] = places[: max(len(places) - wanted + 1, 0)]
    else:
        # The most recent people, each with the place of their last occurrence, the oldest first.
        recent: dict[int, int] = {}
        for seen, (person, place) in enumerate(zip(people.tolist(), places.tolist(), strict=True)):
            recent.pop(person, None)
            recent[person] = place
            if len(recent) > wanted:
                del recent[next(iter(recent))]
            if len(recent) == wanted:
                reach[seen + 1] = next(iter(recent.values()))
    return reach[np.searchsorted(places, np.arange(n_times), "right")]


def _turnover(sets: RiskSets, people: Ints, x: Floats) -> tuple[Ints, Ints]:
    """The places, in order, at which a person's part in the risk sets differs from the last."""
    members = sets.members[0]
    covariates = pd.util.hash_pandas_object(pd.DataFrame(x), index=False).to_numpy()
    rows = np.tile(members.rows, 2)
    entries = pd.Series(np.repeat([1, -1], len(members.rows)))
    keys = [np.append(members.first, members.last), people[rows], covariates[rows]]
    # A row that only carries on from the one before it changes nothing.
    net_entries = entries.groupby(keys).sum()
    changes = net_entries.index[net_entries != 0]
    return changes.get_level_values(0).to_numpy(), changes.get_level_values(1).to_numpy()


@saved("census", "enough_events any_change enough_changes")
@dataclass(frozen=True, eq=False)
class Census:
    """How many people any run of event times holds, without saying who they are.

    Each attribute holds, for each event time, a place among the event times, or -1.

    Attributes
    ----------
    enough_events : ndarray of shape (K,)
        The latest place since which `FEWEST_PEOPLE` people have had an event.
    any_change, enough_changes : ndarray of shape (K,) or None
        Likewise for one person, and for `FEWEST_PEOPLE`, who entered or left the risk sets or
        changed covariates. None with one row per person: those with an event then leave too.
    """

    enough_events: Ints
    any_change: Ints | None
    enough_changes: Ints | None

    @classmethod
    def of(cls, sets: RiskSets, people: Ints, x: Floats) -> "Census":
        """The census of some risk sets, whose rows belong to `people` and have the columns `x`."""
        n_times = len(sets.grid)
        enough_events = _reach_back(sets.places, people[sets.events], n_times, FEWEST_PEOPLE)
        if np.bincount(people).max() == 1:
            return cls(enough_events, None, None)
        places, changing = _turnover(sets, people, x)
        any_change = _reach_back(places, changing, n_times, 1)
        return cls(enough_events, any_change, _reach_back(places, changing, n_times, FEWEST_PEOPLE))

    def check(self, grid: EventTimes, strata: Strata, times: Floats) -> None:
        """Raise unless every step between some sorted `times` holds enough people."""
        codes = np.repeat(np.arange(len(strata)), len(times)).reshape(len(strata), -1)
        ends = grid.up_to(np.broadcast_to(times, codes.shape), codes)
        firsts = np.column_stack([grid.bounds(len(strata))[:-1], ends[:, :-1]])
        lasts = ends - 1
        edges = np.append(0, times)

        too_few = (ends == firsts) | (self.enough_events[lasts] < firsts)
        if too_few.any():
            stratum, step = np.argwhere(too_few)[0]
            raise ValueError(
                f"Fewer than ten people have an event in the step from {show(edges[step])} to "
                f"{show(edges[step + 1])}{strata_in_words(strata, stratum)}, so the file could "
                f"disclose them. Every step needs at least {FEWEST_PEOPLE}: keep fewer times, "
                "further apart and within the follow-up."
            )
        if self.any_change is None or self.enough_changes is None:
            return
        differ = self.any_change[lasts[:, 1:]] > firsts[:, :-1]
        too_few = differ & (self.enough_changes[lasts[:, 1:]] <= firsts[:, :-1])
        if too_few.any():
            stratum, step = np.argwhere(too_few)[0]
            raise ValueError(
                f"Those at risk in the two steps from {show(edges[step])} to "
                f"{show(edges[step + 2])}{strata_in_words(strata, stratum)} differ by fewer than "
                "ten people, whom the difference of the steps could disclose. Leave out the time "
                f"{show(edges[step + 1])}."
            )
