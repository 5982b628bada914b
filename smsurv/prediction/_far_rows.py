"""Warnings of predictions that lie far from the data in the variables of a smooth."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from statsmodels.tools.sm_exceptions import DomainWarning

from smsurv._messages import collecting, count, issue_merged, show, warn
from smsurv._table import Table
from smsurv._types import Bools, Floats, Ints
from smsurv.design._coverage import Coverage, SmoothVariables
from smsurv.design._lagged_sums import LaggedSum
from smsurv.formula._expression import Expression
from smsurv.prediction._paths import Stretches, stretches_of
from smsurv.prediction._quantity import Quantities, Quantity, Start

# An integral is checked at these shares of the way from its start to its last time.
_SHARES_OF_PATH = np.append(0.02, np.arange(1, 9) / 8)
# An average warns if more than this share of its weight is far from the data. Some of a cohort's
# own patients always are: the oldest and the most recent, at a long horizon.
_MATERIAL_SHARE = 0.2
_TOPIC = "far from the data"


class _Extrapolation(NamedTuple):
    """The rows that are far from the data in one smooth, and the first such point in words."""

    variables: SmoothVariables
    rows: Bools
    example: str

    def describe(self) -> str:
        *others, last = [expression.text for expression in self.variables.expressions]
        names = f"{', '.join(others)} and {last} taken together" if others else last
        return f"{names}, for {self.variables.label} (such as {self.example})"


def _point_in_words(variables: SmoothVariables, row: Table, time: Floats) -> str:
    words = []
    for expression in variables.expressions:
        value = expression.evaluate(row, time)[0]
        text = f"{value:.6g}" if isinstance(value, float) else show(value)
        words.append(f"{expression.text} = {text}")
    return ", ".join(words)


def _times_read(
    stretches: Stretches, span: tuple[float, float], cumulative: bool, from_start: bool
) -> Floats:
    """The times at which to check a hazard. Those outside its `span` get a warning elsewhere."""
    first, last = span
    starts = np.reshape(stretches.start, (-1, 1))
    times = stretches.times
    if from_start:
        times = times - starts
        starts = np.zeros((1, 1))
    times = np.maximum(np.minimum(times, last), first)
    if not cumulative:
        return times
    ends = times.max(axis=1, keepdims=True)
    lengths = np.maximum(ends - np.maximum(starts, first), 0)
    return ends - lengths * (1 - _SHARES_OF_PATH)


def _far_doses(total: LaggedSum, doses: Floats) -> _Extrapolation:
    """The rows whose one of `doses` is far beyond the fitted ones."""
    variables = SmoothVariables(total.expression.text, [Expression.of_column(total.dose)], None)
    example = f"{total.dose} = {doses.max():.6g}, where the fit saw up to {total.dose_bound:.6g}"
    return _Extrapolation(variables, total.is_far(doses), example)


def _extrapolations(
    quantities: Quantities, quantity: Quantity, table: Table, start: Start, times: Floats
) -> Iterator[_Extrapolation]:
    """Each smooth in which some rows are far from the data."""
    stretches = stretches_of(table, start, times)
    for key in quantity.hazards:
        design = quantities.hazards[key].design
        if not (design.coverage or design.time.lagged_sums):
            continue
        from_start = not quantities.shares_clock(quantity, key)
        first, last = design.span
        span = (first, quantity.until_tail(last))
        read = _times_read(stretches, span, quantity.depth > 0, from_start)
        for total in design.time.lagged_sums:
            doses = np.zeros(len(table))
            by_stretch = total.largest_doses(stretches.table, read.max(axis=1))
            np.maximum.at(doses, stretches.owners, by_stretch)
            if total.is_far(doses).any():
                yield _far_doses(total, doses)
        for coverage in design.coverage:
            if not coverage.variables.columns.issubset(table.columns):
                continue
            far = coverage.is_far(stretches.table, read)
            if not far.any():
                continue
            places = np.flatnonzero(far.any(axis=1))
            rows = np.zeros(len(table), dtype=bool)
            rows[stretches.owners[places]] = True
            last_far_time = read[places[0], far[places[0]]][-1:]
            row = stretches.table.take(places[:1])
            example = _point_in_words(coverage.variables, row, last_far_time)
            yield _Extrapolation(coverage.variables, rows, example)


def _warn(subject: str, extrapolations: Sequence[_Extrapolation]) -> None:
    by_label = {entry.variables.label: entry.describe() for entry in extrapolations}
    warn(
        f"Extrapolating: {subject} far from the data in {'; and in '.join(by_label.values())}. "
        "No fitted row was seen near there, so the prediction rests on the smooth's penalty and "
        "can be far off. Keep to values and horizons that the data cover.",
        DomainWarning,
        _TOPIC,
    )


def warn_of_far_rows(
    quantities: Quantities,
    quantity: Quantity,
    table: Table,
    start: Start,
    times: Floats,
    name: str = "exog",
) -> None:
    """Warn if any row is far from the data at its `times`, (rows, T), or on the way to them."""
    extrapolations = list(_extrapolations(quantities, quantity, table, start, times))
    if extrapolations:
        far = np.any([entry.rows for entry in extrapolations], axis=0).sum()
        _warn(f"{count(far)} of {name} {'is' if far == 1 else 'are'}", extrapolations)


def warn_of_far_points(coverage: Coverage, table: Table, times: Floats) -> None:
    """Warn if any row is far from the data in one smooth, at its one of `times`, (rows,)."""
    far = coverage.is_far(table, times[:, None])[:, 0]
    if far.any():
        first = np.flatnonzero(far)[:1]
        example = _point_in_words(coverage.variables, table.take(first), times[first])
        subject = f"{count(far.sum())} of exog {'is' if far.sum() == 1 else 'are'}"
        _warn(subject, [_Extrapolation(coverage.variables, far, example)])


def warn_of_far_doses(total: LaggedSum, doses: Floats) -> None:
    """Warn if any of these single doses is far beyond the fitted ones."""
    far = total.is_far(doses).sum()
    if far:
        _warn(f"{count(far)} of exog {'is' if far == 1 else 'are'}", [_far_doses(total, doses)])


def warn_of_far_share(
    quantities: Quantities,
    quantity: Quantity,
    table: Table,
    start: Start,
    times: Floats,
    weights: Floats,
    members: Sequence[Ints],
    name: str,
) -> None:
    """Warn if a material share of the weight is far from the data, in any set of `members`."""
    extrapolations = list(_extrapolations(quantities, quantity, table, start, times))
    if not extrapolations:
        return
    far = np.any([entry.rows for entry in extrapolations], axis=0)
    share = max(np.average(far[rows], weights=weights[rows]) for rows in members)
    if share > _MATERIAL_SHARE:
        subject = f"{count(far.sum())} of {name}, with {share:.0%} of the weight of an average,"
        _warn(f"{subject} {'is' if far.sum() == 1 else 'are'}", extrapolations)


@contextmanager
def far_rows_allowed(allowed: bool = True) -> Iterator[None]:
    """Drop these warnings, where the rows and the times are our choice and not the user's.

    Other warnings are issued at the end, each once.
    """
    with collecting() as notices:
        yield
    issue_merged(notice for notice in notices if not (allowed and notice.topic == _TOPIC))
