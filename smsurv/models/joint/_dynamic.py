"""Dynamic predictions: the risk of a terminal event, given a subject's history."""

from collections.abc import Hashable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from smsurv._messages import count, listing
from smsurv._table import Table
from smsurv._types import Floats
from smsurv.hazard._features import group_sums
from smsurv.models.joint._quantities import JointQuantities, log_integral
from smsurv.prediction._dual import Dual
from smsurv.prediction._engine import PredictionEngine
from smsurv.prediction._evaluator import HazardEvaluator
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


def _clock_zero(quantities: JointQuantities, histories: Histories, key: Hashable) -> Floats | float:
    """The time from which the clock of a process runs, on each row."""
    if quantities.gap_time and key not in quantities.deaths:
        return histories.last_event_time()
    return 0.0


class _Outlook:
    """Subjects who are alive at the end s of their histories, under some raw coefficients.

    ``I(t)`` is a subject's integral over its frailties, with the recurrences seen by s, and with
    the terminal hazards accumulated up to t. All duals here have gradients in the raw coefficients,
    because the past and the future are evaluated on different rows.
    """

    def __init__(
        self,
        quantities: JointQuantities,
        quantity: Quantity,
        table: Table,
        histories: Histories,
        raw: Floats,
    ) -> None:
        self.quantities = quantities
        self.histories = histories
        self.draws = len(np.atleast_2d(raw))
        self.future = quantities.evaluator(quantity, table.take(histories.last), raw)
        past = quantities.evaluator(quantity, table, raw)
        survival = histories.survival
        self.start = self._for_each_draw(survival.stop[histories.last])
        self.recurrences = self._for_each_draw(np.bincount(histories.subjects, survival.event))
        self.past_cumhaz = {key: self._accumulated(past, key) for key in quantities.hazards}
        self.extras = [self._in_raw(self.future.extra(place)) for place in quantities.extras]
        self.log_integral_now = self._log_integral(self.start)

    def _for_each_draw(self, values: Floats) -> Floats:
        """Values as a column, repeated for each draw of the coefficients."""
        return np.tile(values, self.draws)[:, None]

    def _in_raw(self, dual: Dual) -> Dual:
        return self.future.jacobian(dual).reshape(*dual.value.shape)

    def _accumulated(self, past: HazardEvaluator, key: Hashable) -> Dual:
        """Each subject's cumulative hazard of a process over its rows, of shape (size, 1)."""
        histories = self.histories
        zero = _clock_zero(self.quantities, histories, key)
        starts = self._for_each_draw(histories.survival.start - zero)
        stops = self._for_each_draw(histories.survival.stop - zero)
        by_row = past.jacobian(past.between(key, starts, stops))
        first_of_draw = np.arange(self.draws)[:, None] * len(histories)
        subjects = (first_of_draw + histories.subjects).ravel()
        stacked = np.column_stack([by_row.value, by_row.gradient])
        sums = group_sums(stacked, subjects, self.future.size)
        return Dual(sums[:, :1], sums[:, None, 1:])

    def _log_integral(self, times: Floats, cause: Hashable = None) -> Dual:
        """``log I(t)``; with `cause`, the integrand also holds that process's multiplier."""
        cumhaz = dict(self.past_cumhaz)
        events: list[Floats | int] = [self.recurrences]
        for key in self.quantities.deaths:
            cumhaz[key] = cumhaz[key] + self._in_raw(self.future.cumhaz(key, self.start, times))
            events.append(1 if key == cause else 0)
        return log_integral(self.quantities.association, events, list(cumhaz.values()), self.extras)

    def risk(self, times: Floats, cause: Hashable) -> Dual:
        """The risk of a terminal event between s and each time.

        That of any cause is ``1 - I(t) / I(s)``. That of the cause k is the integral of
        ``h_k(u) I_k(u) / I(s)``, where ``I_k`` also holds the multiplier of k.

        Parameters
        ----------
        times : ndarray of shape (size, T)
        cause : hashable or None

        Returns
        -------
        Dual of shape (size, T)
        """
        deaths = self.quantities.deaths

        def cumhaz(at: Floats) -> Dual:
            return self.log_integral_now - self._log_integral(at)

        if cause is None or len(deaths) == 1:
            return (1 - cumhaz(times).decay()).zero_where(times == self.start)

        def density(at: Floats) -> Dual:
            hazard = self._in_raw(self.future.hazard(cause, at))
            return hazard * (self._log_integral(at, cause) - self.log_integral_now).exp()

        return self.future.integral(density, deaths, self.start, times, cumhaz)


def _read_histories(quantities: JointQuantities, frame: pd.DataFrame) -> tuple[Histories, Sample]:
    """The user's rows as the unbroken histories of living subjects."""
    response = quantities.response
    deaths = [str(key) for key in quantities.deaths if key in frame.columns]
    # The selection would drop an incomplete row, so refuse it first.
    read_table(frame, [*response.columns, *deaths, quantities.subject_column], "history")
    selection = Selection([response], (), deaths, {"groups": quantities.subject_column})
    histories, sample = Histories.read(response, selection.draw(frame), deaths)
    histories.require_unbroken("A dynamic prediction", sample, gaps=True)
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
) -> None:
    """Check the horizons against the terminal hazards, and the histories against the recurrent."""
    early = histories.survival.stop[histories.last] > times.min()
    if early.any():
        raise ValueError(
            f"times holds {times.min():.6g}, which is before the last stop of "
            f"{count(early.sum(), 'subject')}: {listing(histories.labels[early])}."
        )
    check_times(quantities, quantity, table, None, times[None])
    recurrent = next(iter(quantities.hazards))
    stops = histories.survival.stop - _clock_zero(quantities, histories, recurrent)
    check_times(quantities, replace(quantity, hazards=[recurrent]), table, None, stops[:, None])


def dynamic_risks(
    engine: PredictionEngine, history: pd.DataFrame, times: Floats, cause: Hashable
) -> tuple[pd.DataFrame, Estimates]:
    """Each subject's risk of a terminal event by each time, as `_Outlook.risk` defines it.

    Parameters
    ----------
    engine : PredictionEngine
        That of a joint model.
    history : DataFrame
    times : ndarray of shape (T,)
    cause : hashable or None
        The key of a terminal event, or None for any.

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
    quantity = replace(
        cumhaz, hazards=quantities.deaths, also_reads=list(quantities.hazards), depth=3
    )
    histories, sample = _read_histories(quantities, history)
    table = read_covariates(quantities, quantity, history.iloc[sample.positions], "history")
    _check_horizons(quantities, quantity, table, histories, times)

    def evaluation(raw: Floats) -> Iterator[Dual]:
        panels_per_row = len(np.atleast_2d(raw)) * (_EXTRA_PANELS + len(times))
        batch_rows = max(1, _BATCH_PANELS // panels_per_row)
        for rows in partition(len(table), histories.subjects, batch_rows):
            outlook = _Outlook(quantities, quantity, table.take(rows), histories.take(rows), raw)
            yield outlook.risk(np.tile(times, (outlook.future.size, 1)), cause).reshape(-1)

    subjects = histories.labels.repeat(len(times))
    inputs = pd.DataFrame(
        {quantities.subject_column: subjects, "t": np.tile(times, len(histories))}
    )
    return inputs, engine.estimates(evaluation, "logit", quantity, len(times))
