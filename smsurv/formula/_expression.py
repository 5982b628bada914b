"""Python expressions over the data's columns and the time axis."""

import ast
import copy
import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues
from formulaic.utils.stateful_transforms import stateful_eval

from smsurv._saved import saved
from smsurv._table import Column, Table, no_such_column, normalized
from smsurv._types import Floats
from smsurv.formula._namespace import BUILT_IN, Module, look_up

TIME = "_t"


@dataclass(frozen=True, eq=False)
class Scope:
    """What names mean: the time axis, then the data's columns, then the caller's variables.

    The `ambiguous` columns could be mistaken for the time axis, and may not be used.
    """

    columns: Collection[Any]
    context: Mapping[str, Any]
    time_names: Collection[str] = ()
    ambiguous: Collection[str] = ()


def syntax_tree(text: str) -> ast.expr:
    """Parse a factor, whose back-quoted names become names that Python could not write."""
    quoted = {f"_quoted{i}_": name for i, name in enumerate(re.findall("`(.*?)`", text))}
    aliases = iter(quoted)
    tree = ast.parse(re.sub("`.*?`", lambda _: next(aliases), text).strip(), mode="eval").body
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = quoted.get(node.id, node.id)
    return tree


def names_in(tree: ast.AST) -> set[str]:
    return {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}


def _counted(node: ast.expr) -> ast.expr:
    """A condition as 0 or 1; anything else as it is."""
    logical = isinstance(getattr(node, "op", None), ast.BitAnd | ast.BitOr | ast.Invert)
    tested = isinstance(node, ast.Call) and function_name(node) in ("isin", "between")
    if logical or tested or isinstance(node, ast.Compare):
        return ast.BinOp(ast.Constant(1), ast.Mult(), node)
    return node


