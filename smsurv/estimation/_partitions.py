"""The partitions of a Dask frame, each read on its worker as a model of its own rows."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
from statsmodels.tools.sm_exceptions import MissingDataError

from smsurv._messages import Notice, collecting, issue_merged
from smsurv._table import column_of
from smsurv._types import Floats
from smsurv.design._build import BuiltHazard, Parametrization
from smsurv.design._terms import Training
from smsurv.formula._parse import ParsedFormula
from smsurv.models.hazard._excess import ExcessHazardModel
from smsurv.models.hazard._hazard import HazardModel, SingleHazardModel
from smsurv.response._sample import Sample
from smsurv.solver._remote import Remote

# To word an error as for a pandas frame, one worker reads up to this many rows together.
_ROWS_FOR_ERRORS = 10_000_000


class _Unlearned(SingleHazardModel):
    """A model that has read and checked its rows, and waits for a design."""

    def _learn(self, formula: ParsedFormula, knot_times: Floats | None) -> None:
        self._hazards = {}


class _HazardPart(_Unlearned, HazardModel): ...


class _ExcessPart(_Unlearned, ExcessHazardModel): ...


@dataclass(frozen=True, eq=False)
class Recipe:
    """How to build the model on some rows. `draw` holds the arguments of `Sample.draw`."""

    kind: type[SingleHazardModel]
    formula: ParsedFormula
    draw: Mapping[str, Any]
    arguments: Sequence[Any]

    @property
    def columns(self) -> list[str]:
        named = (name for name in self.draw["arguments"].values() if name is not None)
        return list(dict.fromkeys([*self.draw["columns"], *named]))

    def build(self, kind: Any, frame: pd.DataFrame) -> Any:
        # A copy of the formula, whose transforms keep state, as threads may share this recipe.
        return kind(copy.deepcopy(self.formula), Sample.draw(frame, **self.draw), *self.arguments)


@dataclass(frozen=True, eq=False)
class Part:
    """A partition's model, or None if it has no row to fit; and what reading it found."""

    model: Any
    dropped: Mapping[str, int]
    warnings: Sequence[Notice] = ()
    error: Exception | None = None


def _read(frame: pd.DataFrame, recipe: Recipe) -> Part:
    kind = _ExcessPart if issubclass(recipe.kind, ExcessHazardModel) else _HazardPart
    try:
        with collecting() as warnings:
            return Part(recipe.build(kind, frame), {}, warnings)
    except (ValueError, MissingDataError) as error:
        if not str(error).startswith("There is no row to fit"):
            return Part(None, {}, error=error)
    complete = len(frame[recipe.columns].dropna())
    dropped = {"missing values": len(frame) - complete, "no time at risk": complete}
    return Part(None, {reason: rows for reason, rows in dropped.items() if rows})


def _error_on(frames: Sequence[pd.DataFrame], recipe: Recipe) -> Exception | None:
    try:
        with collecting():
            recipe.build(recipe.kind, pd.concat(frames))
    except (ValueError, MissingDataError) as error:
        return error
    return None


def training_of(model: Any) -> Training:
    return model._training(
        model._responses[None], model._partition, bool(model._truncated.any()), None
    )


def _with_design(model: Any, parametrization: Parametrization) -> Any:
    design, model = parametrization.design, copy.copy(model)
    table = model._sample.table.select(design.columns())
    rows = [design.rows(table.take(block)) for block in model._partition]
    model._hazards = {None: BuiltHazard(parametrization, rows)}
    return model


@dataclass(frozen=True, eq=False)
class Partitions:
    """The user's Dask frame, the partitions of the columns read, and the models of those."""

    recipe: Recipe
    data: Any
    frames: Remote
    models: Remote
    dropped: Sequence[Mapping[str, int]]

    @classmethod
    def read(
        cls, client: Any, recipe: Recipe, data: Any, together: str | None, quietly: bool = False
    ) -> "Partitions":
        """Read every partition, after a shuffle that brings the levels of `together` to one."""
        columns = list(dict.fromkeys([*recipe.columns, *([together] if together else [])]))
        for name in columns:
            column_of(pd.DataFrame(columns=data.columns), name)
        chosen = data[columns] if together is None else data[columns].shuffle(on=together)
        frames = Remote(client, client.compute(chosen.to_delayed()))
        parts = frames.map(_read, recipe)
        found = list(parts.map(lambda part: replace(part, model=part.model is not None)).results())
        filled = Remote(
            client,
            [future for future, part in zip(parts.futures, found, strict=True) if part.model],
        )
        self = cls(
            recipe,
            data,
            frames,
            filled.map(lambda part: part.model),
            [part.dropped for part in found],
        )
        for part in found:
            if part.error is not None:
                raise self.reworded(part.error)
        if not filled.futures:
            raise self.reworded(ValueError("There is no row to fit. Check the data."))
        issue_merged([] if quietly else [warning for part in found for warning in part.warnings])
        return self

    def reworded(self, error: Exception) -> Exception:
        """An error met on some rows, as it reads for all of them."""
        if self.frames.total(len) > _ROWS_FOR_ERRORS:
            error.add_note(
                "The rows are counted in a part of the data: other partitions may hold more."
            )
            return error
        return next(self.frames.merged(_error_on, self.recipe).results()) or error

    def designed(self, parametrization: Parametrization) -> "Partitions":
        return replace(self, models=self.models.map(_with_design, parametrization))
