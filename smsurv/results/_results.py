"""The results object of every model."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from smsurv.prediction._engine import PredictionEngine
from smsurv.results._checking import Checking
from smsurv.results._curve_plots import CurvePlots
from smsurv.results._design_matrix import Designing
from smsurv.results._effects import Effects
from smsurv.results._likelihood_ratio import Comparing
from smsurv.results._plotting import Plotting
from smsurv.results._record import FitRecord, Variances
from smsurv.results._roles import Role, coefficient_roles
from smsurv.results._rows import FrailtyTest, RowAccess
from smsurv.results._saving import (
    load_results,
    read_kept_times,
    save_results,
    warning_of_positional_groups,
)
from smsurv.results._summary import summarize
from smsurv.results._surfaces import SurfacePlots
from smsurv.results._term_plots import TermPlots
from smsurv.results._validation import Validating


class SurvivalResults(
    Validating,
    Checking,
    Plotting,
    SurfacePlots,
    CurvePlots,
    Designing,
    TermPlots,
    Comparing,
    Effects,
):
    """A fitted model.

    Attributes
    ----------
    params : Series
        The estimates. A smooth's are labelled ``"s(t)[0]"`` and so on.
    llf, llf_penalized : float
        The log-likelihood at the estimate, without and with the penalty.
    edf : float
        The effective degrees of freedom.
    edf_corrected : float
        The same, allowing for the choice of smoothing. NaN under LCV.
    aic, aic_corrected, bic : float
        ``-2 llf`` plus ``2 edf``, ``2 edf_corrected`` and ``edf log(events)``. Choose between
        models by `aic_corrected`.
    laml, lcv : float
        The smoothing criteria. Lower is better; LAML compares only models whose unpenalized
        parts are the same.
    smoothing_params : Series
        One per penalty. They can be given back to ``fit(smoothing=...)``.
    converged : bool
    cov_type : str
    nobs : int
        The rows used.
    """

    def __init__(
        self, model: Any, record: FitRecord, engine: PredictionEngine, rows: RowAccess | None
    ) -> None:
        self._roles = coefficient_roles(record, engine.quantities.hazards.values())
        intercepts = list(self._roles.values()).count(Role.INTERCEPT)
        super().__init__(model, record, intercepts)
        self._engine = engine
        self._rows = rows
        self.llf_penalized = record.llf_penalized
        self.laml = record.laml
        self.lcv = record.lcv
        self.edf = record.edf
        self.edf_corrected = record.edf_corrected
        self.aic = record.aic
        self.aic_corrected = record.aic_corrected
        self.bic = record.bic
        self.smoothing_params = record.smoothing.copy()
        self.converged = record.failure is None

    @property
    def llf(self) -> float:
        """The log-likelihood at the estimate, without the penalty."""
        return self._record.llf

    @property
    def edf_terms(self) -> pd.Series:
        """The effective degrees of freedom of each term; they add up to ``edf``."""
        return pd.Series({term.label: term.edf for term in self._record.terms}, dtype=float)

    @cached_property
    def qic(self) -> float:
        """``-2 llf + 2 trace(information @ sandwich)``: an AIC for dependent rows (Pan 2001)."""
        if self._record.qic is not None:
            return self._record.qic
        return self._fitted_rows("qic").qic()

    def _variances(self, name: str) -> Variances:
        if self._record.variances is None:
            raise AttributeError(f"{name} needs a model with a frailty() or an re() term.")
        return self._record.variances

    @property
    def frailty_variance(self) -> pd.Series:
        """The variance of each log-normal log frailty, gamma frailty or ``re()`` effect."""
        return self._variances("frailty_variance").table["variance"].copy()

    @property
    def frailty_variance_se(self) -> pd.Series:
        """The standard errors of `frailty_variance`; NaN on the boundary."""
        return self._variances("frailty_variance_se").table["se"].copy()

    @property
    def frailty_cov(self) -> pd.DataFrame:
        """The covariance matrix of the frailties and random effects."""
        variances = self._variances("frailty_cov")
        labels = variances.table.index
        if variances.covariance is not None:
            return variances.covariance.copy()
        return pd.DataFrame(np.diag(variances.table["variance"]), labels, labels)

    @property
    def random_effects(self) -> pd.Series | pd.DataFrame:
        """The groups' predicted effects on the log hazard, by their labels.

        With several terms the index has two levels, the term and the group.
        """
        effects = self._variances("random_effects").effects
        if effects is None:
            raise AttributeError("random_effects were not saved: use save(include_groups=True).")
        return effects.copy()

    def test_frailty(self, reduced: "SurvivalResults | None" = None) -> FrailtyTest:
        """Test that a frailty's variance is zero, by a likelihood ratio.

        Zero is on the boundary, so the p-value is from a mixture of chi-square distributions:
        half the usual one, for a single variance. With penalties, the smoothing parameters are
        held and the penalized log-likelihoods are compared.

        Parameters
        ----------
        reduced : SurvivalResults, optional
            A fit of the same rows with fewer frailties. By default, the fit with none.

        Returns
        -------
        FrailtyTest
            With ``statistic`` and ``pvalue``.
        """
        other = None if reduced is None else reduced._record
        return self._fitted_rows("test_frailty").test_frailty(self._record, other)

    def summary(self, alpha: float = 0.05, title: str | None = None) -> Summary:
        """The data's counts, the effects, the smooths, the variances and the criteria.

        An intercept, a term of time and a covariate whose effect varies with time have no ratio
        beside their coefficients: `get_contrast` gives ratios at chosen times.

        Parameters
        ----------
        alpha : float
            One minus the level of the intervals.
        title : str, optional
            A title instead of the model's name.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or call its ``as_text``, ``as_csv``, ``as_html`` or ``as_latex``.
        """
        return summarize(self._settled(), self._roles, alpha, title)

    def remove_data(self) -> None:
        """Drop the fitted rows, from these results and from their model.

        The estimates, tests, summary and predictions for new rows remain.
        """
        self._settled()
        self._engine = self._engine.settled()
        self._rows = None
        self.model._remove_data()

    @warning_of_positional_groups
    def save(
        self,
        path: Any,
        include_groups: bool = False,
        *,
        times: Any = None,
        remove_data: bool = False,
    ) -> None:
        """Write a file from which `smsurv.load` predicts, with intervals, in any later release.

        It holds no pickle and no table of rows, and is written whole or not at all. Its formula
        may use only the functions of an allowlist. The step baseline of a Cox, Fine-Gray or
        Ghosh-Lin model can give back single patients, so saving it whole warns: pass `times`.

        Parameters
        ----------
        path : str or Path
            The file to write.
        include_groups : bool
            Keep the labels of the groups of ``frailty()`` and ``re()``, which may identify
            patients. ``random_effects`` and ``frailty="group"`` need them. Pass it by name: in
            statsmodels the second argument is `remove_data`, so a positional one warns.
        times : array_like, optional
            Keep a step baseline at these times only. A smooth baseline is always kept whole.
        remove_data : bool
            As in statsmodels, also call `remove_data` on these results. The file is the same.
        """
        kept_times = read_kept_times(times)
        record = self._settled()
        engine = self._engine.settled()
        save_results(path, self.model, record, engine, bool(include_groups), kept_times)
        if remove_data:
            self.remove_data()

    @classmethod
    def load(cls, path: Any) -> "SurvivalResults":
        """Read a model written by `save`, as `smsurv.load` does.

        Parameters
        ----------
        path : str or Path
            The file to read.

        Returns
        -------
        SurvivalResults
        """
        return load_results(path)


def load(path: Any) -> SurvivalResults:
    """Read a model written by `SurvivalResults.save`.

    Nothing in the file is run as it is read, and its formula must keep to an allowlist.

    Parameters
    ----------
    path : str or Path

    Returns
    -------
    SurvivalResults
        With its estimates, tests, summary and predictions, and no rows.

    Raises
    ------
    ValueError
        If the file is truncated, altered, too large or from a newer release.
    """
    return load_results(path)
