"""Spells at risk of one process, ready to be evaluated."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from smsurv._types import Bools, Floats, Ints
from smsurv.hazard._features import group_sums
from smsurv.hazard._predictor import Points, Predictor
from smsurv.hazard._rows import FactoredDesign, Moments
from smsurv.hazard._rules import Integral, Rule
from smsurv.hazard._values import Values
from smsurv.likelihood._events import CensoredEvents, EventTerms, ExcessEvents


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
    rule: Rule, rows: FactoredDesign, start: Floats, stop: Floats, exposure: Exposure | None = None
) -> Integral:
    """Each row's cumulative hazard over (start, stop], which `exposure` may cut up and scale."""
    if exposure is None:
        return rule.over(rows, start, stop)
    return ScaledIntegral(rule.over(rows, exposure.start, exposure.stop, exposure.index), exposure)


def _censored(exact: Points, within: Integral, local: Floats) -> Values:
    """The log hazards of the exact events, then the log cumulative hazards of the others."""
    points, spans = exact(local), within(local)
    assert spans.moments is not None and points.index is not None and spans.index is not None
    size, shares = len(points.value), spans.local / spans.value[:, None]
    bend = (points.local, np.zeros(size)) if points.bend is None else points.bend
    moments = np.pad(spans.moments.values / spans.value[:, None], ((size, 0), (0, 0)))
    return Values(
        spans.rows,
        np.concatenate([points.index, spans.index]),
        np.concatenate([points.value, np.log(spans.value)]),
        np.vstack([points.local, shares]),
        Moments(moments, spans.moments.table),
        (np.vstack([bend[0], shares]), np.append(bend[1], -np.ones(len(shares)))),
    )


@dataclass(frozen=True, eq=False)
class Spells:
    """Rows at risk on (start, stop], some ending in an event.

    Attributes
    ----------
    events : ndarray
        The rows with an event.
    at_events, cumhaz
        Functions of the local coefficients: the x of `EventTerms` at those events, and the
        cumulative hazard over every row.
    terms : EventTerms or None
        None if an event adds its log hazard.
    log_linear : bool
        Whether x and the log hazard are linear in the coefficients.
    """

    rows: FactoredDesign
    events: Ints
    at_events: Points
    cumhaz: Integral
    rule: Rule
    terms: EventTerms | None
    log_linear: bool

    @classmethod
    def prepare(
        cls,
        predictor: Predictor,
        rule: Rule,
        rows: FactoredDesign,
        start: Floats,
        stop: Floats,
        event: Bools,
        *,
        exposure: Exposure | None = None,
        expected: Floats | None = None,
        until: Floats | None = None,
    ) -> "Spells":
        """`expected` are additive rates at exit. With `until`, an event is in (stop, until]."""
        cumhaz = integral(rule, rows, start, stop, exposure)
        vague = np.zeros(0, dtype=np.intp) if until is None else np.flatnonzero(until > stop)
        exact = np.flatnonzero(event if until is None else event & (until == stop))
        at_events = predictor.log_hazard(rows, stop[exact], exact)
        if until is None or not len(vague):
            terms = None if expected is None else ExcessEvents.of(expected[exact])
            return cls(rows, exact, at_events, cumhaz, rule, terms, predictor.log_linear)
        events, within = (
            np.concatenate([exact, vague]),
            rule.over(rows, stop[vague], until[vague], vague),
        )
        censored = CensoredEvents(np.arange(len(events)) < len(exact))
        return cls(
            rows, events, partial(_censored, at_events, within), cumhaz, rule, censored, False
        )
