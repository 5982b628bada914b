"""From the text of a formula to its responses and terms. Nothing is evaluated here."""

import ast
import re
import sys
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import pandas as pd
from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Factor, Term

from smsurv._messages import listing
from smsurv._saved import saved
from smsurv._table import as_frame
from smsurv.formula._expression import Expression, Scope, names_in, syntax_tree
from smsurv.formula._namespace import caller_names

# Each of our own terms: its arguments in order, and how many are required. "*" takes any number.
_SMOOTH_OPTIONS = ("k", "knots", "by", "fx", "shared", "diff")
SIGNATURES: dict[str, tuple[tuple[str, ...], int]] = {
    "s": (("x", "k", "knots", "by", "bs", "fx", "shared", "diff"), 1),
    "te": (("*", *_SMOOTH_OPTIONS), 0),
    "ti": (("*", *_SMOOTH_OPTIONS), 0),
    "mspline": (("x", "k", "knots"), 1),
    "re": (("g", "x"), 1),
    "frailty": (("g", "dist", "truncated"), 1),
    "offset": (("x",), 1),
    "strata": (("*",), 0),
}
# The arguments that hold one value a row; a string in their place names a column.
_DATA_ARGUMENTS = ("x", "g", "by", "truncated")
_QUOTED = r"`.*?`|'.*?'|\".*?\""
_RESPONSES = {
    "Surv": (("time", "event"), ("start", "stop", "event")),
    "Interval": (("left", "right"), ("left", "right", "entry")),
}


@saved("call", "name label arguments margins")
@dataclass(frozen=True, eq=False)
class Call:
    """One of our own terms or responses, with its arguments by name; `margins` are the rest."""

    name: str
    label: str
    arguments: Mapping[str, Expression]
    margins: Sequence[Expression] = ()

    def expressions(self) -> list[Expression]:
        return [*self.margins, *self.arguments.values()]

    @property
    def columns(self) -> list[str]:
        return [name for expression in self.expressions() for name in expression.columns]


@dataclass(frozen=True, eq=False)
class RightSide:
    """Formulaic's own terms, their factors by text, and our own terms in the order written."""

    text: str
    parametric: Sequence[Term]
    factors: Mapping[str, Expression]
    calls: Sequence[Call]

    def expressions(self) -> Iterator[Expression]:
        yield from self.factors.values()
        for call in self.calls:
            yield from call.expressions()

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for e in self.expressions() for name in e.columns))

    def named(self, *names: str) -> list[Call]:
        return [call for call in self.calls if call.name in names]

    def refuse(self, name: str, reason: str) -> None:
        """Raise if a term of this name is present."""
        for call in self.named(name):
            raise ValueError(f"{call.label} cannot be used here: {reason}")


def _tree(factor: Factor) -> ast.expr:
    if factor.eval_method is Factor.EvalMethod.LOOKUP:
        return ast.Name(factor.expr, ast.Load())
    return syntax_tree(factor.expr)


def _called(tree: ast.AST) -> str:
    return tree.func.id if isinstance(tree, ast.Call) and isinstance(tree.func, ast.Name) else ""


def _check_operators(text: str) -> None:
    """Refuse the operators that formulaic would read in a way that nobody means."""
    tokens = list(tokenize(text))
    for before, token in pairwise(tokens):
        if token.kind.value != "operator":
            continue
        if "|" in token.token:
            raise ValueError(
                f"The operator | in {text!r} is not supported. For an effect shared by the rows "
                "of a group g write frailty(g), or re(g) and re(g, x) for large groups."
            )
        if (token.token[:2] == "**" or token.token[0] == "^") and before.token != ")":
            raise ValueError(
                f"In a formula, {before.token}{token.token}2 would mean {before.token} alone. "
                f"For a power, write I({before.token}**2)."
            )


def _terms(text: str, columns: Collection[Any]) -> Sequence[Term]:
    """The terms of one side of a formula, with an intercept unless it is removed."""
    # R allows a space between a function's name and its arguments, and formulaic does not.
    text = re.sub(rf"({_QUOTED})|(?<=\w)\s+(?=\()", lambda found: found[1] or "", text)
    try:
        _check_operators(text)
        parsed = Formula(text, _context={"__formulaic_variables_available__": list(columns)})
        if not isinstance(parsed, SimpleFormula):
            raise ValueError(f"{text!r} must be terms joined by +, with no ~.")
        for factor in {factor for term in parsed for factor in term.factors}:
            _tree(factor)
    except SyntaxError as error:
        advice = (
            "Within a call, a:b is no interaction: make a column of the combinations."
            if re.search(r"\w\([^()]*:", text)
            else "Put a name that has spaces in back-quotes, and write one named like a Python "
            "keyword as Q('class')."
        )
        raise ValueError(f"Cannot read {text!r}: {error.msg}. {advice}") from error
    except ValueError:
        raise
    except (FormulaicError, LookupError, AttributeError, TypeError, RecursionError) as error:
        reason = re.sub(r"\x1b\[[0-9;]*m|[⧛⧚]", "", str(error))
        raise ValueError(f"Cannot read {text!r}: {reason}") from error
    return list(parsed)


