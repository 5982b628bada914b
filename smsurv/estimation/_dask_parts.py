"""The partitions of a Dask frame, each read on its worker."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from operator import attrgetter
from typing import Any

import pandas as pd
from statsmodels.tools.sm_exceptions import MissingDataError

from smsurv._messages import Notice, collecting
from smsurv._table import column_of
from smsurv.design._build import BuiltHazard, Parametrization
from smsurv.estimation._one_hazard import HazardRows, Recipe
from smsurv.estimation._problem import Problem
from smsurv.estimation._weights import weight_sums
from smsurv.response._sample import NoRowsError
from smsurv.response._screening import Screening
from smsurv.solver._remote import Remote

# To word an error as for a pandas frame, one worker reads up to this many rows together.
_ROWS_FOR_ERRORS = 10_000_000


@dataclass(frozen=True, eq=False)
class Attempt:
    """One step on one partition: its `value`, unless it had an `error` or no row to fit."""

    value: Any = None
    empty: bool = False
    dropped: Mapping[str, int] = field(default_factory=dict)
    screening: Screening = field(default_factory=Screening)
    notices: Sequence[Notice] = ()
    error: Exception | None = None


def _attempt(part: Any, step: Callable[..., Any], *arguments: Any) -> Attempt:
    try:
        with collecting() as notices:
            return Attempt(step(part, *arguments), notices=notices)
    except NoRowsError as error:
        return Attempt(empty=True, dropped=error.dropped, screening=error.screening)
    except (ValueError, MissingDataError) as error:
        return Attempt(error=error)


def _without_value(attempt: Attempt) -> Attempt:
    return replace(attempt, value=None)


def _read(frame: pd.DataFrame, recipe: Recipe) -> HazardRows:
    # A formula's transforms keep state, and threads may share the recipe.
    return copy.deepcopy(recipe).read(frame)


def _assemble(rows: HazardRows, recipe: Recipe, parametrization: Parametrization) -> Problem:
    design = parametrization.design
    table = rows.sample.table.select(design.columns())
    blocks = [design.rows(table.take(block)) for block in rows.blocks]
    return recipe.assemble(rows, BuiltHazard(parametrization, blocks))


def _error_on(frames: Sequence[pd.DataFrame], recipe: Recipe) -> Exception | None:
    try:
        with collecting():
            copy.deepcopy(recipe).problem(pd.concat(frames))
    except (ValueError, MissingDataError) as error:
        return error
    return None


@dataclass(frozen=True, eq=False)
class Partitions:
    """A Dask frame on its way to one problem per partition.

    Attributes
    ----------
    data : dask.dataframe.DataFrame
        The user's.
    frames : Remote
        The partitions of the columns that the model reads.
    parts : Remote
        For each partition with a row to fit, what the last step made of it.
    dropped : sequence of dict
        For each of the others, the rows left out for each reason.
    screening : Screening
        What choosing the rows showed in those others.
    notices : sequence of Notice
        The warnings of all the steps so far.
    """

    recipe: Recipe
    data: Any
    frames: Remote
    parts: Remote
    dropped: Sequence[Mapping[str, int]] = ()
    screening: Screening = field(default_factory=Screening)
    notices: Sequence[Notice] = ()

    @classmethod
    def read(cls, client: Any, recipe: Recipe, data: Any, together: str | None) -> "Partitions":
        """Read every partition, after a shuffle that brings each level of `together` to one."""
        columns = recipe.selection.named_columns
        if together is not None and together not in columns:
            columns.append(together)
        for name in columns:
            column_of(pd.DataFrame(columns=data.columns), name)
        chosen = data[columns] if together is None else data[columns].shuffle(on=together)
        frames = Remote(client, client.compute(chosen.to_delayed()))
        partitions = cls(recipe, data, frames, frames)._after(_read, recipe)
        if recipe.selection.arguments.get("sampling_weights") is None:
            return partitions
        sums = partitions.parts.map(attrgetter("sample")).total(weight_sums)
        return partitions._after(HazardRows.with_effective_weights, sums)

    def designed(self, parametrization: Parametrization) -> "Partitions":
        """Complete each part's problem. A bad value is met now, and not in ``fit``."""
        return self._after(_assemble, self.recipe, parametrization)

    def _after(self, step: Callable[..., Any], *arguments: Any) -> "Partitions":
        """Apply a step to every part, and keep those that have rows."""
        remote = self.parts.map(_attempt, step, *arguments)
        attempts = list(remote.map(_without_value).results())
        for attempt in attempts:
            if attempt.error is not None:
                raise self.reworded(attempt.error)
        pairs = zip(remote.futures, attempts, strict=True)
        filled = [future for future, attempt in pairs if not attempt.empty]
        if not filled:
            raise self.reworded(ValueError("There is no row to fit. Check the data."))
        return replace(
            self,
            parts=Remote(remote.client, filled).map(attrgetter("value")),
            dropped=[*self.dropped, *(attempt.dropped for attempt in attempts)],
            screening=sum((attempt.screening for attempt in attempts), self.screening),
            notices=[*self.notices, *(one for attempt in attempts for one in attempt.notices)],
        )

    def reworded(self, error: Exception) -> Exception:
        """An error met on some rows, as it reads for all of them."""
        if self.frames.total(len) > _ROWS_FOR_ERRORS:
            error.add_note(
                "The rows are counted in a part of the data: other partitions may hold more."
            )
            return error
        return next(self.frames.merged(_error_on, self.recipe).results()) or error
