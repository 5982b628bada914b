"""Our own terms and responses, such as ``s(x, k=5)``, with their arguments matched to names."""

import ast
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import NamedTuple

from statsmodels.tools.sm_exceptions import SpecificationWarning

from smsurv._messages import warn
from smsurv._saved import saved
from smsurv._table import no_such_column
from smsurv.formula._exposures import ExposureRecords
from smsurv.formula._expression import Expression
from smsurv.formula._habits import advice_for_argument
from smsurv.formula._resolve import Scope
from smsurv.formula._syntax import called_name


class Signature(NamedTuple):
    """The arguments of a call in order, and how many of them are required.

    With `margins` it takes any number of variables, and these arguments by keyword alone.
    """

    names: tuple[str, ...]
    required: int = 0
    margins: bool = False


_TENSOR = Signature(("k", "knots", "by", "fx", "shared", "diff", "adaptive", "bs"), margins=True)
SIGNATURES = {
    "s": Signature(
        ("x", "k", "knots", "by", "bs", "fx", "shared", "diff", "adaptive", "neighbors"), 1
    ),
    "te": _TENSOR,
    "ti": _TENSOR,
    "cumulative": Signature(("x", "lags", "k", "doses", "fx"), 2),
    "mspline": Signature(("x", "k", "knots"), 1),
    "re": Signature(("g", "x"), 1),
    "frailty": Signature(("g", "dist", "truncated", "slope"), 1),
    "offset": Signature(("x",), 1),
    "strata": Signature((), margins=True),
}
# The arguments that hold one value per row; a string in their place names a column.
DATA_ARGUMENTS = ("x", "g", "by", "truncated", "slope")
_STAY = Signature(("start", "stop", "state", "to"), 4)
_VISIT = Signature(("time", "state"), 2)
_COUNTS = Signature(("events", "persontime", "time"), 2)
# Each response with two arguments, and with more.
RESPONSES = {
    "Surv": (Signature(("time", "event"), 2), Signature(("start", "stop", "event"), 3)),
    "Counts": (_COUNTS, _COUNTS),
    "Interval": (
        Signature(("left", "right"), 2),
        Signature(("left", "right", "entry", "cause"), 2),
    ),
    "Stay": (_STAY, _STAY),
    "Visit": (_VISIT, _VISIT),
}
# The arguments of a response that the rest of the package knows by another name.
_RENAMED = {"time": "stop", "events": "event"}


@saved("call", "name label arguments margins")
@dataclass(frozen=True, eq=False)
class Call:
    """One of our own terms or responses, with its arguments by name; `margins` are the rest.

    In ``s(x, y)`` they are the two coordinates, and the argument ``x`` gives both as its columns.
    """

    name: str
    label: str
    arguments: Mapping[str, Expression]
    margins: Sequence[Expression] = ()

    def expressions(self) -> list[Expression]:
        return [*self.margins, *self.arguments.values()]

    @property
    def columns(self) -> list[str]:
        return [name for expression in self.expressions() for name in expression.columns]

    def data_expressions(self) -> list[Expression]:
        """The expressions of a term that give one value per row, unlike options such as ``k``."""
        named = [self.arguments[key] for key in DATA_ARGUMENTS if key in self.arguments]
        return [*self.margins, *named]


def _bind(tree: ast.Call, label: str, signature: Signature) -> dict[str, ast.expr]:
    """Match a call's arguments with their names. An optional one that is None is left out."""
    names = signature.names
    shown = ("x, z, ...", *names) if signature.margins else names
    usage = f"{called_name(tree)}({', '.join(shown)})"
    positional = [] if signature.margins else tree.args
    bound = dict(zip(names, positional, strict=False))
    advice = " ".join(filter(None, (advice_for_argument(keyword.arg) for keyword in tree.keywords)))
    for keyword in tree.keywords:
        if keyword.arg not in names or keyword.arg in bound:
            message = f"In {label}, {keyword.arg}= is not expected: use {usage}. {advice}"
            raise ValueError(message.rstrip())
        bound[str(keyword.arg)] = keyword.value
    required = names[: signature.required]
    too_few = any(name not in bound for name in required) or (signature.margins and not tree.args)
    if too_few or len(positional) > len(names):
        raise ValueError(f"{label} has the wrong number of arguments: use {usage}.")
    return {
        name: node
        for name, node in bound.items()
        if name in required or ast.unparse(node) != "None"
    }


def _as_name(node: ast.expr) -> ast.expr:
    """An argument, with a string read as the name of a column."""
    if isinstance(node, ast.Constant) and isinstance(node.value, str):
        return ast.Name(node.value, ast.Load())
    return node


def _data_expression(node: ast.expr, scope: Scope, label: str) -> Expression:
    """An argument that holds one value per row."""
    return Expression.read(_as_name(node), scope, within=label)


def term_names(scope: Scope) -> set[str]:
    """Those of our own terms. Without exposures, a caller's own ``cumulative`` keeps its name."""
    if scope.exposures is None and callable(scope.context.get("cumulative")):
        return set(SIGNATURES) - {"cumulative"}
    return set(SIGNATURES)


