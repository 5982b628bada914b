"""The one value that a model builds, and that fitting reads.

``from_formula`` checks the data and returns a model that holds a `Problem`. Nothing in it changes
afterwards. A variant, such as the model without its frailty, is another `Problem`.
"""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from smsurv._messages import count
from smsurv._types import Floats, Ints
from smsurv.design._joined import CommonTerms
from smsurv.design._limits import MAX_COLUMNS
from smsurv.estimation._counts import DataCounts, digest, dropped_headings
from smsurv.estimation._frailty import Frailty
from smsurv.estimation._process import Process, Susceptibility
from smsurv.estimation._rows import ModelRows, cluster_codes
from smsurv.estimation._solution import Findings, Solution
from smsurv.formula._parse import ParsedFormula, RightSide
from smsurv.likelihood._block import Block
from smsurv.prediction._evaluator import FittedHazard
from smsurv.prediction._quantity import Quantities, Quantity
from smsurv.response._histories import Histories
from smsurv.response._survival import Survival
from smsurv.response._ties import tied
from smsurv.results._record import CauseCoding, Description, FitRecord
from smsurv.results._rows import FollowUp, Observed, ObservedHazard
from smsurv.solver._coordinates import Coordinates
from smsurv.solver._passes import Likelihood, add_up
from smsurv.solver._workers import Workers


def without_context(formula: ParsedFormula) -> ParsedFormula:
    """The formula without the variables of whoever called ``from_formula``."""
    scope = replace(formula.scope, columns=list(formula.scope.columns), context={})
    return replace(formula, scope=scope)


@dataclass(frozen=True, eq=False)
class ModelDescription:
    """What the results say of a model, whatever its fit.

    Attributes
    ----------
    name, title : str
        The model's class, for errors, and the heading of its summary.
    kind : str
        Fits of one kind have log-likelihoods that leave out the same constants.
    ratio : str
        What the exponential of a coefficient is called.
    units : str
        The independent units of the likelihood, where the model has no clusters.
    other_formulas : dict
        The right sides beside the formula's, each under its heading.
    """

    name: str
    title: str
    kind: str
    formula: ParsedFormula
    ratio: str = "hazard ratio"
    units: str = "rows"
    other_formulas: Mapping[str, str] = field(default_factory=dict)
    notes: Sequence[str] = ()
    causes: CauseCoding | None = None

    def __post_init__(self) -> None:
        # The caller's variables that the formula uses are already in its expressions. A model
        # must not keep the others alive, nor pickle them.
        object.__setattr__(self, "formula", without_context(self.formula))

    @property
    def response(self) -> str:
        return " + ".join(call.label for call in self.formula.responses)

    @property
    def time_names(self) -> list[str]:
        """The names of the time axis: ``t``, then the response's own."""
        return sorted(self.formula.scope.time_names, key=lambda name: name != "t")


def differing_formulas(formula: ParsedFormula, others: Mapping[str, RightSide]) -> dict[str, str]:
    """The text of each of some further right sides that is not the formula's own."""
    return {name: right.text for name, right in others.items() if right is not formula.right}


class LikelihoodFactor(NamedTuple):
    """The parameters of one factor of a likelihood, and its weighted events, for the BIC."""

    parameters: slice
    events: float


def one_factor(problem: "Problem") -> list[LikelihoodFactor]:
    """A likelihood that does not factor."""
    return [LikelihoodFactor(slice(None), problem.counts.events)]


