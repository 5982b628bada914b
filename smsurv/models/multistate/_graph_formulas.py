"""The right sides of a multi-state model: one per transition, and those that several share."""

import sys
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from smsurv._messages import listing
from smsurv._table import as_frame
from smsurv.formula._namespace import caller_names
from smsurv.formula._parse import ParsedFormula, RightSide, parse
from smsurv.models.multistate._clocks import SOJOURN, reads_sojourn
from smsurv.response._graph import StateGraph

# The transitions that a right side belongs to: one, or those that have it in common.
Owners = tuple[str, ...]

_COMMON_USAGE = "common must be a dict such as {('well->dead', 'ill->dead'): 'age'}"


@dataclass(frozen=True, eq=False)
class GraphFormulas:
    """The formulas of a multi-state model.

    Attributes
    ----------
    main : ParsedFormula
    sides : dict
        Each right side under its owners: first one per transition, then the common ones.
    """

    main: ParsedFormula
    sides: Mapping[Owners, RightSide]

    def headings(self) -> dict[str, str]:
        """The right sides that are not the formula's own, each under its heading in a summary."""
        headings = {}
        for owners, right in self.sides.items():
            if right is not self.main.right:
                kind = "Transition" if len(owners) == 1 else "Common to"
                headings[f"{kind} {', '.join(owners)}"] = right.text
        return headings

    def reading_sojourn(self) -> list[str]:
        """The transitions that have a term in ``sojourn``."""
        readers = [owners for owners, right in self.sides.items() if reads_sojourn(right)]
        return list(dict.fromkeys(key for owners in readers for key in owners))

    def history_columns(self, entered: Any) -> dict[str, list[str]]:
        """The covariates that are the response's start or states, or `entered`, by transition.

        Such a column changes with every move. Transitions that read none are left out.
        """
        # The stop is left out, since its name means t. In an expression such as age + years, some
        # columns may be fixed.
        arguments = self.main.responses[0].arguments
        of_history = {argument.column for name, argument in arguments.items() if name != "stop"}
        if isinstance(entered, str):
            of_history.add(entered)
        by_transition: dict[str, list[str]] = {}
        for owners, right in self.sides.items():
            for column in [name for name in right.columns if name in of_history]:
                for key in owners:
                    by_transition.setdefault(key, []).append(column)
        return by_transition


def has_intercept(right: RightSide) -> bool:
    return any(str(term) == "1" for term in right.parametric)


def is_empty(right: RightSide) -> bool:
    """Whether a right side is ``0``."""
    return not (right.parametric or right.calls)


def _own_texts(formulas: Any, graph: StateGraph) -> dict[str, str]:
    if not isinstance(formulas, Mapping | None):
        raise ValueError(
            f"formulas must be a dict from a transition to its right side, not {formulas!r}."
        )
    texts = {}
    for given, text in (formulas or {}).items():
        key = graph.transition(given, "formulas")
        if key in texts:
            raise ValueError(f"formulas names {key!r} twice. Remove one.")
        texts[key] = text
    return texts


def _common_texts(common: Any, graph: StateGraph) -> dict[Owners, str]:
    if not isinstance(common, Mapping | None):
        raise ValueError(f"{_COMMON_USAGE}, not {common!r}.")
    texts = {}
    for given, text in (common or {}).items():
        named = given if isinstance(given, tuple) else (given,)
        owners = tuple(graph.transition(key, "common") for key in named)
        if len(set(owners)) < max(len(owners), 2):
            raise ValueError(
                f"{_COMMON_USAGE}, whose keys each name two or more transitions once, but it has "
                f"the key {given!r}. The terms of a single transition go in formulas=."
            )
        if owners in texts:
            raise ValueError(f"common names {given!r} twice. Join the two right sides with +.")
        texts[owners] = text
    return texts


def _term_names(right: RightSide) -> dict[frozenset[str], str]:
    """The name of each term but the intercept, under its factors: ``a:b`` is ``b:a``."""
    names = {frozenset([call.label]): call.label for call in right.calls}
    for term in right.parametric:
        if str(term) != "1":
            names[frozenset(factor.expr for factor in term.factors)] = str(term)
    return names


def _check_transition(key: str, sides: Mapping[Owners, RightSide]) -> None:
    """Refuse a transition with no term, or with a term that it gets twice."""
    of_transition = [right for owners, right in sides.items() if key in owners]
    if all(map(is_empty, of_transition)):
        raise ValueError(
            f"The transition {key!r} has no terms, so its intensity would be fixed at 1. Give it "
            "the right side '1', or terms in common=."
        )
    seen: set[frozenset[str]] = set()
    for right in of_transition:
        names = _term_names(right)
        repeated = [name for factors, name in names.items() if factors in seen]
        if repeated:
            raise ValueError(
                f"The transition {key!r} gets {listing(repeated)} twice: from common=, and from "
                "its own right side or another entry of common=. Remove it from one, for example "
                f"with formulas={{{key!r}: '1'}}."
            )
        seen.update(names)


def _check_terms(right: RightSide, frame: pd.DataFrame) -> None:
    right.refuse(
        "frailty", "the model integrates over no frailty. For effects of groups, use re()."
    )
    right.refuse("mspline", "an intensity here is log-linear. Use s(t).")
    right.refuse("strata", "for one baseline per level of g, write g + s(t, by=g).")
    if reads_sojourn(right) and SOJOURN in frame.columns:
        raise ValueError(
            f"In {right.text!r}, sojourn is ambiguous: it is the time since entering the state, "
            "but the data have a column of that name. Rename or drop that column."
        )


def read_graph_formulas(
    formula: str,
    data: Any,
    graph: StateGraph,
    formulas: Any,
    common: Any,
    arguments: Collection[Any],
    adaptive: bool,
    exposures: Any,
) -> tuple[GraphFormulas, pd.DataFrame]:
    """Parse the formulas with the variables of whoever called the function that calls this."""
    frame = as_frame(data)
    context = caller_names(sys._getframe(2))
    columns = list(dict.fromkeys([*frame.columns, SOJOURN]))
    reserved = [*arguments, SOJOURN]
    main = parse(formula, columns, context, [("Stay",), ("Visit",)], reserved, adaptive, exposures)

    own_texts = _own_texts(formulas, graph)
    sides: dict[Owners, RightSide] = {}
    for key in graph.transitions:
        sides[key,] = main.other_side(own_texts[key]) if key in own_texts else main.right
    for owners, text in _common_texts(common, graph).items():
        sides[owners] = main.other_side(text)
    for right in sides.values():
        _check_terms(right, frame)
    for key in graph.transitions:
        _check_transition(key, sides)
    return GraphFormulas(main, sides), frame
