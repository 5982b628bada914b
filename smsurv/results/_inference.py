"""statsmodels' members for coefficients and their tests, labelled with pandas."""

from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from smsurv._matrices import dense
from smsurv._types import Bools, Floats
from smsurv.results._constraints import (
    aligned_combinations,
    aligned_square,
    aligned_vector,
    read_constraints,
)
from smsurv.results._record import FitRecord
from smsurv.results._wald import TermTest


class Inference(LikelihoodModelResults):
    """The tests are those of a plain results object over arrays.

    statsmodels' usual wrapper is no instance of its results class and saves pickles with the
    patients' rows, and its tests fail on a Series of parameters.
    """

    def __init__(self, model: Any, record: FitRecord, intercepts: int) -> None:
        self._record = record
        self._labels = pd.Index(record.names, dtype=object)
        super().__init__(model, pd.Series(record.params, self._labels, copy=True))
        # statsmodels has set this to None, which would hide the property.
        del self.normalized_cov_params
        self.cov_type = record.cov_type
        self.nobs = record.description.nobs
        self.k_constant = intercepts
        self.df_model = record.edf - intercepts
        self.df_resid = self.nobs - record.edf

    def initialize(self, model: Any, params: Any, **kwargs: Any) -> None:
        """Attach the model and the estimates, once: statsmodels calls this as results are built.

        Parameters
        ----------
        model : SurvivalModel
        params : Series
        **kwargs
            As in statsmodels.

        Raises
        ------
        NotImplementedError
            On finished results, whose tests and predictions would not follow.
        """
        if "params" in vars(self):
            raise NotImplementedError("Results cannot take other estimates: fit the model again.")
        super().initialize(model, params, **kwargs)

    @property
    def use_t(self) -> bool:
        """Always False: intervals and p-values come from the normal distribution."""
        return False

    @use_t.setter
    def use_t(self, value: bool) -> None:
        if value:
            raise ValueError(
                "use_t cannot be set: these estimates are asymptotically normal, and have no "
                "residual degrees of freedom. For one test, use t_test(..., use_t=True) or f_test."
            )

    @property
    def scale(self) -> float:
        """Always 1: these likelihoods have no dispersion parameter."""
        return 1.0

    @scale.setter
    def scale(self, value: float) -> None:
        if value != 1:
            raise ValueError(
                "scale cannot be set: these likelihoods have no dispersion parameter. For "
                "overdispersion, use fit(cov_type='cluster') or a frailty."
            )

    @cached_property
    def normalized_cov_params(self) -> Floats:
        """The covariance of the parameters, as an array; `cov_params` labels it."""
        return np.array(dense(self._settled().covariance))

    def _settled(self) -> FitRecord:
        """The record, with its covariance even if that is computed on demand."""
        return self._record

    def _plain(self, coefs: Floats | None = None) -> LikelihoodModelResults:
        """Results over arrays: of the parameters, or of some linear combinations of them."""
        params = self._record.params
        covariance = self._settled().covariance
        if coefs is not None:
            params = coefs @ params
            covariance = coefs @ covariance @ coefs.T
        names = [f"c{place}" for place in range(len(params))]
        model = SimpleNamespace(data=SimpleNamespace(cov_names=names, param_names=names))
        plain = LikelihoodModelResults(model, params, dense(covariance))
        plain.df_resid = self.df_resid
        return plain

    def _of_kind(self, *kinds: str) -> Bools:
        """Which parameters belong to terms of these kinds."""
        mask = np.zeros(len(self._labels), dtype=bool)
        for term in self._record.terms:
            mask[term.columns] = term.kind in kinds
        return mask

    @cached_property
    def bse(self) -> pd.Series:
        """The standard errors. A variance or a power on its boundary has none."""
        errors = np.sqrt(self._settled().covariance.diagonal())
        on_boundary = self._of_kind("variance", "extra") & (errors == 0)
        return pd.Series(np.where(on_boundary, np.nan, errors), self._labels)

    @cached_property
    def tvalues(self) -> pd.Series:
        """The Wald statistics. A log variance has none: see ``test_frailty``."""
        return (self.params / self.bse).mask(self._of_kind("variance") | (self.bse == 0))

    @cached_property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values of `tvalues`."""
        return pd.Series(2 * ndtr(-np.abs(self.tvalues.to_numpy())), self._labels)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Limits for the parameters: Wald's, or a bootstrap's percentiles if ``cov_kwds`` asked.

        Parameters
        ----------
        alpha : float
            One minus the level of the intervals.

        Returns
        -------
        DataFrame
            The lower and upper limits, in the columns 0 and 1.
        """
        lower, upper = self._settled().limits(self.bse.to_numpy(), alpha)
        return pd.DataFrame({0: lower, 1: upper}, self._labels)

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: Any = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """The covariance of the parameters, or of linear combinations of them.

        Parameters
        ----------
        r_matrix : array_like, Series or DataFrame, optional
            One combination per row. Labels name the parameters, and those left out count as zero.
        column : label, position, or list of either, optional
            Keep these parameters only.
        scale : float, optional
            A factor for the covariance.
        cov_p : array_like or DataFrame, optional
            A covariance of the parameters to use instead. A frame is aligned by its labels.
        other : array_like, Series or DataFrame, optional
            Like `r_matrix`; the result is then the covariance between the two.

        Returns
        -------
        DataFrame or ndarray or float
            An array with `r_matrix`, and a number for a single `column`.
        """
        labels = self._labels
        cov_p = aligned_square(cov_p, labels, "cov_p")
        other = aligned_combinations(other, labels, "other")
        if r_matrix is not None:
            combinations = np.asarray(aligned_combinations(r_matrix, labels, "r_matrix"))
            return self._plain().cov_params(combinations, column, scale, cov_p, other)
        matrix = np.array(self._plain().cov_params(None, None, scale, cov_p, other))
        frame = pd.DataFrame(matrix, labels, labels)
        if column is None:
            return frame
        kind = np.asarray(column).dtype.kind
        if kind in "OU":
            return frame.loc[column, column]
        if kind == "b":
            column = aligned_vector(column, labels, "column")
        return frame.iloc[column, column]

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test each of some linear constraints on the parameters.

        Parameters
        ----------
        r_matrix : str, list of str, array_like, Series, DataFrame or tuple
            Text such as ``"age = 0"``; a matrix R with one constraint per row, for
            ``R @ params = 0``; or a pair (R, q), for ``R @ params = q``. The labels of a Series,
            or the columns of a frame, name the parameters, and those left out count as zero.
        cov_p : array_like or DataFrame, optional
            A covariance of the parameters to use instead. A frame is aligned by its labels.
        use_t : bool, optional
            Use Student's distribution on ``df_resid`` degrees of freedom, not the normal one.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        coefs, constants, _ = read_constraints(r_matrix, self._labels)
        if cov_p is not None:
            cov_p = aligned_square(cov_p, self._labels, "cov_p")
            return self._plain().t_test((coefs, constants), cov_p=cov_p, use_t=use_t)
        return self._plain(coefs).t_test((np.eye(len(coefs)), constants), use_t=use_t)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> ContrastResults:
        """Test some linear constraints on the parameters together.

        Parameters
        ----------
        r_matrix, cov_p
            As in `t_test`.
        invcov : array_like or DataFrame, optional
            The inverse of the covariance of the constraints, to use instead.
        use_f : bool, optional
            Use the F distribution, not the chi-square one.
        df_constraints : int, optional
            The degrees of freedom; by default the rank of the constraints.
        scalar : bool
            Give the statistic as a number, not as a matrix of one entry.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        coefs, constants, names = read_constraints(r_matrix, self._labels)
        if cov_p is not None or invcov is not None:
            cov_p = aligned_square(cov_p, self._labels, "cov_p")
            invcov = aligned_square(invcov, names, "invcov")
            return self._plain().wald_test(
                (coefs, constants), cov_p, invcov, use_f, df_constraints, scalar=scalar
            )
        # statsmodels takes a pseudo-inverse, which would drop a constraint of tiny scale.
        variances = np.sum(coefs @ self._settled().covariance * coefs, axis=1, keepdims=True)
        errors = np.sqrt(np.where(variances > 0, variances, 1))
        standardized = (np.eye(len(coefs)), constants / errors)
        return self._plain(coefs / errors).wald_test(
            standardized, None, None, use_f, df_constraints, scalar=scalar
        )

    def f_test(self, r_matrix: Any, cov_p: Any = None, invcov: Any = None) -> ContrastResults:
        """Test some linear constraints together, against an F distribution.

        Parameters
        ----------
        r_matrix, cov_p, invcov
            As in `wald_test`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return self.wald_test(r_matrix, cov_p, invcov, use_f=True)

    def _combined_constraint(self, text: str) -> Floats:
        """The constraints that all the parametric terms whose labels hold `text` are zero."""
        selectors = []
        for term in self._record.terms:
            if term.kind == "parametric" and text in term.label:
                selectors.append(np.eye(term.size, len(self._labels), term.columns.start))
        if not selectors:
            raise ValueError(f"No parametric term has {text!r} in its label.")
        return np.vstack(selectors)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: Any = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test that each term is zero.

        A smooth gets the test of Wood (2013), on fractional degrees of freedom; its straight-line
        part is tested too. Random effects and M-spline baselines get none.

        Parameters
        ----------
        skip_single : bool
            Leave out the terms of one column.
        extra_constraints : list of (str, constraint) pairs, optional
            Further tests, each as in `wald_test`.
        combine_terms : list of str, optional
            For each, test together the parametric terms whose labels hold it.
        scalar : bool
            Accepted as in statsmodels; the statistics are always numbers.

        Returns
        -------
        WaldTestResults
            Its ``table`` has ``statistic``, ``pvalue`` and ``df_constraint``.
        """
        tests = {}
        for term in self._settled().terms:
            skipped = skip_single and term.size == 1
            if term.kind != "variance" and not skipped:
                tests[term.label] = term.test

        constraints = {} if extra_constraints is None else dict(extra_constraints)
        if isinstance(combine_terms, str):
            combine_terms = [combine_terms]
        if combine_terms is not None:
            constraints |= {text: self._combined_constraint(text) for text in combine_terms}
        for name, constraint in constraints.items():
            test = self.wald_test(constraint)
            tests[name] = TermTest(float(test.statistic), float(test.pvalue), float(test.df_denom))

        table = pd.DataFrame(list(tests.values()), list(tests), list(TermTest._fields))
        return WaldTestResults(None, "chi2", None, table=table)