def _bind(tree: ast.Call, label: str, names: Sequence[str], required: int) -> dict[str, ast.expr]:
    """Match a call's arguments with their names."""
    usage = f"{_called(tree)}({', '.join('x, z, ...' if n == '*' else n for n in names)})"
    positional = [] if names[0] == "*" else tree.args
    bound = dict(zip(names, positional, strict=False))
    for keyword in tree.keywords:
        if keyword.arg not in names or keyword.arg in bound:
            hint = " The number of knots is k." if keyword.arg == "df" else ""
            raise ValueError(f"In {label}, {keyword.arg}= is not expected: use {usage}.{hint}")
        bound[str(keyword.arg)] = keyword.value
    lacking = any(n not in bound for n in names[:required]) or (names[0] == "*" and not tree.args)
    if len(positional) > len(names) or lacking:
        raise ValueError(f"{label} has the wrong number of arguments: use {usage}.")
    return {k: v for k, v in bound.items() if ast.unparse(v) != "None" or k in names[:required]}


def _data_expression(node: ast.expr, scope: Scope, label: str) -> Expression:
    """An argument that holds a value a row."""
    if isinstance(node, ast.Constant) and isinstance(node.value, str):
        node = ast.Name(node.value, ast.Load())
    try:
        return Expression.read(node, scope)
    except ValueError as error:
        raise ValueError(
            f"In {label}{str(error).removeprefix(f'In {ast.unparse(node)}')}"
        ) from None


def _own_term(tree: ast.Call, label: str, scope: Scope) -> Call:
    name = _called(tree)
    names, required = SIGNATURES[name]
    arguments = {}
    for key, node in _bind(tree, label, names, required).items():
        if key in _DATA_ARGUMENTS:
            arguments[key] = _data_expression(node, scope, label)
        else:
            # k=k means the caller's variable, even if the data have a column of that name.
            theirs = isinstance(node, ast.Name) and node.id in scope.context
            arguments[key] = Expression.read(
                node, Scope((), scope.context) if theirs else scope, label
            )
    if name == "s" and "k" in arguments and len(tree.args) > 1 and arguments["k"].columns:
        raise ValueError(f"{label} takes one variable. For several, write te({label[2:]}.")
    margins = [_data_expression(node, scope, label) for node in tree.args if names[0] == "*"]
    return Call(name, label, arguments, margins)


def _refuse_nested(term: Term, trees: Mapping[str, ast.expr]) -> None:
    """Our own terms stand alone."""
    for text, tree in trees.items():
        inner = [node for node in ast.walk(tree) if _called(node) in SIGNATURES]
        if inner and (len(trees) > 1 or inner != [tree]):
            name, others = _called(inner[0]), [other for other in trees if other != text]
            hint = ""
            if name in ("s", "te", "ti") and others and inner[0] is tree:
                hint = f" For an interaction, write {text[:-1]}, by={others[0]})."
            raise ValueError(f"In {term}, {name}() must be a term of its own.{hint}")


def parse_right(text: str, scope: Scope, reserved: Collection[str] = ()) -> RightSide:
    """Read a right side. The columns `reserved` by the model are not among those of ``.``."""
    if not isinstance(text, str):
        raise TypeError(f"The right side of a formula must be a string, not {text!r}.")
    text = text.strip().removeprefix("~").strip()
    available = [c for c in scope.columns if isinstance(c, str) and c not in reserved]
    parametric, factors, calls = [], {}, []
    for term in _terms(text, available):
        trees = {
            factor.expr: _tree(factor)
            for factor in term.factors
            if factor.eval_method is not Factor.EvalMethod.LITERAL
        }
        _refuse_nested(term, trees)
        if len(trees) < len(term.factors) and str(term) != "1":
            raise ValueError(f"{term} multiplies by a number: write the product inside I().")
        for label, tree in trees.items():
            _check_time_name(tree, scope)
            if isinstance(tree, ast.Call) and _called(tree) in SIGNATURES:
                calls.append(_own_term(tree, label, scope))
                break
            factors[label] = Expression.read(tree, scope, label)
        else:
            parametric.append(term)
    return RightSide(text, parametric, factors, calls)


