"""From the text of a formula to its responses and terms. Nothing is evaluated here."""

import ast
import re
import sys
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term

from smsurv._messages import listing
from smsurv._table import as_frame
from smsurv.formula._calls import RESPONSES, Call, read_response, read_term, term_names
from smsurv.formula._exposures import ExposureRecords, read_exposures
from smsurv.formula._expression import Expression
from smsurv.formula._habits import check_spelling
from smsurv.formula._namespace import caller_names
from smsurv.formula._resolve import Scope
from smsurv.formula._syntax import QUOTED, called_name, names_in, syntax_tree, without_quoted

# The colours and marks with which formulaic points at an error.
_HIGHLIGHTS = r"\x1b\[[0-9;]*m|[⧛⧚]"


@dataclass(frozen=True, eq=False)
class RightSide:
    """Formulaic's own terms, their factors by text, and our own terms in the order written.

    With `adaptive`, its smooths of time are adaptive unless they say otherwise. `exposures` are
    the histories that its ``cumulative()`` terms read.
    """

    text: str
    parametric: Sequence[Term]
    factors: Mapping[str, Expression]
    calls: Sequence[Call]
    adaptive: bool = False
    exposures: ExposureRecords | None = None

    def expressions(self) -> Iterator[Expression]:
        yield from self.factors.values()
        for call in self.calls:
            yield from call.expressions()

    @property
    def columns(self) -> list[str]:
        names = [name for expression in self.expressions() for name in expression.columns]
        return list(dict.fromkeys(names))

    def named(self, *names: str) -> list[Call]:
        """Our own terms that have one of these names."""
        return [call for call in self.calls if call.name in names]

    def refuse(self, name: str, reason: str) -> None:
        """Raise if a term of this name is present."""
        for call in self.named(name):
            raise ValueError(f"{call.label} cannot be used here: {reason}")


def _tree(factor: Factor) -> ast.expr:
    if factor.eval_method is Factor.EvalMethod.LOOKUP:
        return ast.Name(factor.expr, ast.Load())
    return syntax_tree(factor.expr)


def _advice_on_syntax(text: str) -> str:
    if re.search(r"[)\]]\.\w", text):
        return "Put a chain of methods inside I(), as in I(x.fillna(0).abs())."
    if re.search(r"\w\([^()]*:", text):
        return "Within a call, a:b is no interaction: make a column of the combinations."
    return (
        "Put a name that has spaces in back-quotes, and write one named like a Python keyword as "
        "Q('class')."
    )


@lru_cache(maxsize=256)
def _terms(text: str, columns: tuple[str, ...]) -> Sequence[Term]:
    """The terms of one side of a formula, with an intercept unless it is removed."""
    # R allows a space between a function's name and its arguments, and formulaic does not.
    text = re.sub(rf"({QUOTED})|(?<=\w)\s+(?=\()", lambda match: match[1] or "", text)
    try:
        check_spelling(text)
        parsed = Formula(text, _context={"__formulaic_variables_available__": list(columns)})
        if not isinstance(parsed, SimpleFormula):
            raise ValueError(f"{text!r} must be terms joined by +, with no ~.")
        for factor in {factor for term in parsed for factor in term.factors}:
            _tree(factor)
    except SyntaxError as error:
        raise ValueError(f"Cannot read {text!r}: {error.msg}. {_advice_on_syntax(text)}") from error
    except ValueError:
        raise
    except (FormulaicError, LookupError, AttributeError, TypeError, RecursionError) as error:
        reason = re.sub(_HIGHLIGHTS, "", str(error))
        raise ValueError(f"Cannot read {text!r}: {reason}") from error
    return tuple(parsed)


def _refuse_nested(term: Term, trees: Mapping[str, ast.expr], names: Collection[str]) -> None:
    """Our own terms, which have these `names`, stand alone."""
    for text, tree in trees.items():
        calls = [node for node in ast.walk(tree) if called_name(node) in names]
        if not calls or (len(trees) == 1 and calls == [tree]):
            continue
        name = called_name(calls[0])
        other_factors = [other for other in trees if other != text]
        hint = ""
        if other_factors and calls[0] is tree:
            if name in ("s", "te", "ti"):
                hint = f" For an interaction, write {text[:-1]}, by={other_factors[0]})."
            elif name == "strata":
                hint = f" For an effect by stratum, write {other_factors[0]}:C(g) + strata(g)."
        raise ValueError(f"In {term}, {name}() must be a term of its own.{hint}")


