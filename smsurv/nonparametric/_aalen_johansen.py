"""The Aalen-Johansen estimator, for competing risks or for stays in the states of any graph."""

from collections.abc import Hashable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from smsurv._labels import Labels, Phrase
from smsurv._messages import count, listing, show
from smsurv._types import Bools, Floats
from smsurv.formula._parse import read_formula
from smsurv.nonparametric._cause_stays import EVENT_FREE, JUST_AFTER_ZERO, read_cause_stays
from smsurv.nonparametric._curves import (
    Curve,
    CurveResults,
    CurveValues,
    describe_dropped,
    read_curve_times,
)
from smsurv.nonparametric._groups import read_levels, time_name, warn_of_gap
from smsurv.nonparametric._state_steps import StateSteps, shares_at_risk
from smsurv.nonparametric._steps import number_at_risk
from smsurv.prediction._at_risk import NumbersAtRisk
from smsurv.response._graph import StateGraph
from smsurv.response._sample import Sample
from smsurv.response._selection import Selection
from smsurv.response._state_choices import StateSets, read_initial, read_state_sets
from smsurv.response._stays import Stays, draw_stays
from smsurv.response._ties import TIE_TOLERANCE


class _Level:
    """The estimate for one level. Its states share the covariances at the times last asked for."""

    def __init__(self, stays: Stays, start: float, initial: Floats | None) -> None:
        self.stays = stays
        self.start = start
        self.steps = StateSteps(stays, np.ones(len(stays.state)), start, initial)
        self._times = np.zeros(0)
        self._covariances = np.zeros(0)

    def covariances(self, times: Floats) -> Floats:
        if not np.array_equal(times, self._times):
            self._covariances = self.steps.covariances(times)
            self._times = times
        return self._covariances


class _StateCurve(Curve):
    """The chance of being in any of some states, in one level.

    `members` flags those states, and `counted` the states whose rows count as at risk.
    """

    def __init__(self, level: _Level, members: Bools, counted: Bools) -> None:
        stays = level.stays
        super().__init__(stays.start, stays.stop, counted[stays.state].astype(float))
        self._level = level
        self._members = members

    def at(self, times: Floats) -> CurveValues:
        steps = self._level.steps
        members = self._members
        # A time that misses a move by rounding error alone comes after it.
        times = np.maximum(times * (1 + TIE_TOLERANCE), JUST_AFTER_ZERO)
        chances = np.minimum(steps.chances[steps.passed(times)] @ members, 1)
        variances = self._level.covariances(times) @ members @ members
        return CurveValues(chances, np.sqrt(np.maximum(variances, 0)))


class _StateCurves(CurveResults):
    """Curves of probabilities that begin at some start."""

    _link = "logit"
    _heading = "Number under observation"
    _curves: Sequence[_StateCurve]

    def _plotted_times(self) -> Floats:
        times = super()._plotted_times()
        start = self._curves[0]._level.start
        return np.append(start, times[times > start])

    def _count(self, times: Floats) -> NumbersAtRisk:
        """Everyone who is followed in each level, since the estimate for a state rests on all."""
        estimates = list(dict.fromkeys(curve._level for curve in self._curves))
        numbers = []
        for level in estimates:
            stays = level.stays
            numbers.append(number_at_risk(stays.start, stays.stop, np.ones(len(stays.stop)), times))
        curves_per_level = len(self._curves) // len(estimates)
        levels = self._levels.iloc[::curves_per_level]
        if curves_per_level > 1:
            levels = levels.drop(columns="state")
        return NumbersAtRisk(self._heading, levels, np.array(numbers))


class _CauseCurves(_StateCurves):
    """Curves of competing risks, in which all who are followed are at risk."""

    _heading = "Number at risk"


