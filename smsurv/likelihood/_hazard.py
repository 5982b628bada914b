"""The likelihood of independent spells, for a total or an excess hazard.

    l = sum over events of w f(x)  -  sum over rows of w H

x is the log hazard at the event, and f(x) is x, or one of the `EventTerms`.
"""

import numpy as np

from smsurv._types import Floats, Ints
from smsurv.hazard._features import product
from smsurv.hazard._values import Values
from smsurv.likelihood._block import Block, Sums
from smsurv.likelihood._spells import Spells


class HazardBlock(Block):
    """Independent spells. Equal rows may share one: `kinds` then gives each row's spell."""

    def __init__(
        self, spells: Spells, positions: Ints, weights: Floats, kinds: Ints | None = None
    ) -> None:
        self.spells, self.positions = spells, positions
        self.kinds, self.row_weights = kinds, weights
        self.weights = weights if kinds is None else np.bincount(kinds, weights)
        self.event_weights = self.weights[spells.events]
        self.analytic = spells.log_linear and not spells.rows.groups[-1].wide

    def _events(self, local: Floats) -> tuple[Values, Floats, Floats, Floats]:
        """x at the events, and their terms with two derivatives."""
        at_events, terms = self.spells.at_events(local), self.spells.terms
        x = at_events.value
        return at_events, *(terms(x) if terms else (x, np.ones_like(x), np.zeros_like(x)))

    def _terms(self, raw: Floats, order: int) -> tuple[float, Values, Values, Floats, Floats]:
        local = self.spells.rows.local(raw)
        (at_events, terms, slope, curvature), cumhaz = (
            self._events(local),
            self.spells.cumhaz(local, order),
        )
        llf = float(self.event_weights @ terms - self.weights @ cumhaz.value)
        return llf, at_events, cumhaz, slope, curvature

    def _by_row(self, values: Floats) -> Floats:
        return values if self.kinds is None else values[self.kinds]

    def loglike(self, raw: Floats) -> float:
        return self._terms(raw, 1)[0]

    def evaluate(self, raw: Floats) -> Sums:
        llf, at_events, cumhaz, share, curvature = self._terms(raw, 2)
        local = at_events.local_sums(self.event_weights * share) - cumhaz.local_sums(self.weights)
        information = self._matrix(cumhaz, at_events, curvature)
        if at_events.bend is not None:
            information -= at_events.hessian(self.event_weights * share)
        return Sums(llf, self.spells.rows.pull(local), information)

    def scores(self, raw: Floats) -> tuple[Ints, Floats]:
        _, at_events, cumhaz, share, _ = self._terms(raw, 1)
        local = self._by_row(at_events.local_sums(share) - cumhaz.local)
        return self.positions, self.spells.rows.expand(
            local * self.row_weights[:, None], self.kinds
        )

    def _matrix(self, integrals: Values, at_events: Values, derivative: Floats) -> Floats:
        """The integrals' second derivatives, less the events' outer products."""
        if self.spells.terms is None:
            return integrals.hessian(self.weights)
        return integrals.hessian(self.weights, at_events.outer(-self.event_weights * derivative))

    def _higher_terms(self, raw: Floats) -> tuple[Floats, Values, Floats, Floats, Floats]:
        """The local coefficients, the events, their third and fourth derivatives, and the table."""
        local = self.spells.rows.local(raw)
        at_events, _, share, second = self._events(local)
        table = self.spells.rule.table
        return local, at_events, second * (1 - 2 * share), second * (1 - 6 * second), table

    def information_slopes(self, raw: Floats, directions: Floats) -> Floats:
        local, at_events, third, _, table = self._higher_terms(raw)
        slopes = []
        for direction in directions:
            moved = self.spells.rows.local(direction)
            tilted = self.spells.cumhaz(local, 2, product(moved, table[:, 0].T))
            change = self.spells.at_events(moved).value
            slopes.append(self._matrix(tilted, at_events, third * change))
        return np.stack(slopes)

    def trace_derivatives(self, raw: Floats, matrix: Floats, order: int) -> tuple[Floats, ...]:
        local, at_events, third, fourth, table = self._higher_terms(raw)
        rows, events = self.spells.rows, self.spells.events
        # The events of a total hazard are linear in the coefficients, and drop out.
        needed = slice(0 if self.spells.terms is None else None)
        tilt, leverage = rows.quadratic_form(matrix, table, at_events.local[needed], events[needed])
        tilted = self.spells.cumhaz(local, order, tilt)
        gradients = tilted.local_sums(self.weights)
        if self.spells.terms is not None:
            gradients -= at_events.local_sums(self.event_weights * third * leverage)
            fourth = fourth * leverage
        if order == 1:
            return (rows.pull(gradients),)
        return rows.pull(gradients), self._matrix(tilted, at_events, fourth)

    def attributed(self, raw: Floats) -> tuple[Floats, Floats]:
        """Each row's events that are due to the modelled hazard, and its frailty, which is one."""
        events = np.zeros(len(self.weights))
        events[self.spells.events] = self._terms(raw, 1)[3]
        return self._by_row(events), np.ones(len(self.positions))
