"""Drawing event times from any hazard, and the other pieces that the simulators share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from smsurv._messages import check_choice, count
from smsurv._table import as_frame, column_or_array, factorized
from smsurv._types import Floats, Ints
from smsurv.hazard._panels import panel_nodes

LogHazard = Callable[[Floats, pd.DataFrame], Any]

# Shares of a row's follow-up: even steps, and ever smaller ones towards a singularity at 0.
_EDGES = np.concatenate(
    [[0], np.exp(-4.2 - 1.6 ** np.arange(10, -1, -1)), np.linspace(0, 1, 33)[1:]]
)
_NODES, _BATCH = 5, 2000


def subjects(data: Any) -> pd.DataFrame:
    """The covariates, or that many subjects with none."""
    frame = (
        pd.DataFrame(index=range(data)) if isinstance(data, int | np.integer) else as_frame(data)
    )
    if not len(frame):
        raise ValueError("There is nobody to simulate: data has no rows.")
    return frame


def times_of(frame: pd.DataFrame, name: str, given: Any) -> Floats:
    """One time a row, from a number, a column's name or an array."""
    scalar = np.ndim(given) == 0 and not isinstance(given, str)
    times = (
        np.full(len(frame), given, float)
        if scalar
        else column_or_array(frame, name, given).to_numpy(float)
    )
    wrong = ~(np.isfinite(times) & (times >= 0))
    if wrong.any():
        raise ValueError(
            f"{name} must be finite and not negative, but is not in {count(wrong.sum())}."
        )
    return times


def follow_up(frame: pd.DataFrame, entry: Any, end: Any) -> tuple[Floats, Floats]:
    first, last = times_of(frame, "entry", entry), times_of(frame, "end", end)
    if np.any(last <= first):
        raise ValueError(f"end must be after entry, but is not in {count(np.sum(last <= first))}.")
    return first, last


def group_codes(frame: pd.DataFrame, groups: Any) -> Ints:
    if groups is None:
        return np.arange(len(frame))
    values = column_or_array(frame, "groups", groups)
    if values.hasnans:
        raise ValueError(f"groups is missing in {count(values.isna().sum())}.")
    return factorized(values).codes.astype(np.intp)


def frailties(rng: np.random.Generator, size: int, variance: float, dist: str) -> Floats:
    """Gamma frailties of mean 1, or log-normal ones of median 1."""
    check_choice("dist", dist, ("lognormal", "gamma"))
    if not 0 <= variance < np.inf:
        raise ValueError(f"A variance must not be negative, but is {variance!r}.")
    if variance == 0:
        return np.ones(size)
    if dist == "gamma":
        return np.maximum(rng.gamma(1 / variance, variance, size), 1e-300)
    return rng.lognormal(0, np.sqrt(variance), size)


@dataclass(frozen=True, eq=False)
class Hazard:
    """``scale * exp(log_hazard(t, x))`` for the rows of a frame."""

    log_hazard: LogHazard
    frame: pd.DataFrame
    scale: Any = 1.0

    def __call__(self, times: Floats, rows: Ints) -> Floats:
        """At times whose first axis runs over `rows`."""
        if not callable(self.log_hazard):
            raise TypeError(f"A log hazard must be a function f(t, x), not {self.log_hazard!r}.")
        owners = np.repeat(rows, times[0].size)
        with np.errstate(divide="ignore", over="ignore"):
            logs = self.log_hazard(times.ravel(), self.frame.take(owners).reset_index(drop=True))
            hazard = np.exp(np.minimum(np.asarray(logs, dtype=float), 600))
        if hazard.shape not in ((), (1,), owners.shape):
            raise ValueError(
                f"A log hazard gave {count(hazard.size, 'value')} for {len(owners):,} times. "
                "Read the covariates from its second argument, which has a row for each time."
            )
        if np.isnan(hazard).any():
            raise ValueError("A log hazard gave NaN. It must be defined over the whole follow-up.")
        return (hazard * np.broadcast_to(self.scale, len(self.frame))[owners]).reshape(times.shape)