def _check_time_name(tree: ast.expr, scope: Scope) -> None:
    """Refuse the columns that could be mistaken for the time axis."""
    ambiguous = names_in(tree) & set(scope.ambiguous)
    if "t" in ambiguous and "t" in scope.columns:
        synonyms = [name for name in scope.time_names if name != "t"]
        instead = f", or write {synonyms[0]} for the time axis" if synonyms else ""
        raise ValueError(
            f"In {ast.unparse(tree)}, t is ambiguous: it is the time axis, but the data have "
            f"another column named 't'. Rename or drop that column{instead}."
        )
    for name in ambiguous - {"t"}:
        raise ValueError(
            f"In {ast.unparse(tree)}, {name!r} is part of the outcome. Write t for the time axis."
        )


def parse_right(
    text: str, scope: Scope, reserved: Collection[str] = (), adaptive: bool = False
) -> RightSide:
    """Read a right side. The columns `reserved` by the model are not among those of ``.``."""
    if not isinstance(text, str):
        raise TypeError(f"The right side of a formula must be a string, not {text!r}.")
    text = text.strip().removeprefix("~").strip()
    available = [name for name in scope.columns if isinstance(name, str) and name not in reserved]
    our_terms = term_names(scope)
    parametric = []
    factors = {}
    calls = []
    for term in _terms(text, tuple(available)):
        trees = {
            factor.expr: _tree(factor)
            for factor in term.factors
            if factor.eval_method is not Factor.EvalMethod.LITERAL
        }
        _refuse_nested(term, trees, our_terms)
        if len(trees) < len(term.factors) and str(term) != "1":
            raise ValueError(f"{term} multiplies by a number: write the product inside I().")
        for label, tree in trees.items():
            _check_time_name(tree, scope)
            if isinstance(tree, ast.Call) and called_name(tree) in our_terms:
                calls.append(read_term(tree, label, scope))
            else:
                factors[label] = Expression.read(tree, scope, label)
        if all(label in factors for label in trees):
            parametric.append(term)
    return RightSide(text, parametric, factors, calls, adaptive, scope.exposures)


def _response(term: Term, scope: Scope, forms: str) -> Call:
    factor = term.factors[0]
    tree = _tree(factor)
    if len(term.factors) == 1 and isinstance(tree, ast.Call) and called_name(tree) in RESPONSES:
        return read_response(tree, str(factor.expr), scope)
    raise ValueError(f"The left side of the formula must be {forms}, not {term}.")


def _two_sides(text: str, forms: str) -> tuple[str, str]:
    """Split a formula at the one ~ that is outside all parentheses."""
    bare = without_quoted(text)
    tildes = [
        match.start()
        for match in re.finditer("~", bare)
        if bare.count("(", 0, match.start()) == bare.count(")", 0, match.start())
    ]
    if len(tildes) != 1 or not text[: tildes[0]].strip():
        raise ValueError(f"The formula must have one ~, with {forms} on its left: got {text!r}.")
    return text[: tildes[0]], text[tildes[0] + 1 :]


def _with_time_axis(scope: Scope, response: Call) -> Scope:
    """The scope of a right side, in which the response's time column stands for the time axis."""
    stop = response.arguments.get("stop")
    if stop is None:
        return replace(scope, time_names={"t"}, ambiguous={"t"})
    if stop.column is not None:
        return replace(scope, time_names={"t", stop.column}, ambiguous={"t"} - {stop.column})
    # The one column that the exit needs and the entry does not, as in Surv(age, age + time, dead),
    # is neither the time axis nor a covariate.
    follow_up = set(stop.columns)
    if len(follow_up) > 1 and "start" in response.arguments:
        follow_up -= set(response.arguments["start"].columns)
    ambiguous = {"t", *follow_up} if len(follow_up) == 1 else {"t"}
    return replace(scope, time_names={"t"}, ambiguous=ambiguous)


