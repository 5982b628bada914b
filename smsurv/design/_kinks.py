"""Where an expression of time is not smooth, so that the quadrature can cut there."""

import ast
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from smsurv._messages import show
from smsurv._saved import saved
from smsurv._table import Table
from smsurv._types import Floats
from smsurv.design._factors import Margin
from smsurv.formula._expression import Expression
from smsurv.formula._syntax import TIME, function_name, names_in

# Functions by where they bend or jump: nowhere, at their knots, at zero, or at half integers.
_SMOOTH = {"I", "C", "center", "scale", "standardize", "poly", "power"}
_SPLINES = {"bs", "cr", "cs", "cc"}
_ABSOLUTE = {"abs", "absolute", "fabs"}
_AT_ZERO = {*_ABSOLUTE, "sign", "heaviside"}
_STEPS = {"floor", "ceil", "trunc", "astype", "round", "rint"}
# A step function is cut at no more half integers than this.
_MOST_STEPS = 4000
# An integral may pass this many knots of a cycle. More would exhaust the memory, and usually come
# from a period in years beside a time in days.
_MOST_CYCLIC_CUTS = 5000
# A linear guess at a crossing is exact if it misses by less than this share of the range.
_EXACT = 1e-12
# This many halvings bring any interval down to the rounding error of its ends.
_HALVINGS = 55
# An expression of time alone is taken as monotone on each of this many pieces of the follow-up.
_PIECES = 128
# Near zero, an expression is tried at these shares of the follow-up: five evenly, and its end.
_TRIAL_SHARES = np.array([0, 1e-4, 2e-4, 3e-4, 4e-4, 1])
# The fourth difference of a smooth function over those five times is below this share of it.
_ROUGHNESS = 1e-9


@saved("kink", "expression levels", added="period")
@dataclass(frozen=True, eq=False)
class Kink:
    """The times at which `expression` crosses some `levels`; None for every half integer.

    With a `period`, the levels are those of one turn, and recur at that distance.
    """

    expression: Expression
    levels: Floats | None
    period: float | None = field(default=None, kw_only=True)

    @classmethod
    def of_margin(cls, margin: Margin) -> "Kink":
        """Where the functions of a margin are not smooth."""
        return cls(margin.expression, margin.spline.kinks, period=margin.spline.period)

    def _at(self, table: Table | None, index: np.ndarray, times: Floats) -> Floats:
        rows = None if table is None else table.select(self.expression.columns).take(index)
        return np.asarray(self.expression.evaluate(rows, times), dtype=float)

    def _turns_between(self, first: Floats, last: Floats) -> int:
        """The most turns of the cycle that the values in any interval can touch."""
        assert self.levels is not None
        assert self.period is not None
        turns = np.fmax.reduce(np.abs(last - first), initial=0) / self.period
        if turns * len(self.levels) > _MOST_CYCLIC_CUTS:
            raise ValueError(
                f"{self.expression.text} runs through {turns:,.0f} cycles of length "
                f"{show(self.period)}, too many to integrate over. Check that the time and the "
                "knots are in one unit, as in s(year + t / 365.25, bs='cc', knots=[0, 1]) for a "
                "time in days; or use fewer knots, or a shorter horizon."
            )
        return int(turns) + 2

    def _levels_between(self, first: Floats, last: Floats) -> Floats:
        """The levels that may be crossed: a row for each interval, or the same for all."""
        if self.levels is not None and self.period is not None:
            first_turn = (np.minimum(first, last) - self.levels[0]) // self.period
            turns = first_turn[:, None] + np.arange(self._turns_between(first, last))
            levels = self.period * turns[:, :, None] + self.levels
            return levels.reshape(len(first), turns.shape[1] * len(self.levels))
        if self.levels is not None:
            return self.levels
        ends = np.concatenate([first, last])
        doubled = 2 * ends[np.isfinite(ends)]
        highest = min(doubled.max(), doubled.min() + _MOST_STEPS)
        return np.arange(np.floor(doubled.min()), highest) / 2

    def crossings(self, table: Table | None, index: np.ndarray, lo: Floats, hi: Floats) -> Floats:
        """The time at which the expression meets each level, in intervals where it is monotone.

        Parameters
        ----------
        table : Table or None
            The columns that the expression reads.
        index : ndarray of shape (n_intervals,)
            The row of `table` of each interval.
        lo, hi : ndarray of shape (n_intervals,)
            The ends of the intervals.

        Returns
        -------
        ndarray of shape (n_intervals, n_levels)
            NaN where a level is not crossed.
        """
        first = self._at(table, index, lo)
        last = self._at(table, index, hi)
        levels = self._levels_between(first, last)
        levels = np.broadcast_to(levels, (len(lo), levels.shape[-1]))
        times = np.full(levels.shape, np.nan)
        crossed, places = np.nonzero((first[:, None] > levels) != (last[:, None] > levels))
        if len(crossed):
            ends = (lo[crossed], hi[crossed])
            values = (first[crossed], last[crossed])
            times[crossed, places] = self._solve(
                table, index[crossed], ends, values, levels[crossed, places]
            )
        return times

    def _solve(
        self,
        table: Table | None,
        index: np.ndarray,
        ends: tuple[Floats, Floats],
        values: tuple[Floats, Floats],
        level: Floats,
    ) -> Floats:
        """One crossing per interval: by interpolation if that is exact, and else by bisection."""
        lo, hi = ends
        first, last = values
        with np.errstate(invalid="ignore"):
            share = (level - first) / (last - first)
            guess = np.fmin(np.fmax(lo + share * (hi - lo), lo), hi)
            error = np.abs(self._at(table, index, guess) - level) / np.abs(last - first)
        if np.all((error < _EXACT) & np.isfinite(first)):
            return guess
        for _ in range(_HALVINGS):
            guess = (lo + hi) / 2
            too_early = (self._at(table, index, guess) > level) == (first > level)
            lo = np.where(too_early, guess, lo)
            hi = np.where(too_early, hi, guess)
        return guess

    def common(self, lower: float, upper: float) -> Floats:
        """The crossings of an expression of time alone."""
        if self.expression.is_time and self.levels is not None:
            return self._levels_between(np.array([lower]), np.array([upper])).ravel()
        grid = np.linspace(lower, upper, _PIECES + 1)
        if self.period is not None:
            # The limit on the turns is one on the whole range, and not on each piece.
            values = self._at(None, np.arange(len(grid)), grid)
            self._turns_between(values.min(keepdims=True), values.max(keepdims=True))
        times = self.crossings(None, np.arange(_PIECES), grid[:-1], grid[1:])
        return times[~np.isnan(times)]