@dataclass(frozen=True, eq=False)
class LikelihoodBuilder:
    """A model's likelihood. Each function takes the problem first.

    Attributes
    ----------
    blocks : callable
        Given the nodes per panel and a weight per row, the likelihood as independent blocks.
    start : callable
        Reported parameters for the hazards to start from.
    factors : callable
        The factors of the likelihood that share no parameter.
    integrates : bool
        Whether it has a quadrature, whose accuracy must be checked.
    working : bool
        Whether it is only an estimating function, whose fits are compared by QIC.
    longest_step : float or None
        About the most that a Newton step in one coefficient may move a log hazard: for a
        likelihood that is far from concave, or costly far from its maximum.
    susceptibility : callable or None
        If only some rows are subject to the hazard: given the raw coefficients, which they are.
    """

    blocks: Callable[["Problem", int, Floats], Sequence[Block]]
    start: Callable[["Problem"], Floats]
    factors: Callable[["Problem"], list[LikelihoodFactor]] = one_factor
    integrates: bool = True
    working: bool = False
    longest_step: float | None = None
    susceptibility: Callable[["Problem", Floats], Susceptibility] | None = None


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """The checks of a fit that a model offers. Each is optional, and takes the problem first.

    Attributes
    ----------
    observed : callable
        Given some rows, their nonparametric curves, to draw the model beside.
    observed_hazards : callable
        Given some rows, the piecewise-constant hazard of each process.
    residuals : callable
        Given a solution, the events seen and those expected, labelled.
    residual_rows : ndarray
        The row that each residual ends on, if there is not one residual per row.
    proportional_hazards : callable
        Given a solution and the name of a transform of time, the table of tests.
    schoenfeld : callable
        Given a solution and whether to scale them, the Schoenfeld residuals.
    follow_up : callable
        Given a quantity, the rows to count as at risk, if they are not those of its hazard.
    why_not : str
        Why the model lacks the others, and what to use instead.
    """

    observed: Callable[["Problem", Ints], Sequence[Observed]] | None = None
    observed_hazards: Callable[["Problem", Ints], Sequence[ObservedHazard]] | None = None
    residuals: Callable[["Problem", Solution], tuple[Any, Any]] | None = None
    residual_rows: Ints | None = None
    proportional_hazards: Callable[["Problem", Solution, str], pd.DataFrame] | None = None
    schoenfeld: Callable[["Problem", Solution, bool], pd.DataFrame] | None = None
    follow_up: Callable[["Problem", Quantity], FollowUp] | None = None
    why_not: str = "none has been written for it"


class RowStore:
    """Where a problem's rows live. Here that is this process; `DaskRows` is the other place."""

    in_memory = True

    def require_in_memory(self, need: str, advice: str = "") -> None:
        """Raise unless the rows are in this process, as `need` requires."""

    def each(self, problem: "Problem", function: Callable[..., Any], *arguments: Any) -> Iterator:
        """``function(part, *arguments)`` for each part of the data, itself a problem."""
        yield function(problem, *arguments)

    def transformed(self, function: Callable[..., "Problem"], *arguments: Any) -> "RowStore":
        """The store once ``function(part, *arguments)`` has replaced each part that it holds."""
        return self

    def counts(self, problem: "Problem") -> DataCounts:
        return add_up(self.each(problem, count_rows))

    def likelihood(self, problem: "Problem", nodes: int, pool: Workers) -> Likelihood:
        return Likelihood(problem.blocks(nodes), pool)

    def clusters(self, problem: "Problem", groups: Any) -> Ints | None:
        """The codes of the clusters that `groups` names, or by default of the model's own."""
        if groups is None:
            return problem.rows.clusters
        codes = cluster_codes(problem.rows.sample.late_column("groups", groups))
        problem.check_clusters(codes)
        return codes

    def cluster_count(self, problem: "Problem", solution: Solution) -> int | None:
        """The number of clusters of a sandwich or a bootstrap; None if each row is its own."""
        return None if solution.clusters is None else int(solution.clusters.max()) + 1

    def score_products(
        self, problem: "Problem", solution: Solution, likelihood: Likelihood
    ) -> tuple[Floats, str]:
        """The sum of the outer products of the clusters' scores, and the clusters in words."""
        products = likelihood.score_products(solution.raw, solution.clusters)
        if solution.clusters is None:
            return products, problem.description.units
        return products, count(solution.clusters.max() + 1, "cluster")

    def frailty_effects(
        self, problem: "Problem", solution: Solution, likelihood: Likelihood
    ) -> pd.DataFrame:
        return problem.frailty.effects(likelihood, solution.raw)


