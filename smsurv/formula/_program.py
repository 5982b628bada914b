"""The source of an expression, compiled once, and run with the state of its transforms."""

import ast
import copy
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import lru_cache, partial
from operator import attrgetter
from types import CodeType, ModuleType
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import SpecificationWarning

from smsurv._messages import warn
from smsurv.formula import _operations as operations
from smsurv.formula._namespace import BUILT_IN, TRANSFORMS_WITH_STATE
from smsurv.formula._syntax import function_name

_RUNNER = "__runner__"
_OPERATIONS = "__operations__"
_ACCESSORS = ("str", "dt", "cat")
_COMPARISONS = {
    ast.Eq: "eq",
    ast.NotEq: "ne",
    ast.Lt: "lt",
    ast.LtE: "le",
    ast.Gt: "gt",
    ast.GtE: "ge",
}


def _call(owner: str, name: str, *arguments: ast.expr) -> ast.Call:
    function = ast.Attribute(ast.Name(owner, ast.Load()), name, ast.Load())
    return ast.Call(function, list(arguments), [])


class _Rewriter(ast.NodeTransformer):
    """Sends operators to `_operations`, and calls to a `Runner`."""

    def visit_Lambda(self, node: ast.Lambda) -> ast.expr:
        # Its body works on single values.
        return node

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        self.generic_visit(node)
        if not all(type(operator) in _COMPARISONS for operator in node.ops):
            return node
        operands = [node.left, *node.comparators]
        answer = None
        for operator, left, right in zip(node.ops, operands, operands[1:], strict=False):
            name = ast.Constant(_COMPARISONS[type(operator)])
            comparison = _call(_OPERATIONS, "compare", name, left, right)
            answer = _call(_OPERATIONS, "both", answer, comparison) if answer else comparison
        return answer or node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.op, ast.Invert):
            return _call(_RUNNER, "negate", node.operand)
        if isinstance(node.op, ast.USub) and not isinstance(node.operand, ast.Constant):
            node.operand = _call(_OPERATIONS, "summand", node.operand)
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.op, ast.BitAnd):
            return _call(_RUNNER, "both", node.left, node.right)
        if isinstance(node.op, ast.BitOr):
            return _call(_RUNNER, "either", node.left, node.right)
        if isinstance(node.op, ast.BitXor):
            return _call(_RUNNER, "exclusive", node.left, node.right)
        if isinstance(node.op, ast.Add | ast.Sub):
            node.left = _call(_OPERATIONS, "summand", node.left)
            node.right = _call(_OPERATIONS, "summand", node.right)
        return node

    def _receiver_and_path(self, node: ast.Attribute) -> tuple[ast.expr, ast.expr]:
        """``x`` and ``"str.lower"``, for ``x.str.lower``."""
        receiver = node.value
        path = node.attr
        if isinstance(receiver, ast.Attribute) and receiver.attr in _ACCESSORS:
            path = f"{receiver.attr}.{path}"
            receiver = receiver.value
        return self.visit(receiver), ast.Constant(path)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if isinstance(node.value, ast.Attribute) and node.value.attr in _ACCESSORS:
            return _call(_RUNNER, "attribute", *self._receiver_and_path(node))
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        # Saved files key the state of a transform by the text of its call, in this form.
        key = ast.Constant(ast.unparse(node).replace('"', r'\\\\"'))
        if isinstance(node.func, ast.Attribute):
            function = _call(_RUNNER, "member", key, *self._receiver_and_path(node.func))
        else:
            name = ast.Constant(function_name(node))
            function = _call(_RUNNER, "function", key, name, self.visit(node.func))
        arguments = [self.visit(argument) for argument in node.args]
        return ast.Call(function, arguments, [self.visit(keyword) for keyword in node.keywords])


@lru_cache(maxsize=1024)
def _compiled(source: str) -> CodeType:
    tree = _Rewriter().visit(ast.parse(source, mode="eval"))
    return compile(ast.fix_missing_locations(tree), "<formula>", "eval")


