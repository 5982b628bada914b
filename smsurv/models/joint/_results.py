"""The results of a joint frailty model: dynamic predictions, and the tests of its variances."""

from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from smsurv._messages import count, listing
from smsurv._table import as_frame, read_times
from smsurv._types import Floats, Ints
from smsurv.hazard._features import group_sums
from smsurv.models.joint._quantities import JointQuantities, log_integral
from smsurv.prediction._dual import Dual
from smsurv.prediction._new_rows import check_times, needed_columns, read_table
from smsurv.prediction._one_hazard import (
    Conditional,
    hazard_quantity,
)
from smsurv.prediction._quantity import Quantity
from smsurv.prediction._results import PredictionResults
from smsurv.prediction._several_hazards import find_key
from smsurv.response._histories import Histories
from smsurv.response._sample import Sample, partition
from smsurv.response._selection import Selection
from smsurv.results._results import SurvivalResults
from smsurv.results._rows import FrailtyTest


class _Outlook:
    """Subjects alive at the end of their histories, under some raw coefficients."""

    def __init__(
        self,
        quantities: JointQuantities,
        quantity: Quantity,
        table: Any,
        histories: Histories,
        raw: Floats,
    ) -> None:
        self.association, self.deaths = quantities.association, list(quantities.hazards)[1:]
        past, survival = quantities.evaluator(quantity, table, raw), histories.survival
        self.evaluator, draws = (
            quantities.evaluator(quantity, table.take(histories.last), raw),
            past.size // len(table),
        )
        owners = (np.arange(draws)[:, None] * len(histories) + histories.subjects).ravel()

        def so_far(key: Hashable) -> Dual:
            origin = (
                histories.last_event_time() if quantities.gap_time and key == "recurrent" else 0
            )
            ends = (
                np.tile(own - origin, draws)[:, None] for own in (survival.start, survival.stop)
            )
            rows = past.jacobian(past.between(key, *ends))
            sums = group_sums(
                np.column_stack([rows.value, rows.gradient]), owners, self.evaluator.size
            )
            return Dual(sums[:, :1], sums[:, None, 1:])

        self.start = np.tile(survival.stop[histories.last], draws)[:, None]
        self.events = np.tile(np.bincount(histories.subjects, survival.event), draws)[:, None]
        self.cumhaz = [so_far(key) for key in quantities.hazards]
        self.extras = [self._raw(self.evaluator.extra(position)) for position in quantities.extras]
        self.now = self._log(self.start)

    def _raw(self, dual: Dual) -> Dual:
        return self.evaluator.jacobian(dual).reshape(*dual.value.shape)

    def _log(self, times: Floats, cause: Hashable = None) -> Dual:
        ahead = (self._raw(self.evaluator.cumhaz(key, self.start, times)) for key in self.deaths)
        cumhaz = [self.cumhaz[0], *(a + b for a, b in zip(self.cumhaz[1:], ahead, strict=True))]
        events = [self.events, *(int(key == cause) for key in self.deaths)]
        return log_integral(self.association, events, cumhaz, self.extras)

    def risk(self, times: Floats, cause: Hashable) -> Dual:
        if cause is None or len(self.deaths) == 1:
            return (1 - (self._log(times) - self.now).exp()).zero_where(times == self.start)

        def density(at: Floats) -> Dual:
            return (
                self._raw(self.evaluator.hazard(cause, at))
                * (self._log(at, cause) - self.now).exp()
            )

        return self.evaluator.integral(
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
        deaths = list(self._engine.quantities.hazards)[1:]
        return self._fitted_rows("test_frailty").test_variance(
            deaths.index(find_key(deaths, process, "process"))
        )

    def _histories(
        self, quantities: JointQuantities, frame: pd.DataFrame
    ) -> tuple[Histories, Sample]:
        groups = quantities.frailties[0].group.columns[0]
        deaths = [str(key) for key in list(quantities.hazards)[1:] if key in frame.columns]
        columns = [*quantities.response.columns, *deaths]
        read_table(frame, [*columns, groups], "history")
        histories, sample = Histories.read(
            quantities.response,
            Selection([quantities.response], (), deaths, {"groups": groups}).draw(frame),
            deaths,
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
        engine, frame, grid = self._engine, as_frame(history, "history"), read_times(times)
        quantities = engine.quantities
        assert isinstance(quantities, JointQuantities)
        keys = list(quantities.hazards)
        cause = None if process is None else find_key(keys[1:], process, "process")
        label = "risk of a terminal event" if cause is None else f"risk of {cause}"
        base = hazard_quantity("cumhaz", Conditional(keys[1]), extras=quantities.extras)
        quantity = replace(base, hazards=keys[1:], also_reads=keys, depth=2)
        histories, sample = self._histories(quantities, frame)
        table = read_table(
            frame.iloc[sample.positions], needed_columns(quantities, quantity), "history"
        )
        early = histories.survival.stop[histories.last] > grid.min()
        if early.any():
            raise ValueError(
                f"times holds {grid.min():.6g}, which is before the last stop of "
                f"{count(early.sum(), 'subject')}: {listing(histories.labels[early])}."
            )
        check_times(quantities, quantity, table, None, grid[None])
        own = histories.survival.stop - (histories.last_event_time() if quantities.gap_time else 0)
        check_times(quantities, replace(quantity, hazards=keys[:1]), table, None, own[:, None])

        def evaluation(raw: Floats) -> Iterator[Dual]:
            draws = len(raw) if raw.ndim == 2 else 1
            rows: Ints
            for rows in partition(
                len(table), histories.subjects, max(1, 3000 // (draws * (20 + len(grid))))
            ):
                outlook = _Outlook(
                    quantities, quantity, table.take(rows), histories.take(rows), raw
                )
                yield outlook.risk(np.tile(grid, (outlook.evaluator.size, 1)), cause).reshape(-1)

        name = quantities.frailties[0].group.columns[0]
        inputs = pd.DataFrame(
            {name: histories.labels.repeat(len(grid)), "t": np.tile(grid, len(histories))}
        )
        found = engine.estimates(evaluation, "logit", replace(quantity, depth=3), len(grid))
        return PredictionResults(inputs, found, label, "t", n_sim, seed)
