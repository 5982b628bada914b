"""Small data sets, and the risk-set estimators written on rows-by-times arrays."""

from pathlib import Path

import numpy as np
import pandas as pd

DATA = Path(__file__).parent / "data"
ROWS = "Surv(start, stop, event) ~ "


def competing(size=150, seed=0, digits=1):
    """Constant hazards of causes 1 and 2, with times rounded so that all kinds of exit tie."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "x": rng.normal(size=size),
            "z": rng.integers(2, size=size),
            "g": rng.integers(3, size=size),
        }
    )
    scales = np.full(size, 4), 2 / np.exp(0.5 * frame["x"]), 3 / np.exp(0.4 * frame["z"])
    times = rng.exponential(scales)
    exits = np.round(times.min(axis=0), digits) + 10.0**-digits
    return frame.assign(time=exits.round(digits), cause=times.argmin(axis=0))


def visits(data):
    """Competing rows with cause 1 as an illness seen at visits, and death before or after it."""
    rng, ill = np.random.default_rng(0), data["cause"] == 1
    left = np.floor(4 * data["time"]) / 4
    return data.assign(
        left=left,
        right=(left + 0.25).where(ill),
        end=data["time"].mask(ill, left + 0.25 + rng.exponential(size=len(data))),
        dead=data["cause"] > 0,
    )


def histories(size=80, seed=0, digits=1, varying=False, variance=0.5):
    """Recurrences and death with a gamma frailty. If `varying`, x changes from row to row."""
    rng, rows = np.random.default_rng(seed), []
    for subject in range(size):
        x, z, g, frailty = (
            rng.normal(),
            subject % 2,
            rng.integers(2),
            rng.gamma(1 / variance, variance),
        )
        death = rng.exponential(4 / (frailty * np.exp(0.6 * x)))
        censoring = rng.exponential(5 / np.exp(0.5 * x + 0.3 * g))
        end = min(death, censoring, 5)
        count = rng.poisson(frailty * np.exp(0.3 * x - 0.5 * z) * end)
        events, (end,) = (
            np.unique((np.round(own, digits) + 10.0**-digits).round(digits))
            for own in (rng.uniform(0, end, count), [end])
        )
        start = 0.0
        for stop in np.union1d(events, end):
            died = stop == end and death < min(censoring, 5)
            own = x + varying * rng.normal(0, 0.5)
            rows.append((subject, start, stop, int(stop in events), int(died), own, z, g))
            start = stop
    return pd.DataFrame(rows, columns=["id", "start", "stop", "event", "death", "x", "z", "g"])


def split(data, seed=0, ends=("event", "death")):
    """Each row cut in two at random, then all shuffled."""
    rng = np.random.default_rng(seed)
    middle = data["start"] + rng.uniform(0.2, 0.8, len(data)) * (data["stop"] - data["start"])
    early = data.assign(stop=middle, **{name: 0 for name in ends if name in data})
    return pd.concat([early, data.assign(start=middle)]).sample(frac=1, random_state=seed)


class DenseFit:
    """Solves sum (x - xbar) dN = 0, for weights and weighted counts of shape (rows, times)."""

    def __init__(self, x, weights, counts):
        self.params = np.zeros(x.shape[1])
        for _ in range(12):
            risk = weights * np.exp(x @ self.params)[:, None]
            self.jumps = counts.sum(axis=0) / risk.sum(axis=0)
            self.centred = x[:, None] - risk.T @ x / risk.sum(axis=0)[:, None]
            self.expected = risk * self.jumps
            self.information = np.tensordot(
                self.expected[..., None] * self.centred, self.centred, ((0, 1), (0, 1))
            )
            self.scores = np.einsum("ik,ikp->ip", counts - self.expected, self.centred)
            step = np.linalg.solve(self.information, self.scores.sum(axis=0))
            self.params = self.params + step
            if np.all(np.abs(step) < 1e-11):
                break

    def sandwich(self, scores):
        moves = np.linalg.solve(self.information, scores.T)
        return moves @ moves.T


def grid(data, flagged, strata, stop="stop"):
    """The event times of each stratum, and whether each row is in the stratum of each."""
    codes = data[strata].to_numpy() if strata else np.zeros(len(data))
    own, times = np.unique(np.column_stack([codes, data[stop]])[np.asarray(flagged)], axis=0).T
    return times, codes[:, None] == own


def uncensored_before(ends, censored):
    """The Kaplan-Meier curve of censoring, just before any times."""
    times = np.unique(ends[censored])
    leaving = np.sum(ends[censored, None] == times, axis=0)
    kept = np.append(1, np.cumprod(1 - leaving / np.sum(ends[:, None] >= times, axis=0)))
    return lambda at: kept[np.searchsorted(times, at)]


def censoring_scores(ends, censored, q):
    """What estimating that curve adds to each subject's score."""
    out = 0
    for u in np.unique(ends[censored]):
        leaving, at_risk = censored & (ends == u), ends >= u
        out += np.outer(leaving - at_risk * leaving.sum() / at_risk.sum(), q(u) / at_risk.sum())
    return out


def strata_of(data, strata):
    """For each stratum, whether each row is in it."""
    codes = data[strata].to_numpy() if strata else np.zeros(len(data))
    return [codes == code for code in np.unique(codes)]


def afterlife_weights(data, strata, ends, last, censored, times):
    """G(t-) / G(end-) for each row and time, G being that of the row's own stratum."""
    ratios = np.zeros((len(ends), len(times)))
    for inside in strata_of(data, strata):
        before = uncensored_before(ends[inside & last], censored[inside & last])
        ratios[inside] = before(times) / before(ends[inside])[:, None]
    return ratios


