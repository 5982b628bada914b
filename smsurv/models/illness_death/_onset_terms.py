"""The design of 12 as a function of the time of onset: its rows, and where it is not smooth."""

import copy
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from smsurv._saved import saved
from smsurv._table import Table
from smsurv._types import Floats, Ints
from smsurv.design._design import DenseGroup, Design
from smsurv.design._factors import Coded, Factor, Margin
from smsurv.design._kinks import Kink, find_kinks, singular_at_zero
from smsurv.design._terms import Training
from smsurv.formula._expression import Expression
from smsurv.formula._syntax import TIME
from smsurv.hazard._rows import FactoredDesign
from smsurv.models.illness_death._onset_formula import ONSET_TIME


def with_onsets(table: Table, onsets: Floats) -> Table:
    """A table with these times of onset, one per row."""
    return Table({**table.columns, ONSET_TIME: onsets}, len(table))


@dataclass(frozen=True, eq=False)
class _KinkInOnset(Kink):
    """A kink whose `crossings` are onsets, at which the illness meets it at one of its ends.

    Attributes
    ----------
    ends : ndarray of shape (rows,), or None
        The time at which each row's illness ends. With None, it is read at its beginning.
    """

    ends: Floats | None
    semi_markov: bool

    def _at(self, table: Table | None, index: np.ndarray, times: Floats) -> Floats:
        assert table is not None
        onsets = times
        clock = onsets if self.ends is None else self.ends[index]
        if self.semi_markov:
            clock = clock - onsets
        rows = with_onsets(table.take(index), onsets)
        return np.asarray(self.expression.evaluate(rows, clock), dtype=float)


def _factors_of_onset(design: Design) -> Iterator[Factor]:
    """The factors that read the onset, and not the time."""
    for part in design.parts:
        products = part.products if isinstance(part, DenseGroup) else [part.slope]
        for product in products:
            yield from (factor for factor in product if ONSET_TIME in factor.expression.columns)


def _onset_as_time(expression: Expression) -> Expression:
    """An expression of the onset, rewritten as one of time so that its kinks can be read."""
    aliases = {alias: name for alias, name in expression.aliases.items() if name != ONSET_TIME}
    rewritten = _substituted(expression, _alias_of_onset(expression), TIME)
    return replace(rewritten, aliases=aliases, timed=True)


def _substituted(expression: Expression, name: str, text: str) -> Expression:
    """A copy to inspect, with some text in place of a name."""
    source = re.sub(rf"\b{name}\b", text, expression.source)
    # A transform such as center() must learn its state again, under its new text.
    return replace(expression, source=source, state=copy.deepcopy(expression.state), learning=True)


def _alias_of_onset(expression: Expression) -> str:
    return next(alias for alias, name in expression.aliases.items() if name == ONSET_TIME)


def _kinks_of(factor: Factor, table: Table) -> Iterator[Kink]:
    """The kinks in the onset of a factor that is free of time. `table` holds a few rows."""
    expression = factor.expression
    if isinstance(factor, Margin):
        yield Kink.of_margin(factor)
    for kink in find_kinks(_onset_as_time(expression), table, np.asarray(table[ONSET_TIME])):
        source = re.sub(rf"\b{TIME}\b", _alias_of_onset(expression), kink.expression.source)
        yield Kink(replace(expression, source=source), kink.levels)


def refuse_singular_durations(design: Design, training: Training) -> None:
    """Under the Markov clock, refuse a term such as ``log(t - onset)``, which no rule follows."""
    latest_onset = training.table.take(np.argmax(training.table[ONSET_TIME], keepdims=True))
    for product in design.time.products:
        for factor in product:
            expression = factor.expression
            if isinstance(factor, Coded) or ONSET_TIME not in expression.columns:
                continue
            of_duration = _substituted(
                expression, TIME, f"({TIME} + {_alias_of_onset(expression)})"
            )
            if singular_at_zero(of_duration, latest_onset, training.span[1] - training.span[0]):
                raise ValueError(
                    f"In the formula of 12, {expression.text} is infinite or not smooth at the "
                    "onset. Use clock='semi-markov', where t is the time since onset and "
                    "t + onset is the main time; or write s(t - onset)."
                )


@saved("onset_terms", "kinks singular typical")
@dataclass(frozen=True, eq=False)
class OnsetTerms:
    """How the intensity of 12 depends on the time of onset.

    Attributes
    ----------
    kinks : sequence of Kink
        The expressions of the onset, and perhaps of time, at whose levels it is not smooth.
    singular : bool
        Whether it is not smooth at an onset of 0, as under ``log(onset)``.
    typical : float
        An onset at which every term has a value, for the rows that need none.
    """

    kinks: Sequence[Kink]
    singular: bool
    typical: float

    @classmethod
    def learn(cls, design: Design, training: Training) -> "OnsetTerms":
        """Read a design that was learned from rows with a stand-in for their onset."""
        table = training.table.take(training.few_rows())
        kinks = [kink for kink in design.time.kinks if ONSET_TIME in kink.expression.columns]
        onsets = np.asarray(training.table[ONSET_TIME])
        singular = False
        for factor in {factor.key: factor for factor in _factors_of_onset(design)}.values():
            kinks.extend(_kinks_of(factor, table))
            if not isinstance(factor, Coded):
                singular |= singular_at_zero(_onset_as_time(factor.expression), table, onsets.max())
        singular |= design.time.singular and ONSET_TIME in design.time.columns
        return cls(kinks, singular, float(np.median(onsets)))

    def cuts(
        self, table: Table, left: Floats, right: Floats, ends: Floats, semi_markov: bool
    ) -> Floats:
        """The onsets at which the chance of an illness until some times is not smooth.

        Parameters
        ----------
        table : Table
            The other covariates.
        left, right : ndarray of shape (rows,)
            The bounds of each row's onset.
        ends : ndarray of shape (rows, ends)
            The times until which the illness lasts.
        semi_markov : bool

        Returns
        -------
        ndarray of shape (rows, cuts)
            NaN stands for no cut.
        """
        rows = np.arange(len(table))
        cuts = [np.empty((len(table), 0))]
        for kink in self.kinks:
            readings = [None, *ends.T] if kink.expression.timed else [None]
            for end in readings:
                in_onset = _KinkInOnset(
                    kink.expression, kink.levels, end, semi_markov, period=kink.period
                )
                cuts.append(in_onset.crossings(table, rows, left, right))
        return np.hstack(cuts)


@dataclass(frozen=True, eq=False)
class PeopleWithOnsets:
    """The likelihood's `OnsetCovariate`, which describes the methods, for the rows of a table."""

    terms: OnsetTerms
    design: Design
    table: Table
    semi_markov: bool

    @property
    def singular(self) -> bool:
        return self.terms.singular

    def design_at(self, people: Ints, onsets: Floats) -> FactoredDesign:
        onsets = np.where(np.isnan(onsets), self.terms.typical, onsets)
        return self.design.rows(with_onsets(self.table.take(people), onsets))

    def cuts(self, people: Ints, left: Floats, right: Floats, end: Floats) -> Floats:
        return self.terms.cuts(self.table.take(people), left, right, end[:, None], self.semi_markov)
