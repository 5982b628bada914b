"""What a model reads from the data, and so which rows it can use."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from smsurv.formula._parse import Call, RightSide
from smsurv.response._sample import Sample

_BOUNDS = ("left", "right")


@dataclass(frozen=True, eq=False)
class Selection:
    """All that a model reads, so that one set of complete rows serves all its parts.

    Attributes
    ----------
    responses, right_sides : sequence
        The two sides of its formulas.
    columns : sequence of str
        Further columns that it reads as they are, such as the flag of a terminal event.
    arguments : dict
        Its arguments that name a column or hold one value a row, such as ``weights``. Those that
        are None were not given.
    subset, missing
        As in ``from_formula``.
    """

    responses: Sequence[Call]
    right_sides: Sequence[RightSide] = ()
    columns: Sequence[str] = ()
    arguments: Mapping[str, Any] = field(default_factory=dict)
    subset: Any = None
    missing: str = "drop"

    @property
    def formula_columns(self) -> list[str]:
        """The columns that the formulas read, then the further ones."""
        left = [name for call in self.responses for name in call.columns]
        right = [name for side in self.right_sides for name in side.columns]
        return list(dict.fromkeys([*left, *right, *self.columns]))

    @property
    def named_columns(self) -> list[str]:
        """Every column that is read, those that arguments name included."""
        named = [given for given in self.arguments.values() if isinstance(given, str)]
        return list(dict.fromkeys([*self.formula_columns, *named]))

    def draw(self, frame: pd.DataFrame) -> Sample:
        """The complete rows of a frame. Raises `NoRowsError` if there are none."""
        return Sample.draw(
            frame,
            self.formula_columns,
            self.arguments,
            self.subset,
            self.missing,
            self._open_columns(),
        )

    def _open_columns(self) -> set[str]:
        """The columns of an interval's bounds, where a missing value is information."""
        interval, *others = self.responses
        if interval.name != "Interval":
            return set()
        covariates = {name for side in self.right_sides for name in side.columns}
        other_times = {name for call in others for name in call.columns}
        if "entry" in interval.arguments:
            other_times.update(interval.arguments["entry"].columns)
        bounds = [interval.arguments[key] for key in _BOUNDS]
        for bound in bounds:
            if bound.text in covariates - other_times:
                raise ValueError(
                    f"{bound.text!r} is a bound of {interval.label}, so it cannot also be a "
                    "covariate. On the right side the time axis is t, as in s(t) or log(t)."
                )
        return {name for bound in bounds for name in bound.columns} - covariates - other_times