class AalenJohansenResults:
    """The chances of the states, for each level of the formula's factors in sorted order.

    `aalen_johansen` returns it. Its output runs over the levels, then the states, then the times.

    Attributes
    ----------
    nobs : int
        The rows used.
    states : list of str
        Those that can be left, then those that absorb, as ``transitions`` orders them. For
        competing risks, ``"event-free"`` and then the causes.
    """

    def __init__(
        self,
        time: str,
        levels: pd.DataFrame,
        estimates: Sequence[_Level],
        sample: Sample,
        causes: Mapping[str, Hashable],
    ) -> None:
        self._graph = estimates[0].stays.graph
        self._start = estimates[0].start
        self._time = time
        self._levels = levels
        self._estimates = estimates
        self._sample = sample
        self._causes = causes
        self.nobs = len(sample)
        self.states = list(self._graph.states)

    def __repr__(self) -> str:
        parts = [count(len(self.states), "state"), count(len(self._levels), "level")]
        parts.append(count(self.nobs))
        parts += describe_dropped(self._sample.dropped)
        return f"<AalenJohansenResults: {', '.join(parts)}>"

    def _label(self, sets: StateSets) -> str:
        """What the chance of one set of states is called."""
        (name,) = sets.names
        if name in self._causes:
            text = f"cumulative incidence of cause {name}"
            return Phrase(text, "cumulative incidence", outcome=("cause", self._causes[name]))
        if self._causes and name == EVENT_FREE:
            return "event-free survival"
        return Phrase(f"probability of {name}", "probability", outcome=("state", name))

    def _curves(self, state: Any) -> CurveResults:
        """A curve for each level and, without `state`, for each state."""
        sets = read_state_sets(self._graph, state)
        curves = []
        for level in self._estimates:
            for members in sets.members:
                counted = ~self._graph.absorbing if self._causes else members
                curves.append(_StateCurve(level, members, counted))
        results_class = _CauseCurves if self._causes else _StateCurves
        if state is not None:
            return results_class(self._label(sets), self._time, self._levels, curves, self._sample)
        level_of_curve = np.repeat(np.arange(len(self._levels)), len(sets.names))
        inputs = self._levels.iloc[level_of_curve].reset_index(drop=True)
        inputs["state"] = sets.names * len(self._levels)
        return results_class("probability of the state", self._time, inputs, curves, self._sample)

    def _checked(self, times: Any) -> Floats:
        grid = read_curve_times(times)
        early = grid < self._start
        if early.any():
            raise ValueError(
                f"times must not be before the start, {show(self._start)}, but hold "
                f"{listing(grid[early])}."
            )
        return grid

    def predict(self, times: Any, state: Any = None) -> Floats:
        """Estimate the chances of the states at some times.

        Parameters
        ----------
        times : float or array_like
            In any order, and not before the start.
        state : state or list, optional
            One state or cause, or several that count as one. By default each in turn.

        Returns
        -------
        ndarray of shape (levels * states * times,)
            Past a level's follow-up the estimate is NaN, with a warning.
        """
        return self._curves(state).predict(self._checked(times))

    def summary_frame(self, times: Any, state: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the chances with their standard errors and confidence limits.

        Parameters
        ----------
        times, state
            As in `predict`.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            The levels, the ``state`` and the time ``t``, then ``predicted``, ``se``, ``ci_lower``
            and ``ci_upper``. The limits are built on the logit scale.
        """
        return self._curves(state).summary_frame(self._checked(times), alpha)

    def at_risk(self, times: Any, state: Any = None) -> pd.DataFrame:
        """Count those who are followed in each state: the rows with ``start < t <= stop``.

        For competing risks the count is of those who are event-free, whatever the `state`.

        Parameters
        ----------
        times, state
            As in `predict`.

        Returns
        -------
        DataFrame
            The levels, the ``state`` and the time ``t``, then ``at_risk``.
        """
        return self._curves(state).at_risk(times)

    def plot(
        self,
        ax: Any = None,
        alpha: float = 0.05,
        state: Any = None,
        *,
        at_risk: Any = False,
        labels: Mapping[Any, Any] | None = None,
    ) -> Any:
        """Draw the curves with their pointwise confidence bands.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default, those of a new figure.
        alpha : float
            One minus the confidence level.
        state : state or list, optional
            As in `predict`.
        at_risk, labels
            As in `smsurv.PredictionResults.plot`. The numbers are of those followed in any state.

        Returns
        -------
        matplotlib.figure.Figure
        """
        words = Labels(labels)
        # A legend names states, whereas the user's words are for causes.
        of_states = {}
        for name, cause in self._causes.items():
            if words.names_level("cause", cause):
                of_states["state", name] = words.level("cause", cause)
        all_labels = {**of_states, **(labels or {})}
        return self._curves(state).plot(ax, alpha, at_risk=at_risk, labels=all_labels)


def _check_start(stays: Stays, start: float, initial: Floats | None, level: pd.Series) -> None:
    """Refuse a start at which one level has nothing to estimate from."""
    where = f" where {Labels().describe(level.to_dict())}" if len(level) else ""
    if start >= stays.stop.max():
        raise ValueError(
            f"Nobody is followed after start={show(start)}{where}: the last stay ends at "
            f"{show(stays.stop.max())}. Pass an earlier start."
        )
    if initial is None and not shares_at_risk(stays, np.ones(len(stays.state)), start).any():
        next_entry = stays.start[stays.start > start].min()
        raise ValueError(
            f"Nobody is at risk just after start={show(start)}{where}, so the first shares of the "
            f"states are unknown. The next entry is at {show(next_entry)}. Pass a start= by which "
            "many have entered, or initial=."
        )


def _check_arguments(has_causes: bool, transitions: Any, initial: Any, censored: Any) -> None:
    """Refuse the arguments that belong to the other kind of response."""
    if has_causes and not (transitions is None and initial is None):
        raise ValueError(
            "transitions= and initial= go with Stay(start, stop, state, to). With Surv(...) "
            "everyone starts event-free, and the causes come from the data: leave them out."
        )
    if not has_causes and transitions is None:
        raise ValueError("Stay(...) needs transitions=, such as ['well->ill', 'ill->dead'].")
    if not has_causes and censored != 0:
        raise ValueError(
            "censored= goes with Surv(time, cause). In Stay(...), a censored row has a missing "
            "'to', or its own state."
        )


def aalen_johansen(
    formula: str,
    data: Any,
    subset: Any = None,
    missing: str = "drop",
    *,
    transitions: Sequence[str] | None = None,
    groups: Any = None,
    start: float = 0,
    initial: Any = None,
    censored: Any = 0,
) -> AalenJohansenResults:
    """Estimate the cumulative incidence of each cause, or the chance of each state, with no model.

    At each move u after `start`, the row vector of the chances becomes ``p (I + dA(u))``, where
    ``dA_rs`` is the moves from r to s over the rows at risk in r. Entry may be late. The variance
    sums, over the subjects, the squared derivative of p in the subject's weight.

    Parameters
    ----------
    formula : str
        ``Surv(time, cause)`` or ``Surv(start, stop, cause)`` as for `smsurv.CompetingRisksModel`,
        or ``Stay(start, stop, state, to)`` as for `smsurv.MultiStateModel`. Then ``~ 1``, or
        factors for an estimate per level. With ``Surv``, the states are ``"event-free"`` and the
        causes, and the curves are conditional on being event-free at `start`, or at the first
        entry if that is later.
    data, subset, missing
        As for `smsurv.HazardModel.from_formula`.
    transitions : list of str, optional
        The graph that ``Stay`` needs, as in ``["well->ill", "ill->well", "ill->dead"]``.
    groups : str or array_like, optional
        The subject of each row. Without it each row counts as a subject, and the standard errors
        are right only if it is one, or if the process is Markov and `initial` is given.
    start : float, default 0
        The time at which the curves begin. After late entry, choose one by which many are at risk.
    initial : state or dict, optional
        With ``Stay``, the state at `start`, or the share in each. By default, the shares among the
        rows at risk just after `start`, whose uncertainty then counts too. Another choice assumes
        that the process is Markov, as does late entry.
    censored : object
        With ``Surv``, the value of `cause` that means no event, or None if no row is censored.

    Returns
    -------
    AalenJohansenResults

    Warns
    -----
    DomainWarning
        If late entry leaves a stretch of time in which nobody is at risk of the causes.

    References
    ----------
    Aalen, O. O. and Johansen, S. (1978). An empirical transition matrix for non-homogeneous Markov
    chains based on censored observations. Scandinavian Journal of Statistics 5, 141-150.

    Examples
    --------
    >>> data = {"time": [1, 2, 3, 4], "cause": [1, 2, 0, 1]}
    >>> aalen_johansen("Surv(time, cause) ~ 1", data).predict([3], state=1).tolist()
    [0.25]
    >>> stays = {"start": [0, 0, 0, 1], "stop": [1, 2, 3, 2], "id": [1, 2, 3, 1]}
    >>> stays |= {"state": ["a", "a", "a", "b"], "to": ["b", "b", "a", "a"]}
    >>> formula = "Stay(start, stop, state, to) ~ 1"
    >>> res = aalen_johansen(formula, stays, transitions=["a->b", "b->a"], groups="id")
    >>> res.predict([1, 2], state="b").round(3).tolist()
    [0.333, 0.333]
    """
    if isinstance(start, bool) or not (isinstance(start, Real) and 0 <= float(start) < np.inf):
        raise ValueError(f"start must be one finite time, not below 0; it is {start!r}.")
    parsed, frame = read_formula(formula, data, [("Stay",), ("Surv",)], [groups])
    response = parsed.responses[0]
    has_causes = response.name == "Surv"
    _check_arguments(has_causes, transitions, initial, censored)
    arguments = {"groups": groups}
    if has_causes:
        selection = Selection(parsed.responses, [parsed.right], (), arguments, subset, missing)
        stays, causes, sample = read_cause_stays(response, selection.draw(frame), censored)
        initial = EVENT_FREE
    else:
        graph = StateGraph.read(transitions)
        sides = {None: parsed.right}
        stays, sample = draw_stays(frame, response, graph, sides, arguments, subset, missing)
        causes = {}
    shares = None if initial is None else read_initial(stays.graph, initial)
    levels, members = read_levels(parsed.right, sample)
    if "state" in levels.columns:
        raise ValueError("The output has a column named 'state', so no factor can have that name.")
    estimates = []
    for place, rows in enumerate(members):
        of_level = stays.take(rows)
        _check_start(of_level, float(start), shares, levels.iloc[place])
        if has_causes:
            followed = np.flatnonzero(of_level.stop > start)
            warn_of_gap(of_level.histories.survival.take(followed), levels, place)
        estimates.append(_Level(of_level, float(start), shares))
    return AalenJohansenResults(time_name(response), levels, estimates, sample, causes)
