"""Whether one fit is a special case of another."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from smsurv._types import Floats
from smsurv.design._design import Design
from smsurv.design._factors import Factor, Margin
from smsurv.design._lagged_sums import LaggedSum
from smsurv.design._raw_blocks import RawBlock, raw_blocks
from smsurv.formula._expression import Expression
from smsurv.prediction._engine import PredictionEngine
from smsurv.prediction._new_rows import read_table
from smsurv.results._design_matrix import raw_columns
from smsurv.results._record import FitRecord

# The designs are compared on this many of the fitted rows, or on five per column if that is more.
_COMPARED_ROWS = 3000
_ROWS_PER_COLUMN = 5
# A column lies in a span if less than this share of its length is left outside.
_OUTSIDE = 1e-6
# Without an offset, the raw coefficients follow from the parameters to this precision.
_NO_OFFSET = 1e-8


@dataclass(frozen=True, eq=False)
class HazardFit:
    """One hazard of a fit.

    Attributes
    ----------
    to_raw : matrix of shape (raw, p)
        Its raw coefficients per unit of each parameter.
    offsets : ndarray of shape (raw,)
        The part of its raw coefficients that is no parameter's.
    """

    record: FitRecord
    design: Design
    to_raw: Floats
    offsets: Floats

    @classmethod
    def of(cls, record: FitRecord, engine: PredictionEngine, key: Hashable) -> Self:
        hazard = engine.quantities.hazards[key]
        to_raw = record.design[hazard.columns]
        offsets = engine.coefficients.raw[hazard.columns] - to_raw @ record.params
        precision = _NO_OFFSET * (1 + abs(to_raw) @ np.abs(record.params))
        return cls(record, hazard.design, to_raw, np.where(np.abs(offsets) > precision, offsets, 0))

    @property
    def span(self) -> tuple[float, float]:
        """The range of the times at which it is compared with another fit."""
        return self.design.span

    def meaning(self, expression: Expression) -> Expression:
        """One of the design's expressions, as it would be written in another fit."""
        return expression

    def draw(
        self, frame: pd.DataFrame, size: int, generator: np.random.Generator
    ) -> tuple[pd.DataFrame, Floats]:
        """Some of the fitted rows, which may repeat, and a time in the follow-up for each."""
        rows = frame.iloc[np.resize(generator.permutation(len(frame)), size)]
        return rows, generator.uniform(*self.design.span, size)

    def penalized_blocks(self) -> Iterator[RawBlock]:
        """The raw columns of the penalized smooths."""
        penalized = [term.label for term in self.record.terms if term.penalized]
        for label, smooth in self.design.smooths.items():
            # In a model of several hazards, a term's label begins with that of its hazard.
            if any(term.endswith(label) for term in penalized):
                for block in raw_blocks(self.design):
                    if np.isin(block.places, smooth.places).any():
                        yield block

    def raw_columns(self, frame: pd.DataFrame, times: Floats) -> Floats:
        """The raw columns of some fitted rows, each at one time."""
        columns = self.design.columns(random=False)
        table = read_table(frame, columns, "The larger model's data", may_be_missing=columns)
        return raw_columns(self.design, table, times[:, None])


def _variables(expression: Expression) -> set[str | None]:
    """The columns that an expression reads, and None for the time."""
    return {*expression.columns, None} if expression.timed else {*expression.columns}


def _stands_for(
    larger: HazardFit, smooth: RawBlock, restricted: HazardFit, block: RawBlock
) -> bool:
    """Whether a penalized smooth can take the shape of another fit's block, whatever its knots."""
    margins = [factor for factor in smooth.factors if isinstance(factor, Margin)]
    periods = {larger.meaning(margin.expression).key: margin.spline.period for margin in margins}
    # A smooth of age + t is no function of age alone, and a cyclic smooth holds no trend.
    free_variables: set[str | None] = set()
    for margin in margins:
        for variable in map(larger.meaning, margin.variables):
            if len(_variables(variable)) == 1 and margin.spline.period is None:
                free_variables |= _variables(variable)
    keys = {larger.meaning(factor.expression).key for factor in smooth.factors}
    lagged_sums = [factor for factor in smooth.factors if isinstance(factor, LaggedSum)]

    def is_covered(factor: Factor) -> bool:
        if isinstance(factor, LaggedSum):
            return any(total.holds(factor) for total in lagged_sums)
        if lagged_sums:
            return False
        expression = restricted.meaning(factor.expression)
        key = expression.key
        if key not in keys:
            return _variables(expression) <= free_variables
        if key not in periods:
            # The variable of by= enters as it is, and not through a smooth of its own.
            return not isinstance(factor, Margin)
        period = factor.spline.period if isinstance(factor, Margin) else None
        return periods[key] in (None, period)

    return all(map(is_covered, block.factors))


