"""The true marginal intensity of simulated recurrent events."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

from smsurv._table import read_times
from smsurv._types import Floats
from smsurv.simulate._frailties import frailty_rule
from smsurv.simulate._inputs import check_count, check_number, read_subjects
from smsurv.simulate._inversion import Hazard, LogHazard
from smsurv.simulate._recurrent import warn_of_hidden_column

# An intensity may be infinite at time 0, so the equations start at this share of the last time.
_START_SHARE = 1e-30
# Far below the sampling error of any simulation that the result could be compared with.
_RELATIVE_TOLERANCE = 1e-8
_ABSOLUTE_TOLERANCE = 1e-11


class _Rates(NamedTuple):
    """The rates at one time, by row, frailty node and state; death has one state for all."""

    time: float
    event: Floats
    death: Floats


class _ForwardEquations:
    """Kolmogorov's forward equations for the number of events, at each node of the frailty.

    With ``p[k]`` the probability of being alive with k events, ``r[k]`` the intensity of the next
    event, d the hazard of death and m the mean number of events::

        p[k]' = r[k - 1] * p[k - 1] - (r[k] + d) * p[k]
        m'    = sum(r[k] * p[k])

    The last state stands for `states` events or more, so only death leaves it. The unknowns form
    an array of shape (nobs, n_nodes, states + 2), whose last axis holds p and then m.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        log_intensity: LogHazard,
        log_death: LogHazard | None,
        frailty_nodes: Floats,
        alpha: float,
        states: int,
    ) -> None:
        self.nobs = len(frame)
        self.n_states = states + 1
        self.shape = (self.nobs, len(frailty_nodes), self.n_states + 1)
        self.frailty_nodes = frailty_nodes
        self.death_frailties = frailty_nodes**alpha
        by_state = frame.take(np.repeat(np.arange(self.nobs), self.n_states))
        by_state = by_state.assign(events=np.tile(np.arange(self.n_states), self.nobs))
        self.intensity = Hazard(log_intensity, by_state)
        self.death = None if log_death is None else Hazard(log_death, frame)
        self._latest_rates: _Rates | None = None

    def rates(self, time: float) -> _Rates:
        """The rates at a time. The latest are kept, since the solver often asks for them again."""
        if self._latest_rates is None or self._latest_rates.time != time:
            intensity = _of_all_rows(self.intensity, time).reshape(self.nobs, 1, self.n_states)
            death = np.zeros(self.nobs) if self.death is None else _of_all_rows(self.death, time)
            self._latest_rates = _Rates(
                time,
                event=intensity * self.frailty_nodes[:, None],
                death=np.outer(death, self.death_frailties)[..., None],
            )
        return self._latest_rates

    def derivative(self, time: float, unknowns: Floats) -> Floats:
        """The right side of the equations, flattened like the unknowns."""
        rates = self.rates(time)
        probabilities = unknowns.reshape(self.shape)[..., :-1]
        event_flow = probabilities * rates.event
        change = np.zeros(self.shape)
        probability_change = change[..., :-1]
        probability_change[..., :-1] -= event_flow[..., :-1]
        probability_change[..., 1:] += event_flow[..., :-1]
        probability_change -= probabilities * rates.death
        change[..., -1] = event_flow.sum(axis=2)
        return change.ravel()

    def solve(self, start: float, times: Floats) -> Floats:
        """The unknowns at sorted times, along a new first axis, from no event at `start`."""
        initial = np.zeros(self.shape)
        initial[..., 0] = 1
        solution = solve_ivp(
            self.derivative,
            (start, max(times[-1], 2 * start)),
            initial.ravel(),
            t_eval=times,
            rtol=_RELATIVE_TOLERANCE,
            atol=_ABSOLUTE_TOLERANCE,
            first_step=start,
            # The largest frailties make the equations stiff. Each depends on the states before it.
            method="LSODA",
            lband=self.n_states,
            uband=0,
        )
        if not solution.success or not np.isfinite(solution.y).all():
            raise ValueError(
                "The forward equations have no solution: the intensities must be finite."
            )
        return solution.y.T.reshape(len(times), *self.shape)


def _of_all_rows(hazard: Hazard, time: float) -> Floats:
    """The hazard of every row of its frame at one time."""
    rows = np.arange(len(hazard.frame))
    return hazard(np.full(len(rows), time), rows)


def marginal_intensity(
    data: Any,
    log_intensity: LogHazard,
    times: Any,
    *,
    variance: float = 0,
    dist: str = "gamma",
    log_death: LogHazard | None = None,
    alpha: float = 1,
    states: int = 30,
) -> pd.DataFrame:
    """The true marginal intensity and mean count of `recurrent_events` on the calendar scale.

    The forward equations give ``p[k]``, the probability of being alive with k events. With
    ``r[k]`` the intensity of the next event, the marginal intensity is
    ``E[sum(r * p)] / E[sum(p)]``, where E averages over the frailty. The mean count is the
    integral of the numerator.

    Parameters
    ----------
    data : DataFrame or int
        The covariates, with one row per subject, or a number of subjects who have none.
    log_intensity : callable
        ``f(t, x)``. The column ``x["events"]`` counts the events so far, for a multi-state process.
    times : array_like
        The times at which to compute them, the same for every row of `data`.
    variance : float, default 0
        The variance of each subject's frailty u if `dist` is ``"gamma"``, or else of log u.
    dist : {"gamma", "lognormal"}, default "gamma"
        The distribution of u: gamma with mean 1, or log-normal with median 1.
    log_death : callable, optional
        The log hazard of death ``f(t, x)``, on the calendar scale.
    alpha : float, default 1
        The hazard of death is multiplied by ``u**alpha``.
    states : int, default 30
        From this many events on, the intensity is taken to stay as it is.

    Returns
    -------
    DataFrame
        For each row of `data` and each time: the covariates, ``t``, the ``intensity`` among the
        living, and the ``mean`` number of events.

    Examples
    --------
    >>> marginal_intensity(1, lambda t, x: np.log(2), [1, 3])["mean"].round(4).tolist()
    [2.0, 6.0]
    """
    frame = read_subjects(data).reset_index(drop=True)
    warn_of_hidden_column(frame)
    times = read_times(times)
    if not np.all(np.isfinite(times) & (times >= 0)):
        raise ValueError("times must be finite and not negative.")
    check_count("states", states)
    check_number("alpha", alpha)
    nodes, weights = frailty_rule(variance, dist)
    equations = _ForwardEquations(frame, log_intensity, log_death, nodes, alpha, states)

    distinct_times, time_position = np.unique(times, return_inverse=True)
    start = _START_SHARE * max(distinct_times[-1], 1)
    distinct_times = np.maximum(distinct_times, start)
    unknowns = equations.solve(start, distinct_times)

    probabilities = unknowns[..., :-1]
    event_rate = np.empty((len(distinct_times), len(frame)))
    for position, time in enumerate(distinct_times):
        event_flow = probabilities[position] * equations.rates(time).event
        event_rate[position] = event_flow.sum(axis=2) @ weights
    survival = probabilities.sum(axis=3) @ weights
    intensity = event_rate / survival
    mean_count = unknowns[..., -1] @ weights

    table = frame.take(np.repeat(np.arange(len(frame)), len(times))).reset_index(drop=True)
    return table.assign(
        t=np.tile(times, len(frame)),
        intensity=intensity[time_position].T.ravel(),
        mean=mean_count[time_position].T.ravel(),
    )
