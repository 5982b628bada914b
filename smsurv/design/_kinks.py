"""Where an expression of time is not smooth, so that the quadrature can cut there."""

import ast
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from smsurv._saved import saved
from smsurv._table import Table
from smsurv._types import Floats
from smsurv.formula._expression import TIME, Expression, function_name, names_in

_SMOOTH = {"I", "C", "center", "scale", "standardize", "poly", "power"}
_SPLINES = {"bs", "cr", "cs", "cc"}
_ABSOLUTE = {"abs", "absolute", "fabs"}
_AT_ZERO = {*_ABSOLUTE, "sign", "heaviside"}
_STEPS = {"floor", "ceil", "trunc", "astype", "round", "rint"}


@saved("kink", "expression levels")
@dataclass(frozen=True, eq=False)
class Kink:
    """The times at which `expression` crosses some `levels`; None for every half integer."""

    expression: Expression
    levels: Floats | None

    def _at(self, table: Table | None, index: np.ndarray, times: Floats) -> Floats:
        rows = None if table is None else table.select(self.expression.columns).take(index)
        return np.asarray(self.expression.evaluate(rows, times), dtype=float)

    def crossings(self, table: Table | None, index: np.ndarray, lo: Floats, hi: Floats) -> Floats:
        """One time a level in each interval, or NaN. The expression must be monotone there."""
        first, last = self._at(table, index, lo), self._at(table, index, hi)
        levels = self.levels
        if levels is None:
            ends = np.concatenate([first, last])
            ends = 2 * ends[np.isfinite(ends)]
            levels = np.arange(np.floor(ends.min()), min(ends.max(), ends.min() + 4000)) / 2
        out = np.full((len(lo), len(levels)), np.nan)
        row, place = np.nonzero((first[:, None] > levels) != (last[:, None] > levels))
        if not len(row):
            return out
        lo, hi, first, last, level = lo[row], hi[row], first[row], last[row], levels[place]
        with np.errstate(invalid="ignore"):
            guess = np.fmin(np.fmax(lo + (level - first) / (last - first) * (hi - lo), lo), hi)
            error = np.abs(self._at(table, index[row], guess) - level) / np.abs(last - first)
        if not np.all((error < 1e-12) & np.isfinite(first)):
            for _ in range(55):
                guess = (lo + hi) / 2
                before = (self._at(table, index[row], guess) > level) == (first > level)
                lo, hi = np.where(before, guess, lo), np.where(before, hi, guess)
        out[row, place] = guess
        return out

    def common(self, lower: float, upper: float) -> Floats:
        """The crossings of an expression of time alone."""
        if self.expression.is_time and self.levels is not None:
            return self.levels
        grid = np.linspace(lower, upper, 129)
        found = self.crossings(None, np.arange(128), grid[:-1], grid[1:])
        return found[~np.isnan(found)]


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


def _candidates(whole: Expression) -> Iterator[Kink]:
    for node in ast.walk(whole.tree):
        operands: list[ast.expr] = []
        if isinstance(node, ast.Compare):
            operands = [node.left, *node.comparators]
        elif isinstance(node, ast.Call) and function_name(node) not in _SMOOTH:
            receiver = [node.func.value] if isinstance(node.func, ast.Attribute) else []
            receiver = [part for part in receiver if names_in(part) & {TIME, *whole.aliases}]
            operands = [*receiver, *node.args, *(keyword.value for keyword in node.keywords)]
        elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.FloorDiv | ast.Mod):
            if TIME in names_in(node):
                yield Kink(whole.part(ast.BinOp(node.left, ast.Div(), node.right)), None)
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
    times = longest * np.array([0, 1e-4, 2e-4, 3e-4, 4e-4, 1])
    rows = table.take(np.repeat(np.arange(len(table)), len(times)))
    try:
        values = np.asarray(expression.evaluate(rows, np.tile(times, len(table))), dtype=float)
    except ValueError:
        return False
    values = values.reshape(len(table), len(times), -1)
    if not np.isfinite(values).all():
        return True
    roughness = np.abs(np.diff(values[:, :5], 4, axis=1))
    return bool(np.any(roughness > 1e-9 * np.abs(values).max(axis=(0, 1))))
