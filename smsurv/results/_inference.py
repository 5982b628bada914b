"""statsmodels' members for coefficients and their tests, labelled with pandas."""

from collections.abc import Mapping
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy.special import ndtr
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from smsurv._matrices import dense
from smsurv.prediction._results import normal_quantile
from smsurv.results._record import FitRecord


class Inference(LikelihoodModelResults):
    """The tests are those of a plain results object over arrays.

    statsmodels' usual wrapper is no instance of its results class and saves pickles with the
    patients' rows, and its tests fail on a Series of parameters.
    """

    def __init__(self, model: Any, record: FitRecord) -> None:
        self._record = record
        self._labels = pd.Index(record.names, dtype=object)
        super().__init__(model, pd.Series(record.params, self._labels), record.covariance)
        self.cov_type, self.use_t = record.cov_type, False
        self.nobs = record.description.nobs
        intercepts = sum(term.label.endswith("Intercept") for term in record.terms)
        self.df_model, self.df_resid = record.edf - intercepts, self.nobs - record.edf

    def _settled(self) -> FitRecord:
        """The record, with its covariance even if that is computed on demand."""
        return self._record

    def _plain(self, coefs: np.ndarray | None = None) -> LikelihoodModelResults:
        """Results over arrays: of the parameters, or of some linear combinations of them."""
        params, covariance = self._record.params, self._settled().covariance
        if coefs is not None:
            params, covariance = coefs @ params, coefs @ covariance @ coefs.T
        names = [f"c{j}" for j in range(len(params))]
        model = SimpleNamespace(data=SimpleNamespace(cov_names=names, param_names=names))
        plain = LikelihoodModelResults(model, params, dense(covariance))
        plain.df_resid, plain.use_t = self.df_resid, False
        return plain

    def _of_kind(self, *kinds: str) -> np.ndarray:
        mask = np.zeros(len(self._labels), dtype=bool)
        for term in self._record.terms:
            mask[term.columns] = term.kind in kinds
        return mask

    @cached_property
    def bse(self) -> pd.Series:
        """The standard errors. A variance or a power on its boundary has none."""
        errors = np.sqrt(self._settled().covariance.diagonal())
        return pd.Series(
            np.where(self._of_kind("variance", "extra") & (errors == 0), np.nan, errors),
            self._labels,
        )

    @cached_property
    def tvalues(self) -> pd.Series:
        """The Wald statistics. A log variance has none: see ``test_frailty``."""
        return (self.params / self.bse).mask(self._of_kind("variance") | (self.bse == 0))

    @cached_property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values of `tvalues`."""
        return pd.Series(2 * ndtr(-np.abs(self.tvalues.to_numpy())), self._labels)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald limits for the parameters, at the level ``1 - alpha``, in columns 0 and 1."""
        margin = normal_quantile(alpha) * self.bse
        return pd.DataFrame({0: self.params - margin, 1: self.params + margin})

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: Any = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """The covariance of the parameters, or with `r_matrix` of linear combinations of them."""
        if r_matrix is not None:
            return self._plain().cov_params(np.asarray(r_matrix), column, scale, cov_p, other)
        matrix = np.array(self._plain().cov_params(None, None, scale, cov_p, other))
        frame = pd.DataFrame(matrix, self._labels, self._labels)
        if column is None:
            return frame
        labelled = np.asarray(column).dtype.kind in "OU"
        return frame.loc[column, column] if labelled else frame.iloc[column, column]

    def _constraints(self, r_matrix: Any) -> tuple[np.ndarray, np.ndarray]:
        # Patsy matches labels literally, whatever statsmodels' formula engine is set to.
        if isinstance(r_matrix, pd.DataFrame | pd.Series):
            r_matrix = r_matrix.to_numpy()
        try:
            parsed = patsy.DesignInfo(list(self._labels)).linear_constraint(r_matrix)
        except patsy.PatsyError as error:
            raise ValueError(
                f"Cannot read the constraint {r_matrix!r}: {error.message}. Name the parameters "
                "as params.index does, without back-quotes."
            ) from error
        return parsed.coefs, parsed.constants

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test each of some linear constraints, given as a matrix or as text: ``"age = 0"``."""
        coefs, constants = self._constraints(r_matrix)
        if cov_p is not None:
            return self._plain().t_test((coefs, constants), cov_p=np.asarray(cov_p), use_t=use_t)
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
        """Test some linear constraints together, given as a matrix or as text."""
        coefs, constants = self._constraints(r_matrix)
        if cov_p is not None or invcov is not None:
            return self._plain().wald_test(
                (coefs, constants), cov_p, invcov, use_f, df_constraints, scalar=scalar
            )
        # statsmodels takes a pseudo-inverse, which would drop a constraint of tiny scale.
        scale = np.sqrt(np.sum(coefs @ self._settled().covariance * coefs, axis=1, keepdims=True))
        scale = np.where(scale > 0, scale, 1)
        constraints = np.eye(len(coefs)), constants / scale
        return self._plain(coefs / scale).wald_test(
            constraints, None, None, use_f, df_constraints, scalar=scalar
        )

    def f_test(self, r_matrix: Any, cov_p: Any = None, invcov: Any = None) -> ContrastResults:
        """`wald_test`, referred to an F law."""
        return self.wald_test(r_matrix, cov_p, invcov, use_f=True)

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
        terms, size = self._settled().terms, len(self._labels)

        def selector(own: slice) -> np.ndarray:
            return np.eye(own.stop - own.start, size, own.start)

        rows: dict[str, Any] = {
            term.label: term.test
            for term in terms
            if term.kind != "variance"
            and not (skip_single and term.columns.stop - term.columns.start == 1)
        }
        more: Mapping[str, Any] = dict(extra_constraints or {})
        for name in combine_terms or []:
            own = [selector(t.columns) for t in terms if t.kind == "parametric" and name in t.label]
            if not own:
                raise ValueError(f"No parametric term has {name!r} in its label.")
            more = {**more, name: np.vstack(own)}
        for name, constraint in more.items():
            test = self.wald_test(constraint)
            rows[name] = float(test.statistic), float(test.pvalue), float(test.df_denom)
        table = pd.DataFrame(
            list(rows.values()), list(rows), ["statistic", "pvalue", "df_constraint"]
        )
        return WaldTestResults(None, "chi2", None, table=table)

    def t_test_pairwise(self, *args: Any, **kwargs: Any) -> Any:
        """Not available: use `t_test` with the levels' labels, or ``get_contrast``."""
        raise NotImplementedError("Use t_test with the levels' labels, or get_contrast.")
