"""The likelihood of independent spells, for a total or an excess hazard.

    l = sum over events of w f(x)  -  sum over spells of w H

w is a spell's weight and H its cumulative hazard. x is the log hazard at the event, and f(x) is
x, or one of the `EventTerms`. With primes on x and H for derivatives in the p raw coefficients,

    score       = sum of w f'(x) x'  -  sum of w H'
    information = sum of w H''  -  sum of w (f''(x) x' x'^T + f'(x) x'')
"""

from typing import NamedTuple

import numpy as np

from smsurv._ext.products import add_rows, pair_rows
from smsurv._matrices import Matrix
from smsurv._types import Floats, Ints
from smsurv.hazard._features import contiguous
from smsurv.hazard._values import Values
from smsurv.likelihood._block import Block, Sums
from smsurv.likelihood._events import Derivatives
from smsurv.likelihood._spells import Spells


class _Evaluation(NamedTuple):
    """The log-likelihood, and what it is made of: x, f(x) and H."""

    llf: float
    at_events: Values
    event_terms: Derivatives
    cumhaz: Values


def _excess_derivatives(terms: Derivatives) -> tuple[Floats, Floats]:
    """The third and fourth derivatives of an excess event's f, whose slope is logistic.

    Both are zero for the events of a total hazard, as they should be.
    """
    third = terms.curvature * (1 - 2 * terms.slope)
    fourth = terms.curvature * (1 - 6 * terms.curvature)
    return third, fourth


