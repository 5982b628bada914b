"""The results of a joint frailty model: dynamic predictions, and the tests of its variances."""

from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from smsurv._messages import count, listing
from smsurv._prediction import PredictionResults
from smsurv._table import as_frame, read_times
from smsurv._types import Floats, Ints
from smsurv.formula._histories import Histories
from smsurv.formula._sample import Sample, partition
from smsurv.hazard._features import group_sums
from smsurv.results._dual import Dual
from smsurv.results._exog import check_times, needed_columns, read_table
from smsurv.results._hazard_family import (
    Conditional,
    hazard_quantity,
)
from smsurv.results._joint import JointFamily, log_integral
from smsurv.results._process_families import find_key
from smsurv.results._quantity import Quantity
from smsurv.results._results import SurvivalResults
from smsurv.results._rows import FrailtyTest


class _Outlook:
    """Subjects alive at the end of their histories, under some raw coefficients."""

    def __init__(
        self, family: JointFamily, quantity: Quantity, table: Any, histories: Histories, raw: Floats
    ) -> None:
        self.association, self.deaths = family.association, list(family.hazards)[1:]
        past, survival = family.cohort(quantity, table, raw), histories.survival
        self.cohort, draws = (
            family.cohort(quantity, table.take(histories.last), raw),
            past.size // len(table),
        )
        owners = (np.arange(draws)[:, None] * len(histories) + histories.subjects).ravel()

        def so_far(key: Hashable) -> Dual:
            origin = histories.last_event_time() if family.gap_time and key == "recurrent" else 0
            ends = (
                np.tile(own - origin, draws)[:, None] for own in (survival.start, survival.stop)
            )
            rows = past.jacobian(past.between(key, *ends))
            sums = group_sums(
                np.column_stack([rows.value, rows.gradient]), owners, self.cohort.size
            )
            return Dual(sums[:, :1], sums[:, None, 1:])

        self.start = np.tile(survival.stop[histories.last], draws)[:, None]
        self.events = np.tile(np.bincount(histories.subjects, survival.event), draws)[:, None]
        self.cumhaz = [so_far(key) for key in family.hazards]
        self.extras = [self._raw(self.cohort.extra(position)) for position in family.extras]
        self.now = self._log(self.start)

    def _raw(self, dual: Dual) -> Dual:
        return self.cohort.jacobian(dual).reshape(*dual.value.shape)

    def _log(self, times: Floats, cause: Hashable = None) -> Dual:
        ahead = (self._raw(self.cohort.cumhaz(key, self.start, times)) for key in self.deaths)
        cumhaz = [self.cumhaz[0], *(a + b for a, b in zip(self.cumhaz[1:], ahead, strict=True))]
        events = [self.events, *(int(key == cause) for key in self.deaths)]
        return log_integral(self.association, events, cumhaz, self.extras)

    def risk(self, times: Floats, cause: Hashable) -> Dual:
        if cause is None or len(self.deaths) == 1:
            return (1 - (self._log(times) - self.now).exp()).zero_where(times == self.start)

        def density(at: Floats) -> Dual:
            return (
                self._raw(self.cohort.hazard(cause, at)) * (self._log(at, cause) - self.now).exp()
            )

        return self.cohort.integral(
            density, self.deaths, self.start, times, lambda at: self.now - self._log(at)
        )


