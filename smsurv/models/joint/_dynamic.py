"""Dynamic predictions: the events that lie ahead of a subject, given its history."""

from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from smsurv._messages import count, listing
from smsurv._table import Table
from smsurv._types import Bools, Floats
from smsurv.hazard._features import group_sums
from smsurv.models.joint._entry import truncated_rows, truncation_columns
from smsurv.models.joint._quantities import JointQuantities, log_integral
from smsurv.prediction._dual import Dual
from smsurv.prediction._engine import PredictionEngine
from smsurv.prediction._evaluator import HazardEvaluator
from smsurv.prediction._far_rows import warn_of_far_rows
from smsurv.prediction._new_rows import check_times, read_covariates, read_table
from smsurv.prediction._one_hazard import Conditional, hazard_quantity
from smsurv.prediction._quantity import Quantity
from smsurv.prediction._results import Estimates
from smsurv.response._histories import Histories
from smsurv.response._sample import Sample, partition
from smsurv.response._selection import Selection

# A batch holds about this many panels, each with a full gradient at every node. A row has one panel
# per horizon, and about this many more.
_BATCH_PANELS = 3000
_EXTRA_PANELS = 20


class Target(NamedTuple):
    """What is predicted.

    Attributes
    ----------
    process : hashable or None
        The key of the process whose events count, or None for any terminal event.
    first_only : bool
        Whether only the next event counts, which gives a risk, or all, which gives a mean.
    """

    process: Hashable
    first_only: bool = True


def _clock_zero(quantities: JointQuantities, histories: Histories, key: Hashable) -> Floats | float:
    """The time from which the clock of a process runs, on each row."""
    if quantities.gap_time and key not in quantities.deaths:
        return histories.last_event_time()
    return 0.0


def _next_clock_zero(quantities: JointQuantities, histories: Histories, key: Hashable) -> Floats:
    """The time from which the clock of a process runs once each subject's history has ended."""
    if not quantities.gap_time or key != quantities.recurrent:
        return np.zeros(len(histories))
    survival = histories.survival
    return np.where(survival.event, survival.stop, histories.last_event_time())[histories.last]


