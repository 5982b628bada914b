"""A Dask cluster as the place where a problem's rows live.

Each partition becomes a problem of its own on its worker, and all share one design. The problem
that the model holds has only a few witness rows, from which the design took its levels and codings.
Its store sends every sum to the workers.
"""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd

from smsurv._messages import collecting, count, issue_merged
from smsurv._table import codes_in, factorized
from smsurv._types import Floats, Ints
from smsurv.design._remote import RemoteTraining, witnesses
from smsurv.design._smooths import require_groups
from smsurv.estimation._counts import DataCounts, dropped_headings
from smsurv.estimation._dask_parts import Partitions
from smsurv.estimation._frailty import SharedFrailty
from smsurv.estimation._one_hazard import HazardRows, Recipe
from smsurv.estimation._problem import Problem, RowStore, without_context
from smsurv.estimation._solution import Solution
from smsurv.response._frailty import refuse_nesting_and_slopes
from smsurv.solver._passes import Likelihood, add_up
from smsurv.solver._remote import RemoteLikelihood
from smsurv.solver._workers import Workers

_ELSEWHERE = "is not available for a Dask frame, whose rows stay on the workers"


def is_dask_frame(data: Any) -> bool:
    return type(data).__module__.startswith("dask")


def without_rows(data: Any) -> Any:
    """For a Dask frame, an empty pandas one with its columns; any other data as they are."""
    return pd.DataFrame(columns=data.columns) if is_dask_frame(data) else data


def _frailty_effects(part: Problem, raw: Floats, nodes: int) -> pd.DataFrame:
    return part.frailty.effects(part.summed_likelihood(nodes, Workers()), raw)


def _cluster_products(part: Problem, raw: Floats, nodes: int, groups: str) -> tuple[Any, ...]:
    """The middle of the sandwich, and the counts of clusters and of frailty groups."""
    clusters = factorized(part.rows.sample.late_column("groups", groups)).codes.astype(np.intp)
    part.check_clusters(clusters)
    products = part.summed_likelihood(nodes, Workers()).score_products(raw, clusters)
    frailty_groups = len(part.frailty.term.levels) if isinstance(part.frailty, SharedFrailty) else 0
    return products, int(clusters.max()) + 1, frailty_groups


@dataclass(frozen=True, eq=False)
class DaskRows(RowStore):
    """Rows that stay on the workers. The parts of `partitions` are problems."""

    partitions: Partitions

    in_memory = False

    def require_in_memory(self, need: str, advice: str = "") -> None:
        raise ValueError(f"{need} {_ELSEWHERE}. {advice}".strip())

    def each(self, problem: Problem, function: Callable[..., Any], *arguments: Any) -> Iterator:
        return self.partitions.parts.map(function, *arguments).results()

    def transformed(self, function: Callable[..., Problem], *arguments: Any) -> "DaskRows":
        parts = self.partitions.parts.map(function, *arguments)
        return DaskRows(replace(self.partitions, parts=parts))

    def counts(self, problem: Problem) -> DataCounts:
        empty = [DataCounts(0, dropped_headings(dropped)) for dropped in self.partitions.dropped]
        return add_up([super().counts(problem), *empty])

    def likelihood(self, problem: Problem, nodes: int, pool: Workers) -> Likelihood:
        # The witnesses' blocks are of the same kind as the workers'.
        analytic = all(block.analytic for block in problem.blocks(nodes))
        return RemoteLikelihood(self.partitions.parts.map(Problem.blocks, nodes), analytic, pool)

    def clusters(self, problem: Problem, groups: Any) -> Ints | None:
        named = isinstance(groups, str) and groups in self.partitions.data.columns
        if groups is not None and not named:
            raise ValueError(
                f"For a Dask frame, groups must be the name of a column, not {groups!r}."
            )
        return None

    def cluster_count(self, problem: Problem, solution: Solution) -> int | None:
        groups = solution.options.cov_kwds.get("groups")
        if groups is not None:
            client = self.partitions.parts.client
            return int(client.compute(self.partitions.data[groups].nunique()).result())
        if isinstance(problem.frailty, SharedFrailty):
            return len(problem.frailty.term.levels)
        return None

    def score_products(
        self, problem: Problem, solution: Solution, likelihood: Likelihood
    ) -> tuple[Floats, str]:
        groups = solution.options.cov_kwds.get("groups")
        if groups is None:
            return super().score_products(problem, solution, likelihood)
        present = self.partitions
        shuffled = Partitions.read(present.parts.client, present.recipe, present.data, groups)
        parts = shuffled.designed(problem.processes[None].hazard.parametrization).parts
        products, clusters, frailty_groups = parts.total(
            _cluster_products, solution.raw, solution.nodes, groups
        )
        frailty = problem.frailty
        # A group that the shuffle has split is counted in several partitions.
        if isinstance(frailty, SharedFrailty) and frailty_groups > len(frailty.term.levels):
            raise ValueError(
                f"The cluster must be constant within each group of {frailty.term.label}."
            )
        if clusters < 2:
            raise ValueError("groups holds a single cluster, and a sandwich needs many.")
        return products, count(clusters, "cluster")

    def frailty_effects(
        self, problem: Problem, solution: Solution, likelihood: Likelihood
    ) -> pd.DataFrame:
        assert isinstance(problem.frailty, SharedFrailty)
        levels = problem.frailty.term.levels
        effects = pd.concat(self.each(problem, _frailty_effects, solution.raw, solution.nodes))
        order = np.argsort(codes_in(effects.index, levels))
        return effects.iloc[order].set_axis(levels)


