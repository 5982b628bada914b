"""The results of a joint frailty model: dynamic predictions, and the tests of its variances."""

from collections.abc import Hashable
from typing import Any

import pandas as pd

from smsurv._table import as_frame, read_times
from smsurv.models.joint._dynamic import dynamic_risks
from smsurv.models.joint._quantities import JointQuantities
from smsurv.prediction._results import PredictionResults
from smsurv.prediction._several_hazards import find_key
from smsurv.results._results import SurvivalResults
from smsurv.results._rows import FrailtyTest


class JointResults(SurvivalResults):
    """A fitted `JointFrailtyModel`: `SurvivalResults`, and what is particular to it."""

    @property
    def _deaths(self) -> list[Hashable]:
        quantities = self._engine.quantities
        assert isinstance(quantities, JointQuantities)
        return quantities.deaths

    def wald_test_frailty(self) -> pd.DataFrame:
        """The one-sided Wald test that each frailty's variance is zero.

        The likelihood ratio of `test_frailty` is the better test.

        Returns
        -------
        DataFrame
            One row per frailty, with ``statistic``, a z, and ``pvalue``.
        """
        tests = self._record.tests
        variances = self._record.variances
        assert tests is not None and variances is not None
        # The frailties come after any re() terms.
        return tests.drop(columns="df").set_axis(variances.table.index[-len(tests) :])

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

        Returns
        -------
        FrailtyTest
            With ``statistic`` and ``pvalue``.
        """
        if process is None:
            return super().test_frailty(reduced)
        number = self._deaths.index(find_key(self._deaths, process, "process"))
        return self._fitted_rows("test_frailty").test_variance(number)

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
        if process is None:
            cause = None
            label = "risk of a terminal event, given the history"
        else:
            cause = find_key(self._deaths, process, "process")
            label = f"risk of {cause}, given the history"
        frame = as_frame(history, "history")
        inputs, estimates = dynamic_risks(self._engine, frame, read_times(times), cause)
        return PredictionResults(inputs, estimates, label, "t", n_sim, seed)
