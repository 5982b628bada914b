"""One smooth's part of the log hazard, with its uncertainty."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from smsurv._messages import listing, show
from smsurv._table import Table, as_frame, repeats
from smsurv._types import Floats, Ints
from smsurv.design._cumulative import weight_factors
from smsurv.design._design import Design, SmoothColumns
from smsurv.design._factors import Evaluator
from smsurv.design._lagged_sums import LaggedSum
from smsurv.design._raw_blocks import RawBlock, raw_blocks
from smsurv.formula._missing import columns_that_may_be_missing
from smsurv.prediction._far_rows import warn_of_far_doses, warn_of_far_points
from smsurv.prediction._new_rows import read_table, times_in_columns, warn_of_extrapolation
from smsurv.prediction._quantity import Quantities
from smsurv.prediction._results import Estimates, PredictionResults
from smsurv.results._predicting import Predicting
from smsurv.results._record import FitRecord, TermRecord
from smsurv.solver._linalg import covariance_root


def _simulate(value: Floats, spread: Floats, order: Ints | slice, size: int, seed: Any) -> Floats:
    """Normal draws of covariance ``spread @ spread.T``, a row each, with the values in `order`."""
    normal = np.random.default_rng(seed).standard_normal((size, spread.shape[1]))
    return (value + normal @ spread.T)[:, order]


@dataclass(frozen=True, eq=False)
class FittedSmooth:
    """A smooth term of a fit.

    Attributes
    ----------
    term : TermRecord
    label : str
        Its label within its hazard. That of `term` also names the hazard, if there are several.
    scale : str
        What it is a part of, such as "log hazard".
    design : Design
        That of its hazard.
    to_raw : matrix of shape (raw, p)
        The hazard's raw coefficients per unit of each of the term's parameters.
    params : ndarray of shape (p,)
    covariance : ndarray of shape (p, p)
    """

    term: TermRecord
    label: str
    scale: str
    design: Design
    to_raw: Floats
    params: Floats
    covariance: Floats

    @property
    def columns(self) -> SmoothColumns:
        """Its margins, and the places of their product among the raw columns."""
        return self.design.smooths[self.label]

    @property
    def effect_label(self) -> str:
        """What its values are, for the axis of a plot."""
        return f"effect on the {self.scale}"

    @cached_property
    def block(self) -> RawBlock:
        """The product of its margins and any ``by``, in the order of the raw columns."""
        first_place = self.columns.places[0, 0]
        block = next(block for block in raw_blocks(self.design) if first_place in block.places)
        first_factor = block.factors[0]
        if isinstance(first_factor, LaggedSum):
            # The term is shown for one dose at one lag, and not summed over a history.
            return RawBlock(weight_factors(first_factor), block.places)
        return block

    @cached_property
    def _covariance_root(self) -> Floats:
        return covariance_root(self.covariance)

    def estimates(
        self, functions: Floats, places: Ints, order: Ints | slice = slice(None)
    ) -> Estimates:
        """The term's values ``X b``, with the standard errors ``sqrt(diag(X V X'))``.

        Here b holds the term's parameters, V is their covariance, and X is their design.

        Parameters
        ----------
        functions : ndarray of shape (points, m)
            Some raw columns at each point. The others count as zero.
        places : ndarray of shape (m,)
            The places of those columns among the hazard's raw ones.
        order : ndarray, optional
            The point of each value, if some points recur.

        Returns
        -------
        Estimates
        """
        design = functions @ self.to_raw[places]
        value = design @ self.params
        spread = design @ self._covariance_root
        error = np.linalg.norm(spread, axis=1)
        simulate = partial(_simulate, value, spread, order)
        return Estimates(value[order], error[order], "identity", simulate)

    def at(self, frame: pd.DataFrame, time_names: Sequence[str]) -> Estimates:
        """The term in the rows of a frame, which holds any time under one of `time_names`."""
        expressions = [factor.expression for factor in self.block.factors]
        needed = sorted(self.block.columns)
        table = read_table(frame, needed, "exog", columns_that_may_be_missing(expressions))
        times = self._read_times(frame, time_names)
        # Equal rows are computed once, or a whole registry would take an array of rows by areas.
        all_rows = np.arange(len(table))
        repeated = repeats([*table.columns.values(), times], len(table))
        examples, order = repeated or (all_rows, all_rows)
        points = Evaluator(table.take(examples), times[examples], len(examples))
        functions = points.product(self.block.factors)
        self._warn_of_extrapolation(table, times)
        return self.estimates(functions, self.block.places, order)

    def _read_times(self, frame: pd.DataFrame, time_names: Sequence[str]) -> Floats:
        if not self.block.timed:
            return np.zeros(len(frame))
        time_columns = [name for name in time_names if name in frame.columns]
        if not time_columns:
            raise ValueError(
                f"{self.term.label} changes with time: give exog a column named "
                f"{' or '.join(map(repr, time_names))}."
            )
        return times_in_columns(frame, time_columns, "exog")[:, 0]

    def _warn_of_extrapolation(self, table: Table, times: Floats) -> None:
        margins = self.columns.margins
        # A cycle is as well known in any later turn.
        expressions = [margin.expression for margin in margins if margin.spline.period is None]
        if any(expression.timed and not expression.columns for expression in expressions):
            warn_of_extrapolation(self.design.span, times.min(), times, cumulative=False)
        for coverage in self.design.coverage:
            if coverage.variables.label == self.label:
                warn_of_far_points(coverage, table, times)
        for total in self.design.time.lagged_sums:
            # A weight curve may be asked for per unit of dose, however small the doses were.
            if total.expression.text == self.label and total.dose_spline is not None:
                warn_of_far_doses(total, np.asarray(table[total.dose], dtype=float))


def _term_of(
    label: str, places: Ints, terms: Sequence[TermRecord], record: FitRecord
) -> TermRecord:
    """The term of the smooth `label`, among those that move the raw coefficients at `places`."""
    moving = [term for term in terms if abs(record.design[places.ravel()][:, term.columns]).sum()]
    return next(term for term in moving if term.label == label or term.label.endswith(f":{label}"))


def fitted_smooths(record: FitRecord, quantities: Quantities) -> list[FittedSmooth]:
    """The smooths of all a model's hazards. One that several have in common comes once."""
    terms = [term for term in record.terms if term.kind == "smooth"]
    smooths: list[FittedSmooth] = []
    for key, hazard in quantities.hazards.items():
        for label, columns in hazard.design.smooths.items():
            term = _term_of(label, columns.places + hazard.columns.start, terms, record)
            if any(smooth.term is term for smooth in smooths):
                continue
            smooth = FittedSmooth(
                term=term,
                label=label,
                scale=quantities.scale_of(key),
                design=hazard.design,
                to_raw=record.design[hazard.columns, term.columns],
                params=record.params[term.columns],
                covariance=record.covariance[term.columns, term.columns],
            )
            smooths.append(smooth)
    if not smooths:
        raise ValueError(
            "The model has no s(), te() or ti() term, nor cumulative(). For its other terms, use "
            "params, get_contrast or get_prediction."
        )
    return smooths


