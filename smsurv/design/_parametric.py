"""Formulaic's own terms. It decides their coding and their names; we keep the factors apart."""

import math
from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import FactorValues, SimpleFormula
from formulaic.parser.types import Factor as FormulaicFactor
from formulaic.parser.types import Term

from smsurv._messages import count, listing, show
from smsurv._table import Column, describe_text, factorized, looks_numeric
from smsurv._types import Ints
from smsurv.design._factors import (
    Coded,
    Factor,
    Numeric,
    finite_numbers,
    level_codes,
    refuse_missing,
)
from smsurv.design._limits import check_width
from smsurv.design._terms import Parametric, Training
from smsurv.formula._expression import Expression
from smsurv.formula._namespace import increasing, interval_labels
from smsurv.formula._operations import unwrapped
from smsurv.formula._parse import RightSide

# So many rows nearly always show that a measurement has more than two values.
_FIRST_ROWS = 100


class _Learned(NamedTuple):
    """An expression with its state fixed, its values in the fitted rows, and any `two_values`."""

    expression: Expression
    values: Column
    two_values: tuple[float, ...] = ()

    @property
    def is_categorical(self) -> bool:
        return isinstance(self.values, pd.Categorical) or self.expression.source.startswith("C(")


def check_not_numbers(expression: Expression, values: pd.Categorical) -> None:
    """Refuse numbers stored as text, which would become one level each."""
    levels = values.categories
    if expression.column is not None and looks_numeric(levels):
        raise ValueError(
            f"{expression.text!r} looks numeric, and would be a factor of {len(levels):,} levels: "
            f"{describe_text(values)}. If it is a factor, write C({expression.text})."
        )


def _check_breaks(expression: Expression, training: Training) -> None:
    """The intervals of ``pwc(t, ...)`` cover the follow-up, and each has an event."""
    call: Any = expression.tree
    given = call.args[1:] + [keyword.value for keyword in call.keywords if keyword.arg == "breaks"]
    if len(given) != 1:
        return
    label = expression.text
    first, last = training.span
    breaks = increasing(training.option(expression.part(given[0])), f"In {label}, the breaks", 2)
    if breaks[0] > first or breaks[-1] < last:
        late = training.rows_after(breaks[-1])
        raise ValueError(
            f"In {label}, the breaks run from {show(breaks[0])} to {show(breaks[-1])}, but the "
            f"follow-up runs from {show(first)} to {show(last)} ({count(late)} end after the last "
            "break). Give breaks that include both ends."
        )
    empty = np.array(interval_labels(breaks))[training.events_between(breaks) <= 0]
    if len(empty):
        raise ValueError(
            f"In {label}, there are no events in {', '.join(empty)}, so the hazard there cannot "
            "be estimated. Remove a break to merge it with a neighbouring interval."
        )


def _first_of_each_level(expression: Expression, values: Column) -> Ints:
    """Check a factor, and find the first row of each of its levels."""
    coded = factorized(values)
    refuse_missing(expression, coded)
    check_not_numbers(expression, coded)
    check_width(expression.text, len(coded.categories), factor=True)
    if len(coded.categories) < 2:
        raise ValueError(
            f"{expression.text} is constant: it is {listing(coded.categories)} in all "
            f"{count(len(coded))}. Remove it from the formula."
        )
    first_rows = np.zeros(len(coded.categories), dtype=np.intp)
    # Assigned backwards, so that the first row of a level is the last to be written.
    first_rows[coded.codes[::-1]] = np.arange(len(coded))[::-1]
    return first_rows


def _telling_values(training: Training, expression: Expression) -> list[float]:
    """The least and the greatest value of a number, and one between them if there is any."""
    values = np.asarray(expression.evaluate(training.table, training.times), dtype=float)
    if not len(values):
        return []
    least = float(values.min())
    greatest = float(values.max())
    between = values[(values > least) & (values < greatest)]
    return [least, greatest, *between[:1].tolist()]


def _two_values(factor: _Learned, training: Training) -> tuple[float, ...]:
    """The values of a condition, or of a number that takes just two. Otherwise nothing."""
    if factor.values.dtype == bool:
        return (False, True)
    # A function of time may take other values between the exits.
    if factor.expression.timed or factor.values.ndim > 1:
        return ()
    if len(np.unique(factor.values[:_FIRST_ROWS])) > 2:
        return ()
    values = set().union(*training.of_each_part(_telling_values, factor.expression))
    return tuple(sorted(values)) if len(values) == 2 else ()


def _learn_factors(right: RightSide, training: Training) -> tuple[dict[str, _Learned], Ints]:
    """Each factor by its text, and a few rows that hold every level."""
    learned = {}
    rows = [training.few_rows(2)]
    for text, expression in right.factors.items():
        if expression.source.startswith("pwc(_t,"):
            _check_breaks(expression, training)
        factor = _Learned(*training.learn(expression))
        if factor.is_categorical:
            rows.append(_first_of_each_level(factor.expression, factor.values))
        else:
            finite_numbers(factor.expression, factor.values, training.times)
            factor = factor._replace(two_values=_two_values(factor, training))
        learned[text] = factor
    return learned, np.unique(np.concatenate(rows))


