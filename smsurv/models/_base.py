"""What every model shares: ``fit``, and the log-likelihood with its derivatives."""

import copy
from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NoReturn, Self

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModel

from smsurv._matrices import congruent, dense
from smsurv._messages import count
from smsurv._table import factorized
from smsurv._types import Bools, Floats, Ints
from smsurv.fitting._coordinates import Coordinates
from smsurv.fitting._passes import Likelihood, Workers, workers
from smsurv.formula._build import BuiltHazard
from smsurv.formula._design import RandomGroup
from smsurv.formula._histories import Histories
from smsurv.formula._limits import MAX_COLUMNS
from smsurv.formula._parse import ParsedFormula, RightSide
from smsurv.formula._response import Survival
from smsurv.formula._sample import Sample
from smsurv.formula._smooths import require_groups
from smsurv.likelihood._block import Block
from smsurv.models._fit import NODES, Fit, accurate
from smsurv.models._options import (
    FitOptions,
    check_covariance,
    labelled_values,
    read_smoothing,
    whole_number,
)
from smsurv.models._report import Report
from smsurv.models._totals import Totals, digest
from smsurv.nonparametric._steps import incidence, kaplan_meier, turnbull
from smsurv.results._cohort import FittedHazard
from smsurv.results._forecast import Forecaster
from smsurv.results._quantity import Family
from smsurv.results._record import Description, Record
from smsurv.results._results import SurvivalResults
from smsurv.results._rows import Observed


