"""The known mortality of the population, beside which an excess hazard is modelled."""

from dataclasses import dataclass

import numpy as np

from smsurv._types import Floats, Ints
from smsurv.lifetable._rates import Lives
from smsurv.likelihood._spells import Exposure
from smsurv.response._survival import Survival


@dataclass(frozen=True, eq=False)
class PopulationRates:
    """The population's hazard for each row.

    Attributes
    ----------
    at_exit : ndarray of shape (nobs,)
        The hazard at each row's stop.
    lives : Lives or None
        The hazard at every time, if it comes from a life table.
    additive : bool
        Whether the model's hazard is added to the population's, or multiplies it.
    """

    at_exit: Floats
    lives: Lives | None
    additive: bool

    def take(self, rows: Ints) -> "PopulationRates":
        """The rates of some rows."""
        lives = None if self.lives is None else self.lives.take(rows)
        return PopulationRates(self.at_exit[rows], lives, self.additive)

    def exposure(self, rows: Ints, start: Floats, stop: Floats) -> Exposure:
        """The follow-up of some rows, in pieces on which the hazard is constant."""
        if self.lives is None:
            return Exposure(np.arange(len(rows)), start, stop, self.at_exit[rows])
        return Exposure(*self.lives.take(rows).pieces(start, stop))

    def expected_events(self, survival: Survival, weights: Floats) -> float:
        """The deaths that these rates alone would give. Rates known only at exit overstate them."""
        start = survival.start
        length = survival.stop - start
        if self.lives is None:
            return float(weights @ (self.at_exit * length))
        # Three Gauss-Legendre nodes per row: over a cohort, their errors on the steps cancel.
        nodes, node_weights = np.polynomial.legendre.leggauss(3)
        mean_rate = np.zeros(len(start))
        for node, weight in zip(nodes, node_weights, strict=True):
            mean_rate += weight / 2 * self.lives.rate(start + length * (node + 1) / 2)
        return float(weights @ (mean_rate * length))