def _same_state(first: Any, second: Any) -> bool:
    if isinstance(first, dict) and isinstance(second, dict):
        if first.keys() != second.keys():
            return False
        return all(_same_state(first[key], second[key]) for key in first)
    return bool(np.array_equal(first, second)) or repr(first) == repr(second)


@dataclass(frozen=True)
class Runner:
    """Makes the calls of one evaluation.

    Attributes
    ----------
    size : int
        The number of rows.
    state : dict
        What each transform has learned, by the text of its call.
    learning : bool
        Whether a transform may add to `state`.
    callers_names : collection of str
        The names that come from the caller's variables.
    bitwise : bool
        Whether ``~``, ``&`` and ``|`` act on the bits of integers, as in a file of format 1.
    """

    size: int
    state: dict[str, Any]
    learning: bool
    callers_names: Collection[str]
    bitwise: bool = False

    def function(self, key: str, name: str, function: Any) -> Callable[..., Any]:
        """A function, ready for its arguments."""
        from_caller = name in self.callers_names
        known_transform = name in TRANSFORMS_WITH_STATE and function is BUILT_IN[name]
        if known_transform or getattr(function, "__is_stateful_transform__", False):
            function = partial(self._transform, key, function)
            from_caller = False

        def call(*arguments: Any, **keywords: Any) -> Any:
            if from_caller and name not in operations.READS_MISSING:
                return operations.call_callers_function(function, arguments, keywords, self.size)
            return operations.call_function(name, function, arguments, keywords, self.size)

        return call

    def member(self, key: str, receiver: Any, path: str) -> Callable[..., Any]:
        """A method, or a function of a module, ready for its arguments."""
        if isinstance(receiver, ModuleType):
            return self.function(key, path, attrgetter(path)(receiver))

        def call(*arguments: Any, **keywords: Any) -> Any:
            return operations.call_method(receiver, path.split("."), arguments, keywords, self.size)

        return call

    def attribute(self, receiver: Any, path: str) -> Any:
        """An attribute such as ``x.dt.year``."""
        return operations.on_complete_rows(attrgetter(path), [receiver], {}, self.size)

    def _on_bits(self, *operands: Any) -> bool:
        return self.bitwise and all(np.asarray(value).dtype.kind in "iu" for value in operands)

    def negate(self, value: Any) -> Any:
        if not self._on_bits(value):
            return operations.negate(value)
        warn(
            "This file's formula applies ~ to integers, which flips their bits, as it did in the "
            "fit. If the column was True/False in the fit, give it as True/False.",
            SpecificationWarning,
        )
        return ~value

    def both(self, left: Any, right: Any) -> Any:
        return left & right if self._on_bits(left, right) else operations.both(left, right)

    def either(self, left: Any, right: Any) -> Any:
        return left | right if self._on_bits(left, right) else operations.either(left, right)

    def exclusive(self, left: Any, right: Any) -> Any:
        return operations.exclusive(left, right, self.learning)

    def _transform(self, key: str, transform: Any, /, *arguments: Any, **keywords: Any) -> Any:
        if self.learning:
            return transform(*arguments, _state=self.state.setdefault(key, {}), **keywords)
        # A transform that does not find what it learned would learn it again, from these rows.
        learned = self.state.get(key, {})
        state = copy.deepcopy(learned)
        value = transform(*arguments, _state=state, **keywords)
        if not _same_state(state, learned):
            raise ValueError(
                "this version of formulaic does not find what the transform learned in the fit. "
                "Refit the model, or install the version that it was fitted with"
            )
        return value


def stateful_eval(source: str, names: Mapping[str, Any], runner: Runner) -> Any:
    """Evaluate the source of an expression, with some names beside the built-in ones."""
    namespace = {**BUILT_IN, **names, _RUNNER: runner, _OPERATIONS: operations}
    with np.errstate(all="ignore"):
        return eval(_compiled(source), namespace)