def _check_widths(terms: Sequence[Term], learned: Mapping[str, _Learned]) -> None:
    for term in terms:
        factors = [learned[factor.expr] for factor in term.factors if factor.expr in learned]
        categorical = [factorized(factor.values) for factor in factors if factor.is_categorical]
        check_width(str(term), math.prod(len(factor.categories) for factor in categorical))


def _absorbed_by_strata(right: RightSide) -> list[Term]:
    """The main effects that the baselines stand for, in terms such as ``arm:site + strata(site)``.

    The other terms are coded as beside these, which are then left out.
    """
    margins = [margin for call in right.named("strata") for margin in call.margins]
    keys = {margin.key for margin in margins}
    columns = {margin.column for margin in margins}

    def is_constant_in_strata(factor: FormulaicFactor) -> bool:
        expression = right.factors.get(factor.expr)
        if expression is None or expression.timed:
            return False
        if expression.source.startswith("C("):
            call: Any = expression.tree
            expression = expression.part(call.args[0]) if call.args else expression
        return expression.key in keys or set(expression.columns) <= columns

    absorbed: list[Term] = []
    for term in right.parametric if margins else ():
        constant = list(filter(is_constant_in_strata, term.factors))
        if len(constant) < len(term.factors):
            for size in range(1, len(constant) + 1):
                absorbed += map(Term, combinations(constant, size))
    return list(dict.fromkeys(absorbed))


def _for_formulaic(factor: _Learned, training: Training, rows: Ints) -> Any:
    """A factor's values on a few rows, with any coding that a transform attaches to them."""
    expression, values, _ = factor
    if expression.column is None and not expression.is_time:
        value = expression.raw(training.table.take(rows), training.times[rows])
        if isinstance(value, FactorValues) or np.ndim(value) != 1:
            return value
    if isinstance(values, pd.Categorical):
        return pd.Series(factorized(values[rows]))
    return pd.Series(values[rows].astype(float))


def _model_spec(terms: Sequence[Term], values: Mapping[str, Any], size: int) -> Any:
    """Formulaic's coding of some terms, which finds each factor's `values` by its text."""

    def looked_up(factor: FormulaicFactor) -> FormulaicFactor:
        if factor.expr not in values:
            return factor
        return FormulaicFactor(factor.expr, eval_method="lookup")

    formula = SimpleFormula([Term(map(looked_up, term.factors)) for term in terms])
    no_columns = pd.DataFrame(index=range(size))
    matrix = formula.get_model_matrix(no_columns, context=values, output="numpy", na_action="raise")
    return matrix.model_spec


def _coded_factor(scoped: Any, factor: _Learned, value: Any, spec: Any) -> Factor:
    """A factor as formulaic codes it in one term; `value` is what formulaic saw of it."""
    expression, values, two_values = factor
    _, state = spec.encoder_state.get(scoped.factor.expr, (None, {}))
    if "contrasts" in state:
        levels = pd.Index(list(state["contrasts"].levels))
        # C(g, levels=...) may leave out a level that occurs.
        level_codes(expression, values, levels)
        coding = np.array(state["contrasts"].get_coding_matrix(scoped.reduced), dtype=float)
        return Coded(expression, levels, np.ascontiguousarray(coding))
    kept = list(range(1 if values.ndim == 1 else values.shape[1]))
    if scoped.reduced:
        # Drop the column that makes a basis such as bs() span the intercept.
        fields = [key for key in unwrapped(value) if not str(key).startswith("__")]
        kept.remove(fields.index(value.__formulaic_metadata__.drop_field))
    return Numeric(expression, tuple(kept), two_values)


def learn_parametric(right: RightSide, training: Training) -> list[Parametric]:
    """Learn the levels and the transforms' state from all rows, and the coding from a few."""
    if not right.factors:
        return [Parametric("Intercept", ["Intercept"], [()]) for _ in right.parametric]
    learned, rows = _learn_factors(right, training)
    _check_widths(right.parametric, learned)
    values = {text: _for_formulaic(factor, training, rows) for text, factor in learned.items()}
    absorbed = _absorbed_by_strata(right)
    estimated = [term for term in right.parametric if term not in absorbed]
    spec = _model_spec(absorbed + estimated, values, len(rows))
    terms = []
    for structure in spec.structure:
        if structure.term in absorbed:
            continue
        products = []
        for scoped_term in structure.scoped_terms:
            factors = []
            for scoped in scoped_term.factors:
                text = scoped.factor.expr
                factors.append(_coded_factor(scoped, learned[text], values[text], spec))
            # Formulaic's first factor runs fastest.
            products.append(tuple(reversed(factors)))
        label = ":".join(factor.expr for factor in structure.term.factors)
        label = "Intercept" if label == "1" else label
        terms.append(Parametric(label, structure.columns, products))
    return terms