class _Outlook:
    """Subjects who are alive at the end s of their histories, under some raw coefficients.

    ``I(t)`` is a subject's integral over its frailties, with the recurrences seen by s, and with
    the terminal hazards accumulated up to t: from time 0 if its first row is `truncated`. All duals
    here have gradients in the raw coefficients, because the past and the future are evaluated on
    different rows.
    """

    def __init__(
        self,
        quantities: JointQuantities,
        quantity: Quantity,
        table: Table,
        histories: Histories,
        truncated: Bools,
        raw: Floats,
    ) -> None:
        self.quantities = quantities
        self.histories = histories
        self.truncated = truncated
        self.draws = len(np.atleast_2d(raw))
        self.future = quantities.evaluator(quantity, table.take(histories.last), raw)
        past = quantities.evaluator(quantity, table, raw)
        survival = histories.survival
        self.start = self._for_each_draw(survival.stop[histories.last])
        self.recurrences = self._for_each_draw(np.bincount(histories.subjects, survival.event))
        self.past_cumhaz = {key: self._accumulated(past, key) for key in quantities.hazards}
        self.extras = [self._in_raw(self.future.extra(place)) for place in quantities.extras]
        self.log_integral_now = self._log_integral(self.past_cumhaz)

    def _for_each_draw(self, values: Floats) -> Floats:
        """Values as a column, repeated for each draw of the coefficients."""
        return np.tile(values, self.draws)[:, None]

    def _in_raw(self, dual: Dual) -> Dual:
        return self.future.jacobian(dual).reshape(*dual.value.shape)

    def _accumulated(self, past: HazardEvaluator, key: Hashable) -> Dual:
        """Each subject's cumulative hazard of a process over its rows, of shape (size, 1)."""
        histories = self.histories
        zero = _clock_zero(self.quantities, histories, key)
        row_starts = histories.survival.start
        if key in self.quantities.deaths:
            row_starts = np.where(self.truncated, 0, row_starts)
        starts = self._for_each_draw(row_starts - zero)
        stops = self._for_each_draw(histories.survival.stop - zero)
        by_row = past.jacobian(past.between(key, starts, stops))
        first_of_draw = np.arange(self.draws)[:, None] * len(histories)
        subjects = (first_of_draw + histories.subjects).ravel()
        stacked = np.column_stack([by_row.value, by_row.gradient])
        sums = group_sums(stacked, subjects, self.future.size)
        return Dual(sums[:, :1], sums[:, None, 1:])

    def _cumhaz_by(self, times: Floats) -> dict[Hashable, Dual]:
        """The cumulative hazard of each process, with the terminal ones carried on to `times`."""
        cumhaz = dict(self.past_cumhaz)
        for key in self.quantities.deaths:
            cumhaz[key] = cumhaz[key] + self._in_raw(self.future.cumhaz(key, self.start, times))
        return cumhaz

    def _log_integral(self, cumhaz: dict[Hashable, Dual], process: Hashable = None) -> Dual:
        """``log I``; with `process`, the integrand holds that process's multiplier once more."""
        events: dict[Hashable, Floats | int] = dict.fromkeys(cumhaz, 0)
        events[self.quantities.recurrent] = self.recurrences
        if process is not None:
            events[process] = events[process] + 1
        association = self.quantities.association
        return log_integral(association, list(events.values()), list(cumhaz.values()), self.extras)

    def _terminal_risk(self, times: Floats) -> Dual:
        """The risk of any terminal event, ``1 - I(t) / I(s)``."""
        cumhaz = self.log_integral_now - self._log_integral(self._cumhaz_by(times))
        return (1 - cumhaz.decay()).zero_where(times == self.start)

    def _expected_events(self, times: Floats, target: Target) -> Dual:
        """The integral of ``h_j(v) I_j(v) / I(s)``, taken on the clock of the target's process."""
        quantities = self.quantities
        key = target.process
        zero = self._for_each_draw(_next_clock_zero(quantities, self.histories, key))
        start = self.start - zero

        def cumhaz_by(at: Floats) -> dict[Hashable, Dual]:
            # Rounding must not carry a time to before the start.
            cumhaz = self._cumhaz_by(np.maximum(at + zero, self.start))
            if key == quantities.recurrent and target.first_only:
                cumhaz[key] = cumhaz[key] + self._in_raw(self.future.cumhaz(key, start, at))
            return cumhaz

        def decay(at: Floats) -> Dual:
            return self.log_integral_now - self._log_integral(cumhaz_by(at))

        def density(at: Floats) -> Dual:
            hazard = self._in_raw(self.future.hazard(key, at))
            return hazard * (self._log_integral(cumhaz_by(at), key) - self.log_integral_now).exp()

        keys = list(dict.fromkeys([key, *quantities.deaths]))
        terminal_cuts = self.future.cuts(quantities.deaths, self.start, times) - zero
        return self.future.integral(density, keys, start, times - zero, decay, terminal_cuts)

    def predict(self, times: Floats, target: Target) -> Dual:
        """The risk, or the mean number of events, between s and each time.

        The risk of any terminal event is ``1 - I(t) / I(s)``. The expected number of events of the
        process j is the integral of ``h_j(v) I_j(v) / I(s)``, where ``I_j`` also holds the
        multiplier of j. For a cause that is its risk. For the risk of the next recurrence, the
        cumulative intensity of the recurrences in ``I_j`` is carried on to v too.

        Parameters
        ----------
        times : ndarray of shape (size, T)
        target : Target

        Returns
        -------
        Dual of shape (size, T)
        """
        if target.process is None or self.quantities.deaths == [target.process]:
            return self._terminal_risk(times)
        return self._expected_events(times, target)


