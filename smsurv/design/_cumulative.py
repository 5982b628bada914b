"""Learning the term ``cumulative()``."""

from collections import ChainMap
from collections.abc import Hashable
from dataclasses import dataclass, field, replace

import numpy as np
from statsmodels.tools.sm_exceptions import SpecificationWarning

from smsurv._messages import listing, show, warn
from smsurv._types import Floats
from smsurv.design._arguments import checked_size, read_flag
from smsurv.design._factors import Evaluator, Factor, Margin, Numeric
from smsurv.design._lagged_sums import LaggedSum
from smsurv.design._limits import check_width
from smsurv.design._terms import Smooth, Training
from smsurv.formula._calls import Call, subject_expression
from smsurv.formula._exposures import (
    ExposureRecords,
    has_rounded_ids,
    warn_of_misspelt_ids,
    warn_of_rounded_ids,
)
from smsurv.formula._expression import Expression
from smsurv.formula._namespace import increasing
from smsurv.smooth._lags import DoseSpline, LagSpline
from smsurv.smooth._splines import MIN_NATURAL_SIZE
from smsurv.smooth._tensor import SmoothSpace

# The name under which get_term takes the lag.
LAG = "lag"
# The default number of knots of the lag.
_LAG_KNOTS = 10
# A window may well be generous. If the data reach less than this share of it, it is a mistake.
_LEAST_SHARE_SEEN = 2 / 3


@dataclass(frozen=True, eq=False)
class CumulativeSmooth(Smooth):
    """A smooth of the lag and the dose, whose columns are its sums over each subject's records.

    A weight curve has the form of ``s(lag, by=dose)``, and a surface that of ``te(lag, dose)``.
    """

    total: LaggedSum = field(kw_only=True)

    @property
    def factors(self) -> tuple[Factor, ...]:
        return (self.total,)


def _lag_margin(total: LaggedSum) -> Margin:
    return Margin(Expression.of_column(LAG), total.lag_spline)


def _dose_factor(total: LaggedSum) -> Numeric | Margin:
    dose = Expression.of_column(total.dose)
    return Numeric(dose) if total.dose_spline is None else Margin(dose, total.dose_spline)


def weight_factors(total: LaggedSum) -> tuple[Factor, ...]:
    """The factors whose product has the term's columns for one dose at one lag."""
    return _lag_margin(total), _dose_factor(total)


def _lag_knots(call: Call, training: Training) -> Floats:
    """All the knots as listed, or else `k` equidistant ones between the two ends."""
    lags = increasing(training.option(call.arguments["lags"]), f"In {call.label}, the lags", 2)
    if lags[0] < 0:
        raise ValueError(
            f"In {call.label}, the lags start at {show(lags[0])}, so a dose would act before it "
            "is given. Start them at 0 or later."
        )
    k = training.option(call.arguments.get("k"))
    if len(lags) == 2:
        size = checked_size(_LAG_KNOTS if k is None else k, call.label, MIN_NATURAL_SIZE)
        return np.linspace(lags[0], lags[1], size)
    if k is not None and checked_size(k, call.label, MIN_NATURAL_SIZE) != len(lags):
        raise ValueError(
            f"In {call.label}, lags lists {len(lags)} knots, but k={k}. Leave out k, or give only "
            "the two ends of the window."
        )
    return lags


def _dose_spline(call: Call, training: Training) -> DoseSpline | None:
    listed = training.option(call.arguments.get("doses"))
    if listed is None:
        return None
    knots = increasing(listed, f"In {call.label}, the doses", MIN_NATURAL_SIZE)
    if knots[0] != 0:
        raise ValueError(
            f"In {call.label}, doses must start at 0, where the effect is zero, but they are "
            f"{listing(knots)}."
        )
    return DoseSpline(knots)


def _has_listed_id(training: Training, records: ExposureRecords) -> bool:
    return records.lists_any(training.table[records.id])


