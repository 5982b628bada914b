"""Spells at risk of one process, ready to be evaluated."""

from dataclasses import dataclass

import numpy as np

from smsurv._types import Bools, Floats, Ints
from smsurv.hazard._features import group_sums
from smsurv.hazard._predictor import Points, Predictor
from smsurv.hazard._rows import Moments, Rows
from smsurv.hazard._rules import Integral, Rule
from smsurv.hazard._values import Values


@dataclass(frozen=True, eq=False)
class Exposure:
    """Pieces of the rows' follow-up, on each of which a known rate multiplies the hazard."""

    index: Ints
    start: Floats
    stop: Floats
    rate: Floats


@dataclass(frozen=True, eq=False)
class ScaledIntegral:
    """Each row's sum of rates times the integrals over its pieces."""

    pieces: Integral
    exposure: Exposure

    def __call__(self, local: Floats, order: int = 2, tilt: Floats | None = None) -> Values:
        values, index, rate = (
            self.pieces(local, order, tilt),
            self.exposure.index,
            self.exposure.rate,
        )
        gradient, moments = values.local_sums(rate), values.moments
        if moments is not None:
            moments = Moments(group_sums(moments.values, index, len(local), rate), moments.table)
        return Values(values.rows, None, gradient[:, 0].copy(), gradient, moments)


def integral(
    rule: Rule, rows: Rows, start: Floats, stop: Floats, exposure: Exposure | None = None
) -> Integral:
    """Each row's cumulative hazard over (start, stop], which `exposure` may cut up and scale."""
    if exposure is None:
        return rule.over(rows, start, stop)
    return ScaledIntegral(rule.over(rows, exposure.start, exposure.stop, exposure.index), exposure)


@dataclass(frozen=True, eq=False)
class Spells:
    """Rows at risk on (start, stop], some ending in an event.

    Attributes
    ----------
    events : ndarray
        The rows with an event.
    log_hazard, cumhaz
        Functions of the local coefficients: at those events, and over every row.
    """

    rows: Rows
    events: Ints
    log_hazard: Points
    cumhaz: Integral
    rule: Rule
    log_linear: bool

    @classmethod
    def prepare(
        cls,
        predictor: Predictor,
        rule: Rule,
        rows: Rows,
        start: Floats,
        stop: Floats,
        event: Bools,
        exposure: Exposure | None = None,
    ) -> "Spells":
        events = np.flatnonzero(event)
        cumhaz = integral(rule, rows, start, stop, exposure)
        log_hazard = predictor.log_hazard(rows, stop[events], events)
        return cls(rows, events, log_hazard, cumhaz, rule, predictor.log_linear)
