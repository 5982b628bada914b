"""What a user calls on every model: ``fit``, and the log-likelihood with its derivatives."""

import copy
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModel

from smsurv._matrices import congruent, dense
from smsurv._types import Floats
from smsurv.design._limits import MAX_COLUMNS
from smsurv.estimation._fit import NODES, Fit, accurate
from smsurv.estimation._options import (
    FitOptions,
    check_covariance,
    labelled_values,
    read_smoothing,
    whole_number,
)
from smsurv.estimation._record_builder import RecordBuilder
from smsurv.models._parts import ModelParts
from smsurv.prediction._engine import PredictionEngine
from smsurv.results._results import SurvivalResults
from smsurv.solver._passes import Likelihood, workers


class SurvivalModel(ModelParts):
    """The base of the models. `ModelParts` says what a subclass provides."""

    _default_cov_type = "bayes"
    _results_class = SurvivalResults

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
            ``"corrected"`` adds the uncertainty of the smoothing parameters. ``"frequentist"``
            leaves out the smoothing bias. ``"cluster"`` is a sandwich, with no small-sample
            factor; ``"cluster-bayes"`` adds the bias to it, and ``"cluster-corrected"`` both.
            ``"bootstrap"`` refits on resampled clusters, choosing the smoothing each time.
        cov_kwds : dict, optional
            ``groups``, a column's name or an array, gives the clusters: by default the model's
            groups, or else one a row. A bootstrap also takes ``n_boot`` (200) and ``seed`` (0).
        start_params : array_like, optional
        maxiter : int
            The most Newton steps, for the coefficients and for the smoothing alike.
        nodes : int, optional
            Gauss-Legendre nodes a panel. By default 8, doubled until the log-likelihood no
            longer changes.
        disp : bool
            Show the progress, on standard error.
        n_jobs : int, optional
            The most threads to use: by default one a core, up to 8. A bootstrap runs on that
            many processes, by default one. The answer does not depend on it.

        Returns
        -------
        SurvivalResults
        """
        self._require_data()
        coordinates = self._coordinates(True) if select else self._default_coordinates
        fixed_smoothing, cov_kwds = read_smoothing(smoothing, coordinates), dict(cov_kwds or {})
        cov_type = self._default_cov_type if cov_type is None else cov_type
        chosen = fixed_smoothing is None and len(coordinates.penalties) > 0
        check_covariance(cov_type, cov_kwds, criterion, chosen)
        self._check_options(cov_type)
        if coordinates.wide and cov_type not in ("bayes", "corrected"):
            return self._narrowed(cov_type).fit(
                criterion,
                smoothing,
                select,
                cov_type,
                cov_kwds,
                start_params,
                maxiter,
                nodes,
                disp,
                n_jobs,
            )
        start = None
        if start_params is not None:
            start = coordinates.working(
                labelled_values("start_params", start_params, coordinates.names)
            )
        options = FitOptions(
            criterion,
            fixed_smoothing,
            bool(select),
            cov_type,
            cov_kwds,
            start,
            whole_number("maxiter", maxiter, 0),
            None if nodes is None else whole_number("nodes", nodes, 1),
            bool(disp),
            n_jobs,
        )
        clusters = self._read_clusters(cov_kwds)
        with workers(n_jobs, disp) as pool:
            report = RecordBuilder(*Fit.run(self, options, coordinates, clusters, pool))
            quantities = self._finish(report)
            record, engine = report.record(), PredictionEngine(quantities, report.coefficients())
        return self._results_class(self, record, engine, report.fit.lean())

    def _narrowed(self, need: str) -> Self:
        """The model with its large ``re()`` handled as any other term, which `need` requires."""
        coordinates, narrow = self._default_coordinates, copy.copy(self)
        if len(coordinates) > MAX_COLUMNS:
            raise ValueError(
                f"{need!r} needs a matrix over the {coordinates.wide:,} levels of "
                f"{coordinates.terms[-1].label}, and the limit is {MAX_COLUMNS:,}. Use "
                "cov_type='bayes' or 'corrected', or frailty() in its place."
            )
        narrow._hazards = {key: hazard.narrowed() for key, hazard in self._hazards.items()}
        narrow._name_parameters()
        return narrow

    def _raw(self, params: Any) -> Floats:
        self._require_data()
        coordinates = self._default_coordinates
        reported = labelled_values("params", params, coordinates.names)
        return coordinates.design @ reported + coordinates.fixed

    def _at(self, params: Any, method: str) -> Any:
        """A sum over the blocks, with as many nodes as a fit would take at these parameters."""
        raw = self._raw(params)
        with workers() as pool:

            def likelihood(nodes: int) -> Likelihood:
                if nodes not in self._prepared:
                    self._prepared[nodes] = self._likelihood(nodes, pool)
                return self._prepared[nodes].on(pool)

            for nodes in NODES:
                both = (likelihood(count).total("loglike", raw) for count in (nodes, 2 * nodes))
                if not self._integrates or accurate(*both):
                    break
            return likelihood(nodes).total(method, raw)

    def loglike(self, params: Any) -> float:
        """The log-likelihood, without the penalty."""
        return float(self._at(params, "loglike"))

    def score(self, params: Any) -> Floats:
        """The gradient of `loglike`."""
        return self._at(params, "evaluate")[1] @ self._default_coordinates.design

    def hessian(self, params: Any) -> Floats:
        """The matrix of second derivatives of `loglike`."""
        return -self.information(params)

    def information(self, params: Any) -> Floats:
        """The observed information: minus `hessian`."""
        information, design = self._at(params, "evaluate")[2], self._default_coordinates.design
        return dense(congruent(information, design))

    def predict(self, params: Any = None, exog: Any = None, *args: Any, **kwargs: Any) -> Any:
        """Not available on a model: call ``predict`` on the results of `fit`."""
        raise NotImplementedError("Call predict on the results of fit().")

    @classmethod
    def _shell(cls, formula: str, names: list[str], response: str) -> Self:
        """A model with names and no rows."""
        model = cls.__new__(cls)
        LikelihoodModel.__init__(model, pd.DataFrame({"rows": np.zeros(0)}), None)
        model.data.xnames, model.data.ynames, model.formula = names, response, formula
        model.endog = model.data.endog = model.data.orig_endog = None
        return model

    def _remove_data(self) -> None:
        self.__dict__ = self._shell(self.formula, self.data.xnames, self.data.ynames).__dict__

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_prepared": {}}
