"""Spells at risk of one process, ready to be evaluated.

The *local* coefficients of a row, of shape (rows, depth) for all rows, are those of its log
hazard on the functions of time, once its covariates are multiplied in.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from smsurv._types import Bools, Floats, Ints
from smsurv.hazard._features import group_sums
from smsurv.hazard._predictor import Points, Predictor
from smsurv.hazard._rows import FactoredDesign, Moments
from smsurv.hazard._rules import Integral, Rule
from smsurv.hazard._values import Values
from smsurv.likelihood._events import CensoredEvents, CensoredExcessEvents, EventTerms, ExcessEvents


@dataclass(frozen=True, eq=False)
class Exposure:
    """Pieces of the rows' follow-up, on each of which a known rate multiplies the hazard.

    Attributes
    ----------
    index : ndarray of shape (pieces,)
        The row that each piece belongs to.
    start, stop, rate : ndarray of shape (pieces,)
    """

    index: Ints
    start: Floats
    stop: Floats
    rate: Floats


@dataclass(frozen=True, eq=False)
class ScaledIntegral:
    """Each row's sum, over its pieces, of the rate times the integral of the hazard."""

    pieces: Integral
    exposure: Exposure

    def __call__(
        self,
        local: Floats,
        order: int = 2,
        tilt: Floats | None = None,
        linear_tilt: Floats | None = None,
    ) -> Values:
        """One value per row. The arguments are those of any `Integral`."""
        by_piece = self.pieces(local, order, tilt, linear_tilt)
        rate = self.exposure.rate
        gradient = by_piece.local_sums(rate)
        moments = by_piece.moments
        if moments is not None:
            by_row = group_sums(moments.values, self.exposure.index, len(local), rate)
            moments = Moments(by_row, moments.table)
        # The first function of time is the constant, so that derivative is the integral itself.
        value = gradient[:, 0].copy()
        return Values(by_piece.rows, None, value, gradient, moments)


def integral(
    rule: Rule, rows: FactoredDesign, start: Floats, stop: Floats, exposure: Exposure | None = None
) -> Integral:
    """Each row's cumulative hazard over (start, stop], which `exposure` may cut up and scale."""
    if exposure is None:
        return rule.over(rows, start, stop)
    pieces = rule.over(rows, exposure.start, exposure.stop, exposure.index)
    return ScaledIntegral(pieces, exposure)


def _exact_and_censored(at_exact: Points, over_intervals: Integral, local: Floats) -> Values:
    """The log hazards at the exact events, then the log cumulative hazards of the others.

    For a cumulative hazard H, the gradient of ``log H`` is ``g = H' / H``, and its Hessian is
    ``H'' / H - g g'``. The first term goes in the moments, and the second in the bend.

    Parameters
    ----------
    at_exact : Points
        Gives the log hazards at the exact events.
    over_intervals : Integral
        Gives the cumulative hazards over the intervals that hold the other events.
    local : ndarray of shape (rows, depth)

    Returns
    -------
    Values
        One value per event.
    """
    log_hazard = at_exact(local)
    cumhaz = over_intervals(local)
    assert cumhaz.moments is not None
    assert log_hazard.index is not None and cumhaz.index is not None
    exact_count = len(log_hazard.value)

    log_cumhaz_gradient = cumhaz.local / cumhaz.value[:, None]
    relative_moments = cumhaz.moments.values / cumhaz.value[:, None]
    moments = np.pad(relative_moments, ((exact_count, 0), (0, 0)))

    if log_hazard.bend is None:
        exact_vectors = log_hazard.local
        exact_factors = np.zeros(exact_count)
    else:
        exact_vectors, exact_factors = log_hazard.bend
    bend_vectors = np.vstack([exact_vectors, log_cumhaz_gradient])
    bend_factors = np.append(exact_factors, -np.ones(len(log_cumhaz_gradient)))

    return Values(
        cumhaz.rows,
        np.concatenate([log_hazard.index, cumhaz.index]),
        np.concatenate([log_hazard.value, np.log(cumhaz.value)]),
        np.vstack([log_hazard.local, log_cumhaz_gradient]),
        Moments(moments, cumhaz.moments.table),
        (bend_vectors, bend_factors),
    )


@dataclass(frozen=True, eq=False)
class Spells:
    """Rows at risk on (start, stop], some ending in an event.

    Attributes
    ----------
    rows : FactoredDesign
        Their covariates.
    events : ndarray of shape (events,)
        The rows with an event.
    at_events, cumhaz : callable
        Functions of the local coefficients: the x of `EventTerms` at those events, and the
        cumulative hazard over every row.
    rule : Rule
        How the hazard is integrated.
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
        """Tabulate everything about some spells that does not depend on the coefficients.

        Parameters
        ----------
        predictor : Predictor
            The form of the hazard.
        rule : Rule
            How to integrate it.
        rows : FactoredDesign
            The covariates.
        start, stop : ndarray of shape (rows,)
            The time at risk.
        event : ndarray of bool, of shape (rows,)
        exposure : Exposure, optional
            Known rates that multiply the hazard.
        expected : ndarray of shape (rows,), optional
            Known rates that add to the hazard: at exit, or integrated over an event's interval.
        until : ndarray of shape (rows,), optional
            Where it is later than `stop`, the event is known only to lie in (stop, until].

        Returns
        -------
        Spells
        """
        cumhaz = integral(rule, rows, start, stop, exposure)
        exact = np.flatnonzero(event if until is None else event & (until == stop))
        at_exact = predictor.log_hazard(rows, stop[exact], exact)
        if until is None or not np.any(until > stop):
            terms = None if expected is None else ExcessEvents.of(expected[exact])
            return cls(rows, exact, at_exact, cumhaz, rule, terms, predictor.log_linear)

        censored = np.flatnonzero(until > stop)
        events = np.concatenate([exact, censored])
        over_intervals = rule.over(rows, stop[censored], until[censored], censored)
        at_events = partial(_exact_and_censored, at_exact, over_intervals)
        censored_terms = CensoredEvents(exact=np.arange(len(events)) < len(exact))
        if expected is None:
            return cls(rows, events, at_events, cumhaz, rule, censored_terms, log_linear=False)
        excess_terms = CensoredExcessEvents(ExcessEvents.of(expected[events]), censored_terms)
        return cls(rows, events, at_events, cumhaz, rule, excess_terms, log_linear=False)
