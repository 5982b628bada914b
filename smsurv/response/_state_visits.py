"""``Visit(time, state)``: the states of a graph as visits show them, checked."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from smsurv._messages import listing
from smsurv._table import factorized
from smsurv._types import Bools, Floats, Ints
from smsurv.formula._calls import Call
from smsurv.formula._parse import RightSide
from smsurv.response._codes import warn_of_coded_times
from smsurv.response._graph import moves_heading
from smsurv.response._histories import Histories
from smsurv.response._observations import Observations, latest
from smsurv.response._readings import Readings
from smsurv.response._sample import Sample
from smsurv.response._state_rows import StateSelection, places_in, read_states, subject_histories
from smsurv.response._survival import Survival, read_times
from smsurv.response._ties import tied

# The order of a subject's rows at one time: visits, then dated entries. At the first time, a row
# of unknown state comes last instead, so that any known state is the first.
_KNOWN, _UNKNOWN, _STILL_IN_EXACT, _EXACT, _FINAL, _UNKNOWN_AT_FIRST = range(6)


def _differs(values: Any) -> Bools:
    """Whether each value is the first, or differs from the one before."""
    return np.append(True, values[1:] != values[:-1])


@dataclass(frozen=True, eq=False)
class StateVisits:
    """Rows that each show a subject's state at one time.

    Attributes
    ----------
    histories : Histories
        The subjects. Each row starts and stops at its time.
    values : ndarray of shape (rows,)
        Each row's place among the values of `readings`.
    """

    readings: Readings
    histories: Histories
    values: Ints

    @property
    def time(self) -> Floats:
        return self.histories.survival.stop

    def take(self, rows: Ints) -> "StateVisits":
        """Some rows."""
        return StateVisits(self.readings, self.histories.take(rows), self.values[rows])

    @cached_property
    def _ranks(self) -> Ints:
        """What orders the rows that a subject has at one time."""
        readings = self.readings
        known = readings.known[self.values]
        ranks = np.select(
            [known < 0, readings.final[known], readings.exact[known]],
            [_UNKNOWN, _FINAL, _EXACT],
            _KNOWN,
        )
        order = np.lexsort((ranks, self.time, self.histories.subjects))
        first = _differs(self.histories.subjects[order])
        same_time_from = latest(first | _differs(self.time[order]))
        at_first_time = first[same_time_from]
        last_known = known[order][latest(known[order] >= 0)]
        unchanged = ~at_first_time & (known[order] == last_known[same_time_from - 1])
        ranks[order[unchanged & (ranks[order] == _EXACT)]] = _STILL_IN_EXACT
        ranks[order[at_first_time & (ranks[order] == _UNKNOWN)]] = _UNKNOWN_AT_FIRST
        return ranks

    @cached_property
    def order(self) -> Ints:
        """The rows by subject, then time. The other flags of this class are in this order."""
        return np.lexsort((self._ranks, self.time, self.histories.subjects))

    @cached_property
    def _first(self) -> Bools:
        return _differs(self.histories.subjects[self.order])

    @cached_property
    def _known(self) -> Ints:
        return self.readings.known[self.values[self.order]]

    @cached_property
    def _is_entry(self) -> Bools:
        """A row in an exact state is its entry, unless the subject was last known to be in it."""
        known = self._known
        is_entry = np.zeros(len(known), dtype=bool)
        for state in np.flatnonzero(self.readings.exact):
            rules_out = self.readings.chances[self.values[self.order], state] == 0
            last_word = latest(self._first | rules_out | (known == state))
            is_entry[1:] |= (known[1:] == state) & (known[last_word[:-1]] != state)
        return is_entry & ~self._first

    @cached_property
    def _begins_observation(self) -> Bools:
        return self._first | _differs(self.time[self.order]) | self._is_entry

    def _by_row(self, flags: Bools) -> Bools:
        """Some flags that are in `order`, in the order of the rows."""
        by_row = np.empty(len(flags), dtype=bool)
        by_row[self.order] = flags
        return by_row

    def _rows_of(self, observations: Ints) -> Bools:
        """Flag the rows of some observations."""
        flags = np.zeros(len(self.observations), dtype=bool)
        flags[observations] = True
        return self._by_row(flags[np.cumsum(self._begins_observation) - 1])

    @cached_property
    def observations(self) -> Observations:
        begins = np.flatnonzero(self._begins_observation)
        ends = np.append(begins[1:], len(self.order))
        chances = self.readings.chances[self.values[self.order]]
        return Observations(
            readings=self.readings,
            rows=self.order[ends - 1],
            time=self.time[self.order[begins]],
            first=self._first[begins],
            entry=np.where(self._is_entry[begins], self._known[begins], -1),
            chances=np.multiply.reduceat(chances, begins),
        )

    @property
    def entries(self) -> Bools:
        """The rows that are dated entries."""
        return self._by_row(self._is_entry)

    @property
    def begin_gaps(self) -> Bools:
        """The rows whose covariates hold over a gap."""
        return self._rows_of(self.observations.gap_ends - 1)

    @property
    def before_any_known_state(self) -> Bools:
        """The rows before the first in which their subject's state is known."""
        known = self._known >= 0
        return self._by_row(~known[latest(self._first | known)])

    def check(self) -> None:
        """Refuse histories that cannot have happened, or that have no beginning."""
        refuse = self.histories.refuse
        refuse(
            self._by_row(self._first & (self._known < 0)),
            "a first visit whose state is not known",
            "The model conditions on the first state. Give it, or drop the rows before the first "
            "known state.",
        )
        observations = self.observations
        ranks = self._ranks[self.order]
        unordered = self._is_entry & ~_differs(self.time[self.order]) & ~_differs(ranks)
        contradictions = np.flatnonzero(~observations.chances.any(axis=1))
        refuse(
            self._rows_of(contradictions) | self._by_row(unordered),
            "two states at one time",
            "Correct the times or the states. Only a dated entry, into a state of exact=, may "
            "share its time with a visit.",
        )
        impossible = observations.impossible()
        values = self.values[observations.rows]
        label = self.readings.label
        pairs = np.unique(np.column_stack([values[impossible - 1], values[impossible]]), axis=0)
        steps = listing(f"{label(before)}, then {label(after)}" for before, after in pairs)
        advice = "Correct these rows, or add the transitions that they need."
        if np.any(self.readings.exact & ~self.readings.final):
            advice += " Every entry into a state of exact= must have its row."
        refuse(
            self._rows_of(impossible),
            f"successive states with no path between them ({steps})",
            advice,
        )

    def check_repeats(self, columns: Mapping[str, Any]) -> None:
        """Refuse repeats of a visit that disagree on a covariate of the gap that follows.

        Only the order of the rows would say which value holds.
        """
        repeats = ~self._begins_observation & ~_differs(self._ranks[self.order])
        repeats &= self.begin_gaps[self.order]
        if not repeats.any():
            return
        for name, values in columns.items():
            codes = factorized(values).codes
            self.histories.refuse(
                self._by_row(repeats & _differs(codes[self.order])),
                f"a repeated visit with another value of {name!r}",
                "It is unclear which value holds until the next visit. Keep one of the rows.",
            )

    def changes(self) -> dict[tuple[int, int], Ints]:
        """The rows whose known state is not the last one known, by the pair of those states."""
        places = np.flatnonzero(self._known >= 0)
        states = self._known[places]
        subjects = self.histories.subjects[self.order[places]]
        changed = np.flatnonzero(~_differs(subjects) & _differs(states))
        pairs = pd.DataFrame({"before": states[changed - 1], "after": states[changed]})
        rows = self.order[places[changed]]
        by_pair = pairs.groupby(["before", "after"]).indices
        return {pair: rows[members] for pair, members in by_pair.items()}

    def to_frame(self) -> pd.DataFrame:
        columns = {"time": self.time, "state": self.values, "entry": self.entries}
        return pd.DataFrame(columns, copy=False)

    def counts(self) -> dict[str, float]:
        """What a summary says of the visits. A move is a change between successive known states."""
        graph = self.readings.graph
        changes = self.changes()
        ends = self.observations.gap_ends
        times = self.observations.time
        counts: dict[str, float] = {"Subjects": len(self.histories), "Gaps": len(ends)}
        for key in graph.transitions:
            counts[moves_heading(key)] = len(changes.pop(graph.ends(key), ()))
        optional = {
            "Changes by several moves": sum(map(len, changes.values())),
            "Dated entries": int(self._is_entry.sum()),
            "Rows of uncertain state": int(np.sum(self._known < 0)),
        }
        counts.update({heading: number for heading, number in optional.items() if number})
        counts["Time followed"] = np.sum(times[ends] - times[ends - 1])
        return counts