@dataclass(frozen=True, eq=False)
class Problem:
    """A model of some data, ready to be fitted.

    Its parameters are those of each process in turn, then those of the frailty, then any that
    several processes have in common.

    Attributes
    ----------
    processes : dict
        By the prefix of their labels. A lone process has the key None, and no prefix.
    quantities : callable
        Given the problem and the findings of a fit, what the model predicts. It may add to the
        findings what is particular to the model.
    default_cov_type : str
        The model's own choice of covariance. See `cov_type`.
    common : sequence of CommonTerms
        Terms that are in the designs of several processes, with one set of coefficients.
    """

    description: ModelDescription
    rows: ModelRows
    processes: Mapping[Hashable, Process]
    likelihood: LikelihoodBuilder
    quantities: Callable[["Problem", Findings], Quantities]
    diagnostics: Diagnostics = field(default_factory=Diagnostics)
    frailty: Frailty = field(default_factory=Frailty)
    default_cov_type: str = "bayes"
    store: RowStore = field(default_factory=RowStore)
    common: Sequence[CommonTerms] = ()

    def hazard_coordinates(self, select: bool = False) -> list[Coordinates]:
        """The parameters of each process. With `select`, straight lines are penalized too."""
        parts = []
        for key, process in self.processes.items():
            prefix = "" if key is None else f"{key}:"
            parts.append(process.hazard.parametrization.coordinates(select).prefixed(prefix))
        return parts

    def _coordinates(self, select: bool) -> Coordinates:
        stacked = Coordinates.stack([*self.hazard_coordinates(select), *self.frailty.coordinates()])
        for terms in self.common:
            columns = {key: hazard.columns for key, hazard in self.hazards.items()}
            stacked = terms.added_to(stacked, columns, select)
        longest_step = self.likelihood.longest_step
        return stacked if longest_step is None else stacked.with_steps_within(longest_step)

    @cached_property
    def _plain_coordinates(self) -> Coordinates:
        return self._coordinates(select=False)

    def coordinates(self, select: bool = False) -> Coordinates:
        """All the parameters."""
        return self._coordinates(select) if select else self._plain_coordinates

    @property
    def hazards(self) -> dict[Hashable, FittedHazard]:
        """The design of each process, and its place among the raw coefficients."""
        hazards = {}
        first = 0
        for key, process in self.processes.items():
            design = process.hazard.design
            hazards[key] = FittedHazard(design, slice(first, first + design.size))
            first += design.size
        return hazards

    def cov_type(self, asked: str | None) -> str:
        """The covariance that ``fit`` is asked for, or else the default for this problem."""
        if asked is not None:
            return asked
        if self.description.formula.adaptive:
            sandwich = self.rows.sampled or self.default_cov_type != "bayes"
            return "cluster-integrated" if sandwich else "integrated"
        if self.rows.sampled and self.default_cov_type == "bayes":
            return "cluster-bayes" if len(self.coordinates().penalties) else "cluster"
        return self.default_cov_type

    @cached_property
    def counts(self) -> DataCounts:
        return self.store.counts(self)

    @cached_property
    def subjects(self) -> Histories | None:
        """The rows as the histories of subjects, where the model knows them."""
        if self.rows.histories is not None:
            return self.rows.histories
        return self.as_subjects(self.rows.clusters)

    @property
    def follow_up(self) -> Survival | None:
        """The time at risk of each row, in a model of one hazard or of competing causes."""
        has_cure = not all(process.is_hazard for process in self.processes.values())
        if None not in self.processes and self.description.causes is None and not has_cure:
            return None
        survival = next(iter(self.processes.values())).survival
        return None if survival.tabulated else survival

    def as_subjects(self, clusters: Ints | None) -> Histories | None:
        """Some clusters of the rows as the histories of subjects, if they can be that.

        Clusters may be hospitals. They are subjects only if no two rows of one overlap in time.
        """
        survival = self.follow_up
        if clusters is None or survival is None:
            return None
        start, stop = tied(survival.start, survival.end)
        labels = pd.RangeIndex(clusters.max() + 1)
        groups = Histories(replace(survival, start=start, stop=stop), clusters, labels, {})
        overlapping = (groups.previous >= 0) & (start < stop[groups.previous])
        return None if overlapping.any() else groups

    def total(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """The sum of ``function(part, *arguments)`` over the parts of the data."""
        return add_up(self.store.each(self, function, *arguments))

    def blocks(self, nodes: int, weights: Floats | None = None) -> Sequence[Block]:
        """The likelihood of the rows in this process, by default under their own weights."""
        return self.likelihood.blocks(
            self, nodes, self.rows.weights if weights is None else weights
        )

    def summed_likelihood(self, nodes: int, pool: Workers) -> Likelihood:
        """The likelihood of all the data, with `nodes` per panel."""
        return self.store.likelihood(self, nodes, pool)

    def check_clusters(self, clusters: Ints) -> None:
        """Raise if these clusters would split an independent unit."""
        self.rows.check_whole_subjects(clusters)
        self.frailty.check_clusters(clusters)

    def with_fewer_frailties(self, reduced: FitRecord | None = None) -> "Problem":
        """The problem with the frailties of the fit `reduced`, or by default with none."""
        store = self.store.transformed(Problem.with_fewer_frailties, reduced)
        return replace(self, frailty=self.frailty.null(reduced).frailty, store=store)

    def narrowed(self, need: str) -> "Problem":
        """The problem with its large ``re()`` handled as any other term, which `need` requires."""
        self.store.require_in_memory(f"{need!r} beside a large re()")
        coordinates = self.coordinates()
        if len(coordinates) > MAX_COLUMNS:
            raise ValueError(
                f"{need!r} needs a matrix over the {coordinates.wide:,} levels of "
                f"{coordinates.terms[-1].label}, and the limit is {MAX_COLUMNS:,}. Use "
                "cov_type='bayes', 'corrected' or 'integrated', or frailty() in its place."
            )
        processes = {
            key: replace(process, hazard=process.hazard.narrowed())
            for key, process in self.processes.items()
        }
        return replace(self, processes=processes)

    def describe(self) -> Description:
        """What the record of a fit keeps of the model and its data."""
        model = self.description
        responses = model.formula.responses
        columns = self.rows.sample.argument_columns
        return Description(
            title=model.title,
            response=model.response,
            formulas={"Formula": model.formula.text, **model.other_formulas},
            nobs=self.counts.rows,
            counts=self.counts.summary,
            kind=model.kind,
            fingerprint=self.counts.fingerprint,
            ratio=model.ratio,
            notes=list(model.notes),
            outcome=responses[0] if len(responses) == 1 else None,
            causes=model.causes,
            weight_column=columns.get("weights", columns.get("sampling_weights")),
        )


def count_rows(part: Problem) -> DataCounts:
    """The counts of the rows that are in this process."""
    rows = part.rows
    weights = rows.weights
    summary = dict(rows.counts)
    if "weights" in rows.sample.labels:
        summary["Effective rows" if rows.sampled else "Sum of weights"] = weights.sum()
    summary |= dropped_headings(rows.sample.dropped)
    outcome = [column.to_numpy(dtype=float) for _, column in rows.outcome.items()]
    hazards = [process for process in part.processes.values() if process.is_hazard]
    events = [float(weights @ process.survival.event_counts) for process in hazards]
    return DataCounts(
        rows=len(rows),
        summary=summary,
        events=sum(events),
        fractional_weights=int(np.count_nonzero(weights % 1)),
        digest=digest([*outcome, weights, *rows.identity]),
    )