def _integral(
    hazards: Sequence[Hazard], rows: Ints, start: Floats, lower: Floats, upper: Floats
) -> Floats:
    """Over (start + lower, start + upper], for offsets of shape (rows, panels)."""
    offsets, weights = panel_nodes(lower, upper, _NODES, graded=True)
    times = start[:, None, None] + offsets
    return np.sum([np.sum(own(times, rows) * weights, axis=2) for own in hazards], axis=0)


def cumulative(hazard: Hazard, rows: Ints, start: Floats, stop: Floats) -> Floats:
    edges = (stop - start)[:, None] * _EDGES
    return _integral([hazard], rows, start, edges[:, :-1], edges[:, 1:]).sum(axis=1)


def _invert(
    hazards: Sequence[Hazard], rows: Ints, start: Floats, stop: Floats, target: Floats
) -> Floats:
    edges, out = (stop - start)[:, None] * _EDGES, np.full(len(rows), np.inf)
    running = np.pad(
        np.cumsum(_integral(hazards, rows, start, edges[:, :-1], edges[:, 1:]), axis=1),
        ((0, 0), (1, 0)),
    )
    hit = np.flatnonzero(running[:, -1] > target)
    if not len(hit):
        return out
    panel = (running[hit] <= target[hit, None]).sum(axis=1) - 1
    base, lower, upper = edges[hit, panel], edges[hit, panel], edges[hit, panel + 1]
    rows, start, left = rows[hit], start[hit], target[hit] - running[hit, panel]
    guess = lower + (upper - lower) * left / (running[hit, panel + 1] - running[hit, panel])
    for _ in range(40):
        gap = _integral(hazards, rows, start, base[:, None], guess[:, None])[:, 0] - left
        if np.all((np.abs(gap) < 1e-9) | (upper - lower < 1e-9 * upper)):
            break
        lower, upper = np.where(gap < 0, guess, lower), np.where(gap < 0, upper, guess)
        with np.errstate(divide="ignore", invalid="ignore"):
            newton = guess - gap / sum(own(start + guess, rows) for own in hazards)
        guess = np.where((newton >= lower) & (newton <= upper), newton, (lower + upper) / 2)
    out[hit] = np.maximum(start + guess, np.nextafter(start, np.inf))
    return out


def first_event(
    rng: np.random.Generator, hazards: Sequence[Hazard], rows: Ints, start: Floats, stop: Floats
) -> tuple[Floats, Ints]:
    """Each row's exit from (start, stop], and the number of the hazard that ends it, or -1."""
    target, chance = rng.exponential(size=len(rows)), rng.random(len(rows))
    times, which = np.full(len(rows), np.inf), np.full(len(rows), -1)
    for first in range(0, len(rows), _BATCH):
        own = slice(first, first + _BATCH)
        times[own] = _invert(hazards, rows[own], start[own], stop[own], target[own])
    ended = np.flatnonzero(np.isfinite(times))
    if len(ended):
        shares = np.cumsum([hazard(times[ended], rows[ended]) for hazard in hazards], axis=0)
        which[ended] = np.sum(shares[:-1] < chance[ended] * shares[-1], axis=0)
    return np.minimum(times, stop), which


def entrants(rng: np.random.Generator, draw: Callable[[int], Floats], exposure: Floats) -> Floats:
    """Each group's frailties, given that it escaped the cumulative hazards `exposure`."""
    out, waiting = np.empty(exposure.shape), np.arange(len(exposure))
    for _ in range(100_000):
        out[waiting] = draw(len(waiting))
        # Only the frailties matter: hazards that carry none are the same for every draw.
        waiting = waiting[
            rng.exponential(size=len(waiting)) < np.sum(out[waiting] * exposure[waiting], axis=1)
        ]
        if not len(waiting):
            return out
    raise ValueError("Almost no group would be event-free at entry. Lower the hazards before it.")
