"""The two scales of time in a multi-state formula: ``t``, and ``sojourn``.

The design of a transition has one axis of time. That is the data's, or else the transition is
*reset*, and its axis is the time since entering its source. The other scale is then the axis plus
or minus the column `ENTERED`, which the model supplies.
"""

import ast
from collections.abc import Callable, Mapping
from dataclasses import replace

from smsurv._table import Table
from smsurv.design._kinks import singular_at_zero
from smsurv.formula._expression import Expression
from smsurv.formula._parse import RightSide
from smsurv.formula._syntax import TIME, names_in

SOJOURN = "sojourn"
# The time at which the state was entered. The brackets keep it apart from the user's columns.
ENTERED = "(entered)"


class _Substitution(ast.NodeTransformer):
    """Puts some source in place of each of some names."""

    def __init__(self, sources: Mapping[str, str]) -> None:
        self.sources = sources

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return ast.parse(self.sources.get(node.id, node.id), mode="eval").body


class _BothScales(ast.NodeTransformer):
    """Puts one name in place of a design's axis, and another for the scale derived from it."""

    def __init__(self, derived_source: str, axis: str, derived: str) -> None:
        self.derived_source = derived_source
        self.axis = axis
        self.derived = derived

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if ast.unparse(node) == self.derived_source:
            return ast.Name(self.derived, ast.Load())
        return self.generic_visit(node)

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return ast.Name(self.axis, ast.Load()) if node.id == TIME else node


def with_expressions(right: RightSide, change: Callable[[Expression], Expression]) -> RightSide:
    """A right side in which each expression that reads the data is changed."""
    factors = {text: change(expression) for text, expression in right.factors.items()}
    calls = []
    for call in right.calls:
        of_data = call.data_expressions()
        arguments = {
            name: change(argument) if argument in of_data else argument
            for name, argument in call.arguments.items()
        }
        margins = [change(margin) for margin in call.margins]
        calls.append(replace(call, arguments=arguments, margins=margins))
    return replace(right, factors=factors, calls=calls)


def _rewritten(expression: Expression, tree: ast.expr, alias: str, column: str) -> Expression:
    """An expression with another tree, in which `alias` is `column`."""
    names = names_in(tree)
    aliases = {**expression.aliases, alias: column}
    return replace(
        expression,
        source=ast.unparse(tree),
        aliases={name: aliases[name] for name in aliases if name in names},
        timed=TIME in names,
        # Each transition learns the state of a transform, such as center(x), from its own rows.
        state={},
    )


def _alias_of(expression: Expression, column: str) -> str:
    """The name of a column in an expression's source, or a new name if it does not read it."""
    aliases = {name: alias for alias, name in expression.aliases.items()}
    return aliases.get(column, f"_c{len(aliases)}")


def _on_axis(expression: Expression, reset: bool, semi_markov: bool) -> Expression:
    # The time of entry takes over the alias of the sojourn.
    entered = _alias_of(expression, SOJOURN)
    sources = {entered: TIME if reset else f"{TIME} - {entered}"}
    if reset and not semi_markov:
        sources[TIME] = f"{TIME} + {entered}"
    tree = _Substitution(sources).visit(expression.tree)
    return _rewritten(expression, tree, entered, ENTERED)


def off_axis(expression: Expression, reset: bool) -> Expression:
    """A design's expression in ``sojourn`` and the data's time, whichever its axis is."""
    alias = _alias_of(expression, ENTERED)
    if reset:
        scales = _BothScales(f"{TIME} + {alias}", axis=alias, derived=TIME)
    else:
        scales = _BothScales(f"{TIME} - {alias}", axis=TIME, derived=alias)
    return _rewritten(expression, scales.visit(expression.tree), alias, SOJOURN)


def on_axis(right: RightSide, reset: bool, semi_markov: bool) -> RightSide:
    """A copy of a right side in which ``sojourn`` and ``t`` are functions of the design's axis."""
    return with_expressions(right, lambda expression: _on_axis(expression, reset, semi_markov))


def reads_sojourn(right: RightSide) -> bool:
    return SOJOURN in right.columns


def reads_time(right: RightSide) -> bool:
    """Whether a right side, as it was parsed, reads ``t``."""
    return any(expression.timed for expression in right.expressions())


def is_singular_at_entry(right: RightSide, table: Table, longest: float) -> bool:
    """Whether a term is like ``log(sojourn)``, which only a reset axis can integrate.

    `table` holds a few rows, and `longest` is the longest sojourn.
    """
    for expression in right.expressions():
        if SOJOURN in expression.columns:
            of_sojourn = _on_axis(expression, reset=True, semi_markov=False)
            if singular_at_zero(of_sojourn, table, longest):
                return True
    return False