def _is_exposed_at_an_exit(training: Training, total: LaggedSum) -> bool:
    def is_exposed(rows: Evaluator) -> bool:
        return bool(rows.factor(total).any())

    return any(map(is_exposed, training.evaluators([total])))


def _misspelt_ids(training: Training, records: ExposureRecords) -> dict[Hashable, Hashable]:
    return records.misspelt_ids(training.table[records.id])


def _has_rounded_ids(training: Training, records: ExposureRecords) -> bool:
    return has_rounded_ids(training.table[records.id])


def _largest_dose(training: Training, total: LaggedSum) -> float:
    return float(total.largest_doses(training.table, training.times).max(initial=0))


def _dose_bound(total: LaggedSum, training: Training) -> float:
    """The largest dose that acts in the follow-up, rounded up to be nobody's own value."""
    largest = max(training.of_each_part(_largest_dose, total))
    second_digit = 10 ** (np.floor(np.log10(largest)) - 1)
    return float(np.ceil(largest / second_digit) * second_digit)


def _longest_lag(training: Training, total: LaggedSum) -> float:
    return total.longest_lag(training.table, training.times)


def _warn_of_unseen_lags(total: LaggedSum, training: Training) -> None:
    first, last = total.lag_spline.knots[[0, -1]]
    longest = max(training.of_each_part(_longest_lag, total))
    if longest - first < _LEAST_SHARE_SEEN * (last - first):
        warn(
            f"In {total.expression.text}, the lags run to {show(last)}, but nobody is at risk "
            f"more than {longest:.6g} after a dose. Beyond that the weight curve is extrapolated. "
            "Shorten the window, and check that it is in the unit of the follow-up.",
            SpecificationWarning,
        )


def _check_exposed(total: LaggedSum, training: Training) -> None:
    """Refuse histories that say nothing of the term."""
    label = total.expression.text
    records = total.required_records()
    if not any(training.of_each_part(_has_listed_id, records)):
        mismatch = records.describe_mismatch(training.table[records.id], "the data")
        raise ValueError(f"{label} has no record in any window. {mismatch} Write the ids alike.")
    if not any(training.of_each_part(_is_exposed_at_an_exit, total)):
        first, last = total.lag_spline.knots[[0, -1]]
        raise ValueError(
            f"{label} has no record in any window: no row ends between {show(first)} and "
            f"{show(last)} after a {total.dose!r} other than zero. The exposures run from "
            f"{records.dates.min():.6g} to {records.dates.max():.6g}, and the follow-up from "
            f"{training.span[0]:.6g} to {training.span[1]:.6g}. Put both, and the lags, on one "
            "time axis."
        )


def learn_cumulative(call: Call, records: ExposureRecords, training: Training) -> CumulativeSmooth:
    """The term of a call to ``cumulative``. It is not centred, so that zero means unexposed."""
    dose = str(training.option(call.arguments["dose"]))
    if dose == LAG:
        raise ValueError(f"In {call.label}, {LAG!r} is the name of the lag. Rename that column.")
    total = LaggedSum(
        expression=subject_expression(call.label, records),
        dose=dose,
        lag_spline=LagSpline(_lag_knots(call, training)),
        dose_spline=_dose_spline(call, training),
        episodes=records.episodes,
        records=records,
    )
    check_width(call.label, total.width)
    if any(training.of_each_part(_has_rounded_ids, records)):
        warn_of_rounded_ids(records.id, "the data")
    _check_exposed(total, training)
    warn_of_misspelt_ids(ChainMap(*training.of_each_part(_misspelt_ids, records)), "the data")
    _warn_of_unseen_lags(total, training)
    total = replace(total, dose_bound=_dose_bound(total, training))

    margins = [_lag_margin(total)]
    by = None
    dose_factor = _dose_factor(total)
    if isinstance(dose_factor, Margin):
        margins.append(dose_factor)
    else:
        by = dose_factor
    space = SmoothSpace.tensor([margin.spline for margin in margins])
    if read_flag(call, "fx", training):
        space = space.unpenalized()
    return CumulativeSmooth(call.label, margins, by, None, space, shared=False, total=total)
