"""The rows in which an expression has no value."""

import ast
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from smsurv._table import Column, Table, is_missing
from smsurv._types import Bools
from smsurv.formula._expression import Expression
from smsurv.formula._operations import READS_MISSING
from smsurv.formula._syntax import TIME, names_in

# The functions that make a value missing on request, and those that do so by not covering it.
BLANKS = frozenset(["where", "mask", "select", "replace", "extract", "to_numeric", "to_datetime"])
RECODES = frozenset(["map", "Categorical"])
# All that can make a complete row missing. Any other NaN, as of log(-1), is an error to report.
_MAKES_MISSING = BLANKS | RECODES | {"cut"}
# An expression of time is tried early, late and in between, whatever the unit.
_TRIAL_TIMES = (1e-9, 1.0, 1e9)


def _may_fill(expression: Expression) -> bool:
    """Whether an expression can have a value where one of its columns has none."""
    if expression.column is not None:
        return False
    if expression.functions & {*READS_MISSING, *expression.values, "map"}:
        return True
    keywords = {node.arg for node in ast.walk(expression.tree) if isinstance(node, ast.keyword)}
    return expression.holds(ast.BitAnd, ast.BitOr) or bool(keywords & {"na", "fill_value"})


def columns_that_may_be_missing(expressions: Iterable[Expression]) -> set[str]:
    """The columns in which a missing value need not leave any of the expressions without one."""
    tolerated: set[str] = set()
    required: set[str] = set()
    for expression in expressions:
        if _may_fill(expression):
            tolerated.update(expression.columns)
        else:
            required.update(expression.columns)
    return tolerated - required


def trial_values(expression: Expression, table: Table, time: float = 1.0) -> Column | None:
    """The values on rows that may be incomplete, with nothing learned; None if that fails.

    A failure is reported later, if it recurs on the rows that are kept.
    """
    trial = replace(expression, state={}, learning=True)
    try:
        return trial.evaluate(table, np.full(len(table), time) if expression.timed else None)
    except ValueError:
        return None


def _untimed_parts(node: ast.AST) -> Iterator[ast.expr]:
    """The largest subexpressions that do not involve time."""
    if isinstance(node, ast.expr) and TIME not in names_in(node):
        yield node
        return
    for child in ast.iter_child_nodes(node):
        if isinstance(node, ast.Call) and child is node.func:
            # Of a method, the receiver is a value and the method is not.
            if isinstance(child, ast.Attribute):
                yield from _untimed_parts(child.value)
        else:
            yield from _untimed_parts(child)


def _missing_at_some_time(expression: Expression, table: Table) -> Bools:
    in_a_part = np.zeros(len(table), dtype=bool)
    for node in _untimed_parts(expression.tree):
        in_a_part |= missing_rows(expression.part(node), table)
    if not in_a_part.any():
        return in_a_part
    in_the_whole = np.zeros(len(table), dtype=bool)
    for time in _TRIAL_TIMES:
        values = trial_values(expression, table, time)
        if values is None:
            return in_a_part
        in_the_whole |= is_missing(values)
    return in_a_part & in_the_whole


def incomplete_rows(expression: Expression, table: Table) -> Bools:
    """The rows in which a column that the expression reads is missing."""
    incomplete = np.zeros(len(table), dtype=bool)
    for name in expression.columns:
        incomplete |= is_missing(table[name])
    return incomplete


def missing_rows(expression: Expression, table: Table) -> Bools:
    """The rows in which an expression gives a missing value."""
    incomplete = incomplete_rows(expression, table)
    if expression.column is not None or not expression.columns or not len(table):
        return incomplete
    makes_missing = bool(expression.functions & _MAKES_MISSING)
    if not makes_missing and not (incomplete.any() and _may_fill(expression)):
        return incomplete
    if expression.timed:
        return _missing_at_some_time(expression, table)
    values = trial_values(expression, table)
    if values is None:
        return incomplete
    return is_missing(values) if makes_missing else is_missing(values) & incomplete
