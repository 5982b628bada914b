"""The cure time tau, by which all the uncured have had the event.

A spline can mimic cure by falling to zero, and then only its penalty tells the two parts of the
model apart. So the hazard of the uncured is divided by ``1 - t / tau``, which makes its integral
infinite at tau. To the predictor that divisor is one more offset.
"""

from collections.abc import Iterator
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import SpecificationWarning

from smsurv._messages import show, warn
from smsurv._types import Floats
from smsurv.design._build import BuiltHazard
from smsurv.design._kinks import Kink
from smsurv.estimation._population import PopulationRates
from smsurv.formula._expression import Expression
from smsurv.formula._parse import RightSide, parse_right
from smsurv.formula._resolve import Scope
from smsurv.formula._syntax import TIME
from smsurv.response._sample import Sample
from smsurv.response._survival import Survival

# Each panel of the quadrature covers half of what is left before the cure time, this many times.
# A time that is nearer still, within a billionth, is the cure time but for rounding.
_HALVINGS = 30
# A count of deaths is taken to exceed its expectation from this many standard deviations on.
_CHANCE_DEVIATIONS = 4
_LOG_OF_TIME = (f"log({TIME})", f"np.log({TIME})")


def read_cure_time(cure_time: Any) -> float:
    """The argument ``cure_time``. Without one, the uncured may last for ever: it is infinite."""
    if cure_time is None:
        return np.inf
    is_number = isinstance(cure_time, Real) and not isinstance(cure_time, bool)
    if not (is_number and 0 < float(cure_time) < np.inf):
        raise ValueError(
            f"cure_time must be one positive, finite number, in the unit of follow-up, not "
            f"{show(cure_time)}."
        )
    return float(cure_time)


def end_of_risk(cure_time: float) -> float:
    """The earliest time that counts as the cure time."""
    return cure_time * (1 - 0.5**_HALVINGS)


def _flexible_terms(right: RightSide) -> Iterator[str]:
    """The terms in which time enters otherwise than as ``log(t)``."""
    for label, factor in right.factors.items():
        if factor.timed and factor.source not in _LOG_OF_TIME:
            yield label
    for call in right.calls:
        timed = [expression for expression in call.expressions() if expression.timed]
        smoothed = [call.arguments["x"]] if call.name == "s" else call.margins
        is_smooth_of_time = any(expression.timed for expression in smoothed)
        if is_smooth_of_time or any(expression.source not in _LOG_OF_TIME for expression in timed):
            yield call.label


def require_weibull(right: RightSide) -> None:
    """Refuse a hazard that could mimic cure, in a model with no cure time."""
    label = next(_flexible_terms(right), None)
    if label is not None:
        raise ValueError(
            f"{label} needs cure_time=, the time by which all the uncured have had the event. "
            "Without it the term can fall to zero and mimic cure, so the data cannot tell the "
            "cure fraction. Pass cure_time=, or let time enter as log(t) alone: the Weibull model."
        )


def refuse_zero_times(right: RightSide, survival: Survival, sample: Sample) -> None:
    """Refuse rows that end at time 0 in a Weibull model, whose ``log(t)`` is infinite there."""
    at_zero = survival.stop == 0
    if at_zero.any() and any(expression.timed for expression in right.expressions()):
        raise ValueError(
            f"In {survival.label}, the time is 0 in {sample.rows(at_zero)}, where log(t) is "
            "infinite. Give these rows a short time, such as half a day. Or write s(t) in place of "
            "log(t), and pass cure_time=."
        )


def check_follow_up(
    cure_time: float, survival: Survival, sample: Sample, expected: Floats | None
) -> None:
    """Refuse data that do not reach the cure time, or that contradict it."""
    end = end_of_risk(cure_time)
    counted = sample.weights() > 0
    ends_later = survival.stop >= end
    if not np.any(counted & ends_later & (survival.start < end)):
        last_time = survival.stop[counted & (survival.start < end)].max(initial=0)
        raise ValueError(
            f"Nobody in {survival.label} is followed to cure_time={cure_time:g}: the follow-up "
            f"before it ends at {last_time:.6g}. Choose a cure time within the follow-up, in its "
            "unit."
        )
    impossible = survival.event & ends_later
    if expected is not None:
        impossible &= expected == 0
    if impossible.any():
        where = "" if expected is None else ", where the expected rate is zero"
        raise ValueError(
            f"{survival.label} has an event at or after cure_time={cure_time:g} in "
            f"{sample.rows(impossible)}{where}. By then everyone left is cured. Choose a cure time "
            f"after the last such event, at {survival.stop[impossible].max():.6g}, or censor the "
            "follow-up at the cure time."
        )
    if not np.any(counted & survival.event & ~ends_later):
        raise ValueError(
            f"{survival.label} has no event before cure_time={cure_time:g}, so there is no hazard "
            "to estimate. Check that the cure time is in the unit of follow-up."
        )


def warn_of_late_excess(
    cure_time: float, survival: Survival, weights: Floats, population: PopulationRates
) -> None:
    """Warn if most of the excess deaths come after the cure time, where the model allows none."""
    end = end_of_risk(cure_time)
    late = replace(
        survival, start=np.maximum(survival.start, end), stop=np.maximum(survival.stop, end)
    )
    late_deaths = weights @ (survival.event & (survival.stop >= end))
    late_expected = population.expected_events(late, weights)
    late_excess = late_deaths - late_expected
    all_excess = weights @ survival.event - population.expected_events(survival, weights)
    if late_excess > max(all_excess / 2, _CHANCE_DEVIATIONS * np.sqrt(late_deaths)):
        warn(
            f"After cure_time={cure_time:g} there are {late_deaths:,.0f} deaths, where the "
            f"population's rates give {late_expected:,.0f}. So most of the excess deaths are among "
            "those counted as cured. Choose a later cure time, in the unit of follow-up.",
            SpecificationWarning,
        )


def with_divisor(right: RightSide, cure_time: float) -> RightSide:
    """A right side with the offset ``-log(1 - t / tau)``.

    From tau on, the offset is zero. No hazard is read there, but rows are placed there for knots.
    """
    if np.isinf(cure_time):
        return right
    text = f"offset(-log(1 - (t < {end_of_risk(cure_time)!r}) * t / {cure_time!r}))"
    divisor = parse_right(text, Scope((), {}, time_names={"t"}))
    return replace(right, calls=[*right.calls, *divisor.calls])


def with_panels_towards(hazard: BuiltHazard, cure_time: float) -> BuiltHazard:
    """A hazard with panels cut at ``tau (1 - 2**-j)``, on each of which the divisor is smooth."""
    if np.isinf(cure_time):
        return hazard
    cuts = cure_time * (1 - 0.5 ** np.arange(1, _HALVINGS + 1))
    time = hazard.design.time
    kinks = [*time.kinks, Kink(Expression("t", TIME, {}, timed=True), cuts)]
    design = replace(hazard.design, time=replace(time, kinks=kinks))
    return replace(hazard, parametrization=replace(hazard.parametrization, design=design))
