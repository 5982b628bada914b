"""What a user calls on every model: ``fit``, and the log-likelihood with its derivatives."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModel

from smsurv._matrices import congruent, dense
from smsurv._types import Floats
from smsurv.estimation._bootstrap import Bootstrap
from smsurv.estimation._fit import fit
from smsurv.estimation._maximize import NODES, accurate
from smsurv.estimation._options import (
    FitOptions,
    check_covariance,
    labelled_values,
    read_smoothing,
    whole_number,
)
from smsurv.estimation._problem import Problem
from smsurv.prediction._engine import PredictionEngine
from smsurv.results._record import FitRecord
from smsurv.results._results import SurvivalResults
from smsurv.solver._passes import Likelihood
from smsurv.solver._workers import Workers, workers


def _refuse_unread_exposures(problem: Problem) -> None:
    are_read = any(hazard.design.time.lagged_sums for hazard in problem.hazards.values())
    if problem.description.formula.right.exposures is not None and not are_read:
        raise ValueError(
            "exposures= was given, but no term reads it. Add one such as "
            "cumulative(dose, lags=[0, 12]) to the formula, or leave it out."
        )


class SurvivalModel(LikelihoodModel):
    """The base of every model: statsmodels' surface over one `Problem`.

    A subclass has a ``from_formula`` that builds the problem, and needs nothing else.
    """

    # The class of its results, if it has methods of its own.
    _results_class = SurvivalResults
    # Whether the errors of its curves come from a bootstrap, whatever the covariance.
    _bootstraps_curves = False
    endog: Any

    def __init__(self, problem: Any = None, *arrays: Any, **keywords: Any) -> None:
        if not isinstance(problem, Problem):
            raise TypeError(
                f"Build the model with {type(self).__name__}.from_formula(formula, data): it takes "
                "no arrays of endog and exog."
            )
        _refuse_unread_exposures(problem)
        super().__init__(problem.rows.outcome.astype(float), None)
        self.formula = problem.description.formula.text
        self.data.xnames = list(problem.coordinates().names)
        self.data.ynames = problem.description.response
        self._held_problem: Problem | None = problem
        # By their nodes per panel, the likelihoods that `loglike` and its derivatives have used.
        self._likelihoods: dict[int, Likelihood] = {}

    @property
    def _problem(self) -> Problem:
        if self._held_problem is None:
            raise ValueError(
                "This model holds no rows after remove_data() or load(): build it again."
            )
        return self._held_problem

    def fit(
        self,
        criterion: str = "laml",
        smoothing: Any = None,
        select: bool = False,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        start_params: Any = None,
        maxiter: int = 200,
        nodes: int | None = None,
        disp: bool = False,
        n_jobs: int | None = None,
    ) -> SurvivalResults:
        """Maximize the penalized likelihood, choosing the smoothing parameters.

        Parameters
        ----------
        criterion : {"laml", "lcv"}
            What chooses the smoothing: the Laplace approximate marginal likelihood, or
            approximate leave-one-out cross-validation, which is flatter and smooths less.
        smoothing : array_like, optional
            Fixed smoothing parameters, in the order of ``smoothing_params``.
        select : bool
            Also penalize each smooth's straight-line part, so that a useless term can shrink
            to nothing (Marra and Wood 2011).
        cov_type : str, optional
            ``"bayes"``, the inverse penalized information, is the usual default.
            ``"corrected"`` adds the uncertainty of the smoothing parameters, and ``"integrated"``
            averages over them; it is the default after ``adaptive=True``. ``"frequentist"``
            leaves out the smoothing bias. ``"cluster"`` is a sandwich, with no small-sample
            factor; ``"cluster-bayes"`` adds the bias to it, and ``"cluster-corrected"`` and
            ``"cluster-integrated"`` also allow for the choice of smoothing.
            ``"bootstrap"`` refits on resampled clusters, choosing the smoothing each time.
        cov_kwds : dict, optional
            ``groups``, a column's name or an array, gives the clusters: by default the model's
            groups, or else one per row. A bootstrap also takes ``n_boot`` (200), ``seed`` (0) and
            ``limits``: ``"wald"``, the default, or ``"percentile"`` for the refits' percentiles.
            `FineGrayModel` and `GhoshLinModel` take ``n_boot`` and ``seed`` under any `cov_type`,
            for the bootstrap that gives the errors of their curves.
        start_params : array_like, optional
            Starting values, in the order of ``params``. A fit does not need them.
        maxiter : int
            The most Newton steps, for the coefficients and for the smoothing alike.
        nodes : int, optional
            Gauss-Legendre nodes per panel. By default 8, doubled until the log-likelihood no
            longer changes.
        disp : bool
            Show the progress, on standard error.
        n_jobs : int, optional
            The most threads to use: by default one per core, up to 8. A bootstrap runs on that
            many processes, by default one. The answer does not depend on it.

        Returns
        -------
        SurvivalResults
        """
        problem = self._problem
        coordinates = problem.coordinates(bool(select))
        if start_params is not None:
            start_params = labelled_values("start_params", start_params, coordinates.names)
        options = FitOptions(
            criterion=criterion,
            smoothing=read_smoothing(smoothing, coordinates),
            select=bool(select),
            cov_type=problem.cov_type(cov_type),
            cov_kwds=dict(cov_kwds or {}),
            start=start_params,
            maxiter=whole_number("maxiter", maxiter, 0),
            nodes=None if nodes is None else whole_number("nodes", nodes, 1),
            disp=bool(disp),
            n_jobs=n_jobs,
        )
        smoothing_is_chosen = options.smoothing is None and len(coordinates.penalties) > 0
        check_covariance(
            options.cov_type,
            options.cov_kwds,
            criterion,
            smoothing_is_chosen,
            self._bootstraps_curves,
        )
        if self._bootstraps_curves and options.cov_type != "bootstrap":
            # That bootstrap runs when first needed, but a bad n_boot or seed is refused now.
            Bootstrap.of(problem, None, options)
        record, engine, rows = fit(problem, options)
        return self._results_class(self, record, engine, rows)

    def _raw(self, params: Any) -> Floats:
        coordinates = self._problem.coordinates()
        reported = labelled_values("params", params, coordinates.names)
        return coordinates.design @ reported + coordinates.fixed

    def _likelihood(self, nodes: int, pool: Workers) -> Likelihood:
        if nodes not in self._likelihoods:
            self._likelihoods[nodes] = self._problem.summed_likelihood(nodes, pool)
        return self._likelihoods[nodes].on(pool)

    def _accurate_likelihood(self, raw: Floats, pool: Workers) -> Likelihood:
        """The likelihood with as many nodes as a fit would take at these coefficients."""
        for nodes in NODES:
            likelihood = self._likelihood(nodes, pool)
            if not self._problem.likelihood.integrates:
                break
            finer = self._likelihood(2 * nodes, pool)
            if accurate(likelihood.total("loglike", raw), finer.total("loglike", raw)):
                break
        return likelihood

    def _derivatives(self, params: Any) -> tuple[Floats, Any]:
        """The score and the information in the raw coefficients."""
        raw = self._raw(params)
        with workers() as pool:
            _, score, information = self._accurate_likelihood(raw, pool).total("evaluate", raw)
        return score, information

    def loglike(self, params: Any) -> float:
        """The log-likelihood, without the penalty.

        Parameters
        ----------
        params : array_like of shape (p,)
            In the order of ``exog_names``, or labelled by them.

        Returns
        -------
        float
        """
        raw = self._raw(params)
        with workers() as pool:
            return float(self._accurate_likelihood(raw, pool).total("loglike", raw))

    def score(self, params: Any) -> Floats:
        """The gradient of `loglike`.

        Parameters
        ----------
        params : array_like of shape (p,)

        Returns
        -------
        ndarray of shape (p,)
        """
        score, _ = self._derivatives(params)
        return score @ self._problem.coordinates().design

    def hessian(self, params: Any) -> Floats:
        """The matrix of second derivatives of `loglike`.

        Parameters
        ----------
        params : array_like of shape (p,)

        Returns
        -------
        ndarray of shape (p, p)
        """
        return -self.information(params)

    def information(self, params: Any) -> Floats:
        """The observed information: minus `hessian`.

        Parameters
        ----------
        params : array_like of shape (p,)

        Returns
        -------
        ndarray of shape (p, p)
        """
        _, information = self._derivatives(params)
        return dense(congruent(information, self._problem.coordinates().design))

    def predict(self, params: Any = None, exog: Any = None, *args: Any, **kwargs: Any) -> Any:
        """Not available on a model: call ``predict`` on the results of `fit`.

        Parameters
        ----------
        params, exog, *args, **kwargs
            As in statsmodels.

        Raises
        ------
        NotImplementedError
        """
        raise NotImplementedError("Call predict on the results of fit().")

    @classmethod
    def _shell(cls, formula: str, names: list[str], response: str) -> Self:
        """A model with names and no rows."""
        model = cls.__new__(cls)
        LikelihoodModel.__init__(model, pd.DataFrame({"rows": np.zeros(0)}), None)
        model.formula = formula
        model.data.xnames = names
        model.data.ynames = response
        model.endog = None
        model.data.endog = None
        model.data.orig_endog = None
        model._held_problem = None
        return model

    @classmethod
    def _restored(cls, record: FitRecord, engine: PredictionEngine) -> SurvivalResults:
        """The results that a saved file holds."""
        description = record.description
        model = cls._shell(
            description.formulas["Formula"], list(record.names), description.response
        )
        return cls._results_class(model, record, engine, None)

    def _state_without_rows(self) -> dict[str, Any]:
        return dict(vars(self._shell(self.formula, self.data.xnames, self.data.ynames)))

    def _remove_data(self) -> None:
        self.__dict__ = self._state_without_rows()

    def __getstate__(self) -> dict[str, Any]:
        # The futures of a Dask frame mean nothing to another client.
        if self._held_problem is None or not self._held_problem.store.in_memory:
            return self._state_without_rows()
        return {**vars(self), "_likelihoods": {}}