def _against(whole: Expression, timed: ast.expr, other: ast.expr) -> Iterator[Kink]:
    """Where one operand meets another."""
    if isinstance(timed, ast.Call) and function_name(timed) in _ABSOLUTE and timed.args:
        # A window such as abs(t - x) < 1 has two ends, and each side alone is monotone.
        for side in (timed.args[0], ast.UnaryOp(ast.USub(), timed.args[0])):
            yield from _against(whole, side, other)
        return
    operand = whole.part(other)
    if operand.timed or operand.columns:
        yield Kink(whole.part(ast.BinOp(timed, ast.Sub(), other)), np.zeros(1))
        return
    levels = np.asarray(operand.raw())
    if levels.dtype.kind in "iuf":
        yield Kink(whole.part(timed), levels[np.isfinite(levels)].astype(float))


def _operands(node: ast.AST, whole: Expression) -> list[ast.expr]:
    """The operands of a comparison, or of a call that may not be smooth; else none."""
    if isinstance(node, ast.Compare):
        return [node.left, *node.comparators]
    if not isinstance(node, ast.Call) or function_name(node) in _SMOOTH:
        return []
    operands = node.args + [keyword.value for keyword in node.keywords]
    if isinstance(node.func, ast.Attribute) and names_in(node.func.value) & {TIME, *whole.aliases}:
        return [node.func.value, *operands]
    return operands


def _candidates(whole: Expression) -> Iterator[Kink]:
    for node in ast.walk(whole.tree):
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.FloorDiv | ast.Mod):
            if TIME in names_in(node):
                yield Kink(whole.part(ast.BinOp(node.left, ast.Div(), node.right)), None)
        operands = _operands(node, whole)
        timed = next((operand for operand in operands if TIME in names_in(operand)), None)
        if timed is None:
            continue
        name = function_name(node) if isinstance(node, ast.Call) else ""
        if name in _SPLINES:
            knots = [state["knots"] for state in whole.state.values() if "knots" in state]
            yield Kink(whole.part(timed), np.unique(np.concatenate([[], *knots])))
        elif name in _STEPS or name in _AT_ZERO:
            yield Kink(whole.part(timed), None if name in _STEPS else np.zeros(1))
        else:
            for other in operands:
                if other is not timed:
                    yield from _against(whole, timed, other)


def find_kinks(expression: Expression, table: Table, times: Floats) -> list[Kink]:
    """Read the comparisons, minima, knots and the like in an expression; try them on some rows.

    A needless cut costs only time. A missed one shows in the check of the quadrature.
    """
    kinks = []
    for kink in _candidates(expression):
        try:
            values = kink.expression.evaluate(table, times)
        except ValueError:
            continue
        if isinstance(values, np.ndarray) and values.ndim == 1 and values.dtype.kind == "f":
            kinks.append(kink)
    return kinks


def singular_at_zero(expression: Expression, table: Table, longest: float) -> bool:
    """Whether a numeric expression is infinite at time zero, or far from a polynomial there."""
    if expression.is_time:
        return False
    times = longest * _TRIAL_SHARES
    rows = table.take(np.repeat(np.arange(len(table)), len(times)))
    try:
        values = np.asarray(expression.evaluate(rows, np.tile(times, len(table))), dtype=float)
    except ValueError:
        return False
    values = values.reshape(len(table), len(times), -1)
    if not np.isfinite(values).all():
        return True
    roughness = np.abs(np.diff(values[:, :5], 4, axis=1))
    return bool(np.any(roughness > _ROUGHNESS * np.abs(values).max(axis=(0, 1))))
