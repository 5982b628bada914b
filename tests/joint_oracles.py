"""Simulated cohorts and brute-force sums for joint models with any causes and late entry."""

import numpy as np
import pandas as pd
from multistate import ROWS, Intensity, log_frailty_grid, log_prior, subject_totals
from scipy.special import logsumexp

from smsurv import JointFrailtyModel

VARIANCE = 0.6
RECURRENT_EFFECT = 0.5
TERMINAL_EFFECT = -0.4


def build(data, causes, right="log(t) + x", **options):
    options = {"groups": "id", "terminal": list(causes), **options}
    return JointFrailtyModel.from_formula(ROWS + right, data, **options)


def draw_frailties(rng, size, variance, dist="gamma"):
    if dist == "gamma":
        return rng.gamma(1 / variance, variance, size)
    return rng.lognormal(0, np.sqrt(variance), size)


def cohort(size, powers, dist="gamma", truncated=None, reste=False, seed=0):
    """Constant hazards, with a terminal event per key of `powers`. Most enter late, if any do."""
    rng = np.random.default_rng(seed)
    x = rng.integers(2, size=size) * 1.0
    frailties = draw_frailties(rng, (len(powers) if reste else 1, size), VARIANCE, dist)
    multipliers = frailties ** np.array(list(powers.values()))[:, None]
    entry = rng.uniform(0, 2, size) * (rng.random(size) < 0.8) * (truncated is not None)
    rates = 0.4 / len(powers) * np.exp(TERMINAL_EFFECT * x) * multipliers
    deaths = rng.exponential(1 / rates) + (0 if truncated else entry)
    end = np.minimum(deaths.min(axis=0), entry + rng.uniform(1, 4, size))
    intensity = np.exp(RECURRENT_EFFECT * x) * frailties.prod(axis=0)
    rows = []
    for subject in np.flatnonzero(end > entry):
        first, last = entry[subject], end[subject]
        times = np.sort(rng.uniform(first, last, rng.poisson(intensity[subject] * (last - first))))
        for start, stop in zip([first, *times], [*times, last], strict=True):
            flags = deaths[:, subject] == stop
            rows.append((subject, start, stop, stop < last, x[subject], *flags))
    return pd.DataFrame(rows, columns=["id", "start", "stop", "event", "x", *powers])


def frailty_grid(params, causes, dist="gamma", fixed=None):
    """The log multipliers of each process on a grid of frailties, and the log weights."""
    variances = np.exp(params.filter(like="log_var").to_numpy())
    if len(variances) == 2:
        b, log_weights = log_frailty_grid(150)
        first, second = (log_prior(b, variance, "gamma") + log_weights for variance in variances)
        b1, b2 = (values.ravel() for values in np.meshgrid(b, b, indexing="ij"))
        return np.array([b1 + b2, b1, b2]), (first[:, None] + second).ravel()
    known = {**params, **{f"alpha[{name}]": power for name, power in (fixed or {}).items()}}
    powers = [known.get(f"alpha[{name}]", known.get("alpha")) for name in causes]
    b, log_weights = log_frailty_grid(600)
    return np.outer([1, *powers], b), log_prior(b, variances[0], dist) + log_weights


def log_terms(grid, events, totals):
    """The logarithm of each node's term of ``E[prod z**n exp(-z H)]``."""
    log_multipliers, log_weights = grid
    return events @ log_multipliers - totals @ multipliers_of(grid) + log_weights


def multipliers_of(grid):
    return np.exp(np.minimum(grid[0], 300))


def before_entry(params, rows, causes, knots=None):
    """Each process's cumulative hazard that truncation adds: none for the recurrences."""
    first = rows.sort_values("start").iloc[0]
    terminal = [Intensity.of(params, key, first["x"], knots) for key in causes]
    return np.array([0, *(hazard.total(first["start"]) for hazard in terminal)], dtype=float)


def subject_loglike(params, rows, causes, grid, truncated, knots=None):
    logs, events, totals = subject_totals(params, rows, causes, knots=knots)
    earlier = before_entry(params, rows, causes, knots) * truncated
    seen = logsumexp(log_terms(grid, events, totals + earlier))
    return logs + seen - logsumexp(log_terms(grid, 0 * events, earlier))


def expected_events(params, causes, x, multipliers, shares, span, process, stop_at_first=False):
    """The events of one process over `span`, among subjects with these shares of frailties."""
    keys = ["recurrent", *causes]
    hazards = [Intensity.of(params, key, x) for key in keys]
    start, stop = span
    # A fourth power takes the nodes towards the start, where a hazard may be infinite.
    points, weights = np.polynomial.legendre.leggauss(48)
    unit = (points + 1) / 2
    times = start + (stop - start) * unit**4
    widths = (stop - start) * 2 * unit**3 * weights
    totals = np.array([hazard.total(times) - hazard.total(start) for hazard in hazards])
    totals[0] *= stop_at_first
    place = keys.index(process)
    at_risk = np.exp(-totals.T @ multipliers) @ (shares * multipliers[place])
    return widths @ (hazards[place](times) * at_risk)
