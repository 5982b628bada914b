"""Simulators of recurrent events, and their true marginal intensity."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp
from scipy.linalg import eigh_tridiagonal
from statsmodels.tools.sm_exceptions import SpecificationWarning

from smsurv._messages import check_choice, count, warn
from smsurv._table import read_times
from smsurv._types import Floats
from smsurv.likelihood._laws import gauss_hermite
from smsurv.simulate._inversion import (
    Hazard,
    LogHazard,
    first_event,
    follow_up,
    frailties,
    subjects,
)


def draw_rows(
    rng: np.random.Generator,
    frame: pd.DataFrame,
    end: Floats,
    log_intensity: LogHazard,
    scale: Floats,
    terminal: Mapping[str, Hazard],
    gap_time: bool = False,
    max_events: int = 1000,
) -> pd.DataFrame:
    """The (start, stop] rows of subjects whose intensities are multiplied by `scale`."""
    active, cause = np.arange(len(frame)), np.full(len(frame), -1)
    if terminal:
        end, cause = first_event(rng, list(terminal.values()), active, 0 * end, end)
    start, rounds = np.zeros(len(frame)), []
    for events in range(max_events + 1):
        origin, stop, which = start * gap_time, end[active], np.full(len(active), -1)
        if events < max_events:
            hazard = Hazard(log_intensity, frame.assign(events=events), scale)
            times, which = first_event(rng, [hazard], active, start - origin, stop - origin)
            # No row may be empty, nor seem so within rounding error.
            times = np.maximum(times + origin, start * (1 + 1e-8))
            which = np.where(times * (1 + 1e-8) < stop, which, -1)
            stop = np.where(which == 0, times, stop)
        else:
            warn(
                f"{count(len(active), 'subject')} reached max_events={max_events}, and had no "
                "more.",
                SpecificationWarning,
            )
        rounds.append((active, start, stop, which == 0))
        active, start = active[which == 0], stop[which == 0]
        if not len(active):
            break
    owner, start, stop, event = map(np.concatenate, zip(*rounds, strict=True))
    ends = {name: (~event & (cause[owner] == j)) * 1 for j, name in enumerate(terminal)}
    rows = frame.take(owner).assign(start=start, stop=stop, event=event * 1, **ends)
    if "id" not in rows:
        rows.insert(0, "id", owner + 1)
    return rows.iloc[np.argsort(owner, kind="stable")].reset_index(drop=True)


def recurrent_events(
    data: Any,
    log_intensity: LogHazard,
    end: Any,
    *,
    timescale: str = "calendar",
    variance: float = 0,
    dist: str = "gamma",
    log_death: LogHazard | None = None,
    alpha: float = 1,
    max_events: int = 1000,
    seed: Any = None,
) -> pd.DataFrame:
    """Draw recurrent events: a Poisson, renewal or multi-state process, perhaps ended by death.

    Parameters
    ----------
    data, end, seed
        As for `survival`; `data` has one row a subject.
    log_intensity : callable
        ``f(t, x)``. The column ``x["events"]`` counts the events so far, for a multi-state process.
    timescale : {"calendar", "gap"}
        Under ``"gap"``, t is the time since the last event: a renewal process.
    variance, dist
        Of a frailty u of each subject, as for `survival`.
    log_death : callable, optional
        The log hazard of death, on the calendar scale. It is multiplied by ``u**alpha``.
    alpha : float
    max_events : int
        A subject has no more events than this; a warning says if any reaches it.

    Returns
    -------
    DataFrame
        One row an interval: ``id``, the covariates, ``start``, ``stop``, ``event``, and ``death``
        with `log_death`.
    """
    check_choice("timescale", timescale, ("calendar", "gap"))
    rng, frame = np.random.default_rng(seed), subjects(data)
    frailty = frailties(rng, len(frame), variance, dist)
    terminal = {} if log_death is None else {"death": Hazard(log_death, frame, frailty**alpha)}
    return draw_rows(
        rng,
        frame,
        follow_up(frame, 0, end)[1],
        log_intensity,
        frailty,
        terminal,
        timescale == "gap",
        max_events,
    )


def _frailty_rule(variance: float, dist: str) -> tuple[Floats, Floats]:
    check_choice("dist", dist, ("lognormal", "gamma"))
    if variance == 0:
        return np.ones(1), np.ones(1)
    if dist == "lognormal":
        points, weights = gauss_hermite(24)
        points = np.exp(np.sqrt(variance) * points)
    else:
        # Gauss-Laguerre by its Jacobi matrix, whose weights need no gamma function.
        shape, order = 1 / variance, np.arange(32)
        points, vectors = eigh_tridiagonal(
            2 * order + shape, np.sqrt(order[1:] * (order[1:] + shape - 1))
        )
        points, weights = points * variance, vectors[0] ** 2
    return points[weights * points > 1e-9], weights[weights * points > 1e-9]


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

    They come from the forward equations of the number of events, averaged over the frailty.

    Parameters
    ----------
    data, log_intensity, variance, dist, log_death, alpha
        As for `recurrent_events`.
    times : array_like
    states : int
        From this many events on, the intensity is taken to stay as it is.

    Returns
    -------
    DataFrame
        For each row of `data` and each time: the covariates, ``t``, the ``intensity`` among the
        living, and the ``mean`` number of events.
    """
    frame, grid, (nodes, weights) = (
        subjects(data).reset_index(drop=True),
        read_times(times),
        _frailty_rule(variance, dist),
    )
    if not (isinstance(states, int | np.integer) and states >= 0):
        raise ValueError(f"states must be a whole number, not below 0; it is {states!r}.")
    if not np.all(np.isfinite(grid) & (grid >= 0)):
        raise ValueError("times must be finite and not negative.")
    every, (asked, back) = np.arange(len(frame)), np.unique(grid, return_inverse=True)
    by_state = frame.take(np.repeat(every, states + 1)).assign(
        events=np.tile(np.arange(states + 1), len(frame))
    )
    intensity, shape = Hazard(log_intensity, by_state), (len(frame), len(nodes), states + 2)
    death = None if log_death is None else Hazard(log_death, frame)

    @lru_cache(maxsize=1)
    def hazards(time: float) -> tuple[Floats, Floats]:
        """The rates of the next event and of death, by row, frailty and state."""
        own = intensity(np.full(len(by_state), time), np.arange(len(by_state)))
        dying = np.zeros(len(frame)) if death is None else death(np.full(len(frame), time), every)
        return own.reshape(len(frame), 1, -1) * nodes[:, None], np.outer(dying, nodes**alpha)[
            ..., None
        ]

    def flows(time: float, chances: Floats) -> Floats:
        return chances * hazards(time)[0]

    def derivative(time: float, values: Floats) -> Floats:
        chances, change = values.reshape(shape)[..., :-1], np.zeros(shape)
        flow = flows(time, chances)
        change[..., :-2] -= flow[..., :-1]
        change[..., 1:-1] += flow[..., :-1]
        change[..., -1] = flow.sum(axis=2)
        change[..., :-1] -= chances * hazards(time)[1]
        return change.ravel()

    first, start = 1e-30 * max(asked[-1], 1), np.zeros(shape)
    start[..., 0] = 1
    stops = np.maximum(asked, first)
    solved = solve_ivp(
        derivative,
        (first, max(stops[-1], 2 * first)),
        start.ravel(),
        t_eval=stops,
        rtol=1e-8,
        atol=1e-11,
        first_step=first,
        # The largest frailties make the equations stiff. Each depends on the states before it.
        method="LSODA",
        lband=states + 1,
        uband=0,
    )
    if not solved.success or not np.isfinite(solved.y).all():
        raise ValueError("The forward equations have no solution: the intensities must be finite.")
    found = solved.y.T.reshape(len(asked), *shape)
    rates = np.array(
        [flows(t, own[..., :-1]).sum(axis=2) @ weights for t, own in zip(stops, found, strict=True)]
    )
    rates, means = rates / (found[..., :-1].sum(axis=3) @ weights), found[..., -1] @ weights
    out = frame.take(np.repeat(every, len(grid))).reset_index(drop=True)
    return out.assign(
        t=np.tile(grid, len(frame)), intensity=rates[back].T.ravel(), mean=means[back].T.ravel()
    )
