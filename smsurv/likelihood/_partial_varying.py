"""The partial likelihood with effects that vary in time.

Each raw column is a covariate times one of D time functions, of which the first is the constant::

    column c of row i at time t = x[i, c] * functions(t)[function_of[c]]

The formulas are those of `PartialFit`, with the columns of every row at risk taken at the event
time. In the shapes, K is the number of event times and p that of the raw columns.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from smsurv._types import Floats, Ints
from smsurv.likelihood._changing_risks import ChangingRiskSets
from smsurv.likelihood._partial import Correction, PartialBlock, PartialFit
from smsurv.likelihood._risk_sets import RiskSets

# One sweep sums this many products of two time functions, which bounds the memory.
_PAIRS_AT_ONCE = 16


class TimeColumns(NamedTuple):
    """How the raw columns depend on time.

    Attributes
    ----------
    functions : callable
        From some times to the time functions there, of shape (times, D).
    function_of : ndarray of shape (p,)
        The time function of each raw column.
    """

    functions: Callable[[Floats], Floats]
    function_of: Ints

    def local(self, x: Floats, raw: Floats) -> Floats:
        """Each row's coefficients of the time functions, (rows, D), without the intercept."""
        by_function = np.zeros((len(raw), self.function_of.max() + 1))
        by_function[np.arange(len(raw)), self.function_of] = raw
        by_function[0] = 0
        return x @ by_function

    def multipliers(self, times: Floats) -> Floats:
        """What multiplies each raw column at some times, of shape (times, p)."""
        return self.functions(times)[:, self.function_of]


class VaryingFit(PartialFit):
    """The partial likelihood of a `VaryingBlock` at some raw coefficients."""

    def __init__(self, block: "VaryingBlock", raw: Floats) -> None:
        self._function_of = block.time.function_of
        self._functions = block.pooled_functions[block.ranks]
        local = block.time.local(block.x, raw)
        sets = ChangingRiskSets.around(block.sets, local, block.pooled_functions, block.ranks)
        # These risk sets hold the whole relative risk, which leaves none for the rows.
        super().__init__(block, np.zeros(len(local)), sets, block.event_x[:, 1:] @ raw[1:])

    def column_sums(self, sets: RiskSets) -> Floats:
        """As in `PartialFit`, with the columns at each event time."""
        return super().column_sums(sets) * self._functions[:, self._function_of]

    def deviation_sums(self, sets: RiskSets, jump_sums: Floats, rows: Ints) -> Floats:
        """As in `PartialFit`, with the columns at each event time."""
        of_functions = sets.time_sums(jump_sums[:, :1] * self._functions)[rows]
        return of_functions[:, self._function_of] * self.x[rows] - sets.time_sums(jump_sums)[rows]

    def _expected_columns(self, g: Floats, expected_g: Floats) -> Floats:
        of_functions = self.expected(g[:, None] * self._functions[self.sets.places])
        return of_functions[:, self._function_of] * self.x

    def _expected_squares(self, g: Floats) -> Floats:
        functions = self._functions[self.sets.places]
        # The indicators of two intervals are never both 1, and need no sweep.
        overlapping = np.abs(functions).T @ np.abs(functions) > 0
        pairs = np.argwhere(np.triu(overlapping))
        squares = np.zeros((self.x.shape[1], self.x.shape[1]))
        for first in range(0, len(pairs), _PAIRS_AT_ONCE):
            left, right = pairs[first : first + _PAIRS_AT_ONCE].T
            expected = self.expected(g[:, None] * functions[:, left] * functions[:, right])
            for left_function, right_function, weights in zip(left, right, expected.T, strict=True):
                left_columns = np.flatnonzero(self._function_of == left_function)
                right_columns = np.flatnonzero(self._function_of == right_function)
                block = (self.x[:, left_columns].T * weights) @ self.x[:, right_columns]
                squares[np.ix_(left_columns, right_columns)] = block
                squares[np.ix_(right_columns, left_columns)] = block.T
        return squares


class VaryingBlock(PartialBlock):
    """All the rows of a risk-set model with effects that vary in time.

    Parameters
    ----------
    sets, x, centre, efron, correction
        As for `PartialBlock`. Here `x` holds each column without its time function.
    time : TimeColumns

    Attributes
    ----------
    pooled_functions : ndarray of shape (times, D)
        The time functions at the distinct event times of all the strata.
    ranks : ndarray of shape (K,)
        The place of each event time among those.
    """

    def __init__(
        self,
        sets: RiskSets,
        x: Floats,
        centre: Floats,
        efron: bool,
        correction: Correction | None,
        time: TimeColumns,
    ) -> None:
        super().__init__(sets, x, centre, efron, correction)
        self.time = time
        pooled_times, self.ranks = np.unique(sets.grid.times, return_inverse=True)
        self.pooled_functions = time.functions(pooled_times)
        self.event_x *= self.pooled_functions[np.ix_(self.ranks[sets.places], time.function_of)]

    def _fit(self, raw: Floats) -> PartialFit:
        return VaryingFit(self, raw)
