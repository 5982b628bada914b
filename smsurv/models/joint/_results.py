"""The results of a joint frailty model: dynamic predictions, and the checks of its parts."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from smsurv._messages import check_choice
from smsurv._table import as_frame, read_times
from smsurv.estimation._fitted import FittedProblem
from smsurv.formula._exposures import Exposures
from smsurv.models.joint._dynamic import Target, dynamic_predictions
from smsurv.models.joint._observed import observed_curves
from smsurv.models.joint._quantities import NO_MEAN_ON_GAP_TIME, JointQuantities
from smsurv.prediction._results import PredictionResults
from smsurv.prediction._several_hazards import find_key
from smsurv.results._exposed import reads_exposures
from smsurv.results._results import SurvivalResults
from smsurv.results._rows import FrailtyTest


def _read_target(quantities: JointQuantities, process: Any, which: str | None) -> Target:
    """What the arguments of a dynamic prediction ask for."""
    if which is not None:
        check_choice("which", which, ("risk", "mean"))
    key = None if process is None else find_key(list(quantities.hazards), process, "process")
    if key != quantities.recurrent:
        if which == "mean":
            raise ValueError("which='mean' counts recurrences: pass process='recurrent'.")
        return Target(key)
    if which != "risk" and quantities.gap_time:
        raise ValueError(NO_MEAN_ON_GAP_TIME)
    return Target(key, first_only=which == "risk")


def _describe(quantities: JointQuantities, target: Target) -> str:
    if target.process is None:
        return "risk of a terminal event"
    if target.process in quantities.deaths:
        return f"risk of {target.process}"
    return "risk of a recurrence" if target.first_only else "mean number of further recurrences"


class JointResults(SurvivalResults):
    """A fitted `JointFrailtyModel`: `SurvivalResults`, and what is particular to it."""

    @property
    def _joint_quantities(self) -> JointQuantities:
        quantities = self._engine.quantities
        assert isinstance(quantities, JointQuantities)
        return quantities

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

        The smoothing counts as fixed, and so does a lone estimated power alpha. Under the null it
        has no meaning, so the p-value is then somewhat too small. With K estimated powers, two or
        more, the statistic is referred to an equal mixture of chi-squares on K and K + 1 degrees,
        which is an approximation. Fix the powers for the most reliable test.

        Parameters
        ----------
        reduced : SurvivalResults, optional
            As in `SurvivalResults.test_frailty`.
        process : str, optional
            With a frailty per terminal event, test the variance of this one's alone.

        Returns
        -------
        FrailtyTest
            With ``statistic`` and ``pvalue``.
        """
        if process is None:
            return super().test_frailty(reduced)
        quantities = self._joint_quantities
        number = quantities.deaths.index(find_key(quantities.deaths, process, "process"))
        if quantities.association.frailties < len(quantities.deaths):
            raise ValueError(
                "The terminal events share one frailty, so there is one variance: leave process= "
                f"out. To see whether it acts on {process!r}, test that event's alpha against 0."
            )
        return self._fitted_rows("test_frailty").test_variance(number)

    @reads_exposures("history")
    def get_dynamic_prediction(
        self,
        history: Any,
        times: Any,
        process: str | None = None,
        n_sim: int | None = None,
        seed: Any = None,
        which: str | None = None,
        *,
        exposures: Exposures | None = None,
    ) -> PredictionResults:
        """Each subject's risk of a terminal event, or its further recurrences, given its rows.

        Parameters
        ----------
        history : DataFrame or dict
            Rows laid out as the fitted data, for subjects alive at their last stop. The covariates
            of that last row hold from then on. A first start above 0 means what the model's
            ``truncated`` says.
        times : array_like
            The horizons, on the calendar scale; none may be before a subject's last stop.
        process : str, optional
            A terminal column, for the risk of that cause, or ``"recurrent"``. By default the risk
            of any terminal event.
        n_sim, seed
            As in `get_prediction`.
        which : {"mean", "risk"}, optional
            For ``process="recurrent"``: by default the mean number of recurrences from the last
            stop to the horizon, or else the risk of at least one. Both allow for death. On gap
            time there is only the risk.
        exposures : Exposures, optional
            For a model with ``cumulative()``, the subjects' past doses and those that are planned.

        Returns
        -------
        PredictionResults
            Over the subjects, sorted, and within a subject over `times`. The interval is built on
            the logit scale, or for a mean the log scale, and allows for the variances and powers.
        """
        quantities = self._joint_quantities
        target = _read_target(quantities, process, which)
        frame = as_frame(history, "history")
        inputs, estimates = dynamic_predictions(self._engine, frame, read_times(times), target)
        label = f"{_describe(quantities, target)}, given the history"
        return PredictionResults(inputs, estimates, label, "t", n_sim, seed)

    def plot_fit(
        self,
        by: Any = None,
        ax: Any = None,
        alpha: float = 0.05,
        which: str | None = None,
        *,
        process: str | None = None,
        at_risk: Any = False,
        labels: Mapping[Any, Any] | None = None,
    ) -> Any:
        """Draw the model, averaged over the subjects and frailties, beside a nonparametric curve.

        That is Kaplan-Meier for a lone terminal event, Aalen-Johansen for each of several, and the
        mean cumulative function for the recurrences. After late entry the two agree only as far as
        entry is unrelated to the covariates and, under ``truncated=False``, comes at one time.

        Parameters
        ----------
        by, ax, alpha, which
            As in `SurvivalResults.plot_fit`.
        process : str, optional
            ``"recurrent"`` or a terminal column. By default all the terminal events.
        at_risk, labels
            As in `PredictionResults.plot`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        if process is None:
            return super().plot_fit(by, ax, alpha, which, at_risk=at_risk, labels=labels)
        quantities = self._joint_quantities
        key = find_key(list(quantities.hazards), process, "process")
        if key == quantities.recurrent and quantities.gap_time:
            raise ValueError(
                "Under timescale='gap' the model has no mean number of recurrences to draw. Check "
                "them with plot_residuals, or fit with timescale='calendar'."
            )
        rows = self._fitted_rows("plot_fit")
        assert isinstance(rows, FittedProblem)
        curves = partial(observed_curves, process=key)
        diagnostics = replace(rows.problem.diagnostics, observed=curves)
        rows = replace(rows, problem=replace(rows.problem, diagnostics=diagnostics))
        of_process = SurvivalResults(self.model, self._record, self._engine, rows)
        return of_process.plot_fit(by, ax, alpha, which, at_risk=at_risk, labels=labels)
