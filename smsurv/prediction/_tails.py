"""How an excess hazard continues past the follow-up: the arguments ``tail`` and ``tail_start``."""

from collections.abc import Hashable
from dataclasses import dataclass
from numbers import Real

import numpy as np

from smsurv._messages import check_choice, show
from smsurv._types import Floats
from smsurv.prediction._dual import Dual
from smsurv.prediction._evaluator import HazardEvaluator
from smsurv.prediction._one_hazard import HazardView
from smsurv.prediction._quantity import Formula, Request

TAIL_CHOICES = (
    "tail='model' if the formula continues, tail='constant' if the hazard keeps its value at "
    "tail_start, or tail='zero' if there is none from then on"
)


def read_tail_start(request: Request, last_follow_up: float) -> float | None:
    """The time from which the request's tail applies, or None if it states no tail."""
    given = request.tail_start
    if request.tail is None:
        if given is not None:
            raise ValueError(
                f"tail_start= needs a tail for the excess hazard: pass {TAIL_CHOICES}."
            )
        return None
    check_choice("tail", request.tail, ("model", "constant", "zero"))
    if given is None:
        return last_follow_up
    if not isinstance(given, Real) or isinstance(given, bool) or not 0 <= float(given) < np.inf:
        raise ValueError(
            f"tail_start must be one finite time, not below 0 and in the unit of follow-up, but it "
            f"is {show(given)}."
        )
    return float(given)


@dataclass(frozen=True, eq=False)
class WithTail:
    """A hazard h up to the time ``tau``, and after it the constant c: ``h(tau)`` or zero.

    Its cumulative hazard from s to t is::

        H(min(t, tau)) - H(min(s, tau)) + c (max(t, tau) - max(s, tau))

    Each public method is a `Formula`.

    Attributes
    ----------
    view : HazardView
        The hazard h, as the frailty leaves it.
    tail_start : float
        The time ``tau``.
    vanishes : bool
        Whether c is zero.
    """

    view: HazardView
    tail_start: float
    vanishes: bool

    @property
    def key(self) -> Hashable:
        return self.view.key

    def _until_tail(
        self, formula: Formula, evaluator: HazardEvaluator, start: Floats, times: Floats
    ) -> Dual:
        """A formula of the hazard itself, with the clock stopped where the tail starts."""
        return formula(
            evaluator, np.minimum(start, self.tail_start), np.minimum(times, self.tail_start)
        )

    def _rate(
        self, rate: Formula, evaluator: HazardEvaluator, start: Floats, times: Floats
    ) -> Dual:
        values = self._until_tail(rate, evaluator, start, times)
        return values.zero_where(times > self.tail_start) if self.vanishes else values

    def _integral(
        self,
        integral: Formula,
        rate: Formula,
        evaluator: HazardEvaluator,
        start: Floats,
        times: Floats,
    ) -> Dual:
        before_tail = self._until_tail(integral, evaluator, start, times)
        if self.vanishes:
            return before_tail
        last_rate = self._until_tail(rate, evaluator, start, np.full(start.shape, self.tail_start))
        time_in_tail = np.maximum(times, self.tail_start) - np.maximum(start, self.tail_start)
        return before_tail + (last_rate * time_in_tail).zero_where(time_in_tail == 0)

    def log_hazard(self, evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
        """The logarithm of `hazard`."""
        values = self._rate(self.view.log_hazard, evaluator, start, times)
        if not self.vanishes:
            return values
        return values + np.where(times > self.tail_start, -np.inf, 0)

    def hazard(self, evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
        """``h(t)``, and then c."""
        return self._rate(self.view.hazard, evaluator, start, times)

    def cumhaz(self, evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
        """The integral of `hazard` from the start."""
        return self._integral(self.view.cumhaz, self.view.hazard, evaluator, start, times)

    def intensity(self, evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
        """The rate of events that remove nobody, with the same tail."""
        return self._rate(self.view.intensity, evaluator, start, times)

    def mean(self, evaluator: HazardEvaluator, start: Floats, times: Floats) -> Dual:
        """The integral of `intensity` from the start."""
        return self._integral(self.view.mean, self.view.intensity, evaluator, start, times)
