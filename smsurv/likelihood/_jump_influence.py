"""How each row moves the jumps of a step baseline, at fixed coefficients.

The influences form a matrix of rows by K event times. It is never formed: a product with it is one
sweep over the risk sets.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from smsurv._types import Floats, Ints
from smsurv.hazard._features import group_sums
from smsurv.likelihood._changing_risks import ChangingRiskSets
from smsurv.likelihood._risk_sets import Members, RiskSets


@dataclass(frozen=True, eq=False)
class JumpInfluence:
    """The derivative of each jump in the logarithm of each row's weight.

    For row i and the k-th event time it is::

        psi[i, k] = at_event[i] [i has its event at k] - weight[i, k] risk[i] compensator[k]

    Attributes
    ----------
    risk : ndarray of shape (nobs,)
    at_event : ndarray of shape (events,)
    compensator : ndarray of shape (K,)
    """

    sets: RiskSets
    risk: Floats
    at_event: Floats
    compensator: Floats

    def of_rows(self, loadings: Floats) -> Floats:
        """``psi @ loadings``: the rows' influences on c sums of jumps, (K, c) to (nobs, c)."""
        sets = self.sets
        influences = sets.time_sums(self.compensator[:, None] * loadings)
        influences *= -self.risk[:, None]
        influences[sets.events] += self.at_event[:, None] * loadings[sets.places]
        return influences

    def on_jumps(self, multipliers: Floats) -> Floats:
        """``psi.T @ multipliers``: the jumps' moves as the weights move, (nobs, c) to (K, c)."""
        sets = self.sets
        seen = group_sums(multipliers[sets.events], sets.places, len(sets.grid), self.at_event)
        return seen - self.compensator[:, None] * sets.risk_sums(self.risk, multipliers)

    def running_squares(self, clusters: Ints) -> Floats | None:
        """The sum over the clusters of their squared influences on the cumulative hazard.

        With A the running sum of the compensator, a cluster's influence is ``c - r A(t)``, where
        c and r change only as one of its rows enters, leaves or has an event. So the sum of the
        squares is ``sum(c**2) - 2 A sum(c r) + A**2 sum(r**2)``, which takes one sweep.

        Parameters
        ----------
        clusters : ndarray of shape (nobs,)

        Returns
        -------
        ndarray of shape (K,) or None
            None where the influences have no such form.
        """
        sets = self.sets
        if isinstance(sets, ChangingRiskSets):
            return None
        grid = sets.grid
        exposure = grid.running(self.compensator)
        rows, places, changes = self._changes(exposure)
        strata = grid.strata[places]
        n_strata = grid.strata[-1] + 1
        order = np.argsort(clusters[rows] * len(grid) + places)
        places = places[order]
        strata = strata[order]
        paths = clusters[rows[order]] * n_strata + strata
        c, r = pd.DataFrame(changes[order]).groupby(paths, sort=False).cumsum().to_numpy().T

        # Each pair (c, r) holds until the cluster's next change, or to the end of the stratum.
        ends = grid.bounds(n_strata)[strata + 1]
        continued = np.flatnonzero(paths[1:] == paths[:-1])
        ends[continued] = places[continued + 1]
        ones = np.ones(len(places))
        pieces = Members.of(np.arange(len(places)), ones, places, ends, len(grid))
        holding = RiskSets(len(places), grid, [pieces], sets.events, sets.places, sets.sizes)
        cc, cr, rr = holding.risk_sums(ones, np.column_stack([c * c, c * r, r * r])).T
        return cc - 2 * exposure * cr + exposure**2 * rr

    def _changes(self, exposure: Floats) -> tuple[Ints, Ints, Floats]:
        """The row and the place of each entry, exit and event, and what it adds to c and to r."""
        sets = self.sets
        (members,) = sets.members
        risk = members.scale[:, 0] * self.risk[members.rows]
        at_entry = (exposure - self.compensator)[members.first]
        # At a row's last event time, its influence is already the constant that it stays.
        final = members.last - 1
        rows = np.concatenate([members.rows, members.rows, sets.events])
        places = np.concatenate([members.first, final, sets.places])
        c = np.concatenate([risk * at_entry, -risk * exposure[final], self.at_event])
        r = np.concatenate([risk, -risk, np.zeros(len(sets.events))])
        return rows, places, np.column_stack([c, r])