def _unit_columns(matrix: Floats) -> Floats:
    lengths = np.linalg.norm(matrix, axis=0)
    return matrix[:, lengths > 0] / lengths[lengths > 0]


def has_same_baseline(larger: HazardFit, restricted: HazardFit) -> bool:
    """Whether both run over the same times, with the same M-spline baseline or with none."""
    # The same rows give other spans on another clock, such as the time since an onset.
    if restricted.design.changes_with_time and not np.allclose(larger.span, restricted.span):
        return False
    first = larger.design.mspline
    second = restricted.design.mspline
    if first is None or second is None:
        return first is second
    return np.array_equal(first.knots, second.knots)


class _Comparison(NamedTuple):
    """One hazard of two fits, on some rows at some times.

    Attributes
    ----------
    larger : ndarray of shape (rows, p)
        The columns of the larger fit's parameters.
    free : ndarray of shape (rows, k)
        Further columns that its baseline and its penalized smooths can take up.
    needed : ndarray of shape (rows, q + 1)
        The columns of the restricted fit's parameters, then the difference of the offsets.
    """

    larger: Floats
    free: Floats
    needed: Floats


def _compare(
    larger: HazardFit, restricted: HazardFit, frame: pd.DataFrame, steps: bool
) -> _Comparison:
    """Two designs on some fitted rows, at times spread over the follow-up."""
    # A row need not have the covariates of a hazard that it is not at risk of.
    complete = frame.dropna(subset=frame.columns.intersection(larger.design.columns(random=False)))
    frame = complete if len(complete) else frame
    size = max(_COMPARED_ROWS, _ROWS_PER_COLUMN * larger.design.size)
    rows, times = larger.draw(frame, size, np.random.default_rng(0))
    larger_raw = larger.raw_columns(rows, times)
    restricted_raw = restricted.raw_columns(rows, times)

    free = [np.zeros((size, 0))]
    if steps or larger.design.mspline is not None:
        # Such a baseline takes up any constant.
        free.append(np.ones((size, 1)))
    smooths = list(larger.penalized_blocks())
    for block in raw_blocks(restricted.design):
        if any(_stands_for(larger, smooth, restricted, block) for smooth in smooths):
            free.append(restricted_raw[:, block.places])
    offsets = restricted_raw @ restricted.offsets - larger_raw @ larger.offsets
    offsets[np.abs(offsets) < _OUTSIDE] = 0
    needed = np.column_stack([restricted_raw @ restricted.to_raw, offsets])
    return _Comparison(larger_raw @ larger.to_raw, np.hstack(free), needed)


def lies_within(
    pairs: Sequence[tuple[HazardFit, HazardFit]], frame: pd.DataFrame, steps: bool
) -> bool:
    """Whether all the log hazards that a restricted fit can take, a larger one can take too.

    The hazards are compared together, since they may have parameters in common. A penalized smooth
    counts as holding any function of its variables.

    Parameters
    ----------
    pairs : sequence of (HazardFit, HazardFit)
        Each hazard, in the larger fit and in the restricted one.
    frame : DataFrame
        The fitted rows.
    steps : bool
        Whether the baseline is a step function.

    Returns
    -------
    bool
    """
    comparisons = []
    for larger, restricted in pairs:
        columns = set(larger.design.columns(random=False))
        if not columns.issuperset(restricted.design.columns(random=False)):
            return False
        comparisons.append(_compare(larger, restricted, frame, steps))
    needed = _unit_columns(np.vstack([comparison.needed for comparison in comparisons]))
    of_parameters = np.vstack([comparison.larger for comparison in comparisons])
    free = block_diag(*[comparison.free for comparison in comparisons])
    span = _unit_columns(np.hstack([of_parameters, free]))
    residuals = needed - span @ np.linalg.lstsq(span, needed, rcond=None)[0]
    return bool(np.all(np.linalg.norm(residuals, axis=0) < _OUTSIDE))
