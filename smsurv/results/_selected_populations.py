"""Warnings that the people whom an average is meant for differ from the rows that it counts."""

from functools import partial

import numpy as np
from statsmodels.tools.sm_exceptions import SpecificationWarning

from smsurv._messages import count, listing, warn
from smsurv._types import Bools, Floats, Ints
from smsurv.prediction._engine import PredictionEngine
from smsurv.prediction._excess import WITH_OTHER_CAUSES
from smsurv.prediction._new_rows import needed_columns, read_covariates
from smsurv.prediction._quantity import Quantities, Quantity, Request
from smsurv.response._period_rows import has_period_rows
from smsurv.results._populations import Population
from smsurv.results._rows import RowAccess

# So many rows of a level, evenly spread, show any selection that matters.
_JUDGED_ROWS = 5000
# Fewer rows than this from time 0 are no population to compare with, or to offer instead.
_FEWEST_FROM_ZERO = 30
# Late entrants matter if they move the mean survival by this much, and by more than chance would.
_LARGE_SHIFT = 0.02
_CHANCE_ERRORS = 4


def _survival_at(
    engine: PredictionEngine, survival: Quantity, population: Population, rows: Ints
) -> Floats:
    """The survival of some of a population's rows, halfway through the follow-up."""
    first, last = engine.quantities.span(survival)
    frame = population.frame.iloc[rows]
    table = read_covariates(engine.quantities, survival, frame, population.name)
    times = np.full((len(rows), 1), (first + last) / 2)
    return np.exp(-engine.values(partial(engine.rows, survival, table, first, times)))


def _is_shifted(survival: Floats, weights: Floats, from_zero: Bools) -> bool:
    """Whether the mean survival of all the rows clearly differs from that of those `from_zero`.

    The difference is ``sum_i a_i S_i``, where ``a_i`` is a row's share of all the weight less its
    share among those from zero. If entry is unrelated to S, its variance is ``Var(S) sum a_i**2``.
    """
    weights_from_zero = weights * from_zero
    contrast = weights / weights.sum() - weights_from_zero / weights_from_zero.sum()
    standard_error = survival.std() * np.linalg.norm(contrast)
    return bool(abs(contrast @ survival) > max(_LARGE_SHIFT, _CHANCE_ERRORS * standard_error))


def _may_be_period_analysis(quantities: Quantities, access: RowAccess) -> bool:
    """Whether an average is likely meant for new patients, and not for the rows as they entered."""
    choices = set(quantities.choices())
    if set(WITH_OTHER_CAUSES) <= choices:
        return True
    has_one_clock = quantities.of_first_event and quantities.selector != "transition"
    return has_one_clock and "survival" in choices and has_period_rows(access.sample())


def warn_of_selected_entrants(
    engine: PredictionEngine, access: RowAccess, population: Population, which: str = "survival"
) -> None:
    """Warn if a period analysis averages from time 0 over patients who were chosen by surviving.

    The `population` is the fitted rows, or each subject's first, and `which` is the quantity that
    is averaged.
    """
    quantities = engine.quantities
    if access.has_cells() or np.any(population.start):
        return
    if not _may_be_period_analysis(quantities, access):
        return
    survival = quantities.quantity(Request("survival"))
    curves = [survival]
    if which in WITH_OTHER_CAUSES:
        # Survivors are also younger, which matters here even if the formula does not hold age.
        curves.append(quantities.quantity(Request("overall_survival")))
    entries = access.follow_up(survival).start
    first_rows = access.first_rows()
    if first_rows is not None:
        entries = entries[np.sort(first_rows)]
    for members in population.members:
        counted = members[population.weights[members] > 0]
        rows = counted[np.unique(np.linspace(0, len(counted) - 1, _JUDGED_ROWS).astype(int))]
        from_zero = entries[rows] == 0
        if from_zero.all() or from_zero.sum() < _FEWEST_FROM_ZERO:
            continue
        weights = population.weights[rows]
        survivals = (_survival_at(engine, curve, population, rows) for curve in curves)
        if any(_is_shifted(values, weights, from_zero) for values in survivals):
            advice = "" if quantities.steps else " Check such a fit with plot_fit(which='hazard')."
            warn(
                f"This average counts {count(np.count_nonzero(entries))} that enter late, whose "
                "prognosis differs from that of the patients followed from time 0, as happens to "
                "survivors in a period analysis. For new patients, pass the rows that start at 0 "
                "as exog, or give the others no weight. To keep this average, pass all the rows "
                f"as exog.{advice}",
                SpecificationWarning,
            )
            return


def _varying_columns(population: Population, columns: list[str]) -> list[str]:
    """Those of some columns that the population holds, and that vary within a level of it."""
    return [
        name
        for name in columns
        if name in population.frame.columns
        and any(population.frame[name].iloc[rows].nunique() > 1 for rows in population.members)
    ]


def warn_of_unweighted_uncured(
    engine: PredictionEngine, quantity: Quantity, population: Population
) -> None:
    """Warn that a plain mean of a quantity of the uncured is not that of a population's uncured."""
    cure_columns = _varying_columns(population, list(quantity.cure_columns))
    if cure_columns and _varying_columns(population, needed_columns(engine.quantities, quantity)):
        warn(
            "This average takes every row to be uncured, but the chance of cure depends on "
            f"{listing(cure_columns)}. For the uncured within this population, pass weights=1 - "
            "res.predict(rows, times=[0], which='cure'). To keep this average without the "
            "warning, pass weights=np.ones(len(rows)).",
            SpecificationWarning,
        )
