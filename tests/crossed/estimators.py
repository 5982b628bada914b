"""Nonparametric estimates in plain NumPy, which share no code with the package.

Each takes the rows of one stratum, with their weights in ``w``, and some times in years.
"""

import numpy as np

from crossed.study import BREAKS


def _increments(rows, counted):
    """The distinct exit times t, and dN(t) / Y(t) at each, for the events in the mask `counted`."""
    start = rows["start"].to_numpy()
    stop = rows["stop"].to_numpy()
    weights = rows["w"].to_numpy()
    exits = np.unique(stop)
    at_risk = ((start < exits[:, None]) & (exits[:, None] <= stop)) @ weights
    events = (stop == exits[:, None]) @ (weights * np.asarray(counted))
    return exits, events / at_risk


def _kaplan_meier_before(rows, ended):
    """The distinct exit times, and S(t-) at each.

    A censoring that is tied with an exit leaves first, as in the weights of Fine and Gray.
    """
    exits, increments = _increments(rows, ended)
    starts = set(zip(rows["id"], rows["start"], strict=True))
    goes_on = np.array([end in starts for end in zip(rows["id"], rows["stop"], strict=True)])
    _, censored_share = _increments(rows, ~ended & ~goes_on)
    hazard = increments[:-1] / (1 - censored_share[:-1])
    return exits, np.append(1, np.cumprod(1 - hazard))


def _sum_before(jumps):
    return np.cumsum(jumps) - jumps


def _weighted_cumulative_rate(rows, times, counted, ended, retained):
    """The sum of S(t-) dN / Y, over S(t-) + R(t-).

    N counts the events in `counted`, S is the chance of no exit in `ended`, and R is the
    Aalen-Johansen incidence of the exits in `retained`, after which a subject stays in the risk
    set.
    """
    exits, event_free = _kaplan_meier_before(rows, ended)
    _, counted_increments = _increments(rows, counted)
    _, retained_increments = _increments(rows, retained)
    in_risk_set = event_free + _sum_before(event_free * retained_increments)
    return _sum_until(exits, event_free * counted_increments / in_risk_set, times)


def _sum_until(exits, jumps, times):
    return (exits <= times[:, None]) @ jumps


def nelson_aalen(rows, times):
    """The sum of dN / Y."""
    exits, increments = _increments(rows, rows["event"] == 1)
    return _sum_until(exits, increments, times)


def mean_count(rows, times, terminal_weight=0, event_weights=None):
    """The mean number of events, the dead adding none.

    Unless a censoring is tied with a death, S + R is 1, and this is the sum of S(t-) dN / Y.
    """
    died = rows["death"] == 1
    size = 1 if event_weights is None else rows[event_weights]
    counted = size * rows["event"] + terminal_weight * rows["death"]
    return _weighted_cumulative_rate(rows, times, counted, ended=died, retained=died)


def subdistribution_incidence(rows, times):
    """1 - exp(-H), with H the cumulative subdistribution hazard of cause 1.

    Unless a censoring is tied with an exit, H is the sum of dF / (1 - F(t-)), with F the
    Aalen-Johansen incidence.
    """
    cause = rows["event"]
    cumhaz = _weighted_cumulative_rate(rows, times, cause == 1, ended=cause > 0, retained=cause > 1)
    return 1 - np.exp(-cumhaz)


def _time_in_pieces(start, stop):
    """The length of each (start, stop] within each piece of `BREAKS`, of shape (rows, pieces)."""
    lower = np.maximum(np.asarray(start)[:, None], BREAKS[:-1])
    upper = np.minimum(np.asarray(stop)[:, None], BREAKS[1:])
    return np.maximum(upper - lower, 0)


def _piece_of(times):
    return np.searchsorted(BREAKS, times) - 1


def _piece_rates(rows, counted):
    """Occurrences over exposure in each piece."""
    exposure = rows["w"].to_numpy() @ _time_in_pieces(rows["start"], rows["stop"])
    occurrences = np.bincount(_piece_of(rows["stop"]), rows["w"] * counted, len(exposure))
    return occurrences / exposure


def occurrence_rate(rows, times):
    return _piece_rates(rows, rows["event"] == 1)[_piece_of(times)]


def excess_rate(rows, times):
    """For an expected ``rate`` that is the same in all the rows."""
    return occurrence_rate(rows, times) - rows["rate"].iloc[0]


def mortality_ratio(rows, times):
    """For an expected ``rate`` that is the same in all the rows."""
    return occurrence_rate(rows, times) / rows["rate"].iloc[0]


def piecewise_cumhaz(rows, times):
    return _time_in_pieces([0], times) @ _piece_rates(rows, rows["event"] == 1)


def piecewise_survival(rows, times):
    return np.exp(-piecewise_cumhaz(rows, times))


def piecewise_incidence(rows, times, ended_by="event"):
    """The integral of r S, with r the rate of event 1 and S the chance of no `ended_by` yet."""
    event_rates = _piece_rates(rows, rows["event"] == 1)
    exit_rates = _piece_rates(rows, rows[ended_by] > 0)
    exit_cumhaz = _time_in_pieces([0], times) * exit_rates
    reaches_piece = np.exp(exit_cumhaz - np.cumsum(exit_cumhaz, axis=1))
    return (reaches_piece * -np.expm1(-exit_cumhaz)) @ (event_rates / exit_rates)