class _Resolver(ast.NodeTransformer):
    """Gives columns and time aliases, so that none can collide with a function's name."""

    def __init__(self, scope: Scope, text: str) -> None:
        self.scope, self.text = scope, text
        self.columns: dict[str, str] = {}
        self.values: dict[str, Any] = {}

    def _data(self, name: str) -> ast.Name | None:
        if name in self.scope.time_names:
            return ast.Name(TIME, ast.Load())
        if name not in self.scope.columns:
            return None
        return ast.Name(self.columns.setdefault(name, f"_c{len(self.columns)}"), ast.Load())

    def _other(self, node: ast.Name, called: bool) -> ast.Name:
        known, value = look_up(node.id, self.scope.context, called)
        if not known:
            if called:
                raise ValueError(f"In {self.text}, the function {node.id!r} is not defined.")
            raise ValueError(f"In {self.text}: {no_such_column(node.id, self.scope.columns)}")
        if value is not None:
            mutable = isinstance(value[0], list | dict | np.ndarray)
            self.values[node.id] = copy.deepcopy(value[0]) if mutable else value[0]
        return node

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return self._data(node.id) or self._other(node, called=False)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if isinstance(node.value, ast.Name) and node.value.id == "np":
            return node
        return self._data(ast.unparse(node)) or self.generic_visit(node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        # NumPy's sum of two conditions is their logical or, where a count is meant.
        self.generic_visit(node)
        if isinstance(node.op, ast.Add | ast.Sub):
            node.left, node.right = _counted(node.left), _counted(node.right)
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if not isinstance(node.func, ast.Name):
            return self.generic_visit(node)
        name = node.func.id
        if name == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return self.visit_Name(ast.Name(str(node.args[0].value), ast.Load()))
        self._other(node.func, called=True)
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        # Nodes come before the earliest exit, where bs() would otherwise raise.
        if name == "bs" and TIME in names_in(node):
            if all(keyword.arg != "extrapolation" for keyword in node.keywords):
                node.keywords.append(ast.keyword("extrapolation", ast.Constant("extend")))
        return node


def function_name(call: ast.Call) -> str:
    """The last part of what is called: ``floor`` for ``np.floor(x)``."""
    return getattr(call.func, "id", getattr(call.func, "attr", ""))


def unwrapped(value: Any) -> Any:
    return value.__wrapped__ if isinstance(value, FactorValues) else value


@saved("expression", "text source aliases timed values state")
@dataclass(frozen=True, eq=False)
class Expression:
    """An expression, and all that it has learned from the data.

    Attributes
    ----------
    text : str
        As the user wrote it.
    source : str
        Python source, in which ``_t`` is the time and the keys of `aliases` are columns.
    values : dict
        The caller's variables that it uses, and summaries of the data such as ``age.mean()``.
    state : dict
        The state of formulaic's transforms, fixed by the first evaluation.
    """

    text: str
    source: str
    aliases: Mapping[str, str]
    timed: bool
    values: Mapping[str, Any] = field(default_factory=dict)
    state: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def read(cls, tree: ast.expr, scope: Scope, text: str | None = None) -> "Expression":
        text = text or ast.unparse(tree)
        resolver = _Resolver(scope, text)
        resolved = resolver.visit(copy.deepcopy(tree))
        aliases = {alias: name for name, alias in resolver.columns.items()}
        return cls(
            text, ast.unparse(resolved), aliases, TIME in names_in(resolved), resolver.values
        )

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

    def part(self, node: ast.expr) -> "Expression":
        """A subexpression of `tree`, sharing the state."""
        names = names_in(node)
        aliases = {alias: name for alias, name in self.aliases.items() if alias in names}
        return replace(self, source=ast.unparse(node), aliases=aliases, timed=TIME in names)

    def _operand(self, alias: str, column: Column) -> pd.Series:
        """A column as the expression should see it."""
        if isinstance(column, pd.Categorical):
            # Text is kept as a Categorical, whose map() would give a factor and not numbers.
            if re.search(rf"\b{alias}(\.(map|apply|replace)\(| \+)|\+ {alias}\b", self.source):
                column = np.asarray(column)
        elif column.dtype.kind in "iu" and re.search(r"\*\*|\bpow(er)?\(", self.source):
            # Powers of integers overflow in silence.
            column = column.astype(float)
        elif column.dtype.kind == "b" and "~" not in self.source:
            if re.search(rf"\b{alias} [-+]|[-+] {alias}\b", self.source):
                column = column.astype(int)
        return pd.Series(column, copy=False)

    def raw(self, table: Table | None = None, times: Floats | None = None) -> Any:
        """The value, of whatever type the expression gives."""
        names = {k: v() if isinstance(v, Module) else v for k, v in self.values.items()}
        if table is not None:
            names |= {a: self._operand(a, table[name]) for a, name in self.aliases.items()}
        if self.timed:
            names[TIME] = pd.Series(times, copy=False)
        try:
            with np.errstate(all="ignore"):
                return stateful_eval(self.source, BUILT_IN | names, None, self.state, None)
        except Exception as error:
            raise ValueError(f"Cannot evaluate {self.text}: {str(error).rstrip('.')}.") from error

    def evaluate(self, table: Table | None, times: Floats | None = None) -> Column:
        """The value for each row: a normalized column, or a matrix of floats."""
        if self.is_time:
            return times
        if times is not None and self.source == f"log({TIME})" and "log" not in self.values:
            # A Weibull baseline is evaluated at every node, and need not be parsed each time.
            with np.errstate(all="ignore"):
                return np.log(times)
        if table is not None and self.column is not None:
            return table[self.column]
        return self.as_column(self.raw(table, times), len(table if times is None else times))  # type: ignore[arg-type]

    def single(self, table: Table) -> Column:
        """The value for each row, of an expression that may not give a matrix."""
        values = self.evaluate(table)
        if values.ndim > 1:
            raise ValueError(f"{self.text} must be a single column, not {values.shape[1]}.")
        return values

    def as_column(self, value: Any, size: int) -> Column:
        value = unwrapped(value)
        if isinstance(value, dict):
            value = np.column_stack([v for k, v in value.items() if not str(k).startswith("__")])
        if isinstance(value, tuple) or np.ndim(value) not in (1, 2) or len(value) != size:
            raise ValueError(
                f"{self.text} must give one value for each row, from columns of the data. "
                "Put the values that it needs in a column."
            )
        if np.ndim(value) == 2:
            return np.asarray(value, dtype=float)
        return value if isinstance(value, pd.Categorical) else normalized(pd.Series(value))

    def _unknown_calls(self, tree: ast.AST) -> Iterator[ast.expr]:
        """The nodes, outermost first, that read the data and may not work row by row."""
        for node in ast.walk(tree):
            if isinstance(node, ast.Call):
                name, called = function_name(node), ast.unparse(node.func)
                if called not in self.values and name != "lag":
                    if called in BUILT_IN or (
                        called == f"np.{name}" and isinstance(getattr(np, name, None), np.ufunc)
                    ):
                        continue
            if isinstance(node, ast.Call | ast.Subscript):
                if names_in(node) & {TIME, *self.aliases}:
                    yield node

    def learned(self, table: Table, times: Floats | None) -> "Expression":
        """Freeze the summaries of the data in it, and check that it then works row by row."""
        self._check_contrasts(table, times)
        if not any(self._unknown_calls(self.tree)):
            return self
        source, values = self.source, dict(self.values)
        for node in self._unknown_calls(self.tree):
            piece = replace(self.part(node), state={})
            if piece.source in source and piece.source != self.source:
                value = unwrapped(piece.raw(table, times))
                if (np.ndim(value) == 0 and not isinstance(value, dict)) or len(value) != len(
                    table
                ):
                    if np.asarray(value).dtype.kind in "biuf":
                        name = f"_k{len(values)}"
                        values[name] = np.asarray(value)[()]
                        source = source.replace(piece.source, name)
        frozen = replace(self, source=source, values=values)
        frozen = frozen.part(frozen.tree)
        frozen._check_row_by_row(table, times)
        return frozen

    def _check_contrasts(self, table: Table, times: Floats | None) -> None:
        """``C()`` takes any second argument, and fails only when the columns are coded."""
        call = self.tree
        if not (isinstance(call, ast.Call) and function_name(call) == "C"):
            return
        for node in [*call.args[1:], *(k.value for k in call.keywords if k.arg == "contrasts")]:
            given = self.part(node).raw(table, times)
            coding = isinstance(given, Mapping) or hasattr(given, "get_coding_matrix")
            if not (coding or given is None or np.ndim(given) == 2):
                raise ValueError(
                    f"In {self.text}, the second argument must be a coding, such as contr.sum or "
                    "Treatment('reference level')."
                )

    def _check_row_by_row(self, table: Table, times: Floats | None) -> None:
        whole = np.asarray(self.evaluate(table, times))
        for few in (np.arange(len(table))[::-2][:50], np.array([len(table) // 2])):
            try:
                part = np.asarray(
                    self.evaluate(table.take(few), None if times is None else times[few])
                )
                numbers = part.dtype.kind == "f"
                same = (
                    np.allclose(part, whole[few], 1e-9, 0, True) if numbers else part == whole[few]
                )
            except (ValueError, TypeError):
                same = False
            if not np.all(same):
                raise ValueError(
                    f"A row's value of {self.text} depends on the other rows, so it could not be "
                    "computed for new data. Put it in a column of its own."
                )
