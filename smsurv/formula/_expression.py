"""Python expressions over the data's columns and the time axis."""

import ast
import copy
import hashlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from smsurv._saved import saved
from smsurv._table import Column, Table, is_missing, normalized
from smsurv._types import Floats, Ints
from smsurv.formula._kinds import as_kind, in_order, kind_of
from smsurv.formula._namespace import BUILT_IN, Module
from smsurv.formula._operations import unwrapped
from smsurv.formula._program import Runner, stateful_eval
from smsurv.formula._resolve import Resolver, Scope
from smsurv.formula._syntax import TIME, called_name, function_name, names_in

# Whether a row's value depends on the others is tried on this many rows, and on one.
_TRIAL_ROWS = 50
# Python's own words, which work on one value and not on a column.
_SCALAR_SYNTAX = (ast.BoolOp, ast.Not, ast.In, ast.NotIn, ast.IfExp)
_COLUMN_SYNTAX = (
    " On columns, write &, | and ~ for and, or and not, x.isin([1, 2]) for in, "
    "np.where(condition, a, b) for if, and np.minimum(a, b) or np.maximum(a, b) for min or max."
)


def _summary_name(value: Any) -> str:
    """A name made from the value, so that ``x - x.mean()`` and ``x - x.median()`` differ in key."""
    array = np.asarray(value)
    content = f"{array.dtype} {array.shape}".encode() + array.tobytes()
    digest = hashlib.blake2b(content, digest_size=8).digest()
    return f"_k{int.from_bytes(digest)}"