def _check_time_name(tree: ast.expr, scope: Scope) -> None:
    names = names_in(tree)
    if "t" in names and "t" in scope.columns and "t" in scope.ambiguous:
        synonyms = [name for name in scope.time_names if name != "t"]
        instead = f", or write {synonyms[0]} for the time axis" if synonyms else ""
        raise ValueError(
            f"In {ast.unparse(tree)}, t is ambiguous: it is the time axis, but the data have "
            f"another column named 't'. Rename or drop that column{instead}."
        )
    for name in names & set(scope.ambiguous) - {"t"}:
        raise ValueError(
            f"In {ast.unparse(tree)}, {name!r} is part of the outcome. Write t for the time axis."
        )


def _response(term: Term, scope: Scope, forms: str) -> Call:
    tree, label = _tree(term.factors[0]), str(term.factors[0].expr)
    if len(term.factors) > 1 or not isinstance(tree, ast.Call) or _called(tree) not in _RESPONSES:
        raise ValueError(f"The left side of the formula must be {forms}, not {term}.")
    names = _RESPONSES[_called(tree)][len(tree.args) + len(tree.keywords) > 2]
    bound = _bind(tree, label, names, len(names) if _called(tree) == "Surv" else 2)
    arguments = {
        "stop" if key == "time" else key: _data_expression(node, scope, label)
        for key, node in bound.items()
    }
    return Call(_called(tree), label, arguments)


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

    def other_side(self, text: str) -> RightSide:
        return parse_right(text, self.scope, self.reserved)


_FORMS = {
    ("Surv",): "Surv(time, event) or Surv(start, stop, event)",
    ("Interval",): "Interval(left, right, entry=None)",
    ("Interval", "Surv"): "Interval(left, right, entry=None) + Surv(time, dead)",
}


def parse(
    text: str,
    columns: Collection[Any],
    context: Mapping[str, Any],
    accepted: Sequence[tuple[str, ...]] = (("Surv",),),
    arguments: Collection[Any] = (),
) -> ParsedFormula:
    """Read a formula whose left side is one of the `accepted` sums of responses.

    `arguments` are the model's other arguments: the columns that they name are not covariates.
    """
    if not isinstance(text, str):
        raise TypeError(f"The formula must be a string, not {type(text).__name__}.")
    forms = " or ".join(_FORMS[form] for form in accepted)
    masked = re.sub(_QUOTED, lambda found: " " * len(found[0]), text)
    depth = [
        masked.count("(", 0, at.start()) - masked.count(")", 0, at.start())
        for at in re.finditer("~", masked)
    ]
    tildes = [
        at.start() for at, level in zip(re.finditer("~", masked), depth, strict=True) if not level
    ]
    if len(tildes) != 1 or not text[: tildes[0]].strip():
        raise ValueError(f"The formula must have one ~, with {forms} on its left: got {text!r}.")
    scope = Scope(columns, context)
    left = [term for term in _terms(text[: tildes[0]], ()) if str(term) != "1"]
    responses = [_response(term, scope, forms) for term in left]
    if tuple(call.name for call in responses) not in accepted:
        found = listing(call.label for call in responses)
        raise ValueError(f"The left side of the formula must be {forms}, not {found}.")
    stop = responses[-1].arguments.get("stop")
    own = [] if stop is None or stop.column is None else [stop.column]
    # A column that the exit time is computed from is not the time axis, nor a covariate.
    source = stop.columns if stop is not None and len(stop.columns) == 1 else ()
    scope = replace(scope, time_names={"t", *own}, ambiguous={"t", *source} - set(own))
    reserved = {name for call in responses for name in call.columns}
    reserved |= {argument for argument in arguments if isinstance(argument, str)}
    right = parse_right(text[tildes[0] + 1 :], scope, reserved)
    return ParsedFormula(text, responses, right, scope, reserved)


def read_formula(
    formula: str,
    data: Any,
    accepted: Sequence[tuple[str, ...]] = (("Surv",),),
    arguments: Sequence[Any] = (),
) -> tuple[ParsedFormula, pd.DataFrame]:
    """Parse a formula with the variables of whoever called the function that calls this."""
    frame = as_frame(data)
    return parse(formula, frame.columns, caller_names(sys._getframe(2)), accepted, arguments), frame