def _refuse_unsupported(recipe: Recipe) -> None:
    response = recipe.formula.responses[0]
    if response.name != "Surv":
        raise ValueError(f"{response.label} {_ELSEWHERE}. Use Surv(), or a pandas frame.")
    frailties = recipe.formula.right.named("frailty")
    refuse_nesting_and_slopes(frailties, "A model of a Dask frame", "a pandas or polars frame")
    if recipe.selection.subset is not None:
        raise ValueError(f"subset {_ELSEWHERE}. Filter the frame first: data[data['age'] > 50].")
    for name, given in recipe.selection.arguments.items():
        if not isinstance(given, str | None):
            raise ValueError(
                f"For a Dask frame, {name} must be the name of a column, not an array."
            )


def _frailty_column(recipe: Recipe) -> str | None:
    """The column of the frailty's groups, each of which must be on one worker."""
    for call in recipe.formula.right.named("frailty"):
        if call.arguments["g"].column is None:
            raise ValueError(
                f"For a Dask frame, the groups of {call.label} must be a plain column."
            )
        return call.arguments["g"].column
    return None


def _client() -> Any:
    try:
        from distributed import get_client

        return get_client()
    except (ImportError, ValueError) as error:
        raise ValueError(
            "A Dask frame is fitted on a cluster: install smsurv's extra [dask], and start or "
            "connect a dask.distributed.Client first."
        ) from error


def _witness_rows(rows: HazardRows) -> pd.DataFrame:
    """A few rows that hold every level of a partition, and both ends of its follow-up."""
    extremes = [rows.survival.start.argmin(), rows.survival.stop.argmax()]
    if rows.shared is not None:
        extremes.append(rows.shared.truncated.argmax())
    chosen = np.union1d(witnesses(rows.formula.right, rows.training()), extremes)
    return rows.sample.frame.iloc[rows.sample.positions[chosen]]


def _events_time_and_rows(rows: HazardRows) -> Floats:
    survival = rows.survival
    events = rows.sample.weights()[survival.event].sum()
    return np.array([events, np.sum(survival.stop - survival.start), len(rows.sample)])


def _frailty_levels(rows: HazardRows) -> pd.Index:
    assert rows.shared is not None
    return rows.shared.term.levels


def _with_all_groups(frailty: SharedFrailty, partitions: Partitions) -> SharedFrailty:
    """The witnesses' frailty, with the groups of every partition."""
    first, *others = partitions.parts.map(_frailty_levels).results()
    levels = factorized(first.append(others)).categories
    codes = codes_in(frailty.term.levels, levels)[frailty.term.codes]
    return replace(frailty, term=replace(frailty.term, levels=levels, codes=codes))


def _problem_of_witnesses(partitions: Partitions) -> Problem:
    """Learn the design from all the partitions, and put the workers behind the problem."""
    recipe = partitions.recipe
    screening = partitions.parts.total(attrgetter("sample.screening")) + partitions.screening
    screening.warn()
    frame = pd.concat(partitions.parts.map(_witness_rows).results())
    with collecting():
        rows = copy.deepcopy(recipe).read(frame, whole_groups=False)
    events, time_at_risk, nobs = partitions.parts.total(_events_time_and_rows)
    if not (events > 0 and time_at_risk > 0):
        raise ValueError(f"{rows.survival.label} has no events, or no time at risk.")
    if rows.shared is not None:
        shared = _with_all_groups(rows.shared, partitions)
        require_groups(shared.term.label, len(shared.term.levels), nobs)
        rows = replace(rows, shared=shared)

    trainings = partitions.parts.map(HazardRows.training)
    hazard = rows.learn(RemoteTraining(**vars(rows.training()), parts=trainings))
    partitions = partitions.designed(hazard.parametrization)
    issue_merged(partitions.notices)
    with collecting():
        problem = recipe.assemble(rows, hazard)
    if rows.shared is not None:
        units = count(len(rows.shared.term.levels), "cluster")
        problem = replace(problem, description=replace(problem.description, units=units))
    return replace(problem, store=DaskRows(partitions))


def dask_problem(recipe: Recipe, data: Any) -> Problem:
    """The problem of a Dask frame, on the current client."""
    _refuse_unsupported(recipe)
    together = _frailty_column(recipe)
    client = _client()
    recipe = replace(recipe, formula=without_context(recipe.formula))
    partitions = Partitions.read(client, recipe, data, together)
    try:
        return _problem_of_witnesses(partitions)
    except ValueError as error:
        raise partitions.reworded(error) from None
