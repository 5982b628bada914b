"""What a saved formula may do.

A formula is code: predicting evaluates its expressions. So each is checked when it is saved, and
again when it is loaded, before anything evaluates it.
"""

import ast
import math
import operator
import re
from collections.abc import Callable, Iterator, Sequence
from numbers import Real
from typing import Any, NoReturn

from smsurv.formula._expression import Expression
from smsurv.formula._namespace import TRANSFORMS_WITH_STATE, Module
from smsurv.formula._syntax import TIME, function_name
from smsurv.storage import _allowed_names as allowed

_ALIAS = re.compile(r"_c\d+")
_LONGEST_SOURCE = 20_000
# The most columns, breaks or knots that an expression may ask for.
_LARGEST_SIZE = 10_000
# A power of constants with a larger exponent is beyond the range of floats.
_LARGEST_EXPONENT = 400
# Beyond this NumPy would count in Python's integers, whose powers have no bound.
_LARGEST_BOUND = 1e15

_OPERATORS = (ast.operator, ast.unaryop, ast.cmpop, ast.Load)
_COMPOUNDS = (ast.UnaryOp, ast.Compare, ast.Tuple, ast.Set, ast.Dict)
# Enough arithmetic to work out the size of a range, in floats and without evaluating any code.
_ARITHMETIC: dict[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Pow: math.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_OF_ONE_NUMBER: dict[str, Callable[[float], float]] = {
    "ceil": math.ceil,
    "exp": math.exp,
    "float": float,
    "floor": math.floor,
    "int": int,
    "log": math.log,
    "log10": math.log10,
    "round": round,
    "sqrt": math.sqrt,
}


class _Checker:
    """Walks the syntax tree of one expression, and refuses whatever is not known to be harmless."""

    def __init__(self, expression: Expression) -> None:
        self.expression = expression
        self.data_names = {TIME, *expression.aliases}
        self.modules = {"np": "numpy", "contr": "contr"}
        for name, value in expression.values.items():
            if isinstance(value, Module):
                self.modules[name] = value.name

    def refuse(self, what: str) -> NoReturn:
        raise ValueError(
            f"the term {self.expression.text!r} uses {what}, which a saved model may not"
        )

    def value(self, node: ast.AST) -> None:
        """Check any node."""
        if isinstance(node, ast.Call):
            self._call(node)
        elif isinstance(node, ast.BinOp):
            self._arithmetic(node)
        elif isinstance(node, ast.Attribute):
            self._member(node, allowed.ATTRIBUTES)
        elif isinstance(node, ast.Subscript):
            self._subscript(node)
        elif isinstance(node, ast.Name):
            self._name(node.id)
        elif isinstance(node, ast.Constant):
            if isinstance(node.value, str) and re.search(r"[`\\]", repr(node.value)):
                self.refuse(f"the text {node.value!r}")
        elif isinstance(node, ast.List):
            for item in node.elts:
                self.value(item.value if isinstance(item, ast.Starred) else item)
        elif isinstance(node, _COMPOUNDS):
            for child in ast.iter_child_nodes(node):
                self.value(child)
        elif not isinstance(node, _OPERATORS):
            self.refuse(f"a Python {type(node).__name__}")

    def _name(self, name: str) -> None:
        known = self.data_names | allowed.TYPES | allowed.CONTRASTS | set(self.expression.values)
        if name in self.modules or name not in known:
            self.refuse(f"the name {name}")

    def _reads_data(self, node: ast.AST) -> bool:
        names = (child.id for child in ast.walk(node) if isinstance(child, ast.Name))
        return not self.data_names.isdisjoint(names)

    def _module_of(self, node: ast.AST) -> str | None:
        """The module that a node such as ``np.log`` is a member of."""
        if isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name):
            return self.modules.get(node.value.id)
        return None

    def _calls_numpy(self, node: ast.AST, names: frozenset[str]) -> bool:
        if not isinstance(node, ast.Call):
            return False
        return self._module_of(node.func) == "numpy" and function_name(node) in names

    def _member(self, node: ast.Attribute, of_values: frozenset[str]) -> None:
        """Check a member of a module, or one of a value, which must be among `of_values`."""
        module = self._module_of(node)
        if module is not None:
            if node.attr not in allowed.MODULE_MEMBERS.get(module, ()):
                self.refuse(ast.unparse(node))
            return
        if node.attr not in of_values:
            self.refuse(f".{node.attr}")
        self.value(node.value)

    def _call(self, node: ast.Call) -> None:
        name = function_name(node)
        is_spaced = self._calls_numpy(node, allowed.SPACED)
        if isinstance(node.func, ast.Attribute):
            if not is_spaced:
                self._member(node.func, allowed.METHODS)
        elif not isinstance(node.func, ast.Name):
            self.refuse(f"the function {ast.unparse(node.func)}")
        elif name not in allowed.FUNCTIONS or name in self.expression.values:
            self.refuse(f"the function {name}")

        for keyword in node.keywords:
            argument = keyword.arg or "**"
            if argument in allowed.FORBIDDEN_ARGUMENTS or argument.startswith(("_", "*")):
                self.refuse(f"the argument {argument}")
        arguments = [*node.args, *(keyword.value for keyword in node.keywords)]
        for argument_node in arguments:
            self.value(argument_node)

        if is_spaced or name == "range":
            self._spaced_numbers(node)
        if name in TRANSFORMS_WITH_STATE or name == "cut":
            self._sizes(arguments)
        self._particular_limits(node, name)

    def _particular_limits(self, node: ast.Call, name: str) -> None:
        """Refuse the harmful uses of functions that are harmless otherwise."""
        # Formulaic pastes the text of such a call between double quotes, and evaluates that.
        if name in TRANSFORMS_WITH_STATE and '"' in ast.unparse(node):
            self.refuse("a quotation mark inside a transform")
        if name in allowed.CONTAINERS | {"tolist"} and self._reads_data(node):
            self.refuse(f"{name}() of a column")
        if name == "nan_to_num" and len(node.args) > 1:
            self.refuse("the argument copy")
        if name == "replace" and isinstance(node.func, ast.Attribute):
            # Replacing within text, again and again, would make it grow without bound.
            of_column = ast.unparse(node.func.value) in self.data_names
            if not of_column or len(node.args) > 2:
                self.refuse(".replace of anything but the values of a column")

    def _sizes(self, arguments: list[ast.expr]) -> None:
        for argument in arguments:
            if isinstance(argument, ast.Constant) and isinstance(argument.value, int):
                if argument.value > _LARGEST_SIZE:
                    self.refuse(f"the size {argument.value}")

    def _number(self, node: ast.AST) -> float:
        """The value of a constant number; NaN for anything else."""
        value: Any = None
        if isinstance(node, ast.Constant):
            value = node.value
        elif isinstance(node, ast.Name):
            value = self.expression.values.get(node.id)
        try:
            if isinstance(node, ast.BinOp):
                value = _ARITHMETIC[type(node.op)](
                    self._number(node.left), self._number(node.right)
                )
            elif isinstance(node, ast.UnaryOp):
                value = _ARITHMETIC[type(node.op)](self._number(node.operand))
            elif isinstance(node, ast.Call) and len(node.args) == 1 and not node.keywords:
                value = _OF_ONE_NUMBER[function_name(node)](self._number(node.args[0]))
            return float(value) if isinstance(value, Real) else math.nan
        except (KeyError, ArithmeticError, ValueError):
            return math.nan

    def _spaced_numbers(self, node: ast.Call) -> None:
        """Refuse a range, or one of NumPy's, unless it is known to be short."""
        by_step = function_name(node) in ("range", "arange")
        names = ("start", "stop", "step" if by_step else "num")
        numbers = dict(zip(names, map(self._number, node.args), strict=False))
        for keyword in node.keywords:
            if keyword.arg in names:
                numbers[keyword.arg] = self._number(keyword.value)
            elif keyword.arg == "base":
                numbers["base"] = self._number(keyword.value)
            elif keyword.arg == "dtype" and ast.unparse(keyword.value) not in ("int", "float"):
                self.refuse("a range that is not of numbers")
        bounded = all(abs(number) < _LARGEST_BOUND for number in numbers.values())
        if not bounded or len(node.args) > len(names) or numbers.get("step") == 0:
            self.refuse("a range whose ends and size are not plain numbers")
        if by_step:
            length = numbers.get("stop", 0) - numbers.get("start", 0)
            size = abs(length / numbers.get("step", 1))
        else:
            size = numbers.get("num", 0)
        if size > _LARGEST_SIZE:
            self.refuse(f"the size {size:.0f}")

    def _is_numbers(self, node: ast.AST) -> bool:
        """Whether a node is a number, a flat list of numbers, or a range."""
        if isinstance(node, ast.List | ast.Tuple):
            return not any(math.isnan(self._number(item)) for item in node.elts)
        return self._calls_numpy(node, allowed.SPACED) or not math.isnan(self._number(node))

    def _subscript(self, node: ast.Subscript) -> None:
        """Allow ``np.r_`` of numbers, and an item or a slice at constant places."""
        parts: Sequence[ast.AST]
        if self._module_of(node.value) == "numpy" and ast.unparse(node.value).endswith(".r_"):
            parts = node.slice.elts if isinstance(node.slice, ast.Tuple) else [node.slice]
        else:
            self.value(node.value)
            is_slice = isinstance(node.slice, ast.Slice)
            parts = list(ast.iter_child_nodes(node.slice)) if is_slice else [node.slice]
        for part in parts:
            self.value(part)
            if not self._is_numbers(part):
                self.refuse("a subscript that is not of plain numbers")

    def _is_numeric_array(self, node: ast.AST) -> bool:
        """Whether a node is certain to be an array of machine numbers."""
        if self._calls_numpy(node, allowed.SPACED):
            return True
        if isinstance(node, ast.Call) and self._calls_numpy(node, allowed.ARRAYS):
            numbers = (abs(self._number(child)) for child in ast.walk(node))
            huge = any(_LARGEST_BOUND <= number < math.inf for number in numbers)
            return all(map(self._is_numbers, node.args)) and not (huge or node.keywords)
        return False

    def _outside_arrays(self, node: ast.AST) -> Iterator[ast.AST]:
        """A node and those within it, apart from arrays of numbers."""
        if not self._is_numeric_array(node):
            yield node
            for child in ast.iter_child_nodes(node):
                yield from self._outside_arrays(child)

    def _is_sequence(self, node: ast.AST) -> bool:
        """Whether a node is text or a list, which a product would repeat."""
        if isinstance(node, ast.Name):
            return isinstance(self.expression.values.get(node.id), str | list | tuple)
        if isinstance(node, ast.Constant):
            return isinstance(node.value, str | bytes)
        if isinstance(node, ast.Call):
            return function_name(node) in allowed.CONTAINERS | {"tolist"}
        return isinstance(node, ast.List | ast.Tuple)

    def _is_small_power(self, node: ast.BinOp) -> bool:
        if self._is_numeric_array(node.left):
            return True
        if not isinstance(node.left, ast.Constant | ast.Name):
            return False
        small_exponent = abs(self._number(node.right)) < _LARGEST_EXPONENT
        small_base = abs(self._number(node.left)) < _LARGEST_BOUND
        return small_exponent or (small_base and self._is_numeric_array(node.right))

    def _arithmetic(self, node: ast.BinOp) -> None:
        """Refuse the constants that could take for ever to compute, such as 9**9**9."""
        may_repeat = not isinstance(node.op, ast.Add | ast.Sub | ast.Div)
        for side in (node.left, node.right):
            self.value(side)
            if may_repeat and not self._reads_data(side):
                if any(map(self._is_sequence, self._outside_arrays(side))):
                    self.refuse("arithmetic on text or a list")
        if isinstance(node.op, ast.LShift | ast.RShift):
            self.refuse("a shift of bits")
        if isinstance(node.op, ast.Pow) and not self._reads_data(node):
            if not self._is_small_power(node):
                self.refuse("a large or nested power of constants")


def _check_expression(expression: Expression) -> None:
    """Raise a ValueError that names what is not allowed."""
    checker = _Checker(expression)
    for name, value in expression.values.items():
        if callable(value) and not isinstance(value, Module):
            checker.refuse(f"the function {name}")
        if name.startswith("__") or name in checker.data_names or name == "np":
            checker.refuse(f"the name {name}")
    valid_aliases = all(_ALIAS.fullmatch(alias) for alias in expression.aliases)
    if not valid_aliases or len(expression.source) > _LONGEST_SOURCE:
        checker.refuse("an invalid source")
    try:
        tree = expression.tree
    except (SyntaxError, MemoryError):
        raise ValueError(f"the term {expression.text!r} is not an expression") from None
    checker.value(tree)
    # What is evaluated must be exactly what was checked: no comments, no odd spellings.
    if ast.unparse(tree) != expression.source:
        checker.refuse("an invalid source")


def check(value: object) -> None:
    """Check a record that could run code: an expression, or a module, which would be imported."""
    if isinstance(value, Expression):
        _check_expression(value)
    elif isinstance(value, Module) and value.name not in ("numpy", "pandas"):
        raise ValueError(f"a term uses the module {value.name}, which a saved model may not")