def fine_gray(data, columns, strata=None):
    """The fit for cause 1, its event times, and each row's corrected score."""
    ends, cause = data["time"].to_numpy(), data["cause"].to_numpy()
    times, same = grid(data, cause == 1, strata, "time")
    last = np.ones(len(data), dtype=bool)
    later = (cause == 2)[:, None] * afterlife_weights(data, strata, ends, last, cause == 0, times)
    weights = same * np.where(ends[:, None] >= times, 1, later)
    counts = same * (ends[:, None] == times) * (cause == 1)[:, None]
    fit = DenseFit(data[columns].to_numpy(float), weights, counts)
    scores = fit.scores.copy()
    for inside in strata_of(data, strata):

        def q(u, inside=inside):
            pairs = np.outer(inside & (cause == 2) & (ends < u), times >= u)
            return np.einsum("ik,ikp->p", pairs * fit.expected, fit.centred)

        scores[inside] += censoring_scores(ends[inside], cause[inside] == 0, q)
    return fit, times, scores


def geskus_weights(data, weights, strata, times):
    """Each row's weight at each time: 1 while observed, and b(t) / b(T) after a death at T."""
    start, stop = data["start"].to_numpy(), data["stop"].to_numpy()
    dead = data["death"].to_numpy() == 1
    subjects = data["id"].to_numpy()
    carried_on = ((subjects[:, None] == subjects) & (stop[:, None] == start)).any(axis=1)
    out = _at_risk(data, times) * 1.0
    for inside in strata_of(data, strata):
        w = weights * inside
        deaths = np.unique(stop[dead & inside])
        ending = stop[:, None] == deaths
        exposed = w @ _at_risk(data, deaths) - (w * (~dead & ~carried_on)) @ ending
        surviving = np.append(1, np.cumprod(1 - (w * dead) @ ending / exposed))
        died = np.flatnonzero(dead & inside)
        b_times, b_deaths = (
            w @ _at_risk(data, at) / np.maximum(surviving[np.searchsorted(deaths, at)], 1e-300)
            for at in (times, stop[died])
        )
        out[died] += (times > stop[died, None]) * b_times / b_deaths[:, None]
    return out * weights[:, None]


def _at_risk(data, times):
    return (data["start"].to_numpy()[:, None] < times) & (times <= data["stop"].to_numpy()[:, None])


def _cox_cumhaz(data, flagged, columns, strata, at, carried):
    """Each row's subject's Breslow cumulative hazard just before each of `at`.

    The rows that are `carried` go on accumulating it after their end.
    """
    times, same = grid(data, flagged, strata)
    stop, x = data[["stop"]].to_numpy(), data[columns].to_numpy(float)
    fit = DenseFit(x, same * _at_risk(data, times), same * (stop == times) * flagged[:, None])
    exposed = same * (_at_risk(data, times) | (carried[:, None] & (times > stop)))
    steps = exposed * np.exp(x @ fit.params)[:, None] * fit.jumps
    rows = pd.DataFrame(steps @ (times[:, None] < at))
    return rows.groupby(data["id"].to_numpy()).transform("sum").to_numpy()


def ghosh_lin(data, columns, strata=None, weighting="ipcw", model=None, terminal_weight=0):
    """The fit, its times and its covariance. `model` holds the weights' columns and strata."""
    stop, dead = data["stop"].to_numpy(), data["death"].to_numpy() == 1
    last = stop == data.groupby("id")["stop"].transform("max").to_numpy()
    sizes = data["event"].to_numpy() + terminal_weight * dead
    times, same = grid(data, sizes > 0, strata)
    followed, after = _at_risk(data, times), dead[:, None] & (times > stop[:, None])
    if weighting == "ipsw":
        weights = followed * np.exp(_cox_cumhaz(data, dead, *model, times, np.zeros_like(dead)))
    elif model:
        at_times, at_ends = (
            _cox_cumhaz(data, last & ~dead, *model, t, dead) for t in (times, stop)
        )
        weights = followed + after * np.exp(np.diag(at_ends)[:, None] - at_times)
    else:
        weights = followed + after * afterlife_weights(data, strata, stop, last, ~dead, times)
    counts = same * weights * (stop[:, None] == times) * sizes[:, None]
    fit = DenseFit(data[columns].to_numpy(float), same * weights, counts)
    scores = fit.scores.copy()
    for inside in [] if model else strata_of(data, strata):

        def q(s, inside=inside):
            pairs = np.outer(inside & dead & (stop <= s), times > s)
            return np.einsum("ik,ikp->p", pairs * fit.expected, fit.centred)

        scores[inside & last] += censoring_scores(stop[inside & last], ~dead[inside & last], q)
    return (
        fit,
        times,
        fit.sandwich(pd.DataFrame(scores).groupby(data["id"].to_numpy()).sum().values),
    )


def resample(data, seed, n_boot, groups=None):
    """The data sets that a bootstrap draws, with the repeated clusters as new ones."""
    codes = (
        np.arange(len(data)) if groups is None else np.unique(data[groups], return_inverse=True)[1]
    )
    size = codes.max() + 1
    members = [np.flatnonzero(codes == code) for code in range(size)]
    for own in np.random.SeedSequence(seed).spawn(n_boot):
        drawn = [members[code] for code in np.random.default_rng(own).integers(size, size=size)]
        labels = np.repeat(np.arange(size), list(map(len, drawn)))
        yield data.iloc[np.concatenate(drawn)].assign(**{groups or "id": labels})