def _read_histories(quantities: JointQuantities, frame: pd.DataFrame) -> tuple[Histories, Sample]:
    """The user's rows as the histories of living subjects."""
    response = quantities.response
    subject_column = quantities.subject_column
    deaths = [str(key) for key in quantities.deaths if key in frame.columns]
    flags = [*deaths, *truncation_columns(quantities.truncation)]
    # The selection would drop an incomplete row, so refuse it first.
    read_table(frame, [*response.columns, *flags, subject_column], "history")
    given = Selection([response], (), flags, {"groups": subject_column}).draw(frame)
    histories, sample = Histories.read(response, given, deaths)
    unseen = pd.Index(given.arguments["groups"]).unique().difference(histories.labels)
    if len(unseen):
        raise ValueError(
            f"history has only empty rows for {count(len(unseen), 'subject')}: {listing(unseen)}. "
            "For a subject who has just entered, use get_prediction with start= and "
            "frailty='marginal'."
        )
    histories.refuse(
        histories.dead, "a terminal event", "The history must be that of subjects still alive."
    )
    return histories, sample


def _check_horizons(
    quantities: JointQuantities,
    quantity: Quantity,
    table: Table,
    histories: Histories,
    times: Floats,
    target: Target,
) -> None:
    """Check each hazard over the range of time in which the prediction reads it."""
    survival = histories.survival
    early = survival.stop[histories.last] > times.min()
    if early.any():
        raise ValueError(
            f"times holds {times.min():.6g}, which is before the last stop of "
            f"{count(early.sum(), 'subject')}: {listing(histories.labels[early])}."
        )
    first_entry = float(survival.start.min())
    of_deaths = replace(quantity, hazards=quantities.deaths)
    check_times(quantities, of_deaths, table, first_entry, times[None])
    recurrent = quantities.recurrent
    stops = survival.stop - _clock_zero(quantities, histories, recurrent)
    if target.process == recurrent:
        horizons = times.max() - _next_clock_zero(quantities, histories, recurrent)
        stops[histories.last] = np.maximum(stops[histories.last], horizons)
    of_recurrences = replace(quantity, hazards=[recurrent])
    check_times(quantities, of_recurrences, table, first_entry, stops[:, None])
    ends = survival.stop.copy()
    ends[histories.last] = times.max()
    warn_of_far_rows(quantities, of_deaths, table, survival.start, ends[:, None], "history")
    starts = survival.start - _clock_zero(quantities, histories, recurrent)
    warn_of_far_rows(quantities, of_recurrences, table, starts, stops[:, None], "history")


def dynamic_predictions(
    engine: PredictionEngine, history: pd.DataFrame, times: Floats, target: Target
) -> tuple[pd.DataFrame, Estimates]:
    """Each subject's risk or mean number of events by each time, as `_Outlook.predict` has it.

    Parameters
    ----------
    engine : PredictionEngine
        That of a joint model.
    history : DataFrame
    times : ndarray of shape (T,)
    target : Target

    Returns
    -------
    inputs : DataFrame
        One row for each subject and time.
    estimates : Estimates
    """
    quantities = engine.quantities
    assert isinstance(quantities, JointQuantities)
    # This says which hazards and coefficients are read; `_Outlook` has the formula.
    cumhaz = hazard_quantity("cumhaz", Conditional(quantities.deaths[0]), extras=quantities.extras)
    processes = list(quantities.hazards)
    ahead = processes if target.process == quantities.recurrent else quantities.deaths
    quantity = replace(cumhaz, hazards=ahead, also_reads=processes, depth=3)
    histories, sample = _read_histories(quantities, history)
    truncated = truncated_rows(histories, sample, quantities.truncation, quantities.gap_time)
    table = read_covariates(quantities, quantity, history.iloc[sample.positions], "history")
    _check_horizons(quantities, quantity, table, histories, times, target)

    def evaluation(raw: Floats) -> Iterator[Dual]:
        panels_per_row = len(np.atleast_2d(raw)) * (_EXTRA_PANELS + len(times))
        batch_rows = max(1, _BATCH_PANELS // panels_per_row)
        for rows in partition(len(table), histories.subjects, batch_rows):
            outlook = _Outlook(
                quantities, quantity, table.take(rows), histories.take(rows), truncated[rows], raw
            )
            yield outlook.predict(np.tile(times, (outlook.future.size, 1)), target).reshape(-1)

    subjects = histories.labels.repeat(len(times))
    inputs = pd.DataFrame(
        {quantities.subject_column: subjects, "t": np.tile(times, len(histories))}
    )
    link = "logit" if target.first_only else "log"
    return inputs, engine.estimates(evaluation, link, quantity, len(times))
