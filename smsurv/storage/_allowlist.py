"""What a saved formula may do.

A formula is code: predicting evaluates its expressions. So each is checked when it is saved, and
again when it is loaded, before anything evaluates it.
"""

import ast
import re

from smsurv.formula._expression import TIME, Expression
from smsurv.formula._namespace import Module

_STATEFUL = frozenset(["bs", "cc", "center", "cr", "cs", "poly", "scale", "standardize"])
_FUNCTIONS = _STATEFUL | frozenset(
    [
        "C",
        "Diff",
        "Helmert",
        "I",
        "Poly",
        "Sum",
        "Treatment",
        "abs",
        "exp",
        "exp10",
        "exp2",
        "log",
        "log10",
        "log2",
        "pwc",
        "round",
        "sqrt",
    ]
)
# Listed one by one: NumPy also reads files, and runs what it finds in them.
_MODULES = {
    "numpy": frozenset(
        [
            "abs",
            "absolute",
            "arccos",
            "arcsin",
            "arcsinh",
            "arctan",
            "array",
            "asarray",
            "cbrt",
            "ceil",
            "clip",
            "cos",
            "cosh",
            "digitize",
            "e",
            "exp",
            "exp2",
            "expm1",
            "floor",
            "fmax",
            "fmin",
            "heaviside",
            "inf",
            "isin",
            "log",
            "log10",
            "log1p",
            "log2",
            "logical_and",
            "logical_not",
            "logical_or",
            "maximum",
            "minimum",
            "pi",
            "power",
            "reciprocal",
            "rint",
            "round",
            "select",
            "sign",
            "sin",
            "sinh",
            "sqrt",
            "square",
            "tan",
            "tanh",
            "trunc",
            "where",
        ]
    ),
    "pandas": frozenset(["Categorical", "cut"]),
    "contr": frozenset(["SAS", "custom", "diff", "helmert", "poly", "sum", "treatment"]),
}
_METHODS = frozenset(
    [
        "abs",
        "astype",
        "between",
        "clip",
        "eq",
        "ge",
        "gt",
        "isin",
        "le",
        "lower",
        "lt",
        "ne",
        "round",
        "strip",
        "upper",
    ]
)
_ATTRIBUTES = frozenset(
    ["cat", "codes", "day", "dayofyear", "days", "dt", "month", "quarter", "str", "year"]
)
_TYPES = frozenset(["bool", "float", "int", "str"])
_OPERATORS = (ast.operator, ast.unaryop, ast.cmpop, ast.Load)
_ALIAS, _LONGEST, _LARGEST = re.compile(r"_c\d+"), 20_000, 10_000


class _Checker:
    def __init__(self, expression: Expression) -> None:
        self.expression, self.data = expression, {TIME, *expression.aliases}
        self.modules = {"np": "numpy", "contr": "contr"}
        self.modules |= {
            name: own.name for name, own in expression.values.items() if isinstance(own, Module)
        }

    def refuse(self, what: str) -> None:
        raise ValueError(
            f"the term {self.expression.text!r} uses {what}, which a saved model may not"
        )

    def reads_data(self, node: ast.AST) -> bool:
        return any(isinstance(own, ast.Name) and own.id in self.data for own in ast.walk(node))

    def member(self, node: ast.Attribute, allowed: frozenset[str]) -> None:
        module = self.modules.get(node.value.id) if isinstance(node.value, ast.Name) else None
        if node.attr not in (allowed if module is None else _MODULES.get(module, ())):
            self.refuse(f"{ast.unparse(node.value) if module else ''}.{node.attr}")
        if module is None:
            self.value(node.value)

    def call(self, node: ast.Call) -> None:
        name = getattr(node.func, "id", None)
        if isinstance(node.func, ast.Attribute):
            self.member(node.func, _METHODS)
        elif name not in _FUNCTIONS or name in self.expression.values:
            self.refuse(f"the function {ast.unparse(node.func)}")
        # Formulaic pastes the text of such a call between double quotes, and evaluates that.
        if name in _STATEFUL and '"' in ast.unparse(node):
            self.refuse("a quotation mark inside a transform")
        for keyword in node.keywords:
            if keyword.arg is None or keyword.arg.startswith("_") or keyword.arg == "out":
                self.refuse(f"the argument {keyword.arg or '**'}")
        for argument in [*node.args, *(keyword.value for keyword in node.keywords)]:
            sized = name in _STATEFUL or getattr(node.func, "attr", "") == "cut"
            if sized and type(size := getattr(argument, "value", None)) is int and size > _LARGEST:
                self.refuse(f"the size {size}")
            self.value(argument)

    def arithmetic(self, node: ast.BinOp) -> None:
        """Refuse the constants that could take for ever to compute, such as 9**9**9."""
        for side in (node.left, node.right):
            self.value(side)
            if not self.reads_data(side) and not isinstance(node.op, ast.Add | ast.Sub | ast.Div):
                for own in ast.walk(side):
                    held = (
                        self.expression.values.get(own.id)
                        if isinstance(own, ast.Name)
                        else getattr(own, "value", 0)
                    )
                    if isinstance(own, ast.List | ast.Tuple) or isinstance(
                        held, str | list | tuple
                    ):
                        self.refuse("arithmetic on text or a list")
        if isinstance(node.op, ast.LShift | ast.RShift):
            self.refuse("a shift of bits")
        if isinstance(node.op, ast.Pow) and not self.reads_data(node):
            exponent = node.right.operand if isinstance(node.right, ast.UnaryOp) else node.right
            size = getattr(exponent, "value", None)
            small = isinstance(size, int | float) and size < 400
            if not (small and isinstance(node.left, ast.Constant | ast.Name)):
                self.refuse("a large or nested power of constants")

    def value(self, node: ast.AST) -> None:
        if isinstance(node, ast.Call):
            self.call(node)
        elif isinstance(node, ast.BinOp):
            self.arithmetic(node)
        elif isinstance(node, ast.Attribute):
            self.member(node, _ATTRIBUTES)
        elif isinstance(node, ast.Name):
            known = self.data | _TYPES | {"Diff", "Helmert", "Poly", "Sum", "Treatment"}
            if node.id in self.modules or not (
                node.id in known or node.id in self.expression.values
            ):
                self.refuse(f"the name {node.id}")
        elif isinstance(node, ast.Constant):
            if isinstance(node.value, str) and re.search(r"[`\\]", repr(node.value)):
                self.refuse(f"the text {node.value!r}")
        elif isinstance(node, ast.UnaryOp | ast.Compare | ast.List | ast.Tuple | ast.Dict):
            for child in ast.iter_child_nodes(node):
                self.value(child)
        elif not isinstance(node, _OPERATORS):
            self.refuse(f"a Python {type(node).__name__}")


def _check_expression(expression: Expression) -> None:
    """Raise a ValueError that names what is not allowed."""
    checker = _Checker(expression)
    for name, value in expression.values.items():
        if callable(value) and not isinstance(value, Module):
            checker.refuse(f"the function {name}")
        if name.startswith("__") or name in checker.data or name == "np":
            checker.refuse(f"the name {name}")
    if (
        not all(_ALIAS.fullmatch(alias) for alias in expression.aliases)
        or len(expression.source) > _LONGEST
    ):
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