class JointResults(SurvivalResults):
    """A fitted `JointFrailtyModel`: `SurvivalResults`, and what is particular to it."""

    def wald_test_frailty(self) -> pd.DataFrame:
        """The one-sided Wald test that each variance is zero: ``statistic``, a z, and ``pvalue``.

        The likelihood ratio of `test_frailty` is the better test.
        """
        assert self._record.tests is not None
        return self._record.tests.drop(columns="df").rename(
            index=lambda name: name.split(" of ", 1)[1]
        )

    def test_frailty(
        self, reduced: SurvivalResults | None = None, process: str | None = None
    ) -> FrailtyTest:
        """Test that the frailties' variances are zero, by a likelihood ratio on the boundary.

        The power alpha and the smoothing count as fixed. Under the null alpha has no meaning, so
        if it was estimated the p-value is somewhat too small.

        Parameters
        ----------
        reduced : SurvivalResults, optional
            As in `SurvivalResults.test_frailty`.
        process : str, optional
            With two terminal events, test the variance of this one's frailty alone.
        """
        if process is None:
            return super().test_frailty(reduced)
        deaths = list(self._forecaster.family.hazards)[1:]
        return self._fitted_rows("test_frailty").test_variance(
            deaths.index(find_key(deaths, process, "process"))
        )

    def _histories(self, family: JointFamily, frame: pd.DataFrame) -> tuple[Histories, Sample]:
        groups = family.frailties[0].group.columns[0]
        deaths = [str(key) for key in list(family.hazards)[1:] if key in frame.columns]
        columns = [*family.response.columns, *deaths]
        read_table(frame, [*columns, groups], "history")
        histories, sample = Histories.read(
            family.response, Sample.draw(frame, columns, {"groups": groups}), deaths
        )
        histories.require_unbroken("A dynamic prediction", sample, gaps=True)
        histories.refuse(
            histories.dead, "a terminal event", "The history must be that of subjects still alive."
        )
        return histories, sample

    def get_dynamic_prediction(
        self,
        history: Any,
        times: Any,
        process: str | None = None,
        n_sim: int | None = None,
        seed: Any = None,
    ) -> PredictionResults:
        """Each subject's risk of a terminal event, given the rows seen so far.

        Parameters
        ----------
        history : DataFrame or dict
            Rows laid out as the fitted data, for subjects alive at their last stop. The covariates
            of that last row hold from then on.
        times : array_like
            The horizons, on the calendar scale; none may be before a subject's last stop.
        process : str, optional
            A terminal column, for the risk of that cause. By default the risk of any.
        n_sim, seed
            As in `get_prediction`.

        Returns
        -------
        PredictionResults
            Over the subjects, sorted, and within a subject over `times`. The interval is built on
            the logit scale, and allows for the variances and the power.
        """
        forecaster, frame, grid = self._forecaster, as_frame(history, "history"), read_times(times)
        family = forecaster.family
        assert isinstance(family, JointFamily)
        keys = list(family.hazards)
        cause = None if process is None else find_key(keys[1:], process, "process")
        label = "risk of a terminal event" if cause is None else f"risk of {cause}"
        base = hazard_quantity("cumhaz", Conditional(keys[1]), extras=family.extras)
        quantity = replace(base, hazards=keys[1:], also_reads=keys, depth=2)
        histories, sample = self._histories(family, frame)
        table = read_table(
            frame.iloc[sample.positions], needed_columns(family, quantity), "history"
        )
        early = histories.survival.stop[histories.last] > grid.min()
        if early.any():
            raise ValueError(
                f"times holds {grid.min():.6g}, which is before the last stop of "
                f"{count(early.sum(), 'subject')}: {listing(histories.labels[early])}."
            )
        check_times(family, quantity, table, None, grid[None])
        own = histories.survival.stop - (histories.last_event_time() if family.gap_time else 0)
        check_times(family, replace(quantity, hazards=keys[:1]), table, None, own[:, None])

        def evaluation(raw: Floats) -> Iterator[Dual]:
            draws = len(raw) if raw.ndim == 2 else 1
            rows: Ints
            for rows in partition(
                len(table), histories.subjects, max(1, 3000 // (draws * (20 + len(grid))))
            ):
                outlook = _Outlook(family, quantity, table.take(rows), histories.take(rows), raw)
                yield outlook.risk(np.tile(grid, (outlook.cohort.size, 1)), cause).reshape(-1)

        name = family.frailties[0].group.columns[0]
        inputs = pd.DataFrame(
            {name: histories.labels.repeat(len(grid)), "t": np.tile(grid, len(histories))}
        )
        found = forecaster.estimates(evaluation, "logit", replace(quantity, depth=3), len(grid))
        return PredictionResults(inputs, found, label, "t", n_sim, seed)