def _spelling(label: str) -> str:
    """A label without the spaces and the kind of quotes, which a formula is free to choose."""
    return re.sub(r"\s", "", label).replace('"', "'")


def find_smooth(smooths: Sequence[FittedSmooth], name: Any) -> FittedSmooth:
    """The smooth with this label, or else the only one whose label starts in this way."""
    labels = [smooth.term.label for smooth in smooths]
    if not isinstance(name, str):
        raise TypeError(f"term must be one of the labels {listing(labels, 20)}, not {show(name)}.")
    if name in labels:
        return smooths[labels.index(name)]
    start = _spelling(name)
    matches = [smooth for smooth in smooths if _spelling(smooth.term.label).startswith(start)]
    if not matches:
        raise ValueError(
            f"No smooth has a label that starts with {name!r}. The smooths are "
            f"{listing(labels, 20)}."
        )
    if len(matches) > 1:
        candidates = listing((smooth.term.label for smooth in matches), 20)
        raise ValueError(f"Several labels start with {name!r}: {candidates}. Give more of one.")
    return matches[0]


class TermEffects(Predicting):
    """The single terms of a results class."""

    def get_term(self, term: str, exog: Any) -> PredictionResults:
        """One smooth's part of the log hazard, with a symmetric interval.

        A smooth averages zero over the fitted rows, unless ``by=`` is a number: then the result
        is that number times the curve. So it compares a row with the average, and its interval
        leaves out the error of the intercept. To compare two rows, use `get_contrast`.

        Of ``cumulative(x, ...)`` it gives the weight curve: the log hazard ratio of a dose, in the
        column x, after the time in the column ``lag``. For episodes that is per unit of their
        duration. It is zero outside the window of lags.

        Parameters
        ----------
        term : str
            A smooth's label in the summary, or a start that only one has, such as ``"s(age"``.
            In a model of several hazards, a label starts with that of its hazard.
        exog : DataFrame or dict
            The term's own columns. If it involves time, also a column named ``t`` or like the
            response's time, on the clock of the term's hazard.

        Returns
        -------
        PredictionResults
            With one value for each row of `exog`.
        """
        quantities = self._engine.quantities
        smooth = find_smooth(fitted_smooths(self._record, quantities), term)
        frame = as_frame(exog, "exog")
        estimates = smooth.at(frame, quantities.time_names)
        time = next((name for name in quantities.time_names if name in frame.columns), None)
        return PredictionResults(
            frame.reset_index(drop=True),
            estimates,
            f"effect of {smooth.term.label}",
            time,
            time_label=self._time_label,
            null_value=0.0,
        )