@dataclass(frozen=True, eq=False)
class ParsedFormula:
    """A whole formula. `scope` and `reserved` serve to read further right sides like its own."""

    text: str
    responses: Sequence[Call]
    right: RightSide
    scope: Scope
    reserved: Collection[str]

    @property
    def columns(self) -> list[str]:
        left = [name for call in self.responses for name in call.columns]
        return list(dict.fromkeys([*left, *self.right.columns]))

    @property
    def adaptive(self) -> bool:
        """Whether smooths of time are adaptive by default, in this right side and the others."""
        return self.right.adaptive

    def other_side(self, text: str) -> RightSide:
        """Read a further right side, such as that of a terminal event."""
        return parse_right(text, self.scope, self.reserved, self.adaptive)


# An interval with a cause is a form apart, so that no model can take it and ignore the cause.
INTERVAL_WITH_CAUSE = "Interval with a cause"
_FORMS = {
    ("Surv",): "Surv(time, event) or Surv(start, stop, event)",
    ("Interval",): "Interval(left, right, entry=None)",
    ("Counts",): "Counts(events, persontime, time=None)",
    (INTERVAL_WITH_CAUSE,): "Interval(left, right, entry=None, cause=cause)",
    ("Interval", "Surv"): "Interval(left, right, entry=None) + Surv(time, dead)",
    ("Stay",): "Stay(start, stop, state, to)",
    ("Visit",): "Visit(time, state)",
}


def _check_form(responses: Sequence[Call], accepted: Sequence[tuple[str, ...]], forms: str) -> None:
    """Refuse a left side that is none of the `accepted` ones, which `forms` describes."""
    form = tuple(
        INTERVAL_WITH_CAUSE if "cause" in call.arguments else call.name for call in responses
    )
    if form in accepted:
        return
    given = listing(call.label for call in responses)
    message = f"The left side of the formula must be {forms}, not {given}."
    if INTERVAL_WITH_CAUSE in form:
        message += " Only CompetingRisksModel takes cause=, in an Interval() that stands alone."
    elif form == ("Counts",):
        message += (
            " This model needs individuals. For a table, use HazardModel or ExcessHazardModel."
        )
    elif form == ("Interval",) and list(accepted) == [("Surv",)]:
        message += (
            " This estimator needs the exact times of the events. For a first event that lies "
            "between two visits, use HazardModel or CompetingRisksModel."
        )
    raise ValueError(message)


def parse(
    text: str,
    columns: Collection[Any],
    context: Mapping[str, Any],
    accepted: Sequence[tuple[str, ...]] = (("Surv",),),
    arguments: Collection[Any] = (),
    adaptive: bool = False,
    exposures: Any = None,
) -> ParsedFormula:
    """Read a formula whose left side is one of the `accepted` sums of responses.

    `arguments` are the model's other arguments: the columns that they name are not covariates.
    `adaptive` and `exposures` are the model's arguments of those names.
    """
    if not isinstance(adaptive, bool | np.bool_):
        raise ValueError(f"adaptive must be True or False, not {adaptive!r}.")
    if not isinstance(text, str):
        raise TypeError(f"The formula must be a string, not {type(text).__name__}.")
    forms = " or ".join(_FORMS[form] for form in accepted)
    left_text, right_text = _two_sides(text, forms)
    scope = Scope(columns, context, exposures=read_exposures(exposures))
    left_terms = [term for term in _terms(left_text, ()) if str(term) != "1"]
    responses = [_response(term, scope, forms) for term in left_terms]
    _check_form(responses, accepted, forms)
    scope = _with_time_axis(scope, responses[-1])
    reserved = {name for call in responses for name in call.columns}
    reserved |= {argument for argument in arguments if isinstance(argument, str)}
    if scope.exposures is not None:
        reserved.add(scope.exposures.id)
    right = parse_right(right_text, scope, reserved, bool(adaptive))
    return ParsedFormula(text, responses, right, scope, reserved)


def read_formula(
    formula: str,
    data: Any,
    accepted: Sequence[tuple[str, ...]] = (("Surv",),),
    arguments: Sequence[Any] = (),
    adaptive: bool = False,
    exposures: Any = None,
) -> tuple[ParsedFormula, pd.DataFrame]:
    """Parse a formula with the variables of whoever called the function that calls this."""
    frame = as_frame(data)
    caller = sys._getframe(2)
    # A decorator of this package may stand in between.
    while caller.f_back and caller.f_globals.get("__name__", "").startswith("smsurv."):
        caller = caller.f_back
    context = caller_names(caller)
    return parse(formula, frame.columns, context, accepted, arguments, adaptive, exposures), frame
