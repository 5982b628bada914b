"""What a model provides to a fit, and what follows from that."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModel

from smsurv._messages import count
from smsurv._table import factorized
from smsurv._types import Bools, Floats, Ints
from smsurv.design._build import BuiltHazard
from smsurv.design._design import RandomGroup
from smsurv.design._smooths import require_groups
from smsurv.estimation._counts import DataCounts, digest
from smsurv.estimation._fit import Fit
from smsurv.estimation._options import FitOptions
from smsurv.estimation._record_builder import RecordBuilder
from smsurv.formula._parse import ParsedFormula, RightSide
from smsurv.likelihood._block import Block
from smsurv.nonparametric._steps import incidence, kaplan_meier, turnbull
from smsurv.prediction._evaluator import FittedHazard
from smsurv.prediction._quantity import Quantities
from smsurv.response._histories import Histories
from smsurv.response._sample import Sample
from smsurv.response._survival import Survival
from smsurv.results._record import Description, FitRecord
from smsurv.results._rows import Observed
from smsurv.solver._coordinates import Coordinates
from smsurv.solver._passes import Likelihood, Workers


class ModelParts(LikelihoodModel):
    """A model as a fit sees it.

    A subclass has a ``from_formula``, sets `_hazards`, and implements `_blocks`, `_start`,
    `_finish` and `_counts`. Its parameters are those of each hazard, then its `_extras`.
    """

    _title = ""
    # Fits of one kind have log-likelihoods that leave out the same constants.
    _kind = ""
    _ratio = "hazard ratio"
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

    def _finish(self, report: RecordBuilder) -> Quantities:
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
        self, fit: Fit, reduced: FitRecord | None, pool: Workers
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

    def _own_totals(self) -> DataCounts:
        counts, sample, weights = self._counts(), self._sample, self._weights
        if "weights" in sample.labels:
            counts["Sum of weights"] = weights.sum()
        counts |= {f"Rows dropped, {reason}": rows for reason, rows in sample.dropped.items()}
        events = sum(weights[own.event].sum() for own in self._responses.values())
        columns = *np.reshape(self.endog, (len(weights), -1)).T, weights, *self._identity()
        return DataCounts(
            len(sample), counts, events, int(np.count_nonzero(weights % 1)), digest(columns)
        )

    @cached_property
    def _totals(self) -> DataCounts:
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
