"""Simulators of onsets that are seen only at visits."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from smsurv._messages import check_choice
from smsurv._types import Floats
from smsurv.hazard._features import group_sums
from smsurv.simulate._inversion import (
    Hazard,
    LogHazard,
    cumulative,
    entrants,
    first_event,
    follow_up,
    group_codes,
    subjects,
)
from smsurv.solver._linalg import covariance_root

_TRANSITIONS = ("01", "02", "12")


def _bracket(
    rng: np.random.Generator,
    entry: Floats,
    last: Floats,
    onset: Floats,
    spacing: Any,
    missed: float,
) -> tuple[Floats, Floats]:
    """The last visit before the onset and the first after it, or NaN, among those up to `last`."""
    shortest, longest = np.broadcast_to(spacing, 2)
    if not (0 < shortest <= longest and 0 <= missed < 1):
        raise ValueError(
            "spacing must be a positive time or range of times, and missed a chance below 1."
        )
    visit, left, right = entry, entry, np.full(len(entry), np.nan)
    while np.any(visit < last):
        visit = visit + rng.uniform(shortest, longest, len(entry))
        held = (visit <= last) & (rng.random(len(entry)) >= missed) & np.isnan(right)
        left, right = (
            np.where(held & (visit < onset), visit, left),
            np.where(held & (visit >= onset), visit, right),
        )
    return left, right


def interval_censored(
    data: Any,
    log_hazard: LogHazard,
    end: Any,
    spacing: Any,
    *,
    entry: Any = 0,
    missed: float = 0,
    seed: Any = None,
) -> pd.DataFrame:
    """Draw an event that is found only at the next visit.

    Parameters
    ----------
    data, log_hazard, end, entry, seed
        As for `survival`.
    spacing : float or (float, float)
        The time between visits, or the range that it is uniform on. The first is at entry.
    missed : float
        The chance that a visit is missed.

    Returns
    -------
    DataFrame
        `data` with ``entry``, ``left``, ``right`` (NaN if never seen) and the true ``onset``.
    """
    rng, frame = np.random.default_rng(seed), subjects(data)
    first, last = follow_up(frame, entry, end)
    times, which = first_event(rng, [Hazard(log_hazard, frame)], np.arange(len(frame)), first, last)
    left, right = _bracket(rng, first, last, np.where(which == 0, times, np.inf), spacing, missed)
    return frame.assign(
        entry=first, left=left, right=right, onset=np.where(which == 0, times, np.nan)
    )


def illness_death(
    data: Any,
    log_hazards: Mapping[str, LogHazard],
    end: Any,
    spacing: Any,
    *,
    entry: Any = 0,
    missed: float = 0,
    clock: str = "markov",
    groups: Any = None,
    covariance: Any = None,
    seed: Any = None,
) -> pd.DataFrame:
    """Draw illness, seen only at visits, and death, whose time is exact.

    Parameters
    ----------
    data, end, entry, seed
        As for `survival`. Everyone is healthy at entry.
    log_hazards : dict
        ``f(t, x)`` for each of ``"01"``, ``"02"`` and ``"12"``.
    spacing, missed
        As for `interval_censored`.
    clock : {"markov", "semi-markov"}
        Under the second, t in the hazard of 12 is the time since onset.
    groups : str or array_like, optional
        The groups that share normal effects on the three log intensities.
    covariance : array_like, optional
        Of those effects at time 0: three variances, or a 3 by 3 matrix. They are drawn given that
        the whole group was healthy at entry.

    Returns
    -------
    DataFrame
        `data` with ``entry``, ``left``, ``right`` (NaN if never seen ill), ``time``, ``dead``, and
        the true ``onset``.
    """
    check_choice("clock", clock, ("markov", "semi-markov"))
    if set(log_hazards) != set(_TRANSITIONS):
        raise ValueError(
            f"log_hazards must have the keys '01', '02' and '12', not {list(log_hazards)}."
        )
    rng, frame = np.random.default_rng(seed), subjects(data)
    (first, last), scales, every = (
        follow_up(frame, entry, end),
        np.ones((len(frame), 3)),
        np.arange(len(frame)),
    )
    if covariance is not None:
        matrix = np.diag(covariance) if np.ndim(covariance) == 1 else np.asarray(covariance)
        symmetric = matrix.shape == (3, 3) and np.allclose(matrix, matrix.T)
        if not (symmetric and np.linalg.eigvalsh(matrix)[0] > -1e-12):
            raise ValueError("covariance must be three variances, or a 3 by 3 covariance matrix.")
        root, codes, late = (
            covariance_root(matrix * 1.0),
            group_codes(frame, groups),
            np.flatnonzero(first > 0),
        )
        exposure = np.zeros((len(frame), 3))
        for j in np.flatnonzero(np.diag(matrix)[:2] * len(late)).tolist():
            exposure[late, j] = cumulative(
                Hazard(log_hazards[_TRANSITIONS[j]], frame), late, 0 * first[late], first[late]
            )
        exposure = group_sums(exposure, codes, codes.max() + 1)
        scales = entrants(rng, lambda n: np.exp(rng.standard_normal((n, 3)) @ root.T), exposure)[
            codes
        ]
    hazards = [
        Hazard(log_hazards[key], frame, scale)
        for key, scale in zip(_TRANSITIONS, scales.T, strict=True)
    ]
    time, which = first_event(rng, hazards[:2], every, first, last)
    onset, dead, ill = np.where(which == 0, time, np.inf), which == 1, np.flatnonzero(which == 0)
    origin = onset[ill] * (clock == "semi-markov")
    after, ending = first_event(rng, hazards[2:], ill, onset[ill] - origin, last[ill] - origin)
    time[ill], dead[ill] = np.where(ending == 0, after + origin, last[ill]), ending == 0
    left, right = _bracket(rng, first, time, onset, spacing, missed)
    return frame.assign(
        entry=first,
        left=left,
        right=right,
        time=time,
        dead=dead * 1,
        onset=np.where(which == 0, onset, np.nan),
    )