def subject_expression(label: str, exposures: ExposureRecords) -> Expression:
    """What ``cumulative()`` reads of a row: its id, and the time."""
    return replace(Expression.of_column(exposures.id), text=label, timed=True)


def _dose_column(node: ast.expr, label: str, exposures: ExposureRecords) -> str:
    columns = exposures.frame.columns
    if isinstance(node, ast.Name) and node.id not in columns:
        raise ValueError(f"In {label}: {no_such_column(node.id, columns, 'the exposures')}")
    column = _data_expression(node, Scope(columns, {}), label).column
    if column is None:
        raise ValueError(
            f"In {label}, {ast.unparse(node)} must be a plain column of the exposures. Compute it "
            "there, or give doses= to let the effect of the dose be a spline."
        )
    return column


def _read_cumulative(tree: ast.Call, label: str, scope: Scope) -> Call:
    """Its one margin reads the ids, and its argument ``dose`` is the name of the column x."""
    exposures = scope.exposures
    if exposures is None:
        raise ValueError(
            f"{label} needs the table of doses: pass exposures=smsurv.Exposures(...). Models of a "
            "smooth hazard take it, such as HazardModel; those with a free baseline, such as "
            "CoxModel, do not."
        )
    if exposures.id not in scope.columns:
        reason = no_such_column(exposures.id, scope.columns)
        raise ValueError(f"{label} finds each row's exposures by its id. {reason}")
    nodes = _bind(tree, label, SIGNATURES["cumulative"])
    nodes["dose"] = ast.Constant(_dose_column(nodes.pop("x"), label, exposures))
    # Its options describe the exposures, so a column of the data is never meant.
    options = Scope((), scope.context)
    arguments = {key: Expression.read(node, options, label) for key, node in nodes.items()}
    return Call("cumulative", label, arguments, [subject_expression(label, exposures)])


def _is_coordinate(node: ast.expr, tree: ast.Call, label: str, scope: Scope) -> bool:
    """Whether a later positional argument of ``s`` is a variable, and not ``k``."""
    if not (isinstance(node, ast.Name) and node.id in scope.context):
        variable = _data_expression(node, scope, label)
        return bool(variable.columns or variable.timed)
    if node.id not in scope.columns and node.id not in scope.time_names:
        return False
    is_number = isinstance(scope.context[node.id], Integral)
    if not is_number or any(keyword.arg == "k" for keyword in tree.keywords):
        return True
    if node.id != "k":
        warn(
            f"In {label}, {node.id} is read as k, since your variable of that name is a whole "
            f"number. Write k={node.id} to say so. To use the column as a second coordinate, give "
            "k= too.",
            SpecificationWarning,
        )
    return False


def _join_coordinates(tree: ast.Call, label: str, scope: Scope) -> tuple[ast.Call, list[ast.expr]]:
    """Read ``s(x, y)`` as a smooth of one expression with two columns, and give x and y too."""
    if len(tree.args) < 2 or not _is_coordinate(tree.args[1], tree, label, scope):
        return tree, []
    coordinates = [_as_name(node) for node in tree.args[:2]]
    options = tree.args[2:]
    if options and _is_coordinate(options[0], tree, label, scope):
        raise ValueError(
            f"{label} takes one variable, or two coordinates. For more, write te({label[2:]}."
        )
    # An expression that gives a dict has a column for each of its values.
    pair = ast.Dict([ast.Constant(0), ast.Constant(1)], coordinates)
    return ast.Call(tree.func, [pair, *options], tree.keywords), coordinates


def read_term(tree: ast.Call, label: str, scope: Scope) -> Call:
    """One of the terms in `SIGNATURES`."""
    name = called_name(tree)
    if name == "cumulative":
        return _read_cumulative(tree, label, scope)
    signature = SIGNATURES[name]
    variables = tree.args if signature.margins else []
    if name == "s":
        tree, variables = _join_coordinates(tree, label, scope)
    arguments = {}
    for key, node in _bind(tree, label, signature).items():
        if key in DATA_ARGUMENTS:
            arguments[key] = _data_expression(node, scope, label)
        elif isinstance(node, ast.Name) and node.id in scope.context:
            # k=k means the caller's variable, even if the data have a column of that name.
            arguments[key] = Expression.read(node, Scope((), scope.context), label)
        else:
            arguments[key] = Expression.read(node, scope, label)
    margins = [_data_expression(node, scope, label) for node in variables]
    if name == "s" and margins:
        text = ", ".join(margin.text for margin in margins)
        arguments["x"] = replace(arguments["x"], text=f"({text})")
    return Call(name, label, arguments, margins)


def read_response(tree: ast.Call, label: str, scope: Scope) -> Call:
    """One of the `RESPONSES`. Its time is called its stop, and its events its event."""
    name = called_name(tree)
    short_form, long_form = RESPONSES[name]
    signature = long_form if len(tree.args) + len(tree.keywords) > 2 else short_form
    arguments = {
        _RENAMED.get(key, key): _data_expression(node, scope, label)
        for key, node in _bind(tree, label, signature).items()
    }
    return Call(name, label, arguments)
