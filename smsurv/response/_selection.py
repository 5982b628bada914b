"""What a model reads from the data, and so which rows it can use."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import MissingDataError

from smsurv._messages import check_choice
from smsurv._table import Column, Table, is_missing, is_text, levels_to_check, looks_numeric
from smsurv._types import Bools
from smsurv.formula._calls import Call
from smsurv.formula._expression import Expression
from smsurv.formula._missing import BLANKS, RECODES, incomplete_rows, missing_rows, trial_values
from smsurv.formula._parse import RightSide
from smsurv.response._losses import kinds_of_event, subjects_cut_short
from smsurv.response._sample import NoRowsError, Sample, subset_positions
from smsurv.response._screening import Screening

# The arguments of an interval in which a missing value is information.
_BOUNDS = ("left", "right")
_MAY_BE_BLANK = (*_BOUNDS, "cause")
# An expression that calls one of these is judged on the text that it gives, not that it reads.
_CLEANS_TEXT = frozenset(
    """strip lstrip rstrip lower upper title capitalize casefold replace map apply where mask
    isin contains startswith extract to_numeric to_datetime""".split()  # noqa: SIM905
)
# Text that usually says that there was no event. It only keeps a needless warning back.
_NO_EVENT = re.compile(r"^(0|n|no|none|false|free)$|aliv|livi|censor|event.free", re.IGNORECASE)


class _Gaps(NamedTuple):
    """The rows that lack a value, by the name of what lacks it; and `Screening.uncovered`."""

    rows: dict[str, Bools]
    uncovered: Counter[str]


def _says_no_event(values: Column) -> Bools:
    if is_text(values):
        return values.isin([level for level in values.categories if _NO_EVENT.search(level)])
    if values.dtype.kind in "mM":
        return np.zeros(len(values), dtype=bool)
    return np.asarray(values) == 0


def _text_levels(expression: Expression, table: Table) -> dict[str, frozenset[str]]:
    """The text that an expression tells apart, by the name of what holds it."""
    texts = {name: levels_to_check(table[name]) for name in expression.columns}
    if not any(texts.values()):
        return {}
    if expression.functions & {*_CLEANS_TEXT, *expression.values}:
        return {expression.text: levels_to_check(trial_values(expression, table))}
    return {repr(name): levels for name, levels in texts.items()}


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
    terminal : sequence of str
        Those of `columns` that flag a terminal event.
    """

    responses: Sequence[Call]
    right_sides: Sequence[RightSide] = ()
    columns: Sequence[str] = ()
    arguments: Mapping[str, Any] = field(default_factory=dict)
    subset: Any = None
    missing: str = "drop"
    terminal: Sequence[str] = ()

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

    def draw(self, frame: pd.DataFrame, warn: bool = True) -> Sample:
        """The rows of a frame in which everything that the model reads has a value.

        Raises `NoRowsError` if there are none. For one part of the data pass ``warn=False``, add
        up the `Sample.screening` of all the parts, and call its method ``warn``.
        """
        check_choice("missing", self.missing, ("drop", "raise"))
        self._refuse_bound_as_covariate()
        columns = self.formula_columns
        sample = Sample.read(frame, columns, self.arguments, subset_positions(frame, self.subset))
        if not len(sample):
            raise NoRowsError("none was given. Check the data and any subset.")
        gaps = self._gaps(sample)
        incomplete = np.zeros(len(sample), dtype=bool)
        for rows in gaps.rows.values():
            incomplete |= rows
        screening = self._counts(sample, gaps, incomplete)
        if incomplete.any():
            if self.missing == "raise":
                raise MissingDataError(
                    f"There are missing values in {screening.sources}. Fill them in, or pass "
                    "missing='drop'."
                )
            dropped = {"missing values": int(incomplete.sum())}
            if incomplete.all():
                reason = f"each has a missing value, in {screening.sources}"
                raise NoRowsError(f"{reason}. Check the data and any subset.", dropped, screening)
            # Read again: without its missing values, a column of integers is no longer floats.
            sample = Sample.read(frame, columns, self.arguments, sample.positions[~incomplete])
            sample = replace(sample, dropped=dropped)
        screening += self._text(sample)
        if warn:
            screening.warn()
        return replace(sample, screening=screening)

    def _refuse_bound_as_covariate(self) -> None:
        interval = self.responses[0]
        if interval.name != "Interval":
            return
        covariates = {name for side in self.right_sides for name in side.columns}
        other_times = {name for time in self._required_of_responses() for name in time.columns}
        for key in _BOUNDS:
            bound = interval.arguments[key].text
            if bound in covariates - other_times:
                raise ValueError(
                    f"{bound!r} is a bound of {interval.label}, so it cannot also be a "
                    "covariate. On the right side the time axis is t, as in s(t) or log(t)."
                )

    def _required_of_responses(self) -> Iterator[Expression]:
        for call in self.responses:
            yield from (value for key, value in call.arguments.items() if key not in _MAY_BE_BLANK)

    def _required(self) -> Iterator[Expression]:
        """The expressions that must have a value in every row."""
        yield from self._required_of_responses()
        for side in self.right_sides:
            yield from side.factors.values()
            for call in side.calls:
                yield from call.data_expressions()

    def _gaps(self, sample: Sample) -> _Gaps:
        table = sample.table
        gaps = _Gaps({}, Counter())

        def note(name: str, rows: Bools) -> None:
            if rows.any():
                gaps.rows[name] = rows | gaps.rows.get(name, False)

        for expression in self._required():
            missing = missing_rows(expression, table)
            if not missing.any():
                continue
            for name in expression.columns:
                note(repr(name), missing & is_missing(table[name]))
            made_missing = missing & ~incomplete_rows(expression, table)
            note(expression.text, made_missing)
            if not made_missing.any() or expression.functions & BLANKS:
                continue
            if not expression.functions & RECODES:
                raise ValueError(
                    f"{expression.text} has no value in {sample.rows(made_missing)}, which lie "
                    "outside its breaks. Widen them, pass include_lowest=True to hold the lowest "
                    "break, or leave these rows out with subset=."
                )
            gaps.uncovered[expression.text] = int(made_missing.sum())
        for name in self.columns:
            note(repr(name), is_missing(table[name]))
        for key, label in sample.labels.items():
            note(label, is_missing(sample.arguments[key]))
        return gaps

    def _outcomes(self, table: Table) -> dict[str, Bools]:
        """The rows of each outcome, as in `Screening.rows`. Any cause but 0 counts as an event."""
        arguments = self.responses[-1].arguments
        expression = arguments["event"] if "event" in arguments else arguments["right"]
        values = trial_values(expression, table) if expression.columns else None
        if values is None or values.ndim > 1:
            return {"event": np.ones(len(table), dtype=bool)}
        unknown = is_missing(values)
        if "event" not in arguments:
            censored = unknown | (np.asarray(values) == np.inf)
            return {"event": ~censored, "censored": censored}
        censored = _says_no_event(values)
        return {"event": ~censored & ~unknown, "censored": censored, "unknown": unknown}

    def _zeros(self, table: Table) -> int:
        """The rows in which a column of the event says that there was none."""
        event = self.responses[-1].arguments.get("event")
        columns = () if event is None else event.columns
        return sum(int(_says_no_event(table[name]).sum()) for name in columns)

    def _counts(self, sample: Sample, gaps: _Gaps, incomplete: Bools) -> Screening:
        table = sample.table
        outcomes = self._outcomes(table)
        kinds = kinds_of_event(self.responses, self.terminal, table, outcomes["event"])
        return Screening(
            rows=Counter({name: int(rows.sum()) for name, rows in outcomes.items()}),
            dropped=Counter({name: int(incomplete[rows].sum()) for name, rows in outcomes.items()}),
            zeros=self._zeros(table),
            missing=Counter({name: int(rows.sum()) for name, rows in gaps.rows.items()}),
            uncovered=gaps.uncovered,
            kinds=Counter({name: int(rows.sum()) for name, rows in kinds.items()}),
            dropped_kinds=Counter(
                {name: int(incomplete[rows].sum()) for name, rows in kinds.items()}
            ),
            cut_short=subjects_cut_short(self.responses[-1], sample, incomplete),
        )

    def _factors(self, table: Table) -> Iterator[Expression]:
        """The expressions that may be factors. Text in any other is an error."""
        for side in self.right_sides:
            covariates = list(side.factors.values())
            for call in side.calls:
                if call.name == "strata":
                    yield from call.margins
                if "g" in call.arguments:
                    yield call.arguments["g"]
                if "by" in call.arguments:
                    covariates.append(call.arguments["by"])
            for expression in covariates:
                column = None if expression.column is None else table[expression.column]
                # Numbers stored as text get an error of their own.
                if not (isinstance(column, pd.Categorical) and looks_numeric(column.categories)):
                    yield expression

    def _text(self, sample: Sample) -> Screening:
        """The levels of the text that the model tells apart."""
        levels = {}
        for expression in self._factors(sample.table):
            levels.update(_text_levels(expression, sample.table))
        if "groups" in sample.labels:
            levels[sample.labels["groups"]] = levels_to_check(sample.arguments["groups"])
        arguments = self.responses[-1].arguments
        event = arguments.get("event", arguments.get("cause"))
        event_levels = {} if event is None else _text_levels(event, sample.table)
        return Screening(levels=levels, event_levels=event_levels)