class SurvivalModel(LikelihoodModel):
    """The base of the models.

    A subclass has a ``from_formula``, sets `_hazards`, and implements `_blocks`, `_start`,
    `_finish` and `_counts`. Its parameters are those of each hazard, then its `_extras`.
    """

    _title = ""
    # Fits of one kind have log-likelihoods that leave out the same constants.
    _kind = ""
    _ratio = "hazard ratio"
    _default_cov_type = "bayes"
    _results_class = SurvivalResults
    # Whether the likelihood has a quadrature to check, and what its independent units are.
    _integrates = True
    _units = "rows"
    # Why the model lacks the checks that it does not implement.
    _why_not = "its weighted risk sets make no martingale. Check it with plot_fit"

    _hazards: Mapping[Hashable, BuiltHazard]
    # For each hazard, its rows at risk and its events, or stand-ins where these are not seen.
    _responses: Mapping[Hashable, Survival]
    # The labels of the terms with a variance, in the order written.
    _order: list[str]
    endog: Any

    def __init__(self, formula: ParsedFormula, sample: Sample, endog: pd.DataFrame) -> None:
        if not isinstance(formula, ParsedFormula):
            raise TypeError(f"Build the model with {type(self).__name__}.from_formula.")
        super().__init__(endog.astype(float), None)
        self.formula, self._sample = formula.text, sample
        self._formulas = {"Formula": formula.text}
        self._outcome = formula.responses[0] if len(formula.responses) == 1 else None
        self._time_names = sorted(formula.scope.time_names, key=lambda name: name != "t")
        self._weights = sample.weights()
        self._responses = {}
        self._extras: Sequence[Coordinates] = ()
        # The clusters that a sandwich takes by default, if they are not the units.
        self._clusters: Ints | None = None
        # Each row's subject, in a model that knows of several rows a subject.
        self._subjects: Ints | None = None
        self._prepared: dict[int, Likelihood] = {}
        self.data.ynames = " + ".join(call.label for call in formula.responses)

    def _name_parameters(self) -> None:
        """To be called once `_hazards` and `_extras` are set."""
        if self._clusters is not None:
            require_groups("the frailty", self._clusters.max() + 1, len(self._clusters))
        self._default_coordinates = self._coordinates(select=False)
        self.data.xnames = list(self._default_coordinates.names)

    # What a subclass provides.

    def _blocks(self, nodes: int, weights: Floats) -> Sequence[Block]:
        """The likelihood, with `nodes` a panel and these weights of the rows."""
        raise NotImplementedError

    def _start(self, options: FitOptions, pool: Workers) -> Floats:
        """Reported parameters to start from."""
        raise NotImplementedError

    def _finish(self, report: Report) -> Family:
        """Add the model's own findings to the report, and say what it predicts."""
        raise NotImplementedError

    def _counts(self) -> dict[str, float]:
        """The data's counts, for the summary."""
        raise NotImplementedError

    def _factors(self) -> list[tuple[slice, float]]:
        """The parameters and the weighted events of each factor of the likelihood."""
        return [(slice(None), self._totals.events)]

    def _lacks(self, what: str) -> NoReturn:
        raise ValueError(f"{type(self).__name__} has no {what}: {self._why_not}.")

    def _events_and_expected(self, fit: Fit) -> tuple[Any, Any]:
        """The two parts of the martingale residuals, labelled."""
        self._lacks("residuals")

    def _residual_rows(self) -> Ints:
        """The row of the sample that each residual ends on."""
        return np.arange(len(self._weights))

    def _schoenfeld(self, fit: Fit, scaled: bool) -> pd.DataFrame:
        self._lacks("Schoenfeld residuals")

    def _test_proportional_hazards(self, fit: Fit, transform: str) -> pd.DataFrame:
        self._lacks("test of proportional hazards")

    def _notes(self) -> list[str]:
        """What the summary says of the model, whatever the fit."""
        return []

    def _without_frailty(
        self, fit: Fit, reduced: Record | None, pool: Workers
    ) -> tuple[float, Sequence[float]]:
        """The reduced penalized log-likelihood, and the weights of the test's chi-square laws."""
        raise NotImplementedError

    def _observed(self, rows: Ints) -> Sequence[Observed]:
        """Nonparametric estimates on some rows, to draw the model beside."""
        survival, weights = self._responses[None].take(rows), self._weights[rows]
        request = {"which": "survival", "frailty": self._population_frailty()}
        if survival.until is not None:
            return [Observed("Turnbull", *turnbull(survival, weights), request)]
        if self._clusters is not None:
            # A row that starts at an event of its own group is the spell after a recurrence.
            codes = self._clusters[rows]
            if np.isin(
                codes + 1j * survival.start, (codes + 1j * survival.stop)[survival.event]
            ).any():
                return [self._mean_curve(rows, np.zeros(len(self._weights), dtype=bool))]
        return [Observed("Kaplan-Meier", *kaplan_meier(survival, weights), request)]

    def _mean_curve(self, rows: Ints, dead: Bools, sizes: Floats | None = None) -> Observed:
        """The mean cumulative function of the first response."""
        survival = next(iter(self._responses.values())).take(rows)
        curve = incidence(
            survival,
            self._weights[rows],
            survival.event if sizes is None else sizes[rows],
            dead[rows],
        )
        return Observed(
            "mean cumulative function",
            *curve,
            {"which": "mean", "frailty": self._population_frailty()},
        )

    def _identity(self) -> list[Floats]:
        """What, beside the responses and weights, must be equal for two fits to be compared."""
        return []

    def _check_options(self, cov_type: str) -> None:
        """Raise if this model cannot give that covariance."""

    def _check_clusters(self, clusters: Ints) -> None:
        """Raise if these clusters would split an independent unit."""
        if self._subjects is not None:
            split = clusters != clusters[self._histories.first][self._subjects]
            self._histories.refuse(
                split, "rows in different clusters", "A cluster must hold whole subjects."
            )

    # What follows from those.

    def _follow(
        self, histories: Histories, formula: ParsedFormula, terminal: Mapping[str, RightSide]
    ) -> None:
        """Take the rows as the histories of subjects, who are then the independent units."""
        if len(histories) < 2:
            raise ValueError(
                f"{self._sample.labels['groups']} holds a single subject: check that column."
            )
        self._histories, self._subjects, self._clusters = (
            histories,
            histories.subjects,
            histories.subjects,
        )
        self._formulas |= {
            name: own.text for name, own in terminal.items() if own is not formula.right
        }

    def _hazard_coordinates(self, select: bool) -> list[Coordinates]:
        return [
            hazard.parametrization.coordinates(select).prefixed("" if key is None else f"{key}:")
            for key, hazard in self._hazards.items()
        ]

    def _coordinates(self, select: bool) -> Coordinates:
        return Coordinates.stack([*self._hazard_coordinates(select), *self._extras])

    def _fitted_hazards(self) -> dict[Hashable, FittedHazard]:
        hazards, first = {}, 0
        for key, hazard in self._hazards.items():
            hazards[key] = FittedHazard(hazard.design, slice(first, first + hazard.design.size))
            first += hazard.design.size
        return hazards

    def _random_levels(self) -> Iterator[pd.Index]:
        for hazard in self._hazards.values():
            for part in hazard.design.parts:
                if isinstance(part, RandomGroup):
                    yield part.levels.rename(part.group.text)

    def _population_frailty(self) -> str:
        """The ``frailty=`` under which the fitted rows' average describes the sample."""
        return (
            "group" if any(own.design.has_random for own in self._hazards.values()) else "marginal"
        )

    def _require_data(self) -> None:
        if self.endog is None:
            raise ValueError(
                "This model holds no rows after remove_data() or load(): build it again."
            )

    def _require_rows(self) -> None:
        """Raise unless the rows are in this process."""
        self._require_data()

    def _likelihood(self, nodes: int, pool: Workers, builder: str = "_blocks") -> Likelihood:
        """`builder` names the method that gives its blocks."""
        self._require_data()
        return Likelihood(getattr(self, builder)(nodes, self._weights), pool)

    def _own_totals(self) -> Totals:
        counts, sample, weights = self._counts(), self._sample, self._weights
        if "weights" in sample.labels:
            counts["Sum of weights"] = weights.sum()
        counts |= {f"Rows dropped, {reason}": rows for reason, rows in sample.dropped.items()}
        events = sum(weights[own.event].sum() for own in self._responses.values())
        columns = *np.reshape(self.endog, (len(weights), -1)).T, weights, *self._identity()
        return Totals(
            len(sample), counts, events, int(np.count_nonzero(weights % 1)), digest(columns)
        )

    @cached_property
    def _totals(self) -> Totals:
        return self._own_totals()

    def _describe(self) -> Description:
        totals = self._totals
        return Description(
            self._title,
            self.data.ynames,
            self._formulas,
            totals.rows,
            totals.counts,
            self._kind,
            totals.fingerprint,
            self._ratio,
            self._notes(),
            self._outcome,
        )

    def _score_products(self, fit: Fit, likelihood: Likelihood) -> tuple[Floats, str]:
        """The middle of a sandwich, and its clusters in words."""
        units = self._units if fit.clusters is None else count(fit.clusters.max() + 1, "cluster")
        return likelihood.score_products(fit.raw, fit.clusters), units

    def _read_clusters(self, cov_kwds: Mapping[str, Any]) -> Ints | None:
        if cov_kwds.get("groups") is None:
            return self._clusters
        return self._cluster_codes(self._sample.late_column("groups", cov_kwds["groups"]))

    def _cluster_codes(self, groups: Any) -> Ints:
        codes = factorized(groups).codes
        if codes.max() < 1:
            raise ValueError("groups holds a single cluster, and a sandwich needs many.")
        self._check_clusters(codes)
        return codes.astype(np.intp)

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
        strengths, cov_kwds = read_smoothing(smoothing, coordinates), dict(cov_kwds or {})
        cov_type = self._default_cov_type if cov_type is None else cov_type
        chosen = strengths is None and len(coordinates.penalties) > 0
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
            strengths,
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
            report = Report(*Fit.run(self, options, coordinates, clusters, pool))
            family = self._finish(report)
            record, forecaster = report.record(), Forecaster(family, report.coefficients())
        return self._results_class(self, record, forecaster, report.fit.lean())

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