def _read_visits(call: Call, sample: Sample, readings: Readings) -> StateVisits:
    time = read_times(call, "stop", sample)
    warn_of_coded_times(call, sample, time)
    _, time = tied(np.zeros(len(time)), time)
    values = read_states(call, "state", sample, readings.graph, readings.codes)
    no_events = np.zeros(len(time), dtype=bool)
    histories = subject_histories(Survival(call.label, time, time, no_events), sample)
    visits = StateVisits(readings, histories, values)
    visits.check()
    return visits


def _check_entries_survive(visits: StateVisits, kept: StateVisits, places: Ints) -> None:
    """Refuse to drop rows if the dated entries that follow a kept row would then be others."""
    entries = np.zeros(len(visits.time), dtype=bool)
    entries[places] = kept.entries
    subjects = visits.histories.subjects
    first_kept = np.full(len(visits.histories), np.inf)
    np.minimum.at(first_kept, subjects[places], kept.time)
    visits.histories.refuse(
        (entries != visits.entries) & (visits.time > first_kept[subjects]),
        "a dated entry that would be lost with the rows that lack a covariate",
        "The later visits would then be misread. Fill the covariates in, for example with the "
        "subject's last values, or drop these subjects.",
    )


def draw_visits(
    frame: pd.DataFrame,
    call: Call,
    readings: Readings,
    sides: Sequence[RightSide],
    arguments: Mapping[str, Any],
    subset: Any,
    missing: str,
) -> tuple[StateVisits, Sample]:
    """Read and check the visits, and keep those that have the covariates that they need.

    Parameters
    ----------
    frame : DataFrame
    call : Call
        The response.
    readings : Readings
    sides : sequence of RightSide
        A row needs their covariates if a gap follows it.
    arguments : dict
        ``groups`` and the weights. None stands for one that is not given.
    subset, missing
        As in ``from_formula``.

    Returns
    -------
    visits : StateVisits
    sample : Sample
        The same rows.
    """
    selection = StateSelection([call], (), (), arguments, subset, missing)
    whole = selection.draw(frame, warn=False)
    visits = _read_visits(call, whole, readings)

    graph = readings.graph
    changes = visits.changes().items()
    moves = {f"changes {graph.arrow(*pair)}": whole.positions[rows] for pair, rows in changes}
    needed = [whole.positions[visits.begin_gaps]] * len(sides)
    sample = replace(selection, right_sides=sides, needed=needed, moves=moves).draw(frame)
    kept = visits
    if len(sample) < len(whole):
        complete = visits.take(places_in(whole, sample))
        sample = sample.without(complete.before_any_known_state, "no known state before them")
        places = places_in(whole, sample)
        kept = visits.take(places)
        _check_entries_survive(visits, kept, places)
        kept.check()
    kept.check_repeats(
        {name: sample.table.columns[name] for side in sides for name in side.columns}
    )
    return kept, sample