@saved("expression", "text source aliases timed values state", added="kinds orders learning")
@dataclass(frozen=True, eq=False)
class Expression:
    """An expression, and all that it has learned from the data.

    Attributes
    ----------
    text : str
        As the user wrote it.
    source : str
        Python source, in which ``_t`` is the time and the keys of `aliases` are columns.
    timed : bool
        Whether it involves time.
    values : dict
        The caller's variables that it uses, and summaries of the data such as ``age.mean()``.
    state : dict
        The state of formulaic's transforms.
    kinds : dict
        What each column held in the fit, such as text or numbers.
    orders : dict
        The fitted levels of each factor whose order it reads.
    learning : bool
        Whether an evaluation may add to `state`. It may not after `learned`, so never in a term
        of a fitted or a loaded model.
    """

    text: str
    source: str
    aliases: Mapping[str, str]
    timed: bool
    values: Mapping[str, Any] = field(default_factory=dict)
    state: dict[str, Any] = field(default_factory=dict)
    kinds: Mapping[str, str] = field(default_factory=dict)
    orders: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    learning: bool = False

    @classmethod
    def read(
        cls, tree: ast.expr, scope: Scope, text: str | None = None, within: str | None = None
    ) -> "Expression":
        """Resolve the names in a tree. Errors name the term that it is `within`, if any."""
        text = text or ast.unparse(tree)
        resolver = Resolver(scope, within or text)
        resolved = resolver.visit(copy.deepcopy(tree))
        aliases = {alias: name for name, alias in resolver.aliases.items()}
        timed = TIME in names_in(resolved)
        return cls(text, ast.unparse(resolved), aliases, timed, resolver.values, learning=True)

    @classmethod
    def of_column(cls, name: str) -> "Expression":
        """The expression that is one column."""
        return cls.read(ast.Name(name, ast.Load()), Scope([name], {}), name)

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(self.aliases.values())

    @property
    def is_time(self) -> bool:
        return self.source == TIME

    @property
    def column(self) -> str | None:
        """The column's name, if the expression is no more than that."""
        return self.aliases.get(self.source)

    @property
    def key(self) -> tuple[str, ...]:
        """Equal for expressions of one formula that have equal values."""
        return (self.source, *self.columns)

    @property
    def tree(self) -> ast.expr:
        return ast.parse(self.source, mode="eval").body

    @cached_property
    def functions(self) -> frozenset[str]:
        """The names of the functions and methods that it calls."""
        calls = [node for node in ast.walk(self.tree) if isinstance(node, ast.Call)]
        return frozenset(map(function_name, calls))

    def holds(self, *syntax: type[ast.AST]) -> bool:
        """Whether its tree has a node of one of these types."""
        return any(isinstance(node, syntax) for node in ast.walk(self.tree))

    def part(self, node: ast.expr) -> "Expression":
        """A subexpression of `tree`, sharing the state."""
        names = names_in(node)
        aliases = {alias: name for alias, name in self.aliases.items() if alias in names}
        return replace(self, source=ast.unparse(node), aliases=aliases, timed=TIME in names)

    def _is_elementwise(self, call: ast.Call) -> bool:
        """Whether a call is to ``I`` or to one of NumPy's universal functions."""
        name = function_name(call)
        if ast.unparse(call.func) == f"np.{name}":
            return isinstance(getattr(np, name, None), np.ufunc)
        if called_name(call) not in BUILT_IN or name in self.values:
            return False
        return name == "I" or isinstance(BUILT_IN[name], np.ufunc)

    @cached_property
    def _needs_series(self) -> bool:
        """Whether it may use what a Series has and an array, which is much quicker, has not."""
        for node in ast.walk(self.tree):
            if isinstance(node, ast.Call) and not self._is_elementwise(node):
                return True
            if isinstance(node, ast.Attribute) and ast.unparse(node.value) != "np":
                return True
        return self.holds(ast.Subscript, ast.FloorDiv, ast.Mod)

    @cached_property
    def _takes_powers(self) -> bool:
        return self.holds(ast.Pow) or bool(self.functions & {"pow", "power"})

    def _operand(self, name: str, column: Column) -> Any:
        """A column as the expression should see it."""
        if name in self.kinds:
            column = as_kind(name, column, self.kinds[name])
        if name in self.orders:
            column = in_order(name, column, self.orders[name])
        if column.dtype.kind in "iu" and self._takes_powers:
            # Powers of integers overflow in silence.
            column = column.astype(float)
        if self._needs_series or column.dtype.kind not in "biuf":
            return pd.Series(column, copy=False)
        return column

    def raw(self, table: Table | None = None, times: Floats | None = None) -> Any:
        """The value, of whatever type the expression gives."""
        names = {
            name: value() if isinstance(value, Module) else value
            for name, value in self.values.items()
        }
        size = 0
        if table is not None:
            size = len(table)
            for alias, name in self.aliases.items():
                names[alias] = self._operand(name, table[name])
        if self.timed and times is not None:
            size = len(times)
            names[TIME] = self._operand(TIME, np.asarray(times))
        # Only an expression from a file of format 1 has been learned without its columns' kinds.
        of_format_1 = bool(self.columns) and not self.learning and not self.kinds
        runner = Runner(size, self.state, self.learning, self.values, bitwise=of_format_1)
        try:
            return stateful_eval(self.source, names, runner)
        except Exception as error:
            message = f"Cannot evaluate {self.text}: {str(error).rstrip('.')}."
            if self.holds(*_SCALAR_SYNTAX) or self.functions & {"min", "max"}:
                message += _COLUMN_SYNTAX
            raise ValueError(message) from error

    def evaluate(self, table: Table | None, times: Floats | None = None) -> Column:
        """The value for each row: a normalized column, or a matrix of floats."""
        if self.is_time:
            return times
        if table is not None and self.column is not None:
            return table[self.column]
        rows = table if times is None else times
        assert rows is not None
        return self.as_column(self.raw(table, times), len(rows))

    def single(self, table: Table) -> Column:
        """The value for each row, of an expression that may not give a matrix."""
        values = self.evaluate(table)
        if values.ndim > 1:
            raise ValueError(f"{self.text} must be a single column, not {values.shape[1]}.")
        return values

    def as_column(self, value: Any, size: int) -> Column:
        """What `raw` gave, as a normalized column or a matrix of floats."""
        value = unwrapped(value)
        if isinstance(value, dict):
            columns = [column for key, column in value.items() if not str(key).startswith("__")]
            value = np.column_stack(columns)
        if isinstance(value, tuple) or np.ndim(value) not in (1, 2) or len(value) != size:
            raise ValueError(
                f"{self.text} must give one value for each row, from columns of the data. "
                "Put the values that it needs in a column."
            )
        if np.ndim(value) == 2 or (isinstance(value, np.ndarray) and value.dtype.kind == "f"):
            return np.asarray(value, dtype=float)
        return value if isinstance(value, pd.Categorical) else normalized(pd.Series(value))

    def learned(self, table: Table, times: Floats | None) -> "Expression":
        """Fix all that it takes from the fitted rows, and check that it then works row by row."""
        if self.is_time or self.column is not None:
            return self
        self._check_contrasts(table, times)
        expression = self._with_kinds(table)
        may_read_other_rows = any(self._unknown_calls())
        if may_read_other_rows:
            expression = expression._with_summaries(table, times)
        has_own_rows = any(np.iterable(value) for value in self.values.values())
        if not (
            may_read_other_rows or has_own_rows or self._needs_series or self.holds(ast.BitXor)
        ):
            return replace(expression, learning=False)
        # The first evaluation fills the state of the transforms.
        values = expression.evaluate(table, times)
        expression = replace(expression, learning=False)
        if may_read_other_rows or has_own_rows:
            expression._check_row_by_row(values, table, times)
        return expression

    def _with_kinds(self, table: Table) -> "Expression":
        kinds = {name: kind_of(table[name]) for name in self.columns}
        ranks = self.holds(ast.Lt, ast.LtE, ast.Gt, ast.GtE) or "between" in self.functions
        orders = {}
        for alias, name in self.aliases.items():
            column = table[name]
            if isinstance(column, pd.Categorical):
                if (ranks and column.ordered) or f"{alias}.cat." in self.source:
                    orders[name] = column.categories.tolist()
        return replace(self, kinds=kinds, orders=orders)

    def _unknown_calls(self) -> Iterator[ast.expr]:
        """The nodes, outermost first, that read the data and may not work row by row."""
        data_names = {TIME, *self.aliases}
        for node in ast.walk(self.tree):
            if isinstance(node, ast.Call):
                name = called_name(node)
                built_in = name in BUILT_IN and name not in self.values and name != "lag"
                if built_in or self._is_elementwise(node):
                    continue
            if isinstance(node, ast.Call | ast.Subscript) and names_in(node) & data_names:
                yield node

    def _with_summaries(self, table: Table, times: Floats | None) -> "Expression":
        """The expression with constants in place of summaries such as ``age.mean()``."""
        source = self.source
        values = dict(self.values)
        for node in self._unknown_calls():
            piece = replace(self.part(node), state={}, learning=True)
            if piece.source not in source or piece.source == self.source:
                continue
            value = unwrapped(piece.raw(table, times))
            is_array = isinstance(value, np.ndarray | pd.Series | pd.Index | list | tuple)
            if not (is_array or np.isscalar(value)):
                continue
            if np.ndim(value) and len(value) == len(table):
                continue
            if isinstance(value, str) or np.asarray(value).dtype.kind in "biuf":
                name = _summary_name(value)
                values[name] = value if isinstance(value, str) else np.asarray(value)[()]
                source = source.replace(piece.source, name)
        summarized = replace(self, source=source, values=values)
        return summarized.part(summarized.tree)

    def _check_contrasts(self, table: Table, times: Floats | None) -> None:
        """``C()`` takes any second argument, and fails only when the columns are coded."""
        call = self.tree
        if not (isinstance(call, ast.Call) and function_name(call) == "C"):
            return
        if any(keyword.arg in ("ref", "reference", "base") for keyword in call.keywords):
            raise ValueError(f"For {self.text}, write C(x, Treatment('reference level')).")
        by_name = [keyword.value for keyword in call.keywords if keyword.arg == "contrasts"]
        for node in call.args[1:] + by_name:
            given = self.part(node).raw(table, times)
            is_coding = isinstance(given, Mapping) or hasattr(given, "get_coding_matrix")
            if not (is_coding or given is None or np.ndim(given) == 2):
                raise ValueError(
                    f"In {self.text}, the second argument must be a coding, such as contr.sum or "
                    "Treatment('reference level'). These are formulaic's, not patsy's."
                )

    def _check_row_by_row(self, values: Column, table: Table, times: Floats | None) -> None:
        alternate_rows = np.arange(len(table))[::-2][:_TRIAL_ROWS]
        trials = [alternate_rows, np.array([len(table) // 2])]
        # A missing value may have been filled from other rows.
        trials += [np.flatnonzero(is_missing(table[name]))[:1] for name in self.columns]
        for rows in filter(len, trials):
            if not self._gives(values[rows], table, times, rows):
                raise ValueError(
                    f"A row's value of {self.text} depends on the other rows, or on values from "
                    "outside the data, so it could not be computed for new data. Put it in a "
                    "column of its own."
                )

    def _gives(self, expected: Column, table: Table, times: Floats | None, rows: Ints) -> bool:
        """Whether some rows alone have the expected values."""
        try:
            alone = self.evaluate(table.take(rows), None if times is None else times[rows])
            if alone.dtype.kind == expected.dtype.kind == "f":
                return np.allclose(alone, np.asarray(expected), rtol=1e-9, atol=0, equal_nan=True)
            both_missing = is_missing(alone) & is_missing(expected)
            return bool(np.all((np.asarray(alone) == np.asarray(expected)) | both_missing))
        except (ValueError, TypeError):
            return False
