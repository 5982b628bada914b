"""Formulaic's own terms. It decides their coding and their names; we keep the factors apart."""

from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues, SimpleFormula
from formulaic.parser.types import Factor as FormulaicFactor
from formulaic.parser.types import Term

from smsurv._messages import count, listing, show
from smsurv._table import Column, describe_text, factorized
from smsurv.design._factors import Coded, Factor, Numeric, finite_numbers, level_codes
from smsurv.design._limits import check_width
from smsurv.design._terms import Parametric, Training
from smsurv.formula._expression import Expression, unwrapped
from smsurv.formula._namespace import increasing
from smsurv.formula._parse import RightSide


def check_not_numbers(expression: Expression, values: pd.Categorical) -> None:
    """Refuse numbers stored as text, which would become one level each."""
    levels = values.categories
    if expression.column is None or len(levels) <= 10 or levels.dtype.kind in "biuf":
        return
    text = pd.Series(levels.astype(str)).str.replace(",", ".").str.strip()
    if pd.to_numeric(text, errors="coerce").notna().mean() > 0.75:
        raise ValueError(
            f"{expression.text!r} looks numeric, and would be a factor of {len(levels):,} levels: "
            f"{describe_text(values)}. If it is a factor, write C({expression.text})."
        )


def _check_breaks(expression: Expression, training: Training) -> None:
    """The intervals of ``pwc(t, ...)`` cover the follow-up, and each has an event."""
    tree: Any = expression.tree
    given = [*tree.args[1:], *(word.value for word in tree.keywords if word.arg == "breaks")]
    if not expression.source.startswith("pwc(_t,") or len(given) != 1:
        return
    label, (first, last) = expression.text, training.span
    breaks = increasing(training.option(expression.part(given[0])), f"In {label}, the breaks", 2)
    if breaks[0] > first or breaks[-1] < last:
        late = training.rows_after(breaks[-1])
        raise ValueError(
            f"In {label}, the breaks run from {show(breaks[0])} to {show(breaks[-1])}, but the "
            f"follow-up runs from {show(first)} to {show(last)} ({count(late)} end after the last "
            "break). Give breaks that include both ends."
        )
    empty = [
        f"({show(breaks[j])}, {show(breaks[j + 1])}]"
        for j in np.flatnonzero(training.events_between(breaks) <= 0)
    ]
    if empty:
        raise ValueError(
            f"In {label}, there are no events in {', '.join(empty)}, so the hazard there cannot "
            "be estimated. Remove a break to merge it with a neighbouring interval."
        )


def _is_categorical(expression: Expression, values: Column) -> bool:
    return isinstance(values, pd.Categorical) or expression.source.startswith("C(")


def _first_of_each_level(expression: Expression, values: Column) -> np.ndarray:
    coded = factorized(values)
    check_not_numbers(expression, coded)
    check_width(expression.text, len(coded.categories), factor=True)
    if len(coded.categories) < 2:
        raise ValueError(
            f"{expression.text} is constant: it is {listing(coded.categories)} in all "
            f"{count(len(coded))}. Remove it from the formula."
        )
    first = np.zeros(len(coded.categories) + 1, dtype=np.intp)
    first[coded.codes[::-1]] = np.arange(len(coded))[::-1]
    return first[:-1]


def _for_formulaic(expression: Expression, values: Column, training: Training, few: Any) -> Any:
    """A factor's values on a few rows, with any coding that a transform attaches to them."""
    if expression.column is None and not expression.is_time:
        value = expression.raw(training.table.take(few), training.times[few])
        if isinstance(value, FactorValues) or np.ndim(value) != 1:
            return value
    categorical = isinstance(values, pd.Categorical)
    return pd.Series(factorized(values[few]) if categorical else values[few].astype(float))


def _factor(scoped: Any, expression: Expression, values: Column, spec: Any) -> Factor:
    state = spec.encoder_state.get(scoped.factor.expr, (None, {}))[1]
    if "contrasts" in state:
        levels = pd.Index(list(state["contrasts"].levels))
        level_codes(expression, values, levels)
        coding = np.array(state["contrasts"].get_coding_matrix(scoped.reduced), dtype=float)
        return Coded(expression, levels, np.ascontiguousarray(coding))
    return Numeric(expression, tuple(range(1 if values.ndim == 1 else values.shape[1])))


def learn_parametric(right: RightSide, training: Training) -> list[Parametric]:
    """Learn the levels and the transforms' state from all rows, and the coding from a few."""
    if not right.factors:
        return [Parametric("Intercept", ["Intercept"], [()]) for _ in right.parametric]
    learned, rows = {}, [training.few_rows(2)]
    for text, expression in right.factors.items():
        if expression.source.startswith("pwc("):
            _check_breaks(expression, training)
        expression, values = learned[text] = training.learn(expression)
        if _is_categorical(expression, values):
            rows.append(_first_of_each_level(expression, values))
        else:
            finite_numbers(expression, values, training.times)
    few = np.unique(np.concatenate(rows))
    for term in right.parametric:
        parts = [learned[factor.expr] for factor in term.factors if factor.expr in learned]
        sizes = [len(factorized(v).categories) for e, v in parts if _is_categorical(e, v)]
        check_width(str(term), int(np.prod(sizes, dtype=object)))
    context = {text: _for_formulaic(*pair, training, few) for text, pair in learned.items()}
    stub = SimpleFormula(
        [
            Term(
                FormulaicFactor(f.expr, eval_method="lookup") if f.expr in learned else f
                for f in term.factors
            )
            for term in right.parametric
        ]
    )
    blank = pd.DataFrame(index=range(len(few)))
    spec = stub.get_model_matrix(
        blank, context=context, output="numpy", na_action="raise"
    ).model_spec
    terms = []
    for structure in spec.structure:
        products = []
        for scoped_term in structure.scoped_terms:
            factors = []
            for scoped in scoped_term.factors:
                factor = _factor(scoped, *learned[scoped.factor.expr], spec)
                if isinstance(factor, Numeric) and scoped.reduced:
                    factor = _without_first(factor, context[scoped.factor.expr])
                factors.append(factor)
            # Formulaic's first factor runs fastest.
            products.append(tuple(reversed(factors)))
        label = ":".join(factor.expr for factor in structure.term.factors)
        terms.append(
            Parametric("Intercept" if label == "1" else label, structure.columns, products)
        )
    return terms


def _without_first(factor: Numeric, value: Any) -> Numeric:
    """Drop the column that makes a basis such as ``bs()`` span the intercept."""
    fields = [key for key in unwrapped(value) if not str(key).startswith("__")]
    dropped = fields.index(value.__formulaic_metadata__.drop_field)
    return Numeric(factor.expression, tuple(j for j in factor.kept if j != dropped))
