"""What each name in an expression stands for: time, a column, or a variable of the caller's."""

import ast
import copy
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from smsurv._table import no_such_column
from smsurv.formula._exposures import ExposureRecords
from smsurv.formula._habits import advice_for_function, advice_for_name
from smsurv.formula._namespace import Origin, kept_value, origin_of
from smsurv.formula._syntax import TIME, names_in


@dataclass(frozen=True, eq=False)
class Scope:
    """What names mean: the time axis, then the data's columns, then the caller's variables.

    The `ambiguous` columns could be mistaken for the time axis, and may not be used. The columns
    of `exposures` are read by ``cumulative()`` alone.
    """

    columns: Collection[Any]
    context: Mapping[str, Any]
    time_names: Collection[str] = ()
    ambiguous: Collection[str] = ()
    exposures: ExposureRecords | None = None


class Resolver(ast.NodeTransformer):
    """Gives columns and time aliases, so that none can collide with a function's name.

    It gathers the alias of each column in `aliases`, and the caller's variables in `values`.
    Errors say that they arose in `label`.
    """

    def __init__(self, scope: Scope, label: str) -> None:
        self.scope = scope
        self.label = label
        self.aliases: dict[str, str] = {}
        self.values: dict[str, Any] = {}
        # The arguments of the lambdas around the node being visited, which hide any other name.
        self._bound: frozenset[str] = frozenset()

    def _data(self, name: str) -> ast.Name | None:
        if name.partition(".")[0] in self._bound:
            return None
        if name in self.scope.time_names:
            return ast.Name(TIME, ast.Load())
        if name not in self.scope.columns:
            return None
        return ast.Name(self.aliases.setdefault(name, f"_c{len(self.aliases)}"), ast.Load())

    def _no_column(self, name: str) -> ValueError:
        reason = no_such_column(name, self.scope.columns)
        advice = advice_for_name(name)
        if not advice and "." in name and name.partition(".")[0] in self.scope.columns:
            advice = f"For an attribute of a column, write I({name})."
        return ValueError(f"In {self.label}: {reason} {advice}".rstrip())

    def _variable(self, node: ast.Name, called: bool) -> ast.Name:
        name = node.id
        if name in self._bound:
            return node
        origin = origin_of(name, self.scope.context, called)
        if origin is Origin.UNKNOWN and called:
            reason = f"the function {name!r} is not defined. {advice_for_function(name)}"
            raise ValueError(f"In {self.label}, {reason}".rstrip())
        if origin is Origin.UNKNOWN:
            raise self._no_column(name)
        if origin is Origin.CALLER:
            value = kept_value(self.scope.context[name])
            mutable = isinstance(value, list | dict | np.ndarray)
            self.values[name] = copy.deepcopy(value) if mutable else value
        return node

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return self._data(node.id) or self._variable(node, called=False)

    def visit_Lambda(self, node: ast.Lambda) -> ast.expr:
        if any(isinstance(child, ast.BitXor) for child in ast.walk(node)):
            raise ValueError(f"In {self.label}, ^ is no power inside a lambda: write **.")
        self.generic_visit(node.args)
        outer = self._bound
        arguments = {child.arg for child in ast.walk(node.args) if isinstance(child, ast.arg)}
        self._bound = outer | arguments
        node.body = self.visit(node.body)
        self._bound = outer
        return node

    def generic_visit(self, node: ast.AST) -> ast.AST:
        if isinstance(node, ast.ListComp | ast.SetComp | ast.DictComp | ast.GeneratorExp):
            raise ValueError(
                f"In {self.label}, a formula cannot hold a comprehension. Write "
                "x.map(lambda value: ...), or compute the values beforehand."
            )
        return super().generic_visit(node)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if isinstance(node.value, ast.Name) and node.value.id == "np":
            return node
        return self._data(ast.unparse(node)) or self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if not isinstance(node.func, ast.Name):
            return self.generic_visit(node)
        name = node.func.id
        if name == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return self.visit_Name(ast.Name(str(node.args[0].value), ast.Load()))
        self._variable(node.func, called=True)
        if name == "hashed" and name not in self.values:
            raise ValueError(
                f"In {self.label}, hashed() is not supported, as it merges levels at random. "
                "Write C(g), or re(g) for many levels."
            )
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        # Nodes come before the earliest exit, where bs() would otherwise raise.
        if name == "bs" and TIME in names_in(node):
            if all(keyword.arg != "extrapolation" for keyword in node.keywords):
                node.keywords.append(ast.keyword("extrapolation", ast.Constant("extend")))
        return node
