"""New rows under a cure model, whose two parts make up the one hazard of everyone."""

from collections.abc import Callable, Hashable, Mapping, Sequence

import numpy as np
from scipy.special import expit, log_expit

from smsurv._table import Table
from smsurv._types import Floats
from smsurv.prediction._dual import Dual
from smsurv.prediction._evaluator import FittedHazard, HazardEvaluator

# The keys of the two designs, which also begin their labels.
UNCURED = "uncured"
CURE = "cure"


def _log_expit(logit: Dual) -> Dual:
    """The logarithm of the chance that has this logit."""
    return logit.chain(log_expit(logit.value), expit(-logit.value))


def _expit(logit: Dual) -> Dual:
    """The chance that has this logit."""
    chance = expit(logit.value)
    return logit.chain(chance, chance * expit(-logit.value))


def _fixed_where(dual: Dual, mask: np.ndarray, value: float) -> Dual:
    """A dual with a known value, which has no gradient, where `mask` is true."""
    return dual.zero_where(mask) + np.where(mask, value, 0)


class CureEvaluator(HazardEvaluator):
    """An evaluator in which the key None stands for everyone, cured or not.

    With z the logit of being cured, and h and K the hazard of the uncured and its integral from 0,
    the chance of being cured among the event-free is ``cure(t) = expit(z + K(t))``. The hazard of
    everyone is ``h(t) (1 - cure(t))``, and its integral from s is ``log(cure(t) / cure(s))``. So
    whatever follows from one hazard, such as a life expectancy, follows from a cure model too.

    Parameters
    ----------
    hazards, table, raw, random
        As for `HazardEvaluator`. Predictions for the uncured need no design of the cure.
    end_of_risk : float
        The time from which h and K are infinite.
    """

    def __init__(
        self,
        hazards: Mapping[Hashable, FittedHazard],
        table: Table,
        raw: Floats,
        random: bool,
        end_of_risk: float,
    ) -> None:
        super().__init__(hazards, table, raw, random=random)
        self._end_of_risk = end_of_risk
        # The divisor of the hazard is read only before the end.
        self._last_time = np.nextafter(end_of_risk, 0)

    def _at_risk(self, times: Floats) -> Floats:
        """The times, or for those from the cure time on, the last one before it."""
        return np.minimum(times, self._last_time)

    def _finite_cumhaz(self, start: Floats, times: Floats) -> Dual:
        """K from `start`, which stops growing just before the cure time."""
        return super().cumhaz(UNCURED, self._at_risk(start), self._at_risk(times))

    def _cure_logit(self, times: Floats) -> Dual:
        """``z + K(t)``."""
        zero = np.zeros((len(times), 1))
        return super().log_hazard(CURE, zero) + self.cumhaz(UNCURED, zero, times)

    def cure(self, times: Floats) -> Dual:
        """The chance of being cured, for someone who is event-free at each of `times`."""
        return _expit(self._cure_logit(times))

    def log_hazard(self, key: Hashable, times: Floats) -> Dual:
        """The log hazard of the uncured, or of everyone."""
        is_over = times >= self._end_of_risk
        of_uncured = super().log_hazard(UNCURED, self._at_risk(times))
        if key == UNCURED:
            return _fixed_where(of_uncured, is_over, np.inf)
        return _fixed_where(of_uncured + _log_expit(-self._cure_logit(times)), is_over, -np.inf)

    def hazard(self, key: Hashable, times: Floats) -> Dual:
        """The hazard of the uncured, or of everyone."""
        of_uncured = super().hazard(UNCURED, self._at_risk(times))
        if key == UNCURED:
            return _fixed_where(of_uncured, times >= self._end_of_risk, np.inf)
        uncured = _expit(-self._cure_logit(times))
        return (of_uncured * uncured).zero_where(uncured.value == 0)

    def cumhaz(self, key: Hashable, start: Floats, times: Floats) -> Dual:
        """The cumulative hazard of the uncured, or of everyone, from `start` to each of `times`."""
        if key == UNCURED:
            cumhaz = self._finite_cumhaz(start, times)
            return _fixed_where(cumhaz, times >= self._end_of_risk, np.inf)
        log_cure = _log_expit(self._cure_logit(np.hstack([start, times])))
        return (log_cure[:, 1:] - log_cure[:, :1]).zero_where(times == start)

    def singular(self, keys: Sequence[Hashable]) -> bool:
        """Whether the hazard is not smooth at time 0."""
        return super().singular([UNCURED])

    def cuts(
        self, keys: Sequence[Hashable], start: Floats, times: Floats, graded: bool = True
    ) -> Floats:
        """The cuts of the hazard of the uncured. From the cure time on there are none."""
        return super().cuts([UNCURED], self._at_risk(start), self._at_risk(times), graded)

    def edges(
        self, start: Floats, times: Floats, cuts: Floats, decay: Callable[[Floats], Floats] | None
    ) -> Floats:
        """Panels that are also short enough for the survival of the uncured.

        That of everyone falls only to the cure fraction, so its small fall can hide a steep one.
        """
        edges = super().edges(start, times, cuts, lambda at: self._finite_cumhaz(start, at).value)
        return super().edges(start, times, edges, decay)
