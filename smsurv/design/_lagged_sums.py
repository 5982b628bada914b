"""The factor of ``cumulative()``: each subject's past doses, weighted by their lags."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from smsurv._ext.lagged import lagged_sums
from smsurv._saved import saved
from smsurv._table import Table
from smsurv._types import Bools, Floats, Ints
from smsurv.design._lag_panels import lag_cuts
from smsurv.formula._exposures import ExposureRecords
from smsurv.formula._expression import Expression
from smsurv.hazard._panels import Cuts
from smsurv.smooth._lags import DoseSpline, LagSpline

# The kernel sums the records anew after this many of the smallest gaps between knots. Its rounding
# errors grow with the fourth power of that, so they stay near 1e-12.
_GAPS_PER_SLIDE = 8
# A dose is far from the data beyond these multiples of the largest that was fitted. A weight curve
# is meant to be scaled, as in asking what twice the dose would do; a surface assumes no such thing.
_REACH_OF_CURVE = 2.0
_REACH_OF_SURFACE = 1.25


class _Steps(NamedTuple):
    """The steps whose dose is not zero, as `lagged_sums` takes them."""

    bounds: Ints
    dates: Floats
    amounts: Floats
    lasting: Floats


def _rates_in_force(amounts: Floats, signs: Ints) -> Floats:
    """The running sums of the rises and falls, exactly zero wherever no episode is open."""
    running = np.cumsum(np.pad(amounts, ((1, 0), (0, 0))), axis=0)
    open_episodes = np.cumsum(np.pad(signs, (1, 0)))
    last_pause = np.maximum.accumulate(np.where(open_episodes == 0, np.arange(len(running)), 0))
    return (running - running[last_pause])[1:]


@saved("lagged_sum", "expression dose lag_spline dose_spline episodes", added="dose_bound")
@dataclass(frozen=True, eq=False)
class LaggedSum:
    """The columns of a cumulative exposure, which change with time.

    Let b be the spline of the lag, B its integral, and c that of the dose, or else the dose itself.
    A subject's records e, with the doses x, give at time t::

        points:    sum of kron(b(t - time_e), c(x_e)),  over  L0 < t - time_e <= L1
        episodes:  sum of kron(B(t - start_e) - B(t - stop_e), c(x_e))

    Attributes
    ----------
    expression : Expression
        It reads the column of ids, counts as involving time, and has the term's label as its text.
    dose : str
        The column of the exposures that holds x.
    records : ExposureRecords or None
        The histories in use. Results keep none, and a saved file has no place for them.
    dose_bound : float
        No fitted dose is larger in absolute value.
    """

    expression: Expression
    dose: str
    lag_spline: LagSpline
    dose_spline: DoseSpline | None
    episodes: bool
    records: ExposureRecords | None = None
    dose_bound: float = np.inf

    @property
    def width(self) -> int:
        return self.lag_spline.size * (1 if self.dose_spline is None else self.dose_spline.size)

    @property
    def key(self) -> Hashable:
        dose_key = None if self.dose_spline is None else self.dose_spline.key
        return self.dose, self.lag_spline.key, dose_key

    def holds(self, other: "LaggedSum") -> bool:
        """Whether it can take the shape of another, if the places of the inner knots are free."""
        window = self.lag_spline.knots[[0, -1]]
        same_window = np.array_equal(window, other.lag_spline.knots[[0, -1]])
        as_free_in_dose = self.dose_spline is not None or other.dose_spline is None
        same_doses = self.dose == other.dose and self.episodes == other.episodes
        return same_doses and same_window and as_free_in_dose

    def with_records(self, records: ExposureRecords | None) -> "LaggedSum":
        """The same term of other histories, or of none."""
        if records is None:
            return replace(self, records=None)
        if records.episodes != self.episodes:
            kinds = {True: "episodes (start=, stop=)", False: "doses at points in time (time=)"}
            raise ValueError(
                f"{self.expression.text} was fitted to {kinds[self.episodes]}, but these exposures "
                f"are {kinds[records.episodes]}. Give histories of the fitted kind."
            )
        expression = replace(self.expression, aliases={self.expression.source: records.id})
        return replace(self, expression=expression, records=records)

    def required_records(self) -> ExposureRecords:
        """The histories in use. It raises if the user has given none."""
        if self.records is None:
            raise ValueError(
                f"{self.expression.text} needs the history of each row: pass exposures=, with the "
                f"ids in the column {self.expression.column!r}. An id with no record is unexposed."
            )
        return self.records

    @cached_property
    def _steps(self) -> _Steps:
        records = self.required_records()
        doses = records.doses(self.dose, non_negative=self.dose_spline is not None)
        kept = np.flatnonzero(doses)
        amounts = doses[kept, None]
        if self.dose_spline is not None:
            amounts = self.dose_spline.basis(doses[kept])
        if self.episodes:
            signs = records.signs[kept]
            amounts = amounts * signs[:, None]
            lasting = _rates_in_force(amounts, signs)
        else:
            lasting = np.zeros(amounts.shape)
        return _Steps(np.searchsorted(kept, records.bounds), records.dates[kept], amounts, lasting)

    def _subjects(self, table: Table | None) -> Ints:
        return self.required_records().subjects_of(self.expression.evaluate(table))

    def longest_lag(self, table: Table, times: Floats) -> float:
        """The longest time from a row's first dose to its one of `times`; 0 if there is none."""
        steps = self._steps
        subjects = self._subjects(table)
        first_steps = steps.bounds[subjects]
        has_dose = steps.bounds[subjects + 1] > first_steps
        lags = times[has_dose] - steps.dates[first_steps[has_dose]]
        return float(lags.max(initial=0))

    def largest_doses(self, table: Table, times: Floats) -> Floats:
        """The largest absolute dose that has begun to act on each row by its one of `times`."""
        records = self.required_records()
        doses = np.abs(records.doses(self.dose, non_negative=False))
        subject_of_step = np.repeat(np.arange(len(records.bounds) - 1), np.diff(records.bounds))
        largest_so_far = pd.Series(doses).groupby(subject_of_step).cummax().to_numpy()
        subjects = self._subjects(table)
        # Complex numbers sort as pairs: here by subject, and then by date.
        last_dates = times - self.lag_spline.knots[0]
        ends = np.searchsorted(subject_of_step + 1j * records.dates, subjects + 1j * last_dates)
        has_dose = ends > records.bounds[subjects]
        largest = np.zeros(len(subjects))
        largest[has_dose] = largest_so_far[ends[has_dose] - 1]
        return largest

    def is_far(self, doses: Floats) -> Bools:
        """Whether each of some doses is far beyond those that were fitted."""
        reach = _REACH_OF_CURVE if self.dose_spline is None else _REACH_OF_SURFACE
        return np.abs(doses) > reach * self.dose_bound

    def write_at_nodes(self, table: Table | None, times: Floats, out: Floats) -> None:
        """Fill `out`, of shape (rows, width, nodes), at `times`, of shape (rows, nodes)."""
        spline = self.lag_spline
        lagged_sums(
            self._subjects(table),
            np.ascontiguousarray(times, dtype=float),
            *self._steps,
            spline.knots,
            spline.integral_table if self.episodes else spline.table,
            _GAPS_PER_SLIDE * np.diff(spline.knots).min(),
            out,
        )

    def evaluate(self, table: Table | None, times: Floats | None) -> Floats:
        """The columns, of shape (rows, width), with each row at its own time."""
        assert times is not None
        columns = np.empty((len(times), self.width))
        self.write_at_nodes(table, times[:, None], columns[:, :, None])
        return columns

    def cuts(self, table: Table, index: Ints, start: Floats, stop: Floats) -> Cuts:
        """Where the quadrature must cut the intervals (start, stop] of the rows `index`."""
        steps = self._steps
        subjects = self._subjects(table.select(self.expression.columns).take(index))
        return lag_cuts(steps.bounds, steps.dates, self.lag_spline.knots, subjects, start, stop)

    @cached_property
    def most_cuts(self) -> int:
        """Roughly, the cuts of the longest history: both ends of each window, and a few between."""
        longest = int(np.diff(self._steps.bounds).max())
        return 2 * longest + self.lag_spline.size