class HazardBlock(Block):
    """Independent spells.

    Parameters
    ----------
    spells : Spells
    positions : ndarray of shape (rows,)
        Each row's position in the sample.
    weights : ndarray of shape (rows,)
    kinds : ndarray of shape (rows,), optional
        Each row's spell, if equal rows share one. By default each row is a spell.
    event_counts : ndarray of shape (events,) or float
        The events in each spell that has any. Only a cell of a table has more than one.
    """

    def __init__(
        self,
        spells: Spells,
        positions: Ints,
        weights: Floats,
        kinds: Ints | None = None,
        event_counts: Floats | float = 1.0,
    ) -> None:
        self.spells = spells
        self.positions = positions
        self.kinds = kinds
        self.row_weights = weights
        spell_weights = weights if kinds is None else np.bincount(kinds, weights)
        self.weights = contiguous(spell_weights, dtype=float)
        self.event_counts = event_counts
        self.event_weights = event_counts * self.weights[spells.events]
        self.analytic = spells.log_linear

    def _event_terms(self, at_events: Values) -> Derivatives:
        """f(x) at each event, with two derivatives."""
        x = at_events.value
        if self.spells.terms is None:
            return Derivatives(x, np.ones_like(x), np.zeros_like(x))
        return self.spells.terms(x)

    def _evaluation(self, raw: Floats, order: int) -> _Evaluation:
        """The log-likelihood, with the derivatives of H up to `order`."""
        local = self.spells.rows.local(raw)
        at_events = self.spells.at_events(local)
        terms = self._event_terms(at_events)
        cumhaz = self.spells.cumhaz(local, order)
        llf = float(self.event_weights @ terms.value - self.weights @ cumhaz.value)
        return _Evaluation(llf, at_events, terms, cumhaz)

    def _by_row(self, values: Floats) -> Floats:
        """Give each row the value of its spell."""
        return values if self.kinds is None else values[self.kinds]

    def _first_order_sum(self, integrals: Values, at_events: Values, factors: Floats) -> Floats:
        """``sum of w integrals' - sum of w factors x'``, of shape (p,).

        That is minus the score if `factors`, with one entry per event, are the slopes of f.
        """
        local = pair_rows(self.weights[:, None], integrals.local)
        event_weights = -self.event_weights * factors
        add_rows(local, self.spells.events, event_weights, contiguous(at_events.local))
        return self.spells.rows.pull(local)

    def _second_order_sum(self, integrals: Values, at_events: Values, factors: Floats) -> Floats:
        """``sum of w integrals'' - sum of w factors x' x'^T``, of shape (p, p).

        The information and its derivatives all have this form. `factors` has one entry per event.
        """
        if self.spells.terms is None:
            return integrals.hessian(self.weights)
        return integrals.hessian(self.weights, at_events.outer(-self.event_weights * factors))

    def loglike(self, raw: Floats) -> float:
        """The log-likelihood alone."""
        return self._evaluation(raw, 1).llf

    def score(self, raw: Floats) -> Floats:
        """The score alone."""
        _, at_events, terms, cumhaz = self._evaluation(raw, 1)
        return -self._first_order_sum(cumhaz, at_events, terms.slope)

    def evaluate(self, raw: Floats) -> Sums:
        """The three sums at the top of this module."""
        llf, at_events, terms, cumhaz = self._evaluation(raw, 2)
        score = -self._first_order_sum(cumhaz, at_events, terms.slope)
        information = self._second_order_sum(cumhaz, at_events, terms.curvature)
        if at_events.bend is not None:
            information -= at_events.hessian(self.event_weights * terms.slope)
        return Sums(llf, score, information)

    def scores(self, raw: Floats) -> tuple[Ints, Floats]:
        """Each row's position, and its score ``w (f'(x) x' - H')``."""
        _, at_events, terms, cumhaz = self._evaluation(raw, 1)
        local_scores = self._by_row(
            at_events.local_sums(self.event_counts * terms.slope) - cumhaz.local
        )
        weighted_scores = local_scores * self.row_weights[:, None]
        return self.positions, self.spells.rows.expand(weighted_scores, self.kinds)

    def information_slopes(self, raw: Floats, directions: Floats) -> tuple[Matrix, ...]:
        """The derivatives of the information, for a log hazard ``X(t) @ raw``.

        Along a direction d, the hazard h is *tilted*: multiplied by ``X(t) @ d``. The derivative is
        ``sum of w integral of (X d) h X X^T  -  sum over events of w f'''(x) (X d) X X^T``.

        Parameters
        ----------
        raw : ndarray of shape (p,)
        directions : ndarray of shape (k, p)

        Returns
        -------
        tuple of k matrices of shape (p, p)
        """
        spells = self.spells
        local = spells.rows.local(raw)
        at_events = spells.at_events(local)
        third, _ = _excess_derivatives(self._event_terms(at_events))

        slopes = []
        for direction in directions:
            local_direction = spells.rows.local(direction)
            tilted = spells.cumhaz(local, 2, linear_tilt=local_direction)
            if spells.terms is None:
                slopes.append(tilted.hessian(self.weights))
                continue
            change_at_events = spells.at_events(local_direction).value
            slopes.append(self._second_order_sum(tilted, at_events, third * change_at_events))
        return tuple(slopes)

    def trace_derivatives(self, raw: Floats, matrix: Matrix, order: int) -> tuple[Matrix, ...]:
        """The derivatives of ``trace(matrix @ information)``, for a log hazard ``X(t) @ raw``.

        With the leverage ``q(t) = X(t) @ matrix @ X(t)``, that trace is
        ``sum of w integral of q h  -  sum over events of w f''(x) q``, and q is a constant in it.

        Parameters
        ----------
        raw : ndarray of shape (p,)
        matrix : ndarray or Arrow, of shape (p, p)
        order : {1, 2}

        Returns
        -------
        tuple of ndarray
            The gradient, of shape (p,), and for order 2 the Hessian, of shape (p, p).
        """
        spells = self.spells
        table = spells.rule.table
        local = spells.rows.local(raw)
        if spells.terms is None:
            # The events of a total hazard are linear in the coefficients, and drop out.
            no_points = np.empty((0, spells.rows.depth))
            tilt, _ = spells.rows.quadratic_form(matrix, table, no_points, spells.events[:0])
            tilted = spells.cumhaz(local, order, tilt)
            gradient = spells.rows.pull(pair_rows(self.weights[:, None], tilted.local))
            return (gradient,) if order == 1 else (gradient, tilted.hessian(self.weights))

        at_events = spells.at_events(local)
        third, fourth = _excess_derivatives(spells.terms(at_events.value))
        tilt, leverage = spells.rows.quadratic_form(matrix, table, at_events.local, spells.events)
        tilted = spells.cumhaz(local, order, tilt)
        gradient = self._first_order_sum(tilted, at_events, third * leverage)
        if order == 1:
            return (gradient,)
        return gradient, self._second_order_sum(tilted, at_events, fourth * leverage)

    def attributed(self, raw: Floats) -> tuple[Floats, Floats]:
        """Each row's events that are due to the modelled hazard, and its frailty, which is one."""
        events = np.zeros(len(self.weights))
        events[self.spells.events] = self.event_counts * self._evaluation(raw, 1).event_terms.slope
        return self._by_row(events), np.ones(len(self.positions))
