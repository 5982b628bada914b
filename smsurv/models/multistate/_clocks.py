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
from smsurv.formula._expression import TIME, Expression
from smsurv.formula._parse import RightSide
from smsurv.formula._syntax import names_in

SOJOURN = "sojourn"
# The time at which the state was entered. The brackets keep it apart from the user's columns.
ENTERED = "(entered)"


class _Substitution(ast.NodeTransformer):
    """Puts some source in place of each of some names."""

    def __init__(self, sources: Mapping[str, str]) -> None:
        self.sources = sources

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return ast.parse(self.sources.get(node.id, node.id), mode="eval").body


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


def _on_axis(expression: Expression, reset: bool, semi_markov: bool) -> Expression:
    aliases = dict(expression.aliases)
    of_sojourn = [alias for alias, name in aliases.items() if name == SOJOURN]
    entered = of_sojourn[0] if of_sojourn else f"_c{len(aliases)}"
    sources = dict.fromkeys(of_sojourn, TIME if reset else f"{TIME} - {entered}")
    if reset and not semi_markov:
        sources[TIME] = f"{TIME} + {entered}"
    tree = _Substitution(sources).visit(expression.tree)
    names = names_in(tree)
    aliases[entered] = ENTERED
    return replace(
        expression,
        source=ast.unparse(tree),
        aliases={alias: name for alias, name in aliases.items() if alias in names},
        timed=TIME in names,
        # Each transition learns the state of a transform, such as center(x), from its own rows.
        state={},
    )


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
