"""The known mortality of the population, beside which an excess hazard is modelled."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import exprel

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
        The hazard at each row's stop, or its mean over the interval that holds the row's event.
    lives : Lives or None
        The hazard at every time, if it comes from a life table.
    additive : bool
        Whether the model's hazard is added to the population's, or multiplies it.
    interval_lengths : ndarray of shape (nobs,) or None
        The length of the interval that holds each row's event, and zero if there is none.
    """

    at_exit: Floats
    lives: Lives | None
    additive: bool
    interval_lengths: Floats | None = None

    @classmethod
    def of_table(cls, lives: Lives, survival: Survival, additive: bool) -> "PopulationRates":
        """The rates that a life table gives to some rows."""
        at_exit = lives.rate(survival.stop)
        if survival.until is None:
            return cls(at_exit, lives, additive)
        lengths = survival.until - survival.stop
        cumhaz = lives.cumulative(survival.stop[:, None], survival.until[:, None])[:, 0]
        np.divide(cumhaz, lengths, out=at_exit, where=lengths > 0)
        return cls(at_exit, lives, additive, lengths)

    @cached_property
    def beside_events(self) -> Floats:
        """The rate at each exact event, or its integral over the interval of any other."""
        lengths = self.interval_lengths
        if lengths is None:
            return self.at_exit
        return np.where(lengths > 0, self.at_exit * lengths, self.at_exit)

    def take(self, rows: Ints) -> "PopulationRates":
        """The rates of some rows."""
        lives = None if self.lives is None else self.lives.take(rows)
        lengths = None if self.interval_lengths is None else self.interval_lengths[rows]
        return PopulationRates(self.at_exit[rows], lives, self.additive, lengths)

    def exposure(self, rows: Ints, start: Floats, stop: Floats) -> Exposure:
        """The follow-up of some rows, in pieces on which the hazard is constant."""
        if self.lives is None:
            return Exposure(np.arange(len(rows)), start, stop, self.at_exit[rows])
        return Exposure(*self.lives.take(rows).pieces(start, stop))

    def expected_events(self, survival: Survival, weights: Floats) -> float:
        """The deaths that these rates alone would give. Rates known only at exit overstate them."""
        start = survival.start
        length = survival.time_at_risk
        if self.lives is None:
            return float(weights @ (self.at_exit * length))
        # Three Gauss-Legendre nodes per row: over a cohort, their errors on the steps cancel.
        nodes, node_weights = np.polynomial.legendre.leggauss(3)
        mean_rate = np.zeros(len(start))
        for node, weight in zip(nodes, node_weights, strict=True):
            mean_rate += weight / 2 * self.lives.rate(start + length * (node + 1) / 2)
        return float(weights @ (mean_rate * length + self._expected_in_intervals()))

    def _expected_in_intervals(self) -> Floats | float:
        """The mean cumulative hazard from each left bound to a death under these rates alone.

        With P the cumulative hazard over the whole interval, that is ``1 - P / (exp(P) - 1)``.
        """
        if self.interval_lengths is None:
            return 0.0
        return 1 - 1 / exprel(self.at_exit * self.interval_lengths)
