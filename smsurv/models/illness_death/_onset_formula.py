"""The name ``onset`` in the formula of 12, where it stands for the time at which the illness began.

It is read as a column that the model supplies. A column of the data with that name comes first.
"""

import re
import sys
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from smsurv._messages import check_choice, warn
from smsurv._table import as_frame
from smsurv.formula._expression import Expression
from smsurv.formula._namespace import caller_names
from smsurv.formula._parse import ParsedFormula, RightSide, parse
from smsurv.models.illness_death._states import DEATH_AFTER_ILLNESS, FROM_HEALTHY, TRANSITIONS

ONSET_TIME = "onset"


class Formulas(NamedTuple):
    """The formulas of an illness-death model.

    Attributes
    ----------
    main : ParsedFormula
    overrides : dict
        The right sides of the transitions that have their own.
    reads_onset : bool
        Whether the time of onset is a covariate of 12.
    """

    main: ParsedFormula
    overrides: Mapping[str, RightSide]
    reads_onset: bool = False

    @property
    def right_sides(self) -> dict[str, RightSide]:
        return {key: self.overrides.get(key, self.main.right) for key in TRANSITIONS}

    def read_from_data(self) -> tuple[list[RightSide], list[str]]:
        """The right sides without their terms in the onset, and those terms' other columns."""
        sides = self.right_sides
        if not self.reads_onset:
            return list(sides.values()), []
        right = sides[DEATH_AFTER_ILLNESS]
        factors = {
            label: factor
            for label, factor in right.factors.items()
            if ONSET_TIME not in factor.columns
        }
        calls = [call for call in right.calls if ONSET_TIME not in call.columns]
        seen = replace(right, factors=factors, calls=calls)
        columns = [name for name in right.columns if name not in (ONSET_TIME, *seen.columns)]
        sides[DEATH_AFTER_ILLNESS] = seen
        return list(sides.values()), columns


def _data_expressions(right: RightSide) -> Iterable[Expression]:
    yield from right.factors.values()
    for call in right.calls:
        yield from call.data_expressions()


def _can_be_variable(formulas: Formulas, value: Any, rows: int) -> bool:
    """Whether the formulas make sense with a variable of the caller's in place of the onset."""
    if isinstance(value, np.ndarray | pd.Series) and value.shape == (rows,):
        return False
    for right in formulas.right_sides.values():
        for expression in _data_expressions(right):
            if expression.columns == (ONSET_TIME,) and not expression.timed:
                return False
    return True


def _refuse_misplaced(formulas: Formulas) -> None:
    sides = formulas.right_sides
    for key in FROM_HEALTHY:
        if ONSET_TIME in sides[key].columns:
            raise ValueError(
                f"The formula of {key} reads 'onset', which is not a column of the data. The time "
                "of onset can be a covariate of 12 only, since the healthy have had none: write "
                "formulas={'12': '... + onset'}."
            )
    for call in sides[DEATH_AFTER_ILLNESS].calls:
        if call.name == "s" and any(ONSET_TIME in margin.columns for margin in call.margins):
            raise ValueError(
                f"In {call.label}, the time of onset cannot be a coordinate of a thin plate. Use "
                "te() in place of s()."
            )
        covariates = [call.arguments[key] for key in ("x", "by") if key in call.arguments]
        for argument in call.arguments.values():
            if ONSET_TIME in argument.columns and argument not in covariates:
                raise ValueError(
                    f"In {call.label}, the time of onset cannot make groups or set an option, "
                    "since it is not seen. Use it as a covariate, as in onset or s(onset)."
                )


def read_formulas(
    formula: str,
    data: Any,
    formulas: Any,
    arguments: Collection[Any],
    adaptive: bool,
    exposures: Any,
) -> tuple[Formulas, pd.DataFrame]:
    """Parse the formulas with the variables of whoever called the function that calls this."""
    frame = as_frame(data)
    context = caller_names(sys._getframe(2))
    if not isinstance(formulas, Mapping | None):
        raise ValueError(
            f"formulas must be a dict from a transition to its right side, not {formulas!r}."
        )
    texts = formulas or {}
    for key in texts:
        check_choice("A key of formulas", key, TRANSITIONS)

    def parsed_with(supplied: list[str]) -> Formulas:
        columns = [*frame.columns, *supplied]
        reserved = [*arguments, *supplied]
        main = parse(
            formula, columns, context, [("Interval", "Surv")], reserved, adaptive, exposures
        )
        return Formulas(main, {key: main.other_side(text) for key, text in texts.items()})

    named = re.search(rf"\b{ONSET_TIME}\b", f"{formula} {' '.join(map(str, texts.values()))}")
    if not named or ONSET_TIME in frame.columns:
        return parsed_with([]), frame

    parsed = parsed_with([ONSET_TIME])
    reads_onset = ONSET_TIME in parsed.right_sides[DEATH_AFTER_ILLNESS].columns
    if ONSET_TIME in context and _can_be_variable(parsed, context[ONSET_TIME], len(frame)):
        if reads_onset:
            warn(
                "In the formula of 12, 'onset' is read as your variable of that name, and not as "
                "the time of onset. Rename the variable to say which you mean.",
                SpecificationWarning,
            )
        return parsed_with([]), frame
    _refuse_misplaced(parsed)
    return parsed._replace(reads_onset=reads_onset), frame
