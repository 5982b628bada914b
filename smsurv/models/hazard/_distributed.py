"""The hazard and excess-hazard models of a Dask frame, whose rows stay on the workers."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from smsurv._messages import collecting, count
from smsurv._table import codes_in, factorized
from smsurv._types import Bools, Floats, Ints
from smsurv.design._remote import RemoteTraining, witnesses
from smsurv.design._smooths import require_groups
from smsurv.estimation._counts import DataCounts
from smsurv.estimation._fit import Fit
from smsurv.estimation._partitions import Partitions, Recipe, training_of
from smsurv.formula._parse import ParsedFormula
from smsurv.models.hazard._excess import ExcessHazardModel
from smsurv.models.hazard._hazard import HazardModel, SingleHazardModel
from smsurv.response._frailty import FrailtyTerm
from smsurv.response._survival import Survival
from smsurv.solver._passes import Likelihood, Workers, add_up
from smsurv.solver._remote import Remote, RemoteLikelihood

_ELSEWHERE = "is not available for a Dask frame, whose rows stay on the workers"


def _witness_rows(model: Any, formula: ParsedFormula) -> pd.DataFrame:
    survival, sample = model._responses[None], model._sample
    rows: list[Any] = [
        witnesses(formula.right, training_of(model)),
        [survival.start.argmin(), survival.stop.argmax(), model._truncated.argmax()],
    ]
    return sample.frame.iloc[sample.positions[np.unique(np.concatenate(rows))]]


def _call(model: Any, method: str, arguments: Sequence[Any]) -> Any:
    return getattr(model, method)(*arguments)


def _blocks(model: Any, builder: str, nodes: int) -> Any:
    return getattr(model, builder)(nodes, model._weights)


def _modes(model: Any, raw: Floats, nodes: int) -> Floats:
    return model._modes(raw, model._likelihood(nodes, Workers()))


def _cluster_products(model: Any, raw: Floats, nodes: int, groups: str) -> tuple[Floats, int, int]:
    """The middle of the sandwich, and the counts of clusters and of frailty groups."""
    clusters = factorized(model._sample.late_column("groups", groups)).codes.astype(np.intp)
    model._check_clusters(clusters)
    products = model._likelihood(nodes, Workers()).score_products(raw, clusters)
    return products, int(clusters.max()) + 1, len(model._frailty.levels) if model._frailty else 0


class _Distributed(SingleHazardModel):
    """Its own rows are a few witnesses, from which it takes levels and codings and nothing else."""

    _partitions: Partitions | None

    def _learn(self, formula: ParsedFormula, knot_times: Floats | None) -> None:
        self._hazards = {}

    def _truncated_rows(self, frailty: FrailtyTerm, survival: Survival) -> Bools:
        # The witnesses are not whole groups, so cannot be asked to explain their starts.
        if "truncated" not in frailty.call.arguments:
            return np.zeros(len(survival.start), dtype=bool)
        return super()._truncated_rows(frailty, survival)

    def _adopt(self, partitions: Partitions) -> None:
        self._partitions, models = partitions, partitions.models
        if not (self._totals.events > 0 and self._totals.counts["Time at risk"] > 0):
            raise ValueError(f"{self.data.ynames} has no events, or no time at risk.")
        if self._frailty is not None:
            self._levels = list(models.map(lambda model: model._frailty.levels).results())
            levels = factorized(self._levels[0].append(self._levels[1:])).categories
            self._frailty, self._clusters = replace(self._frailty, levels=levels), None
            self._units = count(len(levels), "cluster")
            require_groups(self._frailty.label, len(levels), self._totals.rows)
        training = RemoteTraining(**vars(training_of(self)), parts=models.map(training_of))
        self._train({None: partitions.recipe.formula.right}, self._responses, {None: training})
        self._name_parameters()
        self._partitions = partitions.designed(self._hazards[None].parametrization)
        # Every row's design is built now, so that a bad value is met here and not in fit.
        self._partitions.models.total(lambda model: 0)

    @property
    def _models(self) -> Remote:
        self._require_data()
        assert self._partitions is not None
        return self._partitions.models

    def _require_rows(self) -> None:
        raise ValueError(
            f"This needs the fitted rows, and {_ELSEWHERE}. Pass a sample of them as exog."
        )

    def _narrowed(self, need: str) -> Any:
        raise ValueError(f"{need!r} beside a large re() {_ELSEWHERE}.")

    def _sum(self, method: str, *arguments: Any) -> Any:
        return self._models.total(_call, method, arguments)

    @cached_property
    def _totals(self) -> DataCounts:
        assert self._partitions is not None
        empty = (
            DataCounts(
                0, {f"Rows dropped, {reason}": rows for reason, rows in own.items()}, 0, 0, 0
            )
            for own in self._partitions.dropped
        )
        return add_up([self._sum("_own_totals"), *empty])

    def _likelihood(self, nodes: int, pool: Workers, builder: str = "_blocks") -> Likelihood:
        blocks = self._models.map(_blocks, builder, nodes)
        plain = self._frailty is None or builder != "_blocks"
        analytic = (
            plain
            and self._hazards[None].design.predictor.log_linear
            and not self._default_coordinates.wide
        )
        return RemoteLikelihood(blocks, analytic, pool)

    def _group_modes(self, fit: Fit, likelihood: Likelihood) -> Floats:
        assert self._frailty is not None
        modes = np.zeros(len(self._frailty.levels))
        places = codes_in(self._levels[0].append(self._levels[1:]), self._frailty.levels)
        modes[places] = np.concatenate(list(self._models.map(_modes, fit.raw, fit.nodes).results()))
        return modes

    def _read_clusters(self, cov_kwds: Mapping[str, Any]) -> Ints | None:
        assert self._partitions is not None
        groups = cov_kwds.get("groups")
        if groups is not None and not (
            isinstance(groups, str) and groups in self._partitions.data.columns
        ):
            raise ValueError(
                f"For a Dask frame, groups must be the name of a column, not {groups!r}."
            )
        return None

    def _score_products(self, fit: Fit, likelihood: Likelihood) -> tuple[Floats, str]:
        groups, own = fit.options.cov_kwds.get("groups"), self._partitions
        if groups is None or own is None:
            return super()._score_products(fit, likelihood)
        shuffled = Partitions.read(self._models.client, own.recipe, own.data, groups, quietly=True)
        models = shuffled.designed(self._hazards[None].parametrization).models
        products, clusters, frailties = models.total(_cluster_products, fit.raw, fit.nodes, groups)
        if self._frailty is not None and frailties > len(self._frailty.levels):
            raise ValueError(
                f"The cluster must be constant within each group of {self._frailty.label}."
            )
        if clusters < 2:
            raise ValueError("groups holds a single cluster, and a sandwich needs many.")
        return products, count(clusters, "cluster")

    def _check_options(self, cov_type: str) -> None:
        if cov_type == "bootstrap":
            raise ValueError(f"The bootstrap {_ELSEWHERE}. Use cov_type='cluster'.")

    def __getstate__(self) -> dict[str, Any]:
        """A pickled model has no rows: futures mean nothing to another client."""
        return self._shell(self.formula, self.data.xnames, self.data.ynames).__dict__


class _DistributedHazard(_Distributed, HazardModel): ...


class _DistributedExcess(_Distributed, ExcessHazardModel): ...


def _refuse_unsupported(formula: ParsedFormula, draw: Mapping[str, Any]) -> str | None:
    """Raise for what cannot be done here. Returns the column of any frailty's groups."""
    if formula.responses[0].name != "Surv":
        raise ValueError(
            f"{formula.responses[0].label} {_ELSEWHERE}. Use Surv(), or a pandas frame."
        )
    if draw["subset"] is not None:
        raise ValueError(f"subset {_ELSEWHERE}. Filter the frame first: data[data['age'] > 50].")
    for name, given in draw["arguments"].items():
        if not isinstance(given, str | None):
            raise ValueError(
                f"For a Dask frame, {name} must be the name of a column, not an array."
            )
    for call in formula.right.named("frailty"):
        if call.arguments["g"].column is None:
            raise ValueError(
                f"For a Dask frame, the groups of {call.label} must be a plain column."
            )
        return call.arguments["g"].column
    return None


def build(
    kind: type[SingleHazardModel],
    formula: ParsedFormula,
    data: Any,
    draw: Mapping[str, Any],
    arguments: Sequence[Any],
) -> SingleHazardModel:
    together = _refuse_unsupported(formula, draw)
    try:
        from distributed import get_client

        client = get_client()
    except (ImportError, ValueError) as error:
        raise ValueError(
            "A Dask frame is fitted on a cluster: install smsurv's extra [dask], and start or "
            "connect a dask.distributed.Client first."
        ) from error
    # The caller's variables that the formula uses are already in it; the rest must not travel.
    formula = replace(formula, scope=replace(formula.scope, columns=list(data.columns), context={}))
    partitions = Partitions.read(client, Recipe(kind, formula, draw, arguments), data, together)
    try:
        rows = pd.concat(partitions.models.map(_witness_rows, formula).results())
        own = _DistributedExcess if issubclass(kind, ExcessHazardModel) else _DistributedHazard
        with collecting():
            model = partitions.recipe.build(own, rows)
        model._adopt(partitions)
    except ValueError as error:
        raise partitions.reworded(error) from None
    return model
